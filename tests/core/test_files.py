"""Result files and checkpoints: what is stored comes back whole, and nothing else does."""

import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import needs_petsc, python, start, wait
from launch import pkn as run_pkn

import pkn
from pkn import earth
from pkn.krylov.driver import Safety, solve
from pkn.linalg.stencil.assembled import assembled
from pkn.problems import diffusion2d, maxwell3d
from pkn.quadrature.targets.bound import ShiftTarget

STORED = Path(__file__).parents[1] / "data" / "version-1"
CELLS, SHIFTS = (21, 23), [0.5, 1j]
JOB = ("diffusion2d", "--cells", *CELLS, "--sources", 2, "--shifts", *SHIFTS, "--no-plot", "--checkpoint", "state")


def solve_with(path, steps=None, target=None, conductivity=None, sources=2):
    problem = diffusion2d.build(CELLS, sources, None, conductivity)
    return solve(problem, steps=steps, target=target, safety=Safety(path))


@pytest.fixture(scope="module")
def answer():
    return solve_with(None, 400).evaluate(SHIFTS)


def test_a_result_comes_back_as_it_was(tmp_path):
    run = solve_with(None, target=ShiftTarget(SHIFTS, 1e-6))
    run.save(tmp_path / "run.h5")
    loaded = pkn.load(tmp_path / "run.h5")
    assert (loaded.stop_reason, loaded.converged, loaded.info) == ("tolerance", True, run.info)
    assert np.array_equal(loaded.evaluate(SHIFTS), run.evaluate(SHIFTS))


def test_files_of_version_1_still_open(tmp_path, answer):
    stored = pkn.load(STORED / "result.h5")
    assert stored.info["problem"]["cells"] == list(CELLS)
    np.testing.assert_allclose(stored.evaluate(SHIFTS, "gauss"), solve_with(None, 10).evaluate(SHIFTS, "gauss"), 1e-9)
    resumed = solve_with(shutil.copy(STORED / "checkpoint", tmp_path), 400)
    assert resumed.info["resumed_from"] == 10
    np.testing.assert_allclose(resumed.evaluate(SHIFTS), answer, atol=1e-12)
    survey = earth.load(STORED / "survey.h5")
    np.testing.assert_allclose(survey.values, survey.run.attachments["values"], rtol=1e-3)


def test_a_checkpoint_that_records_no_extra_rounding_resumes_in_a_run_that_does(tmp_path):
    """pkn's sums over a wide block of a user's matrix have such rounding, and the stencil's have none."""
    stencil = diffusion2d.build(CELLS, 2)
    assert solve(stencil, steps=3, safety=Safety(tmp_path / "state")).recurrence.noise == 0
    resumed = solve(assembled(stencil), steps=6, safety=Safety(tmp_path / "state"))
    assert resumed.recurrence.noise > 0
    assert resumed.info["resumed_from"] == 3


def test_a_damaged_or_newer_result_is_refused(tmp_path):
    path, whole = tmp_path / "run.h5", (STORED / "result.h5").read_bytes()
    middle = whole.index(pkn.load(STORED / "result.h5").recurrence.alpha[3].tobytes())
    for damaged in (whole[:-100], whole[:middle] + b"?" + whole[middle + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(pkn.InputError, match="damaged"):
            pkn.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(pkn.InputError, match="upgrade pkn"):
        pkn.load(path)


def test_a_resumed_run_repeats_the_uninterrupted_one_and_can_be_tightened(tmp_path):
    solve_with(tmp_path / "state", 2)
    assert np.array_equal(solve_with(tmp_path / "state", 4).recurrence.alpha, solve_with(None, 4).recurrence.alpha)
    loose, tight = (solve_with(tmp_path / "state", target=ShiftTarget(SHIFTS, tol)) for tol in (1e-7, 1e-11))
    assert tight.converged
    assert 4 < loose.steps == tight.info["resumed_from"] < tight.steps


@pytest.mark.parametrize("other", [{"sources": 3}, {"conductivity": lambda _: 1.0}])
def test_the_checkpoint_of_another_problem_is_refused_and_kept(tmp_path, other):
    path = Path(shutil.copy(STORED / "checkpoint", tmp_path))
    with pytest.raises(pkn.InputError, match="another problem"):
        solve_with(path, 20, **other)
    assert path.read_bytes() == (STORED / "checkpoint").read_bytes()


def test_damage_anywhere_in_a_checkpoint_is_detected(tmp_path):
    path, whole = tmp_path / "state", (STORED / "checkpoint").read_bytes()
    for at in [*range(0, 24, 3), *np.linspace(24, len(whole) - 1, 15).astype(int)]:
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(pkn.InputError, match="damaged"):
                solve_with(path, 20)


@needs_petsc
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGKILL])
def test_a_signalled_job_resumes_on_other_ranks(tmp_path, answer, number):
    program = f"""
import os, sys
from pkn.cli import main
from pkn.files.vector_file import VectorFile
write, calls = VectorFile.write, []
def interrupted(self, index, values):
    calls.append(index)
    if len(calls) == 22 and self._comm.rank == 1:  # within the sixth checkpoint
        os.kill(os.getpid(), {int(number)})
    write(self, index, values)
VectorFile.write = interrupted
sys.exit(main({[*map(str, JOB), "--checkpoint-every", "0"]}))
"""
    done = python("-c", program, ranks=2, cwd=tmp_path, status=None)
    if number != signal.SIGKILL:
        assert done.returncode == 75
        assert pkn.load(tmp_path / "diffusion2d.h5").stop_reason == "signal"
    step = 5 if number == signal.SIGKILL else 7
    assert f"at step {step}\n" in run_pkn(*JOB, ranks=3, cwd=tmp_path).stdout
    np.testing.assert_allclose(pkn.load(tmp_path / "diffusion2d.h5").evaluate(SHIFTS), answer, atol=1e-12)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["diffusion2d.h5", "state"]


@needs_petsc
def test_mpiexec_hands_sigusr1_on_and_an_unasked_checkpoint_keeps_the_work(tmp_path):
    job = start("-m", "pkn", "diffusion2d", "--steps", 10**6, ranks=2, cwd=tmp_path)
    next(line for line in job.stdout if "step 5" in line)
    job.send_signal(signal.SIGUSR1)
    done = wait(job)
    assert done.returncode == 75
    assert "--checkpoint diffusion2d.h5.ckpt resumes it" in done.stderr


def test_the_time_limit_stops_with_a_checkpoint(tmp_path):
    run_pkn(*JOB, "--time-limit", "0", cwd=tmp_path, status=75)
    assert solve_with(tmp_path / "state", 5).info["resumed_from"] == 1


def test_a_full_disk_leaves_the_previous_checkpoint(tmp_path, monkeypatch):
    def no_room(*_):
        raise OSError(28, "No space left on device")

    solve_with(tmp_path / "state", 10)
    with monkeypatch.context() as patch:
        patch.setattr("os.pwritev", no_room)
        run = solve_with(tmp_path / "state", 20)
    assert (run.steps, run.info["checkpoint"]["steps"]) == (20, 10)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]
    assert solve_with(tmp_path / "state", 30).info["resumed_from"] == 10


@pytest.mark.parametrize("is_assembled", [False, True])
def test_a_checkpoint_between_two_leaps_resumes_in_either_form(tmp_path, is_assembled):
    problem = maxwell3d.build((14, 13, 15), 2)
    solve(problem, steps=6, safety=Safety(tmp_path / "state"))
    resumed = solve(assembled(problem) if is_assembled else problem, steps=12, safety=Safety(tmp_path / "state"))
    assert resumed.info["resumed_from"] == 6
    np.testing.assert_allclose(resumed.evaluate(1j, "gauss"), solve(problem, steps=12).evaluate(1j, "gauss"), 1e-10)
