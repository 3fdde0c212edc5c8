"""The response of exact layers, with what any bodies add to it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pkn.earth.formulation import reports
from pkn.earth.formulation.readout import Readout
from pkn.earth.formulation.split_readout import SplitReadout
from pkn.earth.layers.host import Layers
from pkn.earth.model.description import Description, GridRequest
from pkn.earth.model.geology import Geology
from pkn.earth.model.materials import Materials
from pkn.earth.model.pairing import Pairing
from pkn.earth.model.stations import Stations
from pkn.earth.model.survey import Signal
from pkn.earth.model.tensor import TensorEarth
from pkn.earth.response import stored
from pkn.earth.response.response import Response
from pkn.earth.response.scales import scales, worst_share
from pkn.quadrature.collection import Arrays
from pkn.quadrature.spectrum import Spectrum
from pkn.results.info import without_steps
from pkn.results.run import Run, with_info

# The errors of the exact layers: relative to a value, to its undamped size, and to each term of a contour's sum.
_QUADRATURE, _FILTER, _ROUNDING = 1e-6, 1e-8, 1e-14
_TYPICAL = 0.8  # the share of the typical error of the bodies' part that every value is taken to have


class SplitResponse(Response):
    """Its arrays are those of the folded survey. `record.reduced` is the bodies' `Spectrum`.

    Attributes:
        solve_on_grid: if it is set, what solves the same model for its total field, which gives `run`.
    """

    _readout: SplitReadout
    solve_on_grid: Callable[[], Response] | None = None

    def __init__(self, record: Run, readout: SplitReadout, layers: Layers, of_layers: np.ndarray | None = None) -> None:
        """`of_layers` is their `transfer` at the readout's shifts, if that is known."""
        super().__init__(record, readout)
        self.layers = layers
        if of_layers is not None:
            self._of_layers = of_layers

    @cached_property
    def run(self) -> Run:
        return self.solve_on_grid().run if self.solve_on_grid else self.record

    @cached_property
    def discretisation_error(self) -> np.ndarray:
        readout = self._readout
        rounding = readout.propagate(_ROUNDING * np.abs(self._whole).reshape(-1, *readout.galvanic_ends.shape))
        of_layers = _QUADRATURE * np.abs(self._earths_part) + _FILTER * readout.typical + rounding
        return self._by_pair(self._bodies_error() + of_layers)

    def _bodies_error(self) -> np.ndarray:
        """Two levels may agree at one value by chance, so each also gets a share of the survey's typical error."""
        errors, parts = self._size_of(2), self._size_of(0)
        if not errors.any():
            return errors
        sizes = np.where(self._readout.survey.is_infinite, np.inf, scales(self._readout, self._values) + 1e-300)
        share = np.linalg.norm(errors / sizes) / (np.linalg.norm(parts / sizes) or 1)
        return np.hypot(errors, _TYPICAL * share * parts)

    def _report(self, name: str) -> np.ndarray:
        readout = self._readout
        if name == "secondary":
            # A dipole's own place has a finite secondary field, unless the dipole touches the ground.
            is_blank = (readout.galvanic_ends > 0) | readout.survey.is_infinite & ~readout.clearances.all(axis=2)
            return self._by_pair(self._earths_part, is_blank)
        secondary = np.where(readout.galvanic_ends > 0, np.nan, 1) * self._earths_part
        if not (stations := readout.pairing.stations) or not name.startswith("apparent"):
            return self._by_pair(reports.report(name, readout, self._values, secondary))
        # These depend on the height and the attitude, so each station has a readout of its own.
        parts = np.split(secondary, len(stations), axis=1)
        found = [reports.report(name, self._of_station(n), part, part) for n, part in enumerate(parts)]
        return self._by_pair(np.concatenate(found, axis=1))

    def _of_station(self, station: int) -> Readout:
        pairing, calibration = self._readout.pairing, self._readout.calibration
        assert pairing.stations and calibration.heights is not None
        own = np.unique(pairing.pairs.reshape(pairing.copies, -1)[station])
        sensors, count = tuple(pairing.sensors[n] for n in own), len(pairing.survey.sources)
        survey = replace(self._survey, sources=sensors[:count], receivers=sensors[count:])
        return Readout(survey, "sources", replace(calibration, heights=calibration.heights[own]))

    def _pack(self) -> Arrays:
        pairing = self._readout.pairing
        arrays = stored.pack(replace(self._readout, survey=pairing.survey)) | self.layers.to_arrays()
        return arrays | (stored.pack_stations(pairing.stations) if pairing.stations else {})

    @classmethod
    def unpack(cls, record: Run, arrays: Arrays) -> "SplitResponse":
        plain = stored.unpack(arrays, "sources")
        stations: Stations | None = stored.unpack_stations(arrays)
        pairing = Pairing(plain.survey, stations)
        return cls(
            record, SplitReadout(pairing.folded, "sources", plain.calibration, pairing), Layers.from_arrays(arrays)
        )

    def _at_signal(self, signal: Signal, rule: str | None, steps: int | None) -> "SplitResponse":
        is_same = signal is self._survey.signal
        readout = self._readout if is_same else self._readout.at_signal(signal)
        response = SplitResponse(self.record, readout, self.layers, vars(self).get("_of_layers") if is_same else None)
        response.solve_on_grid = self.solve_on_grid
        return response.judged(self.record.info["tol"])

    def judged(self, tol: float) -> "SplitResponse":
        """Record whether the values meet a tolerance."""
        worst = worst_share(self._readout, self._estimates, self._values) if self._of_bodies.any() else 0.0
        converged = worst <= tol and self.record.stop_reason == "tolerance"
        self.record = replace(with_info(self.record, tol=tol, bound=worst, is_estimate=True), converged=converged)
        return self

    def keep_earth(self, earth: TensorEarth, grid: GridRequest) -> None:
        """Store what stands in for a run of the total field. `earth` is in the axes of the layers."""
        arrays = {f"earth_{axis}": planes for axis, planes in zip("xyz", earth.planes, strict=True)}
        arrays |= {"earth_resistivity": earth.materials.resistivity, "earth_grid": stored.pack_json(grid)}
        arrays |= {"earth_mu_r": earth.materials.mu_r} if earth.materials.is_magnetic else {}
        self.record = replace(self.record, info=without_steps(self.record.info), attachments=arrays)

    def as_model(self) -> Description | None:
        """The model in the axes of its layers, if it was kept."""
        arrays, title = self.record.attachments, self.record.info["problem"]["title"]
        if "earth_resistivity" not in arrays:
            return None
        planes = tuple(arrays[f"earth_{axis}"] for axis in "xyz")
        earth = TensorEarth(planes, Materials.of_resistivity(arrays["earth_resistivity"], arrays.get("earth_mu_r", 1)))
        sources, receivers = (tuple(self.layers.turned(side)) for side in self._survey.sides)
        survey = replace(self._survey, sources=sources, receivers=receivers)
        grid = GridRequest(**stored.unpack_json(arrays["earth_grid"]))
        return Description(title, (), title, Geology(earth, np.eye(3), (), (), None, title), earth, survey, grid)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"discretisation_error": self.discretisation_error}

    @cached_property
    def _of_layers(self) -> np.ndarray:
        return self.layers.transfer(self._readout.pairing, self._readout.shifts)

    @cached_property
    def _of_bodies(self) -> np.ndarray:
        assert isinstance(self.record.reduced, Spectrum)
        return self.record.reduced.at(self._readout.shifts)

    @property
    def _whole(self) -> np.ndarray:
        return self._of_layers + self._of_bodies[0]

    @cached_property
    def _earths_part(self) -> np.ndarray:
        return self._readout.secondary(self._whole)

    @cached_property
    def _values(self) -> np.ndarray:
        return self._earths_part + self._readout.in_free_space

    @cached_property
    def _bounds(self) -> np.ndarray:
        return np.full(self._values.shape, np.inf if self._of_bodies.any() else 0.0)

    @cached_property
    def _estimates(self) -> np.ndarray:
        return self._size_of(1) + self._size_of(3)

    def _size_of(self, row: int) -> np.ndarray:
        """What the bodies' part or one of its errors, as a row of `_of_bodies`, adds to the values."""
        signed = self._of_bodies[row]
        return np.abs(self._readout.earths_part(signed)) if signed.any() else np.zeros(self._values.shape)

    @cached_property
    def _extrapolation_error(self) -> np.ndarray | float:
        return self._readout.steady_error(lambda: self._whole.reshape(-1, *self._values.shape[1:]))
