"""Earths, surfaces and sensors from the files that other programs write."""

import sys
import warnings
import zipfile

import discretize
import emg3d
import numpy as np
import pytest

from pkn.earth import simulate
from pkn.earth.readers.describe import describe
from pkn.errors import InputError

CORNER = np.array([512_000.25, 6_712_000.5, -90.0])
WIDTHS = [[30, 10, 10, 10, 25], [20, 10, 15, 20], [40, 20, 10]]
MESH = discretize.TensorMesh(WIDTHS, CORNER)
NODES = {"x": MESH.nodes_x, "y": MESH.nodes_y, "z": MESH.nodes_z}
RESISTIVITY = np.exp(np.random.default_rng(0).normal(2, 1, (MESH.n_cells, 3)))
CUBES = RESISTIVITY.T.reshape(3, *MESH.shape_cells[::-1]).transpose(0, 3, 2, 1)
MODEL = {
    "frequencies": [100],
    "earth": {"resistivity": 10},
    "source": {"kind": "magnetic", "position": CORNER + 30, "direction": "z"},
    "receiver": {"kind": "magnetic", "position": CORNER + 40, "direction": "z"},
}
UBC = {"mesh": "a.msh", "conductivity": "a.con"}
SMALL_MESH = "2 1 2\n512000 6712000 0\n2*50\n100\n40 60\n"
ESRI = "ncols 3\nnrows 2\nxllcorner 512000\nyllcorner 6712000\ncellsize 40\nNODATA_value -1\n1.5 2 3\n4 5 6\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_like_npz(earth, cubes):
    np.savez("plain.npz", resistivity=cubes, **NODES)
    ours, plain = (describe(MODEL | {"earth": one}) for one in (earth, {"file": "plain.npz"}))
    np.testing.assert_allclose(ours.overview.materials.conductivity, plain.overview.materials.conductivity, rtol=1e-14)
    assert all(map(np.array_equal, ours.grid.nodes, plain.grid.nodes)) and not ours.concerns


def test_ubc_files_of_discretize_give_the_same_earth_as_npz():
    MESH.write_UBC("a.msh", {"a.con": 1 / RESISTIVITY[:, 0], **dict(zip("xyz", RESISTIVITY.T, strict=True))})
    assert_like_npz(UBC, CUBES[0])
    assert_like_npz({"mesh": "a.msh", "resistivity": ["x", "y", "z"]}, CUBES)


@pytest.mark.parametrize("suffix", ["h5", "npz", "json"])
@pytest.mark.parametrize(
    ("mapping", "forward"), [("Resistivity", np.array), ("LgConductivity", lambda r: -np.log10(r))]
)
def test_models_saved_by_emg3d_give_the_same_earth_as_npz(suffix, mapping, forward):
    grid = emg3d.TensorMesh(WIDTHS, CORNER)
    model = emg3d.Model(grid, forward(CUBES[0]), property_z=forward(CUBES[2]), mapping=mapping)
    emg3d.save(f"saved.{suffix}", anything=model, grid=grid, verb=0)
    assert_like_npz({"file": f"saved.{suffix}"}, CUBES[[0, 2]])


def test_what_emg3d_saved_is_refused_if_it_is_not_one_plain_model(monkeypatch):
    grid = emg3d.TensorMesh(WIDTHS, CORNER)
    plain = emg3d.Model(grid, 2.0)
    for saved, message in (
        ({"model": emg3d.Model(grid, 2.0, epsilon_r=5)}, "drop epsilon_r"),
        ({"a": plain, "b": plain}, r"several models \(a, b\)"),
        ({"grid": grid}, "holds no emg3d model"),
    ):
        emg3d.save("saved.h5", **saved, verb=0)
        with pytest.raises(InputError, match=message):
            describe(MODEL | {"earth": {"file": "saved.h5"}})
    monkeypatch.setitem(sys.modules, "emg3d", None)
    with pytest.raises(InputError, match="needs emg3d"):
        describe(MODEL | {"earth": {"file": "saved.h5"}})


@pytest.mark.parametrize("values", [RESISTIVITY, RESISTIVITY.ravel("F"), np.moveaxis(CUBES, 0, -1)])
def test_components_may_come_last(values):
    assert_like_npz({"mesh": MESH, "resistivity": values}, CUBES)


def test_a_permeability_of_one_is_no_concern():
    np.savez("a.npz", resistivity=CUBES, mu_r=np.ones(MESH.n_cells), **NODES)
    assert_like_npz({"file": "a.npz"}, CUBES)


MU_R = 1 + RESISTIVITY[:, 1] / 10


def mu_r_at_centres(earth):
    return describe(MODEL | {"earth": earth}).overview.at(MESH.cell_centers).mu_r


def test_every_form_of_mu_r_puts_it_in_the_same_cells():
    cube = MU_R.reshape(MESH.shape_cells, order="F")
    downward = NODES | {"z": MESH.nodes_z[::-1], "resistivity": CUBES[..., ::-1], "mu_r": cube[..., ::-1]}
    np.savez("a.npz", **downward)
    MESH.write_UBC("a.msh", {"a.con": 1 / RESISTIVITY[:, 0], "a.mu": np.append(MU_R[:-1], -100)})
    by_emg3d = emg3d.Model(emg3d.TensorMesh(WIDTHS, CORNER), 2.0, mu_r=cube)
    for earth in ({"mesh": MESH, "resistivity": RESISTIVITY, "mu_r": MU_R}, downward, {"file": "a.npz"}, by_emg3d):
        np.testing.assert_array_equal(mu_r_at_centres(earth), MU_R)
    np.testing.assert_allclose(mu_r_at_centres(UBC | {"mu_r": "a.mu"}), np.append(MU_R[:-1], 1))


def test_one_mu_r_holds_in_all_cells_and_air_gets_a_warning():
    np.savez("a.npz", resistivity=CUBES, **NODES)
    MESH.write_UBC("a.msh", {"a.con": 1 / RESISTIVITY[:, 0]})
    for earth in ({"file": "a.npz"}, UBC, NODES | {"resistivity": CUBES}):
        assert set(mu_r_at_centres(earth | {"mu_r": 1.5})) == {1.5}
    land = NODES | {"resistivity": CUBES * [1, 1, 1e10], "mu_r": 1.5}
    assert "in the air too" in describe(MODEL | {"earth": land}).concerns[0]


@pytest.mark.parametrize(
    ("arrays", "keys", "message"),
    [
        ({"mu_r": MU_R[1:]}, {}, r"\(mu_r\): expected one number, or one for each cell"),
        ({"mu_r": 1e-6 * MU_R}, {}, "expected a relative permeability"),
        ({"mu_r": np.nan}, {}, "expected a relative permeability"),
        ({"mu_r": MU_R}, {"mu_r": 2}, "a file that has its own"),
        ({"chi": MU_R - 1}, {}, "does not use chi. Give .* 'mu_r'"),
    ],
)
def test_faults_of_mu_r_are_named(arrays, keys, message):
    np.savez("a.npz", resistivity=CUBES, **NODES, **arrays)
    with pytest.raises(InputError, match=message):
        describe(MODEL | {"earth": {"file": "a.npz"} | keys})


def test_cells_without_data_are_air_above_the_ground_and_need_a_resistivity_below(folder):
    (folder / "a.msh").write_text("! by hand\r\n2 1 2\r\n512000,6712000,0\r\n2*50 100\r\n4.0D+01\r\n60\r\n", "utf-16")
    (folder / "a.con").write_text("-100\n0.5\n0.25\nnan\n")
    with pytest.raises(InputError, match=r"a.con, line 4: .* not air; give no_data_resistivity"):
        describe(MODEL | {"earth": UBC})
    description = describe(MODEL | {"earth": UBC | {"no_data_resistivity": 8}})
    assert description.overview.materials.conductivity[0, :, 0] == pytest.approx(np.array([[0.5, 1e-8], [0.125, 0.25]]))
    assert list(description.grid.nodes[2]) == [-100, -40, 0]


@pytest.mark.parametrize(
    ("mesh", "model", "message"),
    [
        (SMALL_MESH, "1\n1\n1.o\n1\n", "a.con, line 3: '1.o' is not a number"),
        (SMALL_MESH, "1\n1\n1\n", "a.con, line 3: the mesh has 2 × 1 × 2 cells, which need 4 values"),
        (SMALL_MESH, "1\n1 1\n1\n1\n", "a.con, line 2: this row has 2"),
        (SMALL_MESH, "1\n-7\n1\n1\n", "a.con, line 2: -7 is no possible conductivity"),
        (SMALL_MESH.replace("2*", "3*"), "", "a.msh, line 3: .* 3 widths along x"),
        (SMALL_MESH.replace("40", "-40"), "", "a.msh, line 5: a cell's width"),
        ("4 4 4\n0 0 0\n1 1 1\n1\n1 1 1 4\n", "", "octree mesh"),
        ("1\n0 10 2\n1\n0 10 2\n", "", "2D UBC-GIF mesh"),
    ],
)
def test_faults_of_ubc_files_are_named_with_their_line(folder, mesh, model, message):
    (folder / "a.msh").write_text(mesh)
    (folder / "a.con").write_text(model)
    with pytest.raises(InputError, match=message):
        describe(MODEL | {"earth": UBC})


def heights(folder, text, encoding="utf-8"):
    (folder / "ground").write_text(text, encoding)
    description = describe(MODEL | {"surface": {"file": "ground"}})
    places = np.array([[20, 60], [100, 60], [20, 20], [80, 40]]) + np.array([512_000, 6_712_000])
    return list(description.earth.cover.surface(places)), description.concerns


XYZ = [(512_020 + 40 * (n % 3), 6_712_060 - 40 * (n // 3), z) for n, z in enumerate([1.5, 2, 3, 4, 5, 6])]


@pytest.mark.parametrize(
    "text",
    [
        ESRI,
        ESRI.upper().replace("\n", "\r\n").replace(".", ","),
        ESRI.replace("corner 512000", "center 512020")
        .replace("corner 6712000", "center 6712020")
        .replace("3\n4", "3 4"),
        "".join(f"{x} {y} {z}\n" for x, y, z in XYZ),
        "Elevation (ft);Easting;Northing\n" + "".join(f"{z / 0.3048};{x};{y}\n" for x, y, z in XYZ[::-1] * 2),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_every_form_of_a_surface_gives_the_same_heights(folder, text, encoding):
    assert heights(folder, text, encoding) == (pytest.approx([1.5, 3, 4, 4]), ())


def test_missing_heights_are_filled_with_a_warning(folder):
    found, concerns = heights(folder, ESRI.replace("1.5 2 3", "-1 -1 -1"))
    assert found == pytest.approx([4, 6, 4, 5.5]) and "line 7: 3 of 6 heights" in concerns[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ESRI.replace("5 6", "5 six"), "line 8: 'six' is not a number"),
        (ESRI.replace("nrows 2", "nrows 3") + "7 8\n", r"line 9: this row has 2 value\(s\) and the others 3"),
        (ESRI.replace("cellsize 40\n", ""), "lacks dx or cellsize"),
        ("0 0 1\n1 0 1\n1 1\n", "line 3: this row has 2"),
        ("0 0 1\n1 0 1\n0 0 2\n", r"line 3: the height here is 2 m, but 1 m .* \(line 1\)"),
        ("II*\0rest", "this is a TIFF or GeoTIFF image"),
    ],
)
def test_faults_of_a_surface_file_are_named(folder, text, message):
    with pytest.raises(InputError, match=message):
        heights(folder, text)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"# vtk DataFile Version 3.0\n", "a VTK file"),
        (b"MATLAB 5.0 MAT-file\0\1", "a MATLAB file"),
        (b"\x93NUMPY\1\0", "a single NumPy array"),
        (b"CDF\1\0\0", "a netCDF file"),
        (SMALL_MESH.encode(), "a text file, .* A UBC-GIF mesh goes in 'mesh'"),
        (bytes(range(256)), "a binary file of a kind that pkn does not know"),
        (None, "a ZIP archive of other files"),
    ],
)
def test_a_file_of_another_kind_is_not_called_damaged(folder, content, kind):
    with zipfile.ZipFile("earth.dat", "w") as archive:
        archive.writestr("a.msh", SMALL_MESH)
    if content:
        (folder / "earth.dat").write_bytes(content)
    with pytest.raises(InputError, match=f"this is {kind}"):
        describe(MODEL | {"earth": {"file": "earth.dat"}})


def test_sensors_and_wires_come_from_csv_files(folder):
    (folder / "sites.csv").write_text(
        "Site,Easting,Northing,Elevation,Azimuth,Dip\nA,512010.125,6712001,-5,90,0\nB,3,4,-6,0,30\n"
    )
    (folder / "wire.csv").write_text("0,0,-1\n5,0,-1\n5,5,-2\n")
    sensors = {
        "source": {"kind": "wire", "points": "wire.csv"},
        "receiver": {"kind": "electric", "position": "sites.csv"},
    }
    description = describe(MODEL | sensors)
    (wire,), (first, second) = description.survey.sides
    assert wire.points.tolist() == [[0, 0, -1], [5, 0, -1], [5, 5, -2]]
    assert (first.name, first.points.tolist(), list(first.direction)) == ("A", [[512010.125, 6712001, -5]], [1, 0, 0])
    assert second.direction == pytest.approx([0, 0.75**0.5, -0.5]) and second.place == "sites.csv, line 3"
    assert [path.name for path in description.files] == ["wire.csv", "sites.csv"]
    sensors["receiver"] |= {"drape": True}
    assert describe(MODEL | sensors | {"surface": {"z": 7}}).survey.receivers[0].points[0, 2] == 7


def test_a_surface_that_rounding_put_below_the_electrodes_is_at_them():
    nodes = np.linspace(-100, 100, 9)
    model = {
        "source": {"kind": "wire", "points": [[-25, 0, 0], [25, 0, 0]]},
        "receiver": {"kind": "electric", "position": [10, 40, 0], "direction": "xz"},
        "frequencies": [100],
    }
    cells = {"x": nodes, "y": nodes, "resistivity": np.broadcast_to(np.where(nodes[1:] > 0, 1e8, 10.0), (8, 8, 8))}
    with warnings.catch_warnings(action="ignore"):  # the mesh is far too small
        exact, rounded = (simulate(model | {"earth": cells | {"z": nodes - slip}}).values for slip in (0, 1e-13))
    np.testing.assert_array_equal(rounded, exact)
