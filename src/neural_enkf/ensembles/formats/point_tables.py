"""Tables with a row per point and a column per field, such as SU2's restart files."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.layouts import RECIPE
from neural_enkf.ensembles.formats.limits import ONLY_READING, Demand
from neural_enkf.errors import InputError

AXIS_COLUMNS = [
    ("x", "y", "z"),
    ("X", "Y", "Z"),
    ("Points:0", "Points:1", "Points:2"),
    ("Points_0", "Points_1", "Points_2"),
    ("x-coordinate", "y-coordinate", "z-coordinate"),
    ("lon", "lat", "z"),
]
WHOLE = re.compile(r"[+-]?\d{1,18}")


class _PointTable:
    """Latin-1 maps bytes to letters one to one, so whatever is not replaced is written back as it was."""

    def __init__(self, path: Path) -> None:
        self.path, self.lines = path, path.read_bytes().decode("latin-1").split("\n")
        for start, line in enumerate(self.lines[:100]):
            line = line.removeprefix("\xef\xbb\xbf").lstrip("# ")
            self.separator = next((mark for mark in ",;\t" if mark in line), None)
            words = re.findall(r'"[^"]*"|\S+', line) if self.separator is None else line.split(self.separator)
            self.names = [
                word.encode("latin-1").decode(errors="replace").strip().strip('"') for word in words
            ]
            if axes := next((axes for axes in AXIS_COLUMNS if axes[0] in self.names), None):
                self.axes, self.start = axes, start + 1
                break
        else:
            raise InputError(
                f"{path}: no header names the column x; a table of points has x[,y[,z]] and its fields. "
                f"For another layout, {RECIPE}"
            )
        while not self.names[-1]:
            self.names.pop()
        self.names = [name or f"column {number}" for number, name in enumerate(self.names, 1)]
        if twice := {name for name in self.names if self.names.count(name) > 1}:
            raise InputError(f"{path}, line {self.start}: the column '{min(twice)}' is given twice")

    def rows(self) -> dict[int, list[str]]:
        """By line. SU2 ends a file with settings, such as AOA= 2."""
        rows = {}
        for number, line in enumerate(self.lines[self.start :], self.start):
            if line.strip(" \r\t,;") and "=" not in line and not line.lstrip().startswith(("#", "%")):
                cells = [cell.strip().strip('"') for cell in line.split(self.separator)]
                if len(cells) < len(self.names) or any(cells[len(self.names) :]):
                    raise InputError(
                        f"{self.path}, line {number + 1}: {len(cells)} cells under {len(self.names)} columns"
                    )
                rows[number] = cells[: len(self.names)]
        if not rows:
            raise InputError(f"{self.path}: the table has no rows")
        return rows

    def column(self, name: str, cells: Mapping[int, str]) -> np.ndarray:
        if name not in self.axes and all(WHOLE.fullmatch(cell) for cell in cells.values()):
            return np.array(list(cells.values()), int)
        numbers = {line: _number(cell) for line, cell in cells.items()}
        wrong = [line for line, number in numbers.items() if number is None]
        if len(wrong) == len(cells) and name not in self.axes and not re.search(r"\d,\d", cells[wrong[0]]):
            return np.array(list(cells.values()))
        if wrong:
            raise InputError(f"{self.path}, line {wrong[0] + 1}: {name} '{cells[wrong[0]]}' is not a number")
        return np.array(list(numbers.values()))


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace("D", "e") or "nan")
    except ValueError:
        return None


def read(path: Path, demand: Demand = ONLY_READING) -> xr.Dataset:
    table = _PointTable(path)
    rows = table.rows()
    columns = zip(table.names, zip(*rows.values(), strict=True), strict=True)
    dataset = xr.Dataset(
        {name: ("point", table.column(name, dict(zip(rows, cells, strict=True)))) for name, cells in columns}
    )
    for axis, name in zip("XYZ", table.axes, strict=True):
        if name in dataset:
            dataset[name].attrs["axis"] = axis
            dataset = dataset.set_coords(name)
    return dataset


def rewrite(path: Path, changes: Mapping[str, xr.Variable]) -> None:
    table = _PointTable(path)
    changed = {table.names.index(name): new.values.tolist() for name, new in changes.items()}
    for point, (line, cells) in enumerate(table.rows().items()):
        # Cells and what stands between them, in turns.
        text = table.lines[line]
        parts = re.split(f"({table.separator})", text) if table.separator else re.split(r"(?<=\S)(\s+)", text)
        for column, values in changed.items():
            if values[point] != _number(cells[column]) and not np.isnan(values[point]):
                parts[2 * column] = parts[2 * column].replace(cells[column], repr(values[point]))
        table.lines[line] = "".join(parts)
    path.write_bytes("\n".join(table.lines).encode("latin-1"))
