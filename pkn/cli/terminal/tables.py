"""Results as tables: plain text that is never cut to the width of a terminal, and CSV."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pkn.files.atomic import PathName
from pkn.files.csv_writer import as_text, write_rows
from pkn.results.run import Run
from pkn.shifts import format_shift

_SCREEN_ROWS = 24  # a shortened table fits a standard terminal
_DECIMALS = 10  # on the screen; CSV files have full precision


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print right-aligned columns under a title."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = ["  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in lines]
    print(title, text[0], "  ".join("-" * width for width in widths), *text[1:], sep="\n", flush=True)


@dataclass(frozen=True)
class Matrices:
    """One symmetric matrix and its errors for each label. Entries are counted from 1."""

    title: str
    label_name: str
    labels: np.ndarray  # numbers or text
    values: np.ndarray
    errors: np.ndarray
    error_name: str = "error bound"

    def entries(self) -> list[tuple[int, int]]:
        """The entries that are printed: the upper triangle."""
        return list(zip(*np.triu_indices(self.values.shape[1]), strict=True))

    def show(self, csv_path: PathName | None = None) -> None:
        """Print the whole table; or write it to a file, and print only as much as fits a screen."""
        count, entries = len(self.labels), self.entries()
        if csv_path is None:
            self._print(range(count), entries, lambda *_: _DECIMALS)
            return
        self._write_csv(csv_path)
        labels, first = range(min(count, max(_SCREEN_ROWS // len(entries), 1))), entries[:_SCREEN_ROWS]
        self._print(labels, first, lambda *_: _DECIMALS)
        if hidden := count * len(entries) - len(labels) * len(first):
            print(f"… and {hidden} more rows")
        print(f"Table written to {csv_path}", flush=True)

    def summarise(self, command: str) -> None:
        """Like `show`, but a table that would not fit a screen is cut short. `command` prints it whole."""
        count, p = self.values.shape[:2]
        if count * p * (p + 1) // 2 <= _SCREEN_ROWS:
            self.show()
            return

        def known_decimals(value: complex, error: float) -> int:
            with np.errstate(divide="ignore", invalid="ignore"):
                return int(np.clip(np.nan_to_num(np.log10(np.abs(value) / error) + 1), 3, _DECIMALS))

        diagonal = [(j, j) for j in range(min(p, _SCREEN_ROWS // 2))]
        labels = np.unique(np.linspace(0, count - 1, _SCREEN_ROWS // len(diagonal)).round().astype(int))
        self._print(labels, diagonal, known_decimals)
        print(
            f"These are {len(labels) * len(diagonal)} diagonal entries; `{command}` prints the whole table", flush=True
        )

    def _print(self, labels: Iterable[int], entries: Sequence[tuple[int, int]], decimals: Callable[..., int]) -> None:
        values = self.values
        parts = {"real": values.real, "imag": values.imag} if values.imag.any() else {"value": values.real}
        rows = [
            [
                self.labels[n] if isinstance(self.labels[n], str) else format_shift(self.labels[n]),
                f"{i + 1},{j + 1}",
                *(
                    f"{part[n, i, j] + 0.0:.{decimals(values[n, i, j], self.errors[n, i, j])}e}"
                    for part in parts.values()
                ),
                f"{self.errors[n, i, j]:.1e}",
            ]
            for n in labels
            for i, j in entries
        ]
        print_table(self.title, [self.label_name, "entry", *parts, self.error_name], rows)

    def _write_csv(self, path: PathName) -> None:
        if np.iscomplexobj(self.values):
            names = [f"{self.label_name}_real", f"{self.label_name}_imag", "row", "column", "real", "imag"]
        else:
            names = [self.label_name, "row", "column", "value"]
        rows = (
            [*_cells(self.labels[n]), i + 1, j + 1, *_cells(value), self.errors[n, i, j]]
            for (n, i, j), value in np.ndenumerate(self.values)
        )
        write_rows(path, [*names, self.error_name.replace(" ", "_")], rows)


def _cells(value: complex | str) -> list[float | str]:
    if isinstance(value, str):
        return [as_text(value)]
    return [value.real, value.imag] if isinstance(value, complex) else [value]


def transfer_matrices(run: Run, shifts: np.ndarray, rule: str = "kn", steps: int | None = None) -> Matrices:
    """F(s) with its error bound."""
    title = f"F(s) by the {rule} rule after {steps or run.steps} steps"
    return Matrices(title, "shift", shifts + 0j, run.evaluate(shifts, rule, steps), run.error_bound(shifts, steps))
