"""Dates and times of day in a record, as the seconds since its first reading."""

import re
import warnings

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.cells import DAY, STAMP
from neural_enkf.sensors.tables.table import Table

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d{8}T")
DAY_AND_CLOCK = re.compile(
    rf"(?P<day>{DAY})?[T _]*"
    r"(?:(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-6]\d))?(?:[.,:](?P<fraction>\d+))?"
    r" ?(?P<half>[AaPp][Mm])?)?"
)
NUMERIC_DAY = re.compile(r"(\d+)([-/.])(\d+)[-/.](\d+)")
HOUR = 3600  # seconds
WHOLE_DAY = 24 * HOUR
NANOSECONDS = 10**9  # in a second. Times are counted in them, as a float of seconds since 1970 is too coarse.


def counted_from_first(tables: list[Table], has_row_per_time: bool, warn: Warn) -> list[Table]:
    """Return the tables with any dates replaced by the seconds since the earliest of them all.

    Args:
        tables: The tables of one record.
        has_row_per_time: Whether the tables have a column per sensor, so that no time should come twice.
        warn: Is told from when the times count.
    """
    tables = [_with_durations_in_seconds(table) for table in tables]
    dated = [table for table in tables if _has_dates(table)]
    if not dated:
        return tables
    kinds = [_kind_of_times(table) for table in tables]
    for table, kind in zip(tables, kinds, strict=True):
        if kind != kinds[0]:
            raise InputError(
                f"{table.source}: its times are {kind}, and those of {tables[0].source} are {kinds[0]}, so "
                "they have no common zero; write them all in the same way"
            )

    elapsed = _elapsed_seconds(tables)
    earliest = int(np.argmin([seconds.min() for seconds in elapsed]))
    first_row = int(elapsed[earliest].argmin())
    first = tables[earliest].column("time").iloc[first_row]
    length = max(seconds.max() for seconds in elapsed)
    warn(
        f"{tables[earliest].place(first_row)}: the times are {kinds[0]}, and count in seconds from this "
        f"first reading, at {first}; the last is at {length:g} s"
    )

    counted = []
    for table, seconds in zip(tables, elapsed, strict=True):
        repeats = int(np.sum(np.diff(seconds) == 0))
        if repeats and has_row_per_time:
            warn(
                f"{table.source}: {repeats:,} rows have the time of the row before; is its clock too coarse?"
            )
        counted.append(table.with_column("time", seconds).with_unit("time", "s"))
    return counted


def _with_durations_in_seconds(table: Table) -> Table:
    """Return the table with a DataFrame's timedeltas as seconds. They keep their own zero."""
    if table.has("time") and pd.api.types.is_timedelta64_dtype(table.column("time")):
        seconds = table.column("time") / pd.Timedelta(seconds=1)
        return table.with_column("time", seconds.to_numpy()).with_unit("time", "s")
    return table


def _first_time(table: Table) -> str:
    if not table.has("time") or table.cells.empty:
        return ""
    return str(table.column("time").iloc[0]).strip()


def _has_dates(table: Table) -> bool:
    return STAMP.fullmatch(_first_time(table)) is not None


def _kind_of_times(table: Table) -> str:
    if not _has_dates(table):
        return "numbers"
    if re.match(r"\d+:", _first_time(table)):
        return "times of day"
    return "dates"


def _elapsed_seconds(tables: list[Table]) -> list[np.ndarray]:
    """Return each table's times (row,) in seconds since the earliest of all.

    A date such as 03/04/2031 may have the day or the month first. Both are tried, and the dates are refused
    if both can be read and give different times.
    """
    outcomes = []
    errors = []
    for day_first in (True, False):
        try:
            stamps = [_nanoseconds(table, day_first) for table in tables]
        except InputError as error:
            errors.append(error)
            continue
        if _kind_of_times(tables[0]) == "times of day":
            stamps = _over_midnight(stamps)
        earliest = min(times.min() for times in stamps)
        outcomes.append([(times - earliest) / NANOSECONDS for times in stamps])
        if not any(re.match(r"\d\d?[-/]\d", _first_time(table)) for table in tables):
            break

    if not outcomes:
        raise errors[0]
    cause = "may have the day or the month first; write the dates as 2031-03-04"
    for table, one, other in zip(tables, outcomes[0], outcomes[-1], strict=True):
        table.refuse(one != other, "time", cause)
    return outcomes[0]


def _over_midnight(stamps: list[np.ndarray]) -> list[np.ndarray]:
    """Add a day wherever times of day fall by more than half of one, within a table or between two."""
    day = WHOLE_DAY * NANOSECONDS
    unwrapped = []
    for times in stamps:
        midnights = np.cumsum(np.diff(times, prepend=times[0]) < -day // 2)
        days_apart = round((stamps[0][0] - times[0]) / day)
        unwrapped.append(times + day * (midnights + days_apart))
    return unwrapped


def _nanoseconds(table: Table, day_first: bool) -> np.ndarray:
    """Return each row's time (row,) in nanoseconds since 1970, or since midnight for a time of day."""
    column = table.column("time")
    if pd.api.types.is_datetime64_any_dtype(column) or ISO_DATE.match(_first_time(table)):
        dates = pd.DatetimeIndex(pd.to_datetime(column, errors="coerce", format="ISO8601", utc=True))
        if not dates.hasnans:
            return (dates - pd.Timestamp(0, tz="UTC")).to_numpy("timedelta64[ns]").astype(np.int64)

    has_days = _kind_of_times(table) == "dates"
    days: dict[str, int | None] = {}
    stamps = []
    for row, text in enumerate(table.texts("time")):
        parts = DAY_AND_CLOCK.fullmatch(text)
        day = None
        if parts and text and bool(parts["day"]) == has_days:
            if parts["day"] not in days:
                days[parts["day"]] = _seconds_at_midnight(parts["day"], day_first) if has_days else 0
            day = days[parts["day"]]
        if parts is None or day is None:
            raise InputError(
                f"{table.place(row)}: time '{text}' cannot be read; write it as 2031-03-04 10:00:00.25, "
                "or write all times as numbers"
            )
        if not (has_days or parts["third"] or parts["fraction"]):
            raise InputError(
                f"{table.place(row)}: time '{text}' may be hours or minutes; write it as hh:mm:ss"
            )
        stamps.append(day * NANOSECONDS + _nanoseconds_of_clock(parts))
    return np.array(stamps, np.int64)


def _seconds_at_midnight(text: str, day_first: bool) -> int | None:
    """Return when a day begins, in seconds since 1970, or None if there is no such day."""
    numeric = NUMERIC_DAY.fullmatch(text)
    form = None  # pandas knows the months' names
    if numeric:
        year = "%Y" if len(numeric[4]) == 4 else "%y"
        if len(numeric[1]) == 4:
            form = "%Y-%m-%d"
        elif day_first or numeric[2] == ".":
            form = f"%d-%m-{year}"
        else:
            form = f"%m-%d-{year}"
        text = re.sub("[/.]", "-", text)
    with warnings.catch_warnings(action="ignore"):  # that it has to guess the form
        day = pd.to_datetime(text, format=form, errors="coerce")
    if pd.isna(day) or not pd.Timestamp.min < day < pd.Timestamp.max:
        return None
    return int(day.timestamp())


def _nanoseconds_of_clock(parts: re.Match[str]) -> int:
    """Return the time since midnight. Two numbers with a fraction, as in 05:12.5, begin with minutes."""
    if not parts["first"]:
        return 0
    first = int(parts["first"])
    if parts["half"]:
        first = first % 12 + (12 if parts["half"].lower() == "pm" else 0)
    if parts["fraction"] and not parts["third"]:
        seconds = 60 * first + int(parts["second"])
    else:
        seconds = HOUR * first + 60 * int(parts["second"]) + int(parts["third"] or 0)
    fraction = (parts["fraction"] or "").ljust(9, "0")[:9]
    return seconds * NANOSECONDS + int(fraction)
