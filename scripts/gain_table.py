"""Print how much each rule gains over Gauss, on the paper's cases and on random models that it was not tuned on."""

import argparse
from pathlib import Path

import numpy as np

from pkn.cli.terminal.tables import print_table
from studies.gain import gains
from studies.gain_cases import CACHE, PAPER_MODELS, random_models

RULES = ("average", "kn-match", "kn-smooth", "kn")
FIRST_UNSEEN_SEED = 100

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--models", type=int, default=8, help="random models in 2D and in 3D (default 8)")
parser.add_argument("--cache", type=Path, default=CACHE, help="the folder that keeps the runs")
args = parser.parse_args()

rows = [[model.name, *(f"{gain:.1f}" for gain in gains(model, RULES, args.cache))] for model in PAPER_MODELS]
print_table("Gain over Gauss on the paper's cases", ["case", *RULES], rows)
if args.models > 0:
    rows = []
    for kind in zip(*(random_models(FIRST_UNSEEN_SEED + n) for n in range(args.models)), strict=True):
        table = np.array([gains(model, RULES, args.cache) for model in kind])
        cells = [f"{np.exp(np.log(column).mean()):.1f} ({column.min():.1f})" for column in table.T]
        rows.append([f"{len(kind[0].cells)}D, p = {kind[0].sources}", *cells])
    print_table(f"\nOn {args.models} random models: geometric mean (worst)", ["kind", *RULES], rows)
