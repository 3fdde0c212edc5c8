"""Dipping beds, faults and surfaces: against empymod on models that are tilted as a whole, and against geometry."""

from dataclasses import replace

import numpy as np
import pytest
from oracles.layered import judged_sizes, layered_reference, tensor_errors
from oracles.layered_cases import dipole, random_borehole, stack
from oracles.tilted import UTM, tilted

from pkn.earth import simulate
from pkn.earth.formulation.currents import Stencils
from pkn.earth.formulation.edge_mass import EdgeMass
from pkn.earth.formulation.slope_currents import with_grounded_ends
from pkn.earth.model.groups import groups_of
from pkn.earth.model.materials import AIR_INDUCTION
from pkn.earth.readers.describe import describe
from pkn.earth.response.response import readout_of
from pkn.earth.solve import summary
from pkn.earth.solve.journal import digests
from pkn.earth.solve.plan import PlanRequest, make_plan
from pkn.errors import InputError
from pkn.krylov.choice import Choice
from studies.stations.faulted_log import FaultedLog
from studies.stations.well_log import WellLog

TOOL = {
    "frequencies": [2e4],
    "earth": {"resistivity": 10},
    "source": dipole("magnetic", [0, 0, 0.5], "z"),
    "receiver": dipole("magnetic", [0, 0, -0.5], "z"),
}
DIP = {"dip": 45, "dip_azimuth": 90}
POLYNOMIAL = PlanRequest(choice=Choice("polynomial", ""))
HILL = {"x": [-200, 0, 200], "z": [0, 40, 0]}


def resistivity(model, *points):
    return describe(model).earth.at(np.array(points, float)).resistivity[0]


def worst_error(flat, model):
    exact = layered_reference(flat)
    return (np.abs(simulate(model, method="rational").values - exact) / judged_sizes(flat, exact)).max()


@pytest.mark.parametrize("seed", [1, 2])
def test_dipping_anisotropic_beds_at_utm_coordinates_match_empymod(seed):
    random, flat = np.random.default_rng(seed), random_borehole(seed) | {"frequencies": [4e4]}
    model = tilted(flat, random.uniform(10, 85), random.uniform(0, 360))
    response = simulate(model, method="rational")
    assert max(tensor_errors(response.values, layered_reference(flat))) < 0.01
    assert np.array_equal(readout_of(response).survey.sources[0].points[0], model["source"][0]["position"])


def test_a_sloping_sea_floor_matches_empymod():
    floor = [[900, 200, 0], [1200, 200, 0]]
    flat = stack([0], [0.3, 1.5]) | {"frequencies": [0.25], "source": dipole("electric", [0, 0, 40], "x")}
    flat["receiver"] = [dipole("electric", floor, "x"), dipole("magnetic", floor, "y")]
    assert worst_error(flat, tilted(flat, 7, 250, top="surface")) < 0.03


def test_electrodes_on_a_hillside_match_empymod():
    flat = stack([0], [1e14, 100]) | {"frequencies": [30], "receiver": dipole("electric", [200, 20, 0], "x")}
    flat["source"] = {"kind": "wire", "points": [[-20, 0, 0], [20, 0, 0]]}
    assert worst_error(flat, tilted(flat, 12, 100, top="surface")) < 0.04


@pytest.mark.parametrize("method", ["auto", "rational"])
def test_utm_coordinates_change_no_value(method):
    def values(x, y):
        box = {"x": [x + 0.3, x + 2], "y": [y - 1, y + 1], "z": [-1, 0.1], "resistivity": 4}
        sensors = {
            "source": dipole("magnetic", [x, y, 0.25], "z"),
            "receiver": dipole("magnetic", [x + 0.1, y, 0], "xz"),
        }
        return simulate(TOOL | sensors | {"box": box, "grid": {"refine": 0.5}}, tol=1e-6, method=method).values

    near, far = values(0, 0), values(*UTM[:2])
    assert np.allclose(far.imag, near.imag, rtol=1e-4, atol=0) and np.allclose(far, near, rtol=1e-6, atol=0)


def test_a_layer_falls_towards_its_azimuth_from_where_its_heights_are_given():
    layer = {"z": [-2, 0], "at": [100, 50], "dip": 45, "dip_azimuth": 180, "resistivity": 1}
    points = [7, 50, -1.9], [7, 50, -2.1], [7, 40, -10.1], [7, 40, -9.9], [7, 60, 9]
    assert resistivity(TOOL | {"layer": layer}, *points) == pytest.approx([1, 10, 1, 10, 1])


@pytest.mark.parametrize("dip", [60, 90])
def test_a_fault_lowers_its_hanging_wall_by_the_throw(dip):
    fault = {"position": [0, 0, 0], "dip": dip, "dip_azimuth": 90, "throw": 3}
    model = TOOL | {"layer": {"z": [-1, 0], "resistivity": 1}, "fault": fault}
    points = [-9, 0, -0.5], [9, 0, -0.5], [9, 0, -3.01], [9, 0, -3.99], [9, 0, -4.01]
    assert resistivity(model, *points) == pytest.approx([1, 10, 1, 1, 10])


def test_a_vertical_fault_of_any_strike_is_solved_like_the_boxes_that_it_makes():
    layer, half = {"z": [-np.inf, 0], "resistivity": 3}, {"y": [-np.inf, np.inf], "resistivity": 10}
    fault = {
        "position": [0.3 * np.sin(0.7), 0.3 * np.cos(0.7), 5],
        "dip": 90,
        "dip_azimuth": np.degrees(0.7),
        "throw": 1,
    }
    common = TOOL | {"layer": layer, "grid": {"refine": 0.5}}
    boxed = simulate(common | {"box": half | {"x": [0.3, np.inf], "z": [-1, 0]}}, method="rational").values
    assert simulate(common | {"fault": fault}, method="rational").values.imag == pytest.approx(boxed.imag, rel=3e-3)


def test_a_tool_across_a_dipping_fault_matches_a_2d_solve_for_each_wavenumber():
    case = FaultedLog(length=0.4, thickness=0.8, throw=0.6, reference_cells=8)
    exact, without_fault = case.reference(1).imag, WellLog.reference(case, 1).imag
    size = np.linalg.norm(exact)
    response = simulate(case.model(1))
    assert np.linalg.norm(response.values.imag - exact) < 0.015 * size
    assert response.record.steps <= 3  # at one frequency, the first solve does nearly all the work
    assert np.linalg.norm(without_fault - exact) > 0.1 * size
    assert np.linalg.norm(replace(case, throw=0.0).reference(1).imag - without_fault) < 0.015 * size


def test_the_sea_fills_the_surface_up_to_its_level():
    model = TOOL | {"surface": HILL | {"sea_resistivity": 0.25, "sea_level": 20}}
    points = [0, 5, 39], [0, 5, 41], [150, 5, 9], [150, 5, 11], [150, 5, 21], [900, 5, -1]
    assert resistivity(model, *points) == pytest.approx([10, 1e20, 10, 0.25, 1e20, 10])


@pytest.mark.parametrize("count", [3, 40])
def test_scattered_heights_of_a_plane_give_that_plane(count):
    corners = [[-100, -100], [100, -100], [0, 150]]
    places = np.vstack([corners, np.random.default_rng(count).uniform(-100, 100, (count - 3, 2))])
    points = np.column_stack([places, places @ [0.1, -0.2]]) + UTM
    draped = {
        role: dipole("magnetic", UTM + np.array([x, 2, 30]), "z") | {"drape": True}
        for role, x in (("source", 1), ("receiver", 9))
    }
    survey = describe(TOOL | draped | {"surface": {"points": points}}).survey
    assert [sensor.points[0, 2] for sensor in survey.sensors] == pytest.approx([29.7, 30.5], abs=1e-7)
    far = describe(TOOL | draped | {"surface": {"points": points}}).earth.cover.surface(UTM + np.array([20, -900, 0]))
    assert far == pytest.approx(22)


def test_draped_wires_and_stations_follow_the_surface():
    wire = {"kind": "wire", "points": [[-100, 0], [100, 0]], "drape": True}
    points = describe(TOOL | {"surface": HILL, "source": wire}).survey.sources[0].points
    assert points == pytest.approx(np.array([[-100, 0, 20], [0, 0, 40], [100, 0, 20]]))
    line = {"position": {"from": [-100, 0, 30], "to": [100, 0, 30], "count": 3}, "drape": True}
    assert describe(TOOL | {"surface": HILL, "stations": line}).stations.positions[:, 2] == pytest.approx([50, 70, 50])


@pytest.mark.parametrize("seed", range(2))
def test_no_current_of_a_draped_sensor_ends_in_the_air_of_a_staircase(seed):
    random = np.random.default_rng(seed)
    axis, places = np.linspace(-300, 300, 21), random.uniform(-100, 100, (8, 2))
    model = TOOL | {
        "frequencies": [10],
        "surface": {"x": axis, "y": axis, "z": random.normal(0, 8, (21, 21))},
        "source": {"kind": "wire", "points": places[:2], "drape": True},
        "receiver": dipole("electric", places[2:], "xyz") | {"drape": True},
        "grid": {"refine": 0.4, "min_offset": 100},
    }
    plan = make_plan(describe(model), POLYNOMIAL)
    edges = [EdgeMass(plan.mesh.earth, plan.mesh.nodes, plan.mesh.centres)(a, (slice(None),) * 3) for a in range(3)]
    is_grounded = np.zeros([len(nodes) for nodes in plan.mesh.nodes], bool)
    for a in range(3):
        for side in ((0, 1), (1, 0)):
            is_grounded |= np.pad(edges[a] > AIR_INDUCTION, [side if a == b else (0, 0) for b in range(3)])
    for sensor in plan.mesh.survey.sensors:
        charges = np.zeros(is_grounded.shape)
        for a, currents in enumerate(Stencils(plan.mesh)(sensor)):
            np.add.at(charges, tuple(currents.indices.T), -currents.values)
            np.add.at(charges, tuple((currents.indices + np.eye(3, dtype=int)[a]).T), currents.values)
        assert np.abs(charges[~is_grounded]).max() < 1e-12 * np.abs(charges).max()
        moment = [(np.moveaxis(charges, a, -1) * nodes).sum() for a, nodes in enumerate(plan.mesh.nodes)]
        # An electrode in a cell with next to no ground moves into the neighbour, by a small part of a cell.
        ends = (sensor if sensor.is_dipole else with_grounded_ends(sensor, plan.mesh.earth, plan.mesh.nodes)[0]).points[
            [0, -1]
        ]
        assert np.all(np.abs(ends - sensor.points[[0, -1]]) < [np.diff(nodes).min() / 4 for nodes in plan.mesh.nodes])
        assert moment == pytest.approx(sensor.direction + ends[1] - ends[0], abs=1e-6)


def test_stations_over_low_relief_are_not_taken_for_alike_nor_resumed_under_another():
    def groups(height):
        line = {"position": [[-100, 0, 30], [0, 0, 30]]}
        return groups_of(describe(TOOL | {"surface": HILL | {"z": [0, height, 0]}, "stations": line}), merge=True)

    assert len({key for height in (0.1, 0.11) for key in digests([g.description for g in groups(height)], 1)}) == 4


@pytest.mark.parametrize(
    ("changes", "wishes", "warning"),
    [
        (
            {"layer": {"z": [1, 1.02], "resistivity": 500, **DIP}, "surface": {"z": 50}},
            POLYNOMIAL,
            "layer 1 is 0.0141 m",
        ),
        ({"layer": {"z": [1, 2], "resistivity": 5, **DIP}}, PlanRequest(needs_fields=True), "turned"),
        (
            {"surface": HILL | {"z": [-1, -0.6, -1]}, "receiver": dipole("electric", [0, 0, -0.5], "x")},
            PlanRequest(),
            "drape",
        ),
        ({"surface": {"x": [500, 600], "z": [7, 8]}}, PlanRequest(), "x = 0, y = 0 lies beyond"),
    ],
)
def test_what_may_mislead_gets_a_warning(changes, wishes, warning):
    plan = make_plan(describe(TOOL | changes), wishes)
    assert any(warning in concern.text for concern in summary.concerns(plan, plan.cost()))


BED = {"z": [0, 1], "resistivity": [1, 4], **DIP}
FAULT = {"position": [0, 0, 0], "throw": 1, **DIP}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layer": BED | {"resistivity": [[1, 0, 0], [0.5, 1, 0], [0, 0, 1]]}}, "must be symmetric"),
        ({"layer": BED | {"resistivity": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}}, "the eigenvalue -1"),
        ({"layer": BED | {"resistivity": np.eye(3), "bedding": DIP}}, "model's own axes"),
        ({"layer": BED | {"bedding": {"dip": 5}}}, "also give 'dip_azimuth'"),
        ({"layer": BED | {"mu_r": 1.3e-6}}, "relative permeability"),
        ({"layer": BED | {"dip": 90}}, "a vertical bed is a"),
        ({"layer": {"z": [0, 1], "resistivity": 1, "dip": 5}}, "also give 'dip_azimuth'"),
        ({"layer": {"z": [0, np.inf], "resistivity": 1e8}, "fault": FAULT}, "would move the air"),
        ({"surface": HILL | {"sea_resistivity": 0.3}}, "depths must be negative"),
        ({"surface": {"points": [[0, 0, 1], [5, 0, 1], [0, 0, 2]]}}, "point 3: the height here is 2 m, but 1 m"),
        ({"source": TOOL["source"] | {"drape": True}}, r"needs a \[surface\]"),
        ({"surface": HILL, "source": dipole("magnetic", [999, 0], "z") | {"drape": True}}, "lies beyond the heights"),
        ({"surface": HILL, "source": dipole("electric", [0, 0, 40.01], "x")}, "electrode in the air"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        make_plan(describe(TOOL | changes))
