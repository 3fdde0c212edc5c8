"""The response and the gradient of a misfit for a marine survey, with both codes on one mesh."""

import warnings

import numpy as np

from pkn.earth import linearise
from studies.derivatives import cases
from studies.derivatives.with_emg3d import emg3d_gradient
from studies.peers.meshes import MULTIGRID
from studies.peers.timing import Machine, Row, warm


def row(machine: Machine) -> Row:
    """An inversion calls a library again and again, so neither side's time includes start-up."""
    model = cases.marine()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the mesh")  # both codes share it, so its own error does not count
        w = cases.misfit_weights(linearise(model).response.values)
        gradient, ours = warm(lambda: linearise(model).jtvec(w))
    solves = [(model | {"frequencies": [f]}, w[..., [n]]) for n, f in enumerate(model["frequencies"])]
    parts, theirs = machine.solves(_at_one_frequency, solves, len(solves))
    difference = f"{cases.relative_error(parts.sum(axis=0), gradient):.2%} in the 2-norm"
    return Row(f"gradient: {gradient.size:,} cells, {len(solves)} frequencies", ours, "emg3d", theirs, difference)


def _at_one_frequency(model: cases.Model, w: np.ndarray) -> np.ndarray:
    return emg3d_gradient(model, w, 1e-4, **MULTIGRID)
