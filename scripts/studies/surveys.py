"""The parts of scripts/survey_benchmark.py. Each yields rows of (job, pkn, what it is set against, ratio, accuracy)."""

import os
import subprocess
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

import h5py
import numpy as np
from oracles.random_surveys import random_survey

from pkn import InputError, earth
from pkn.earth.readers.describe import describe
from pkn.earth.solve.plan import PlanRequest, make_plan
from pkn.krylov.choice import Choice
from pkn.parallel.memory import format_bytes
from studies import csem, everyday, hills
from studies.jobs import EXAMPLES, write_model

Rows = Iterator[tuple[str, ...]]
_FIRST_UNSEEN_SEED = 5000
_PROBE_STEPS = 150  # a polynomial run that is predicted to lose by far is timed on these steps, and scaled


@dataclass(frozen=True)
class SurveyBench:
    folder: Path
    release: Path | None  # a checkout of the release to compare with
    published: Path | None  # holds csem-benchmark/ and marine-transient/

    def csem(self) -> Rows:
        model = EXAMPLES / "csem_block.toml"
        (alone, single), (seconds, response) = self._job(model), self._job(model, ranks=2)
        detail = format_bytes(sum(response.record.info["memory"]))
        if self.published:
            mean = csem.published(self.published / "csem-benchmark").mean(axis=0)
            detail += ", median {:.2%}, 90% within {:.2%}".format(
                *np.percentile(csem.differences(response.values.ravel(), mean), [50, 90])
            )
        yield self._against_release("CSEM block, two ranks", model, 2, seconds, detail)
        one, two = (each.record.info["timings"]["lanczos"] for each in (single, response))
        yield _row("CSEM block, from one rank to two", seconds, "one rank", alone, f"its steps alone: {one / two:.2f}×")

    def land(self) -> Rows:
        model = EXAMPLES / "land_tem.toml"
        yield self._against_release("land transient", model, 1, self._job(model)[0])

    def marine(self) -> Rows:
        model = write_model(everyday.MARINE_BLOCK, self.folder / "marine.toml")
        (seconds, response), detail = self._job(model), ""
        if self.published:
            with h5py.File(self.published / "marine-transient" / "3D-Block.h5") as file:
                expected = np.interp(np.log(np.asarray(response.times)), np.log(file["times"]), file["egd_tg"])
            detail = f"within {abs(response.values.ravel() / expected - 1).max():.2%} of the published emg3d"
        yield self._against_release("marine transient over a block", model, 1, seconds, detail)

    def hills(self) -> Rows:
        model = hills.write_model(self.folder)
        seconds, response = self._job(model)
        started = perf_counter()
        expected = hills.solve_with_emg3d(model, 1e-6)
        detail = f"within {abs(response.values[0] / expected - 1).max():.2%} of emg3d"
        yield _row("hills and random rock, three frequencies", seconds, "emg3d", perf_counter() - started, detail)

    def everyday(self) -> Rows:
        self._seconds(["maxwell3d", "--steps", 5, "--no-plot"], 2)
        default = self._seconds(["maxwell3d"], 2)
        for name, (model, size) in everyday.SURVEYS.items():
            for label, variant in ((name, model), (f"{name}, with a box", everyday.with_box(model, size))):
                seconds = self._job(write_model(variant, self.folder / "model.toml"))[0]
                yield _row(label, seconds, "the paper's job", default)

    def size(self) -> Rows:
        """The total field of one earth at 10^(1/3) times the cells along each axis, without start-up."""
        options = "--method", "rational", "--no-plot"
        for name, refine in (("land_tem", 1.0), ("csem_block", 0.7)):
            small, large = (
                self._job(EXAMPLES / f"{name}.toml", "--refine", r, *options, tries=1)[1].record.info
                for r in (refine, refine * 10 ** (1 / 3))
            )
            cells, seconds, memory = (
                measure(large) / measure(small)
                for measure in (lambda i: i["unknowns"], lambda i: i["timings"]["lanczos"], lambda i: sum(i["memory"]))
            )
            times = f"{large['timings']['lanczos']:.1f} s", f"{small['timings']['lanczos']:.1f} s"
            yield (
                f"{name} at {cells:.1f} times the unknowns",
                *times,
                f"{seconds:.1f}×",
                f"{memory:.1f} times the memory",
            )

    def auto(self) -> Rows:
        """Random layered surveys, every second one with a box, at 0.6 of the default fineness and on one grid."""
        warnings.simplefilter("ignore")
        for method in ("rational", "polynomial"):  # loads the kernels
            earth.simulate(EXAMPLES / "land_tem.toml", refine=0.3, steps=2, method=method)
        ratios, chosen = [], []
        for seed in range(_FIRST_UNSEEN_SEED, _FIRST_UNSEEN_SEED + 20):
            model = random_survey(seed)
            model = _with_random_box(model, seed) if seed % 2 else model
            nodes = make_plan(describe(model), PlanRequest(refine=0.6)).mesh.nodes
            model |= {"grid": dict(zip("xyz", nodes, strict=True))}
            seconds = {"rational": _solving_seconds(model, "rational", np.inf)}
            seconds["polynomial"] = _solving_seconds(model, "polynomial", 5 * seconds["rational"])
            chosen.append(make_plan(describe(model)).choice.method)
            ratios.append(seconds[chosen[-1]] / min(seconds.values()))
        detail = f"{chosen.count('rational')} rational; the better method in {ratios.count(1.0)}"
        yield "auto on 20 random models, at worst", "", "the better method", f"{1 / max(ratios):.2f}×", detail

    def _job(self, model: Path, *options: Any, ranks: int = 1, tries: int = 2) -> tuple[float, earth.Response]:
        """The best of some tries, the first of which may have to fill the cache."""
        seconds = min(self._seconds(["run", model, *options], ranks) for _ in range(tries))
        return seconds, earth.load(self.folder / "run.h5")

    def _against_release(self, job: str, model: Path, ranks: int, seconds: float, detail: str = "") -> tuple[str, ...]:
        if self.release is None:
            return job, f"{seconds:.1f} s", "", "", detail
        self._seconds(["run", model, "--steps", 2, "--no-plot"], ranks, self.release)
        return _row(job, seconds, "the release", self._seconds(["run", model], ranks, self.release), detail)

    def _seconds(self, arguments: list[Any], ranks: int, code: Path | None = None) -> float:
        """From start to exit."""
        command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-m", "pkn", *map(str, arguments)]
        environment = os.environ | ({"PYTHONPATH": str(code)} if code else {})
        started = perf_counter()
        done = subprocess.run(
            [*command, "--out", "run.h5"], cwd=self.folder, env=environment, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(f"{' '.join(command)} ended with status {done.returncode}:\n{done.stderr[-2000:]}")
        return perf_counter() - started


def _row(job: str, seconds: float, peer: str, theirs: float, detail: str = "") -> tuple[str, ...]:
    return job, f"{seconds:.1f} s", f"{peer}, {theirs:.1f} s", f"{theirs / seconds:.1f}×", detail


def _with_random_box(model: dict[str, Any], seed: int) -> dict[str, Any]:
    random, description = np.random.default_rng(seed), describe(model)
    survey, is_ground = description.survey, ~description.overview.materials.is_air[0, 0]
    size = (survey.diameter or 10.0) * random.uniform(0.3, 1)
    top = min(survey.bounds[2, 0], np.append(description.overview.planes[2], np.inf)[is_ground].max()) - size / 3
    x, y = survey.bounds[:2].mean(axis=1)
    bounds = {"x": [x - size / 3, x + size], "y": [y - size, y + size / 2], "z": [top - size, top]}
    return model | {"box": bounds | {"resistivity": 10 ** random.uniform(0, 2.5)}}


def _solving_seconds(model: dict[str, Any], method: str, enough: float) -> float:
    """A run that its first steps show to need more than `enough` seconds is scaled from them to its predicted steps."""

    def timed(**options: Any) -> float:
        started = process_time()
        earth.simulate(model, method=method, **options)
        return process_time() - started

    try:
        if method == "polynomial":
            steps = make_plan(describe(model), PlanRequest(choice=Choice(method, ""))).cost().steps
            set_up = min(timed(steps=1) for _ in range(2))
            scaled = (timed(steps=_PROBE_STEPS) - set_up) * steps / _PROBE_STEPS
            if scaled > enough:
                return scaled
        return timed()
    except InputError:
        return np.inf
