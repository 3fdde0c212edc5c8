"""Maxwell's equations with full tensors on a rectilinear grid, assembled corner by corner without pkn."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

MU0 = 4e-7 * np.pi
_UNITS = np.eye(3, dtype=int)


def assembled(nodes: Any, material: Callable[[np.ndarray], tuple[np.ndarray, float]], number: Any) -> tuple[Any, Any]:
    """K and M for the integrals along edges.

    `material(point)` gives a conductivity tensor and μr, and `number(axis, i, j, k)` an edge's row, or -1.
    """
    stiffness, mass = ((list[float](), list[int](), list[int]()) for _ in range(2))

    def add(to: tuple[list, ...], rows: list[int], block: np.ndarray) -> None:
        for (a, first), (b, second) in product(enumerate(rows), repeat=2):
            if first >= 0 and second >= 0:
                for entries, entry in zip(to, (block[a, b], first, second), strict=True):
                    entries.append(entry)

    for cell in map(np.array, product(*(range(len(x) - 1) for x in nodes))):
        low, high = (np.array([x[n] for x, n in zip(nodes, cell + step, strict=True)]) for step in (0, 1))
        widths, (conductivity, mu_r) = high - low, material((low + high) / 2)
        edges = [(a, *(cell + corner)) for a in range(3) for corner in product((0, 1), repeat=3) if not corner[a]]
        electric, magnetic = np.zeros((2, 8, 3, 12))
        for n, corner in enumerate(map(np.array, product((0, 1), repeat=3))):
            for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
                electric[n, a, edges.index((a, *(cell + corner * (1 - _UNITS[a]))))] = 1 / widths[a]
                face = cell + corner * _UNITS[a]
                for axis, start, sign in (
                    (b, face, 1),
                    (c, face + _UNITS[b], 1),
                    (b, face + _UNITS[c], -1),
                    (c, face, -1),
                ):
                    magnetic[n, a, edges.index((axis, *start))] = sign / (widths[b] * widths[c])
        rows, volume = [int(number(*edge)) for edge in edges], widths.prod() / 8
        add(mass, rows, MU0 * volume * np.einsum("nai,ab,nbj->ij", electric, conductivity, electric))
        add(stiffness, rows, volume / mu_r * np.einsum("nai,naj->ij", magnetic, magnetic))
    return sp.csc_matrix((stiffness[0], stiffness[1:])), sp.csc_matrix((mass[0], mass[1:]))
