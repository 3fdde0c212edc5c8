"""`Run.state_space` against AAA and against pyMOR's balanced truncation. Times are processor seconds."""

import tempfile
from itertools import product
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from scipy.linalg import eigvals
from scipy.sparse.linalg import splu

import pkn
from pkn.cli.terminal.tables import print_table
from pkn.krylov.driver import solve
from pkn.problems import diffusion2d
from pkn.results.band import diagonal_roots, relative_error
from pkn.results.state_space import MEASURES
from studies.reduction_cases import steel_profile

_TOL = 1e-6


def paper_case(steps: int = 570) -> None:
    long_run = solve(diffusion2d.build(), steps=4 * steps)
    run = pkn.Run(long_run.reduced.first(steps), "steps")
    rows = []
    for low in (1e-4, 1e-3):
        shifts = 1j * np.geomspace(low, 1e3 * low, 301)
        truth = long_run.evaluate(shifts)
        print(f"From {low:g}j, the reference is within {relative_error(long_run.error_bound(shifts), truth):.0e}")
        for rule in ("kn", "gauss"):
            values, small = run.evaluate(shifts, rule), run.state_space(shifts, _TOL, rule)
            errors = [f"{relative_error(found - truth, truth):.2e}" for found in (values, small.evaluate(shifts))]
            rows.append([f"{low:g}", f"projection of {rule}", str(small.order), "0", *errors])
            print(f"  pyMOR's transfer function of the written {rule} model differs by {_reload(small, shifts):.0e}")
        order, unphysical = _aaa(shifts, run.evaluate(shifts))
        rows.append([f"{low:g}", "AAA of kn", str(order), str(unphysical), "", ""])
    header = ["lowest |s|", "method", "order", "poles off the negative axis", "error of the rule", "of the model"]
    print_table(f"The paper's 2D case, p = 4, {steps} steps, three decades, to {_TOL:g}", header, rows)


def _reload(small: pkn.StateSpace, shifts: np.ndarray) -> float:
    with tempfile.TemporaryDirectory() as folder:
        small.save(path := Path(folder, "small.mat"))
        theirs = LTIModel.from_mat_file(str(path)).transfer_function.freq_resp(shifts[::10].imag)
    return relative_error(theirs - small.evaluate(shifts[::10]), theirs)


def _aaa(shifts: np.ndarray, values: np.ndarray) -> tuple[int, int]:
    """AAA with poles that all entries share: the order of its realisation, and its poles that no passive F has.

    Support points come in conjugate pairs, so that the result is real. A residue counts with its rank at the tolerance.
    """
    points, data = np.append(shifts, shifts.conj()), np.concatenate([values, values.conj()])
    roots, count = diagonal_roots(data), len(points)
    scales, flat = (roots[:, :, None] * roots[:, None]).reshape(count, -1), data.reshape(count, -1)
    errors, is_free = np.abs(flat / scales).max(axis=1), np.ones(count, bool)
    while errors.max() > _TOL:
        is_free[[errors.argmax(), (errors.argmax() + len(shifts)) % count]] = False
        cauchy = 1 / (points[is_free, None] - points[~is_free])
        loewner = (flat[is_free, :, None] - flat[~is_free].T) * cauchy[:, None] / scales[is_free, :, None]
        weights = np.linalg.svd(loewner.reshape(-1, cauchy.shape[1]), full_matrices=False)[2][-1].conj()
        fitted = cauchy * weights @ flat[~is_free] / (cauchy @ weights)[:, None]
        errors[:] = 0
        errors[is_free] = np.abs((fitted - flat[is_free]) / scales[is_free]).max(axis=1)
    support = points[~is_free]
    arrow = np.block([[np.zeros((1, 1)), weights[None]], [np.ones((len(support), 1)), np.diag(support)]])
    poles = eigvals(arrow, np.diag(np.append(0, np.ones(len(support)))))
    poles, order = poles[np.isfinite(poles)], 0
    for pole in poles:
        residue = np.tensordot(weights / (pole - support), data[~is_free], 1) / -(weights @ (pole - support) ** -2.0)
        reach = (1 / np.abs(points - pole) / scales.min(axis=1)).max()
        order += np.count_nonzero(np.linalg.svd(residue, compute_uv=False) * reach > _TOL)
    return order, int(np.count_nonzero((np.abs(poles.imag) > 1e-6 * np.abs(poles)) | (poles.real > 0)))


def rail(path: str) -> None:
    a, mass, b = steel_profile(path)
    shifts = 1j * np.geomspace(1e-6, 10, 57)
    truth = np.array([b.T @ splu((a + shift * mass).tocsc()).solve(b + 0j) for shift in shifts])
    pkn.block_lanczos(a, b, 2, shifts=shifts, mass=mass, method="rational").evaluate(shifts)  # loads the kernels
    start = process_time()
    reductor = BTReductor(LTIModel.from_matrices(-a.tocsc(), b, b.T, E=mass.tocsc()))
    reductor.reduce(60)
    their_seconds = process_time() - start
    largest = reductor.reduce(min(170, len(reductor.fom.hsv()) - 1)).to_matrices(format="dense")
    rows = []
    for (name, measure), tol in product(MEASURES.items(), (1e-2, 1e-4, 1e-6)):
        start = process_time()
        run = pkn.block_lanczos(a, b, tol=tol / 10, shifts=shifts, mass=mass, method="rational")
        small = run.state_space(shifts, tol, relative_to=name)
        seconds, error = process_time() - start, measure(small.evaluate(shifts) - truth, truth)
        orders = range(1, len(largest[0]) + 1)
        theirs = next((r for r in orders if measure(_truncated(largest, r, shifts) - truth, truth) <= error), "more")
        rows.append([f"{tol:g}", name, f"{error:.1e}", str(small.order), str(theirs), f"{seconds:.2f}"])
    header = ["tol", "relative to", "error", "pkn's order", "balanced truncation's", "pkn's seconds"]
    print_table(f"The steel profile with {len(b):,} unknowns; pyMOR took {their_seconds:.2f} s", header, rows)


def _truncated(matrices: Any, order: int, shifts: np.ndarray) -> np.ndarray:
    """Balanced truncations are nested, so the leading part of a large one is the smaller one."""
    a, b, c, _, e = matrices
    e = np.eye(len(a)) if e is None else e
    pencils = shifts[:, None, None] * e[:order, :order] - a[:order, :order]
    return c[:, :order] @ np.linalg.solve(pencils, b[None, :order])
