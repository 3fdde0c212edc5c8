"""scripts/scaling.py, and the counts that it reports."""

import csv
import json
import re
from dataclasses import replace
from math import ceil, inf, prod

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


def figures(row):
    return {name: float(value) for name, value in row.items() if value[0].isdigit()}


def edges(x, y, z):
    """Those of a grid that do not lie on its boundary."""
    return x * (y - 1) * (z - 1) + (x - 1) * y * (z - 1) + (x - 1) * (y - 1) * z


@needs_petsc
def test_a_weak_study_counts_every_run_times_those_with_cores_and_projects_them(tmp_path):
    options = ("--cells", 15, 16, 16, "--sources", 1, "--steps", 10, "--ranks", 1, 2, 3, "--cores", 2)
    options += ("--latency", 100, "--bandwidth", 0.1)
    assert "PROJECTION" in python(ROOT / "scripts" / "scaling.py", "weak", *options, cwd=tmp_path).stdout
    folder = tmp_path / "scaling-weak"
    rows = read_rows(folder / "scaling.csv")
    assert [int(row["unknowns"]) for row in rows] == [edges(15 * ranks, 16, 16) for ranks in (1, 2, 3)]
    counted = {"ranks", "unknowns", "messages", "halo_bytes", "reductions", "rank_MB"}
    assert [figures(row).keys() for row in rows] == [rows[0].keys(), rows[0].keys(), counted]
    # Whatever the times were, the table must follow from those in the runs' own files.
    one, two = (pkn.load(folder / f"ranks-{ranks}.h5").info["timings"]["lanczos"] for ranks in (1, 2))
    speed_up = edges(30, 16, 16) / two / (edges(15, 16, 16) / one)
    expected = {"step_ms": 1e3 * two / 10, "speed_up": speed_up, "efficiency": speed_up / 2}
    assert {name: float(rows[1][name]) for name in expected} == pytest.approx(expected, abs=0.0051)
    assert [(row["messages"], row["reductions"]) for row in rows] == [("0", "1.10"), ("1", "1.10"), ("2", "1.10")]
    # A cut across x: the y and z edges of one plane go both ways, and the x edges that end on it go one way.
    tangential, normal = 2 * 16 * 15, 15 * 15
    doubles = [round(int(row["halo_bytes"]) / 8 / 1.1) for row in rows]  # ten leaps and the first sweep, in ten steps
    assert doubles[0] == 0
    for sent, needed in zip(doubles[1:], (tangential + normal, 2 * tangential + normal), strict=True):
        assert needed <= sent <= needed * 16 / 15 + 48  # rows go as whole registers, and those in threes
    assert (folder / "scaling.png").exists()

    # One process that plays the middle rank sends what the real one did.
    rehearsal = python("-m", "studies.scaling.rehearsal", "steps", "[[[45, 16, 16], 1, 3]]").stdout
    (played,) = json.loads(rehearsal)["cases"]
    assert (played["cells"], played["messages"], played["halo_bytes"]) == (15 * 16 * 16, 2, 8 * doubles[2])
    # No box of 1024 has less surface than a cube, and a face takes two or three components.
    least = 8 * 2.5 * 6 * (696**3 / 1024) ** (2 / 3)
    projected = {int(row["ranks"]): figures(row) for row in read_rows(folder / "projection.csv")}
    assert list(projected) == [64, 256, 1024, 4096]
    assert least < projected[1024]["halo_bytes"] < 1.4 * least
    for (ranks, row), rounds in zip(projected.items(), (6, 8, 10, 12), strict=True):
        # Besides the bytes, 6 to 12 neighbours get a message each, and a long one crosses three times.
        assert 6 * 0.1 <= row["transfer_ms"] - row["halo_bytes"] / 1e5 <= 3 * 12 * 0.1 + 0.01
        assert row["reductions_ms"] == pytest.approx(2 * rounds * 0.1)  # a reduction and a broadcast
        assert row["halo_ms"] == pytest.approx(
            row["faces_ms"] + max(0, row["transfer_ms"] - row["stencil_ms"]), abs=0.03
        )
        assert row["step_ms"] >= row["sweeps_ms"] + row["halo_ms"] + row["reductions_ms"] - 0.03
        even_share = projected[64]["sweeps_ms"] * 64 / ranks  # 696 cells divide evenly among 4 × 4 × 4 ranks
        assert row["efficiency"] == pytest.approx(even_share / row["step_ms"], abs=0.006)


@needs_petsc
@pytest.mark.skipif(not has_open_mpi(), reason="multigrid's traffic is counted on Open MPI's sockets")
def test_a_rational_study_counts_the_transforms_and_multigrid_and_projects_them(tmp_path):
    program = f"""
import runpy, studies.scaling.network
studies.scaling.network.LARGE_CELLS = (96, 96, 96)
runpy.run_path({str(ROOT / "scripts" / "scaling.py")!r})
"""
    options = ("--method", "rational", "--cells", 25, 25, 32, "--ranks", 1, 2, 5, "--cores", 2)
    options += ("--latency", 1000, "--bandwidth", 0.001)
    python("-c", program, "strong", *options, cwd=tmp_path, env={"OMPI_MCA_mpi_yield_when_idle": "1"})
    rows = read_rows(tmp_path / "scaling-strong" / "rational.csv")
    assert [(row["ranks"], row["cycle"], row["step_ms"] == "-") for row in rows] == [
        ("1", "shared", False),
        ("2", "shared", False),
        ("2", "distributed", False),
        ("5", "distributed", True),
    ]
    five = figures(rows[-1])
    # An iteration takes three components there and back. Each of its four cycles sends a plane both ways, at least.
    assert 0 < five["all_to_alls"] - 6 * five["inner_iterations"] < 40
    assert five["messages"] == 4 * five["all_to_alls"]
    assert five["multigrid_bytes"] > five["inner_iterations"] * 4 * 2 * 8 * 24 * 16
    assert (rows[0]["messages"], rows[2]["multigrid_bytes"]) == ("0", "-")
    assert not [name for name in five if name.endswith("_ms") or name == "efficiency"]

    projected = [figures(row) for row in read_rows(tmp_path / "scaling-strong" / "rational-projection.csv")]
    assert [(row["ranks"], row["working_ranks"]) for row in projected] == [(64, 64), (256, 96), (1024, 96), (4096, 96)]
    for row, rounds in zip(projected, (6, 8, 10, 12), strict=True):
        parts = [seconds for name, seconds in row.items() if name.endswith("_s") and name != "step_s"]
        assert row["step_s"] == pytest.approx(sum(parts), abs=0.04)
        assert row["reductions_s"] == pytest.approx((five["reductions"] + five["broadcasts"]) * rounds / 1e3, abs=0.006)
        # What five ranks really sent, scaled to the busiest rank's cells and to the share of them that leaves it.
        cells, leaving = ceil(96 / row["ranks"]) * 96 * 96, 1 - 1 / row["working_ranks"]
        volume = five["halo_bytes"] * cells / (5 * 25 * 32) * leaving / (4 / 5)
        sent = 1e6 * (row["all_to_alls_s"] - five["all_to_alls"] * (row["ranks"] - 1) / 1e3)
        assert sent == pytest.approx(volume, rel=0.3)  # the model scales all transforms by the inner iterations
        multigrid_bytes = 1e6 * (row["multigrid_traffic_s"] - five["multigrid_messages"] / 1e3)
        assert multigrid_bytes == pytest.approx(five["multigrid_bytes"] * 96 * 96 / (25 * 32), rel=0.02)
    # The busiest of 64 ranks has two planes, and from 96 ranks on it has one.
    assert len({row["multigrid_s"] for row in projected[1:]}) == 1
    assert projected[0]["multigrid_s"] == pytest.approx(2 * projected[1]["multigrid_s"], abs=0.016)


@pytest.mark.parametrize(
    ("sweeps", "transfer", "waiting"),
    [
        (1, 4, 0),
        (1, 6, 2),  # the update hides nothing
        (2, 6.4, 0),  # 3/8 go during the update, and the other 4 s just fit into the stencil's sweep
        (2, 7.2, 0.5),  # the update has time to spare, which the stencil's 4.5 s cannot use
        (2, 16, 3 + 6),
    ],
)
def test_a_transfer_costs_what_each_part_outlasts_the_sweep_that_hides_it(sweeps, transfer, waiting):
    work = Work(1024, 1, seconds=10, stencil=4, update=3, halo=2, messages=12, halo_bytes=1200, reductions=sweeps)
    assert work.step(Network(0, 1200 / transfer)) == pytest.approx(10 + waiting)


def test_latency_is_paid_by_every_round_of_a_collective_and_thrice_by_a_long_message():
    work = Work(1024, 1, seconds=10, stencil=0, update=0, halo=2, messages=12, halo_bytes=12 * 65536, reductions=2)
    network = Network(0.1, inf)
    assert work.step(network) == pytest.approx(10 + 0.1 * (12 + 4 * 10))
    assert replace(work, ranks=1025).step(network) == pytest.approx(10 + 0.1 * (12 + 4 * 11))
    assert replace(work, halo_bytes=12 * 65537).step(network) == pytest.approx(10 + 0.1 * (36 + 4 * 10))


def test_a_rational_step_is_projected_part_by_part_and_only_slows_on_more_ranks_than_planes():
    seconds = {"multigrid": 6, "local": 2, "exchanges": 0.5, "reductions": 0.25, "broadcasts": 0.25, "rank0": 1}
    counts = {"inner_iterations": 10, "halo_bytes": 500, "all_to_alls": 60, "reductions": 20, "broadcasts": 10}
    counts |= {"multigrid_messages": 100, "multigrid_bytes": 300}
    timed, small = Steps(2, 0, [8] * 3, [8] * 3, "distributed", seconds, counts, True), Job([8] * 3, [8] * 3, 2, 1, 50)
    counted = replace(timed, ranks=8, counts={name: 2 * count for name, count in counts.items()})
    network = Network(0.01, 100)
    steps = {n: predict(Job([16] * 3, [16] * 3, n, 3, 20), timed, small, counted, network) for n in (5, 15, 16, 64)}
    # With twice the iterations, a step has 20 pairs of transforms. One plane of 16² cells is as much work as half of
    # 8³, and has four times the area of theirs.
    expected = {"transforms": 20 * 3, "multigrid": 2 * 6, "other_work": 2 * 3 + 1, "multigrid_traffic": 2 + 4 * 6}
    assert steps[16] == pytest.approx(expected | {"all_to_alls": 1.2 * 15 + 20 * 0.2, "reductions": 0.6 * 4})
    assert steps[64] == pytest.approx(expected | {"all_to_alls": 1.2 * 63 + 20 * 0.2, "reductions": 0.6 * 6})
    for ranks, planes in {5: 4, 15: 2}.items():  # of the busiest rank
        assert (steps[ranks]["multigrid"], steps[ranks]["multigrid_traffic"]) == pytest.approx((12 * planes, 26))


@given(st.integers(1, 5000))
def test_a_weak_grid_has_the_cells_of_its_ranks_and_stays_as_compact_as_their_factors_allow(ranks):
    cells = grown((8, 10, 12), ranks)
    assert prod(cells) == 960 * ranks
    assert [n % own for n, own in zip(cells, (8, 10, 12), strict=True)] == [0, 0, 0]
    primes = [n for n in range(2, ranks + 1) if ranks % n == 0 and all(n % k for k in range(2, n))]
    assert max(cells) <= max(primes, default=1.5) * min(cells)


@needs_petsc
def test_a_wide_block_sends_two_components_each_way_and_a_rehearsal_does_too(tmp_path):
    job = ("maxwell3d", "--cells", 30, 16, 16, "--steps", 100, "--no-plot")
    monitor = {"enable": "2", "enable_output": "3", "filename": "sent"}
    python(
        "-m", "pkn", *job, ranks=2, cwd=tmp_path, env={f"OMPI_MCA_pml_monitoring_{k}": v for k, v in monitor.items()}
    )
    traffic = pkn.load(tmp_path / "maxwell3d.h5").info["traffic"]
    rehearsal = python("-m", "studies.scaling.rehearsal", "steps", "[[[30, 16, 16], 6, 2]]").stdout
    (played,) = json.loads(rehearsal)["cases"]
    assert 2 * 16 * 15 <= played["halo_bytes"] / (8 * 6) <= 2 * 16 * 16 + 24
    assert (played["messages"], played["reductions"]) == (2, 2)
    for name in ("halo_bytes", "messages"):
        assert played[name] <= traffic[name] <= 1.1 * played[name]  # a few careful steps send their faces twice

    # Those are pkn's own counts. Open MPI's line "E" has what a rank really sent outside collectives.
    if has_open_mpi("4"):
        logs = [(tmp_path / f"sent.{rank}.prof").read_text() for rank in (0, 1)]
        sent = [re.search(r"^E\t\d\t\d\t(\d+) bytes\t(\d+) msgs", log, re.MULTILINE).groups() for log in logs]
        busiest = [max(map(int, counts)) for counts in zip(*sent, strict=True)]
        assert busiest == pytest.approx([100 * traffic["halo_bytes"], 100 * traffic["messages"]])
