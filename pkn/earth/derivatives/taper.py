"""The derivative of the static correction between inductive sensors, which fades with the conductivity between them."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pkn.earth.formulation.readout import Calibration
from pkn.earth.model.cells import Earth
from pkn.earth.model.survey import Survey


def taper_slopes(calibration: Calibration, shifts: np.ndarray) -> np.ndarray:
    """(sources, receivers, shifts): the derivative of the correction by ln(delay)."""
    x = np.sqrt(calibration.delays[..., None] * shifts)
    return -calibration.static_error[..., None] * np.exp(-x) * x**4 / 12


def delay_derivative(survey: Survey, delays: np.ndarray, earth: Earth) -> Any:
    """(pairs, the earth's cells), sparse: the derivative of ln(delay) by ln(resistivity)."""
    pairs, conductivity = np.flatnonzero(delays), earth.conductivity
    starts, ends = (
        np.array([sensor.centre for sensor in side])[chosen]
        for side, chosen in zip(survey.sides, np.unravel_index(pairs, delays.shape), strict=True)
    )
    sides = []
    for indices in earth.cells_along(starts, ends):
        places = np.ravel_multi_index((np.arange(3)[:, None, None], *indices), conductivity.shape)
        roots = np.sqrt(conductivity.ravel()[places].mean(axis=0))
        totals = roots.sum(axis=1)
        sides.append((totals, places, -conductivity.ravel()[places] / (3 * roots * totals[:, None])))
    # A path along an interface takes the side that conducts less; two equal sides share it.
    left = (1 + np.sign(sides[1][0] - sides[0][0])) / 2
    values = np.array([sides[0][2] * left[:, None], sides[1][2] * (1 - left[:, None])])
    rows, columns = np.broadcast_to(pairs[:, None], values.shape), np.array([places for _, places, _ in sides])
    return csr_array(coo_array((values.ravel(), (rows.ravel(), columns.ravel())), (delays.size, conductivity.size)))
