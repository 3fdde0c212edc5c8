"""Running the pkn command as a user does."""

import json
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import pkn
from pkn.results.run import Run

EXAMPLES = Path(__file__).parents[2] / "examples"


def command_line(arguments: Sequence[Any], ranks: int, launcher: str = "mpiexec") -> list[str]:
    """An empty launcher starts one plain process."""
    launch = [*shlex.split(launcher), "-n", str(ranks)] if launcher else []
    return [*launch, sys.executable, "-m", "pkn", *map(str, arguments)]


def run_job(arguments: Sequence[Any], ranks: int, out: Path, launcher: str = "mpiexec") -> tuple[Run, float]:
    """The result, and the seconds from start to exit. The job's output goes to a log beside its result."""
    log, words = out.with_suffix(".log"), [arguments[0], "--out", out, "--no-plot", *arguments[1:]]
    with log.open("w") as stream:
        started = perf_counter()
        done = subprocess.run(command_line(words, ranks, launcher), stdout=stream, stderr=stream, check=False)
        seconds = perf_counter() - started
    if done.returncode:
        sys.exit(f"the job on {ranks} rank(s) ended with status {done.returncode}:\n{log.read_text()[-2000:]}")
    return pkn.load(out), seconds


def write_model(model: dict[str, Any], path: Path) -> Path:
    path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in model.items()))
    return path


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, str | bool):
        return json.dumps(value)
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list | tuple | np.ndarray) else str(value)
