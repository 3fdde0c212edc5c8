"""A helicopter line at five frequencies, over layers and over a conductor, and a gated, repeating transient."""

from collections.abc import Callable
from typing import Any

import emg3d
import empymod
import numpy as np
from oracles.layered import layered_reference
from scipy.interpolate import CubicSpline

from pkn.earth.model.materials import MU0

Solver = Callable[[Any, np.ndarray, float], np.ndarray]  # E for an emg3d model, rows of sources and a frequency

FREQUENCIES = [400.0, 1800.0, 8200.0, 40000.0, 140000.0]
DEPTHS, RESISTIVITIES = [0.0, 15.0], [1e8, 60.0, 300.0]
_BOX, _CONDUCTOR = {"x": [-40, 40], "y": [-150, 150], "z": [-70, -30]}, 3.0
SEPARATION = 8.0
_EARTH = {
    "earth": {"resistivity": RESISTIVITIES[0]},
    "layer": [{"z": [-np.inf, -top], "resistivity": rho} for top, rho in zip(DEPTHS, RESISTIVITIES[1:], strict=True)],
}
_PULSE = {"times": [-4e-3, -3e-3, -2e-4, 0.0], "currents": [0, 1, 1, 0]}
_EDGES, _BASE_FREQUENCY = np.geomspace(2e-5, 1.5e-2, 21), 25.0


def line(count: int) -> np.ndarray:
    """Stations whose heights all differ, so that each is solved."""
    x = np.linspace(-297, 297, count)
    return np.column_stack([x, 0 * x, 35 + 8 * np.sin(x / 70) + x / 100])


def _bird(station: Any, kind: str = "magnetic") -> dict[str, Any]:
    half = np.array([SEPARATION / 2, 0, 0])
    return {
        "source": [{"kind": "magnetic", "position": (station + half).tolist(), "direction": "z"}],
        "receiver": [{"kind": kind, "position": (station - half).tolist(), "direction": "z"}],
    }


def model(stations: np.ndarray, has_conductor: bool) -> dict[str, Any]:
    box = {"box": [_BOX | {"resistivity": _CONDUCTOR}]} if has_conductor else {}
    return {"frequencies": FREQUENCIES, "stations": {"position": stations.tolist()}} | _EARTH | box | _bird(0)


def layered_ppm(stations: np.ndarray) -> np.ndarray:
    """(stations, frequencies), from empymod."""
    totals = np.array([layered_reference({"frequencies": FREQUENCIES} | _EARTH | _bird(at))[0, 0] for at in stations])
    return 1e6 * (totals * -4 * np.pi * SEPARATION**3 - 1)


def conductor_ppm(stations: np.ndarray) -> np.ndarray:
    """(stations, frequencies), on a mesh that is fine enough to judge pkn by."""
    padding = 1.55 ** np.arange(1, 13)
    cores = np.full(16, 5.0), np.full(24, 12.5), np.concatenate([np.full(6, 4.0), [3, 3, 2, 2, 2, 1, 1, 1, 0.5, 0.5]])
    above = [0.5, 1, 2, 3.5, 4, 4, 5, 5, 5, *(5 * 1.8 ** np.arange(1, 12))]
    widths = [np.concatenate([core[0] * padding[::-1], core, core[0] * padding]) for core in cores[:2]]
    widths.append(np.concatenate([4 * padding[::-1], cores[2], above]))
    origin = [_BOX[name][0] - core[0] * padding.sum() for name, core in zip("xyz", cores, strict=True)]
    grid = emg3d.TensorMesh(widths, origin)
    scattered = [scattered_ppm(grid, stations, frequency, by_emg3d(tol=1e-4, verb=1)) for frequency in FREQUENCIES]
    return layered_ppm(stations) + np.transpose(scattered)


def by_emg3d(**options: Any) -> Solver:
    def solve(earth: Any, sources: np.ndarray, frequency: float) -> np.ndarray:
        return np.array(
            [emg3d.solve(earth, emg3d.Field(earth.grid, row, frequency), **options).field for row in sources]
        )

    return solve


def scattered_ppm(grid: Any, stations: np.ndarray, frequency: float, solve: Solver) -> np.ndarray:
    """`solve` finds the field that the conductor scatters, and reciprocity takes that to the receiver.

    So the primary field, which is thousands of times as large, never meets a grid.
    """
    centres = np.meshgrid(grid.cell_centers_x, grid.cell_centers_y, grid.cell_centers_z, indexing="ij")
    inside = np.all([(low < x) & (x < high) for x, (low, high) in zip(centres, _BOX.values(), strict=True)], axis=0)
    host = np.array(RESISTIVITIES)[np.searchsorted(DEPTHS, -centres[2])]
    earth = emg3d.Model(grid, np.where(inside, _CONDUCTOR, host))
    excess = inside * (1 / _CONDUCTOR - 1 / host) * np.einsum("i,j,k->ijk", *grid.h)
    conductances = 3 * grid.average_edge_to_cell.T @ excess.ravel("F")  # σV of each edge
    induction = 2j * np.pi * frequency * MU0
    sent, heard = _layered_fields(grid, conductances > 0, stations, frequency)
    scattered = solve(earth, -induction * conductances * sent, frequency)
    return np.sum(conductances * (sent + scattered) * heard, axis=1) / induction * 4e6 * np.pi * SEPARATION**3


def _layered_fields(grid: Any, wanted: np.ndarray, stations: np.ndarray, frequency: float) -> np.ndarray:
    """E as (coils, stations, edges), from vertical unit moments but for its sign. It circles a coil's axis."""
    edges, tangents, fields = grid.edges, grid.edge_tangents, np.zeros((2, len(stations), grid.n_edges), complex)
    coils, knots = np.array([[[SEPARATION / 2, 0, 0]], [[-SEPARATION / 2, 0, 0]]]), np.geomspace(0.1, 1000, 80)
    options = {"ab": 26, "epermH": np.zeros(3), "htarg": {"pts_per_dec": -1}, "verb": 0}
    for z in np.unique(edges[wanted & (tangents[:, 2] == 0), 2]):
        level = np.flatnonzero(wanted & (edges[:, 2] == z))
        for index, station in enumerate(stations):
            ends, offsets = ([0, 0, -station[2]], [knots, 0 * knots, -z]), edges[level] - station - coils
            circling = CubicSpline(knots, empymod.dipole(*ends, DEPTHS, RESISTIVITIES, frequency, **options) / knots)
            radii = np.hypot(offsets[..., 0], offsets[..., 1])
            fields[:, index, level] = circling(radii) * np.cross(offsets, tangents[level])[..., 2]
    return 2j * np.pi * frequency * MU0 * fields


def transient_model(stations: np.ndarray) -> dict[str, Any]:
    signal: dict[str, Any] = {"gates": np.column_stack([_EDGES[:-1], _EDGES[1:]]).tolist(), "waveform": _PULSE}
    signal |= {"base_frequency": _BASE_FREQUENCY}
    return signal | {"stations": {"position": stations.tolist()}} | _EARTH | _bird(0, "coil")


def transient_reference(stations: np.ndarray) -> np.ndarray:
    """(stations, gates): empymod's step-off response, integrated over gates and ramps and summed over 100 pulses."""
    abscissae, weights = np.polynomial.legendre.leggauss(24)
    nodes, drops, pulses = np.array(_PULSE["times"]), -np.diff(np.array(_PULSE["currents"])), np.arange(100)
    in_gates, in_ramps = (ends[:-1, None] + np.diff(ends)[:, None] * (abscissae + 1) / 2 for ends in (_EDGES, nodes))
    lags = np.add.outer(np.subtract.outer(in_gates, in_ramps), pulses / 2 / _BASE_FREQUENCY)
    times, means = np.geomspace(1e-5, 3, 120), []
    for station in stations:
        decay = layered_reference({"times": times, "waveform": "step-off"} | _EARTH | _bird(station, "coil"))[0, 0]
        values = CubicSpline(np.log(times), decay * times**2)(np.log(lags)) / lags**2
        means.append(np.einsum("girjp,i,r,j,p->g", values, weights / 2, drops, weights / 2, (-1.0) ** pulses))
    return np.array(means)
