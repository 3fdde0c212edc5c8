"""The same as `pkn maxwell3d`."""

import sys

from pkn.cli import main

sys.exit(main(["maxwell3d", *sys.argv[1:]]))
