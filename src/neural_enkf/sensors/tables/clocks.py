"""A table's time column: its unit, and a clock that starts again."""

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.units import conversion

RESCALED_DIGITS = 14  # a rescaled time is rounded to this many, which hides the product's rounding error
# A *run* is a stretch of rows in which the time does not fall. Shuffled rows rise for two at a time, so runs
# count as reruns only if they have this many rows on average.
SHORTEST_RUN = 5
SHORTEST_REPEATING_RUN = 2  # the same, if some time comes back exactly, which is a sign of a rerun in itself


def time_unit(table: Table) -> str | None:
    """Return the unit of the table's times, or None if it names none. A remark such as UTC is no unit."""
    unit = table.units.get("time")
    if unit and conversion(unit, "s"):
        return unit
    return None


def time_factor(table: Table, wanted: str) -> float | None:
    """Return the factor that converts the table's times to another unit.

    Args:
        table: The table. If it names no unit of time, the factor is 1.
        wanted: A unit such as "s" or "hours since 2020-01-01". It may be empty.

    Returns:
        The factor, or None if the table names a unit of time and `wanted` does not.
    """
    unit = time_unit(table)
    if not unit:
        return 1.0
    if not wanted:
        return None
    wanted_unit, _, _ = wanted.partition(" since ")
    change = conversion(unit, wanted_unit)
    if change is None:
        return None
    factor, _ = change
    return factor


def rescaled(table: Table, factor: float) -> Table:
    """Return the table with its times multiplied by a factor, after which they name no unit."""
    if factor == 1:
        return table
    times = [float(f"{time:.{RESCALED_DIGITS}g}") for time in factor * table.numbers("time")]
    return table.with_column("time", times).without_unit("time")


def without_superseded_rows(table: Table, warn: Warn, per_row: bool) -> Table:
    """Return the table without the rows that an appended rerun repeats.

    Args:
        table: The readings.
        warn: Is told if any rows are left out.
        per_row: Whether each row is one sensor's reading, so that each sensor's times are judged apart.
    """
    if not table.has("time"):
        return table
    times = _times_as_numbers(table)
    if not (np.diff(times) < 0).any():
        return table

    sensor_keys = _sensor_keys(table) if per_row else []
    by_sensor = pd.Series(times).groupby(sensor_keys or np.zeros(times.size))
    superseded = np.zeros(times.size, bool)
    for rows in by_sensor.indices.values():
        superseded[rows] = _superseded(times[rows])

    if superseded.any():
        warn(
            f"{table.place(_start_of_rerun(times, superseded))}: the time starts again, "
            "as if a rerun had been appended; "
            f"the later rows are used, and {superseded.sum():,} earlier ones are left out"
        )
    return table.where(~superseded)


def _times_as_numbers(table: Table) -> np.ndarray:
    """Return each row's time. Dates become seconds since the earliest."""
    try:
        return table.numbers("time")
    except InputError:
        dates = pd.to_datetime(pd.Series(table.texts("time")), errors="coerce", format="ISO8601", utc=True)
        elapsed = dates - dates.min()
        return elapsed.dt.total_seconds().to_numpy()


def _sensor_keys(table: Table) -> list[np.ndarray]:
    """Return the columns that may tell the sensors apart. One with no repeated cell only counts the rows."""
    others = table.cells.drop(columns=["time", "value", "sigma"], errors="ignore").astype(str)
    return [column.to_numpy() for _, column in others.items() if column.duplicated().any()]


def _superseded(times: np.ndarray) -> np.ndarray:
    """Mark those of one sensor's times that a later run goes over again."""
    restarts = np.flatnonzero(np.diff(times) < 0) + 1
    runs = np.split(np.arange(times.size), restarts)
    superseded = np.zeros(times.size, bool)

    changes_of_time = np.sum(np.diff(times, prepend=np.nan) != 0)
    some_time_returns = np.unique(times).size < changes_of_time
    shortest_run = SHORTEST_REPEATING_RUN if some_time_returns else SHORTEST_RUN
    if times.size < len(runs) * shortest_run:
        return superseded

    # Going backwards, these span the times of all the runs that come later in the table.
    later_start = np.inf
    later_end = -np.inf
    for run in reversed(runs):
        start = times[run[0]]
        end = times[run[-1]]
        if start <= later_end:
            superseded[run] = times[run] >= later_start
        later_start = min(later_start, start)
        later_end = max(later_end, end)
    return superseded


def _start_of_rerun(times: np.ndarray, superseded: np.ndarray) -> int:
    """Return the position of the first row that takes the place of a superseded one."""
    comes_later = np.arange(times.size) > superseded.argmax()
    goes_back = times <= times[superseded].max()
    return int(np.argmax(~superseded & comes_later & goes_back))
