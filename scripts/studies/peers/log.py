"""Tri-axial logs: examples/well_log.toml across a fault, and `WellLog` through parallel beds.

Answers are compared by the imaginary part of each station's 3 × 3 tensor, in the Frobenius norm.
"""

from typing import Any

import emg3d
import empymod
import numpy as np
from oracles.layered import layered_reference

from pkn.earth import simulate
from pkn.earth.model.description import Description
from pkn.earth.model.materials import MU0
from pkn.earth.model.survey import Survey
from pkn.earth.readers.describe import describe
from studies.jobs import EXAMPLES
from studies.peers import meshes
from studies.peers.release import example
from studies.peers.timing import Machine, Row, beside_empymod, spread, warm
from studies.stations.well_log import WellLog

MODEL = EXAMPLES / "well_log.toml"
_BEDDED_STATIONS = 60
# At the fault this is 3 to 4% off, but three times the cells did little better.
_AROUND_THE_TOOL = (
    meshes.axis([-2 / 3, 2 / 3], [8], (8, 1.6)),
    meshes.axis([-1 / 6, 1 / 6], [2], (7, 1.75)),
    meshes.axis([-1 / 3, 1 / 3], [4], (10, 1.45)),
)


def across_a_fault(machine: Machine) -> Row:
    response, ours = machine.survey(example(MODEL.stem), machine.cores)
    values = response.values[..., 0]
    tensors, theirs = machine.solves(_tensor_by_emg3d, [(n,) for n in range(len(values))], len(values))
    name, peer = f"log across a fault: {len(values)} stations", "emg3d, corrected by empymod"
    return Row(name, ours, peer, theirs, spread(_errors(tensors, values)))


def through_beds(machine: Machine) -> Row:
    case = WellLog()
    model, exact = case.model(_BEDDED_STATIONS), case.reference(_BEDDED_STATIONS)[..., 0]
    response, ours = warm(lambda: simulate(model))
    tensors, theirs = warm(lambda: tensors_by_empymod(case, _BEDDED_STATIONS))
    name = f"log through parallel beds: {_BEDDED_STATIONS} stations"
    difference = beside_empymod(_errors(response.values[..., 0], exact), _errors(tensors, exact))
    return Row(name, ours, "empymod", theirs, difference)


def _tensor_by_emg3d(station: int) -> np.ndarray:
    """emg3d finds what the fault changes, and empymod the rest.

    Most of the mesh's error then cancels. By itself, emg3d was still 2% off with five times the cells.
    """
    description = describe(MODEL)
    assert description.stations
    survey = description.stations.survey_at(description.survey, range(station, station + 1))
    (fault,), model = description.earth.faults, example(MODEL.stem)
    drop = fault.slip[2] * (survey.bounds.mean(axis=1) @ fault.plane.normal > fault.plane.offset)
    beds = {key: model[key] for key in ("frequencies", "earth")}
    beds["layer"] = [layer | {"z": np.add(layer["z"], drop)} for layer in model["layer"]]
    # empymod 2.5 gives NaN for a receiver in its uppermost layer and a source below, so add one far above.
    beds["layer"].append({"z": [0, np.inf], "resistivity": 1.0})
    for key, side in zip(("source", "receiver"), survey.sides, strict=True):
        beds[key] = [{"kind": "magnetic", "position": coil.centre, "direction": coil.direction} for coil in side]
    return layered_reference(beds)[..., 0] + _on_mesh(description, survey) - _on_mesh(describe(beds), survey)


def tensors_by_empymod(case: WellLog, count: int) -> np.ndarray:
    """(stations, sources, receivers). With the tool in the beds' x-z plane, only five components are not zero."""
    axes, (frequency,) = case.tool_axes(), case.frequencies
    east, north = axes[:2, 2] / np.hypot(*axes[:2, 2])
    turn = np.array([[east, north, 0], [north, -east, 0], [0, 0, -1]])  # empymod's z points down
    axes = turn @ axes
    horizontal, vertical = np.transpose([case.resistivities[0], *case.resistivities])
    tiny = np.full(len(horizontal), 1e-9)  # as in the oracle, which says why; so is the layer far above
    beds: dict[str, Any] = {"depth": [-1e4, *-case.levels()[::-1]], "res": horizontal, "freqtime": frequency}
    beds |= {"aniso": np.sqrt(vertical / horizontal), "epermH": tiny, "epermV": tiny, "xdirect": True, "verb": 0}
    tensors = np.zeros((count, 3, 3), complex)
    for tensor, ends in zip(tensors, (case.coils(count) @ turn.T).tolist(), strict=True):
        for source, receiver in ((0, 0), (1, 1), (2, 2), (0, 2), (2, 0)):
            ab = 44 + 10 * receiver + source
            tensor[source, receiver] = empymod.dipole(*ends, ab=ab, htarg={"dlf": "key_101_2009"}, **beds)
    return 2j * np.pi * frequency * MU0 * axes.T @ tensors @ axes


def _on_mesh(description: Description, survey: Survey) -> np.ndarray:
    """H as (sources, receivers)."""
    nodes = tuple(
        centre + offsets for centre, offsets in zip(survey.bounds.mean(axis=1), _AROUND_THE_TOOL, strict=True)
    )
    model, (frequency,) = meshes.model_on(nodes, description, (2, 1, 8)), survey.signal.samples
    points = ([emg3d.TxMagneticPoint((*c.centre, *_angles(c.direction))) for c in side] for side in survey.sides)
    sent, heard = ([emg3d.get_source_field(model.grid, point, frequency) for point in side] for side in points)
    fields = [emg3d.solve(model, source, tol=1e-4, **meshes.MULTIGRID).field for source in sent]
    return np.array([[coil.field @ field for coil in heard] for field in fields])


def _angles(direction: np.ndarray) -> np.ndarray:
    """emg3d's azimuth and elevation."""
    x, y, z = direction
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def _errors(tensors: np.ndarray, exact: np.ndarray) -> np.ndarray:
    return np.linalg.norm((tensors - exact).imag, axis=(1, 2)) / np.linalg.norm(exact.imag, axis=(1, 2))
