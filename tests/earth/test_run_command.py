"""`pkn run` from a model file to its tables, plots and fields."""

import csv
import re
import tomllib

import numpy as np
import pytest
from launch import ROOT, needs_petsc, refusal
from launch import pkn as run_pkn
from oracles.layered import layered_reference, tensor_errors

import pkn
from pkn.cli import main
from pkn.earth.readers.describe import describe
from pkn.earth.solve.choice import prepare
from pkn.earth.solve.simulation import Options
from pkn.parallel.comm import Comm
from pkn.plots.survey_style import slice_at

BOREHOLE = ROOT / "examples" / "borehole.toml"
LINE = """frequencies = [3e4, 1e4]
[earth]
resistivity = 2.5
[[source]]
name = "=T"
kind = "magnetic"
position = [0.0, 0.0, 0.5]
direction = "z"
[[receiver]]
kind = "magnetic"
position = { from = [3, 0, 0], to = [5, 0, 0], count = 200 }
direction = "z"
"""


def read_csv(path):
    with path.open(encoding="utf-8") as stream:
        return list(csv.reader(stream))


@needs_petsc
def test_the_borehole_example_on_two_ranks_agrees_with_empymod(tmp_path):
    output = run_pkn("run", BOREHOLE, "--method", "rational", "--csv", "out.csv", ranks=2, cwd=tmp_path).stdout
    assert re.findall("Stopped after|The error from", output) == ["Stopped after", "The error from"]
    header, *rows = read_csv(tmp_path / "out.csv")
    assert header[:5] == ["source", "receiver", "frequency_hz", "real", "imag"]
    assert [(*row[:2], float(row[2])) for row in rows] == [
        (f"T{i}", f"R{j}", frequency) for i in "xyz" for j in "xyz" for frequency in (2e4, 1e5, 4e5)
    ]
    values = np.array([complex(float(row[3]), float(row[4])) for row in rows]).reshape(3, 3, 3)
    whole, imaginary = tensor_errors(values, layered_reference(tomllib.loads(BOREHOLE.read_text("utf-8"))))
    assert whole < 0.01
    assert imaginary < 0.02


@needs_petsc
def test_a_line_of_receivers_resumes_and_gives_tables_and_fields(tmp_path, monkeypatch, capsys):
    (tmp_path / "line.toml").write_text(LINE)
    job = ("run", "line.toml", "--checkpoint", "state", "--csv", "out.csv", "--fields", "1e4")
    run_pkn(*job, "--time-limit", 0, ranks=3, cwd=tmp_path, status=75)
    assert "block size 1," in run_pkn(*job, ranks=2, cwd=tmp_path).stdout
    rows = read_csv(tmp_path / "out.csv")[1:]
    assert (len(rows), rows[0][:3]) == (400, ["'=T", "R1_1", "30000.0"])
    expected = layered_reference(tomllib.loads(LINE.replace("200", "2")))[0]
    np.testing.assert_allclose(pkn.earth.load(tmp_path / "line.h5").values[0, [0, -1]], expected, rtol=0.01)
    assert b'Name="H =T 10000 Hz imag"' in (tmp_path / "line-fields.vtr").read_bytes()[:3000]
    assert (tmp_path / "line-fields.png").exists()
    monkeypatch.chdir(tmp_path)
    assert main(["eval", "line.h5", "--frequencies", "1e4", "--csv", "again.csv"]) == 0
    assert float(read_csv(tmp_path / "again.csv")[1][4]) == pytest.approx(float(rows[1][4]))
    assert main(["eval", "line.h5", "--frequencies", "0.01"]) == 3
    assert main(["plot", "line.h5", "--out", "line.svg"]) == 0


def test_the_fields_of_dipping_beds_are_drawn_in_the_turned_axes(tmp_path):
    bed = "[[layer]]\nz = [-inf, -1]\nat = [512000, 0]\ndip = 35\ndip_azimuth = 70\nresistivity = [20, 60]\n"
    model = LINE.replace("{ from = [3, 0, 0], to = [5, 0, 0], count = 200 }", "[512001, 0, 0]")
    (tmp_path / "bed.toml").write_text(model.replace("[0.0, 0.0, 0.5]", "[512000, 0, 0.5]") + bed)
    assert "turned" in run_pkn("run", "bed.toml", "--fields", "1e4", "--refine", 0.4, cwd=tmp_path).stderr
    assert (tmp_path / "bed-fields.png").exists()


def test_a_dry_run_tells_of_the_grid_the_cost_and_the_air_and_writes_nothing(tmp_path):
    output = run_pkn(
        "run", ROOT / "examples" / "csem_block.toml", "--dry-run", "--method", "rational", cwd=tmp_path
    ).stdout
    assert all(
        part in output
        for part in ("303 receiver(s)", "Grid:", "Air is exact", "Method: rational", "steps", "of memory")
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["land_tem", "helicopter_line"])
def test_the_expected_time_includes_the_solves_on_other_grids(name):
    description = describe(ROOT / "examples" / f"{name}.toml")
    plain, in_full = (prepare(description, Comm(), Options(method="rational", grid_error=g)) for g in (False, True))
    groups = len(getattr(plain, "groups", [plain]))
    solves = groups * getattr(plain, "sample", plain).expected.seconds
    assert 1.1 < plain.seconds_needed() / solves < 1.7
    assert 2 < in_full.seconds_needed() / solves < 4


def test_a_given_grid_is_not_checked_and_expects_no_time_for_it():
    simulation = prepare(
        describe(tomllib.loads(LINE) | {"grid": dict.fromkeys("xyz", np.arange(-9, 9))}), Comm(), Options()
    )
    assert simulation.seconds_needed() == simulation.expected.seconds


@pytest.mark.parametrize(
    ("level", "text"), [(6712003.256, "6712003.26"), (33.030303, "33.03"), (0.004321, "0.00432"), (-1e-15, "0")]
)
def test_a_slice_is_named_to_the_digits_that_place_it(level, text):
    assert slice_at(1, level) == f"y = {text} m"


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.name)
def test_every_example_is_affordable(path):
    assert prepare(describe(path), Comm(), Options()).expected.seconds < 60  # on one core


@pytest.mark.parametrize(
    "saved",
    [
        LINE.encode("utf-8-sig"),
        LINE.replace("\n", "\r\n\r\n").encode("utf-16"),
        ("My survey\n" + LINE.replace("[earth]", "[Earth]").replace('kind = "magnetic"', 'KIND = "Magnetic"')).encode(),
        LINE.replace("2.5", "0.25D+01").replace("[0.0, 0.0, 0.5]", "[0; 0; 0,5]").encode(),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, saved):
    (tmp_path / "model.toml").write_bytes(saved)
    description = describe(tmp_path / "model.toml")
    assert description.overview.materials.conductivity.ravel().tolist() == [0.4] * 3
    assert description.survey.sources[0].points.tolist() == [[0, 0, 0.5]]
    assert len(description.survey.receivers) == 200


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINE.replace("resistivity", "resistivty"), "line 3 .* did you mean 'resistivity'"),
        (LINE.replace("2.5", "-2.5"), "line 3 .* must be positive"),
        (LINE.replace("2.5", "2,5"), "line 3.* decimals with a point"),
        (LINE[:-40], "truncated"),
        (LINE + "[grid]\nx = [1, 4, 9]\ny = [-1, 0, 1]\nz = [-1, 0, 1]", "line 4 .* outside the grid"),
        (LINE + "[grid]\nrefine = 100", "of memory"),
    ],
)
def test_a_bad_model_is_refused_with_its_file_and_place(tmp_path, text, message):
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(pkn.InputError, match=f"model.toml.*{message}"):
        pkn.earth.simulate(tmp_path / "model.toml", method="rational")


def test_too_many_polynomial_steps_are_refused_with_their_cause(tmp_path):
    (tmp_path / "model.toml").write_text(LINE.replace("2.5", "1e5").replace("3e4, 1e4", "1e-3"))
    with pytest.raises(pkn.InputError, match=r"model.toml.*needs about .* steps, because of 1e\+05.*--method rational"):
        pkn.earth.simulate(tmp_path / "model.toml", method="polynomial")


@needs_petsc
def test_a_bad_model_gets_one_message_on_two_ranks(tmp_path):
    assert re.search("missing.toml.*No such file", refusal("run", "missing.toml", ranks=2, cwd=tmp_path))
