"""`pkn sensitivity`, in this process."""

import csv

import numpy as np
import pytest

from pkn import InputError
from pkn.cli import _execute
from pkn.earth import linearise, simulate
from pkn.earth.derivatives.sensitivity import sensitivity
from pkn.earth.readers.describe import describe
from pkn.parallel.comm import Comm

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(the mesh|off by|far off):UserWarning"
)  # these meshes are far too small

NODES = (60 * np.sinh(np.linspace(-2.5, 2.5, 11))).round(6)
MODEL = """
frequencies = [300]
earth = {{ resistivity = 1e8 }}
layer = [{{ name = "=host", z = [-inf, 0], resistivity = 20 }}]
box = [{{ name = "ore", x = [0, 60], y = [-40, 40], z = [-80, -20], resistivity = {ore} }}]
source = [{{ kind = "wire", points = [[-70, 0, 0], [-30, 0, 0]] }}]
grid = {{ x = {nodes}, y = {nodes}, z = {nodes} }}
[[receiver]]
kind = "electric"
position = {{ from = [30, 5, 0], to = [90, 5, 0], count = {count} }}
direction = "x"
"""


def write_model(path, ore=5.0, count=2):
    path.write_text(MODEL.format(ore=ore, count=count, nodes=NODES.tolist()))
    return str(path)


def test_the_table_the_picture_and_the_file_for_paraview(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert _execute(["sensitivity", write_model(tmp_path / "m.toml"), "--csv", "d.csv"], Comm()) == 0
    rows = list(csv.DictReader((tmp_path / "d.csv").read_text().splitlines()))
    assert [row["parameter"] for row in rows] == ["earth", "'=host", "ore"] * 2
    above, below = (simulate(write_model(tmp_path / "n.toml", 5 * np.exp(h)), tol=1e-7) for h in (0.01, -0.01))
    found = [complex(float(row["real"]), float(row["imag"])) for row in rows[2::3]]
    assert found == pytest.approx((above.values - below.values).ravel() / 0.02, rel=2e-3, abs=0)
    assert "ore" in capsys.readouterr().out
    assert b'Name="sensitivity"' in (tmp_path / "m-sensitivity.vtr").read_bytes()
    assert (tmp_path / "m-sensitivity.png").read_bytes().startswith(b"\x89PNG")
    for words, message in [(["--csv", "m.toml"], "already uses that file"), (["--out", "m.png"], r"end in \.vtr")]:
        with pytest.raises(InputError, match=message):
            _execute(["sensitivity", "m.toml", *words], Comm())


def test_the_estimate_for_many_receivers_is_near_the_true_sensitivity(tmp_path):
    model = write_model(tmp_path / "m.toml", count=17)
    linear = linearise(model, tol=1e-2)
    estimate = sensitivity(linear, describe(model))
    linear.jacobian()  # it keeps all fields
    exact = sensitivity(linear, describe(model))
    assert (estimate.is_estimate, exact.is_estimate) == (True, False)
    assert not exact.density[..., 5:].any()
    assert np.median(np.abs(estimate.density[..., :5] / exact.density[..., :5] - 1)) < 0.25


def test_the_file_of_the_stations_is_never_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.csv").write_text("x,y,z\n0,0,0\n5,0,0\n")
    with open(write_model(tmp_path / "m.toml"), "a") as model:
        model.write('\n[stations]\nfile = "line.csv"\n')
    with pytest.raises(InputError, match="already uses that file"):
        _execute(["sensitivity", "m.toml", "--csv", "line.csv"], Comm())
