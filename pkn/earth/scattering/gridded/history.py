"""ΔF from the small models of the clusters, and the test that ends the steps on a level."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pkn.earth.scattering.gridded.cluster import Basis, Scattering
from pkn.earth.scattering.gridded.coupling import Coupling
from pkn.earth.scattering.gridded.incident import Incident
from pkn.earth.scattering.levels import Judge, Level, Task

_PATIENCE = 15  # steps in which the error must halve, or the run has stalled
_WATCHED = 150  # pairs that are evaluated after every step; the others wait until these have settled

Models = list[Scattering]  # one for each cluster


class History:
    """Only rank 0 uses it. The error is the largest change over the last `look_back` steps."""

    def __init__(self, task: Task, incidents: list[Incident], coupling: Coupling, judge: Judge, look_back: int) -> None:
        self._task, self._incidents, self._coupling, self._judge = task, incidents, coupling, judge
        self._look_back, self._arrivals, self._all = look_back, coupling.arrivals(incidents), np.arange(len(task.pairs))
        count = min(_WATCHED, len(self._all))
        self._watched = np.sort(np.random.default_rng(0).choice(self._all, count, replace=False))
        self._coarser: list[tuple[Models, np.ndarray]] = []  # for each step: its models, and their level's last values
        self._excess = 1.0  # the last error of all pairs, over that of the watched ones
        self._start_level()

    def _start_level(self) -> None:
        self._models, self._values, self._best = list[Models](), list[np.ndarray](), (np.inf, 0)

    def add(self, bases: Sequence[Basis], dead_end: str) -> Level | None:
        """Take a step's bases. Returns the level once it has ended."""
        self._models.append([basis.scattering() for basis in bases])
        steps, tol = len(self._models), self._task.tol
        self._values.append(self._corrected(steps - 1, self._watched))
        first, is_stalled = max(steps - 1 - self._look_back, 0), steps > self._best[1] + _PATIENCE
        changes = [self._values[-1] - earlier for earlier in self._values[first:-1]] or self._values
        errors = [self._judge(self._values[-1], change) for change in changes]
        error = max(errors) if steps > self._look_back else np.inf
        self._best = (error, steps) if error <= self._best[0] / 2 else self._best
        if error * self._excess > tol and not dead_end and not is_stalled:
            return None
        ends = first + int(np.argmax(errors)), steps - 1
        earlier, alone = (
            self._values[n] if len(self._all) <= _WATCHED else self._corrected(n, self._all) for n in ends
        )
        answer, change = alone, alone - earlier if steps > 1 else alone
        if len(bases) > 1:
            coupled = self._evaluate(self._models[-1], self._all, is_coupled=True)
            before = self._evaluate(self._models[ends[0]], self._watched, is_coupled=True)
            answer = alone + coupled
            change[:, self._watched] += (coupled - before)[:, self._watched]
        whole = self._judge(answer, change)
        is_met, self._excess = whole <= tol, max(whole / error, 1) if error else 1
        if not (reason := dead_end or ("tolerance" if is_met else "stalled" * is_stalled)):
            return None
        self._coarser[:steps] = [(models, alone) for models in self._models]
        self._start_level()
        return Level(answer, change, steps, reason)

    def _corrected(self, step: int, chosen: np.ndarray) -> np.ndarray:
        """ΔF of the clusters each by itself, with what a coarser level still gained after the same step."""
        values = self._evaluate(self._models[step], chosen)
        if step < len(self._coarser):
            models, last = self._coarser[step]
            values[:, chosen] += last[:, chosen] - self._evaluate(models, chosen)[:, chosen]
        return values

    def _evaluate(self, models: Models, chosen: np.ndarray, *, is_coupled: bool = False) -> np.ndarray:
        """ΔF of the clusters each by itself, or else what their coupling adds to that; 0 but for the chosen pairs."""
        sources, source_of = np.unique(self._task.pairs[chosen, 0], return_inverse=True)
        receivers = self._task.pairs[chosen, 1]
        out = np.zeros((len(self._task.shifts), len(self._all)), complex)
        for n, shift in enumerate(self._task.shifts):
            weights = [incident.weights[n] for incident in self._incidents]
            arriving = [own[:, sources] for own in weights]
            if is_coupled:
                arriving = self._coupling.exchange(
                    [partial(model.apply, shift) for model in models], weights, self._arrivals, sources
                )
            for model, own, fields in zip(models, weights, arriving, strict=True):
                currents = model.apply(shift, fields)
                if len(receivers) > 10 * own.shape[1]:  # all pairs of many sensors
                    out[n, chosen] += (currents.T @ own)[source_of, receivers]
                else:
                    out[n, chosen] += np.einsum("cp,cp->p", currents[:, source_of], own[:, receivers])
        return out
