"""Cells that hold no reading: marks for overrange, empty cells, and markers such as -9999."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from neural_enkf.ensembles.datasets.stacking import is_marker
from neural_enkf.errors import Warn
from neural_enkf.sensors.tables.cells import is_overrange
from neural_enkf.sensors.tables.table import EMPTY, Table

OVERRANGE_NUMBER = 1e30  # and beyond. Instruments write 9.9e37, or the largest number that they can store.
FEWEST_REPEATS = 3  # a word that stands this often among numbers is an instrument's mark, and no slip
MARKER_SIGMAS = 5  # a marker such as -9999 is believed within this many sigmas of the other readings
MOST_LISTED = 8  # sensors or marks in one message


def numbers_and_marks(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Read a column of readings, in which a mark for overrange is a gap. Any other word is an error.

    Returns:
        The numbers (row,), with NaN in the gaps, and a mask (row,) of the marks.
    """
    numbers, others = table.plain_numbers(name)
    has_numbers = not np.isnan(numbers).all()
    marks = set()
    for text, count in Counter(others.values()).items():
        is_repeated_word = count >= FEWEST_REPEATS and not any(map(str.isdigit, text))
        if text.lower() not in EMPTY and (is_overrange(text) or (is_repeated_word and has_numbers)):
            marks.add(text)

    is_mark = np.zeros(numbers.size, bool)
    is_mark[[row for row, text in others.items() if text in marks]] = True
    is_unread = np.zeros(numbers.size, bool)
    is_unread[list(others)] = True
    is_unread &= ~is_mark
    numbers[is_unread] = table.where(is_unread).numbers(name)

    is_mark |= np.abs(numbers) >= OVERRANGE_NUMBER
    numbers[is_mark] = np.nan
    return numbers, is_mark


def warn_of_marks(table: Table, name: str, is_mark: np.ndarray, sensor: str, total: int, warn: Warn) -> None:
    """Say how many of a sensor's readings are marked as overrange, if any are.

    Args:
        table: The readings, as they were written.
        name: The column that holds the sensor's.
        is_mark: Which rows are the sensor's marks (row,).
        sensor: The sensor's name.
        total: How many readings it has, with those.
        warn: Is told.
    """
    if not is_mark.any():
        return
    marks = list(dict.fromkeys(table.where(is_mark).texts(name)))
    quoted = ", ".join(f"'{mark}'" for mark in marks[:MOST_LISTED])
    warn(
        f"{table.source}: sensor {sensor}: {is_mark.sum():,} of {total:,} readings are left out, as they are "
        f"marked as overrange or invalid ({quoted}, first in {table.row_word} "
        f"{table.cells.index[is_mark.argmax()]})"
    )


def listed_counts(counts: dict[str, int]) -> str:
    """Return a count for each sensor as a text, such as "12 of CH1, 3 of CH2"."""
    entries = [f"{count:,} of {name}" for name, count in counts.items()]
    if len(entries) > MOST_LISTED:
        return f"{', '.join(entries[:MOST_LISTED])}, and others; {sum(counts.values()):,} in all"
    return ", ".join(entries)


def warn_of_empty_cells(source: str, counts: dict[str, int], warn: Warn) -> None:
    """Say how many empty cells each sensor has in a table, if any has."""
    counts = {name: count for name, count in counts.items() if count}
    if counts:
        warn(f"{source}: readings are left out, as their cells are empty or NaN: {listed_counts(counts)}")


def warn_of_markers(sensors: Sequence[str], values: Sequence[float], warn: Warn) -> None:
    """Say how many markers such as -9999 are left out, if any, given each one's sensor and value."""
    if not sensors:
        return
    counts = Counter(sensors)
    warn(
        f"readings are left out, as they are markers for a missing value (such as {values[0]:g}) "
        f"far from their sensor's other readings: {listed_counts(counts)}"
    )


def without_gaps_in_rows(table: Table, warn: Warn) -> Table:
    """Return a table with a row per reading without the rows that hold none, and say how many those are."""
    label = next(
        column for column in ("name", "sensor", "variable") if column == "variable" or table.has(column)
    )
    names = np.array(table.texts(label))
    values, is_mark = numbers_and_marks(table, "value")
    for name in dict.fromkeys(names[is_mark].tolist()):
        is_own = names == name
        warn_of_marks(table, "value", is_mark & is_own, name, int(is_own.sum()), warn)
    warn_of_empty_cells(table.source, Counter(names[np.isnan(values) & ~is_mark].tolist()), warn)

    table = table.with_column("value", values).where(~np.isnan(values))
    names = names[~np.isnan(values)]
    values = values[~np.isnan(values)]
    is_dropped = np.zeros(values.size, bool)
    for name in set(names[is_marker(values)]):
        is_own = names == name
        is_dropped[is_own] = are_plain_markers(values[is_own], table.where(is_own).numbers("sigma"))
    warn_of_markers(names[is_dropped].tolist(), values[is_dropped].tolist(), warn)
    return table.where(~is_dropped)


def are_plain_markers(values: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """Mark those of one sensor's values (row,) that can only be markers such as -9999.

    They are further from its other readings than half their own size, than those readings' range, and than
    the noise allows. A nearer one may be a reading, and is judged where it is used.
    """
    looks_like_marker = is_marker(values)
    if not looks_like_marker.any():
        return looks_like_marker
    others = values[~looks_like_marker & ~np.isnan(values)]
    if not others.size:
        is_dead = looks_like_marker.sum() >= FEWEST_REPEATS
        return looks_like_marker & (values < 0) & is_dead
    beyond = np.maximum(others.min() - values, values - others.max())
    is_far = (beyond > np.abs(values) / 2) & (beyond > np.ptp(others)) & (beyond > MARKER_SIGMAS * sigma)
    return looks_like_marker & is_far
