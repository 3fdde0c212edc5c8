"""A helicopter line at five frequencies, over a conductor and over plain layers. Answers are compared in ppm."""

import empymod
import numpy as np

from pkn.earth.model import MU0
from studies.peers import meshes
from studies.peers.timing import Machine, Row, spread, warm
from studies.stations import helicopter
from studies.stations.helicopter import DEPTHS, FREQUENCIES, RESISTIVITIES, SEPARATION

_STATIONS = helicopter.line(100)
_SAMPLE = slice(3, None, 10)
_NAME = f"flight line {{}}: {len(_STATIONS)} stations, {len(FREQUENCIES)} frequencies"
# Only the scattered field meets this mesh. With half the cells, it was 2% off.
_NODES = (
    meshes.axis([-40, 40], [12], (6, 1.9)),
    meshes.axis([-150, 150], [16], (4, 2.2)),
    meshes.axis([-70, -46, -34, -30, -15, 0], [5, 5, 4, 4, 2], (6, 2)),
)


def over_a_conductor(machine: Machine) -> Row:
    response, ours = machine.survey(helicopter.model(_STATIONS, has_conductor=True), machine.cores)
    sample = [(station, frequency) for station in _STATIONS[_SAMPLE] for frequency in FREQUENCIES]
    scattered, theirs = machine.solves(_scattered_by_emg3d, sample, len(_STATIONS) * len(FREQUENCIES))
    ppm = ppm_by_empymod(_STATIONS[_SAMPLE]) + scattered.reshape(-1, len(FREQUENCIES))
    difference = spread(abs(ppm / response.report("ppm")[_SAMPLE, 0, 0] - 1))
    return Row(_NAME.format("over a conductor"), ours, "emg3d, for the scattered field", theirs, difference)


def over_layers(machine: Machine) -> Row:
    response, ours = machine.survey(helicopter.model(_STATIONS, has_conductor=False), machine.cores)
    ppm, theirs = warm(lambda: ppm_by_empymod(_STATIONS))
    difference = spread(abs(ppm / response.report("ppm")[:, 0, 0] - 1))
    return Row(_NAME.format("over layers"), ours, "empymod", theirs, difference)


def ppm_by_empymod(stations: np.ndarray) -> np.ndarray:
    """(stations, frequencies), from the reflected field alone, for which a short filter is enough."""
    nothing = np.zeros(len(RESISTIVITIES))
    options = {"ab": 66, "epermH": nothing, "epermV": nothing, "xdirect": None, "htarg": {"dlf": "key_51_2012"}}
    fields = [
        empymod.dipole([0, 0, -z], [SEPARATION, 0, -z], DEPTHS, RESISTIVITIES, FREQUENCIES, verb=0, **options)
        for z in stations[:, 2]
    ]
    return np.array(fields) * 2j * np.pi * np.array(FREQUENCIES) * MU0 * -4e6 * np.pi * SEPARATION**3


def _scattered_by_emg3d(station: np.ndarray, frequency: float) -> np.ndarray:
    return helicopter.scattered_ppm(meshes.mesh_of(_NODES), station[None], frequency, tol=1e-2, **meshes.MULTIGRID)
