"""An instrument's file, taken apart into its headings, its settings and the cells of its table."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.ensembles.formats.limits import MOST_ROWS, refuse_over
from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.cells import is_label, is_reading, is_value
from neural_enkf.sensors.tables.headings import is_time_heading, unit_of_time
from neural_enkf.sensors.tables.layouts import RULE, Layout, cell_at, find_layout, is_remark, second_table
from neural_enkf.sensors.tables.parsing import LONGEST_HEADER, csv_reader, split_line
from neural_enkf.sensors.tables.setup_blocks import settings_of_file
from neural_enkf.sensors.tables.setups import NAME_AND_VALUE, Meaning, Setting, meaning_of
from neural_enkf.sensors.tables.table import EMPTY, Table

STARTS_AS_NUMBER = re.compile(r"[-+]?\.?\d(?![\d ]*[A-Za-z]{2})")  # and not as "520 samples" does
MOST_QUOTED_CHARACTERS = 40


@dataclass(frozen=True)
class Sheet:
    """The parts of an instrument's file. A column is known by its position, counted from 0.

    Attributes:
        path: The file.
        separator: What separates its cells.
        cells: The table's texts (row, column).
        lines: The number of each row's line (row,).
        lengths: How many cells each row has in the file (row,).
        headings: Each column's heading, or "".
        subheadings: The rows next to the header that may hold units.
        shape: The columns in which most rows hold readings.
        settings: The settings that mean something here.
    """

    path: Path
    separator: str
    cells: np.ndarray
    lines: np.ndarray
    lengths: np.ndarray
    headings: list[str]
    subheadings: list[list[str]]
    shape: list[int]
    settings: list[Setting]

    def settings_of(self, meaning: Meaning) -> list[Setting]:
        """Return the settings with this meaning, in the file's order."""
        return [setting for setting in self.settings if setting.meaning is meaning]

    def first_cell(self, column: int) -> str:
        """Return the first cell of a column that is not blank, or "" if there is none."""
        return next((cell.strip() for cell in self.cells[:, column] if cell.strip()), "")

    def numbers(self, column: int) -> np.ndarray:
        """Return a column's numbers (row,), with NaN for any other cell. This is for judging the column."""
        texts = pd.DataFrame({"cells": self.cells[:, column]}, dtype=object)
        table = Table(texts, decimal_comma="," in "".join(self.cells[:, column]))
        numbers, _ = table.plain_numbers("cells")
        return numbers

    def describe(self, column: int) -> str:
        """Return what a message calls a column."""
        if self.headings[column]:
            return f"column {column + 1} ('{self.headings[column]}')"
        return f"column {column + 1}"


def read_sheet(path: Path, lines: list[str], names: Sequence[str], warn: Warn) -> Sheet:
    """Take an instrument's file apart.

    Args:
        path: The file, for messages.
        lines: Its lines.
        names: The sensors' names, in lower case.
        warn: Is told of lines that may hold readings, and are left out.
    """
    layout = find_layout(path, lines, names)
    refuse_over(MOST_ROWS, len(lines) - layout.first - lines[layout.first :].count(""), "rows", path)
    if layout.strays:
        warn(
            f"{path}, line {layout.strays[0] + 1}: has numbers, but is taken for a setting, as the table "
            f"begins in line {layout.first + 1}; lines that are left out so: {len(layout.strays):,}"
        )

    headings = [] if layout.header is None else layout.rows[layout.header]
    width = max(len(headings), layout.shape[-1] + 1, len(layout.rows[layout.first]))
    cells, line_numbers, lengths = _split_rows(path, lines, layout, width)
    keep, footer_lines = _rows_of_readings(path, lines, layout, cells, line_numbers)
    footer = {line: split_line(lines[line - 1][:LONGEST_HEADER], layout.separator) for line in footer_lines}
    if footer:
        text = lines[footer_lines[0] - 1].strip()[:MOST_QUOTED_CHARACTERS]
        warn(
            f"{path}, line {footer_lines[0]}: '{text}' is no row of numbers, and is taken for a footer; "
            f"lines that are left out from there on: {len(footer):,}"
        )
    if not keep.all():
        cells = cells[keep]
        line_numbers = line_numbers[keep]
        lengths = lengths[keep]
    _refuse_surplus_cells(path, cells, line_numbers, lengths, len(headings) or width)
    if layout.separator == " " and layout.header is not None and len(headings) > lengths.max(initial=0):
        warn(
            f"{path}, line {layout.header + 1}: has {len(headings)} words over {lengths.max(initial=0)} "
            "columns, which are taken to be headed by the first; put a heading with a space in quotes"
        )

    return Sheet(
        path=path,
        separator=layout.separator,
        cells=cells,
        lines=line_numbers,
        lengths=lengths,
        headings=_padded(headings, width),
        subheadings=[_padded(row, width) for row in _subheadings(layout)],
        shape=layout.shape,
        settings=settings_of_file(layout, footer, names),
    )


def _subheadings(layout: Layout) -> list[list[str]]:
    """Return the rows between the header and the readings, and any line of units above the header."""
    if layout.header is None:
        return []
    rows = layout.rows[layout.header + 1 : layout.first]
    above = layout.rows[layout.header - 1] if layout.header else []
    if unit_of_time(cell_at(above, layout.shape[0])):
        rows.append(above)
    rows = [[_without_word_unit(cell) for cell in row] for row in rows if not _has_numbers(row, layout)]
    # A row that begins with "Unit" is in line with the header only if that word has a column to itself.
    return [row for row in rows if any(row) and (layout.shape[0] == 1 or not meaning_of(row[0]))]


def _has_numbers(row: list[str], layout: Layout) -> bool:
    """Return whether a row has numbers in the table's columns. "Min,0.4,0.4" has, and so names no minutes."""
    cells = [cell_at(row, column) for column in layout.shape]
    return any(is_value(cell) and cell != "1" for cell in cells)  # 1 is the unit of a ratio


def _without_word_unit(cell: str) -> str:
    """Return "mV" for a cell such as "Unit: mV", and any other cell as it is."""
    found = NAME_AND_VALUE.fullmatch(cell[:MOST_QUOTED_CHARACTERS])
    if found and meaning_of(found[1]) in (Meaning.UNIT, Meaning.TIME_UNIT):
        return found[2]
    return cell


def _padded(row: list[str], width: int) -> list[str]:
    return (row + [""] * width)[:width]


def _split_rows(
    path: Path, lines: list[str], layout: Layout, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the cells (row, column) from the table's first line on, and each row's line and length."""
    reader = csv_reader(lines[layout.first :], layout.separator)
    cells = []  # in one flat list, as a list for each row would keep the garbage collector busy
    line_numbers = []
    lengths = []
    try:
        for row in reader:
            length = len(row)
            if length == 0:
                continue
            if length != width:
                if not "".join(row[width:]).strip():  # separators at the end of a line add no cells
                    length = min(length, width)
                row = _padded(row, width)
            cells.extend(row)
            line_numbers.append(reader.line_num)
            lengths.append(length)
    except csv.Error as error:
        raise InputError(f"{path}, line {layout.first + reader.line_num}: {error}") from error
    table = np.array(cells, object).reshape(-1, width)
    return table, layout.first + np.array(line_numbers), np.array(lengths)


def _rows_of_readings(
    path: Path, lines: list[str], layout: Layout, cells: np.ndarray, line_numbers: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Mark the rows (row,) that are no blank, no comment, no repeat of the file's head and no footer.

    Returns:
        That mask, and the numbers of the footer's lines.
    """
    keep = np.ones(len(cells), bool)
    leading = layout.shape[0]
    worded = []
    # Nearly every row is settled by one cell, which saves time in a long record.
    unsettled = [row for row, cell in enumerate(cells[:, leading]) if not STARTS_AS_NUMBER.match(cell)]
    if leading > 0:
        unsettled = sorted({*unsettled, *np.flatnonzero(cells[:, 0] != "").tolist()})
    for position in unsettled:
        row = [cell.strip() for cell in cells[position]]
        line = lines[line_numbers[position] - 1]
        is_words = _is_words(row, layout)
        is_blank = not any(row) or (len(row) > 1 and RULE.fullmatch(line))
        if is_blank or is_remark(line) or (is_words and _repeats_head(row, layout)):
            keep[position] = False
        elif is_words:
            worded.append(position)

    has_readings = keep.copy()
    has_readings[worded] = False
    last_reading = np.flatnonzero(has_readings).max(initial=0)
    footer = [position for position in worded if position > last_reading]
    keep[footer] = False
    for position in worded:
        if position < last_reading and any(map(is_time_heading, cells[position])):
            raise second_table(path, line_numbers[position])
    return keep, line_numbers[footer].tolist()


def _is_words(row: list[str], layout: Layout) -> bool:
    """Return whether a row below the header is text, and not readings with a slip or a gap in them."""
    if is_label(row[layout.shape[0]]):
        return True
    if is_label(row[0]):
        return not _may_stand_beside(row, layout)
    written = [cell for cell in row if cell.lower() not in EMPTY]
    return bool(written) and not any(is_reading(cell) or re.search(r"\d", cell) for cell in written)


def _may_stand_beside(row: list[str], layout: Layout) -> bool:
    """Return whether a row that begins with a label has readings to the right of that, as the table's do."""
    leading = layout.shape[0]
    has_column_of_words = bool(layout.header is not None and cell_at(layout.rows[layout.header], 0))
    has_room = leading > 1 or has_column_of_words or is_label(layout.rows[layout.first][0])
    return has_room and any(is_value(row[column]) for column in layout.shape)


def _repeats_head(row: list[str], layout: Layout) -> bool:
    """Return whether a row repeats one above the table, as at each segment of a record.

    Its numbers may differ from those above. Its words may not, as they may be another channel's name or unit.
    """
    for index, above in enumerate(layout.rows[: layout.first]):
        above = _padded(above, len(row))
        if row == above:
            return True
        if index != layout.header and meaning_of(row[0]) is not Meaning.CHANNEL:
            pairs = zip(row, above, strict=True)
            if all(cell == other or (is_value(cell) and is_value(other)) for cell, other in pairs):
                return True
    return False


def _refuse_surplus_cells(
    path: Path, cells: np.ndarray, line_numbers: np.ndarray, lengths: np.ndarray, width: int
) -> None:
    """Refuse a row with more cells than the header, since its readings may be in the wrong columns."""
    has_surplus = lengths > cells.shape[1]
    for column in range(width, cells.shape[1]):
        has_surplus |= [cell.strip().lower() not in EMPTY for cell in cells[:, column]]
    if has_surplus.any():
        row = has_surplus.argmax()
        raise InputError(
            f"{path}, line {line_numbers[row]}: {lengths[row]} cells under {width} columns; "
            "is a decimal comma taken for a separator?"
        )
