"""The peers of the benchmark are tuned for speed, which must not cost them the answer."""

import emg3d
import numpy as np
import pytest
import scipy.sparse as sp
from oracles.layered import layered_reference
from oracles.random_bodies import random_bodies

from pkn.earth.readers.describe import describe
from studies.peers import flight, log, meshes, release, transient
from studies.peers.timing import Machine, Row, Time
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


def test_a_release_is_scaled_without_its_start_up(tmp_path):
    sample, time = release.scaled(Machine(2, tmp_path, ()), 100, lambda stations: 3 + 0.5 * len(stations))
    assert list(sample) == list(range(5, 100, 10))
    assert time == Time(53, 2, "scaled from 10 of 100 stations")


@pytest.mark.parametrize("seed", range(12))
def test_random_boxes_touch_no_sensor(seed):
    description = describe(random_bodies(seed))
    stations, survey = description.stations, description.survey
    bounds = (stations.survey_at(survey, range(len(stations))) if stations else survey).bounds
    boxes = [body.bounds for body in description.earth.bodies if not body.is_layer]
    assert boxes and all(((box[:, 0] > bounds[:, 1]) | (box[:, 1] < bounds[:, 0])).any() for box in boxes)


def test_a_row_says_where_pkn_loses():
    slow, quick = Time(6.0, 2), Time(0.5, 1)
    assert "**12× slower**" in Row("job", slow, "peer", quick, "").cells()
    assert "12× faster" in Row("job", quick, "peer", slow, "").cells()
