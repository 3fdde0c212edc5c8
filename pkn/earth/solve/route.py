"""Which way a model is solved: exact layers with what any bodies add to them, or the total field on a grid."""

from dataclasses import dataclass, replace

import numpy as np

from pkn.earth.layers.host import Layers
from pkn.earth.model.description import Description
from pkn.earth.model.frame import Frame, choose_frame
from pkn.earth.model.geology import Geology
from pkn.earth.model.grid_map import GridMap
from pkn.earth.model.sampling import exact_cells, is_upright
from pkn.earth.model.shapes import Block, Plate, Sphere
from pkn.earth.model.tensor import Body, TensorEarth
from pkn.earth.scattering.gridded.anomaly import Anomaly, stack_of
from pkn.earth.scattering.gridded.cluster import Cluster
from pkn.earth.scattering.gridded.grid import grids_for
from pkn.earth.scattering.gridded.solver import GridScatterer
from pkn.earth.scattering.levels import Scatterer, Task

# Below this contrast, a grid serves boxes better than integral equations do. Above it a grid converges less evenly, and
# must be predicted to be this many times as fast.
_HIGH_CONTRAST, _GRID_GAIN = 1000.0, 2.0


class NeedsTotalField(Exception):
    """Its text completes "The total field is solved for, as …"."""


@dataclass(frozen=True)
class Ground:
    """An earth as layers and what lies in them, all in the axes of the layers."""

    layers: Layers
    anomaly: Anomaly  # without the plates, spheres and dipping boxes
    bodies: tuple[Body, ...] | None  # all that are not layers; None if faults, cells or layers cut into them
    plates: tuple[Plate, ...]
    is_gridded: bool  # whether `anomaly` is the whole earth

    @classmethod
    def of(cls, description: Description) -> "Ground":
        geology, frame = description.earth, Frame()
        shaped = [body for body in geology.bodies if body.shape]
        plain = replace(geology, bodies=tuple(body for body in geology.bodies if not body.shape))
        earth = description.overview
        if not geology.is_level:
            frame = choose_frame(plain, description.survey, False)
            if not is_upright(plain, GridMap(frame)):
                raise NeedsTotalField("the interfaces and the anisotropy are not all parallel or at right angles")
            earth = exact_cells(plain, frame).without_idle_planes()
        if earth.materials.is_magnetic and earth.materials.shape[:2] != (1, 1):
            raise NeedsTotalField("the earth is magnetic, and has boxes or cells")
        anomaly = Anomaly.of(earth)
        if (stack := stack_of(anomaly.host)) is None:
            raise NeedsTotalField("a layer has two horizontal resistivities")
        bodies = tuple(_turned_body(body, frame) for body in geology.bodies if not body.is_layer)
        plates = tuple(replace(plate, **_turned(plate, frame)) for plate in geology.plates)
        is_whole = _are_whole(geology) and (len(shaped) == len(bodies) or not frame.is_turned)
        return cls(Layers(stack, frame), anomaly, bodies if is_whole else None, plates, not shaped and not plates)

    @property
    def is_layered(self) -> bool:
        return self.is_gridded and not len(self.anomaly.boxes)

    @property
    def host(self) -> TensorEarth:
        return self.anomaly.host

    def scatterer(self, task: Task) -> Scatterer:
        """The solver that suits the bodies."""
        grids = grids_for(self.anomaly, task) if self.is_gridded else []
        gridded = GridScatterer(task, list(map(Cluster, grids))) if grids else None
        if gridded and self.anomaly.contrast < _HIGH_CONTRAST:
            return gridded
        from pkn.earth.scattering.compact.bodies import IntegralScatterer, why_not  # slow to import

        reason = "faults, cells or later layers cut into the bodies"
        if self.bodies is not None and not (
            reason := why_not(task.stack, self.bodies, self.plates, task.survey.sensors)
        ):
            integral = IntegralScatterer(task, self.bodies, self.plates)
            return gridded if gridded and _GRID_GAIN * gridded.usual_cost[0] < integral.usual_cost[0] else integral
        if not gridded:
            raise NeedsTotalField("a sensor lies in a body or too close to one" if self.is_gridded else reason)
        return gridded


def _are_whole(geology: Geology) -> bool:
    """Whether the bodies lie in the layers as they are given, with nothing laid over them."""
    if geology.faults or any(map(len, geology.background.planes)):
        return False
    bodies = [(n, body) for n, body in enumerate(geology.bodies) if not body.is_layer]
    if geology.cover and any(body.bounds[2, 1] > geology.cover.surface.heights.min() for _, body in bodies):
        return False
    return not any(
        later.is_layer and (later.normal[2] < 1 or np.diff(np.clip(later.bounds[2], *body.bounds[2]))[0] > 0)
        for n, body in bodies
        for later in geology.bodies[n:]
    )


def _turned_body(body: Body, frame: Frame) -> Body:
    return replace(body, shape=replace(body.shape, **_turned(body.shape, frame))) if body.shape else body


def _turned(shape: Plate | Block | Sphere, frame: Frame) -> dict:
    axes = {} if isinstance(shape, Sphere) else {"axes": frame.axes.T @ shape.axes}
    return {"centre": frame.from_model(shape.centre), **axes}
