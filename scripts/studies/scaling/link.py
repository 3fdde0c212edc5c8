"""The projections' models against real steps on two hosts, over links of several kinds."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from studies.jobs import run_job
from studies.scaling import projection, rational, rational_projection
from studies.scaling.launching import SCRIPTS, run_module
from studies.scaling.network import Network
from studies.scaling.study import Point

HEADER = ["method", "link", "set_us", "set_GB_s", "latency_us", "GB_s", "predicted_ms", "measured_ms", "ratio"]
HEADER += ["drift"]
FASTEST = Network(0, 1e10)  # more than the relay can carry


@dataclass(frozen=True)
class Trial:
    """A job on two ranks, whose costs were measured on one host."""

    method: str
    sweep: float  # the seconds of work in a step that a transfer is compared with
    size: float  # the bytes that a rank sends in a step
    predict: Callable[[Network], float]
    measure: Callable[[str], tuple[float, float]]  # under a launcher: a step's seconds, and its work's over one host's


def two_hosts(link: Network) -> str:
    return shlex.join(
        [str(SCRIPTS.parent / "hpc" / "two-hosts"), f"{1e6 * link.latency:g}", f"{link.bandwidth / 1e9:g}"]
    )


def ping_pong(launcher: str) -> Network:
    return Network(**run_module("ping_pong", [], 2, launcher))


def polynomial_trial(
    cells: tuple[int, ...], sources: int, steps: int, folder: Path, petsc_options: Sequence[str]
) -> Trial:
    def measure(launcher: str) -> tuple[float, float]:
        arguments = ["maxwell3d", "--sources", sources, "--cells", *cells, "--steps", steps, *petsc_options]
        point = Point(run_job(arguments, 2, folder / "link.h5", launcher)[0].info, True)
        return point.step_seconds(), point.step_seconds("stencil") / work.stencil

    (work,) = projection.rehearse(cells, sources, [2], "mpiexec")
    return Trial("polynomial", work.stencil, work.halo_bytes, work.step, measure)


def rational_trial(cells: tuple[int, ...], steps: int, folder: Path, petsc_options: Sequence[str]) -> Trial:
    model = rational.write_model(folder, cells)

    def run(launcher: str, is_timed: bool = True) -> rational.Steps:
        return rational.take_steps(model, steps, 2, launcher, petsc_options, is_timed=is_timed, is_distributed=True)

    def measure(launcher: str) -> tuple[float, float]:
        seconds = run(launcher).seconds
        return seconds["step"], seconds["transforms"] / timed.seconds["transforms"]

    counted, timed = run("mpiexec", is_timed=False), run("mpiexec")
    (job,) = rational_projection.rehearse(timed, [(timed.cells, 2)], "mpiexec")
    return Trial(
        "rational",
        timed.seconds["step"],
        counted.counts["halo_bytes"] + counted.counts["multigrid_bytes"],
        lambda network: sum(rational_projection.predict(job, timed, job, counted, network).values()),
        measure,
    )


def links(trial: Trial) -> dict[str, Network]:
    """Links that matter to this job on this machine. On the first, a step's delays add up to a sweep."""
    crossings = trial.predict(Network(101, FASTEST.bandwidth)) - trial.predict(Network(100, FASTEST.bandwidth))
    return {
        "latency-bound": Network(trial.sweep / crossings, FASTEST.bandwidth),
        "transfer of half a sweep": Network(0, trial.size / (trial.sweep / 2)),
        "transfer of two sweeps": Network(0, trial.size / (2 * trial.sweep)),
    }


def check(trial: Trial) -> list[list[str]]:
    """The model gets the latency and the bandwidth that a ping-pong finds, and nothing else from the link."""
    rows = []
    for name, link in {"none: one host": None, **links(trial)}.items():
        print(f"The {trial.method} iteration, link: {name}", flush=True)
        launcher = two_hosts(link) if link else "mpiexec"
        found = ping_pong(launcher)
        predicted, (measured, drift) = trial.predict(found), trial.measure(launcher)
        times = [f"{1e3 * predicted:.1f}", f"{1e3 * measured:.1f}", f"{measured / predicted:.2f}", f"{drift:.2f}"]
        rows.append([trial.method, name, *_speeds(link), *_speeds(found), *times])
    return rows


def _speeds(link: Network | None) -> list[str]:
    return [f"{1e6 * link.latency:.0f}", f"{link.bandwidth / 1e9:.3g}"] if link else ["-", "-"]
