"""Meshes for emg3d, with cell counts that its multigrid can halve, and an earth of pkn laid on them."""

from collections.abc import Sequence
from itertools import pairwise, product
from math import prod
from typing import Any

import emg3d
import numpy as np

from pkn.earth.model.description import Description
from pkn.earth.model.tensor import Axes

# emg3d's default wraps this in BiCGSTAB. By itself, it can stop after any cycle.
MULTIGRID = {"sslsolver": False, "semicoarsening": True, "linerelaxation": True, "verb": -1}


def axis(breaks: Sequence[float], counts: Sequence[int], below: tuple[int, float], above: Any = None) -> np.ndarray:
    """Nodes: so many even cells between each two breaks, and padding of (cells, growth) on either side."""
    pieces = [np.linspace(*ends, count, endpoint=False) for ends, count in zip(pairwise(breaks), counts, strict=True)]
    core = np.append(np.concatenate(pieces), breaks[-1])
    before, after = (np.cumsum(growth ** np.arange(1, cells + 1)) for cells, growth in (below, above or below))
    return np.concatenate([core[0] - np.diff(core)[0] * before[::-1], core, core[-1] + np.diff(core)[-1] * after])


def mesh_of(nodes: Axes) -> Any:
    return emg3d.TensorMesh([np.diff(along) for along in nodes], [along[0] for along in nodes])


def model_on(nodes: Axes, description: Description, samples: tuple[int, int, int] = (1, 1, 1)) -> Any:
    """From so many samples along each axis of a cell. They conduct in parallel along x and y, and in series in z."""
    earth = description.earth
    along, across = np.zeros((2, *(len(x) - 1 for x in nodes)))
    for shares in product(*((np.arange(count) + 0.5) / count for count in samples)):
        places = (x[:-1] + share * np.diff(x) for x, share in zip(nodes, shares, strict=True))
        horizontal, _, vertical = earth.at(np.stack(np.meshgrid(*places, indexing="ij"), axis=-1)).conductivity
        along += horizontal
        across += 1 / vertical
    return emg3d.Model(mesh_of(nodes), prod(samples) / along, property_z=across / prod(samples))
