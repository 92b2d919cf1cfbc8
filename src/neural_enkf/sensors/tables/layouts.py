"""Where the table is in an instrument's file, judged from the shapes of the file's first lines.

A row's *shape* is the set of its columns that hold readings. Settings come in many shapes and begin with a
label, whereas the table's rows share one shape. The header is a row of words above those.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.cells import is_label, is_reading, is_value
from neural_enkf.sensors.tables.headings import column_name, is_time_heading, name_and_unit, without_name
from neural_enkf.sensors.tables.parsing import LONGEST_HEADER, SPREADSHEET_ERROR, split_line
from neural_enkf.sensors.tables.setups import Meaning, meaning_of, settings_in_row

SEARCH_LINES = 1000  # the table must begin among this many first lines
MOST_SEARCHED_CHARACTERS = 300_000  # a very wide table is judged from fewer lines, but from no fewer than:
FEWEST_SEARCH_LINES = 110
SEPARATORS = ("\t", ";", "|", ",", " ")  # of two that split a line equally well, the earlier is taken
# A row that begins with a label counts for this much in the vote on the table's shape, so that even a short
# table outvotes its settings. It is not 0, as a table's own first column may hold words.
LABELLED_WEIGHT = 0.02
MOST_SUBHEADINGS = 5  # lines between a plain header and its numbers
RULE = re.compile(r"[-=_*\s,;|+]*[-=_*]{3}[-=_*\s,;|+]*")  # a line that is drawn under a header
CHANNEL_NUMBER = re.compile(r"\d{1,3}")


@dataclass(frozen=True)
class Layout:
    """Where a file's table is.

    Attributes:
        separator: What separates the cells.
        rows: The cells of the file's first lines. A comment has lost its #.
        first: The index of the line with the table's first readings.
        header: The index of the line with its headings, or None if it has none.
        shape: The columns in which most of its rows hold readings, from the left.
        strays: The indices of lines above `first` that look like rows of the table.
    """

    separator: str
    rows: list[list[str]]
    first: int
    header: int | None
    shape: list[int]
    strays: list[int]


def cell_at(row: Sequence[str], column: int) -> str:
    """Return a row's cell in a column, or "" if the row is too short."""
    return row[column] if column < len(row) else ""


def is_remark(line: str) -> bool:
    """Return whether a line is a comment. One that begins with a spreadsheet's error or #### is not."""
    text = line.lstrip(' "')
    if not text.startswith("#"):
        return False
    first_cell = re.split(r'[\s,;|"]', text, maxsplit=1)[0]
    return first_cell == "##" or not SPREADSHEET_ERROR.fullmatch(first_cell)


def second_table(path: Path, line: int) -> InputError:
    """Return the error for a file in which another table begins in this line."""
    return InputError(f"{path}, line {line}: another table begins here; save each in a file of its own")


def find_layout(path: Path, lines: list[str], names: Sequence[str]) -> Layout:
    """Find the table among a file's lines.

    Args:
        path: The file, for messages.
        lines: Its lines.
        names: The sensors' names, in lower case. They help to tell the header from the settings.
    """
    top = _first_lines(lines)
    may_be_data = [not is_remark(line) and not RULE.fullmatch(line[:200]) for line in top]
    try:
        title_lines, separator = _plain_header(top, names) or (0, " ")
        if separator == " ":  # any sentence has spaces, so the numbers must decide
            separator = _separator(top[title_lines:], may_be_data[title_lines:], names)
        rows = [split_line(_without_hash(line), separator) for line in top]
    except csv.Error as error:
        raise InputError(f"{path}: is no table: {error}") from error

    candidates = [row if may else [] for row, may in zip(rows, may_be_data, strict=True)]
    shape, is_labelled = _usual_shape(candidates[title_lines:])
    if not shape:
        raise InputError(
            f"{path}: has no row of numbers in its first {len(top):,} lines; units belong in the header"
        )
    is_data = [_is_data(row, shape, names, may_be_labelled=is_labelled) for row in candidates]
    numbered_titles = [index for index in range(title_lines - 1) if is_data[index]]
    is_data[:title_lines] = [False] * title_lines
    if not any(is_data):
        raise InputError(f"{path}: has no row of numbers below a header")

    header = _header(rows[: _start_of_longest_run(candidates, is_data)], is_data, shape, names)
    below = 0 if header is None else header + 1
    if header is not None and rows[header][0] and any(map(is_time_heading, rows[header][1:])):
        # What stands to the left of the times is then a column of notes.
        is_data[below:] = [_is_data(row, shape, names, may_be_labelled=True) for row in candidates[below:]]
    first = is_data.index(True, below)

    strays = [*numbered_titles, *(index for index in range(first) if is_data[index])]
    strays = [index for index in strays if _shape_of(rows[index]) == tuple(shape)]
    if header is None:
        header = _last_row_of_words(rows[:first], shape)
    elif title_lines and strays and title_lines <= strays[-1] < header:
        raise second_table(path, header + 1)
    elif is_time_heading(rows[header][0]):
        # Right under such a header, a setting that is not known may be a row with a slip in its time.
        for index, row in enumerate(candidates[below:first], below):
            if any(is_value(cell_at(row, column)) for column in shape) and not meaning_of(row[0]):
                strays.append(index)
    if separator == " " and header is not None:
        rows[header] = _aligned_headings(_without_hash(top[header]), len(rows[first])) or rows[header]
    return Layout(separator, rows, first, header, shape, strays)


def _aligned_headings(line: str, width: int) -> list[str]:
    """Return a header's cells if wide gaps part it into so many, as in "Time in ms   Channel 1". Or none."""
    headings = re.split(r"\s{2,}|\t", line.strip())
    return headings if len(headings) == width and '"' not in line else []


def _first_lines(lines: list[str]) -> list[str]:
    """Return the lines in which the table's beginning is looked for."""
    top: list[str] = []
    characters = 0
    for line in lines[:SEARCH_LINES]:
        if characters > MOST_SEARCHED_CHARACTERS and len(top) >= FEWEST_SEARCH_LINES:
            break
        top.append(line[:LONGEST_HEADER])
        characters += len(line)
    return top


def _without_hash(line: str) -> str:
    """Return a comment's text, as it may be the header or a setting. A # that heads a column stays."""
    if is_remark(line) and not re.match(r"#[,;|]", line):
        return line.lstrip("# ")
    return line


def _plain_header(lines: list[str], names: Sequence[str]) -> tuple[int, str] | None:
    """Find the first line that names the time and a sensor, and soon has a value under that time.

    Nothing above such a line can be the table, whatever its shape.

    Returns:
        The line's number and its separator, or None if there is no such line.
    """
    for number, line in enumerate(lines, 1):
        for separator in SEPARATORS:
            cells = split_line(_without_hash(line), separator) if separator in line else []
            times = [column for column, cell in enumerate(cells) if is_time_heading(cell)]
            if not times or not _count_of_names(cells, names):
                continue
            below = [split_line(text, separator) for text in lines[number : number + MOST_SUBHEADINGS + 1]]
            if any(is_value(cell_at(row, column)) for row in below for column in times):
                return number, separator
    return None


def _separator(lines: list[str], may_be_data: list[bool], names: Sequence[str]) -> str:
    """Return the separator that splits most of the readings cleanly."""
    votes = dict.fromkeys(SEPARATORS, 0.0)
    single_readings = 0
    naming_all = set()
    for line, may in zip(lines, may_be_data, strict=True):
        present = [separator for separator in SEPARATORS if separator in line]
        scores = {}
        for separator in present:
            cells = [cell for cell in split_line(_without_hash(line), separator) if cell]
            readings = sum(map(is_reading, cells))
            if may and readings:
                scores[separator] = (len(cells) - readings, readings)
            if not readings and len(cells) > len(names) and _count_of_names(cells, names) == len(names):
                naming_all.add(separator)
        if may and is_reading(line.strip()) and "," not in line:
            single_readings += 1
        elif scores:
            best = min(scores, key=lambda separator: scores[separator][0])
            words, readings = scores[best]
            votes[best] += readings**2 / (readings + words)

    if single_readings > votes[" "]:  # the table has one column, and the spaces are those of its settings
        votes[" "] = 0.0
    # A table of one or two rows may have more numbers in its title than in itself.
    if naming_all and " " not in naming_all:
        votes[" "] = 0.0
    if not any(votes.values()):
        return ","
    return max(SEPARATORS, key=lambda separator: votes[separator])


def _count_of_names(row: Sequence[str], names: Sequence[str]) -> int:
    """Return how many of the sensors' names are among a row's cells, with or without a unit."""
    written = set()
    for cell in row:
        plain, _ = name_and_unit(cell)
        written |= {column_name(cell), plain}
    return len(written.intersection(names))


def _shape_of(row: Sequence[str]) -> tuple[int, ...]:
    return tuple(column for column, cell in enumerate(row) if is_reading(cell))


def _usual_shape(rows: list[list[str]]) -> tuple[list[int], bool]:
    """Return the shape that holds most readings, and whether its rows begin with a label."""
    votes: dict[tuple[tuple[int, ...], bool], float] = {}
    for row in rows:
        shape = _shape_of(row)
        if not any(is_value(row[column]) for column in shape):
            continue
        is_labelled = is_label(row[0])
        weight = LABELLED_WEIGHT if is_labelled else 1.0
        votes[shape, is_labelled] = votes.get((shape, is_labelled), 0.0) + weight * len(shape)
    if not votes:
        return [], False
    shape, is_labelled = max(reversed(votes), key=lambda key: votes[key])  # of equals, the later
    return list(shape), is_labelled


def _is_data(row: Sequence[str], shape: list[int], names: Sequence[str], may_be_labelled: bool) -> bool:
    """Return whether a row has readings in the table's columns, and is no setting and no header."""
    leading = cell_at(row, shape[0])
    if is_label(leading):
        return False
    # With more room than one column on their left, the readings may have a setting beside them.
    if shape[0] == 1 and not may_be_labelled and is_label(cell_at(row, 0)):
        return False
    if is_reading(leading):
        return True
    others = [cell_at(row, column) for column in shape[1:]]
    return any(is_value(cell) and cell not in names for cell in others)


def _start_of_longest_run(rows: list[list[str]], is_data: list[bool]) -> int:
    """Return the index at which most rows of data follow one another, with nothing but blanks between."""
    filled = [index for index, row in enumerate(rows) if any(row)]
    runs = [list(run) for holds_data, run in groupby(filled, lambda index: is_data[index]) if holds_data]
    return max(reversed(runs), key=len)[0]


def _header(rows: list[list[str]], is_data: list[bool], shape: list[int], names: Sequence[str]) -> int | None:
    """Return the last of these rows that names the time and a sensor, or else the last that names either."""
    with_both = []
    with_either = []
    for index, row in enumerate(rows):
        if is_data[index] or not any(row):
            continue
        names_time = any(map(is_time_heading, row))
        numbers = [cell_at(row, column) for column in shape if is_value(cell_at(row, column))]
        are_channels = names_time and all(map(CHANNEL_NUMBER.fullmatch, numbers))
        if not are_channels and not set(numbers) <= set(names):
            continue

        names_sensor = _count_of_names(row, names) > 0 or _mentions_sensors(row, shape, names)
        is_setting = meaning_of(row[0]) is Meaning.CHANNEL or "trig" in row[0].lower()
        spans_table = len(row) > shape[-1]
        if names_time and names_sensor:
            with_both.append(index)
        elif spans_table and (names_time or (names_sensor and not is_setting)):
            with_either.append(index)

    found = with_both or with_either
    if not found:
        return None
    return rows.index(rows[found[-1]])  # a header that is repeated counts from where it first stands


def _mentions_sensors(row: Sequence[str], shape: list[int], names: Sequence[str]) -> bool:
    """Return whether a row heads the table's columns after the first, and mentions a sensor there."""
    headings = [cell_at(row, column) for column in shape]
    if not all(headings[1:]) or any(re.search("[:=]", heading) for heading in headings):
        return False
    return any(without_name(heading, name) is not None for heading in set(headings) for name in names)


def _last_row_of_words(rows: list[list[str]], shape: list[int]) -> int | None:
    """Return the row just above the table if it has a word over each column, as "Second,Volt" has."""
    filled = [index for index, row in enumerate(rows) if any(row) and not RULE.fullmatch("".join(row))]
    if not filled:
        return None
    row = rows[filled[-1]]
    headings = [cell_at(row, column) for column in shape]
    is_setting = bool(settings_in_row(row[max(shape[0] - 1, 0) :], line=0))
    if is_setting or not all(headings) or any(map(is_value, headings)):
        return None
    return filled[-1]
