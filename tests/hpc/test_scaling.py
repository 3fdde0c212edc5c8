"""scripts/scaling.py, and the counts that it reports."""

import csv
import json
from dataclasses import replace
from math import prod

import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT, has_open_mpi, needs_petsc, python

import pkn
from studies.scaling.network import Network
from studies.scaling.projection import Work
from studies.scaling.rational import Steps
from studies.scaling.rational_projection import Job, predict
from studies.scaling.study import grown


def read_rows(path):
    with path.open() as stream:
        return list(csv.DictReader(stream))


@needs_petsc
def test_a_study_counts_every_run_and_times_none_that_is_oversubscribed(tmp_path):
    options = ("--cells", 30, 16, 16, "--sources", 1, "--steps", 10, "--ranks", 1, 2, 3, "--cores", 2)
    assert "PROJECTION" in python(ROOT / "scripts" / "scaling.py", "strong", *options, cwd=tmp_path).stdout
    rows = read_rows(tmp_path / "scaling-strong" / "scaling.csv")
    assert [row["step_ms"] == "-" for row in rows] == [False, False, True]
    assert [(row["messages"], row["reductions"]) for row in rows] == [("0", "1.10"), ("1", "1.10"), ("2", "1.10")]
    # A cut across x: the y and z edges of one plane go both ways, and the x edges that end on it go one way.
    tangential, normal = 2 * 16 * 15, 15 * 15
    doubles = [round(int(row["halo_bytes"]) / 8 / 1.1) for row in rows]  # ten leaps and the first sweep, in ten steps
    assert doubles[0] == 0
    for sent, needed in zip(doubles[1:], (tangential + normal, 2 * tangential + normal), strict=True):
        assert needed <= sent <= needed * 16 / 15 + 48  # rows go as whole registers, and those in threes
    assert (tmp_path / "scaling-strong" / "scaling.png").exists()

    # One process that plays the middle rank sends what the real one did.
    rehearsal = python("-m", "studies.scaling.rehearsal", "steps", "[[[30, 16, 16], 1, 3]]").stdout
    (played,) = json.loads(rehearsal)["cases"]
    assert (played["cells"], played["messages"], played["halo_bytes"]) == (10 * 16 * 16, 2, 8 * doubles[2])
    # No box of 1024 has less surface than a cube, and a face takes two or three components.
    least = 8 * 2.5 * 6 * (696**3 / 1024) ** (2 / 3)
    projected = {row["ranks"]: row for row in read_rows(tmp_path / "scaling-strong" / "projection.csv")}
    assert least < int(projected["1024"]["halo_bytes"]) < 1.4 * least


@needs_petsc
@pytest.mark.skipif(not has_open_mpi(), reason="multigrid's traffic is counted on Open MPI's sockets")
def test_a_rational_study_counts_the_transforms_and_multigrid_and_projects_them(tmp_path):
    program = f"""
import runpy, studies.scaling.network
studies.scaling.network.LARGE_CELLS = (96, 96, 96)
runpy.run_path({str(ROOT / "scripts" / "scaling.py")!r})
"""
    options = ("--method", "rational", "--cells", 25, 25, 32, "--ranks", 1, 2, 5, "--cores", 2)
    python("-c", program, "strong", *options, cwd=tmp_path, env={"OMPI_MCA_mpi_yield_when_idle": "1"})
    rows = read_rows(tmp_path / "scaling-strong" / "rational.csv")
    assert [(row["ranks"], row["cycle"], row["step_ms"] == "-") for row in rows] == [
        ("1", "shared", False),
        ("2", "shared", False),
        ("2", "distributed", False),
        ("5", "distributed", True),
    ]
    five = {name: float(value) for name, value in rows[-1].items() if value[0].isdigit()}
    # An iteration takes three components there and back. Each of its four cycles sends a plane both ways, at least.
    assert 0 < five["all_to_alls"] - 6 * five["inner_iterations"] < 40
    assert five["messages"] == 4 * five["all_to_alls"]
    assert five["multigrid_bytes"] > five["inner_iterations"] * 4 * 2 * 8 * 24 * 16
    assert (rows[0]["messages"], rows[2]["multigrid_bytes"]) == ("0", "-")
    projected = read_rows(tmp_path / "scaling-strong" / "rational-projection.csv")
    assert [row["working_ranks"] for row in projected] == ["64", "96", "96", "96"]


def test_only_a_transfer_that_outlasts_the_sweeps_that_hide_it_costs_time():
    work = Work(1024, 1, seconds=10, stencil=4, update=3, halo=2, messages=12, halo_bytes=1200, reductions=2)
    assert work.step(Network(0, 400)) == 10
    assert work.step(Network(0, 100)) == 10 + 12 - 4 - 3
    assert replace(work, reductions=1).step(Network(0, 100)) == 10 + 12 - 4
    assert work.step(Network(0.1, 1e12)) == pytest.approx(10 + 4 * 10 * 0.1)


def test_a_rational_step_gains_nothing_from_more_ranks_than_planes():
    seconds = {"multigrid": 6, "local": 2, "exchanges": 0, "reductions": 0, "broadcasts": 0, "rank0": 1}
    counts = {"inner_iterations": 10, "halo_bytes": 500, "all_to_alls": 60, "reductions": 20, "broadcasts": 10}
    counts |= {"multigrid_messages": 100, "multigrid_bytes": 300}
    timed, small = Steps(2, 0, [8] * 3, [8] * 3, "distributed", seconds, counts, True), Job([8] * 3, [8] * 3, 2, 1, 50)
    steps = [predict(Job([16] * 3, [16] * 3, n, 3, 20), timed, small, timed, Network(0, 100)) for n in (8, 16, 64)]
    # One plane of 16² cells is as much work as half of 8³, and has four times the area of theirs.
    expected = {"transforms": 30, "multigrid": 6, "other_work": 3, "all_to_alls": 2, "multigrid_traffic": 12}
    assert steps[1] == steps[2] == expected | {"reductions": 0}
    assert (steps[0]["multigrid"], steps[0]["multigrid_traffic"]) == (12, 12)


@given(st.integers(1, 5000))
def test_a_weak_study_keeps_the_cells_of_a_rank(ranks):
    assert prod(grown((8, 10, 12), ranks)) == 960 * ranks


@needs_petsc
def test_a_wide_block_sends_two_components_each_way_and_a_rehearsal_does_too(tmp_path):
    job = ("maxwell3d", "--cells", 30, 16, 16, "--steps", 100, "--no-plot")
    python("-m", "pkn", *job, ranks=2, cwd=tmp_path)
    sent = pkn.load(tmp_path / "maxwell3d.h5").info["traffic"]["halo_bytes"]
    rehearsal = python("-m", "studies.scaling.rehearsal", "steps", "[[[30, 16, 16], 6, 2]]").stdout
    played = json.loads(rehearsal)["cases"][0]["halo_bytes"]
    assert 2 * 16 * 15 <= played / (8 * 6) <= 2 * 16 * 16 + 24
    assert played <= sent <= 1.1 * played  # a few careful steps send their faces twice
