"""The defaults against far finer grids on random surveys over boxes: values, estimates of error, predicted times."""

import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from multiprocessing import get_context
from time import process_time

import numpy as np
from oracles.random_bodies import judged_sizes, random_bodies

from pkn.earth import simulate
from pkn.earth.readers.describe import describe
from pkn.earth.solve.choice import prepare
from pkn.earth.solve.simulation import Options
from pkn.errors import InputError
from pkn.parallel.comm import Comm

HEADINGS = ["values", "within 1%", "worst", "estimate within 3×", "time / predicted", "that within 2×"]
HEADINGS += ["within 1% of the total field"]
_NOTICEABLE = 0.003  # the estimate is judged at the values that are further off
_FINER, _FINER_TOTAL = 1.5, 1.5
_nothing = partial(np.empty, 0)


@dataclass(frozen=True)
class Trial:
    """One model. Errors are flat, and relative to `judged_sizes`."""

    seed: int
    kind: str
    errors: np.ndarray = field(default_factory=_nothing)
    estimates: np.ndarray = field(default_factory=_nothing)
    total_errors: np.ndarray = field(default_factory=_nothing)  # against the total field, if that was solved
    seconds: float = np.nan
    predicted: float = np.nan
    refusal: str = ""

    def __str__(self) -> str:
        cells = (f"{heading}: {cell}" for heading, cell in zip(HEADINGS, row([self]), strict=True) if cell)
        return f"{self.seed}, {self.kind}: " + (self.refusal or f"{self.seconds:.1f} s; {'; '.join(cells)}")


def trials(seeds: Sequence[int], total_every: int, processes: int, refine: float) -> Iterator[Trial]:
    """In order. Every so many seeds are also solved for the total field; 0 is none."""
    with_total = [bool(total_every) and n % total_every == 0 for n in range(len(seeds))]
    with ProcessPoolExecutor(processes, get_context("spawn"), _load_kernels) as pool:
        yield from pool.map(partial(trial, refine=refine), seeds, with_total)


def trial(seed: int, with_total: bool, refine: float = 1.0) -> Trial:
    model = random_bodies(seed)
    description, kind = describe(model), model["title"]
    try:
        predicted, started = prepare(description, Comm(), Options(refine)).seconds_needed(), process_time()
        response = simulate(model, refine=refine)
        seconds, fine = process_time() - started, simulate(model, refine=_FINER * refine)
        total = simulate(model, method="rational", refine=_FINER_TOTAL * refine) if with_total else None
    except InputError as error:
        return Trial(seed, kind, refusal=f"refused: {error}")
    sizes, estimates = judged_sizes(description.survey, fine), response.discretisation_error
    errors, total_errors = (
        _nothing() if exact is None else (np.abs(response.values - exact.values) / sizes).ravel()
        for exact in (fine, total)
    )
    return Trial(seed, kind, errors, (estimates / sizes).ravel(), total_errors, seconds, predicted)


def row(some: Sequence[Trial]) -> list[str]:
    errors, estimates, total_errors = (
        np.concatenate([getattr(t, name) for t in some]) for name in ("errors", "estimates", "total_errors")
    )
    if not len(errors):
        return [""] * len(HEADINGS)
    is_off, paces = errors > _NOTICEABLE, np.array([t.seconds / t.predicted for t in some if not t.refusal])
    return [
        str(len(errors)),
        f"{np.mean(errors <= 0.01):.1%}",
        f"{errors.max():.2%}",
        _share(_is_within(estimates[is_off] / errors[is_off], 3)),
        f"{np.median(paces):.2f}" + f" ({paces.min():.2f} to {paces.max():.2f})" * (len(paces) > 1),
        _share(_is_within(paces, 2)) if len(paces) > 1 else "",
        _share(total_errors <= 0.01),
    ]


def _is_within(ratios: np.ndarray, factor: float) -> np.ndarray:
    return (ratios >= 1 / factor) & (ratios <= factor)


def _share(is_good: np.ndarray) -> str:
    return f"{is_good.mean():.0%} of {len(is_good)}" if len(is_good) else ""


def _load_kernels() -> None:
    """The predicted time leaves that out. Warnings would only repeat what the table says."""
    warnings.simplefilter("ignore")
    for seed in (1, 4, 15):  # between them they use every kernel
        simulate(random_bodies(seed))
