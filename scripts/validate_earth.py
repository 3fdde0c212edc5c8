"""Compare the automatic grid, at its defaults, with empymod on random layered surveys and with emg3d on bodies."""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # the oracles
from pkn.parallel.threads import default_to_one_blas_thread

default_to_one_blas_thread()
from oracles.bodies import BODIES

from pkn.cli.terminal.tables import print_table
from studies.accuracy import HEADINGS, body_trial, layered_trial, row

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--surveys", type=int, default=100, help="random layered surveys (default 100)")
parser.add_argument("--first-seed", type=int, default=1000, help="the grid was tuned on seeds below 150 (default 1000)")
parser.add_argument("--bodies", action="store_true", help="also compare boxes with emg3d, which takes minutes")
parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keep the other codes' answers here")
args = parser.parse_args()

trials = []
for seed in range(args.first_seed, args.first_seed + args.surveys):
    trials.append(last := layered_trial(seed, args.cache))
    print(f"{seed}, {last.kind}: {last.errors.max():.2%} at most" + ", warned" * last.has_warned, file=sys.stderr)
if trials:
    rows = [row(kind, [t for t in trials if t.kind == kind]) for kind in sorted({t.kind for t in trials})]
    print_table("Layers, against empymod", ["kind", *HEADINGS], [*rows, row("all", trials)])
if args.bodies:
    bodies = [body_trial(name, args.cache) for name in BODIES]
    rows = [[*row(body.kind, [body]), f"{body.errors.max():.2%}"] for body in bodies]
    print_table("Boxes, against emg3d", ["model", *HEADINGS, "worst"], rows)
