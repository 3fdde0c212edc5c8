"""Measure pkn against its peers and the machine's limits. It starts mpiexec itself; run nothing beside it."""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # the oracles
from pkn.parallel.threads import default_to_one_blas_thread

default_to_one_blas_thread()
from pkn.problems.cases import MAXWELL3D
from studies.peers import table
from studies.peers.timing import Machine
from studies.speed.parts import Bench

PARTS = ("steps", "start", "job", "size", "emg3d", "krylov", "hard", "peers")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, help="default: all, or with --jobs only peers")
    parser.add_argument("--jobs", nargs="+", choices=table.JOBS, help="the rows of the part peers; default: all")
    parser.add_argument("--cells", nargs=3, type=int, default=MAXWELL3D.cells, help="of the paper's grid")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release, for steps, start and peers")
    parser.add_argument("--share", type=float, default=0.1, help="of the stations, on which peers times the release")
    args = parser.parse_args()
    release = args.release and args.release.resolve()
    if release and not (release / "pkn").is_dir():
        parser.error(f"{release} holds no release of pkn")
    jobs = args.jobs or [job for job in table.JOBS if release or job not in table.AGAINST_RELEASE]
    if not release and (needy := [job for job in jobs if job in table.AGAINST_RELEASE]):
        parser.error(f"--release is needed for {', '.join(needy)}")
    parts = args.parts or (["peers"] if args.jobs else PARTS)
    with tempfile.TemporaryDirectory() as folder:
        if measures := [part for part in parts if part != "peers"]:
            print("| measure | target | result | detail |\n|---|---|---|---|", flush=True)
            bench = Bench(tuple(args.cells), args.ranks, Path(folder), release)
            for part in measures:
                for row in getattr(bench, part)():
                    print(f"| {' | '.join(row)} |", flush=True)
            print()
        if "peers" in parts or args.jobs:
            for line in table.lines(jobs, Machine(args.ranks, Path(folder), tuple(args.cells), release, args.share)):
                print(line, flush=True)
