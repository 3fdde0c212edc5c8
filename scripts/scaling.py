"""Measure how an iteration scales: strong (one grid) or weak (a grid that grows with the ranks).

`link` checks the models behind the projections on two test hosts, and needs root.
"""

import argparse
import os
import sys
from pathlib import Path

from pkn.cli.arguments import positive_integer, split_petsc_options
from pkn.cli.terminal.tables import print_table
from pkn.files.csv_writer import write_rows
from pkn.parallel.threads import usable_cores
from studies.jobs import run_job
from studies.scaling import link, projection, rational, rational_projection
from studies.scaling.network import LARGE_CELLS, RANKS, Network
from studies.scaling.plot import plot_study
from studies.scaling.study import Point, grown, table

ROOT = Path(__file__).resolve().parents[1]
CELLS = {"polynomial": (80, 100, 120), "rational": (64, 64, 64)}
LINK_CELLS = {"polynomial": (320, 56, 64), "rational": (64, 64, 64)}  # a small cut spares the relay
STEPS = {"polynomial": 200, "rational": 1}

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False, epilog="PETSc options pass through.")
parser.add_argument("study", choices=("strong", "weak", "link"))
parser.add_argument("--method", choices=tuple(CELLS), help="default: polynomial, and for link both")
parser.add_argument("--ranks", nargs="+", type=positive_integer, help="default: 1, 2, 4, … up to the cores")
parser.add_argument("--cells", nargs=3, type=positive_integer, help="in a weak study, a rank's")
parser.add_argument("--sources", type=int, choices=range(1, 7), default=6, help="of the polynomial iteration")
parser.add_argument("--steps", type=positive_integer, help="default: 200 polynomial steps, or one rational step")
parser.add_argument("--cores", type=positive_integer, help="more ranks are not timed (default: the job's or machine's)")
parser.add_argument("--launcher", default="mpiexec")
parser.add_argument("--folder", type=Path, help="for the results (default scaling-STUDY)")
parser.add_argument("--slurm", type=positive_integer, metavar="TASKS", help="submit the study as a job of this size")
parser.add_argument("--latency", type=float, default=2.0, help="of the projection's network, in µs (default 2)")
parser.add_argument("--bandwidth", type=float, default=0.2, help="likewise, in GB/s for each rank (default 0.2)")
words, petsc_options = split_petsc_options(sys.argv[1:])
args = parser.parse_args(words)
if not (args.latency >= 0 and args.bandwidth > 0):
    parser.error("--latency must not be negative, and --bandwidth must be positive")
if args.study == "link" and (args.slurm or args.ranks):
    parser.error("link runs two ranks on this machine, so it takes neither --slurm nor --ranks")

if args.slurm and "SLURM_JOB_ID" not in os.environ:
    words.remove(args.study)
    submit = f"{ROOT}/hpc/submit"
    os.execv(submit, [submit, f"--ntasks={args.slurm}", f"{ROOT}/hpc/{args.study}.sbatch", *words, *petsc_options])

cores = args.cores or int(os.environ.get("SLURM_NTASKS", usable_cores()))
counts = sorted(set(args.ranks or [*(2**n for n in range(cores.bit_length())), cores]))
network = Network(args.latency * 1e-6, args.bandwidth * 1e9)
folder = args.folder or Path(f"scaling-{args.study}")
untimed = f"runs on more than {cores} ranks are oversubscribed and not timed"
projected = f"A PROJECTION, not a measurement: 10⁹ unknowns on a network of {network}"


def report(title: str, name: str, header: list[str], rows: list[list[str]]) -> None:
    print_table(f"\n{title}", header, rows)
    write_rows(folder / f"{name}.csv", header, rows)


def cells_for(method: str, ranks: int) -> tuple[int, ...]:
    cells = grown(tuple(args.cells or CELLS[method]), ranks if args.study == "weak" else 1)
    print(f"{ranks} rank(s) on {' × '.join(map(str, cells))} cells", flush=True)
    return cells


def polynomial_study() -> None:
    job, steps, points = ["maxwell3d", "--sources", args.sources], args.steps or STEPS["polynomial"], []
    # These runs also fill the cache of compiled kernels.
    for _ in range(2):
        idle, _seconds = run_job(
            [*job, "--cells", 13, 13, 13, "--steps", 5], min(2, counts[-1]), folder / "idle.h5", args.launcher
        )
    for ranks in counts:
        arguments = [*job, "--cells", *cells_for("polynomial", ranks), "--steps", steps, *petsc_options]
        run, _seconds = run_job(arguments, ranks, folder / f"ranks-{ranks}.h5", args.launcher)
        points.append(Point(run.info, ranks <= cores))
    title = f"{args.study.capitalize()} scaling, p = {args.sources}"
    report(f"{title}; {untimed}", "scaling", *table(points, min(idle.info["memory"])))
    if timed := [point for point in points if point.is_timed]:
        plot_study(timed, title, folder / "scaling.png")
    if timed and timed[-1].ranks > 1:
        works = projection.rehearse(LARGE_CELLS, args.sources, RANKS, args.launcher)
        report(projected, "projection", *projection.project(works, network))


def rational_study() -> None:
    def run(ranks: int, is_distributed: bool = False) -> rational.Steps:
        model, steps = rational.write_model(folder, cells_for("rational", ranks)), args.steps or STEPS["rational"]
        return rational.take_steps(
            model, steps, ranks, args.launcher, petsc_options, is_timed=ranks <= cores, is_distributed=is_distributed
        )

    runs = [run(ranks) for ranks in counts if ranks <= cores]
    if runs and runs[-1].ranks > 1 and runs[-1].cycle == "shared":
        runs.append(run(runs[-1].ranks, is_distributed=True))
    timed, runs = runs, runs + [run(ranks) for ranks in counts if ranks > cores]
    report(f"{args.study.capitalize()} scaling of a rational step; {untimed}", "rational", *rational.table(runs))
    counted = [one for one in runs if one.knows_multigrid_traffic and not one.is_timed]
    if counted and counts[0] == 1 and timed[-1].cycle == "distributed":
        rows = rational_projection.project(timed[0], timed[-1], counted, network, args.launcher)
        report(projected, "rational-projection", *rows)
    else:
        print("\nA projection needs timed runs on 1 and 2 ranks, and under Open MPI an oversubscribed one on 5 or more")


def link_study() -> None:
    rows = []
    for method in [args.method] if args.method else CELLS:
        cells, steps = tuple(args.cells or LINK_CELLS[method]), args.steps or STEPS[method]
        if method == "polynomial":
            rows += link.check(link.polynomial_trial(cells, args.sources, steps, folder, petsc_options))
        else:
            rows += link.check(link.rational_trial(cells, steps, folder, petsc_options))
    report("A step on two hosts, and the projection's model of it", "link", link.HEADER, rows)


if args.study == "link":
    link.ping_pong(link.two_hosts(link.FASTEST))  # fails at once where there can be no test hosts
folder.mkdir(parents=True, exist_ok=True)
(link_study if args.study == "link" else rational_study if args.method == "rational" else polynomial_study)()
print(f"\nResults are in {folder}")
