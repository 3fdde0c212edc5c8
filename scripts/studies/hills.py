"""A land model with hills, true air and random rock, given cell by cell, and emg3d's answer on the same mesh."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

FREQUENCIES = (1.0, 10.0, 100.0)
_CORE, _PADDING = (48, 48, 40), (8, 8, 12)  # cells: 64 × 64 × 64 in all, a size that suits multigrid
_WIDTHS, _GROWTH = (50.0, 50.0, 20.0), (1.6, 1.6, 1.5)


def fineness_for(cells: tuple[int, ...]) -> np.ndarray:
    return (np.array(cells) - 2 * np.array(_PADDING)) / _CORE


def write_model(folder: Path, seed: int = 0, fineness: ArrayLike = 1.0) -> Path:
    """Write hills.toml and hills.npz. The wires lie on edges, so that no code has to interpolate.

    surface.toml has the same rock and wires under the hills' own surface, with an automatic grid.
    """
    random, nodes, fineness = np.random.default_rng(seed), [], np.broadcast_to(fineness, 3)
    for core, padding, width, growth, fine in zip(_CORE, _PADDING, _WIDTHS, _GROWTH, fineness, strict=True):
        outward = width * growth ** np.arange(1, padding + 1)
        edges = np.cumsum([0, *outward[::-1], *[width / fine] * round(core * fine), *outward])
        nodes.append(edges - edges[len(edges) // 2])
    nodes[2] -= 200
    x, y, z = np.ix_(*((axis[1:] + axis[:-1]) / 2 for axis in nodes))
    phases = random.uniform(0, 2 * np.pi, 3)
    surface = _heights(x, y, phases)
    rock = gaussian_filter(random.standard_normal([len(axis) - 1 for axis in nodes]), 1.5 * fineness)
    rock = 100 * 10 ** (0.5 * rock / rock.std())
    resistivity = np.where(z < surface, rock, 1e8)
    np.savez(folder / "rock.npz", x=nodes[0], y=nodes[1], z=nodes[2], resistivity=rock)
    east, north = np.mgrid[-2500:2501:25, -2500:2501:25].reshape(2, -1)
    np.savetxt(folder / "hills.xyz", np.column_stack([east, north, _heights(east, north, phases)]), "%.3f")
    np.savez(folder / "hills.npz", x=nodes[0], y=nodes[1], z=nodes[2], resistivity=resistivity)

    def wire(east: float, north: float) -> str:
        i, j = (int(np.searchsorted(axis, at - 1e-6)) for axis, at in zip(nodes, (east, north), strict=False))
        ground = (resistivity[i - 1 : i + 3, j - 1 : j + 1] < 1e6).all(axis=(0, 1))
        ground &= nodes[2][1:] < _heights(nodes[0][i : i + 3], nodes[1][j], phases).min()
        points = [[float(nodes[0][end]), float(nodes[1][j]), float(nodes[2][ground.sum()])] for end in (i, i + 2)]
        return f'kind = "wire"\npoints = {points}\n'

    text = f'frequencies = {list(FREQUENCIES)}\n[earth]\nfile = "hills.npz"\n[[source]]\n{wire(-800, 0)}'
    text += "".join(f"[[receiver]]\n{wire(east, north)}" for east in range(-300, 901, 200) for north in (0, 400))
    (folder / "hills.toml").write_text(text)
    under = '"rock.npz"\n[surface]\nfile = "hills.xyz"\n[grid]\nautomatic = true'
    (folder / "surface.toml").write_text(text.replace('"hills.npz"', under))
    return folder / "hills.toml"


def _heights(x: np.ndarray, y: np.ndarray, phases: np.ndarray) -> np.ndarray:
    hills = 90 * np.sin(x / 260 + phases[0]) * np.cos(y / 330 + phases[1]) + 40 * np.sin((x + y) / 170 + phases[2])
    return hills * np.exp(-((np.hypot(x, y) / 1500) ** 4))


def solve_with_emg3d(model: Path, tol: float) -> np.ndarray:
    """The voltages as (receivers, frequencies), by emg3d's default solver at a relative residual of `tol`."""
    import emg3d

    from pkn.earth.readers.describe import describe

    survey = describe(model).survey
    with np.load(model.with_suffix(".npz")) as arrays:
        nodes, resistivity = [arrays[name] for name in "xyz"], arrays["resistivity"]
    mesh = emg3d.TensorMesh([np.diff(axis) for axis in nodes], [axis[0] for axis in nodes])
    earth, source = emg3d.Model(mesh, resistivity), emg3d.TxElectricDipole(survey.sources[0].points)
    values = np.empty((len(survey.receivers), len(FREQUENCIES)), complex)
    for column, frequency in enumerate(FREQUENCIES):
        field = emg3d.solve_source(earth, source, frequency, tol=tol, verb=0)
        for row, receiver in enumerate(survey.receivers):
            (i, j, k), (end, _, _) = (
                [np.argmin(abs(a - at)) for a, at in zip(nodes, p, strict=True)] for p in receiver.points
            )
            values[row, column] = field.fx[i:end, j, k] @ mesh.h[0][i:end]
    return values
