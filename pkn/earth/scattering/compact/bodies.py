"""What plates, spheres and boxes add to the response of level layers, by Galerkin's method on the bodies alone.

With the layers' Green's tensor G and their field xᵢ of sensor i, bodies of the excess induction Δ carry currents jᵢ:

    (1 / sΔ + G) jᵢ = xᵢ,    ΔFᵢⱼ = -∫ xⱼ · jᵢ.

The system is dense and is solved directly, so the contrast hardly matters. No choice depends on a single shift, so ΔF
is one analytic function of s, as the contour of a transient needs.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, pairwise

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from pkn.earth.layers.fields import are_inductive, sensor_fields
from pkn.earth.layers.stack import Stack
from pkn.earth.model.sensors import Sensor
from pkn.earth.model.shapes import Block, Plate, Sphere
from pkn.earth.model.tensor import Body
from pkn.earth.scattering.compact.brick_currents import BrickCurrents
from pkn.earth.scattering.compact.bricks import Brick
from pkn.earth.scattering.compact.potentials import Coupling
from pkn.earth.scattering.compact.spheres import Ball, SphereCurrents
from pkn.earth.scattering.levels import Judge, Level, Scatterer, Task
from pkn.parallel.comm import Comm

Shape = Ball | Brick
Currents = SphereCurrents | BrickCurrents
Reader = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]  # points, and the map from x there to ∫ j · x

_BODY_GAP, _SENSOR_GAP, _SPHERE_GAP = 1e-2, 2e-3, 5e-2  # the least, as shares of a body's extent
_PROJECTIONS = 100  # onto two convex shapes in turn, to find where they are closest
_STATIC = 1e-8  # of the lowest shift, where a field is that of a direct current
_ROUNDING = 1e-12  # of F(0)
_MOST_FIELDS, _MOST_DRIVES = 4_000_000, 16_000_000  # values at a time: on the points, and by unknown


def why_not(stack: Stack, bodies: Sequence[Body], plates: Sequence[Plate], sensors: Sequence[Sensor] = ()) -> str:
    """Why `IntegralScatterer` cannot solve this model, or nothing if it can."""
    if stack.is_magnetic:
        return "the layers round the bodies are magnetic"
    for body in bodies:
        if body.material.is_magnetic and not isinstance(body.shape, Sphere):
            return "a box is magnetic"
        if not np.isfinite(body.bounds).all():
            return "a box has no end"
        if np.ptp(body.material.induction):
            return "a body is anisotropic"
    shapes = _shapes(stack, bodies, plates)
    places = _places(sensors, shapes)
    for shape in shapes:
        name, layers = _name(shape), shape.layers(stack)
        if np.ptp(stack.induction[:, layers], axis=0).any():
            return f"a {name} lies in an anisotropic layer"
        if isinstance(shape, Ball):
            if np.any(np.abs(stack.levels - shape.centre[2]) < shape.radius + _SPHERE_GAP * shape.extent):
                return "a sphere crosses an interface or nearly touches one"
        elif len(layers) > 1 and len(shape.sloping) > 1:
            return f"a tilted {name} crosses an interface"
        elif not shape.is_plate and stack.is_air[layers].any() and shape.gap(stack) < 1e-5 * shape.extent:
            return "a box stands in the air and touches the ground"
        if np.any(np.linalg.norm(shape.nearest(places) - places, axis=1) < _SENSOR_GAP * shape.extent):
            return f"a sensor lies in a {name} or nearly touches it"
    for ours, theirs in combinations(shapes, 2):
        if _gap(ours, theirs) < _BODY_GAP * min(ours.extent, theirs.extent):
            return f"a {_name(ours)} and a {_name(theirs)} overlap or nearly touch"
    return ""


class IntegralScatterer(Scatterer):
    """For a model that `why_not` accepts.

    A refinement raises the degrees of the polynomials, so that the error falls about as its inverse square.
    """

    method = "integral"

    def __init__(self, task: Task, bodies: Sequence[Body], plates: Sequence[Plate]) -> None:
        self._stack, self._shapes = task.stack, _shapes(task.stack, bodies, plates)
        self._shifts, self._unit = np.asarray(task.shifts, complex), task.refine / self.levels[0]
        sensors, (used, pairs) = task.survey.sensors, np.unique(task.pairs.ravel(), return_inverse=True)
        self._sensors, self._pairs = [sensors[index] for index in used], pairs.reshape(-1, 2)
        self._places = _places(self._sensors, self._shapes)
        # The far end of a transient's contour has almost no weight.
        self._rate = float(np.abs(self._shifts).max()) / (10 if self._shifts.real.min() < 0 else 1)
        self._static = _STATIC * float(np.abs(self._shifts).min())
        self.is_magnetic = any(body.material.is_magnetic for body in bodies)
        if self.is_magnetic:
            slowest = max(shape.induction * shape.extent**2 for shape in self._shapes)  # s, roughly
            self._static = min(self._static, _STATIC / slowest)
            self._shifts = np.append(self._shifts, 1j * self._static)  # where Re F is F(0) to second order

    def solve(self, comm: Comm, judge: Judge, is_stopped: Callable[[], bool]) -> Iterator[Level]:
        for level in self.levels:
            if is_stopped():
                return
            values = self.scattered(self._unit * level, comm)
            if self.is_magnetic:
                # F(0) comes from the same basis and tables, so none of their error is left at late times.
                values[-1] = values[-1].real * are_inductive(self._sensors, self._pairs)
                values[:-1] -= values[-1]
                values[:-1] *= np.abs(values[:-1]).max() > _ROUNDING * np.abs(values[-1]).max()  # else nothing conducts
            yield Level(values, np.zeros_like(values))

    def scattered(self, refinement: float, comm: Comm) -> np.ndarray:
        """ΔF as (shifts, pairs), at unit strengths. Collective."""
        out = np.zeros((len(self._shifts), len(self._pairs)), complex)
        mine = np.arange(comm.rank, len(self._shifts), comm.size)
        if len(mine):
            bases = self._bases(refinement)
            impedance = self._impedance(bases, refinement)
            readers = [basis.reader(self._places, self._sensor_folds(refinement)) for basis in bases]
            are_loops = np.concatenate([basis.are_loops for basis in bases])
            values = len(mine) * len(self._sensors) * len(are_loops)
            for batch in np.array_split(mine, min(values // _MOST_DRIVES + 1, len(mine))):
                for index, drive in zip(batch, self._drives(readers, are_loops, batch), strict=True):
                    out[index] = self._respond(impedance(self._shifts[index]), drive)
        return comm.sum(out)

    def cost(self, level: int) -> tuple[float, float]:
        """The factors are fitted to timings."""
        refinement = self._unit * level
        bases, folds, is_layered = self._bases(refinement), self._sensor_folds(refinement), len(self._stack.levels) > 0
        sizes = np.array([basis.unknowns for basis in bases], float)
        points, heights = np.sum([basis.samples(self._places, folds) for basis in bases], axis=0)
        fields = points * sum(1 if sensor.is_dipole else 20 for sensor in self._sensors)
        field_tables = heights * len(np.unique(self._places[:, 2]))
        kernels = [(*basis.own_samples(), basis.own_samples()[1]) for basis in bases if is_layered]
        for pair in combinations(range(len(bases)), 2):
            ours, theirs = (bases[a].samples(*self._facing(a, b, refinement)) for a, b in (pair, pair[::-1]))
            kernels.append((ours[0] * theirs[0], ours[1] * is_layered, theirs[1] * is_layered))
        values, *levels = np.reshape(kernels, (-1, 3)).T
        solved, unknowns = min(len(np.unique(side)) for side in self._pairs.T), sizes.sum()
        seconds = 1e-10 * unknowns**2 * (unknowns + 3 * solved) + 2.2e-7 * sizes @ sizes
        seconds += 2.4e-7 * fields + 1.6e-5 * field_tables + 3e-7 * values.sum()
        seconds += 5e-5 * np.minimum(levels, 30).prod(axis=0).sum() + 5e-6 * levels[0] @ levels[1]
        held = 48 * min(3 * fields * len(self._shifts), _MOST_FIELDS)
        held += 32 * min(len(self._sensors) * unknowns * len(self._shifts), _MOST_DRIVES)
        held += 50 * unknowns**2 + 100 * sizes @ sizes + 250 * values.sum() + 4000 * levels[0] @ levels[1]
        return float(0.05 * len(bases) + len(self._shifts) * seconds), float(held)

    def describe(self, level: int) -> str:
        counts = Counter(map(_name, self._shapes))
        plurals = {"box": "boxes", "plate": "plates", "sphere": "spheres"}
        listed = [f"{count} {name if count == 1 else plurals[name]}" for name, count in counts.items()]
        text = ", ".join([*listed[:-2], " and ".join(listed[-2:])])
        return f"{sum(basis.unknowns for basis in self._bases(self._unit * level)):,} unknowns on {text}"

    def _bases(self, refinement: float) -> list[Currents]:
        bases: list[Currents] = []
        for shape in self._shapes:
            if isinstance(shape, Ball):
                others = [other.nearest(shape.centre[None]) for other in self._shapes if other is not shape]
                bases.append(
                    SphereCurrents(self._stack, shape, np.vstack([self._places, *others]), self._rate, refinement)
                )
            else:
                bases.append(BrickCurrents(self._stack, shape, self._places, self._rate, _order(refinement)))
        return bases

    def _sensor_folds(self, refinement: float) -> float:
        """The factors e to which to resolve the sensors' fields. An electrode's needs more."""
        return _order(refinement) + (4 if all(sensor.is_inductive for sensor in self._sensors) else 6)

    def _facing(self, ours: int, theirs: int, refinement: float) -> tuple[np.ndarray, float]:
        """The points of another body that are closest to one, and the factors e to which to resolve their fields."""
        return self._shapes[theirs].nearest(self._shapes[ours].outline()), 1.5 + _order(refinement)

    def _impedance(self, bases: list[Currents], refinement: float) -> Callable[[complex], np.ndarray]:
        spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *(basis.unknowns for basis in bases)]))]
        blocks = {(n, n): basis.impedance(self._shifts) for n, basis in enumerate(bases)}
        for i, j in combinations(range(len(bases)), 2):
            ours, theirs = (bases[a].cloud(*self._facing(a, b, refinement)) for a, b in ((i, j), (j, i)))
            blocks[i, j] = Coupling(self._stack, ours, theirs, self._shifts).at

        def at(shift: complex) -> np.ndarray:
            matrix = np.empty((spans[-1].stop,) * 2, complex)
            for (i, j), block in blocks.items():
                values = block(shift)
                matrix[spans[j], spans[i]], matrix[spans[i], spans[j]] = values.T, values
            return matrix

        return at

    def _drives(self, readers: list[Reader], are_loops: np.ndarray, batch: np.ndarray) -> np.ndarray:
        """∫ j · x as (shifts, sensors, unknowns)."""
        # The extreme shifts decide how the fields are tabulated, which must be the same in every batch.
        sizes, shifts = np.abs(self._shifts), self._shifts[batch]
        have_electrodes = np.array([not sensor.is_inductive for sensor in self._sensors])
        extremes = [sizes.max(), self._static if have_electrodes.any() else sizes.min()]
        drives = np.concatenate([self._read(*reader, np.append(shifts, extremes)) for reader in readers], axis=2)
        if have_electrodes.any():
            # A direct current's field is a gradient, so what the loops read of it is the error of tables and rules.
            # A good conductor would amplify that, so it is taken off until the field may begin to decay.
            corners = np.vstack([self._places, *(points for points, _ in readers)])
            decay = np.sqrt(shifts * self._stack.induction.max()) * np.linalg.norm(np.ptp(corners, axis=0))
            shares = (1 + decay) * np.exp(-decay) * extremes[1] / shifts
            drives[:-2] -= shares[:, None, None] * (drives[-1] * np.outer(have_electrodes, are_loops))
        return drives[:-2]

    def _read(self, points: np.ndarray, read: Callable[[np.ndarray], np.ndarray], shifts: np.ndarray) -> np.ndarray:
        drives, step = [], max(_MOST_FIELDS // (3 * len(points) * len(shifts)), 1)
        for first in range(0, len(self._sensors), step):
            fields = sensor_fields(self._stack, self._sensors[first : first + step], points, shifts)
            drives += [read(np.ascontiguousarray(field)).T for field in fields]
        return np.stack(drives, axis=1)

    def _respond(self, matrix: np.ndarray, drives: np.ndarray) -> np.ndarray:
        """ΔF of the pairs at one shift."""
        scales = np.abs(matrix.diagonal()) ** -0.5  # charges and loops may differ by thirty orders of magnitude
        matrix *= np.outer(scales, scales)
        drives = drives * scales
        sides = [np.unique(side, return_inverse=True) for side in self._pairs.T]
        (solved, at), (read, read_at) = sorted(sides, key=lambda side: len(side[0]))
        factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)
        currents = lu_solve(factors, drives[solved].T, check_finite=False).T
        if len(solved) * len(read) < 20 * len(at):
            return -(currents @ drives[read].T)[at, read_at]
        return -np.einsum("pu,pu->p", currents[at], drives[read[read_at]])


def _order(refinement: float) -> float:
    """The factor on the degrees of the polynomials. The error falls about as its inverse cube."""
    return refinement ** (2 / 3)


def _shapes(stack: Stack, bodies: Sequence[Body], plates: Sequence[Plate]) -> list[Shape]:
    shapes: list[Shape] = [Brick.of(stack, plate, plate.induction) for plate in plates]
    for body in bodies:
        induction, mu_r = float(body.material.induction.flat[0]), float(body.material.mu_r)
        if isinstance(body.shape, Sphere):
            shapes.append(Ball(np.asarray(body.shape.centre, float), body.shape.radius, induction, mu_r))
        else:
            block = body.shape or Block(body.bounds.mean(axis=1), np.eye(3), np.ptp(body.bounds, axis=1))
            shapes.append(Brick.of(stack, block, induction))
    return shapes


def _name(shape: Shape) -> str:
    return "sphere" if isinstance(shape, Ball) else "plate" if shape.is_plate else "box"


def _places(sensors: Sequence[Sensor], shapes: Sequence[Shape]) -> np.ndarray:
    """Points that stand for the sensors. They include the closest one to each body on each side of a path."""
    places = [np.empty((0, 3)), *(sensor.anchors for sensor in sensors)]
    sides = [side for sensor in sensors for side in pairwise(sensor.points) if np.any(side[0] != side[1])]
    starts, ends = np.reshape(sides, (-1, 2, 3)).swapaxes(0, 1)
    spans = ends - starts
    for shape in shapes if sides else ():
        points = starts
        for _ in range(_PROJECTIONS):
            shares = ((shape.nearest(points) - starts) * spans).sum(axis=1) / (spans**2).sum(axis=1)
            points = starts + np.clip(shares, 0, 1)[:, None] * spans
        places.append(points)
    return np.unique(np.vstack(places), axis=0)


def _gap(ours: Shape, theirs: Shape) -> float:
    points = ours.outline()
    for _ in range(_PROJECTIONS):
        points = ours.nearest(theirs.nearest(points))
    return float(np.linalg.norm(theirs.nearest(points) - points, axis=1).min())
