"""The time before the first step: with a warm cache, and what compiling adds to it.

As a program, `python -m studies.speed.start_up KIND P` sets up block Lanczos on a small grid, and takes two steps.
"""

import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

import pkn
from pkn.krylov.lanczos import Lanczos
from pkn.linalg.operator import Problem
from pkn.linalg.stencil.assembled import assembled
from pkn.parallel.launch import start
from pkn.problems import diffusion2d, maxwell3d
from studies.jobs import command_line

OPERATORS = ("Yee", "Laplace", "matrix")


def seconds_to_first_step(cells: tuple[int, ...], ranks: int, folder: Path, checkout: Path | None) -> float:
    """Of the paper's job, by today's pkn or that in `checkout`: until it reports step 5, less those steps."""
    out = folder / "start.h5"
    command = command_line(["maxwell3d", "--cells", *cells, "--steps", 20, "--no-plot", "--out", out], ranks)
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # a warm start finds Python's bytecode too
    started = perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=checkout, env=environment) as job:
        fifth_step = [perf_counter() - started for line in job.stdout or () if "step 5/" in line][-1]
    run = pkn.load(out)
    return float(fifth_step - 5 * run.info["timings"]["lanczos"] / run.steps)


def seconds_of_compiling(kind: str, width: int, ranks: int) -> float:
    """How much longer a small job takes with an empty cache than with a full one."""
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", __name__, kind, str(width)]

    def seconds(cache: str) -> float:
        started = perf_counter()
        subprocess.run(command, cwd=Path(__file__).parents[2], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
        return perf_counter() - started

    with tempfile.TemporaryDirectory() as cache:
        return seconds(cache) - seconds(cache)


def _take_two_steps(kind: str, width: int) -> None:
    logging.getLogger("pkn").disabled = True  # its notice of compiling would land in the table
    comm = start()
    problem = diffusion2d.build(comm=comm) if kind == "Laplace" else maxwell3d.build((20, 20, 20), 1, comm)
    operator = (assembled(problem) if kind == "matrix" else problem).operator
    sources = np.random.default_rng(comm.rank).normal(size=(operator.rows.local_size, width))
    with Lanczos(Problem(operator, sources)) as lanczos:
        lanczos.step()
        lanczos.step()


if __name__ == "__main__":
    _take_two_steps(sys.argv[1], int(sys.argv[2]))
