"""The central-loop sounding of examples/land_tem.toml. Its peers solve at frequencies, and transform to times."""

from typing import Any

import emg3d
import empymod
import numpy as np
from oracles.layered import layered_reference
from scipy.interpolate import CubicSpline

from pkn.earth import simulate
from pkn.earth.model.description import Description
from pkn.earth.model.materials import MU0
from pkn.earth.model.survey import Signal, Waveform
from pkn.earth.readers.describe import describe
from studies.jobs import EXAMPLES
from studies.peers import meshes
from studies.peers.release import example
from studies.peers.timing import Machine, Row, beside_empymod, spread, warm

MODEL = EXAMPLES / "land_tem.toml"
_FREQUENCIES = np.geomspace(10, 1e5, 16)  # with twelve, the transform alone is 1 to 2% off
# Cells that grow faster in the air put every value 5% off.
_NODES = (
    meshes.axis([-60, 80], [14], (9, 1.6)),
    meshes.axis([-60, 60], [12], (10, 1.53)),
    meshes.axis([-80, -70, -40, -30, -10, 0], [2, 4, 2, 3, 2], (12, 1.42), (15, 1.42)),
)


def over_a_body(machine: Machine) -> Row:
    response, ours = machine.survey(example(MODEL.stem), 1)
    fields, theirs = machine.solves(_field_by_emg3d, [(f,) for f in _FREQUENCIES], len(_FREQUENCIES))
    difference = spread(abs(_decay(describe(MODEL).survey.signal, fields) / response.values.ravel() - 1))
    return Row("land transient over a body", ours, f"emg3d, at {len(_FREQUENCIES)} frequencies", theirs, difference)


def over_layers(machine: Machine) -> Row:
    model = layered_model()
    response, ours = warm(lambda: simulate(model))
    description, exact = describe(model), layered_reference(model).ravel()
    values, theirs = warm(lambda: decay_by_empymod(description))
    difference = beside_empymod(*(abs(each / exact - 1) for each in (response.values.ravel(), values)))
    return Row("land transient over layers", ours, "empymod", theirs, difference)


def layered_model() -> dict[str, Any]:
    return {key: value for key, value in example(MODEL.stem).items() if key != "box"}


def decay_by_empymod(description: Description) -> np.ndarray:
    """At the centre of a square loop on the ground, where each side gives a quarter of the field."""
    earth, (loop,) = description.overview, description.survey.sources
    side, resistivities = [*loop.points[:2, :2].T.ravel(), 0, 0], 1 / earth.materials.conductivity[0, 0, 0, ::-1]
    options = {"mrec": True, "srcpts": 5, "epermH": 0 * resistivities, "htarg": {"dlf": "key_101_2009"}, "verb": 0}
    layers = -earth.planes[2][::-1], resistivities
    fields = empymod.bipole(side, [0, 0, 0, 0, 90], *layers, _FREQUENCIES, strength=4 * loop.strength, **options)
    return _decay(description.survey.signal, np.array(fields))


def _field_by_emg3d(frequency: float) -> complex:
    """Hz at the receiver."""
    description = describe(MODEL)
    (loop,), (coil,) = description.survey.sides
    model, source = meshes.model_on(_NODES, description), emg3d.TxElectricWire(loop.points, strength=loop.strength)
    field = emg3d.solve_source(model, source, frequency, tol=1e-4, **meshes.MULTIGRID)
    # emg3d's H has the opposite sign to pkn's.
    return -complex(emg3d.get_magnetic_field(model, field).get_receiver((*coil.centre, 0, 90)))


def _decay(signal: Signal, fields: np.ndarray) -> np.ndarray:
    """-∂B/∂t after a waveform, from H at `_FREQUENCIES`. Its imaginary part is continued by power laws."""
    assert isinstance(signal.waveform, Waveform)
    abscissae, weights = np.polynomial.legendre.leggauss(6)
    nodes, drops = signal.waveform.times, -np.diff(signal.waveform.currents)
    lags = signal.samples[:, None, None] - nodes[:-1, None] - np.diff(nodes)[:, None] * (abscissae + 1) / 2
    times, wanted, method, options = empymod.utils.check_time(lags.ravel(), 0, "dlf", {}, 0)[:4]
    spline, inside = (
        CubicSpline(np.log(_FREQUENCIES), np.log(-fields.imag)),
        np.log(wanted.clip(*_FREQUENCIES[[0, -1]])),
    )
    spectrum = -1j * MU0 * np.exp(spline(inside) + spline(inside, 1) * (np.log(wanted) - inside))
    impulses = empymod.model.tem(spectrum[:, None], np.ones(1), wanted, times, 0, method, options)[0]
    return impulses.reshape(lags.shape) @ weights @ drops / 2
