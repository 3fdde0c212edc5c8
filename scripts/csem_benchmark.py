"""Compare pkn and emg3d with the four codes that published examples/csem_block.toml. benchmark.py times the two."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from pkn import earth
from pkn.cli.terminal.tables import print_table
from studies import csem
from studies.jobs import run_job

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("published", type=Path, help="block_*.nc of swung-research/3d-csem-open-source-landscape")
parser.add_argument("--ranks", type=int, default=2)
parser.add_argument("--no-emg3d", action="store_true")
args = parser.parse_args()
codes = csem.published(args.published)

with tempfile.TemporaryDirectory() as folder:
    run_job(["run", csem.MODEL], args.ranks, Path(folder, "csem.h5"))
    answers = {"pkn": earth.load(Path(folder, "csem.h5")).values.ravel()}
if not args.no_emg3d:
    answers["emg3d"] = csem.solve_with_emg3d()
answers |= {f"published {name}": values for name, values in zip(csem.CODES, codes, strict=True)}
rows = [
    [name, *(f"{share:.2%}" for share in np.percentile(csem.differences(values, codes.mean(axis=0)), [50, 90]))]
    for name, values in answers.items()
]
print_table("Difference from the published mean, from 1 km", ["code", "median", "90%"], rows)
