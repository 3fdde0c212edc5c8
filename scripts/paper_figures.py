"""Make every figure of the paper with all rules, then the same for blocks, and the string and the spectral density."""

import argparse
from pathlib import Path

from pkn.problems.cases import DIFFUSION2D, MAXWELL3D
from pkn.results.run import Run
from studies import figures
from studies.gain import COUNTS
from studies.gain_cases import CACHE, Model, recurrence_of

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--folder", type=Path, default=Path("figures"), help="default: figures")
parser.add_argument("--cache", type=Path, default=CACHE, help="the folder that keeps the runs")
args = parser.parse_args()
args.folder.mkdir(parents=True, exist_ok=True)

for case, draw_model in ((DIFFUSION2D, figures.draw_plane), (MAXWELL3D, figures.draw_volume)):
    draw_model(args.folder / f"{case.name}-model.png")
    for sources in (1, case.max_sources):
        model = Model(case.cells, sources)
        print(model.name, flush=True)
        run = Run(recurrence_of(model, COUNTS[-1], args.cache), "steps")
        figures.draw_errors(model, run, case.steps, args.folder / f"{case.name}-p{sources}-errors.png")
        if sources == 1:
            figures.draw_string_and_density(model, run, case.steps, args.folder / f"{case.name}-string.png")
print(f"Figures written to {args.folder}")
