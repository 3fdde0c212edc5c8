"""Boxes in layered earths, and the answer of emg3d for them.

emg3d solves on a fine mesh with and without the boxes. The difference is added to empymod's answer for the layers, so
that most of the mesh's own error cancels.
"""

from typing import Any

import emg3d
import numpy as np

from oracles.layered import layered_reference
from oracles.layered_cases import Model, dipole, stack
from pkn.earth.model.tensor import TensorEarth
from pkn.earth.readers.describe import describe

_TOLERANCE = 1e-9  # relative to the source; at 1e-5 the weak fields of the boxes were 5 to 14% off
_STRETCHING = 1.5
_PADDING, _PADDING_WITH_AIR = 9, 13  # cells


def _box(x: Any, y: Any, z: Any, resistivity: float) -> Model:
    return {"box": [{"x": x, "y": y, "z": z, "resistivity": resistivity}]}


# Each with the width of emg3d's cells, of which all its coordinates in the earth are multiples.
BODIES: dict[str, tuple[Model, float]] = {
    "a reservoir under the sea": (
        stack([0], [0.3, 1])
        | _box([1000, 2500], [-500, 500], [-600, -500], 100)
        | {
            "frequencies": [0.5],
            "source": dipole("electric", [0, 0, 50], "x"),
            "receiver": dipole("electric", [[x, 0, 0] for x in (1000, 1500, 2000, 2500, 3000)], "x"),
        },
        25.0,
    ),
    "a small resistor beside a grounded line": (
        stack([0], [1e8, 20])
        | _box([200, 240], [10, 50], [-40, -10], 2000)
        | {
            "frequencies": [100],
            "source": dipole("electric", [0, 0, 0], "x"),
            "receiver": dipole("electric", [[x, 0, 0] for x in (180, 220, 260)], "x"),
        },
        5.0,
    ),
    "an ore body between coils": (
        stack([0], [1e8, 200])
        | _box([40, 60], [-30, 30], [-50, -20], 1)
        | {
            "frequencies": [3000],
            "source": dipole("magnetic", [0, 0, 5], "z"),
            "receiver": dipole("magnetic", [[x, 0, 5] for x in (50, 80, 110)], "z"),
        },
        2.5,
    ),
}


def emg3d_reference(case: tuple[Model, float]) -> np.ndarray:
    """(1, receivers, 1), for one dipole and one frequency."""
    model, width = case
    layers, description = {**model, "box": []}, describe(model)
    points = np.concatenate([description.survey.bounds.T, np.transpose([model["box"][0][name] for name in "xyz"])])
    padding = _PADDING_WITH_AIR if description.overview.materials.is_air.any() else _PADDING
    nodes = [_axis(x.min(), x.max(), width, padding) for x in points.T]
    mesh = emg3d.TensorMesh([np.diff(axis) for axis in nodes], [axis[0] for axis in nodes])
    with_boxes, without = (_solve(mesh, earth, model) for earth in (description.overview, describe(layers).overview))
    exact = layered_reference(layers)
    assert np.allclose(without, exact.ravel(), rtol=0.1, atol=0), "the mesh is too coarse, or a sign is wrong"
    return exact + (with_boxes - without)[None, :, None]


def _axis(low: float, high: float, width: float, padding: int) -> np.ndarray:
    """Even cells round an interval, and stretched ones beyond. Multigrid needs a multiple of eight."""
    inner = round((high - low) / width)
    spare = 2 + -(inner + 2 + 2 * padding) % 8
    core = low + width * (np.arange(inner + spare + 1) - spare // 2)
    outer = width * np.cumsum(_STRETCHING ** np.arange(1, padding + 1))
    return np.concatenate([core[0] - outer[::-1], core, core[-1] + outer])


def _solve(mesh: Any, earth: TensorEarth, model: Model) -> np.ndarray:
    survey, centres = describe(model).survey, (mesh.cell_centers_x, mesh.cell_centers_y, mesh.cell_centers_z)
    conductivity = earth.materials.conductivity[0][np.ix_(*map(np.searchsorted, earth.planes, centres))]
    cells, (source,), (frequency,) = (
        emg3d.Model(mesh, conductivity, mapping="Conductivity"),
        survey.sources,
        survey.signal.samples,
    )
    where = (*np.transpose([receiver.centre for receiver in survey.receivers]), 0, 90 * source.is_inductive)
    if not source.is_inductive:
        field = emg3d.solve_source(
            cells, emg3d.TxElectricPoint((*source.centre, 0, 0)), frequency, tol=_TOLERANCE, verb=0
        )
        return np.array(field.get_receiver(where, method="linear"))
    half = mesh.h[0].min()  # a square loop of unit moment, along the edges
    corners = source.centre + half * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0], [1, 1, 0]])
    field = emg3d.solve_source(
        cells, emg3d.TxElectricWire(corners, strength=0.25 / half**2), frequency, tol=_TOLERANCE, verb=0
    )
    # Over layers alone, emg3d's H has the opposite sign to empymod's.
    return -np.array(emg3d.get_magnetic_field(cells, field).get_receiver(where))
