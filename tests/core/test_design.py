"""The design: PETSc objects in the iteration, decisions on rank 0, and one class for each rule and kind of sensor."""

import ast
import platform

import numpy as np
import pytest
from dense import Plane
from launch import ROOT, needs_petsc, python

import pkn
from pkn.earth import simulate
from pkn.earth.model import sensors
from pkn.quadrature import rules


@needs_petsc
def test_lanczos_works_on_a_mat_with_vecs_or_bvs():
    program = """
import numpy as np
from pkn.parallel.launch import start
comm = start()
from petsc4py import PETSc
from slepc4py import SLEPc
from pkn.krylov.lanczos import Lanczos
from pkn.linalg.sparse.adapt import as_problem
from pkn.linalg.sparse.conversion import aij_matrix
from pkn.problems.maxwell3d import build

PETSc.Log.begin()
problem = build((13, 14, 15), 2, comm)
with Lanczos(problem) as fused:
    for _ in range(6):
        fused.step()
    assert isinstance(fused.space.matrix, PETSc.Mat) and isinstance(fused.current, PETSc.Vec)
    assert fused.space.matrix.getComm().getSize() == 2
    assert PETSc.Log.Event("MatMultAdd").getPerfInfo()["count"] >= 6
aij = aij_matrix(problem.operator.assemble())
class Product:
    def mult(self, _, x, y): aij.mult(x, y)
shell = PETSc.Mat().createPython(aij.getSizes(), Product()).setUp()
with Lanczos(as_problem(shell, problem.sources)) as plain:
    for _ in range(6):
        plain.step()
    assert isinstance(plain.current.bv, SLEPc.BV)
gap = comm.max(abs(np.einsum("kii->k", fused.recurrence.alpha - plain.recurrence.alpha)).max() / fused.norm)
if comm.is_root:
    print(gap)
"""
    assert float(python("-c", program, ranks=2).stdout) < 1e-10


# Odd ranks take the BLAS kernels of an older processor, and get other eigenvectors and singular vectors besides.
UNLIKE_RANKS = """
import os, sys
if int(os.environ.get("OMPI_COMM_WORLD_RANK") or os.environ["PMI_RANK"]) % 2:
    if {is_x86}:
        os.environ["OPENBLAS_CORETYPE"] = "Sandybridge"
    import numpy as np
    eigh, svd = np.linalg.eigh, np.linalg.svd
    np.linalg.eigh = lambda *a, **k: (lambda w, v: (w, -v))(*eigh(*a, **k))
    np.linalg.svd = lambda *a, **k: (lambda u, s, v: (-u, s, -v))(*svd(*a, **k))
    import pkn.quadrature.polynomial, pkn.krylov.lanczos
    pkn.quadrature.polynomial.Quadrature.cut = pkn.krylov.lanczos.PivotWatch.check = None  # only rank 0 judges
from pkn.cli import main
sys.exit(main(sys.argv[1:]))
""".format(is_x86=platform.machine() == "x86_64")


@needs_petsc
def test_ranks_on_unlike_processors_give_the_same_answer(tmp_path):
    job = ("maxwell3d", "--cells", 16, 16, 16, "--tol", "1e-8", "--no-plot")
    python("-c", UNLIKE_RANKS, *job, ranks=4, cwd=tmp_path)
    mixed = pkn.load(tmp_path / "maxwell3d.h5")
    assert mixed.info["careful_steps"] > 0
    assert mixed.evaluate(0.061359)[0, 3, 3].real == pytest.approx(0.646, abs=5e-4)
    python("-m", "pkn", *job, cwd=tmp_path)
    assert abs(mixed.evaluate(0.0152j) - pkn.load(tmp_path / "maxwell3d.h5").evaluate(0.0152j)).max() < 1e-8


@needs_petsc
def test_a_survey_on_unlike_processors_gives_the_same_answer(tmp_path):
    model = ROOT / "examples" / "borehole.toml"
    job = ("run", model, "--refine", 0.4, "--tol", "1e-6", "--method", "rational", "--no-plot")
    python("-c", UNLIKE_RANKS, *job, ranks=2, cwd=tmp_path)
    mixed = pkn.earth.load(tmp_path / "borehole.h5").values
    alone = simulate(model, refine=0.4, tol=1e-6, method="rational").values
    assert abs(mixed - alone).max() < 1e-6 * abs(alone).max()


def test_a_new_rule_is_one_class(monkeypatch):
    monkeypatch.setattr(rules, "RULES", dict(rules.RULES))

    class Quarter(rules.Radau):
        name, weight = "quarter", 0.25

    plane = Plane(20)
    run = pkn.block_lanczos(plane.a, plane.b, 5)
    gauss, radau = run.bracket(0.1)
    np.testing.assert_allclose(run.evaluate(0.1, "quarter"), 0.75 * gauss + 0.25 * radau)


def test_a_new_kind_of_sensor_is_one_class(tmp_path):
    class Fluxgate(sensors.MagneticDipole):
        name, may_be_source = "fluxgate", False

    try:
        at = {"position": [2, 0, 0], "direction": "z"}
        model = {"earth": {"resistivity": 1}, "frequencies": [1e4]}
        model["source"] = {"kind": "magnetic", "position": [0, 0, 0], "direction": "z"}
        model["receiver"] = [at | {"kind": "fluxgate"}, at | {"kind": "magnetic"}]
        simulate(model, refine=0.4).save(tmp_path / "run.h5")
        new, old = pkn.earth.load(tmp_path / "run.h5").values.ravel()
    finally:
        del sensors.KINDS["fluxgate"]
    assert new == pytest.approx(old)


def test_saving_a_response_leaves_its_run_as_it_was(tmp_path):
    response = simulate(ROOT / "examples" / "borehole.toml", refine=0.4, steps=5)
    names = set(response.run.attachments)
    response.save(tmp_path / "run.h5")
    assert set(response.run.attachments) == names < set(pkn.load(tmp_path / "run.h5").attachments)


def test_only_the_materials_and_the_formulation_know_the_physics():
    knowing = set()
    for path in ROOT.glob("pkn/**/*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        if any(getattr(node, "id", None) == "MU0" or getattr(node, "attr", None) == "conductivity" for node in nodes):
            knowing.add(path.parent.name if path.parent.name == "formulation" else path.name)
    assert knowing == {"materials.py", "formulation"}


def test_a_survey_starts_without_the_libraries_that_are_slow_to_import():
    loaded = python("-c", "import sys, pkn.cli.commands.run; print(*sys.modules)").stdout.split()
    assert not {"scipy.special", "pkn.earth.derivatives", "pkn.earth.scattering.compact"} & set(loaded)
    assert not {"scipy.interpolate", "scipy.optimize", "scipy.ndimage", "matplotlib", "lasio", "pyamg"} & set(loaded)
