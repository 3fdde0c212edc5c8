"""What the programs share. It runs under every release, so it uses nothing that the first one lacks."""

import csv
import gzip
import io
import json
import signal
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from pkn.cli import _execute
from pkn.parallel.comm import Comm

DATA = Path(__file__).parents[1] / "data"
ROUNDING = 1e-9  # between two evaluations of one stored file
SAME_GRID = 1e-5  # between two runs on one grid, each to 1e-7 or better
OTHER_GRID = 0.03  # between two automatic grids, each good to 1.5%
_WEAK = 1e-3  # a smaller share of an array's largest entry is judged against that share
_ERROR_WORDS = ("error", "bound", "change")  # in the headings of columns that a later release may sharpen


def command(line, status=0):
    """Run `pkn LINE` in this process, check its exit status, and return all that it printed."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        try:
            found = _execute(line.split(), Comm())
        finally:
            for number, handler in handlers.items():
                if handler is not None:
                    signal.signal(number, handler)
    assert found == status, f"pkn {line} ended with status {found}:\n{printed.getvalue()}"
    return printed.getvalue()


def assert_close(found, expected, tol, name=""):
    """Entry by entry."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape, f"{name} has the shape {found.shape}, not {expected.shape}"
    largest = abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=tol, atol=tol * _WEAK * largest, err_msg=name)


class Notes:
    """A program's outputs. Without `recorded` they are kept; with it, each is compared with the release's."""

    def __init__(self, recorded=None):
        self.kept, self._recorded = {}, recorded

    def _exchange(self, name, value):
        assert name not in self.kept, f"{name} is noted twice"
        self.kept[name] = json.loads(json.dumps(value, default=_plain))
        return self.kept[name], (self.kept if self._recorded is None else self._recorded)[name]

    def equal(self, name, value):
        found, expected = self._exchange(name, value)
        assert found == expected, f"{name} is {found}, not {expected}"

    def close(self, name, values, tol=ROUNDING):
        values = np.asarray(values)
        parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
        rounded = [np.vectorize(lambda x: float(f"{x:.12g}"), otypes=[float])(part) for part in parts]
        found, expected = self._exchange(name, rounded)
        assert len(found) == len(expected), f"{name} has changed between real and complex"
        assert_close(as_numbers(found), as_numbers(expected), tol, name)

    def errors(self, name, values):
        """Bounds and estimates depend on where a run stops, so only their form is compared."""
        assert not (np.asarray(values) < 0).any(), name
        self.equal(name, np.shape(values))

    def holds(self, name, mapping):
        """A later release may add keys."""
        found, expected = self._exchange(name, dict(mapping))
        assert {key: found.get(key) for key in expected} == expected, name

    def table(self, path, tol):
        """A CSV file, to which a later release may append columns."""
        with open(path, newline="", encoding="utf-8") as stream:
            heading, *rows = csv.reader(stream)
        found, expected = self._exchange(f"{path}: heading", heading)
        assert found[: len(expected)] == expected, f"{path} has the columns {found}, not {expected}"
        for title, cells in zip(expected, zip(*rows, strict=True), strict=False):
            try:
                numbers = np.array(cells, float)
            except ValueError:
                self.equal(f"{path}: {title}", cells)
                continue
            if any(word in title for word in _ERROR_WORDS):
                self.errors(f"{path}: {title}", numbers)
            else:
                self.close(f"{path}: {title}", numbers, tol)


def _plain(item):
    return item.decode() if isinstance(item, bytes) else item.tolist()


def as_numbers(parts):
    return np.array(parts[0]) + 1j * np.array(parts[1]) if len(parts) == 2 else np.array(parts[0])


def recorded(version, name):
    """{part of the program: {name: value}}, as the release gave them."""
    return json.loads((DATA / f"version-{version}" / f"{name}.json").read_text("utf-8"))


def unpack(version):
    """Put a release's samples into the current folder, byte for byte as it wrote them."""
    for path in (DATA / f"version-{version}").iterdir():
        content = path.read_bytes()
        Path(path.name.removesuffix(".gz")).write_bytes(gzip.decompress(content) if path.suffix == ".gz" else content)


def replay(part, expected, *arguments):
    notes = Notes(expected)
    part(notes, *arguments)
    assert notes.kept.keys() == expected.keys()


def is_picture(path):
    return (
        Path(path).read_bytes().startswith({".png": b"\x89PNG", ".pdf": b"%PDF", ".svg": b"<?xml"}[Path(path).suffix])
    )
