"""A program that was written for a release still runs, and gives what it gave then."""

import pytest
from launch import needs_petsc
from releases import program_1, program_2
from releases.harness import recorded, replay

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::pkn.ConvergenceWarning")  # of coarse grids


@pytest.mark.parametrize(
    ("version", "part"),
    [
        pytest.param(version, part, marks=[needs_petsc] if part is program_1.petsc_objects else [])
        for version, program in {1: program_1, 2: program_2}.items()
        for part in program.PARTS
    ],
)
def test_a_program_gives_what_it_gave_under_its_release(version, part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    replay(part, recorded(version, "program")[part.__name__])
