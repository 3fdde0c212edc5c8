"""The mesh and model files of UBC-GIF, for 3D tensor meshes."""

from math import prod

import numpy as np

from pkn.errors import InputError
from pkn.files.number_lines import Line, Numbers, is_title, read_plain_text, split_lines
from pkn.files.text import FilePath

_MOST_CELLS = 100_000  # on one axis; a larger count or repeat is taken for a mistake


def read_ubc_mesh(path: FilePath) -> tuple[np.ndarray, ...]:
    """The nodes in x, y and z, ascending.

    The file has the counts of cells, the top south-west corner, and then the widths going east, north and down. They
    may run over any number of lines, and 4*25 stands for four widths of 25.
    """
    lines = _lines_of(path, "a UBC-GIF mesh file")
    counts = Numbers.of(path, lines[:1])
    if len(counts.values) == 1 and len(lines) > 1 and len(lines[1][1]) == 3:
        raise counts.error(0, "this is a 2D UBC-GIF mesh, which pkn does not read; it needs a 3D tensor mesh")
    if len(counts.values) != 3 or not np.all((counts.values >= 1) & (counts.values <= _MOST_CELLS)):
        raise counts.error(0, "a UBC-GIF mesh begins with three counts of cells, along x, y and z")
    if np.any(counts.values % 1):
        raise counts.error(0, "the counts of cells must be whole numbers")
    corner, cells = Numbers.of(path, lines[1:2]), counts.values.astype(int)
    if len(corner.values) != 3 or not np.isfinite(corner.values).all():
        raise InputError(f"{path}, line {lines[:2][-1][0]}: expected x, y and z of the mesh's top south-west corner")
    if len(lines) > 4 and [len(words) for _, words in lines[2:5]] == [3, 1, 4] and lines[3][1] == [str(len(lines) - 4)]:
        raise InputError(f"{path}: this is a UBC-GIF octree mesh, which pkn does not read; it needs a tensor mesh")
    widths = _widths(path, lines[2:], cells)
    x, y, z = (np.append(0, np.cumsum(part)) for part in np.split(widths, np.cumsum(cells)[:2]))
    return corner.values[0] + x, corner.values[1] + y, corner.values[2] - z[::-1]


def read_ubc_model(path: FilePath, cells: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The values as (columns, nx, ny, nz), and the line of each. The file runs down first, then east, then north."""
    lines = _lines_of(path, "a UBC-GIF model file")
    numbers, count = Numbers.of(path, lines), prod(cells)
    columns = len(lines[0][1]) if len(lines) == count and len(lines[0][1]) <= 3 else 1
    numbers.require_count(columns * count, f"the mesh has {' × '.join(map(str, cells))} cells")
    values, places = (
        array.reshape(cells[1], cells[0], cells[2], columns).transpose(3, 1, 0, 2)[..., ::-1]
        for array in (numbers.values, numbers.lines)
    )
    return values, places


def _lines_of(path: FilePath, expected: str) -> list[Line]:
    lines = split_lines(read_plain_text(path, expected))
    start = next((n for n, line in enumerate(lines) if not is_title(line)), None)
    if start is None:
        raise InputError(f"{path}: the file holds no numbers; pkn expects {expected}")
    return lines[start:]


def _widths(path: FilePath, lines: list[Line], cells: np.ndarray) -> np.ndarray:
    parts = [(number, word.rpartition("*")) for number, words in lines for word in words]
    repeats = Numbers.of(path, [(number, [count if star else "1"]) for number, (count, star, _) in parts])
    widths = Numbers.of(path, [(number, [width]) for number, (*_, width) in parts])
    if len(bad := np.flatnonzero(~np.isin(repeats.values, np.arange(1, _MOST_CELLS + 1)))):
        raise repeats.error(bad[0], "a whole number of cells must stand before a *")
    if len(bad := np.flatnonzero(~((widths.values > 0) & np.isfinite(widths.values)))):
        raise widths.error(bad[0], f"a cell's width must be positive and finite, not {widths.values[bad[0]]:g}")
    cause = f"the first line says {' × '.join(map(str, cells))} cells"
    if len(lines) == 3 and repeats.values.sum() != cells.sum():
        for name, count, (number, _) in zip("xyz", cells, lines, strict=True):
            if (found := repeats.values[repeats.lines == number].sum()) != count:
                raise InputError(f"{path}, line {number}: {cause}, but there are {found:.0f} widths along {name}")
    if (found := repeats.values.sum()) != cells.sum():
        last = f", line {lines[-1][0]}" if lines else ""
        raise InputError(f"{path}{last}: {cause}, which need {cells.sum()} widths, but the file has {found:.0f}")
    return np.repeat(widths.values, repeats.values.astype(int))
