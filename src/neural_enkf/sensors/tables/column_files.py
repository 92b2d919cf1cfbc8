"""Reading a file with a time column and a column per sensor, as loggers and OpenFOAM's probes write them."""

import re
from pathlib import Path

from neural_enkf.sensors.tables.headings import column_name
from neural_enkf.sensors.tables.openfoam import lines_by_probe_number, starts_with_probe
from neural_enkf.sensors.tables.parsing import (
    HEADER_SEARCH_LINES,
    parse_table,
    read_lines,
    without_lines_of_words,
)
from neural_enkf.sensors.tables.sensor_lists import column_names
from neural_enkf.sensors.tables.table import Table

MOST_LINES_OF_WORDS = 3  # that a logger may put between its header and its numbers


def read_columns(
    path: Path,
    sensors: Table | None,
    header: list[str] | None = None,
    header_lines: int = 1,
    may_lack_sensors: bool = False,
) -> Table:
    """Read a file with a column per sensor.

    Args:
        path: The file.
        sensors: The list of the sensors whose names head the columns. It may be None if `header` is given.
        header: Headings to use in place of the file's own. With them, a row may leave out its last cells.
        header_lines: How many of the file's first lines `header` replaces.
        may_lack_sensors: Whether the file may hold only some of the sensors.
    """
    lines = read_lines(path)
    required = []
    hint = ""
    if sensors is not None:
        required = column_names(sensors)
        hint = f"each name in {sensors.source} must head a column"

    if header:
        lines = _with_header(lines, header, header_lines)
        headings = [column_name(heading) for heading in header]
        listed = [heading for heading in headings if heading in required]
        required = listed or headings
    elif starts_with_probe(lines):
        lines = lines_by_probe_number(lines, required)
    elif may_lack_sensors:
        required = _mentioned(required, lines) or required

    table = parse_table(path, lines, required, hint)
    return without_lines_of_words(table, list(table.cells.columns), most=MOST_LINES_OF_WORDS)


def _with_header(lines: list[str], header: list[str], header_lines: int) -> list[str]:
    """Put a header in place of the first lines, and pad each row with empty cells. No row moves."""
    rows = lines[header_lines:]
    separator = _separator_of(rows[0] if rows else "")
    blank_lines = [""] * (header_lines - 1)
    padding = separator * len(header)
    padded_rows = [row + padding for row in rows]
    return [*blank_lines, separator.join(header), *padded_rows]


def _separator_of(row: str) -> str:
    """Return the separator of a row of numbers. The comma is tried last, as it may be a decimal mark."""
    for separator in ("\t", ";", ","):
        if separator in row:
            return separator
    return " "


def _mentioned(names: list[str], lines: list[str]) -> list[str]:
    """Return the names whose first word stands in one of the lines that may be the header."""
    top = "\n".join(lines[:HEADER_SEARCH_LINES]).lower()
    words = set(re.split(r"[\s,;|#\"]+", top))
    return [name for name in names if name.split()[0] in words]
