"""The rows of a table that belong to the forecast's time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from neural_enkf.ensembles.datasets.times import (
    EPOCH,
    Stamp,
    tolerance,
)
from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.clocks import time_factor, time_unit
from neural_enkf.sensors.tables.table import EMPTY, Table


def _given(time: object, forecast: Stamp | None) -> Stamp:
    """A time that the user names, in the forecast's units."""
    like = forecast or Stamp(0)
    try:
        return Stamp(float(str(time)), like.units, like.calendar)
    except ValueError:
        like = like if like.is_date else Stamp(0, EPOCH)
    if np.isnan(number := like.number_of(str(time).strip())):
        raise InputError(f"time: '{time}' is neither a number nor an ISO date")
    return Stamp(number, like.units, like.calendar)


def _table_times(table: Table, wanted: Stamp | None) -> tuple[np.ndarray, bool]:
    """As numbers, and whether those can be compared with the wanted one."""
    texts = np.array(table.texts("time"))
    try:
        return table.numbers("time"), wanted is not None and wanted.units != EPOCH
    except InputError:
        clock = wanted if wanted and wanted.is_date else Stamp(0, EPOCH)
    distinct, which = np.unique(texts, return_inverse=True)
    numbers = np.array([clock.number_of(text) for text in distinct])[which]
    written = ~np.isin(np.char.lower(texts), list(EMPTY))
    if np.unique(texts[written]).size == 1 and np.isnan(numbers).all():  # a label, and nothing to choose
        return np.where(written, 0, np.nan), False
    table.refuse(written & np.isnan(numbers), "time", "is neither a number nor an ISO date")
    return numbers, clock is wanted


def _factor_to(forecast: Stamp, table: Table, times: np.ndarray, must_know: bool) -> float:
    """From the table's unit. A forecast that names none is in seconds, or in the table's own."""
    if factor := time_factor(table, forecast.units):
        return factor
    rows = {}
    for factor in (1.0, time_factor(table, "s") or 1.0):
        gaps = np.nan_to_num(np.abs(factor * times - forecast.number), nan=np.inf)
        if gaps.min(initial=np.inf) <= tolerance(forecast):
            rows[int(gaps.argmin())] = factor
    if len(rows) > 1 and must_know:
        raise InputError(
            f"{table.source}: its times are in {time_unit(table)}, and the forecast's, {forecast}, "
            "may be in that or in seconds; give that its units, or choose the table's time with --time"
        )
    return next(iter(rows.values()), 1.0)


def rows_at(
    table: Table, forecast: Stamp | None, time: object, warn: Callable[[str], None]
) -> tuple[np.ndarray, str | None]:
    """Which rows to use, and their time as the table has it."""
    everything = np.ones(len(table.cells), bool)
    if "time" not in table.cells.columns:
        return everything, None
    wanted = forecast if time is None else _given(time, forecast)
    times, comparable = _table_times(table, wanted)
    if comparable and forecast and wanted and time_unit(table):
        # A time that the user names is one of the table's, unless it is the forecast's own.
        factor = _factor_to(forecast, table, times, must_know=time is None)
        times = times * factor
        if wanted.number != forecast.number:
            wanted = replace(wanted, number=wanted.number * factor)
    if not (dated := ~np.isnan(times)).any():
        return everything, None
    distinct, first = np.unique(times[dated], return_index=True)
    apart = np.append(True, np.diff(distinct) > 1e-14 * np.abs(distinct[1:]))
    distinct, labels = distinct[apart], np.array(table.texts("time"))[dated][first[apart]]
    listed = ", ".join(labels[:5]) + (", ..." if labels.size > 5 else "")

    step = np.diff(distinct).min(initial=np.inf)
    if time is None and distinct.size == 1:
        nearest, rows = 0, everything
    elif wanted is None or (time is None and not comparable):
        raise InputError(
            f"{table.source}: has several times ({listed}), and the forecast names none like them; "
            "choose with --time"
        )
    else:
        if "value" in table.cells.columns:
            table.refuse(
                ~dated & ~np.isnan(table.numbers("value")), "time", "is empty, though other rows have one"
            )
        gaps = np.abs(distinct - wanted.number)
        if not comparable or gaps[nearest := int(gaps.argmin())] > tolerance(wanted, step):
            raise InputError(
                f"{table.source}: no row has the time {wanted} (found: {listed}); choose with --time"
            )
        if np.sum(gaps <= wanted.rounding / 2) > 1:
            raise InputError(
                f"{table.source}: the forecast's time, {wanted}, "
                "is stored too coarsely to tell the rows apart; choose with --time"
            )
        rows = np.abs(times - distinct[nearest]) <= 2e-14 * abs(distinct[nearest])

    alike = forecast and comparable and wanted and wanted.units == forecast.units
    if alike and forecast and abs(distinct[nearest] - forecast.number) > tolerance(forecast, step):
        warn(f"{table.source}: its rows are at the time {labels[nearest]}, but the forecast is at {forecast}")
    return rows, f"{labels[nearest]} {time_unit(table) or ''}".strip()
