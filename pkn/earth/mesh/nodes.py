"""The nodes of a grid: spread as a spacing asks, and laid on the interfaces that matter."""

import numpy as np

from pkn.earth.mesh.air import flat_surface
from pkn.earth.mesh.spacing import Spacing
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes, TensorEarth

# A layer thinner than this share of a cell is averaged, unless its contrast makes it act like more than that share.
_THIN, _FAINT = 0.15, 0.02
_MOST_EXTRA, _SPARE_CELLS = 0.5, 20  # what following the interfaces may add: a share of the cells, and a few more
_PIECE, _VERTICAL_PIECE = 0.4, 0.02  # of a cell: the least into which a layer with a sensor is cut
# The thinnest cell, as a share of the width that is wanted there. A thinner bed acts at the middle of such a cell,
# which costs about 0.1%, while the steps of the polynomial iteration grow as the cell shrinks.
_THINNEST = 0.005
_STRONG = 5.0  # the log of a contrast, beyond which interfaces count alike
_KINKS_APART = 1.0  # cells; the kinks of a surface get nodes if they are so far apart


def design_nodes(spacings: list[Spacing], earth: TensorEarth, survey: Survey, refine: float) -> Axes:
    places = np.array([sensor.centre for sensor in survey.sensors]).T
    return tuple(_design_axis(spacing, axis, earth, places[axis], refine) for axis, spacing in enumerate(spacings))


def refine_nodes(nodes: Axes, refine: float) -> Axes:
    """A given grid with `refine` times as many cells. A whole number splits each cell evenly."""
    return tuple(
        np.interp(
            np.linspace(0, len(axis) - 1, max(2, round(refine * (len(axis) - 1))) + 1), np.arange(len(axis)), axis
        )
        for axis in nodes
    )


def graded_centres(nodes: Axes, earth: TensorEarth, bounds: np.ndarray) -> Axes:
    """Dual nodes at which neither a change of cell width nor an interface adds a false reflection, to second order.

    A half-axis has the impedance k (1 + k²h²/8) on a uniform grid. Moving each dual node by -(h²)′/16 cancels that
    error, for every k at once, if h counts as 0 beyond an interface. Where cells grow geometrically this gives the
    geometric means of the optimal grids of Ingerman, Druskin and Knizhnerman, so the padding can grow fast. Only the
    interfaces in line with the box `bounds` count.
    """
    centres, near = [], earth.touching(*bounds.T)
    for axis, x in enumerate(nodes):
        widths, openness = np.diff(x), np.ones(len(x))
        _, on_nodes, planes = np.intersect1d(x, earth.planes[axis], return_indices=True)
        openness[on_nodes] -= earth.sharpness(axis, near)[planes]
        beside = np.exp(np.pad(np.log(widths), 1, "reflect", reflect_type="odd"))
        # The log of the ratio between neighbouring widths.
        growth = np.arcsinh((beside[2:] * openness[1:] - beside[:-2] * openness[:-1]) / (2 * widths))
        centres.append(x[:-1] + widths * (1 - np.clip(np.tanh(growth / 4), -1 / 3, 1 / 3)) / 2)
    return tuple(centres)


def _design_axis(spacing: Spacing, axis: int, earth: TensorEarth, places: np.ndarray, refine: float) -> np.ndarray:
    """A thin resistive bed acts at the dual node of its cell, so it needs a node on each face, or close to it."""
    ends = spacing.probes[[0, -1]]
    inside = (earth.planes[axis] > ends[0]) & (earth.planes[axis] < ends[1]) & earth.interfaces(axis)
    planes, contrasts = earth.planes[axis][inside], earth.contrasts(axis)[inside]
    importance = np.minimum(contrasts, _STRONG) / spacing.widths[np.searchsorted(spacing.probes, planes) - 1]
    importance[planes == flat_surface(earth)] = np.inf
    sensors = refine * spacing.count(np.unique(places))
    piece = _VERTICAL_PIECE if axis == 2 else _PIECE

    fixed, marks, wanted = ends, refine * spacing.count(ends), refine * spacing.count(planes)
    allowed = (1 + _MOST_EXTRA) * marks[-1] + _SPARE_CELLS * refine
    for n in np.argsort(-importance, kind="stable"):
        plane, mark = planes[n], wanted[n]
        nearest = marks[np.argmin(np.abs(marks - mark))]
        gap = abs(mark - nearest)
        if gap < _THIN and gap * np.expm1(contrasts[n]) < _FAINT:
            continue
        if gap < _THINNEST:
            mark = nearest + np.copysign(_THINNEST, mark - nearest)
            plane = spacing.position(mark / refine)
        slot = np.searchsorted(marks, mark)
        has_room = 0 < slot < len(marks) and np.abs(marks - mark).min() > _THINNEST / 2
        if has_room and _cells(np.insert(marks, slot, mark), sensors, piece).sum() <= allowed:
            fixed, marks = np.insert(fixed, slot, plane), np.insert(marks, slot, mark)

    kinks = earth.kinks(axis)
    at_kinks = refine * spacing.count(kinks)
    gaps = np.diff(at_kinks, prepend=-np.inf, append=np.inf)
    for n in np.flatnonzero(np.minimum(gaps[1:], gaps[:-1]) >= _KINKS_APART * refine):
        if np.abs(marks - at_kinks[n]).min() > _THIN * refine:
            slot = np.searchsorted(marks, at_kinks[n])
            fixed, marks = np.insert(fixed, slot, kinks[n]), np.insert(marks, slot, at_kinks[n])

    nodes = [fixed[:1]]
    for n, cells in enumerate(_cells(marks, sensors, piece)):
        nodes += [spacing.position(np.linspace(marks[n], marks[n + 1], cells + 1)[1:-1] / refine), fixed[n + 1 : n + 2]]
    return np.concatenate(nodes)


def _cells(marks: np.ndarray, sensors: np.ndarray, piece: float) -> np.ndarray:
    """The cells between consecutive marks. A layer that touches a sensor gets enough of them to interpolate in."""
    wanted = np.diff(marks)
    has_sensor = np.searchsorted(sensors, marks[1:], side="right") > np.searchsorted(sensors, marks[:-1])
    fewest = np.where(has_sensor, np.clip(np.floor(wanted / piece), 1, 3), 1)
    return np.maximum(np.ceil(wanted - 0.1), fewest).astype(int)
