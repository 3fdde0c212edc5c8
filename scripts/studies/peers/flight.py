"""A helicopter line at five frequencies, over a conductor and over plain layers. Answers are compared in ppm."""

from importlib.util import find_spec
from typing import Any

import empymod
import numpy as np
import scipy.sparse as sp

from pkn.earth import simulate
from pkn.earth.model.materials import MU0
from studies.peers import meshes
from studies.peers.timing import Machine, Row, beside_empymod, spread, warm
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
    if find_spec("mumps"):
        peer, chosen, tasks = "MUMPS, for the scattered field", slice(None), [(f,) for f in FREQUENCIES]
        by_frequency, theirs = machine.solves(_scattered_by_mumps, tasks, len(tasks))
        scattered = by_frequency.T
    else:
        peer, chosen = "emg3d, for the scattered field; python-mumps is faster, but missing", _SAMPLE
        sample = [(station, frequency) for station in _STATIONS[_SAMPLE] for frequency in FREQUENCIES]
        scattered, theirs = machine.solves(_scattered_by_emg3d, sample, len(_STATIONS) * len(FREQUENCIES))
    ppm = ppm_by_empymod(_STATIONS[chosen]) + scattered.reshape(-1, len(FREQUENCIES))
    difference = spread(abs(ppm / response.report("ppm")[chosen, 0, 0] - 1))
    return Row(_NAME.format("over a conductor"), ours, peer, theirs, difference)


def over_layers(machine: Machine) -> Row:
    model, exact = helicopter.model(_STATIONS, has_conductor=False), helicopter.layered_ppm(_STATIONS)
    response, ours = warm(lambda: simulate(model))
    ppm, theirs = warm(lambda: ppm_by_empymod(_STATIONS))
    difference = beside_empymod(*(abs(each / exact - 1) for each in (response.report("ppm")[:, 0, 0], ppm)))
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


def upper_system(earth: Any, frequency: float) -> tuple[Any, np.ndarray]:
    """The upper triangle of emg3d's complex symmetric matrix, and the inner edges that it is for."""
    grid = earth.grid
    conductances = grid.get_edge_inner_product(1 / earth.property_x.ravel("F"))
    matrix = grid.edge_curl.T @ grid.get_face_inner_product() @ grid.edge_curl
    matrix += 2j * np.pi * frequency * MU0 * conductances
    inner = np.setdiff1d(np.arange(grid.n_edges), grid.project_edge_to_boundary_edge.tocoo().col)
    return sp.triu(matrix.tocsr()[inner][:, inner], format="coo"), inner


def _by_mumps(earth: Any, sources: np.ndarray, frequency: float) -> np.ndarray:
    import mumps

    (upper, inner), factors, fields = upper_system(earth, frequency), mumps.Context(), np.zeros_like(sources)
    factors.set_matrix(upper, symmetric=True)
    factors.factor()
    fields[:, inner] = factors.solve(sources[:, inner].T).T
    return fields


def _scattered_by_mumps(frequency: float) -> np.ndarray:
    return helicopter.scattered_ppm(meshes.mesh_of(_NODES), _STATIONS, frequency, _by_mumps)


def _scattered_by_emg3d(station: np.ndarray, frequency: float) -> np.ndarray:
    solver = helicopter.by_emg3d(tol=1e-2, **meshes.MULTIGRID)
    return helicopter.scattered_ppm(meshes.mesh_of(_NODES), station[None], frequency, solver)
