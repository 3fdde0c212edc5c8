"""The commands, started as users start them."""

import csv
import re

import numpy as np
import pytest
from dense import reference
from launch import ROOT, needs_petsc, python, refusal
from launch import pkn as run_pkn

import pkn
from pkn.cli import main
from pkn.cli.typed_values import parse_shifts
from pkn.plots import transfer

SMALL = ("maxwell3d", "--cells", 15, 17, 19, "--shifts", "0.5", "1j", "--no-plot")
WITHOUT_MPI = "import sys; sys.modules['petsc4py'] = sys.modules['mpi4py'] = None; from pkn.cli import main; "


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the default 2D run, made without MPI."""
    path = tmp_path_factory.mktemp("plane")
    assert "one process, without MPI" in python("-c", WITHOUT_MPI + "main(['diffusion2d'])", cwd=path).stdout
    return path


@needs_petsc
def test_the_default_job_matches_the_reference(tmp_path):
    output = python(ROOT / "scripts" / "maxwell3d.py", ranks=2, cwd=tmp_path, timeout=400).stdout
    run, (shifts, exact) = pkn.load(tmp_path / "maxwell3d.h5"), reference("maxwell3d-80x100x120")
    assert (run.steps, run.info["unknowns"], run.info["ranks"]) == (600, 2_821_100, 2)
    assert abs(run.evaluate(shifts[-2:]) - exact[-2:]).max() < 3e-8
    assert run.info["traffic"]["reductions"] <= 2
    assert "ETA" in output
    assert "6.5715966904e-01" in output
    assert sum(bool(re.match(r" *[\d.j]+ +\d,\d ", line)) for line in output.splitlines()) == 12
    assert (tmp_path / "maxwell3d.png").read_bytes().startswith(b"\x89PNG")


@needs_petsc
def test_the_answer_does_not_depend_on_the_ranks_or_the_form(tmp_path):
    answers = []
    for ranks, form in ((1, "stencil"), (2, "stencil"), (3, "stencil"), (8, "stencil"), (3, "assembled")):
        run_pkn(*SMALL, "--tol", "1e-11", "--operator", form, ranks=ranks, cwd=tmp_path)
        answers.append(pkn.load(tmp_path / "maxwell3d.h5").evaluate([0.5, 1j]))
    assert abs(np.array(answers) - answers[0]).max() < 1e-11


@needs_petsc
def test_diffusion_on_three_ranks_matches_sparse_lu_and_shows_in_petscs_log(tmp_path):
    arguments = (ROOT / "scripts" / "diffusion2d.py", "--steps", 2500, "--no-plot", "-log_view")
    output, (shifts, exact) = python(*arguments, ranks=3, cwd=tmp_path).stdout, reference("diffusion2d")
    run = pkn.load(tmp_path / "diffusion2d.h5")
    assert np.all(abs(run.evaluate(shifts) - exact) <= run.error_bound(shifts))
    assert abs(run.evaluate(shifts[-2:]) - exact[-2:]).max() < 1e-4
    assert all(name in output for name in ("pkn Lanczos", "pkn_stencil", "pkn_halo"))


@needs_petsc
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("maxwell3d", "--cells", 5, 20, 20), "too few cells"),
        (("maxwell3d", "--shifts", "-0.5"), "negative real axis"),
        (("maxwell3d", "--shifts", "nan"), "finite"),
        (("maxwell3d", "--out", "nowhere/run.h5"), "cannot write nowhere/run.h5"),
        (("maxwell3d", "--cells", 9000, 9000, 9000), "of memory"),
        (("maxwell3d", "--stepz", 5), "unrecognized"),
    ],
)
def test_bad_input_gets_one_message_on_two_ranks(tmp_path, arguments, message):
    assert message in refusal(*arguments, ranks=2, cwd=tmp_path)
    assert not list(tmp_path.iterdir())


@needs_petsc
def test_more_ranks_than_the_grid_can_feed_are_refused(tmp_path):
    assert "use 6 ranks" in refusal("maxwell3d", "--cells", 13, 13, 13, ranks=7, cwd=tmp_path)


@needs_petsc
def test_a_launcher_of_another_mpi_is_refused(tmp_path):
    foreign = {"MV2_COMM_WORLD_RANK": "0", "MV2_COMM_WORLD_SIZE": "4"}
    assert "launcher does not match" in refusal(*SMALL, cwd=tmp_path, env=foreign)


@needs_petsc
@pytest.mark.parametrize(("fault", "status"), [("ZeroDivisionError", 1), ("pkn.InputError", 2)])
def test_an_exception_on_one_rank_ends_the_job(tmp_path, fault, status):
    program = f"""
import sys, pkn
from pkn.cli import main
from pkn.krylov.lanczos import Lanczos
step = Lanczos.step
def failing(self, votes):
    if self.comm.rank == 1 and self.steps == 7:
        raise {fault}("planted")
    return step(self, votes)
Lanczos.step = failing
sys.exit(main({list(map(str, SMALL))}))
"""
    assert "planted" in python("-c", program, ranks=3, cwd=tmp_path, status=status, timeout=60).stderr


def test_a_run_short_of_its_tolerance_says_so_and_keeps_its_result(tmp_path, capsys):
    done = run_pkn(*SMALL, "--tol", "1e-10", "--steps", 8, cwd=tmp_path, status=3)
    assert "not converged" in done.stderr
    assert pkn.load(tmp_path / "maxwell3d.h5").converged is False
    assert main(["eval", str(tmp_path / "maxwell3d.h5")]) == 3
    assert main(["eval", str(tmp_path / "maxwell3d.h5"), "--shifts", "1e5"]) == 0


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["0.0152j", "0.0152i", "1e-3+2e-3J"], [0.0152j, 0.0152j, 1e-3 + 2e-3j]),
        (["1 - 2i", "1.0D+00,2", "(1+2j)"], [1 - 2j, 1, 2, 1 + 2j]),
        (["1e-2j:1j:3"], [0.01j, 0.1j, 1j]),
    ],
)
def test_shifts_are_read_as_people_type_them(words, expected):
    np.testing.assert_allclose(parse_shifts(words), expected)


@pytest.mark.parametrize(
    ("question", "answer"),
    [
        (("--shifts", "1e-2", "-1+1i", "--rule", "radau"), lambda run: run.evaluate([1e-2, -1 + 1j], "radau")),
        (("--times", "1:100:3", "--steps", "50"), lambda run: run.exponential([1, 10, 100], steps=50)),
        (("--function", "log"), lambda run: run.function("log")),
        (
            ("--function", "x^2*exp(-x)", "--steps", "60"),
            lambda run: run.function(lambda x: x * x / np.exp(x), steps=60),
        ),
        (("--density", "0.1", "--width", "0.05"), lambda run: run.spectral_density(0.1, width=0.05)),
    ],
)
def test_eval_writes_what_the_library_answers(folder, question, answer, capsys):
    assert main(["eval", str(folder / "diffusion2d.h5"), *question, "--csv", str(folder / "out.csv")]) == 0
    with (folder / "out.csv").open() as stream:
        values = [
            float(row.get("value") or row["real"]) + 1j * float(row.get("imag", 0)) for row in csv.DictReader(stream)
        ]
    np.testing.assert_allclose(values, answer(pkn.load(folder / "diffusion2d.h5")).ravel(), rtol=1e-10, atol=1e-14)


def test_eval_prints_only_a_screen_of_a_table_that_it_writes(folder, capsys):
    question = ["eval", str(folder / "diffusion2d.h5"), "--shifts", "0.01:1:50"]
    assert main(question) == 0
    whole = capsys.readouterr().out.splitlines()
    assert main([*question, "--csv", str(folder / "out.csv")]) == 0
    *table, more, written = capsys.readouterr().out.splitlines()
    assert (len(whole), len(table), more) == (503, 23, "… and 480 more rows")
    assert written == f"Table written to {folder / 'out.csv'}"


def test_the_plot_of_a_converged_run_stays_under_its_tolerance(monkeypatch):
    """The entry between distant sources is tiny, so its bound over its own size is far above the tolerance."""
    line = 2 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1)
    run, figures = pkn.block_lanczos(line, np.eye(200)[:, [90, 110]], tol=1e-8, shifts=[0.1, 1]), []
    monkeypatch.setattr(transfer, "save_figure", lambda figure, path: figures.append(figure))
    transfer.plot_run(run, "unused.png")
    curves = [curve.get_ydata() for curve in figures[0].axes[1].lines if len(curve.get_ydata()) > 2]
    assert len(curves) == 3
    assert np.max(curves) <= 1e-8


def test_eval_and_plot_need_no_mpi(folder):
    calls = "main(['eval', 'diffusion2d.h5', '--rule', 'kn-match']); main(['plot', 'diffusion2d.h5', '--out', 'a.pdf'])"
    assert "varphi" in python("-c", WITHOUT_MPI + calls, cwd=folder).stdout
    assert (folder / "a.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("eval", "diffusion2d.h5", "--function", "open(x)"), "cannot read the function"),
        (("eval", "diffusion2d.h5", "--shifts", "1", "--times", "1"), "cannot be combined"),
        (("eval", "diffusion2d.h5", "--csv", "diffusion2d.h5"), "already uses that file"),
        (("eval", "diffusion2d.h5", "--frequencies", "1"), "pkn run"),
        (("eval", "diffusion2d.png"), "not a pkn result"),
        (("plot", "diffusion2d.h5", "--out", "a.doc"), "picture format"),
    ],
)
def test_a_bad_question_is_refused(folder, arguments, message, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


@needs_petsc
def test_info_names_the_libraries():
    from petsc4py import __version__

    assert f"PETSc    {__version__.rsplit('.', 1)[0]}" in run_pkn("info").stdout
