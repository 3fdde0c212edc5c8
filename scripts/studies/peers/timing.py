"""How both sides are timed, and a row of the table."""

import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from pkn import earth
from pkn.results.run import Run
from studies.derivatives.cost import timed
from studies.jobs import run_job, write_model

HEADER = ("job", "pkn", "cores", "peer", "its time", "cores", "pkn is", "the answers differ by")


@dataclass(frozen=True)
class Time:
    seconds: float
    cores: int
    remark: str = ""

    def cells(self) -> tuple[str, str]:
        return f"{_rounded(self.seconds)} s" + f" ({self.remark})" * bool(self.remark), str(self.cores)


@dataclass(frozen=True)
class Row:
    job: str
    ours: Time
    peer: str
    theirs: Time
    difference: str

    def cells(self) -> tuple[str, ...]:
        ratio = self.theirs.seconds / self.ours.seconds
        verdict = f"{_rounded(ratio)}× faster" if ratio >= 1 else f"**{_rounded(1 / ratio)}× slower**"
        verdict = "as fast" if _rounded(max(ratio, 1 / ratio)) == _rounded(1) else verdict
        return self.job, *self.ours.cells(), self.peer, *self.theirs.cells(), verdict, self.difference


@dataclass(frozen=True)
class Machine:
    cores: int
    folder: Path
    cells: tuple[int, ...]  # of the paper's grid
    release: Path | None = None  # a checkout of an earlier one
    share: float = 0.1  # of the stations, on which the release is timed
    _surveys: dict[tuple[str, int], tuple[earth.Response, Time]] = field(default_factory=dict)

    def job(self, arguments: Sequence[Any], ranks: int, tries: int = 2) -> tuple[Run, Time]:
        """From start to exit. It is the best of some tries, as the first may have to compile."""
        launcher = "mpiexec" if ranks > 1 else ""
        runs = [run_job(arguments, ranks, self.folder / "run.h5", launcher) for _ in range(tries)]
        return runs[-1][0], Time(min(seconds for _, seconds in runs), ranks)

    def survey(self, model: dict[str, Any], ranks: int, tries: int = 2) -> tuple[earth.Response, Time]:
        """Rows that ask for the same job share one timing."""
        path = write_model(model, self.folder / "model.toml")
        if (key := (path.read_text(), ranks)) not in self._surveys:
            time = self.job(["run", path], ranks, tries)[1]
            self._surveys[key] = self.last_response(), time
        return self._surveys[key]

    def released_survey(self, model: dict[str, Any], ranks: int) -> float:
        """The seconds of one run of the release."""
        path = write_model(model, self.folder / "model.toml")
        return self.python(["-m", "pkn", "run", path, "--out", "run.h5", "--no-plot"], ranks, is_released=True)

    def last_response(self) -> earth.Response:
        return earth.load(self.folder / "run.h5")

    def python(self, arguments: Sequence[Any], ranks: int, *, is_released: bool) -> float:
        """The seconds from start to exit of a program in the folder, which imports this pkn or the release."""
        command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, arguments)]
        environment = os.environ | ({"PYTHONPATH": str(self.release)} if is_released else {})
        started = perf_counter()
        done = subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{' '.join(command)} ended with status {done.returncode}:\n{done.stderr[-2000:]}")
        return perf_counter() - started

    def solves(self, solve: Callable[..., Any], sample: Sequence[tuple], total: int) -> tuple[np.ndarray, Time]:
        """The answers to a sample of `total` independent solves, and the processor time of all over the cores."""
        cores = min(self.cores, total)
        with ProcessPoolExecutor(cores, get_context("spawn"), _load_kernels) as pool:
            seconds, answers = zip(*pool.map(_timed, [solve] * len(sample), sample), strict=True)
        remark = f"scaled from {len(sample)} of {total} solves" * (len(sample) < total)
        return np.array(answers), Time(sum(seconds) / len(sample) * total / cores, cores, remark)


def warm(work: Callable[[], Any]) -> tuple[Any, Time]:
    """The result and the best of three times of short work in this process, or of as many as take half a second."""
    times: list[float] = []
    while len(times) < 3 or sum(times[1:]) < 0.5:
        seconds, result = timed(work)
        times.append(seconds)
    return result, Time(min(times), 1)


def beside_empymod(ours: np.ndarray, theirs: np.ndarray) -> str:
    """From the errors of both against empymod at its most accurate."""
    return f"from an accurate empymod: pkn {np.max(ours):.3%} at most, the peer {np.max(theirs):.3%}"


def spread(errors: np.ndarray) -> str:
    return f"{np.median(errors):.2%} (median), {np.max(errors):.2%} at most"


def _timed(solve: Callable[..., Any], arguments: tuple) -> tuple[float, Any]:
    return timed(lambda: solve(*arguments))


def _load_kernels() -> None:
    """Imports and compiling are no part of a peer's time."""
    import emg3d
    import empymod

    mesh = emg3d.TensorMesh([np.ones(8)] * 3, (-4, -4, -4))
    emg3d.solve_source(emg3d.Model(mesh, 1.0), emg3d.TxElectricPoint((0, 0, 0, 0, 0)), 1.0, verb=-1)
    empymod.dipole([0, 0, 1], [1, 0, 1], [0], [1, 2], 1.0, verb=0)


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):,g}"
