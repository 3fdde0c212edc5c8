"""The steps of a cluster's basis. Each solves at a new pole, for a few random mixtures of the sensors.

Their residuals are rich in whatever the basis still lacks, the more so as sensors count by their errors.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import ceil, log10
from typing import NamedTuple

import numpy as np

from pkn.earth.response.convergence import pole_band
from pkn.earth.scattering.gridded.basis import BATCH
from pkn.earth.scattering.gridded.incident import Incident
from pkn.earth.scattering.levels import Task
from pkn.quadrature.projection import steps_to_probe

_NEIGHBOURS = 0.3  # the weight in a mixture of the fields that other clusters scatter
_GROWTH = 0.05  # a step adds at least this share to the basis, so that its change measures the error


class Step(NamedTuple):
    pole: complex
    fields: np.ndarray  # the incident ones to solve for, as columns c


class Steps:
    """The poles and the sensors that all clusters share.

    Attributes:
        shifts: at which the incident fields are needed: the task's, and then any other poles.
        look_back: how many steps probe the whole band.
    """

    def __init__(self, task: Task) -> None:
        self._task, self.band = task, pole_band(task.survey, task.tol)
        self._poles = self.shifts = task.shifts
        if task.survey.signal.is_transient:
            # High poles are the slowest to solve for, and the bodies need fewer of them than a whole grid does.
            band = self.band = replace(self.band, highest=self.band.highest / 2)
            # A solve needs the fields at its own pole. The contour leans left, where solves are slow.
            # Each digit takes a pole a decade, or more if only one side is driven.
            density = -log10(task.tol) * (1.5 if len(self.driven) < len(task.survey.sensors) else 1)
            self._poles = 1j * np.geomspace(band.lowest, band.highest, ceil(max(density, 2) * self._decades))
            self.shifts = np.append(task.shifts, self._poles)
        self.look_back = steps_to_probe(self._decades)

    @cached_property
    def driven(self) -> np.ndarray:
        """The sensors whose scattered fields are solved for. By reciprocity, a far smaller side is enough."""
        few, many = sorted((np.unique(side) for side in self._task.pairs.T), key=len)
        # One side alone takes a few steps for each digit, and twice as many in a transient.
        ratio = -log10(self._task.tol) * (1 + self._task.survey.signal.is_transient)
        return few if ratio * len(few) < len(many) and not self._task.needs_fields else np.union1d(few, many)

    def chooser(self, incident: Incident) -> Callable[[Sequence[Step], np.ndarray], Step]:
        """For one cluster: from its steps so far and each pair's error to its next step."""
        random = np.random.default_rng(0)

        def mixed(fields: np.ndarray, mixing: np.ndarray, shares: np.ndarray, width: int | None) -> np.ndarray:
            """So many mixtures of some sensors' fields, each of norm 1; without a width, those fields themselves."""
            parts = np.vstack([fields.real, fields.imag])
            norms = np.sqrt(np.maximum((mixing @ (parts.T @ parts) * mixing).sum(axis=1), 1e-300))
            if width is None:
                return fields @ (mixing.T / norms)
            sizes = np.sqrt(shares / shares.sum()) / norms
            return fields @ (mixing.T @ (sizes[:, None] * random.standard_normal((len(norms), width))))

        def choose(steps: Sequence[Step], errors: np.ndarray) -> Step:
            wanted = self.band.next_pole(np.array([step.pole for step in steps], complex), is_direct=False)
            nearest = np.argmin(np.abs(np.log(self._poles / wanted)))
            width = BATCH * max(1, round(_GROWTH * sum(step.fields.shape[1] for step in steps) / BATCH))
            weights, at = np.full(len(incident.mixing), 1e-300), nearest - len(self._poles)
            np.maximum.at(weights, self._task.pairs, errors[:, None])
            own = partial(mixed, incident.weights[at], incident.mixing[self.driven], weights[self.driven])
            others = partial(
                mixed, incident.probe_weights[at], incident.probe_mixing, np.ones(len(incident.probe_mixing))
            )
            if len(self.driven) > width:
                return Step(self._poles[nearest], own(width) + _NEIGHBOURS * others(width))
            return Step(self._poles[nearest], np.hstack([own(None), others(min(len(incident.probe_mixing), 1))]))

        return choose

    @property
    def _decades(self) -> float:
        return log10(self.band.highest / self.band.lowest)
