"""Read and rewrite tables with a row per point and a column per field, such as SU2's restart files."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.layouts import RECIPE
from neural_enkf.ensembles.formats.limits import ONLY_READING, MemoryDemand
from neural_enkf.errors import InputError

# The names that programs give to the columns of x, y and z.
AXIS_COLUMNS = [
    ("x", "y", "z"),
    ("X", "Y", "Z"),
    ("Points:0", "Points:1", "Points:2"),
    ("Points_0", "Points_1", "Points_2"),
    ("x-coordinate", "y-coordinate", "z-coordinate"),
    ("lon", "lat", "z"),
]
SEPARATORS = (",", ";", "\t")  # the first that the header holds is taken, or else white space
HEADER_LINES = 100  # how many lines are searched for the header
BYTE_ORDER_MARK = "\xef\xbb\xbf"  # that of UTF-8, read as Latin-1
WHOLE_NUMBER = re.compile(r"[+-]?\d{1,18}")  # with no more digits than fit in 64 bits
DECIMAL_COMMA = re.compile(r"\d,\d")


class _TableHeader(NamedTuple):
    """The line that names a table's columns.

    Attributes:
        line_index: Its index among the file's lines.
        separator: What stands between cells, or None for white space.
        names: The name of each column.
        axes: The names that the columns of x, y and z have, of which only the first must be there.
    """

    line_index: int
    separator: str | None
    names: list[str]
    axes: tuple[str, str, str]


def read(path: Path, demand: MemoryDemand = ONLY_READING) -> xr.Dataset:
    """Return a table's columns along the dimension "point", with the axes as coordinates.

    Args:
        path: The file.
        demand: It is not used, as a table's header does not tell its size.
    """
    lines = _read_lines(path)
    header = _find_header(path, lines)
    rows = _split_rows(path, lines, header)

    variables = {}
    for column, name in enumerate(header.names):
        cells = {line_index: row[column] for line_index, row in rows.items()}
        variables[name] = ("point", _parse_column(path, name, cells, is_axis=name in header.axes))
    dataset = xr.Dataset(variables)
    for axis, name in zip("XYZ", header.axes, strict=True):
        if name in dataset:
            dataset[name].attrs["axis"] = axis
            dataset = dataset.set_coords(name)
    return dataset


def rewrite(path: Path, changes: Mapping[str, xr.Variable]) -> None:
    """Replace the columns that `changes` names in the table at `path`.

    A cell keeps its text if its new value is the same or NaN, and so does all that stands between cells.
    """
    lines = _read_lines(path)
    header = _find_header(path, lines)
    new_columns = {header.names.index(name): new.values.tolist() for name, new in changes.items()}
    rows = _split_rows(path, lines, header)
    for point, (line_index, cells) in enumerate(rows.items()):
        parts = _split_keeping_separators(lines[line_index], header.separator)
        for column, values in new_columns.items():
            old_cell = cells[column]
            new_value = values[point]
            if new_value != _parse_number(old_cell) and not np.isnan(new_value):
                # Quotes and padding around the number stay.
                parts[2 * column] = parts[2 * column].replace(old_cell, repr(new_value))
        lines[line_index] = "".join(parts)
    path.write_bytes("\n".join(lines).encode("latin-1"))


def _read_lines(path: Path) -> list[str]:
    """Read a file as Latin-1, which maps bytes to letters one to one, so that all can be written back."""
    return path.read_bytes().decode("latin-1").split("\n")


def _find_header(path: Path, lines: list[str]) -> _TableHeader:
    """Return the first line that names a column for x. It may be a comment."""
    for line_index, line in enumerate(lines[:HEADER_LINES]):
        line = line.removeprefix(BYTE_ORDER_MARK).lstrip("# ")
        separator = next((mark for mark in SEPARATORS if mark in line), None)
        names = _split_names(line, separator)
        for axes in AXIS_COLUMNS:
            if axes[0] in names:
                names = _complete_names(names, place=f"{path}, line {line_index + 1}")
                return _TableHeader(line_index, separator, names, axes)
    raise InputError(
        f"{path}: no header names the column x; a table of points has x[,y[,z]] and its fields. "
        f"For another layout, {RECIPE}"
    )


def _split_names(line: str, separator: str | None) -> list[str]:
    """Split a header into names, which are read as UTF-8. A name in quotes may hold spaces."""
    words = re.findall(r'"[^"]*"|\S+', line) if separator is None else line.split(separator)
    names = []
    for word in words:
        name = word.encode("latin-1").decode("utf-8", errors="replace")
        names.append(name.strip().strip('"'))
    return names


def _complete_names(names: list[str], place: str) -> list[str]:
    """Drop the empty names at the end, number the other empty ones, and refuse a name that is given twice."""
    while not names[-1]:
        names = names[:-1]
    names = [name or f"column {number}" for number, name in enumerate(names, start=1)]
    repeated = {name for name in names if names.count(name) > 1}
    if repeated:
        raise InputError(f"{place}: the column '{min(repeated)}' is given twice")
    return names


def _split_rows(path: Path, lines: list[str], header: _TableHeader) -> dict[int, list[str]]:
    """Return the cells of each row below the header, by the index of its line."""
    column_count = len(header.names)
    rows = {}
    for line_index in range(header.line_index + 1, len(lines)):
        line = lines[line_index]
        if not _is_row(line):
            continue
        cells = [cell.strip().strip('"') for cell in line.split(header.separator)]
        if len(cells) < column_count or any(cells[column_count:]):
            raise InputError(
                f"{path}, line {line_index + 1}: {len(cells)} cells under {column_count} columns"
            )
        rows[line_index] = cells[:column_count]
    if not rows:
        raise InputError(f"{path}: the table has no rows")
    return rows


def _is_row(line: str) -> bool:
    is_blank = not line.strip(" \r\t,;")
    is_comment = line.lstrip().startswith(("#", "%"))
    is_setting = "=" in line  # SU2 ends a file with these, such as AOA= 2
    return not (is_blank or is_comment or is_setting)


def _split_keeping_separators(line: str, separator: str | None) -> list[str]:
    """Split a row so that cell i is part 2 i, and the parts between are the separators."""
    if separator is None:
        return re.split(r"(?<=\S)(\s+)", line)
    return re.split(f"({separator})", line)


def _parse_column(path: Path, name: str, cells: Mapping[int, str], is_axis: bool) -> np.ndarray:
    """Turn a column's cells, by their lines' indices, into integers, floats or labels. An axis is floats."""
    texts = list(cells.values())
    if not is_axis and all(WHOLE_NUMBER.fullmatch(text) for text in texts):
        return np.array(texts, int)

    numbers = {line_index: _parse_number(text) for line_index, text in cells.items()}
    bad_lines = [line_index for line_index, number in numbers.items() if number is None]
    if not bad_lines:
        return np.array(list(numbers.values()))

    bad_text = cells[bad_lines[0]]
    # A column without any number holds labels, unless it seems to be numbers with decimal commas.
    holds_labels = len(bad_lines) == len(cells) and not DECIMAL_COMMA.search(bad_text)
    if holds_labels and not is_axis:
        return np.array(texts)
    raise InputError(f"{path}, line {bad_lines[0] + 1}: {name} '{bad_text}' is not a number")


def _parse_number(cell: str) -> float | None:
    """Return a cell's number, NaN if it is empty, or None if it holds something else."""
    if not cell:
        return np.nan
    try:
        return float(cell.replace("D", "e"))  # Fortran writes 1.5D+03
    except ValueError:
        return None
