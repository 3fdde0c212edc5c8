"""The derivative of an earth with dipping beds, faults or a surface, as `pkn.earth.geology.sampling` samples it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pkn.earth.design.plan import Plan
from pkn.earth.geology.cells import Cells, closed, sort_planes
from pkn.earth.geology.mixing import mixing_slopes
from pkn.earth.geology.sampling import SampledEarth
from pkn.earth.model import Axes, Body, Earth


def geology_derivative(plan: Plan, background: Earth, bodies: list[Body], size: int) -> tuple[Axes, Any]:
    """The planes and the spread of `Parameters`. For conductivities, `background` and `bodies` hold indices or -1."""
    geology, frame, earth, nodes = plan.description.geology, plan.description.frame, plan.description.earth, plan.nodes
    assert geology is not None
    # The indices count from 1 here, so that the air and the sea above a surface round to none.
    indexed = replace(
        geology,
        background=Earth(background.planes, background.conductivity + 1.0),
        bodies=tuple(replace(body, conductivity=body.conductivity + 1.0) for body in bodies),
        cover=geology.cover and replace(geology.cover, sea_conductivity=0 * geology.cover.sea_conductivity),
    )
    if isinstance(earth, SampledEarth):
        planes = earth.planes
        cells = Cells.cut_by(geology, frame, tuple(np.r_[x[0], p, x[-1]] for x, p in zip(nodes, planes, strict=True)))
    else:
        planes = sort_planes(geology, frame)[0]
        cells = Cells.whole(closed(planes))
    is_whole, rows = ~cells.is_cut, np.arange(cells.centres.size).reshape(3, *cells.centres.shape[:-1])

    def part(points: np.ndarray, own_rows: np.ndarray, own_normals: np.ndarray) -> Any:
        """For cells that are sampled at (cells, samples, 3) points."""
        points = frame.to_model(points)
        slopes, places = mixing_slopes(geology.at(points), own_normals.T), indexed.at(points).round().astype(int) - 1
        is_set = (places >= 0) & (slopes != 0)
        at = np.broadcast_to(own_rows[..., None], places.shape)[is_set], places[is_set]
        return csr_array(coo_array((slopes[is_set], at), (rows.size, size)))

    spread = part(cells.centres[is_whole][:, None], rows[:, is_whole], cells.normals[is_whole])
    for batch, points in cells.cut_batches():
        spread += part(points, rows[:, *batch], cells.normals[batch])
    return planes, spread
