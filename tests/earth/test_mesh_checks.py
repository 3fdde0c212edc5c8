"""A user's mesh is checked against its survey, and `grid_error` measures what it gets wrong."""

import numpy as np
import pytest
from oracles.layered import layered_reference
from oracles.layered_cases import dipole

from pkn.earth import simulate
from pkn.earth.mesh.review import mesh_concerns
from pkn.earth.readers.describe import describe
from pkn.earth.solve.plan import make_plan

SURVEY = {
    "frequencies": [1],
    "source": dipole("electric", [0, 0, 0], "x"),
    "receiver": dipole("electric", [[600, 0, 0], [900, 0, 0]], "x"),
}
WHOLE_SPACE = SURVEY | {"earth": {"resistivity": 10}}


def axis(low, high, width, padding):
    outer = width * np.cumsum(1.3 ** np.arange(1, padding + 1))
    return np.concatenate([low - outer[::-1], np.arange(low, high + 1, width), high + outer])


def mesh(width=50, padding=14):
    return {"x": axis(-100, 1100, width, padding)} | dict.fromkeys("yz", axis(-150, 150, width, padding))


def cell_by_cell(nodes):
    return SURVEY | {"earth": nodes | {"resistivity": np.full([len(nodes[name]) - 1 for name in "xyz"], 10.0)}}


def concerns(model):
    return [concern.text for concern in mesh_concerns(make_plan(describe(model)).mesh)]


def assert_estimate_is_near(model, layered):
    response = simulate(model, grid_error=True)
    exact = layered_reference(layered)
    errors = np.abs(response.values - exact)
    assert np.max(errors / np.abs(exact)) > 0.03
    assert (errors / 2 < response.grid_error).all()
    assert (response.grid_error < 2 * errors + 0.02 * np.abs(exact)).all()


@pytest.mark.filterwarnings("error")
def test_a_good_mesh_gets_no_warning_and_is_right():
    np.testing.assert_allclose(simulate(cell_by_cell(mesh())).values, layered_reference(WHOLE_SPACE), rtol=0.02)


def test_a_mesh_without_padding_is_named_and_its_error_measured():
    with pytest.warns(UserWarning) as caught:
        assert_estimate_is_near(cell_by_cell(mesh(padding=5)), WHOLE_SPACE)
    assert "needs padding: its boundary at" in str(caught[0].message)
    assert "because of the boundary" in str(caught[-1].message)


def test_wide_cells_are_named_and_their_error_measured():
    with pytest.warns(UserWarning) as caught:
        assert_estimate_is_near(cell_by_cell(mesh(width=150, padding=10)), WHOLE_SPACE)
    assert "coarse at the sensors" in str(caught[0].message)


def test_a_thin_bed_inside_a_cell_is_named_and_its_error_measured():
    layered = WHOLE_SPACE | {"layer": {"z": [-106, -105], "resistivity": 1e5}}
    with pytest.warns(UserWarning) as caught:
        assert_estimate_is_near(layered | {"grid": mesh()}, layered)
    assert any("bed from z = -106 to -105 m lies in a cell" in str(warning.message) for warning in caught)


def test_a_mesh_that_ends_at_its_sensors_asks_for_air():
    nodes = mesh() | {"z": np.linspace(-1000, 0, 11)}
    model = cell_by_cell(nodes) | {"grid": {"automatic": True}}
    (concern,) = concerns(model)
    assert "ends at z = 0 m with no air" in concern
    as_advised = model | {"layer": {"z": [0, np.inf], "resistivity": 1e8}}
    assert not concerns(as_advised)
    exact = layered_reference(WHOLE_SPACE | {"layer": as_advised["layer"]})
    np.testing.assert_allclose(simulate(as_advised).values, exact, rtol=0.01)


def test_a_mesh_round_a_buried_survey_needs_no_air():
    assert not concerns(cell_by_cell(mesh(padding=5)) | {"grid": {"automatic": True}})
