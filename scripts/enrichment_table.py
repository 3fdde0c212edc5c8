"""Print what one random column added to B does to the gain (Zimmerling, Druskin and Simoncini, arXiv 2407.21505)."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array

import pkn
from pkn.cli.terminal.tables import print_table
from pkn.krylov.driver import solve
from pkn.linalg.operator import Problem
from pkn.problems.maxwell3d import paper_grid
from studies.estimate import REFERENCE_STEPS, small_models
from studies.gain import COUNTS, mean_gain, relative_errors
from studies.gain_cases import CACHE, Model, recurrence_of

SEEDS = (101, 102, 103, 104, 108, 109)
LOOPS = 3000


def random_column(model: Model, problem: Problem) -> np.ndarray:
    """In 3D it is a sum of random loops, which have no part in the null space of curl curl."""
    rng = np.random.default_rng(model.seed)
    if len(model.cells) == 2:
        return rng.standard_normal(problem.sources.shape[0])
    grid = paper_grid(model.cells)
    faces: list[Any] = [
        (int(rng.integers(3)), tuple(int(rng.integers(2, n - 2)) for n in model.cells)) for _ in range(LOOPS)
    ]
    currents = np.zeros((grid.size, 1))
    for face in faces:
        numbers, loop = grid.loop(*face)
        currents[numbers, 0] += rng.standard_normal() * np.array(loop)
    return coo_array(problem.operator.columns(coo_array(currents))).toarray()  # type: ignore[attr-defined]


def enriched_gains(model: Model, cache: Path) -> list[float]:
    """The columns of the table. Each is a gain over the Gauss rule without the random column."""
    p, shifts, problem = model.sources, model.reference()[0], model.problem()
    plain = pkn.Run(recurrence_of(model, REFERENCE_STEPS[len(model.cells)], cache), "steps")
    exact = plain.evaluate(shifts)
    doubt = relative_errors(exact + plain.error_bound(shifts), exact)
    sources = np.column_stack([coo_array(problem.sources).toarray(), random_column(model, problem)])
    enriched = solve(replace(problem, sources=sources), steps=COUNTS[-1])

    def errors(run: pkn.Run, rule: str, share: float = 1.0) -> np.ndarray:
        values = [run.evaluate(shifts, rule, round(share * steps))[:, :p, :p] for steps in COUNTS[::2]]
        return relative_errors(np.array(values), exact)

    others = errors(plain, "kn"), errors(enriched, "kn"), errors(enriched, "kn", p / (p + 1))
    return [mean_gain(errors(plain, "gauss"), other, doubt) for other in others]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cache", type=Path, default=CACHE, help="the folder that keeps the runs")
args = parser.parse_args()

rows = []
for kind in zip(*map(small_models, SEEDS), strict=True):
    table = np.array([enriched_gains(model, args.cache) for model in kind])
    rows.append([f"{len(kind[0].cells)}D", *(f"{gain:.1f}" for gain in np.exp(np.log(table).mean(0)))])
print_table("Gain of kn over Gauss", ["kind", "plain", "enriched, equal steps", "equal products"], rows)
