"""scripts/scaling.py, and the counts that it reports."""

import csv
from math import prod

from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT, needs_petsc, python

from studies.scaling.study import grown


@needs_petsc
def test_a_study_counts_every_run_and_times_none_that_is_oversubscribed(tmp_path):
    options = ("--cells", 30, 16, 16, "--sources", 1, "--steps", 10, "--ranks", 1, 2, 3, "--cores", 2)
    assert "PROJECTION" in python(ROOT / "scripts" / "scaling.py", "strong", *options, cwd=tmp_path).stdout
    with (tmp_path / "scaling-strong" / "scaling.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert [row["step_ms"] == "-" for row in rows] == [False, False, True]
    assert [(row["messages"], row["reductions"]) for row in rows] == [("0", "1.10"), ("1", "1.10"), ("2", "1.10")]
    # A cut across x: the y and z edges of one plane go both ways, and the x edges that end on it go one way.
    tangential, normal = 2 * 16 * 15, 15 * 15
    doubles = [round(int(row["halo_bytes"]) / 8 / 1.1) for row in rows]  # ten leaps and the first sweep, in ten steps
    assert doubles[0] == 0
    for sent, needed in zip(doubles[1:], (tangential + normal, 2 * tangential + normal), strict=True):
        assert needed <= sent <= needed * 16 / 15 + 48  # rows go as whole registers, and those in threes
    assert (tmp_path / "scaling-strong" / "scaling.png").exists()


@given(st.integers(1, 5000))
def test_a_weak_study_keeps_the_cells_of_a_rank(ranks):
    assert prod(grown((8, 10, 12), ranks)) == 960 * ranks
