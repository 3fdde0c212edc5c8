"""The same as `pkn diffusion2d`."""

import sys

from pkn.cli import main

sys.exit(main(["diffusion2d", *sys.argv[1:]]))
