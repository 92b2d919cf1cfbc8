"""Reading a text file as a table, as people, spreadsheets and loggers save them."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from neural_enkf.ensembles.formats.limits import MOST_ROWS, MOST_TABLE_BYTES, refuse_over
from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.headings import column_name, name_and_unit
from neural_enkf.sensors.tables.table import COLUMNS_WITH_UNITS, EMPTY, NUMERIC_COLUMNS, Table
from neural_enkf.support.text import read_text
from neural_enkf.support.units import is_unit

READING_COLUMNS = ("variable", "value", "sigma")  # what a table with a row per reading must have
READING_HINT = "a table has x[,y[,z]],variable,value,sigma, or a column per sensor with --sensors"
SEPARATORS = (",", ";", "\t", "|", " ")  # in the order in which they are tried
HEADER_SEARCH_LINES = 100  # the header must be among this many first lines
LONGEST_HEADER = 100_000  # characters of a line that are searched for the columns' names
MOST_LISTED_COLUMNS = 8  # missing columns that a message names

SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|##+")  # not a comment, though it starts as one
START_OF_NUMBER = re.compile(r"[-+(]?\.?\d")  # or of a vector, such as (1 0 0)
NUMBER_WITH_COMMA = re.compile(r"\W?\d*,\d+([eE].?\d+)?")
MAYBE_THOUSANDS = re.compile(r"\W?[1-9]\d{0,2},\d{3}")  # such as 1,234


def read_lines(path: Path) -> list[str]:
    """Return the lines of a table's file."""
    return read_text(path, MOST_TABLE_BYTES).split("\n")


def read_table(path: Path, required: Collection[str] = READING_COLUMNS, hint: str = READING_HINT) -> Table:
    """Read a file that has a row per reading, or a row per sensor.

    Args:
        path: The file.
        required: The columns that its header must name.
        hint: What the table should look like, for the message if no header names them.
    """
    return read_cells(path, required, hint, COLUMNS_WITH_UNITS).with_row_units()


def read_cells(path: Path, required: Collection[str], hint: str, numeric: Sequence[str]) -> Table:
    """Read a file as `read_table` does, but leave each unit with its column. `numeric` names some columns."""
    table = parse_table(path, read_lines(path), required, hint)
    return without_lines_of_words(table.named(numeric), numeric)


def parse_table(path: Path, lines: list[str], required: Collection[str], hint: str) -> Table:
    """Find the header among a file's lines, and return the rows below it as a table of texts.

    Args:
        path: The file, for messages.
        lines: Its lines.
        required: The columns that its header must name.
        hint: What the table should look like, for the message if no header names them.
    """
    header_index, separator = _find_header(path, lines, required, hint)
    row_count = sum(1 for line in lines[header_index + 1 :] if line)
    refuse_over(MOST_ROWS, row_count, "rows", path)

    frame = _read_rows(path, lines, header_index, separator, required)
    table = Table.of(frame, source=str(path), row_word="line").named(required)
    return replace(table, decimal_comma=has_decimal_comma(table, separator, required))


def without_lines_of_words(table: Table, columns: Sequence[str], most: int = 1) -> Table:
    """Drop the lines of words that loggers put below the header, and note the units that one may hold.

    Args:
        table: The table as it was parsed.
        columns: The columns that should hold numbers.
        most: How many such lines there may be. If that is 1, the line is dropped only if it holds units.
    """
    numeric = table.cells.loc[:, table.cells.columns.isin(columns)]
    line_units: dict[str, str] = {}
    dropped = 0
    for row in numeric.head(most).astype(str).to_numpy():
        if any(START_OF_NUMBER.match(cell) for cell in row):
            break
        cells = zip(numeric.columns, row, strict=True)
        words = {column: cell for column, cell in cells if cell.lower() not in EMPTY}
        if not line_units and any(is_unit(word) for word in words.values()):
            line_units = words
        elif most == 1:
            break
        dropped += 1

    heading_units = {column: unit for column, unit in table.units.items() if unit}
    return replace(table, cells=table.cells.iloc[dropped:], units=line_units | heading_units)


def csv_reader(lines: list[str], separator: str) -> Any:
    """Return a reader of these lines. If the separator is a space, so is any run of spaces and tabs."""
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)


def split_line(line: str, separator: str) -> list[str]:
    """Split a line into its cells. Between spaces, a unit in brackets stays with its name."""
    if separator == " " and '"' not in line:
        line = re.sub(r"\s+(?=[(\[])", "", line)
    cells: list[str] = next(csv_reader([line], separator), [])
    return [cell.strip() for cell in cells]


def _names_of(heading: str) -> set[str]:
    """Return the names that a heading answers to: with its unit, and without."""
    plain, _ = name_and_unit(heading)
    return {column_name(heading), plain}


def _find_header(path: Path, lines: list[str], required: Collection[str], hint: str) -> tuple[int, str]:
    """Return the index of the first line that names the required columns, and the separator that it uses."""
    wanted = set(required)
    most_found: set[str] = set()
    for index, line in enumerate(lines[:HEADER_SEARCH_LINES]):
        for separator in SEPARATORS:
            found: set[str] = set()
            for heading in split_line(line[:LONGEST_HEADER], separator):
                found |= _names_of(heading) & wanted
            if found == wanted:
                return index, separator
            if len(found) > len(most_found):
                most_found = found

    missing = [name for name in required if name not in most_found]
    listed = ", ".join(missing[:MOST_LISTED_COLUMNS])
    raise InputError(f"{path}: no header names the column {listed}; {hint}")


def _fewest_cells(header: list[str], required: Collection[str]) -> int:
    """Return how many cells a row must have: it may leave out those after the last column that matters."""
    needed = {*required, *NUMERIC_COLUMNS}
    positions = [position for position, heading in enumerate(header) if _names_of(heading) & needed]
    return positions[-1] + 1


def _holds_no_data(cells: list[str], header: list[str]) -> bool:
    """Return whether a row is blank, a repeat of the header, or a comment."""
    if not cells or cells == header:
        return True
    first = cells[0]
    # Nearly every row is settled by its first cell, which saves time in a long record.
    if first.lower() in EMPTY and all(cell.lower() in EMPTY for cell in cells):
        return True
    return first.startswith("#") and not SPREADSHEET_ERROR.fullmatch(first)


def _read_rows(
    path: Path, lines: list[str], header_index: int, separator: str, required: Collection[str]
) -> pd.DataFrame:
    """Return the texts below the header, indexed by their lines' numbers."""
    header_line = lines[header_index].lstrip("# ")
    header = split_line(header_line, separator)
    reader = csv_reader([header_line, *lines[header_index + 1 :]], separator)
    next(reader)

    fewest_cells = _fewest_cells(header, required)
    width = len(header)
    padding = [""] * width
    line_numbers = []
    rows = []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if _holds_no_data(cells, header):
                continue
            line_number = header_index + reader.line_num
            is_short = len(cells) < fewest_cells
            if is_short or any(cells[width:]):
                cause = "is the file truncated?" if is_short else "is a decimal comma taken for a separator?"
                raise InputError(
                    f"{path}, line {line_number}: {len(cells)} cells under {width} columns; {cause}"
                )
            line_numbers.append(line_number)
            rows.append((cells + padding)[:width])
    except csv.Error as error:
        raise InputError(f"{path}, line {header_index + reader.line_num}: {error}") from error
    return pd.DataFrame(rows, index=line_numbers, columns=header, dtype=object)


def has_decimal_comma(table: Table, separator: str, required: Collection[str]) -> bool:
    """Return whether the table's numbers have a decimal comma, and refuse one that may mark thousands."""
    numeric_columns = {*NUMERIC_COLUMNS, *required} - {"variable", "name"}
    cells = table.cells.loc[:, table.cells.columns.isin(numeric_columns)]
    texts = cells.to_numpy().ravel()
    with_comma = (text for text in texts if "," in text and NUMBER_WITH_COMMA.fullmatch(text.strip()))
    example = next(with_comma, None)
    if example is None:
        return False

    # 1,234 may be a thousand, unless semicolons or another number settle it.
    if separator != ";" and all(MAYBE_THOUSANDS.fullmatch(text) for text in chain([example], with_comma)):
        in_row = (cells == example).any(axis=1).to_numpy()
        place = table.place(int(in_row.argmax()))
        raise InputError(f"{place}: '{example}' is ambiguous; write numbers without a comma")
    return True
