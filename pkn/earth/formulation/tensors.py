"""The full tensors of an earth on its grid, and the permeability at its sensors."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from pkn.earth.mesh.design import Mesh
from pkn.earth.model.averaging import conductivity_slopes
from pkn.earth.model.geology import Geology
from pkn.earth.model.materials import MU0
from pkn.earth.model.sampling import SampledEarth
from pkn.earth.model.symmetric import inverse
from pkn.earth.model.tensor import Axes, TensorEarth
from pkn.linalg.layered.tensors import CellTensors


def cell_tensors(earth: TensorEarth) -> CellTensors | None:
    """None if M is diagonal and K is curlᵀ curl."""
    if not isinstance(earth, SampledEarth) or not earth.has_tensors:
        return None
    permeability = earth.metric if earth.permeability is None else earth.permeability
    mass = None if earth.tensors is None else MU0 * earth.tensors
    return CellTensors(mass, None if permeability is None else inverse(permeability))


def mass_slopes(earth: SampledEarth, nodes: Axes, labels: Geology, size: int) -> tuple[Any, Any]:
    """By the ln(resistivity) that `labels` numbers: that of the cells along each axis, and μ₀σ off its diagonal."""
    slopes, diagonal = conductivity_slopes(earth, nodes, labels, size), earth.stretched().materials.conductivity.ravel()
    return csr_array(diags_array(-1 / diagonal) @ slopes[: len(diagonal)]), MU0 * slopes[len(diagonal) :]


def vacuum_tensors(earth: TensorEarth) -> CellTensors | None:
    """Those of the same grid without an earth; None unless it is moved."""
    metric = earth.metric if isinstance(earth, SampledEarth) else None
    return None if metric is None else CellTensors(None, inverse(metric))


def permeabilities(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The relative one at each sensor, and the factor from the flux that it links to what it records."""
    survey, earth = mesh.survey, mesh.site.earth
    is_magnetic = isinstance(earth, SampledEarth) and earth.geology.is_magnetic
    mu_r = np.array([earth.at(sensor.centre[None]).mu_r[0] if is_magnetic else 1.0 for sensor in survey.sensors])
    records_h = [False] * len(survey.sources) + [not receiver.kind.records_voltage for receiver in survey.receivers]
    return mu_r, np.where(records_h, 1 / mu_r, 1.0)
