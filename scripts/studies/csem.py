"""The block model of Werthmüller et al. (2021): its published results, and emg3d on this machine."""

from pathlib import Path

import h5py
import numpy as np

from pkn.earth.readers.describe import describe

MODEL = Path(__file__).parents[2] / "examples" / "csem_block.toml"
CODES = ("custEM_p2", "emg3d", "petgem", "simpeg")
_NEAREST = 1000.0  # m


def published(folder: Path) -> np.ndarray:
    """Ex as (codes, receivers)."""
    results = []
    for code in CODES:
        with h5py.File(folder / f"block_{code}.nc") as file:
            results.append(np.concatenate([file[f"line_{n}"][()] for n in (1, 2, 3)]).astype(float).view(complex))
    return np.array(results)


def differences(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Relative, at the receivers 1 km and more from the centre of the source."""
    survey = describe(MODEL).survey
    offsets = np.linalg.norm([(r.centre - survey.sources[0].centre)[:2] for r in survey.receivers], axis=1)
    return np.abs(values / mean - 1)[offsets >= _NEAREST]


def solve_with_emg3d() -> np.ndarray:
    """Ex on emg3d's automatic mesh with 100 m cells, by its multigrid-preconditioned BiCGSTAB."""
    import emg3d

    description = describe(MODEL)
    earth, wire = description.overview, description.survey.sources[0]
    nodes = [np.concatenate([[-1e6], planes, [1e6]]) for planes in earth.planes]
    blocks = emg3d.TensorMesh([np.diff(axis) for axis in nodes], [axis[0] for axis in nodes])
    model = emg3d.Model(
        blocks, earth.materials.conductivity[0], property_z=earth.materials.conductivity[2], mapping="Conductivity"
    )
    mesh = emg3d.construct_mesh(
        frequency=1.0,
        center=(0, 0, -600),
        properties=[0.3, 1000, 1000, 1e8],
        domain=([-10000, 10000], [-3000, 3000], [-3200, 0]),
        vector=(None, None, np.arange(-3200, 1, 50.0)),
        min_width_limits=(100, 100, 50),
        stretching=[1.0, 1.5],
        max_buffer=50000,
        center_on_edge=True,
    )
    source = emg3d.TxElectricDipole(wire.points, strength=wire.strength)
    field = emg3d.solve_source(model.interpolate_to_grid(mesh), source, 1.0, verb=0)
    x, y, z = np.array([receiver.centre for receiver in description.survey.receivers]).T
    return np.array(field.get_receiver((x, y, z, 0, 0)))
