"""ΔF from the small models of the clusters, which of them take the next step, and the test that ends a level.

ΔF of a cluster by itself is its Born term plus a gain from each step. Every level takes the same steps, and its gains
replace those of the coarser levels one by one. So a finer level has only the small difference to converge.
"""

from collections.abc import Callable

import numpy as np

from pkn.earth.scattering.gridded.basis import Basis, Scattering, times
from pkn.earth.scattering.gridded.coupling import Coupling, exchange
from pkn.earth.scattering.gridded.incident import Incident
from pkn.earth.scattering.gridded.steps import Step, Steps
from pkn.earth.scattering.levels import Judge, Level, Task

_PATIENCE = 15  # steps in which a cluster's error must halve, or the run has stalled
_NEGLIGIBLE = 0.3  # a share of the tolerance
_FIELD_ERROR = 0.3  # of a product with the Jacobian, over the change of the fields in the last steps
_LAGGING = 0.5  # a cluster takes a step if its error is at least this share of the worst one's


class _Progress:
    """One cluster by itself. Its error is the largest change over the last `look_back` steps."""

    def __init__(self, task: Task, incident: Incident, steps: Steps, *, may_rest: bool) -> None:
        self._task, self._incident, self._look_back = task, incident, steps.look_back
        self._fields, self._new_step = incident.weights[: len(task.shifts)], steps.chooser(incident)
        self._steps, self._gains = list[Step](), list[tuple[np.ndarray, np.ndarray]]()
        self._born = self._gained = self.change = np.zeros((len(task.shifts), len(task.pairs)), complex)
        self._shares, self._may_rest, self.is_resting = np.ones(len(task.pairs)), may_rest, False
        self._energies = np.empty(0)  # of the incident fields, as (shifts, sensors); each level's first step sets them
        self.start_level()

    def start_level(self) -> None:
        self.count, self.error, self._best, self._coarser = 0, np.inf, (np.inf, 0), self.values
        self.models, self._changes, self._field_changes = list[Scattering](), list[np.ndarray](), list[np.ndarray]()

    def end_level(self, shares: Callable[[np.ndarray], np.ndarray]) -> None:
        """If a finer grid has changed next to nothing, the cluster rests from then on, with its values and models."""
        change = max(self.error, shares(self.values - self._coarser).max())
        self.is_resting |= self._may_rest and change < _NEGLIGIBLE * self._task.tol
        if not self.is_resting:
            self.start_level()

    @property
    def values(self) -> np.ndarray:
        return self._born + self._gained

    @property
    def is_stalled(self) -> bool:
        return self.count > self._best[1] + _PATIENCE

    def next_step(self) -> Step:
        if self.count == len(self._steps):
            self._steps.append(self._new_step(self._steps, self._shares))
        return self._steps[self.count]

    def add(self, model: Scattering) -> None:
        if not self.count:
            self._born = np.array(
                [self._born_at(model, *each) for each in zip(self._task.shifts, self._fields, strict=True)]
            )
            if self._task.needs_fields:
                self._energies = self._incident_energies(model)
        gain = model.last_gain(self._task.shifts, self._fields)
        change = self._paired(*gain) - (self._paired(*self._gains[self.count]) if self._gains[self.count :] else 0)
        self._gains[self.count : self.count + 1] = [gain]
        self._gained, self.count = self._gained + change, self.count + 1
        self.models = [*self.models[-self._look_back :], model]
        if self._task.needs_fields:
            self._field_changes = [*self._field_changes, self._field_change(model, gain[1])][-self._look_back :]
        self._changes = [change + earlier for earlier in [0, *self._changes[: self._look_back - 1]]]

    def judge(self, shares: Callable[[np.ndarray], np.ndarray]) -> None:
        each = np.array(list(map(shares, self._changes)))
        self._shares, self.change = each.max(axis=0), self._changes[np.argmax(each.max(axis=1))]
        if self._field_changes:
            # A product with the Jacobian feels the mean error of all fields; the worst sensors get the next steps.
            squares = np.sum(self._field_changes, axis=0) + 1e-300
            of_pairs = squares[self._task.pairs].max(axis=1) / squares.max()
            self._shares = np.maximum(self._shares, _FIELD_ERROR * np.sqrt(squares.mean()) * of_pairs)
        self.error = self._shares.max() if self.count > self._look_back else np.inf
        self._best = (self.error, self.count) if self.error <= self._best[0] / 2 else self._best

    def _born_at(self, model: Scattering, shift: complex, fields: np.ndarray) -> np.ndarray:
        sources, receivers = (self._incident.mixing[side] for side in self._task.sides)
        return self._task.paired(times(sources, fields.T @ times(model.born, -shift * fields)), receivers)

    def _field_change(self, model: Scattering, gain: np.ndarray) -> np.ndarray:
        """For each sensor, the mean square over the shifts of its field's last change, relative to the incident one."""
        return np.mean(model.field_gain(self._task.shifts, times(self._incident.mixing, gain)) / self._energies, axis=0)

    def _incident_energies(self, model: Scattering) -> np.ndarray:
        """In the norm of M, which is roughly a typical layer's, and what the bodies add to that."""
        stack = self._task.stack
        typical = np.median(stack.induction[:, ~stack.is_air]) if not stack.is_air.all() else 0
        fields = times(self._incident.mixing, self._fields.swapaxes(1, 2)).swapaxes(1, 2)
        added = (fields.conj() * times(model.born, fields)).real.sum(axis=1)
        return typical * np.linalg.norm(fields, axis=1) ** 2 + np.maximum(added, 0) + 1e-300

    def _paired(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(shifts, pairs) from two factors that are (shifts, skeleton, n)."""
        sides = []
        for side, factor in zip(self._task.sides, (left, right), strict=True):
            mixed = times(self._incident.mixing[side], factor.swapaxes(0, 1).reshape(factor.shape[1], -1))
            sides.append(mixed.reshape(len(mixed), len(factor), factor.shape[2]).swapaxes(0, 1))
        return self._task.paired(*sides)


class History:
    """Only rank 0 uses it."""

    def __init__(self, task: Task, incidents: list[Incident], coupling: Coupling, judge: Judge, steps: Steps) -> None:
        self._task, self._incidents, self._judge = task, incidents, judge
        self._clusters = [_Progress(task, each, steps, may_rest=n > 0) for n, each in enumerate(incidents)]
        self._arrivals = coupling.arrivals(incidents) if len(incidents) > 1 else []
        self._excess = 1.0  # the last error with the coupling, over that without it

    def next_steps(self) -> dict[int, Step]:
        """By the numbers of the clusters that take one."""
        errors = {n: each.error for n, each in enumerate(self._clusters) if not each.is_resting}
        return {n: self._clusters[n].next_step() for n in errors if errors[n] >= _LAGGING * max(errors.values())}

    def add(self, bases: dict[int, Basis], dead_end: str) -> Level | None:
        """Take the bases that have grown. Returns the level once it has ended."""
        clusters, tol = self._clusters, self._task.tol
        for n, basis in bases.items():
            clusters[n].add(basis.scattering())
        answer = np.sum([each.values for each in clusters], axis=0)
        shares = self._judge(answer)
        for n in bases:
            clusters[n].judge(shares)
        change = np.sum([each.change for each in clusters], axis=0)
        error = max(shares(change).max(), *(each.error for each in clusters))
        is_stalled = any(each.is_stalled for each in clusters)
        if error * self._excess > tol and not dead_end and not is_stalled:
            return None
        if len(clusters) > 1:
            coupled, before = (
                exchange(self._task, [each.models[n] for each in clusters], self._incidents, self._arrivals)
                for n in (-1, 0)
            )
            answer, change = answer + coupled, change + coupled - before
        whole = self._judge(answer)(change).max()
        is_met, self._excess = max(whole, error) <= tol, max(whole / error, 1) if error else 1
        if not (reason := dead_end or ("tolerance" if is_met else "stalled" * is_stalled)):
            return None
        steps = max(each.count for each in clusters)
        for each in clusters:
            each.end_level(shares)
        return Level(answer, change, steps, reason)
