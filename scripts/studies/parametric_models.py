"""`pkn.parametric_model` against pyMOR's reduced basis, on a thermal block. Times are processor seconds."""

import pickle
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from pymor.algorithms.greedy import rb_greedy
from pymor.basic import (
    CoerciveRBReductor,
    GenericParameterFunctional,
    LincombOperator,
    NumpyMatrixOperator,
    ProjectionParameterFunctional,
    StationaryModel,
)
from scipy.sparse.linalg import spsolve

import pkn
from pkn.cli.terminal.tables import print_table
from studies.reduction_cases import thermal_block

_TOL, _UNSEEN, _TRAINING = 1e-4, 100, 300
_RANGES = np.array([[0.1, 10]] * 4 + [[1, 1e3]])  # four conductivities, and |s|

Query = Callable[[np.ndarray], tuple[complex, float]]  # (θ, |s|) → F and its error bound


def compare(cells: int, is_imaginary: bool) -> None:
    terms, mass, b = thermal_block(cells)
    direction, matrices = 1j if is_imaginary else 1.0, [*terms, mass]
    points = _points(_UNSEEN, seed=1)
    weights = points * np.append(np.ones(4), direction)
    truth = np.array([b[:, 0] @ spsolve(_combination(matrices, row).tocsc(), b[:, 0]) for row in weights])

    def row(name: str, order: int, seconds: float, size: int, query: Query) -> list[str]:
        start = process_time()
        values, bounds = np.array([query(point) for point in points]).T
        each, errors = (process_time() - start) / len(points), np.abs(values - truth)
        worst = [f"{np.abs(part / truth).max():.1e}" for part in (errors, bounds)]
        costs = [str(order), f"{seconds:.1f}", f"{size / 1e6:.1f}", f"{1e3 * each:.2f}"]
        return [name, *costs, *worst, str(np.count_nonzero(errors <= bounds.real))]

    pkn.parametric_model([np.eye(2)], np.ones(2), [1], [1])  # loads the kernels
    start = process_time()
    model = pkn.parametric_model(terms, b, _RANGES[:4], direction * _RANGES[4], tol=_TOL, mass=mass)
    seconds = process_time() - start
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "block.npz"))
        size, model = path.stat().st_size, pkn.ParametricModel.load(path)
    bounds = {point.tobytes(): model.error_bound(direction * point[4], point[:4]).item() for point in points}

    def query(point: np.ndarray) -> tuple[complex, float]:
        """`evaluate` works out the bound too, to check it."""
        return model.evaluate(direction * point[4], point[:4]).item(), bounds[point.tobytes()]

    rows = [row("pkn", model.order, seconds, size, query)]
    if not is_imaginary:
        rows.append(row("pyMOR", *_reduced_basis(matrices, b, model)))
    header = ["", "order", "build, s", "MB", "answer, ms", "worst error", "worst bound", "within the bound"]
    print_table(f"A thermal block with {len(b):,} unknowns, at {_UNSEEN} unseen points", header, rows)


def _points(count: int, seed: int) -> np.ndarray:
    return _RANGES[:, 0] * (_RANGES[:, 1] / _RANGES[:, 0]) ** np.random.default_rng(seed).random((count, 5))


def _combination(matrices: list[Any], weights: np.ndarray) -> Any:
    return sum(weight * matrix for weight, matrix in zip(weights, matrices, strict=True))


def _reduced_basis(matrices: list[Any], b: np.ndarray, ours: pkn.ParametricModel) -> tuple[int, float, int, Query]:
    """pyMOR's weak greedy, with a real s as a fifth parameter, until the same relative bound holds at its samples.

    Its estimate is ‖r‖ over a given function. With √(α F) for that, the square is the relative bound on F.
    """
    centre, training = np.sqrt(_RANGES.prod(axis=1)), _points(_TRAINING, seed=2)

    @cache
    def size(point: tuple[float, ...]) -> float:
        return ours.evaluate(point[4], point[:4]).real.item()

    for point in np.vstack([training, _points(_UNSEEN, seed=1)]):  # before the clock starts
        size(tuple(point))
    scale = GenericParameterFunctional(lambda mu: np.sqrt((mu["c"] / centre).min() * size(tuple(mu["c"]))), {"c": 5})
    start = process_time()
    coefficients = [ProjectionParameterFunctional("c", 5, index) for index in range(5)]
    operator = LincombOperator([NumpyMatrixOperator(matrix.tocsc()) for matrix in matrices], coefficients)
    full = StationaryModel(operator, NumpyMatrixOperator(b), output_functional=NumpyMatrixOperator(b.T))
    product = NumpyMatrixOperator(_combination(matrices, centre).tocsc())
    reductor = CoerciveRBReductor(full, product=product, coercivity_estimator=scale)
    small = rb_greedy(full, reductor, [full.parameters.parse(point) for point in training], atol=_TOL**0.5)["rom"]
    seconds = process_time() - start

    def query(point: np.ndarray) -> tuple[complex, float]:
        found = small.compute(output=True, solution_error_estimate=True, mu=small.parameters.parse(point))
        return found["output"].item(), found["solution_error_estimate"].item() ** 2 * size(tuple(point))

    stored = pickle.dumps((small.operator, small.rhs, small.error_estimator.residual))
    return small.order, seconds, len(stored), query
