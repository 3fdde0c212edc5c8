"""The peers of the benchmark are tuned for speed, which must not cost them the answer."""

import numpy as np
from oracles.layered import layered_reference

from pkn.earth.input.description import describe
from studies.peers import flight, log, transient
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


def test_a_row_says_where_pkn_loses():
    slow, quick = Time(6.0, 2), Time(0.5, 1)
    assert "**12× slower**" in Row("job", slow, "peer", quick, "").cells()
    assert "12× faster" in Row("job", quick, "peer", slow, "").cells()
