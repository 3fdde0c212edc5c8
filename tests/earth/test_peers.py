"""The peers of the benchmark are tuned for speed, which must not cost them the answer."""

import emg3d
import numpy as np
import scipy.sparse as sp
from oracles.layered import layered_reference

from pkn.earth.readers.describe import describe
from studies.peers import flight, log, meshes, transient
from studies.peers.timing import Row, Time
from studies.stations import helicopter
from studies.stations.well_log import WellLog


def test_the_quick_transient_is_that_of_the_oracle():
    model = transient.layered_model()
    np.testing.assert_allclose(transient.decay_by_empymod(describe(model)), layered_reference(model).ravel(), rtol=1e-2)


def test_the_quick_log_is_that_of_the_oracle():
    case = WellLog()
    exact = case.reference(7)[..., 0].imag
    errors = np.linalg.norm(log.tensors_by_empymod(case, 7).imag - exact, axis=(1, 2))
    assert np.all(errors < 1e-3 * np.linalg.norm(exact, axis=(1, 2)))


def test_the_quick_flight_line_is_that_of_the_oracle():
    stations = helicopter.line(3)
    np.testing.assert_allclose(flight.ppm_by_empymod(stations), helicopter.layered_ppm(stations), rtol=1e-3)


def test_the_matrix_for_a_direct_solver_is_that_of_emg3d():
    rng, grid = np.random.default_rng(0), meshes.mesh_of((meshes.axis([-40, 40], [4], (2, 2)),) * 3)
    earth = emg3d.Model(grid, 10 ** rng.uniform(0, 2, grid.shape_cells))
    upper, inner = flight.upper_system(earth, 8200.0)
    source = np.zeros((1, grid.n_edges), complex)
    source[0, inner] = rng.normal(size=len(inner))
    (field,) = helicopter.by_emg3d(tol=1e-9, verb=-1)(earth, source, 8200.0)
    np.testing.assert_allclose((upper + sp.triu(upper, 1).T) @ field[inner], source[0, inner], atol=1e-6)


def test_a_row_says_where_pkn_loses():
    slow, quick = Time(6.0, 2), Time(0.5, 1)
    assert "**12× slower**" in Row("job", slow, "peer", quick, "").cells()
    assert "12× faster" in Row("job", quick, "peer", slow, "").cells()
