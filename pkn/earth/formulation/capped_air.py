"""A cap on the resistivity of air. The rest of the earth code sees only a `Cap`, or None for true air.

The steps of the polynomial iteration grow with the square root of the highest resistivity. So it needs a cap wherever
the air cannot be eliminated exactly. A user may also set one, for either iteration.
"""

from dataclasses import dataclass, replace

import numpy as np

from pkn.earth.concerns import Concern
from pkn.earth.formulation.edge_mass import EdgeMass, stiffest
from pkn.earth.mesh.air import clearance, measures_voltage_in_air
from pkn.earth.mesh.design import Mesh
from pkn.earth.model.materials import MU0
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import TensorEarth
from pkn.linalg.stencil.grid import IndexBox
from pkn.linalg.stencil.operator import Conductivity

# The cap over the resistivity of the ground that the air touches: everywhere, or in the finest cells alone.
_OVER_SURFACE, _LOCALLY_OVER_SURFACE = 1000, 200
_OVER_GROUND = 10  # and over that of any ground
# The most that ωμσ r² may be in the air, for a survey that is buried or submerged, and for one that touches the air.
_BURIED_INDUCTION, _EXPOSED_INDUCTION = 0.08, 0.01
_HARMFUL = 0.005  # a larger relative error from the cap gets a warning


@dataclass(frozen=True)
class Cap:
    resistivity: float  # Ωm
    is_local: bool = False  # whether air in wider cells gets the higher resistivity that costs no steps

    def __str__(self) -> str:
        where = " in the finest cells, and higher in wider ones" * self.is_local
        return f"Air is capped at {self.resistivity:.3g} Ωm{where} (air_resistivity under [grid] sets another cap)"

    def laid_on(self, earth: TensorEarth) -> TensorEarth:
        return replace(earth, materials=earth.materials.with_air_at_most(self.resistivity), layout=None)

    def mass(self, mesh: Mesh) -> Conductivity:
        """μσ on the edges."""
        earth = self.laid_on(mesh.earth)
        capped = EdgeMass(earth, mesh.nodes, mesh.centres)
        if not self.is_local:
            return capped
        true, norm = EdgeMass(mesh.earth, mesh.nodes, mesh.centres), stiffest(earth, mesh.nodes).norm

        def locally_capped(axis: int, box: IndexBox) -> np.ndarray:
            """The least μσ that keeps ‖A‖ ≈ 4 Σ h⁻² / (μσ) within `norm`."""
            squares = []
            for a, widths in enumerate(map(np.diff, mesh.nodes)):
                narrowest = widths if a == axis else np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
                squares.append(narrowest[box[a]] ** -2.0)
            return np.clip(4 * sum(np.ix_(*squares)) / norm, true(axis, box), capped(axis, box))

        return locally_capped

    def concerns(self, error: float, as_text: str) -> list[Concern]:
        """Given the largest relative error that a solve with true air has shown."""
        text = (
            f"the cap of {self.resistivity:.3g} Ωm on air puts values off by as much as about {as_text}; for true air, "
            "use the rational method without air_resistivity"
        )
        return [Concern("cap on air", text, error)] if error > _HARMFUL else []


def choose_cap(mesh: Mesh, is_needed: bool, refine: float, needs_fields: bool) -> Cap | None:
    """The cap that the model sets, or else one that suits the survey if it `is_needed`. None if it changes nothing."""
    earth, request = mesh.earth, mesh.description.grid
    if request.air_resistivity:
        cap = Cap(request.air_resistivity)
    elif is_needed:
        # A local cap bends the electric field in the air.
        is_local = not needs_fields and not measures_voltage_in_air(earth, mesh.survey)
        # The cap's error then falls like the grid's, so that refining converges to the true answer.
        fineness = refine * request.refine * (mesh.design.fineness if mesh.design else 1)
        cap = Cap(_insulating_resistivity(earth, mesh.survey, is_local) * fineness**2, is_local)
    else:
        return None
    return None if cap.laid_on(earth).materials == earth.materials else cap


def _insulating_resistivity(earth: TensorEarth, survey: Survey, is_local: bool) -> float:
    """One in Ωm at which the air still insulates, as far as this survey can tell."""
    air = earth.materials.is_air
    if air.all() or not air.any():
        return np.inf
    padded, surface = np.pad(air, 1), np.zeros_like(air)
    for axis in range(3):
        surface |= (np.roll(padded, 1, axis) | np.roll(padded, -1, axis))[1:-1, 1:-1, 1:-1]
    resistivity = earth.materials.resistivity.min(axis=0)
    over_surface = _LOCALLY_OVER_SURFACE if is_local else _OVER_SURFACE
    by_contrast = max(over_surface * resistivity[surface & ~air].max(), _OVER_GROUND * resistivity[~air].max())
    height = max(abs(clearance(earth, air, sensor)) for sensor in survey.sensors)
    reach = max(survey.diameter, height)
    is_exposed = air[earth.touching(*survey.bounds.T)].any()
    by_induction = survey.signal.band()[1] * MU0 * reach**2 / (_EXPOSED_INDUCTION if is_exposed else _BURIED_INDUCTION)
    # In the air, the direct field dwarfs the earth's by a power of height over offset, and so does its error.
    offsets = survey.offsets[survey.offsets > 0]
    amplification = 1 + height / offsets.min() if len(offsets) and not survey.signal.is_transient else 1
    return float(f"{amplification * max(by_contrast, by_induction):.1e}")
