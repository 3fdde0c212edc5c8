"""The total field of layered earths against empymod, and a given mesh against emg3d."""

import emg3d
import numpy as np
import pytest
from oracles.layered import layered_reference, tensor_errors, value_errors
from oracles.layered_cases import SURVEYS, random_borehole

from pkn.earth import simulate
from pkn.earth.formulation.edge_mass import EdgeMass
from pkn.earth.readers.describe import describe


@pytest.mark.parametrize("seed", [7, 18])
def test_a_borehole_tensor_agrees_with_empymod(seed):
    model = random_borehole(seed)
    whole, imaginary = tensor_errors(simulate(model, method="rational").values, layered_reference(model))
    assert whole < 0.01
    assert imaginary < 0.02


@pytest.mark.parametrize(("name", "refine"), [("sea-step-off", 0.6), ("land-coils", 1)])
def test_a_survey_agrees_with_empymod(name, refine):
    values = simulate(SURVEYS[name], refine=refine, method="rational").values
    assert value_errors(values, layered_reference(SURVEYS[name]))[1] < 0.02


def test_the_estimate_of_the_grids_error_is_of_the_right_size():
    model = random_borehole(7)
    response = simulate(model, refine=0.8, grid_error=True, method="rational")
    assert 0.3 < np.linalg.norm(response.grid_error) / np.linalg.norm(response.values - layered_reference(model)) < 3


def test_an_emg3d_model_gives_emg3ds_fields_on_its_mesh(tmp_path):
    random = np.random.default_rng(0)
    mesh = emg3d.TensorMesh([random.uniform(30, 60, n) for n in (16, 12, 8)], (-300, -250, -200))
    resistivity = 10 ** random.uniform(0, 0.1, (3, *mesh.shape_cells))
    earth = emg3d.Model(mesh, *resistivity)
    x, y, z = mesh.nodes_x, mesh.nodes_y, mesh.nodes_z
    points = [[x[3], y[5], z[4]], [x[6], y[5], z[4]]]
    field = emg3d.solve_source(earth, emg3d.TxElectricDipole(np.array(points)), 10.0, tol=1e-10, verb=0)
    survey = {
        "frequencies": [10.0],
        "source": {"kind": "wire", "points": points},
        "receiver": {"kind": "wire", "points": [[x[11], y[7], z[3]], [x[11], y[9], z[3]]]},
    }
    np.savez(tmp_path / "earth.npz", x=x, y=y, z=z, resistivity=resistivity)
    for given in (earth, {"mesh": mesh, "resistivity": resistivity}, {"file": tmp_path / "earth.npz"}):
        response = simulate(survey | {"earth": given}, tol=1e-8)
        assert response.values.item() == pytest.approx(field.fy[11, 7:9, 3] @ mesh.h[1][7:9], rel=1e-5)


def test_a_cut_cell_adds_resistances_along_an_edge_and_conductances_across_it():
    model = SURVEYS["borehole-electric"] | {"layer": {"z": [0.25, np.inf], "resistivity": 10}}
    nodes = np.arange(-2.0, 3)
    mass = EdgeMass(describe(model).overview, (nodes,) * 3, (nodes[1:] - 0.5,) * 3)
    assert mass(2, np.s_[1:2, 1:2, 2:3]).item() == pytest.approx(4e-7 * np.pi / (0.25 * 1 + 0.75 * 10))
    assert mass(0, np.s_[1:2, 1:2, 2:4]).sum() == pytest.approx(4e-7 * np.pi * (0.75 * 1 + 1.25 * 0.1))
