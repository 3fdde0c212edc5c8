"""The response and a gradient of an airborne line over an earth that differs in every cell, beside a release."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from studies.derivatives.cases import axis, relative_error
from studies.jobs import write_model
from studies.peers.release import scaled
from studies.peers.timing import Machine, Row, Time, spread
from studies.stations import helicopter

_PROGRAM = Path(__file__).with_name("gradient_job.py")
_SPACING = 10.0


def row(machine: Machine, count: int = 500) -> Row:
    along = _SPACING * np.arange(count)
    positions = np.column_stack([along, 0 * along, 35 + 5 * np.sin(along / 170)])
    cells = _write_earth(along[-1], machine.folder / "earth.npz")

    def run(chosen: np.ndarray | slice, also: Sequence[int] = (), *, is_released: bool = True) -> float:
        model = helicopter.model(positions[chosen], has_conductor=False) | {"grid": {"automatic": True}}
        model |= {"earth": {"file": "earth.npz"}, "layer": [{"z": [0, np.inf], "resistivity": 1e8}]}
        write_model(model, machine.folder / "model.toml")
        return machine.python([_PROGRAM, *also], machine.cores, is_released=is_released)

    sample, theirs = scaled(machine, count, run)
    old = dict(np.load(machine.folder / "gradient.npz"))
    run(slice(machine.cores), is_released=False)  # compiles
    seconds = run(slice(None), sample.tolist(), is_released=False)
    new = dict(np.load(machine.folder / "gradient.npz"))
    difference = spread(np.abs(old["secondary"] / new["secondary"] - 1))
    difference += f"; the gradients by {relative_error(old['gradient'], new['gradient']):.2%} in the 2-norm"
    name = f"response and gradient: {count} airborne stations, {cells:,} cells"
    return Row(name, Time(seconds - float(new["extra"]), machine.cores), "the release", theirs, difference)


def _write_earth(length: float, path: Path) -> int:
    """Smooth, random rock of about 30 to 300 Ωm. Returns the number of cells."""
    x, y = axis(-100, length + 100, 25, 3, 3, 2), axis(-100, 100, 40, 3, 3, 2)
    z = -np.append(0, np.cumsum(4 * 1.2 ** np.arange(12)))[::-1]
    noise = gaussian_filter(np.random.default_rng(0).standard_normal([len(a) - 1 for a in (x, y, z)]), 2)
    np.savez(path, x=x, y=y, z=z, resistivity=100 * np.exp(0.6 * noise / noise.std()))
    return noise.size
