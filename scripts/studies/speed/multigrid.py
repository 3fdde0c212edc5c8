"""emg3d on the paper's Maxwell grid."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter
from typing import Any

import numpy as np

from pkn.earth.model.materials import MU0
from pkn.problems import maxwell3d
from studies.speed.task import TOLERANCE, paper_model

_PLAIN = {"sslsolver": False, "semicoarsening": False, "linerelaxation": False}
_EMG3D_SETTINGS = {"multigrid": _PLAIN, "BiCGSTAB with multigrid": _PLAIN | {"sslsolver": True}, "defaults": {}}
_EMG3D_TOLERANCES = (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6)
UNTUNED = _EMG3D_TOLERANCES.index(TOLERANCE)
FASTEST = "BiCGSTAB with multigrid", 1  # the settings that win on the paper's grid, and the tolerance to try first


def column_by_emg3d(
    sigma: np.ndarray, shift: complex, source: int, options: dict[str, Any]
) -> tuple[np.ndarray, float]:
    """A column of F at an imaginary shift, and the seconds of the solver alone."""
    import emg3d

    grid = maxwell3d.paper_grid(sigma.shape)
    mesh = emg3d.TensorMesh(grid.steps, (0, 0, 0))
    loops = maxwell3d.dipole_currents(grid, 6).tocsc()
    fields = [emg3d.Field(mesh, frequency=shift.imag / (2 * np.pi * MU0)) for _ in range(6)]
    for column, field in enumerate(fields):
        loop = loops[:, [column]]
        axes, indices = grid.places(loop.indices.astype(np.int64))
        for axis, *at, current in zip(axes, *indices, loop.data, strict=True):
            (field.fx, field.fy, field.fz)[axis][tuple(at)] = current * grid.steps[axis][at[axis]]
    model = emg3d.Model(mesh, sigma, mapping="Conductivity")
    started = perf_counter()
    solution = emg3d.solve(model, fields[source], verb=-1, **options)
    seconds = perf_counter() - started
    return np.array([field.field @ solution.field for field in fields]), seconds


def _solve(sigma: np.ndarray, shift: complex, source: int, exact: np.ndarray, options: dict[str, Any]) -> float:
    """Seconds, or infinity if the column misses the tolerance."""
    column, seconds = column_by_emg3d(sigma, shift, source, options)
    return (
        seconds if abs(column[: len(exact)] - exact[source]).max() <= TOLERANCE * abs(exact[source, source]) else np.inf
    )


def _seconds_at_loosest(
    sigma: np.ndarray, shift: complex, source: int, exact: np.ndarray, options: dict[str, Any], first: int = 0
) -> tuple[float, int]:
    """The time at the loosest residual tolerance that is accurate enough, which no user could know, and its index."""
    column_by_emg3d(paper_model((16, 16, 16)), shift, source, options)  # loads emg3d's kernels
    for index in range(first, len(_EMG3D_TOLERANCES)):
        if np.isfinite(seconds := _solve(sigma, shift, source, exact, options | {"tol": _EMG3D_TOLERANCES[index]})):
            return seconds, index
    return np.inf, first


def choose_emg3d_settings(sigma: np.ndarray, shift: complex, exact: np.ndarray) -> tuple[tuple[str, int], float]:
    """The fastest settings, with the index of the tolerance to try first on a larger model, and their seconds."""
    trials = {name: _seconds_at_loosest(sigma, shift, 0, exact, options) for name, options in _EMG3D_SETTINGS.items()}
    best = min(trials, key=trials.__getitem__)
    return (best, trials[best][1]), trials[best][0]


def seconds_by_emg3d(
    sigma: np.ndarray, solves: list[tuple[complex, int, np.ndarray]], settings: tuple[str, int], cores: int
) -> list[float]:
    """For each (shift, source, F), with one solve on each core at a time."""
    with ProcessPoolExecutor(cores, get_context("spawn")) as pool:
        options = _EMG3D_SETTINGS[settings[0]], settings[1]
        futures = [pool.submit(_seconds_at_loosest, sigma, *solve, *options) for solve in solves]
        return [future.result()[0] for future in futures]
