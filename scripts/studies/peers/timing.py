"""How both sides are timed, and a row of the table."""

from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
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

    def job(self, arguments: Sequence[Any], ranks: int) -> tuple[Run, Time]:
        """From start to exit. It is the better of two runs, as the first may have to compile."""
        launcher = "mpiexec" if ranks > 1 else ""
        tries = [run_job(arguments, ranks, self.folder / "run.h5", launcher) for _ in range(2)]
        return tries[-1][0], Time(min(seconds for _, seconds in tries), ranks)

    def survey(self, model: Path | dict[str, Any], ranks: int) -> tuple[earth.Response, Time]:
        path = model if isinstance(model, Path) else write_model(model, self.folder / "model.toml")
        time = self.job(["run", path], ranks)[1]
        return earth.load(self.folder / "run.h5"), time

    def solves(self, solve: Callable[..., Any], sample: Sequence[tuple], total: int) -> tuple[np.ndarray, Time]:
        """The answers to a sample of `total` independent solves, and the processor time of all over the cores."""
        cores = min(self.cores, total)
        with ProcessPoolExecutor(cores, get_context("spawn"), _load_kernels) as pool:
            seconds, answers = zip(*pool.map(_timed, [solve] * len(sample), sample), strict=True)
        remark = f"scaled from {len(sample)} of {total} solves" * (len(sample) < total)
        return np.array(answers), Time(sum(seconds) / len(sample) * total / cores, cores, remark)


def warm(work: Callable[[], Any]) -> tuple[Any, Time]:
    """The result and the best of three times of short work in this process."""
    seconds, result = min((timed(work) for _ in range(3)), key=lambda each: each[0])
    return result, Time(seconds, 1)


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
