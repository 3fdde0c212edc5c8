"""f(M⁻¹A) M⁻¹B in the basis of a run, from the eigenvalues and eigenvectors of its T."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pkn.errors import InputError
from pkn.quadrature.elimination.pivots import EPS
from pkn.quadrature.functions.formulas import sample
from pkn.quadrature.gauss_nodes import eigenpairs
from pkn.quadrature.kinds import approximate
from pkn.quadrature.one_pole import PoleRecurrence
from pkn.quadrature.recurrence import Recurrence
from pkn.quadrature.reduced_model import ReducedModel

Function = str | Callable[[np.ndarray], Any]

_NAMED: dict[str, Callable[[np.ndarray], np.ndarray]] = {"inverse-sqrt": lambda x: x**-0.5, "log": np.log}
_NULL_SHARE = 1e-8  # the fraction of a column of B allowed in the null space, as rounding puts a little there
_NODE_ROUNDING = 16 * EPS  # the error of the Ritz values, relative to the largest
_SUM_ROUNDING = 1024 * EPS  # the relative error of the sum over the Ritz vectors


def check_function(function: Any) -> Function:
    if not callable(function) and not (isinstance(function, str) and function in _NAMED):
        raise InputError(f"unknown function {function!r}: choose {' or '.join(_NAMED)}, or give a callable")
    return function


class RitzFunction:
    """One function on one small model.

    Attributes:
        coefficients: u, as (m, p, p): the answer is Σ_i block_i u[i].
        has_source: which columns of B are not zero.
    """

    def __init__(self, model: ReducedModel, function: Function) -> None:
        self._rational = model if isinstance(model, PoleRecurrence) else None
        recurrence = self._rational.recurrence if self._rational else model
        assert isinstance(recurrence, Recurrence)
        self._function, self._lowest = function, approximate(model).resolved_range[0]
        self._nodes, self._vectors = eigenpairs(recurrence)
        self._in_use = np.arange(model.block_size) < recurrence.widths[:-1, None]
        self._rows = self._vectors[: recurrence.widths[0]].T @ recurrence.r[: recurrence.widths[0]]
        self.has_source = recurrence.r.any(axis=0)
        self._noise = _NODE_ROUNDING + recurrence.noise
        self._lengths = np.ones_like(self._nodes)  # of the Ritz vectors, in the norm of M
        if self._rational:
            self._noise += self._rational.step_error + self._rational.solve_error
            self._lengths = (self._eigenvalues(self._nodes) + self._rational.pole) ** -0.5
        self._is_null = (self._eigenvalues(self._nodes) < self._lowest) & isinstance(function, str)
        self._require_finite()
        self.coefficients = np.zeros((model.steps, model.block_size, model.block_size))
        self.coefficients[self._in_use] = self._vectors @ (self._values(self._nodes)[:, None] * self._rows)

    def norms(self, coefficients: np.ndarray) -> np.ndarray:
        """The M-norms of the vectors with these coefficients."""
        return np.linalg.norm(self._lengths[:, None] * (self._vectors.T @ coefficients[self._in_use]), axis=0)

    def rounding(self) -> np.ndarray:
        """The error of each column from rounding in the Ritz values and vectors."""
        values = self._values(self._nodes)
        moved = self._values(self._nodes + self._noise * self._nodes.max(initial=0)) - values
        weighted = self._lengths[:, None] * self._rows
        mixed = (_SUM_ROUNDING + self._noise) * np.linalg.norm(values[:, None] * weighted, axis=0)
        return np.linalg.norm(moved[:, None] * weighted, axis=0) + mixed

    def _eigenvalues(self, nodes: np.ndarray) -> np.ndarray:
        nodes = np.maximum(nodes, EPS * self._lowest if not self._rational else EPS**2)
        if not self._rational:
            return nodes
        pole, ceiling = self._rational.pole, self._rational.ceiling
        return pole * nodes / np.maximum(1 - nodes, pole / (ceiling + pole))

    def _values(self, nodes: np.ndarray) -> np.ndarray:
        """f at the nodes. For the one-pole iteration, times λ + q to cancel the (A + qM)⁻¹ in its basis."""
        points = self._eigenvalues(nodes)
        values = sample(_NAMED[self._function] if isinstance(self._function, str) else self._function, points)
        return np.where(self._is_null, 0, values) * (points + self._rational.pole if self._rational else 1)

    def _require_finite(self) -> None:
        parts = self._rows / self._lengths[:, None]
        if np.any(np.linalg.norm(parts[self._is_null], axis=0) > _NULL_SHARE * np.linalg.norm(parts, axis=0)):
            raise InputError(
                f"B has a part in the null space of A, or on eigenvalues below {self._lowest:.0e}, which rounding "
                f"cannot tell from 0, and {self._function} is infinite at 0"
            )
