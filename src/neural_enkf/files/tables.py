"""Observation tables, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError
from neural_enkf.files.limits import MOST_ROWS, MOST_TABLE_BYTES, refuse_over
from neural_enkf.files.text import read_text

REQUIRED = ("variable", "value", "sigma")
FORM = "a table has x[,y[,z]],variable,value,sigma, or a column per sensor with --sensors"
NUMERIC = ("x", "y", "z", "time", "value", "sigma")
EMPTY = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--"}
SEPARATORS = (",", ";", "\t", "|", " ")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|##+")  # not a comment, though it starts as one
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)


def column_name(name: object) -> str:
    return str(name).strip().lstrip("#").strip().lower()


@dataclass(frozen=True)
class Table:
    """Cells under lower-case column names. The index says where each row stands in its source."""

    cells: pd.DataFrame
    source: str = "observations"
    row_word: str = "row"
    decimal_comma: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame, **details: Any) -> "Table":
        table = cls(frame.rename(columns=column_name), **details)
        refuse_over(MOST_ROWS, len(frame), "rows", table.source)
        return table

    def where(self, keep: np.ndarray) -> "Table":
        return Table(self.cells[keep], self.source, self.row_word, self.decimal_comma)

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


def _find_header(path: Path, lines: list[str], required: Collection[str], form: str) -> tuple[int, str]:
    """The first line that names the required columns, below any title, and its separator."""
    best: set[str] = set()
    for number, line in enumerate(lines[:100]):
        for separator in SEPARATORS:
            named = set(required) & set(map(column_name, next(_split([line[:100_000]], separator), [])))
            if len(named) == len(set(required)):
                return number, separator
            best = max(best, named, key=len)
    missing = ", ".join([name for name in required if name not in best][:8])
    raise InputError(f"{path}: no header names the column {missing}; {form}")


def read_table(path: Path, required: Collection[str] = REQUIRED, form: str = FORM) -> Table:
    """`form` says what the table should look like."""
    return parse_table(path, read_text(path, MOST_TABLE_BYTES).split("\n"), required, form)


def parse_table(path: Path, lines: list[str], required: Collection[str], form: str) -> Table:
    start, separator = _find_header(path, lines, required, form)
    refuse_over(MOST_ROWS, sum(1 for line in lines[start + 1 :] if line), "rows", path)
    reader = _split([lines[start].lstrip("# "), *lines[start + 1 :]], separator)
    header = [name.strip() for name in next(reader)]
    needed = max(index for index, name in enumerate(header) if name.lower() in (*required, *NUMERIC)) + 1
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
    table = Table.of(frame, source=str(path), row_word="line")
    return Table(table.cells, table.source, table.row_word, _has_decimal_comma(table, separator, required))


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
