"""The terms that full tensors add to a Yee operator. `pkn.linalg.layered.tensors` has the formulas.

Vectors are [part, component, x, z, y], as a window holds them, and `ghosts` is [side, part, component, x, z]: the
planes before and after this rank's stretch of y. A sweep goes along x and keeps two slabs of each intermediate result,
so these stay in the cache. Slabs and coefficients have one more entry at both ends of z and y. The weights of an axis
are [2, cells], for the lower and the upper node of each cell, with one more cell at both ends too.
"""

import numpy as np

from pkn.kernels.compiling import vectorised

# A face lies between two pairs of edges. These name the component of a pair, and the axis across which it lies.
Z_Y, Y_Z, X_Z, Z_X, Y_X, X_Y = range(6)


@vectorised
def _load(x: np.ndarray, ghosts: np.ndarray, part: int, i: int, factors: np.ndarray, out: np.ndarray) -> None:
    """One part of a slab times a complex factor; zero beyond the last slab."""
    if i >= x.shape[2]:
        out[:] = 0
        return
    own, other = factors[0], factors[1] if part else -factors[1]
    for c in range(3):
        for k in range(x.shape[3]):
            row, first, second = out[c, k + 1], x[part, c, i, k], x[1 - part, c, i, k]
            for j in range(len(first)):
                row[j + 1] = own * first[j] + other * second[j]
            row[0] = own * ghosts[0, part, c, i, k] + other * ghosts[0, 1 - part, c, i, k]
            row[-1] = own * ghosts[1, part, c, i, k] + other * ghosts[1, 1 - part, c, i, k]


@vectorised
def _to_faces(
    here: np.ndarray, after: np.ndarray, i: int, wx: np.ndarray, wy: np.ndarray, wz: np.ndarray, out: np.ndarray
) -> None:
    """The weighted sum of each of the six pairs of edges."""
    x0, x1, count = wx[0, i + 1], wx[1, i + 1], here.shape[2]
    for k in range(1, here.shape[1] - 1):
        z0, z1 = wz[0, k], wz[1, k]
        for j in range(count - 1):
            out[Z_Y, k, j] = wy[0, j] * here[2, k, j] + wy[1, j] * here[2, k, j + 1]
        for j in range(count - 1):
            out[X_Y, k, j] = wy[0, j] * here[0, k, j] + wy[1, j] * here[0, k, j + 1]
        for j in range(count):
            out[Y_Z, k, j] = z0 * here[1, k, j] + z1 * here[1, k + 1, j]
        for j in range(count):
            out[X_Z, k, j] = z0 * here[0, k, j] + z1 * here[0, k + 1, j]
        for j in range(count):
            out[Z_X, k, j] = x0 * here[2, k, j] + x1 * after[2, k, j]
        for j in range(count):
            out[Y_X, k, j] = x0 * here[1, k, j] + x1 * after[1, k, j]


@vectorised
def _add_to_edges(
    here: np.ndarray,
    before: np.ndarray,
    slots: tuple[int, ...],
    i: int,
    wx: np.ndarray,
    wy: np.ndarray,
    wz: np.ndarray,
    sign: float,
    out: np.ndarray,
) -> None:
    """The transpose of `_to_faces`. Each pair takes the array in its slot, and the second pair of a face the `sign`."""
    x0, x1, count = wx[0, i + 1], wx[1, i], out.shape[3]
    zy, yz, xz, zx, yx, xy = slots
    for k in range(1, out.shape[2] + 1):
        z0, z1, ex, ey, ez = wz[0, k], wz[1, k - 1], out[0, i, k - 1], out[1, i, k - 1], out[2, i, k - 1]
        for j in range(count):
            across = wy[0, j + 1] * here[xy, k, j + 1] + wy[1, j] * here[xy, k, j]
            ex[j] += z0 * here[xz, k, j + 1] + z1 * here[xz, k - 1, j + 1] + sign * across
        for j in range(count):
            across = z0 * here[yz, k, j + 1] + z1 * here[yz, k - 1, j + 1]
            ey[j] += x0 * here[yx, k, j + 1] + x1 * before[yx, k, j + 1] + sign * across
        for j in range(count):
            across = x0 * here[zx, k, j + 1] + x1 * before[zx, k, j + 1]
            ez[j] += wy[0, j + 1] * here[zy, k, j + 1] + wy[1, j] * here[zy, k, j] + sign * across


@vectorised
def add_mass(
    x: np.ndarray,
    ghosts: np.ndarray,
    factors: np.ndarray,
    couplings: np.ndarray,
    mx: np.ndarray,
    my: np.ndarray,
    mz: np.ndarray,
    out: np.ndarray,
) -> None:
    """out += factor · M x, for the `couplings` [x, face, z, y] between the two pairs of edges round each face."""
    shape, one = couplings.shape[2:], x.dtype.type(1)
    edges, faces = np.zeros((2, 3, *shape), x.dtype), np.zeros((2, 6, *shape), x.dtype)
    for part in range(2):
        faces[1] = 0
        _load(x, ghosts, part, 0, factors, edges[0])
        for i in range(x.shape[2]):
            here, other = i % 2, 1 - i % 2
            _load(x, ghosts, part, i + 1, factors, edges[other])
            _to_faces(edges[here], edges[other], i, mx, my, mz, faces[here])
            for pair in range(6):
                means, weights = faces[here, pair].reshape(-1), couplings[i, pair // 2].reshape(-1)
                for n in range(len(means)):
                    means[n] *= weights[n]
            _add_to_edges(faces[here], faces[other], (Y_Z, Z_Y, Z_X, X_Z, X_Y, Y_X), i, mx, my, mz, one, out[part])


@vectorised
def _cross_terms(
    flux: np.ndarray,
    after: np.ndarray,
    nu: np.ndarray,
    x0: float,
    x1: float,
    my: np.ndarray,
    mz: np.ndarray,
    out: np.ndarray,
) -> None:
    """At the cells' centres: the mean fluxes times the entries of ν off its diagonal."""
    count = flux.shape[2] - 1
    means = np.empty((3, count), flux.dtype)
    bx, by, bz = means[0], means[1], means[2]
    for k in range(1, flux.shape[1] - 1):
        z0, z1 = mz[0, k], mz[1, k]
        for j in range(count):
            bx[j] = x0 * flux[0, k, j] + x1 * after[0, k, j]
        for j in range(count):
            by[j] = my[0, j] * flux[1, k, j] + my[1, j] * flux[1, k, j + 1]
        for j in range(count):
            bz[j] = z0 * flux[2, k, j] + z1 * flux[2, k + 1, j]
        for j in range(count):
            out[0, k, j] = nu[5, k, j] * by[j] + nu[4, k, j] * bz[j]
        for j in range(count):
            out[1, k, j] = nu[5, k, j] * bx[j] + nu[3, k, j] * bz[j]
        for j in range(count):
            out[2, k, j] = nu[4, k, j] * bx[j] + nu[3, k, j] * by[j]


@vectorised
def _field_on_faces(
    flux: np.ndarray,
    cross: np.ndarray,
    before: np.ndarray,
    nu: np.ndarray,
    x0: float,
    x1: float,
    my: np.ndarray,
    mz: np.ndarray,
    out: np.ndarray,
) -> None:
    """The diagonal of ν - 1 times the flux, and the cross terms of the two cells beside each face."""
    count = flux.shape[2] - 1
    for k in range(1, flux.shape[1] - 1):
        z0, z1 = mz[0, k], mz[1, k - 1]
        for j in range(count):
            out[0, k, j] = nu[0, k, j] * flux[0, k, j] + x0 * cross[0, k, j] + x1 * before[0, k, j]
        for j in range(count - 1):
            beside = my[0, j + 1] * cross[1, k, j + 1] + my[1, j] * cross[1, k, j]
            out[1, k, j + 1] = nu[1, k, j + 1] * flux[1, k, j + 1] + beside
        for j in range(count):
            out[2, k, j] = nu[2, k, j] * flux[2, k, j] + z0 * cross[2, k, j] + z1 * cross[2, k - 1, j]


@vectorised
def add_stiffness(
    x: np.ndarray,
    ghosts: np.ndarray,
    factors: np.ndarray,
    nu: np.ndarray,
    means: tuple[np.ndarray, ...],
    differences: tuple[np.ndarray, ...],
    out: np.ndarray,
) -> None:
    """out += factor · curlᵀ (ν - 1) curl x. `nu` is [x, 6, z, y]: its diagonal on the faces, and the rest in cells."""
    (mx, my, mz), (dx, dy, dz), shape, minus = means, differences, nu.shape[2:], x.dtype.type(-1)
    work, pairs = np.zeros((4, 2, 3, *shape), x.dtype), np.zeros((6, *shape), x.dtype)
    edges, flux, cross, field = work[0], work[1], work[2], work[3]
    for part in range(2):
        work[:] = 0
        _load(x, ghosts, part, 0, factors, edges[0])
        for i in range(x.shape[2] + 1):
            here, other = i % 2, 1 - i % 2
            _load(x, ghosts, part, i + 1, factors, edges[other])
            _to_faces(edges[here], edges[other], i, dx, dy, dz, pairs)
            for c in range(3):
                curl, first, second = flux[here, c].reshape(-1), pairs[2 * c].reshape(-1), pairs[2 * c + 1].reshape(-1)
                for n in range(len(curl)):
                    curl[n] = first[n] - second[n]
            if i:  # the slab before now has the flux through both of its sides
                _cross_terms(flux[other], flux[here], nu[i - 1], mx[0, i], mx[1, i], my, mz, cross[other])
                own = flux[other], cross[other], cross[here], nu[i - 1]
                _field_on_faces(*own, mx[0, i], mx[1, i - 1], my, mz, field[other])
                _add_to_edges(field[other], field[here], (0, 0, 1, 1, 2, 2), i - 1, dx, dy, dz, minus, out[part])
