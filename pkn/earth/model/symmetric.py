"""Arrays of symmetric 3 × 3 tensors, as (6, …) with xx, yy, zz, yz, xz and xy. Vectors are (3, …)."""

from dataclasses import dataclass

import numpy as np

_ROWS, _COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
_ENTRIES = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


def squared(vectors: np.ndarray) -> np.ndarray:
    """v vᵀ."""
    return vectors[_ROWS] * vectors[_COLUMNS]


def of_diagonal(values: np.ndarray) -> np.ndarray:
    """From one or three entries."""
    tensors = np.zeros((6, *values.shape[1:]))
    tensors[:3] = values
    return tensors


def times(tensors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.array([sum(tensors[n] * v for n, v in zip(row, vectors, strict=True)) for row in _ENTRIES])


def inverse(tensors: np.ndarray) -> np.ndarray:
    xx, yy, zz, yz, xz, xy = tensors
    cofactors = np.array(
        [yy * zz - yz**2, xx * zz - xz**2, xx * yy - xy**2, xz * xy - xx * yz, yz * xy - yy * xz, yz * xz - zz * xy]
    )
    return cofactors / (xx * cofactors[0] + xy * cofactors[5] + xz * cofactors[4])


@dataclass(frozen=True)
class Jacobians:
    """J = I + e gᵀ of a map that shifts points upwards, along e. `gradients` holds g, that of the shift."""

    gradients: np.ndarray

    def __getitem__(self, cells: np.ndarray) -> "Jacobians":
        return Jacobians(self.gradients[:, cells])

    @property
    def volumes(self) -> np.ndarray:
        return 1 + self.gradients[2]

    def pulled_back(self, tensors: np.ndarray) -> np.ndarray:
        """J⁻¹ T J⁻ᵀ det J. With such materials, Maxwell's equations keep their form in the grid's coordinates."""
        volumes = self.volumes
        along, out = times(tensors, self.gradients), tensors * volumes
        out[_ENTRIES[2]] -= along
        out[2] += (along * self.gradients).sum(axis=0) / volumes - along[2]
        return out

    def of_vectors(self, vectors: np.ndarray) -> np.ndarray:
        """J⁻¹ v."""
        return np.array([*vectors[:2], vectors[2] - (vectors * self.gradients).sum(axis=0) / self.volumes])

    def of_fields(self, fields: np.ndarray) -> np.ndarray:
        """J⁻ᵀ f, which takes a field from the grid's coordinates to the frame."""
        return fields - fields[2] / self.volumes * self.gradients

    def of_normals(self, normals: np.ndarray) -> np.ndarray:
        """Jᵀ n."""
        return normals + normals[2] * self.gradients
