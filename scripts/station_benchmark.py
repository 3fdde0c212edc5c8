"""The accuracy and the cost of stations: well logs and helicopter lines, against other codes."""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import numpy as np

from pkn import earth
from pkn.cli.terminal.tables import print_table
from studies.jobs import run_job, write_model
from studies.stations import helicopter
from studies.stations.faulted_log import FaultedLog
from studies.stations.well_log import WellLog

_WEAKEST = 1e-2  # a component is judged against this share of its tensor's largest, if it is weaker


def job(model: dict[str, Any], ranks: int) -> tuple[earth.Response, list[str]]:
    """The response of `pkn run`, and its seconds: from start to exit, of solving, and for each station and core."""
    with tempfile.TemporaryDirectory() as folder:
        path, out = write_model(model, Path(folder, "model.toml")), Path(folder, "result.h5")
        run, seconds = run_job(["run", path], ranks, out)
        response, solving = earth.load(out), run.info["timings"]["lanczos"]
    each = solving * ranks / len(response.values)
    return response, [str(len(response.values)), str(ranks), f"{seconds:.1f}", f"{solving:.1f}", f"{each:.3f}"]


def show(title: str, errors: list[str], rows: list[list[str]]) -> None:
    print_table(title, ["case", "stations", "ranks", "job (s)", "solving (s)", "s a station and core", *errors], rows)


def log_row(name: str, case: WellLog, count: int) -> list[str]:
    (response, costs), exact = job(case.model(count), args.ranks), case.reference(count).imag
    errors = np.abs(response.values.imag - exact)
    tensors = np.linalg.norm(errors, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))
    components = errors / np.maximum(np.abs(exact), _WEAKEST * np.abs(exact).max(axis=(1, 2), keepdims=True))
    return [name, *costs, *(f"{x:.2%}" for x in (np.median(tensors), tensors.max(), components.max()))]


_LOG_ERRORS = ["median tensor", "worst tensor", "worst component"]


def log() -> None:
    cases = {"20 kHz": WellLog(), "20, 100, 400 kHz": WellLog((2e4, 1e5, 4e5))}
    show("The imaginary part against empymod", _LOG_ERRORS, [log_row(name, case, 60) for name, case in cases.items()])


def random_logs() -> None:
    rows = [log_row(f"seed {seed}", WellLog.random(seed), 12) for seed in range(8)]
    show("The imaginary part against empymod", _LOG_ERRORS, rows)


def faults() -> None:
    rows = [log_row(f"seed {seed}", FaultedLog.random(seed), 3) for seed in range(100, 108)]
    show("The imaginary part against a 2D solve for each wavenumber", _LOG_ERRORS, rows)


def ppm_row(name: str, stations: np.ndarray, has_conductor: bool) -> list[str]:
    response, costs = job(helicopter.model(stations, has_conductor), args.ranks)
    chosen = [43, 50, 56] if has_conductor else list(range(len(stations)))
    exact = (helicopter.conductor_ppm if has_conductor else helicopter.layered_ppm)(stations[chosen])
    errors = response.report("ppm")[chosen, 0, 0] - exact
    shares = (errors / exact, errors.real / exact.real, errors.imag / exact.imag)
    return [name, *costs, *(f"{np.abs(share).max():.2%}" for share in shares)]


_PPM_ERRORS = ["worst", "in-phase", "quadrature"]


def layers() -> None:
    show("ppm against empymod", _PPM_ERRORS, [ppm_row("layers", helicopter.line(100), False)])


def conductor() -> None:
    show("ppm at three stations against emg3d", _PPM_ERRORS, [ppm_row("conductor", helicopter.line(100), True)])


def transient() -> None:
    stations = helicopter.line(10)
    response, costs = job(helicopter.transient_model(stations), args.ranks)
    errors = np.abs(response.values[:, 0, 0] / helicopter.transient_reference(stations) - 1)
    row = ["20 gates at 25 Hz", *costs, f"{np.median(errors):.2%}", f"{errors.max():.2%}"]
    show("A gated, repeating transient against empymod", ["median", "worst"], [row])


def scaling() -> None:
    rows = [["20 kHz", *job(WellLog().model(count), ranks)[1]] for count in (60, 600) for ranks in (1, args.ranks)]
    show("The cost of a log", [], rows)


STUDIES = {study.__name__: study for study in (log, random_logs, faults, layers, conductor, transient, scaling)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"of {', '.join(STUDIES)} (default: all)")
parser.add_argument("--ranks", type=int, default=2)
args = parser.parse_args()
if unknown := set(args.studies) - set(STUDIES):
    parser.error(f"unknown study {unknown.pop()!r}")
for name in args.studies or STUDIES:
    STUDIES[name]()
