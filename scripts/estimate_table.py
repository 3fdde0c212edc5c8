"""Print how many steps `--stop-on estimate` saves, and how often it misses the tolerance, on unseen cases."""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

from pkn.cli.terminal.tables import print_table
from studies.estimate import Outcome, model_outcomes, small_models, spectrum_outcomes
from studies.gain_cases import CACHE

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--calibration", action="store_true", help="score the models that set the constants instead")
parser.add_argument("--cases", type=int, default=12, help="shifts and tolerances drawn for each run (default 12)")
parser.add_argument("--only", choices=("models", "spectra"), help="score only the grids, or only the hard spectra")
parser.add_argument("--cache", type=Path, default=CACHE, help="the folder that keeps the runs")
args = parser.parse_args()

outcomes: dict[str, list[Outcome]] = defaultdict(list)
if args.only != "spectra":
    for seed in range(12) if args.calibration else range(100, 124):
        for model in small_models(seed):
            found = model_outcomes(model, args.cases, args.cache)
            outcomes[f"{len(model.cells)}D"] += found
    outcomes["2D and 3D"] = outcomes["2D"] + outcomes["3D"]
if args.only != "models":
    for seed in range(21) if args.calibration else range(100, 142):
        outcomes["hard spectra"] += spectrum_outcomes(seed, args.cases)

rows = []
for kind, found in outcomes.items():
    early, late, errors = np.array(found).T
    savings = (f"{saving:.1%}" for saving in (np.mean(1 - early / late), 1 - early.sum() / late.sum()))
    rows.append(
        [kind, str(len(errors)), *savings, str((errors > 1).sum()), str((errors > 2).sum()), f"{errors.max():.1f}"]
    )
titles = ["kind", "cases", "mean saving", "of all steps", "error > tol", "> 2 tol", "worst / tol"]
print_table("Stopping on the estimate instead of the bound", titles, rows)
