"""The runs on which rules are scored: the paper's cases, and random models on other grids."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from pkn.krylov.lanczos import Lanczos
from pkn.linalg.operator import Problem
from pkn.problems import diffusion2d, maxwell3d
from pkn.quadrature.recurrence import Recurrence

CACHE = Path(__file__).parents[2] / "build" / "runs"
_REFERENCES = Path(__file__).parents[2] / "tests" / "data"


@dataclass(frozen=True)
class Model:
    """A grid, a block size, and the paper's conductivity or else the random one of a seed."""

    cells: tuple[int, ...]
    sources: int
    seed: int | None = None

    @property
    def name(self) -> str:
        kind = "diffusion2d" if len(self.cells) == 2 else "maxwell3d"
        variant = "" if self.seed is None else f" {_FAMILIES[self.seed % len(_FAMILIES)].__name__[1:]} {self.seed}"
        return f"{kind} {'×'.join(map(str, self.cells))}{variant}, p = {self.sources}"

    def conductivity(self) -> np.ndarray | None:
        """The random σ on the whole grid; None for the paper's."""
        if self.seed is None:
            return None
        rng = np.random.default_rng([self.seed, len(self.cells)])
        return _FAMILIES[self.seed % len(_FAMILIES)](rng, self.cells, 1.0 if len(self.cells) == 2 else 2.0)

    def problem(self) -> Problem:
        sigma, build = self.conductivity(), diffusion2d.build if len(self.cells) == 2 else maxwell3d.build
        return build(self.cells, self.sources, None, None if sigma is None else sigma.__getitem__)

    def reference(self) -> tuple[np.ndarray, np.ndarray]:
        """The shifts and F(s) of the reference file; a random model borrows the shifts of the paper's."""
        cells = "x".join(map(str, self.cells if self.seed is None else (40, 50, 60)))
        name = "diffusion2d" if len(self.cells) == 2 else f"maxwell3d-{cells}"
        data = json.loads((_REFERENCES / f"{name}.json").read_text())
        values = np.array(data["real"]) + 1j * np.array(data["imag"])
        return np.array(data["shifts"]) @ [1, 1j], values[:, : self.sources, : self.sources]


PAPER_MODELS = [
    Model(cells, sources)
    for cells, most in (((300, 300), 4), ((40, 50, 60), 6), ((80, 100, 120), 6))
    for sources in (1, most)
]


def random_models(seed: int) -> list[Model]:
    """A 2D and a 3D model on grids of their own, each with one source and with all."""
    rng = np.random.default_rng(seed)
    plane, volume = tuple(map(int, rng.integers(180, 380, 2))), tuple(map(int, rng.integers(34, 72, 3)))
    return [Model(plane, 1, seed), Model(plane, 4, seed), Model(volume, 1, seed), Model(volume, 6, seed)]


def recurrence_of(model: Model, steps: int, cache: Path) -> Recurrence:
    """The first steps of a model's run, kept in the folder `cache` for the next study."""
    path = cache / f"{'x'.join(map(str, model.cells))}-p{model.sources}-{model.seed}.npz"
    if path.exists():
        with np.load(path) as arrays:
            stored = Recurrence(**arrays)
        if stored.steps >= steps:
            return stored.first(steps)
    with Lanczos(model.problem()) as lanczos:
        while lanczos.steps < steps:
            lanczos.step()
        result = lanczos.recurrence
    cache.mkdir(parents=True, exist_ok=True)
    np.savez(path, alpha=result.alpha, beta=result.beta, r=result.r, widths=result.widths)
    return result


def _blocks(rng: Any, cells: tuple[int, ...], decades: float) -> np.ndarray:
    sigma = np.ones(cells)
    for index in range(rng.integers(2, 6)):
        centre, half = rng.uniform(0.28, 0.72, len(cells)) * cells, rng.uniform(0.04, 0.14, len(cells)) * cells
        exponent = -decades * rng.uniform(0.6, 1.15) if index == 0 else rng.uniform(-decades, 1.2)
        sigma[tuple(slice(int(c - h), int(c + h) + 1) for c, h in zip(centre, half, strict=True))] = 10**exponent
    return sigma


def _layers(rng: Any, cells: tuple[int, ...], decades: float) -> np.ndarray:
    tops = np.sort(rng.uniform(0.2, 0.8, rng.integers(2, 6))) * cells[-1]
    column = 10 ** rng.uniform(-0.5, 0.5, len(tops) + 1)[np.searchsorted(tops, np.arange(cells[-1]))]
    body = _blocks(rng, cells, decades)
    return np.where(body < 1, body, column)


def _smooth(rng: Any, cells: tuple[int, ...], decades: float) -> np.ndarray:
    field = gaussian_filter(rng.standard_normal(cells), rng.uniform(0.02, 0.07) * min(cells), mode="wrap")
    return 10 ** (field / -field.min() * decades * rng.uniform(0.7, 1.1)).clip(max=1.5)


_FAMILIES: tuple[Callable[[Any, tuple[int, ...], float], np.ndarray], ...] = (_blocks, _layers, _blocks, _smooth)
