"""A table's time column: its unit, and a clock that starts again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.units import conversion

LONG_RUN = 5  # rows, on average: shuffled ones rise for two at a time


def time_unit(table: Table) -> str | None:
    """Not a remark such as UTC."""
    unit = table.units.get("time")
    return unit if unit and conversion(unit, "s") else None


def time_factor(table: Table, wanted: str) -> float | None:
    """To a unit such as "s" or "hours since 2020-01-01". None if only the table has one."""
    if not (unit := time_unit(table)):
        return 1.0
    change = conversion(unit, wanted.partition(" since ")[0]) if wanted else None
    return change and change[0]


def rescaled(table: Table, factor: float) -> Table:
    if factor == 1:
        return table
    times = [float(f"{time:.14g}") for time in factor * table.numbers("time")]
    return replace(table, cells=table.cells.assign(time=times), units=dict(table.units) | {"time": ""})


def _times(table: Table) -> np.ndarray:
    try:
        return table.numbers("time")
    except InputError:
        dates = pd.to_datetime(pd.Series(table.texts("time")), errors="coerce", format="ISO8601", utc=True)
        return (dates - dates.min()).dt.total_seconds().to_numpy()


def _superseded(times: np.ndarray) -> np.ndarray:
    runs = np.split(np.arange(times.size), np.flatnonzero(np.diff(times) < 0) + 1)
    old, later = np.zeros(times.size, bool), (np.inf, -np.inf)
    repeats = np.unique(times).size < np.sum(np.diff(times, prepend=np.nan) != 0)
    if times.size < len(runs) * (2 if repeats else LONG_RUN):
        return old
    for run in runs[::-1]:
        old[run] = (times[run] >= later[0]) & (times[run[0]] <= later[1])
        later = min(later[0], times[run[0]]), max(later[1], times[run[-1]])
    return old


def last_run(table: Table, warn: Callable[[str], None], per_row: bool) -> Table:
    """An appended rerun takes the place of what it repeats. With `per_row`, a row is one sensor's."""
    if "time" not in table.cells.columns or not (np.diff(times := _times(table)) < 0).any():
        return table
    others = table.cells.drop(columns=["time", "value", "sigma"], errors="ignore").astype(str)
    keys = [column.to_numpy() for _, column in others.items() if column.duplicated().any()] if per_row else []
    old = np.zeros(times.size, bool)
    for rows in pd.Series(times).groupby(keys or np.zeros(times.size)).indices.values():
        old[rows] = _superseded(times[rows])
    if old.any():
        again = int(np.argmax(~old & (np.arange(old.size) > old.argmax()) & (times <= times[old].max())))
        warn(
            f"{table.place(again)}: the time starts again, as if a rerun had been appended; "
            f"the later rows are used, and {old.sum():,} earlier ones are left out"
        )
    return table.where(~old)
