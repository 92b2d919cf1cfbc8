"""Observation tables, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neural_enkf.ensembles.formats.limits import MOST_ROWS, MOST_TABLE_BYTES, refuse_over
from neural_enkf.errors import InputError
from neural_enkf.support.text import read_text
from neural_enkf.support.units import conversion, is_unit, without_gauge

REQUIRED = ("variable", "value", "sigma")
FORM = "a table has x[,y[,z]],variable,value,sigma, or a column per sensor with --sensors"
NUMERIC = ("x", "y", "z", "time", "value", "sigma")
MEASURED = (*NUMERIC, "lon", "lat", "longitude", "latitude")  # their headings may name a unit
EMPTY = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--"}
WITH_UNIT = re.compile(r"(.+?)\s*[(\[](.+)[)\]]|(?i:(t|time))(?:_| ?/ ?| in )([mnuµ]?s|min|h)")
SEPARATORS = (",", ";", "\t", "|", " ")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|##+")  # not a comment, though it starts as one
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)


def column_name(name: object) -> str:
    return str(name).strip().lstrip("#").strip().lower()


def name_and_unit(heading: object) -> tuple[str, str]:
    """Of "Time (ms)" or "p1 [kPa]"."""
    found = WITH_UNIT.fullmatch(str(heading).strip())
    return (column_name(found[1] or found[3]), found[2] or found[4]) if found else (column_name(heading), "")


@dataclass(frozen=True)
class Table:
    """Cells under lower-case column names. The index says where each row stands in its source."""

    cells: pd.DataFrame
    source: str = "observations"
    row_word: str = "row"
    decimal_comma: bool = False
    units: Mapping[str, str] = field(default_factory=dict)  # by column, from its heading or the line below

    @classmethod
    def of(cls, frame: pd.DataFrame, **details: Any) -> "Table":
        units = {column_name(heading): name_and_unit(heading)[1] for heading in frame.columns}
        table = cls(frame.rename(columns=column_name), units=units, **details)
        refuse_over(MOST_ROWS, len(frame), "rows", table.source)
        return table.named(MEASURED)

    def named(self, names: Collection[str]) -> "Table":
        """With these columns under their plain names, if their headings go on with a unit."""
        plain = {column: name_and_unit(column)[0] for column in self.cells.columns}
        return self.renamed({old: new for old, new in plain.items() if new in names and new not in plain})

    def renamed(self, names: Mapping[str, str]) -> "Table":
        units = {names.get(column, column): unit for column, unit in self.units.items()}
        return replace(self, cells=self.cells.rename(columns=names), units=units) if names else self

    def without_line_of_units(self, columns: Sequence[str], most: int = 1) -> "Table":
        """Loggers put lines of words under the headings of these numbers. One may hold the units."""
        own, units, count = self.cells.loc[:, self.cells.columns.isin(columns)], dict[str, str](), 0
        for row in own.head(most).astype(str).to_numpy():
            if any(re.match(r"[-+(]?\.?\d", cell) for cell in row):
                break
            words = {
                name: cell for name, cell in zip(own.columns, row, strict=True) if cell.lower() not in EMPTY
            }
            if not units and any(map(is_unit, words.values())):
                units = words
            elif most == 1:
                break
            count += 1
        given = {column: unit for column, unit in self.units.items() if unit}
        return replace(self, cells=self.cells.iloc[count:], units=units | given)

    @property
    def unit_column(self) -> str:
        return "units" if "units" in self.cells.columns and "unit" not in self.cells.columns else "unit"

    def row_units(self) -> list[str]:
        texts = (
            self.texts(self.unit_column) if self.unit_column in self.cells.columns else [""] * len(self.cells)
        )
        return ["" if text.lower() in EMPTY else text for text in texts]

    def with_row_units(self) -> "Table":
        """The units that the headings of value and sigma name, as a column."""
        of_value, of_sigma = (self.units.get(name, "") for name in ("value", "sigma"))
        if not (of_value or of_sigma):
            return self
        units = [own or of_value or of_sigma for own in self.row_units()]
        table = replace(self, cells=self.cells.assign(**{self.unit_column: units}))
        factors = np.ones(len(units))
        for unit in set(units):
            rows = np.equal(units, unit)
            if of_value and conversion(of_value, unit) != (1, 0):
                table.refuse(rows, self.unit_column, f"differs from '{of_value}' in the heading of value")
            change = conversion(without_gauge(of_sigma or unit)[0], without_gauge(unit)[0])
            table.refuse(
                rows & (change is None), "sigma", f"is in '{of_sigma}', which cannot be converted to '{unit}'"
            )
            factors[rows] = change[0] if change else 1
        cells = (
            table.cells.assign(sigma=factors * table.numbers("sigma"))
            if (factors != 1).any()
            else table.cells
        )
        return replace(table, cells=cells, units=dict(self.units) | {"value": "", "sigma": ""})

    def where(self, keep: np.ndarray) -> "Table":
        return replace(self, cells=self.cells[keep])

    def place(self, position: int) -> str:
        return f"{self.source}, {self.row_word} {self.cells.index[position]}"

    def column(self, name: str) -> pd.Series:
        if (count := list(self.cells.columns).count(name)) != 1:
            cause = f"the column '{name}' is given twice" if count else f"there is no column '{name}'"
            raise InputError(f"{self.source}: {cause}; found: {', '.join(self.cells.columns)}")
        return self.cells[name]

    def texts(self, name: str) -> list[str]:
        return [str(cell).strip() for cell in self.column(name).tolist()]

    def numbers(self, name: str) -> np.ndarray:
        """NaN stands for an empty cell."""
        if pd.api.types.is_any_real_numeric_dtype(column := self.column(name)):
            return column.to_numpy(float, na_value=np.nan)
        texts = self.texts(name)
        with suppress(ValueError):  # a long record of plain numbers needs no look at each
            if not self.decimal_comma and "_" not in (joined := "".join(texts)) and joined.isascii():
                return np.array([text or "nan" for text in texts], float)
        numbers = np.full(len(column), np.nan)
        for position, cell in enumerate(texts):
            if cell.lower() not in EMPTY:
                text = cell.replace("\u2212", "-").replace("D", "e").replace("d", "e")  # Fortran's 1.0D-3
                if self.decimal_comma and "." in text:
                    raise InputError(
                        f"{self.place(position)}: {name} '{cell}' has a point, but other numbers have a "
                        "decimal comma; use one decimal mark and no thousands separator"
                    )
                text = text.replace(",", ".") if self.decimal_comma else text
                if not NUMBER.fullmatch(text):
                    raise InputError(f"{self.place(position)}: {name} '{cell}' is not a number")
                numbers[position] = float(text)
        return numbers

    def refuse(self, wrong: np.ndarray, name: str, cause: str, kind: type[InputError] = InputError) -> None:
        if wrong.any():
            first, more = int(wrong.argmax()), int(wrong.sum()) - 1
            others = f" (and {more} more)" if more else ""
            raise kind(f"{self.place(first)}: {name} {self.texts(name)[first]!r} {cause}{others}")


def _split(lines: list[str], separator: str) -> Any:
    text = "\n".join(line.replace("\t", " ").strip() if separator == " " else line for line in lines)
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _headings(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line:
        line = re.sub(r"\s+(?=[(\[])", "", line)  # a unit stays with its name
    return [name.strip() for name in next(_split([line], separator), [])]


def _find_header(path: Path, lines: list[str], required: Collection[str], form: str) -> tuple[int, str]:
    """The first line that names the required columns, below any title, and its separator."""
    best: set[str] = set()
    for number, line in enumerate(lines[:100]):
        for separator in SEPARATORS:
            headings = _headings(line[:100_000], separator)
            named = set(required) & {*map(column_name, headings), *(name_and_unit(h)[0] for h in headings)}
            if len(named) == len(set(required)):
                return number, separator
            best = max(best, named, key=len)
    missing = ", ".join([name for name in required if name not in best][:8])
    raise InputError(f"{path}: no header names the column {missing}; {form}")


def read_table(path: Path, required: Collection[str] = REQUIRED, form: str = FORM) -> Table:
    """`form` says what the table should look like."""
    table = parse_table(path, read_text(path, MOST_TABLE_BYTES).split("\n"), required, form)
    return table.without_line_of_units(MEASURED).with_row_units()


def parse_table(path: Path, lines: list[str], required: Collection[str], form: str) -> Table:
    start, separator = _find_header(path, lines, required, form)
    refuse_over(MOST_ROWS, sum(1 for line in lines[start + 1 :] if line), "rows", path)
    reader = _split([lines[start].lstrip("# "), *lines[start + 1 :]], separator)
    header, _ = _headings(lines[start].lstrip("# "), separator), next(reader)
    wanted = [{column_name(name), name_and_unit(name)[0]} & {*required, *NUMERIC} for name in header]
    needed = int(np.flatnonzero(list(map(bool, wanted)))[-1]) + 1
    rows = {}
    try:
        for row in reader:
            cells, line = [cell.strip() for cell in row], start + reader.line_num
            blank = not cells or (cells[0].lower() in EMPTY and all(cell.lower() in EMPTY for cell in cells))
            if (
                blank
                or cells == header
                or (cells[0][:1] == "#" and not SPREADSHEET_ERROR.fullmatch(cells[0]))
            ):
                continue
            if len(cells) < needed or any(cells[len(header) :]):
                cause = (
                    "is the file truncated?"
                    if len(cells) < needed
                    else "is a decimal comma taken for a separator?"
                )
                raise InputError(
                    f"{path}, line {line}: {len(cells)} cells under {len(header)} columns; {cause}"
                )
            rows[line] = (cells + [""] * len(header))[: len(header)]
    except csv.Error as error:
        raise InputError(f"{path}, line {start + reader.line_num}: {error}") from error
    frame = pd.DataFrame(list(rows.values()), list(rows), header, dtype=object)
    table = Table.of(frame, source=str(path), row_word="line").named(required)
    return replace(table, decimal_comma=_has_decimal_comma(table, separator, required))


def _has_decimal_comma(table: Table, separator: str, required: Collection[str]) -> bool:
    cells = table.cells.loc[:, table.cells.columns.isin({*NUMERIC, *required} - {"variable", "name"})]
    commas = [
        cell
        for cell in cells.to_numpy().ravel()
        if "," in cell and re.fullmatch(r"\W?\d*,\d+([eE].?\d+)?", cell)
    ]
    # 1,234 may be a thousand, unless semicolons or another number settle it.
    if commas and separator != ";" and all(re.fullmatch(r"\W?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        row = int((cells == commas[0]).any(axis=1).to_numpy().argmax())
        raise InputError(f"{table.place(row)}: '{commas[0]}' is ambiguous; write numbers without a comma")
    return bool(commas)
