"""The figures of docs/matrices.md: how the rational iteration does on stiff matrices, and how well auto chooses."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from time import process_time
from typing import Any

sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parent.parent)]
from pkn.parallel.threads import default_to_one_blas_thread

default_to_one_blas_thread()

import numpy as np

import pkn
from pkn.cli.terminal.tables import print_table
from pkn.krylov.driver import solve
from pkn.linalg.sparse.adapt import as_problem
from pkn.linalg.sparse.mass_operator import with_mass
from pkn.matrix.plan import MatrixPlan
from pkn.parallel.comm import Comm
from pkn.parallel.launch import start
from pkn.quadrature.targets.bound import AllShiftsTarget
from studies import stiff_cases
from studies.stiff_cases import Case

Rows = Iterator[list[str]]


class _Impatient(AllShiftsTarget):
    """Gives up after some processor time, so that the slower method need not be waited for."""

    def __init__(self, case: Case, seconds: float) -> None:
        super().__init__(case.tol, case.shifts)
        self.deadline = process_time() + seconds

    def measure(self, model: Any) -> tuple[float, bool]:
        bound, is_at_floor = super().measure(model)
        return bound, is_at_floor or process_time() > self.deadline


def _timed_run(case: Case, method: str, comm: Comm, patience: float = np.inf) -> tuple[pkn.Run, float]:
    """As `pkn matrix` solves, from the matrices in memory to the run."""
    began, target = process_time(), _Impatient(case, patience)
    problem = as_problem(case.a, case.b, comm)
    problem = problem if case.mass is None else with_mass(problem, case.mass)
    run = solve(problem, MatrixPlan(problem, method, None, target, case.shifts).start, target=target)
    return run, process_time() - began


def _error(values: np.ndarray, exact: np.ndarray) -> float:
    sizes = np.sqrt(np.abs(np.einsum("sii->si", exact)))
    return float(np.max(np.abs(values - exact) / sizes[:, :, None] / sizes[:, None]))


def _best_of_three(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    seconds = []
    for _ in range(3):
        began, outcome = process_time(), work(*arguments)
        seconds.append(process_time() - began)
    return outcome, min(seconds)


def _run(case: Case, method: str, comm: Comm) -> pkn.Run:
    return pkn.block_lanczos(
        case.a, case.b, tol=case.tol, shifts=case.shifts, mass=case.mass, comm=comm.mpi, method=method
    )


def steps(cases: list[Case], comm: Comm, save: Path | None, compare: Path | None) -> Rows:
    answers, earlier = {}, np.load(compare) if compare else None
    for case in cases:
        assert case.shifts is not None
        run = _run(case, "rational", comm)
        answers[case.name] = run.evaluate(case.shifts)
        if comm.is_root:
            error = _error(answers[case.name], earlier[case.name] if earlier else case.exact(case.shifts))
            yield [
                case.name,
                str(len(case.b)),
                str(run.steps),
                run.stop_reason,
                f"{run.info['bound']:.1e}",
                f"{error:.1e}",
            ]
    if save and comm.is_root:
        np.savez(save, **answers)


def _interpolate(model: Any, points: np.ndarray) -> Any:
    """pyMOR's own rational interpolation, in every direction at each point and its conjugate."""
    from pymor.reductors.interpolation import LTIBHIReductor

    directions = np.tile(np.eye(model.dim_input), (2 * len(points), 1))
    return LTIBHIReductor(model).reduce(np.repeat([*points, *points.conj()], model.dim_input), directions, directions)


def _project(model: Any, points: np.ndarray) -> Any:
    """The same model from pyMOR's parts, with one factorisation a point and one basis, as the system is symmetric."""
    from pymor.algorithms.gram_schmidt import gram_schmidt
    from pymor.reductors.basic import LTIPGReductor

    basis = model.solution_space.empty()
    for point in points:
        solutions = (point * model.E - model.A).apply_inverse(model.B.as_range_array())
        basis.append(solutions.real)
        basis.append(solutions.imag)
    basis = gram_schmidt(basis, atol=0, rtol=0)
    return LTIPGReductor(model, basis, basis).reduce()


def _pymor_sweep(case: Case, reduce: Callable[[Any, np.ndarray], Any], count: int, sweep: np.ndarray) -> np.ndarray:
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from scipy.sparse import csc_matrix

    set_log_levels({"pymor": "ERROR"})
    model = LTIModel.from_matrices(csc_matrix(-case.a), case.b, case.b.T, E=csc_matrix(case.mass))
    small = reduce(model, 1j * np.geomspace(sweep[0].imag, sweep[-1].imag, count))
    return np.array([small.transfer_function.eval_tf(shift) for shift in sweep])


def rail(case: Case, comm: Comm) -> Rows:
    """pyMOR gets the fewest points that reach the tolerance. The search for that number is not timed."""
    assert case.shifts is not None
    sweep = 1j * np.geomspace(case.shifts[0].imag, case.shifts[-1].imag, 41)
    exact, width = case.exact(sweep), case.b.shape[1]
    count = next(n for n in range(3, 99) if _error(_pymor_sweep(case, _project, n, sweep), exact) <= case.tol)
    for method in ("rational", "polynomial"):
        order = _run(case, method, comm).steps * width
        values, seconds = _best_of_three(lambda method: _run(case, method, comm).evaluate(sweep), method)
        yield [f"pkn, {method}", str(order), f"{seconds:.2f}", f"{_error(values, exact):.1e}"]
    for name, reduce in (("LTIBHIReductor", _interpolate), ("block solves and LTIPGReductor", _project)):
        values, seconds = _best_of_three(_pymor_sweep, case, reduce, count, sweep)
        yield [f"pyMOR, {name}", str(2 * count * width), f"{seconds:.2f}", f"{_error(values, exact):.1e}"]


def auto(seeds: range, comm: Comm) -> Rows:
    plate = stiff_cases.plate(145).a
    order = np.random.default_rng(0).permutation(plate.shape[0])
    for warm in (plate, plate[order][:, order]):  # compiles the kernels, by diagonals and by rows
        for width in range(1, 5):
            pkn.block_lanczos(warm, np.eye(len(order), width), 2, tol=0.5, shifts=[1e3], comm=comm.mpi)
    for seed in seeds:
        case = stiff_cases.random_case(seed)
        run, taken = _timed_run(case, "auto", comm)
        seconds = {method: _timed_run(case, method, comm, 1.2 * taken)[1] for method in ("polynomial", "rational")}
        shown = [f"{'>' * (time > 1.2 * taken)}{time:.2f}" for time in seconds.values()]
        choice = [run.info["method"], f"{taken:.2f}", *shown, f"{taken / min(seconds.values()):.2f}"]
        yield [str(seed), case.name, "{} × {}".format(*case.b.shape), *choice]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "study", choices=("steps", "rail", "auto"), help="steps also runs under mpiexec; rail needs pyMOR"
    )
    parser.add_argument("--stiff", type=Path, help="a folder of symmetric positive definite .mtx files")
    parser.add_argument("--rail", type=Path, help="a folder with ODE_unit_matrices_*.mat of M-M.E.S.S.")
    parser.add_argument("--save", type=Path, help="steps: write the answers to this .npz file")
    parser.add_argument(
        "--compare", type=Path, help="steps: measure the errors from such a file, not from direct solves"
    )
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(100, 112), metavar=("FIRST", "END"), help="auto: its matrices"
    )
    parser.add_argument("--no-petsc", action="store_true", help="solve as a plain pip install does")
    args = parser.parse_args()
    comm = Comm() if args.no_petsc else start()
    warnings.simplefilter("ignore", pkn.ConvergenceWarning)  # the tables show it
    rails = list(stiff_cases.rails(args.rail)) if args.rail else []
    if args.study == "steps":
        cases = comm.broadcast(
            [stiff_cases.plate(), *rails, *(stiff_cases.collection(args.stiff) if args.stiff else ())]
        )
        header, rows = (
            ["matrix", "rows", "steps", "stopped by", "bound", "error"],
            steps(cases, comm, args.save, args.compare),
        )
    elif args.study == "rail":
        if not rails:
            parser.error("the rail study needs --rail with its files")
        header, rows = ["method", "order", "seconds", "error"], rail(max(rails, key=lambda case: len(case.b)), comm)
    else:
        header = ["seed", "kind", "B", "auto picks", "auto, s", "polynomial, s", "rational, s", "auto / better"]
        rows = auto(range(*args.seeds), comm)
    table = list(rows)
    if comm.is_root:
        print_table(f"{args.study}, on {comm.size} rank(s)", header, table)


if __name__ == "__main__":
    main()
