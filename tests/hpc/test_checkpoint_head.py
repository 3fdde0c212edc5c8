"""A checkpoint whose checksum is right but whose head is wrong gets one message. Fuzzing found these kinds."""

import io
import json
import struct
import zlib
from functools import cache, partial

import numpy as np
import pytest
from scipy.sparse import diags

import pkn
from pkn.earth.readers.describe import describe
from pkn.earth.solve.choice import prepare
from pkn.earth.solve.simulation import Options
from pkn.earth.solve.solution import solving
from pkn.krylov.driver import Safety, drive, solve
from pkn.linalg.sparse.adapt import as_problem
from pkn.matrix.plan import MatrixPlan
from pkn.parallel.comm import Comm

MATRIX = diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(60, 60)).tocsr()
SOURCES = np.eye(60)[:, [3, 40]]
DIPOLE = {"kind": "magnetic", "direction": "z"}
MODEL = {
    "frequencies": [1e4],
    "earth": {"resistivity": 1},
    "source": DIPOLE | {"position": [0, 0, 0]},
    "receiver": DIPOLE | {"position": {"from": [2, 0, 0], "to": [3, 0, 0], "count": 9}},
    "grid": dict.fromkeys("xyz", np.linspace(-9, 9, 10)),
}


def solve_matrix(method, path, steps, size=1.0, sources=SOURCES):
    problem = as_problem(size * MATRIX, sources, Comm())
    plan = MatrixPlan(problem, method, steps, None, np.array([0.1 * size + 0j]))
    return solve(problem, plan.start, steps=steps, safety=Safety(path))


@cache
def earth_plan(method):
    return prepare(describe(MODEL), Comm(), Options(steps=3, method=method)).plan


def solve_earth(method, path, steps):
    with solving(earth_plan(method), Comm()) as solution:
        return drive(solution.discrete.problem, solution.iteration, steps=steps, safety=Safety(path))


SOLVERS = {  # for each kind of checkpoint
    "recurrence": partial(solve_earth, "polynomial"),
    "pole-recurrence": partial(solve_matrix, "rational"),
    "projection": partial(solve_earth, "rational"),
}


def split(whole):
    end = 24 + struct.unpack("<Q", whole[16:24])[0]
    return whole[24:end], whole[end:]


def with_head(whole, head):
    return whole[:12] + struct.pack("<IQ", zlib.crc32(head), len(head)) + head + split(whole)[1]


def wrong_arrays(arrays):
    """Each with one array missing, or of another type or shape, or out of range, or with one fact wrong."""
    about = json.loads(str(arrays["about"]))
    for fact in ({"vectors": np.inf}, {"rows": "x"}, {"problem": [1]}, {"kind": "\x1b"}, {"vectors": -1}):
        yield arrays | {"about": json.dumps(about | fact)}
    for name, array in arrays.items():
        if name != "about":
            if name != "sketches":  # earlier releases wrote none
                yield {other: arrays[other] for other in arrays if other != name}
            for wrong in (array.astype("S3"), array.real.astype("f4"), np.ones((3, 3, 3), array.dtype)):
                yield arrays | {name: wrong}
            if array.size and array.dtype.kind == "f":
                yield from (arrays | {name: np.full_like(array, wrong)} for wrong in (np.nan, 1e308))
    for name in sorted(arrays.keys() & {"pole", "poles", "centre"}):
        yield arrays | {name: np.full_like(arrays[name], 1e-308)}
    if "scale" in arrays:
        yield arrays | {"scale": 0 * arrays["scale"]}


@pytest.mark.parametrize("kind", SOLVERS)
def test_a_wrong_head_is_refused_and_left_as_it_is(tmp_path, kind):
    path, run = tmp_path / "state", SOLVERS[kind]
    assert run(path, 2).reduced.kind == kind
    whole = path.read_bytes()
    head = split(whole)[0]
    directory = head.index(b"PK\x01\x02")
    heads = [head[: directory + 6] + b"\xff" + head[directory + 7 :], head[:-9], b""]
    for arrays in wrong_arrays(dict(np.load(io.BytesIO(head)))):
        np.savez(image := io.BytesIO(), **arrays)
        heads.append(image.getvalue())
    for wrong in heads:
        path.write_bytes(with_head(whole, wrong))
        with pytest.raises(pkn.InputError, match="state is damaged") as refusal:
            run(path, 3)
        assert str(refusal.value).isprintable()
        assert path.read_bytes() == with_head(whole, wrong)
    path.write_bytes(whole)
    assert run(path, 3).info["resumed_from"] == 2


@pytest.mark.parametrize("method", ["polynomial", "rational"])
@pytest.mark.parametrize("size", [1e-68, 1e68])
@pytest.mark.parametrize("strengths", [[[1e-100, 0], [0, 1e-100]], [[1e100, 0], [0, 1e-100]], [[1, 1], [0, 0]]])
def test_a_true_head_with_extreme_or_dependent_columns_is_taken(tmp_path, method, size, strengths):
    for steps in (1, 2, 3):
        run = solve_matrix(method, tmp_path / "state", steps, size, SOURCES @ strengths)
        assert run.info["resumed_from"] == steps - 1
