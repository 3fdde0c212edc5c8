"""The projection of a cluster's scattered field onto a basis that grows.

For an incident field x = U c, the cluster carries a current whose product with U is T(s) c, where

    T(s) = -s Uᵀ ΔM U + s² Bᵀ (K + sM)⁻¹ B,    B = ΔM U.
"""

from dataclasses import dataclass

import numpy as np

from pkn.earth.scattering.gridded.cluster import Cluster
from pkn.earth.scattering.gridded.incident import Incident
from pkn.krylov.multipole import MOST_AMPLIFICATION
from pkn.linalg.pencil import SolveGoal
from pkn.linalg.subspace import Subspace
from pkn.parallel.comm import Comm

BATCH = 4  # right-hand sides that share a pass over the basis
_REDUCTION = 0.01  # of the residual in a solve


def times(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A real matrix times complex columns, in half the time of a complex product."""
    return (matrix @ np.ascontiguousarray(columns, complex).view(float)).view(complex)


@dataclass(frozen=True)
class Scattering:
    """T(s) of a cluster, on the eigenvectors of its projected pencil."""

    born: np.ndarray  # Uᵀ ΔM U
    centre: float  # q, at which the basis is orthonormal
    shares: np.ndarray  # the eigenvalues of qM
    readings: np.ndarray  # the eigenvectors' products with B
    newest: np.ndarray  # their components along the vectors of the last step

    def apply(self, shift: complex, fields: np.ndarray) -> np.ndarray:
        """T(s) times some complex columns."""
        modal = times(self.readings, fields) * self._inverse(shift).T
        return shift**2 * times(self.readings.T, modal) - shift * times(self.born, fields)

    def last_gain(self, shifts: np.ndarray, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the last step added to Cᵀ T C for C = `fields`, as L Rᵀ. Both are (shifts, columns of C, new vectors).

        If E picks the new vectors, they add A⁻¹E (EᵀA⁻¹E)⁻¹ EᵀA⁻¹ to the inverse of the projected A.
        """
        solved = self._inverse(shifts)[..., None] * self.newest.T
        left = shifts[:, None, None] * (fields.swapaxes(1, 2) @ times(self.readings.T, solved))
        return left, left @ np.linalg.inv(times(self.newest, solved))

    def field_gain(self, shifts: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(shifts, columns): the square of what the last step added to a field, in the norm of M, from rows of R."""
        solved = (self._inverse(shifts) * np.sqrt(self.shares / self.centre))[..., None] * self.newest.T
        return ((right.conj() @ (solved.conj().swapaxes(1, 2) @ solved)) * right).sum(axis=2).real

    def _inverse(self, shifts: np.ndarray | complex) -> np.ndarray:
        """(shifts, eigenvectors): that of K + sM."""
        return 1 / (1 - self.shares + self.shares * np.reshape(shifts, (-1, 1)) / self.centre)


class Basis:
    """The scattered fields of a cluster on one grid. Every method but `scattering` is collective."""

    def __init__(self, cluster: Cluster, level: int, incident: Incident, centre: float, comm: Comm) -> None:
        self._pencil, self._sources, self.mass = cluster.pencil(level, incident, comm)
        self._born, self.incident, self.window = comm.sum(self._sources.born()), incident, self._sources.window
        self._centre, self._space = centre, Subspace(self._pencil, np.array([1, centre]), 2 * BATCH, MOST_AMPLIFICATION)
        self._before = 0  # the vectors before the last step

    def extend(self, pole: complex, fields: np.ndarray) -> str:
        """Solve for some incident fields, as columns c. Returns the reason, if there is one, why no more can follow."""
        space, pencil, weights, has_converged = self._space, self._pencil, np.array([1, pole]), True
        self._before = space.size
        for sources in np.split(fields, range(BATCH, fields.shape[1], BATCH), axis=1):
            residuals = space.residuals(weights, sources, self._solved(pole, sources))
            goals = [SolveGoal(_REDUCTION, 1.0)] * sources.shape[1]
            has_converged &= pencil.solve(weights, residuals, space.block[: residuals.count], goals)
            space.extend(residuals.count, together=2)
        return "stalled" if not has_converged else "" if space.has_room(4 * fields.shape[1]) else "memory"

    def scattering(self) -> Scattering:
        # The basis is orthonormal only to some digits. Taken as exact, that would turn static fields into slow decays.
        stiffness, mass = self._space.terms[0], self._centre * self._space.terms[1]
        to_exact = np.linalg.inv(np.linalg.cholesky(stiffness + mass))
        shares, vectors = np.linalg.eigh(to_exact @ mass @ to_exact.T)
        vectors = to_exact.T @ vectors
        readings = vectors.T @ self._space.readings
        return Scattering(self._born, self._centre, np.clip(shares, 0, 1), readings, vectors[self._before :])

    def on_edges(self) -> np.ndarray:
        """The columns of U, and then the stored vectors, as rows of the `window`'s values."""
        space, count = self._space, self._sources.count
        rows = np.zeros((count + space.size + 1, self.window.size))
        self._sources.on_edges(rows[:count])
        for n in range(0, space.size, 2):  # a window takes two at a time
            pair = np.array([space.stored_vector(n), space.stored_vector(min(n + 1, space.size - 1))])
            self.window.fields(pair, rows[count + n : count + n + 2])
        return rows[:-1]

    def total_fields(self, shift: complex, incident: np.ndarray) -> np.ndarray:
        """x - s (K + sM)⁻¹ ΔM x for incident fields as columns c, as weights of the rows `on_edges`."""
        return np.vstack([incident, -shift * times(self._space.transform, self._solved(shift, incident))])

    def _solved(self, shift: complex, fields: np.ndarray) -> np.ndarray:
        """(K + sM)⁻¹ B c in the basis."""
        space = self._space
        return self._pencil.comm.on_root(
            lambda: np.linalg.solve(space.terms[0] + shift * space.terms[1], times(space.readings, fields))
        )

    def close(self) -> None:
        self._space.close()
        self._pencil.close()
