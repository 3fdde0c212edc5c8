"""Running a module of the studies on several ranks."""

import json
import os
import shlex
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

SCRIPTS = Path(__file__).resolve().parents[2]


def run_module(
    name: str, arguments: Sequence[Any], ranks: int, launcher: str, environment: Mapping[str, str] | None = None
) -> Any:
    """What a module of this package prints as a line of JSON."""
    command = [*shlex.split(launcher), "-n", str(ranks), sys.executable, "-m", f"studies.scaling.{name}"]
    done = subprocess.run(
        [*command, *map(str, arguments)],
        cwd=SCRIPTS,
        env={**os.environ, **(environment or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        sys.exit(done.stderr[-2000:].strip() or f"{name} on {ranks} rank(s) ended with status {done.returncode}")
    return json.loads([line for line in done.stdout.splitlines() if line.startswith("{")][-1])
