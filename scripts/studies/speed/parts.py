"""The parts of the benchmark. Each yields rows of (measure, target, result, detail)."""

import json
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import pkn
from pkn.shifts import format_shift
from studies.jobs import command_line, run_job
from studies.speed import task
from studies.speed.multigrid import UNTUNED, choose_emg3d_settings, seconds_by_emg3d
from studies.speed.start_up import OPERATORS, seconds_of_compiling, seconds_to_first_step

Rows = Iterator[tuple[str, str, str, str]]
_STEP_TARGETS = ((1, "8×", "10%", "1.5×"), (6, "5×", "5%", "3.5×"))  # p; the stencil, its halo, a user's matrix
_COMPILED_WIDTHS = (1, 4, 6, 7, 16, 24, 100)
_SOLVES = 6 * len(task.SHIFTS)


@dataclass(frozen=True)
class Bench:
    cells: tuple[int, ...]
    ranks: int
    folder: Path
    release: Path | None = None  # a checkout of an earlier release to compare with

    def steps(self) -> Rows:
        for (width, target, halo_target, matrix_target), times in zip(
            _STEP_TARGETS, self._on_ranks("steps", self.cells), strict=True
        ):
            ours, plain, name = times["stencil"], times["plain"], f"step, p = {width}"
            detail = f"{_ms(ours)} and {_ms(plain)} ({times['plain_route']})"
            yield f"{name}, against plain PETSc", target, f"{plain / ours:.1f}×", detail
            if self.release:
                yield f"{name}, against the release", "1.33×", f"{times['release'] / ours:.2f}×", _ms(times["release"])
            limits = (
                f"memory {_ms(times['memory_limit'])} at {times['bandwidth'] / 1e9:.0f} GB/s, "
                f"arithmetic {_ms(times['arithmetic_limit'])} at {times['flops'] / 1e9:.0f} GFLOP/s"
            )
            tighter = max(times["memory_limit"], times["arithmetic_limit"])
            yield f"{name}, over the tighter limit", "2×", f"{ours / tighter:.1f}×", limits
            total = sum(times["shares"].values())
            profile = ", ".join(f"{section} {seconds / total:.0%}" for section, seconds in times["shares"].items())
            yield f"{name}, the halo's share", halo_target, f"{times['shares']['halo'] / total:.1%}", profile
            for key, label, goal in (
                ("assembled", "", matrix_target),
                ("rough", " with no equal coefficients", ""),
                ("by_rows", " taken as unstructured", ""),
            ):
                yield f"a user's matrix{label}, p = {width}", goal, f"{plain / times[key]:.1f}×", _ms(times[key])

    def start(self) -> Rows:
        checkouts = [None, *filter(None, [self.release])]
        # The first turn fills the caches.
        turns = [[seconds_to_first_step(self.cells, self.ranks, self.folder, c) for c in checkouts] for _ in range(8)]
        ours, *theirs = np.median(turns[1:], axis=0)
        yield "warm start-up, to the first step", "", f"{ours:.2f} s", ""
        for seconds in theirs:
            yield "warm start-up, of the release's", "0.5", f"{ours / seconds:.2f}", f"{seconds:.2f} s"
        for width in _COMPILED_WIDTHS:
            found = {kind: seconds_of_compiling(kind, width, self.ranks) for kind in OPERATORS}
            detail = ", ".join(f"{kind} {seconds:.1f} s" for kind, seconds in found.items())
            yield f"compiling, p = {width}", "10 s", f"{max(found.values()):.1f} s", detail

    def job(self) -> Rows:
        short = self._run("--steps", 60)[0]  # also fills the cache of compiled kernels
        arguments, started = ["maxwell3d", "--cells", *self.cells, "--out", self.folder / "job.h5"], perf_counter()
        subprocess.run(command_line(arguments, self.ranks), stdout=subprocess.DEVNULL, check=True)
        whole, run = perf_counter() - started, pkn.load(self.folder / "job.h5")
        lanczos = run.info["timings"]["lanczos"]
        yield "the default run, start to exit", "", f"{whole:.1f} s", ""
        yield "memory, all ranks", "1.2 GB", _memory(run), f"{_memory(short)} after 60 steps"
        run.evaluate(1j)
        started = perf_counter()
        run.evaluate(np.geomspace(1e-3, 10, 1000) * 1j)
        seconds = perf_counter() - started
        yield "1000 shifts, of the Lanczos time", "5%", f"{seconds / lanczos:.1%}", _ms(seconds)

    def size(self) -> Rows:
        small, large = (self._run("--steps", 3, cells=cells)[0] for cells in (self.cells, task.tenfold(self.cells)))
        times, name = self._on_ranks("size", self.cells), f"{large.info['unknowns'] / small.info['unknowns']:.1f}×"
        yield f"{name} the unknowns: a step", "11×", f"{times['large'] / times['small']:.1f}×", _ms(times["large"])
        ratio = sum(large.info["memory"]) / sum(small.info["memory"])
        yield f"{name} the unknowns: memory", "11×", f"{ratio:.1f}×", _memory(large)

    def emg3d(self) -> Rows:
        goal, half = ("--tol", task.TOLERANCE, "--shifts", *task.SHIFTS), self._half
        exact = self._run(*goal, cells=half)[0].evaluate(task.SHIFTS[0])[0]
        settings, _ = choose_emg3d_settings(task.paper_model(half), task.SHIFTS[0], exact)
        run, ours = self._run(*goal)
        share = run.info["timings"]["bounds"] / run.info["timings"]["lanczos"]
        yield "--tol at 20 shifts, of the Lanczos time", "5%", f"{share:.1%}", f"{run.steps} steps"
        exact = run.evaluate(task.SHIFTS)
        allowed = task.TOLERANCE * np.sqrt(abs(np.einsum("sii,sjj->sij", exact, exact)))
        misses = [
            m for m in range(10, run.steps, 10) if np.any(abs(run.evaluate(task.SHIFTS, steps=m) - exact) > allowed)
        ]
        ours_tuned = self._run("--steps", misses[-1] + 10, "--shifts", *task.SHIFTS)[1]
        solves = [(task.SHIFTS[n], source, exact[n]) for n, source in task.SAMPLE]
        theirs, theirs_tuned = (
            np.mean(seconds_by_emg3d(task.paper_model(self.cells), solves, choice, self.ranks)) * _SOLVES / self.ranks
            for choice in ((settings[0], UNTUNED), settings)
        )
        for stop, pkn_seconds, peer_seconds in (
            ("each at its own tolerance 1e-6", ours, theirs),
            ("each stopped as soon as it is accurate", ours_tuned, theirs_tuned),
        ):
            sample = f"{settings[0]}; scaled from {len(solves)} of {_SOLVES} solves"
            detail = f"{pkn_seconds:.1f} s and {peer_seconds:.0f} s ({sample})"
            yield f"the sweep against emg3d, {stop}", "50×", f"{peer_seconds / pkn_seconds:.0f}×", detail

    def krylov(self) -> Rows:
        found = self._on_ranks("krylov", self.cells)
        ours, theirs = found["pkn"], found["ksp"] * _SOLVES
        sample = f"CG, {found['preconditioner']}; scaled from {len(task.SAMPLE)} of {_SOLVES} solves"
        detail = f"{ours:.1f} s and {theirs:.0f} s ({sample})"
        yield "6 dipoles × 20 real shifts, against KSP", "", f"{theirs / ours:.0f}×", detail
        ours, theirs, difference = found["pkn_exp"], found["mfn"] * 6, f"they differ by {found['mfn_difference']:.0e}"
        detail = f"{ours:.1f} s and {theirs:.0f} s (scaled from 1 of 6 columns); {difference}"
        yield "exp(-tA) at 20 times, against MFN", "", f"{theirs / ours:.0f}×", detail
        yield "exp(-tA), gain of kn over Gauss", "", f"{found['exp_gain']:.0f}×", ""

    def hard(self) -> Rows:
        for (inclusions, shift), ours in zip(task.HARD_CASES, self._on_ranks("hard", self._half), strict=True):
            sigma, exact = task.paper_model(self._half, inclusions), np.array([[complex(ours["value"])]])
            _, theirs = choose_emg3d_settings(sigma, shift, exact)
            name = f"one dipole, s = {format_shift(shift)}, contrast {1 / inclusions:g}, against emg3d"
            detail = f"{ours['seconds']:.1f} s ({ours['steps']} steps) and {theirs:.1f} s, on half the cells an axis"
            yield name, "", f"{theirs / ours['seconds']:.2g}×", detail

    @property
    def _half(self) -> tuple[int, ...]:
        return tuple(n // 2 for n in self.cells)

    def _run(self, *options: Any, cells: tuple[int, ...] | None = None) -> tuple[pkn.Run, float]:
        return run_job(["maxwell3d", "--cells", *(cells or self.cells), *options], self.ranks, self.folder / "run.h5")

    def _on_ranks(self, part: str, cells: tuple[int, ...]) -> Any:
        module = [sys.executable, "-m", "studies.speed.on_ranks", part, *map(str, cells)]
        module += [str(self.release)] if self.release else []
        output = subprocess.check_output(["mpiexec", "-n", str(self.ranks), *module], cwd=Path(__file__).parents[2])
        return json.loads(output.splitlines()[-1])


def _ms(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms"


def _memory(run: pkn.Run) -> str:
    return f"{sum(run.info['memory']) / 1e9:.2f} GB"
