"""A model in the coordinates of its grid, whose axes and map suit its geology."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pkn.earth.mesh.air import require_grounded
from pkn.earth.model.description import Description
from pkn.earth.model.frame import Frame, choose_frame, on_faces, skew_owners
from pkn.earth.model.geology import Geology
from pkn.earth.model.grid_map import GridMap, choose_map
from pkn.earth.model.sampling import exact_cells, faces_in, is_upright, sketch
from pkn.earth.model.sensors import Sensor, bent_path
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import UP, Axes, TensorEarth
from pkn.errors import InputError


@dataclass(frozen=True)
class Site:
    """The earth is good enough to design a grid for. The sensors' directions are those in the frame."""

    description: Description
    grid_map: GridMap
    survey: Survey
    earth: TensorEarth
    is_plain: bool = False  # whether its grid is unmoved and has no full tensors, as the polynomial iteration needs

    @classmethod
    def of(cls, description: Description, *, is_plain: bool = False, grid_map: GridMap | None = None) -> "Site":
        """With the map of an earlier site, if one is given."""
        geology, survey, earth = description.earth, description.survey, description.overview
        grid_map = grid_map or _choose_map(description, is_plain)
        needs_tensors = geology.is_magnetic or bool(skew_owners(geology, grid_map.frame))
        if is_plain and needs_tensors:
            cause = "a magnetic earth" if geology.is_magnetic else "anisotropy that does not lie along one set of axes"
            raise InputError(f"{geology.origin}: the polynomial method cannot solve {cause}; use the rational one")
        if geology.is_magnetic:
            survey = survey.with_each(partial(_off_interfaces, geology))
        if not grid_map.keeps_coordinates:
            survey = survey.with_each(partial(_placed, grid_map, faces_in(geology, grid_map)[0]))
        if geology.is_magnetic or not is_upright(geology, grid_map):
            earth = sketch(geology, grid_map, survey.bounds, survey.finest_length(earth.materials.slowness.max()))
        elif not geology.is_level:
            earth = exact_cells(geology, grid_map.frame).without_idle_planes()
        require_grounded(earth, survey)
        # A given grid is averaged as other Yee codes do it, if it can be.
        is_plain = is_plain or (description.grid.nodes is not None and not needs_tensors)
        return cls(description, grid_map, survey, earth, is_plain)

    @property
    def frame(self) -> Frame:
        return self.grid_map.frame

    @property
    def survey_in_frame(self) -> Survey:
        return self.survey.with_each(lambda sensor: replace(sensor, points=self.grid_map.to_frame(sensor.points)))


def _choose_map(description: Description, is_plain: bool) -> GridMap:
    geology, has_grid = description.earth, description.grid.nodes is not None
    if geology.is_level:
        return GridMap(Frame())
    frame = choose_frame(geology, description.survey, has_grid, is_plain=is_plain)
    return GridMap(frame) if is_plain or has_grid else choose_map(geology, frame, description.survey)


def _off_interfaces(geology: Geology, sensor: Sensor) -> Sensor:
    """Between two permeabilities, a coil lies on the side that conducts less, or else on the upper one."""
    if not sensor.is_inductive:
        return sensor
    steps = np.outer([1, -1], UP) * (1e-7 + 1e-11 * np.abs(sensor.points).max())
    sides = geology.at(sensor.centre + steps)
    if sides.mu_r[0] == sides.mu_r[1]:
        return sensor
    return replace(sensor, points=sensor.points + steps[np.argmax(sides.resistivity.prod(axis=0))])


def _placed(grid_map: GridMap, faces: Axes, sensor: Sensor) -> Sensor:
    """A straight wire bends in the coordinates of a moved grid."""
    turned = grid_map.frame.turn(sensor, (np.empty(0),) * 3)
    return replace(turned, points=on_faces(bent_path(turned.points, grid_map.from_frame), faces, sensor))
