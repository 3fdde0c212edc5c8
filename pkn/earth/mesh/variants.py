"""Meshes that differ from a run's in one respect, for estimating the error that it causes."""

from dataclasses import replace

import numpy as np

from pkn.earth.mesh.design import Mesh
from pkn.earth.mesh.reach import reaches


def sketched(mesh: Mesh, refinements: tuple[float, float, float]) -> Mesh:
    """The mesh refined by these factors through interpolation. It is only for predicting the cost of a solve."""
    nodes = [
        np.interp(np.linspace(0, cells, max(round(refine * cells), 2) + 1), np.arange(cells + 1), axis)
        for axis, cells, refine in zip(mesh.nodes, mesh.cells, refinements, strict=True)
    ]
    return replace(mesh, nodes=tuple(nodes))


def padded(mesh: Mesh) -> Mesh:
    """The mesh with its boundary three times as far from the sensors, and at least as far as an automatic grid's."""
    growth, nodes = 1.6 if mesh.design else 1.4, []  # with midpoints as dual nodes, cells must grow more slowly
    for axis, bounds, wanted in zip(mesh.nodes, mesh.survey.bounds, reaches(mesh.earth, mesh.survey), strict=True):
        added = []
        for end, inner, bound, reach in zip(axis[[0, -1]], axis[[1, -2]], bounds, wanted, strict=True):
            missing = max(reach, 3 * abs(end - bound)) - abs(end - bound)
            count = np.ceil(np.log1p(missing * (growth - 1) / growth / abs(end - inner)) / np.log(growth))
            added.append(end + (end - inner) * np.cumsum(growth ** np.arange(1, count + 1)))
        nodes.append(np.concatenate([added[0][::-1], axis, added[1]]))
    return mesh.on_nodes(tuple(nodes))


def on_interfaces(mesh: Mesh) -> Mesh | None:
    """The mesh with a node on each interface that lacks one, or None if none does.

    The strongest contrasts come first, until an axis has twice its nodes.
    """
    nodes = []
    for a, (axis, planes) in enumerate(zip(mesh.nodes, mesh.earth.planes, strict=True)):
        contrasts, sharpness = mesh.earth.contrasts(a), mesh.earth.sharpness(a)
        for n in np.argsort(-contrasts, kind="stable"):
            place = float(np.interp(planes[n], axis, np.arange(len(axis))))
            if sharpness[n] == 1 and abs(place - round(place)) > 1e-6 and len(axis) < 2 * len(mesh.nodes[a]):
                axis = np.insert(axis, int(place) + 1, planes[n])
        nodes.append(axis)
    return mesh.on_nodes(tuple(nodes)) if list(map(len, nodes)) != list(map(len, mesh.nodes)) else None
