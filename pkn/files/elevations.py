"""Heights of the ground, from an XYZ table or an ESRI ASCII grid."""

import io
import re
from collections.abc import Callable

import numpy as np

from pkn.errors import InputError
from pkn.files.number_lines import Line, Numbers, is_title, read_plain_text, split_lines
from pkn.files.table_reader import POSITION, read_columns
from pkn.files.text import FilePath, shorten

_HEADINGS = {**POSITION, "z": (*POSITION["z"], "height", "topo", "topography", "altitude", "dem")}
_ESRI_KEYS = "ncols nrows xllcorner xllcenter yllcorner yllcenter cellsize dx dy nodata_value".split()  # noqa: SIM905
_USUAL_NO_DATA = (-9999, -99999, -999999, -32767, -32768)
_HUGE = 1e30  # the largest single-precision number also marks missing data


def read_elevations(path: FilePath) -> tuple[np.ndarray, list[str]]:
    """Points (n, 3) with distinct x and y, and warnings."""
    text = read_plain_text(path, "an XYZ table or an ESRI ASCII grid (gdal_translate -of AAIGrid makes one)")
    is_esri = re.search(r"""^[\s"']*n(?:cols|rows)\b""", text[:4096], re.IGNORECASE | re.MULTILINE)
    return _read_esri(path, split_lines(text)) if is_esri else _read_xyz(path, text)


def distinct_points(points: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    """Without repeated points. `place` names a row, for the message about two heights at one x and y."""
    order = np.lexsort((points[:, 1], points[:, 0]))
    steps = np.diff(points[order], axis=0)
    repeats = ~steps[:, :2].any(axis=1)
    if len(clashes := np.flatnonzero(repeats & (steps[:, 2] != 0))):
        earlier, later = order[clashes[0] : clashes[0] + 2]
        raise InputError(
            f"{place(later)}: the height here is {points[later, 2]:.10g} m, but {points[earlier, 2]:.10g} m was given "
            f"for the same x and y ({place(earlier).rpartition(', ')[2]})"
        )
    return points[order[np.append(True, ~repeats)]]


def _read_xyz(path: FilePath, text: str) -> tuple[np.ndarray, list[str]]:
    points = _bare_rows(text)
    if points is None:
        columns = read_columns(path, _HEADINGS, "xyz")
        points, lines = columns.positions(), np.array(columns.lines)
    else:
        lines = np.arange(len(points)) + 1
    is_missing = np.isin(points[:, 2], _USUAL_NO_DATA) | (np.abs(points[:, 2]) > _HUGE)
    concerns = _about_gaps(path, lines, is_missing)
    points, lines = points[~is_missing], lines[~is_missing]
    return distinct_points(points, lambda row: f"{path}, line {lines[row]}"), concerns


def _bare_rows(text: str) -> np.ndarray | None:
    """A fast path for files that hold only rows of three numbers, as large ones do. None for any other."""
    if not re.match(r"\s*[-+.\d]", text):
        return None
    try:
        points = np.loadtxt(io.StringIO(text), comments=None, ndmin=2)
    except ValueError:
        return None
    return points if points.shape == (text.rstrip().count("\n") + 1, 3) and np.isfinite(points).all() else None


def _read_esri(path: FilePath, lines: list[Line]) -> tuple[np.ndarray, list[str]]:
    """Rows run from north to south, and each height belongs to the centre of its cell."""
    head, start = _esri_head(path, lines)

    def entry(*keys: str) -> float:
        if not (given := [key for key in keys if key in head]):
            raise InputError(f"{path}: the head of this ESRI ASCII grid lacks {' or '.join(keys)}")
        if not np.isfinite(value := head[given[0]].values[0]):
            raise head[given[0]].error(0, f"{given[0]} must be finite")
        if keys[0] in ("ncols", "nrows", "dx", "dy") and (value <= 0 or (keys[0][0] == "n" and value % 1)):
            raise head[given[0]].error(0, f"{given[0]} must be a positive{' whole' * (keys[0][0] == 'n')} number")
        return float(value)

    columns, rows = int(entry("ncols")), int(entry("nrows"))
    numbers = Numbers.of(path, lines[start:])
    numbers.require_count(rows * columns, f"the head says {rows} rows of {columns} columns")
    axes = []
    for name, count in (("x", columns), ("y", rows)):
        centres = np.arange(count) + 0.5 * (f"{name}llcenter" not in head)
        axes.append(entry(f"{name}llcenter", f"{name}llcorner") + entry(f"d{name}", "cellsize") * centres)
    no_data = head["nodata_value"].values if "nodata_value" in head else ()
    is_missing = np.isin(numbers.values, [*no_data, *_USUAL_NO_DATA]) | ~(np.abs(numbers.values) < _HUGE)
    concerns = _about_gaps(path, numbers.lines, is_missing)
    from scipy.ndimage import distance_transform_edt  # slow to import

    nearest = distance_transform_edt(is_missing.reshape(rows, columns), return_distances=False, return_indices=True)
    heights = numbers.values.reshape(rows, columns)[tuple(nearest)]
    return np.stack([*np.meshgrid(axes[0], axes[1][::-1]), heights], axis=-1).reshape(-1, 3), concerns


def _esri_head(path: FilePath, lines: list[Line]) -> tuple[dict[str, Numbers], int]:
    """The entries, and the index of the first line of heights. A title may stand above them."""
    head: dict[str, Numbers] = {}
    for index, (number, words) in enumerate(lines):
        key, values = words[0].lower().rstrip(":=").replace("centre", "center"), [w for w in words[1:] if w != "="]
        if key in _ESRI_KEYS:
            if len(values) != 1 or key in head:
                raise InputError(f"{path}, line {number}: expected {key} once, with one number")
            head[key] = Numbers.of(path, [(number, values)])
        elif head and is_title(lines[index]) and len(words) == 2:
            raise InputError(
                f"{path}, line {number}: {shorten(words[0])!r} is no number, nor one of {', '.join(_ESRI_KEYS)}"
            )
        elif head:
            return head, index
    return head, len(lines)


def _about_gaps(path: FilePath, lines: np.ndarray, is_missing: np.ndarray) -> list[str]:
    if is_missing.all():
        raise InputError(f"{path}: every height is marked as missing")
    if not is_missing.any():
        return []
    return [
        f"{path}, line {lines[np.argmax(is_missing)]}: {np.count_nonzero(is_missing):,} of {len(is_missing):,} heights "
        "are marked as missing, from this line on; they are filled in from their neighbours"
    ]
