"""Compare the defaults with empymod on random layered surveys, and with emg3d or finer grids on bodies."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # the oracles
from pkn.parallel.threads import default_to_one_blas_thread

default_to_one_blas_thread()
from oracles.bodies import BODIES

from pkn.cli.terminal.tables import print_table
from studies import scattered
from studies.accuracy import HEADINGS, Trial, body_trial, layered_trial, row, slope_trial


def against_empymod(title: str, seeds: range, trial: Callable[[int], Trial]) -> None:
    trials = []
    for seed in seeds:
        trials.append(last := trial(seed))
        print(f"{seed}, {last.kind}: {last.errors.max():.2%} at most" + ", warned" * last.has_warned, file=sys.stderr)
    rows = [row(kind, [t for t in trials if t.kind == kind]) for kind in sorted({t.kind for t in trials})]
    print_table(f"{title}, against empymod", ["kind", *HEADINGS], [*rows, row("all", trials)])


def over_random_boxes(seeds: range, total_every: int, processes: int, refine: float) -> None:
    trials = []
    for trial in scattered.trials(seeds, total_every, processes, refine):
        trials.append(trial)
        print(trial, file=sys.stderr)
    kinds = {kind: [t for t in trials if t.kind == kind] for kind in sorted({t.kind for t in trials})}
    rows = [[kind, *scattered.row(some)] for kind, some in (kinds | {"all": trials}).items()]
    title = f"Random boxes, against grids 1.5 times as fine; {sum(bool(t.refusal) for t in trials)} refused"
    print_table(title, ["kind", *scattered.HEADINGS], rows)


def over_fixed_boxes(cache: Path | None, method: str) -> None:
    bodies = [body_trial(name, cache, method) for name in BODIES]
    rows = [[*row(body.kind, [body]), f"{body.errors.max():.2%}"] for body in bodies]
    print_table("Boxes, against emg3d", ["model", *HEADINGS, "worst"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--surveys", type=int, help="random layered surveys (default 100, or none with --scattered or --slopes)")
    add("--slopes", type=int, default=0, metavar="COUNT", help="random surveys over half-spaces tilted by 3 to 30°")
    add("--first-seed", type=int, default=1000, help="the grid was tuned on seeds below 150 (default 1000)")
    add("--bodies", action="store_true", help="also compare boxes with emg3d, which takes minutes")
    add("--method", default="auto", help="rational checks the total field instead")
    add("--refine", type=float, default=1.0, help="a factor on the grids of --slopes and --scattered")
    add("--cache", type=Path, metavar="FOLDER", help="keep the other codes' answers here")
    add = parser.add_argument_group("random surveys over boxes").add_argument
    add("--scattered", type=int, default=0, metavar="COUNT", help="compare so many with grids 1.5 times as fine")
    add("--total-every", type=int, default=11, metavar="N", help="and every Nth with the total field (11; 0: none)")
    add("--processes", type=int, default=1, help="share the seeds among so many (default 1)")
    args = parser.parse_args()
    surveys = (0 if args.scattered or args.slopes else 100) if args.surveys is None else args.surveys
    if surveys:
        seeds = range(args.first_seed, args.first_seed + surveys)
        against_empymod("Layers", seeds, partial(layered_trial, cache=args.cache, method=args.method))
    if args.slopes:
        seeds = range(args.first_seed, args.first_seed + args.slopes)
        against_empymod("Slopes", seeds, partial(slope_trial, cache=args.cache, refine=args.refine))
    if args.scattered:
        seeds = range(args.first_seed, args.first_seed + args.scattered)
        over_random_boxes(seeds, args.total_every, args.processes, args.refine)
    if args.bodies:
        over_fixed_boxes(args.cache, args.method)
