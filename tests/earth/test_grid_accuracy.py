"""The total field on the automatic grid against empymod: a value is right, or the run warns of it."""

import re
from functools import partial

import numpy as np
import pytest
from launch import ROOT
from oracles.layered import judged_sizes, layered_reference
from oracles.layered_cases import dipole, square, stack
from oracles.random_surveys import random_survey

from pkn import InputError, earth
from pkn.cli import main
from pkn.earth.mesh.review import mesh_concerns
from pkn.earth.readers.describe import describe
from pkn.earth.solve import cost, grid_error
from pkn.earth.solve.plan import PlanRequest, make_plan
from pkn.krylov.choice import Choice

simulate = partial(earth.simulate, method="rational")


def reservoir(thickness, resistivity):
    return stack([0, -300, -300 - thickness], [0.3, 1, resistivity, 1]) | {
        "frequencies": [1],
        "source": dipole("electric", [0, 0, 30], "x"),
        "receiver": dipole("electric", [[x, 0, 0] for x in (1000, 2000, 3000, 4000)], "x"),
    }


def helicopter(x=0.0, y=0.0, z=0.0):
    return stack([z, z - 20, z - 40], [1e8, 100, 5, 100]) | {
        "frequencies": [5500, 25000, 140000],
        "source": dipole("magnetic", [x, y, z + 30], "z"),
        "receiver": dipole("magnetic", [x + 7.9, y, z + 30], "z"),
    }


def on_the_ground(layers, receiver, **signal):
    return layers | signal | {"source": dipole("magnetic", [0, 0, 0], "z"), "receiver": receiver}


IMPULSE = {
    "earth": {"resistivity": 1},
    "times": {"from": 0.03, "to": 3, "count": 9},
    "waveform": "impulse",
    "source": dipole("electric", [0, 0, 0], "x"),
    "receiver": dipole("electric", [900, 0, 0], "x"),
}
# Each with the error that it may have.
RIGHT = {
    "a reservoir of 10 m": (reservoir(10, 200), 0.01),
    "a tight bed of 2 m": (reservoir(2, 1e6), 0.01),
    "an insulating sheet": (
        stack([0, -5, -5.1], [1e8, 30, 1e8, 30])
        | {
            "frequencies": [1000],
            "source": {"kind": "wire", "points": [[-10, 0, 0], [0, 0, 0]]},
            "receiver": dipole("electric", [[20, 0, 0], [40, 0, 0]], "x"),
        },
        0.01,
    ),
    "a resistive cover on a conductor": (
        stack([0, -27], [1e8, 400, 1])
        | {
            "frequencies": [1],
            "source": dipole("electric", [0, 0, 0], "x"),
            "receiver": dipole("electric", [150, 0, 0], "x"),
        },
        0.015,
    ),
    "six decades, up to six skin depths": (
        on_the_ground(
            stack([0], [1e8, 100]), dipole("magnetic", [100, 0, 0], "z"), frequencies=np.geomspace(0.1, 1e5, 13)
        ),
        0.015,
    ),
    "a horizontal coil on a thin top layer": (
        on_the_ground(stack([0, -2], [1e8, 200, 2000]), dipole("magnetic", [120, 0, 0], "x"), frequencies=[400]),
        0.01,
    ),
    "a central loop on resistive ground": (
        stack([0, -75], [1e8, 500, 20])
        | {
            "times": {"from": 1e-5, "to": 7e-3, "count": 12},
            "waveform": {"times": [-8.3e-3, -8e-3, -5.6e-6, 0], "currents": [0, 1, 1, 0]},
            "source": square(40),
            "receiver": dipole("coil", [0, 0, 0], "z"),
        },
        0.015,
    ),
}


def errors_of(values, model):
    exact = layered_reference(model)
    return np.abs(values - exact) / judged_sizes(model, exact)


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:empymod")
@pytest.mark.parametrize("name", RIGHT)
def test_a_hard_survey_is_right_without_a_warning(name):
    model, most = RIGHT[name]
    assert errors_of(simulate(model).values, model).max() < most


@pytest.mark.filterwarnings("error")
def test_the_earths_part_of_an_airborne_coupling_is_right_in_utm_coordinates():
    values = simulate(helicopter(512345.6, 6501234.5, 412.3)).values
    assert errors_of(values, helicopter()).max() < 0.01
    np.testing.assert_allclose(values.imag, layered_reference(helicopter()).imag, rtol=0.01)


@pytest.mark.parametrize("method", ["auto", "rational"])
def test_depths_counted_downwards_give_the_mirror_image_and_a_warning(method):
    mirrored = helicopter() | {
        "layer": [{"z": [0, np.inf], "resistivity": 100}, {"z": [20, 40], "resistivity": 5}],
        "source": dipole("magnetic", [0, 0, -30], "z"),
        "receiver": dipole("magnetic", [7.9, 0, -30], "z"),
    }
    with pytest.warns(UserWarning, match="air .* below the ground"):
        values = simulate(mirrored, method=method).values
    np.testing.assert_allclose(values.imag, layered_reference(helicopter()).imag, rtol=0.01)


@pytest.mark.parametrize("in_full", [False, True])
def test_a_low_cap_is_warned_of_with_the_size_of_its_error(in_full):
    with pytest.warns(UserWarning) as caught:
        response = simulate(helicopter() | {"grid": {"air_resistivity": 2e4}}, grid_error=in_full)
    said = re.match(r"the cap of 2e\+04 Ωm on air puts values off by as much as about (\d+)%", str(caught[0].message))
    assert int(said[1]) / 100 == pytest.approx(errors_of(response.values, helicopter()).max(), rel=0.25)
    if in_full:
        true_errors = np.abs(response.values - layered_reference(helicopter()))
        np.testing.assert_allclose(response.grid_error, true_errors, rtol=0.2)


def test_a_value_before_the_signal_arrives_is_named():
    with pytest.warns(UserWarning, match=r"1 of 9 values .* at 0.03 s, before the signal arrives"):
        errors = errors_of(simulate(IMPULSE).values, IMPULSE).ravel()
    assert errors[1:].max() < 0.015


def test_a_signal_that_is_damped_beyond_the_grid_is_named():
    model = {key: IMPULSE[key] for key in ("earth", "source", "receiver")} | {"frequencies": [500]}
    with pytest.warns(UserWarning, match="across 40 skin depths"):
        simulate(model, refine=0.5)


@pytest.mark.filterwarnings("error")
def test_a_component_that_vanishes_by_symmetry_gets_no_warning():
    model = reservoir(10, 200) | {"receiver": dipole("electric", [1000, 0, 0], "y")}
    assert abs(simulate(model).values.item()) < 1e-6 * abs(layered_reference(reservoir(10, 200))[0, 0, 0])


@pytest.mark.parametrize("seed", [20, 32, 34, 26, 27, 78])
def test_a_random_survey_is_right_and_its_estimate_covers_its_error_without_being_far_too_large(seed):
    model = random_survey(seed)
    response, exact = simulate(model, grid_error=True), layered_reference(model)
    assert errors_of(response.values, model).max() < 0.01
    errors, estimates = abs(response.values - exact), response.grid_error + response.error_estimate
    assert np.all(estimates >= errors / 2)
    assert np.median(estimates / errors) >= 1
    assert (estimates / judged_sizes(model, exact)).max() < 0.02


@pytest.mark.parametrize("seed", [4, 6, 14, 16, 30, 36])
def test_a_coarse_grid_that_is_three_percent_off_warns_of_those_values_and_does_not_understate_them(seed):
    model = random_survey(seed)
    with pytest.warns(UserWarning) as caught:
        errors = errors_of(simulate(model, refine=0.25).values, model)
    (found,) = filter(None, (re.match(r"(\d+) of .* may be off .* by about (\S+)%", str(w.message)) for w in caught))
    assert errors.max() > 0.03
    assert int(found[1]) >= np.count_nonzero(errors > 0.03)
    assert errors.max() / 2 < float(found[2]) / 100 < 10 * errors.max()


def test_a_bed_too_thin_for_a_cell_of_its_own_still_acts_at_its_place():
    model = reservoir(0.01, 2e5)
    assert np.diff(make_plan(describe(model)).mesh.nodes[2]).min() > 0.1
    assert errors_of(simulate(model).values, model).max() < 0.01


@pytest.mark.parametrize("model", [reservoir(0.1, 2e4), helicopter(), ROOT / "examples" / "csem_block.toml"])
def test_the_grid_depends_neither_on_the_method_nor_on_any_predicted_cost(model, monkeypatch):
    nodes = make_plan(describe(model)).mesh.nodes
    monkeypatch.setattr(cost, "_SECONDS_PER_SOLVE", 1.0)
    for wishes in (
        PlanRequest(),
        PlanRequest(choice=Choice("polynomial", ""), tol=1e-8),
        PlanRequest(ranks=64, needs_bound=False),
    ):
        assert all(map(np.array_equal, make_plan(describe(model), wishes).mesh.nodes, nodes))


def test_the_error_follows_the_accuracy_that_is_asked_for():
    model = on_the_ground(
        stack([0, -30], [1e8, 100, 10]), dipole("magnetic", [100, 0, 0], "z"), frequencies=[300, 3000]
    )
    for accuracy in (0.04, 0.01, 0.0025):
        assert (
            accuracy / 10 < errors_of(simulate(model | {"grid": {"accuracy": accuracy}}).values, model).max() < accuracy
        )


def test_a_budget_first_costs_the_margin_and_then_the_shortest_offsets():
    model = reservoir(10, 200) | {"receiver": dipole("electric", [[x, 0, 0] for x in (100, 500, 4000)], "x")}
    meshes = [make_plan(describe(model | {"grid": {"budget": cells}})).mesh for cells in (1e8, 4e5, 8e4)]
    ample, tight, tighter = (np.prod(mesh.cells) for mesh in meshes)
    assert ample > 2e5 >= tight > 8e4 >= tighter
    assert [[concern.kind for concern in mesh_concerns(mesh)] for mesh in meshes] == [[], [], ["unresolved_offsets"]]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"accuracy": 1}, "such as 0.01 for 1%"),
        ({"budget": 0.5}, "whole number of cells"),
        ({"budget": 1e5} | dict.fromkeys("xyz", (-99, 0, 99)), "grid that is given"),
    ],
)
def test_a_senseless_request_for_the_grid_is_refused(grid, message):
    with pytest.raises(InputError, match=message):
        describe(helicopter() | {"grid": grid})


def test_a_limit_on_the_steps_does_not_cut_the_other_grids_short():
    model = helicopter()
    settled = simulate(model, grid_error=True)
    limited = simulate(model, grid_error=True, steps=3)
    allowance = 2 * np.abs(limited.values - settled.values) + 1e-3 * settled.grid_error
    assert (np.abs(limited.grid_error - settled.grid_error) <= allowance).all()


def test_a_solve_on_another_grid_that_does_not_converge_is_owned_up_to(monkeypatch):
    settled = simulate(IMPULSE | {"times": [0.3, 3]}, grid_error=True)
    monkeypatch.setattr(grid_error, "_MOST_STEPS", 3)
    with pytest.warns(UserWarning) as caught:
        response = simulate(IMPULSE | {"times": [0.3, 3]}, grid_error=True)
    assert "another grid did not converge" in str(caught[0].message)
    assert (response.grid_error > settled.grid_error).all()


def test_the_command_says_which_errors_its_figures_cover(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(
        'times = [0.03, 0.1]\nwaveform = "impulse"\n[earth]\nresistivity = 1\n'
        '[[source]]\nkind = "electric"\nposition = [0, 0, 0]\ndirection = "x"\n'
        '[[receiver]]\nkind = "electric"\nposition = [900, 0, 0]\ndirection = "x"\n'
    )
    job = ["run", "model.toml", "--no-plot", "--method", "rational"]
    assert main(job) == 0
    output = capsys.readouterr()
    assert "cover only what further steps would change; discretisation_error estimates" in output.out
    assert "The error from the size of the cells is about" in output.out
    assert "before the signal arrives" in output.err
    assert main([*job, "--grid-error"]) == 0
    assert re.search("The error from the size of the cells .* the boundary", capsys.readouterr().out)
    with (tmp_path / "model.toml").open("a") as stream:
        stream.write("[grid]\n" + "".join(f"{axis} = {list(range(-2000, 2001, 400))}\n" for axis in "xyz"))
    assert main(job) == 0
    assert "not the grid's error; pkn run --grid-error estimates that" in capsys.readouterr().out
