"""The electric and the magnetic field in every cell of the grid."""

from dataclasses import dataclass
from math import prod
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from pkn.earth.formulation.maxwell import Discretisation, Formulation
from pkn.earth.mesh.design import Mesh
from pkn.earth.mesh.upright import Upright
from pkn.earth.model.survey import Survey
from pkn.earth.model.tensor import Axes
from pkn.errors import InputError
from pkn.krylov.iteration import Iteration
from pkn.parallel.interruptions import Interruptions
from pkn.quadrature.reduced_model import ReducedModel
from pkn.shifts import as_reals


@dataclass(frozen=True, eq=False, repr=False)
class Fields:
    """Whole fields at the centres of the grid's cells, or of a rectilinear grid like it if its nodes are moved.

    Attributes:
        nodes: the cell boundaries in x, y and z, in m.
        resistivity: (3, nx, ny, nz) in Ωm, as the model has it at the centres.
        electric: (sources, frequencies, 3, nx, ny, nz) in V/m.
        magnetic: likewise, in A/m.
    """

    sources: tuple[str, ...]
    frequencies: np.ndarray
    nodes: Axes
    resistivity: np.ndarray
    electric: np.ndarray
    magnetic: np.ndarray

    def write_vtk(self, path: str | PathLike[str]) -> None:
        """Write a rectilinear grid (.vtr) for ParaView."""
        from pkn.files.vtk import write_rectilinear

        arrays = {"resistivity": self.resistivity}
        for i, j in np.ndindex(self.electric.shape[:2]):
            for letter, field in (("E", self.electric[i, j]), ("H", self.magnetic[i, j])):
                name = f"{letter} {self.sources[i]} {self.frequencies[j]:.12g} Hz"
                arrays |= {f"{name} real": field.real, f"{name} imag": field.imag}
        write_rectilinear(path, self.nodes, arrays)


def check_frequencies(frequencies: ArrayLike, survey: Survey) -> np.ndarray:
    """Refuse frequencies outside the survey's band, for which the grid and the stopping test are made."""
    chosen = as_reals(frequencies, "frequencies of the fields")
    low, high = np.array(survey.signal.band()) / (2 * np.pi)
    outside = chosen[(chosen < low * (1 - 1e-5)) | (chosen > high * (1 + 1e-5))]
    if len(outside):
        raise InputError(
            f"fields are asked for at {outside[0]:g} Hz, but the grid is made for {low:g} to {high:g} Hz"
            + ("" if survey.signal.is_transient else "; add that frequency to the model's")
        )
    return chosen


def bytes_on_root(mesh: Mesh, frequencies: int) -> float:
    """Rank 0 holds E and H for all sources and frequencies, and the edge values of one while it converts them."""
    return (
        48.0 * prod(mesh.cells) * (1 + mesh.site.grid_map.is_moved) * (2 * len(mesh.survey.sources) * frequencies + 6)
    )


def whole_fields(
    formulation: Formulation,
    discrete: Discretisation,
    iteration: Iteration,
    reduced: ReducedModel,
    frequencies: np.ndarray,
    interruptions: Interruptions,
) -> Fields | None:
    """The fields of the sources, which must be the block. Collective; None on other ranks than 0, or if interrupted."""
    comm, mesh, shifts = iteration.comm, formulation.mesh, 2j * np.pi * frequencies
    sources = mesh.survey.sources
    solutions = iteration.solutions(reduced, shifts, interruptions)
    if solutions is None:
        return None
    upright = Upright(mesh) if comm.is_root else None
    electric, magnetic = np.empty((2, len(sources), len(shifts), 3, *(upright.cells if upright else [0])), complex)
    for i, j in np.ndindex(len(sources), len(shifts)):
        parts = comm.gather(discrete.edge_integrals(sources[i].strength * solutions[j, i]))
        if upright:
            potential = np.zeros(formulation.grid.size + 1, complex)  # the last one stands for the boundary
            for numbers, integrals in parts:
                potential[numbers] = integrals
            electric[i, j], magnetic[i, j] = map(upright.sample, formulation.fields_at_centres(potential, shifts[j]))
    if not upright:
        return None
    return Fields(tuple(s.name for s in sources), frequencies, upright.nodes, upright.resistivity, electric, magnetic)
