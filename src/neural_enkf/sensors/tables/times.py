"""The rows of a table that belong to the forecast's time."""

from dataclasses import dataclass, replace

import numpy as np

from neural_enkf.ensembles.datasets.times import EPOCH, TimeStamp, tolerance
from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.clocks import time_factor, time_unit
from neural_enkf.sensors.tables.table import EMPTY, Table

SAME_TIME = 1e-14  # two times that differ by no more than this share differ only by rounding
MOST_LISTED_TIMES = 5  # in a message


@dataclass(frozen=True)
class _DistinctTimes:
    """The different times in a table.

    Attributes:
        numbers: The times, in rising order.
        labels: Each one as the table writes it.
    """

    numbers: np.ndarray
    labels: np.ndarray

    @property
    def shortest_step(self) -> float:
        """The least difference between two of them, which is infinite if there is only one."""
        return np.diff(self.numbers).min(initial=np.inf)

    @property
    def listed(self) -> str:
        """The first few of them, for a message."""
        text = ", ".join(self.labels[:MOST_LISTED_TIMES])
        if self.labels.size > MOST_LISTED_TIMES:
            text += ", ..."
        return text


def rows_at(
    table: Table, forecast: TimeStamp | None, time: object, warn: Warn
) -> tuple[np.ndarray, str | None]:
    """Choose the rows of a table that one analysis uses.

    Args:
        table: The readings.
        forecast: The forecast's time, if it names one.
        time: The time that the user chose, as a number or an ISO date. If None, the forecast's is used.
        warn: Is told if the rows are not at the forecast's time.

    Returns:
        A mask (row,) of the rows to use, and their time as the table writes it. A table with no times gives
        all of its rows, and None.
    """
    all_rows = np.ones(len(table.cells), bool)
    if not table.has("time"):
        return all_rows, None

    wanted = forecast if time is None else _chosen_time(time, forecast)
    times, comparable = _table_times(table, wanted)
    if comparable and forecast and wanted and time_unit(table):
        factor = _factor_to_forecast(table, times, forecast, must_be_sure=time is None)
        times = times * factor
        # A time that the user names is one of the table's, unless it is the forecast's own.
        if wanted.number != forecast.number:
            wanted = replace(wanted, number=wanted.number * factor)
    if np.isnan(times).all():
        return all_rows, None

    distinct = _distinct_times(table, times)
    if time is None and distinct.numbers.size == 1:
        chosen = 0
        rows = all_rows
    elif wanted is None or (time is None and not comparable):
        raise InputError(
            f"{table.source}: has several times ({distinct.listed}), and the forecast names none like them; "
            "choose with --time"
        )
    else:
        _refuse_readings_without_time(table, times)
        chosen = _matching_time(table, distinct, wanted, comparable)
        number = distinct.numbers[chosen]
        rows = np.abs(times - number) <= 2 * SAME_TIME * abs(number)

    label = distinct.labels[chosen]
    if comparable and forecast and wanted and wanted.units == forecast.units:
        gap = abs(distinct.numbers[chosen] - forecast.number)
        if gap > tolerance(forecast, distinct.shortest_step):
            warn(f"{table.source}: its rows are at the time {label}, but the forecast is at {forecast}")
    unit = time_unit(table) or ""
    return rows, f"{label} {unit}".strip()


def _chosen_time(time: object, forecast: TimeStamp | None) -> TimeStamp:
    """Read the time that the user names, in the forecast's units.

    A date counts from 1970 instead, if the forecast's time is no date.
    """
    clock = forecast or TimeStamp(0)
    try:
        number = float(str(time))
    except ValueError:
        if not clock.is_date:
            clock = TimeStamp(0, EPOCH)
        number = clock.number_of(str(time).strip())
        if np.isnan(number):
            raise InputError(f"time: '{time}' is neither a number nor an ISO date") from None
    return TimeStamp(number, clock.units, clock.calendar)


def _table_times(table: Table, wanted: TimeStamp | None) -> tuple[np.ndarray, bool]:
    """Return each row's time as a number, and whether those numbers can be compared with the wanted time."""
    try:
        numbers = table.numbers("time")
    except InputError:
        return _table_dates(table, wanted)
    return numbers, wanted is not None and wanted.units != EPOCH


def _table_dates(table: Table, wanted: TimeStamp | None) -> tuple[np.ndarray, bool]:
    """Do what `_table_times` does, for a time column that holds texts."""
    clock = wanted if wanted and wanted.is_date else TimeStamp(0, EPOCH)
    texts = np.array(table.texts("time"))
    distinct_texts, text_of_row = np.unique(texts, return_inverse=True)
    distinct_numbers = np.array([clock.number_of(text) for text in distinct_texts])
    numbers = distinct_numbers[text_of_row]

    is_written = ~np.isin(np.char.lower(texts), list(EMPTY))
    has_one_text = np.unique(texts[is_written]).size == 1
    if has_one_text and np.isnan(numbers).all():  # a label, and nothing to choose
        return np.where(is_written, 0, np.nan), False
    table.refuse(is_written & np.isnan(numbers), "time", "is neither a number nor an ISO date")
    return numbers, clock is wanted


def _factor_to_forecast(table: Table, times: np.ndarray, forecast: TimeStamp, must_be_sure: bool) -> float:
    """Return the factor from the table's unit of time to the forecast's.

    A forecast that names no unit is in the table's or in seconds, whichever gives a row at its time. If each
    gives another row, the table's unit is taken, or with `must_be_sure` an error is raised.
    """
    declared = time_factor(table, forecast.units)
    if declared:
        return declared

    to_seconds = time_factor(table, "s") or 1.0
    factor_by_row = {}
    for factor in (1.0, to_seconds):
        gaps = np.nan_to_num(np.abs(factor * times - forecast.number), nan=np.inf)
        if gaps.min(initial=np.inf) <= tolerance(forecast):
            factor_by_row[int(gaps.argmin())] = factor

    factors = list(factor_by_row.values())
    if len(factors) > 1 and must_be_sure:
        raise InputError(
            f"{table.source}: its times are in {time_unit(table)}, and the forecast's, {forecast}, "
            "may be in that or in seconds; give that its units, or choose the table's time with --time"
        )
    return factors[0] if factors else 1.0


def _distinct_times(table: Table, times: np.ndarray) -> _DistinctTimes:
    """Return the different times among the rows'. Those that differ only by rounding count as one."""
    has_time = ~np.isnan(times)
    numbers, first_rows = np.unique(times[has_time], return_index=True)
    is_new = np.append(True, np.diff(numbers) > SAME_TIME * np.abs(numbers[1:]))
    texts = np.array(table.texts("time"))[has_time]
    return _DistinctTimes(numbers[is_new], texts[first_rows[is_new]])


def _refuse_readings_without_time(table: Table, times: np.ndarray) -> None:
    """Refuse a row that has a value and no time, as it could belong to any analysis."""
    if table.has("value"):
        has_value = ~np.isnan(table.numbers("value"))
        table.refuse(np.isnan(times) & has_value, "time", "is empty, though other rows have one")


def _matching_time(table: Table, distinct: _DistinctTimes, wanted: TimeStamp, comparable: bool) -> int:
    """Return which of the distinct times is the wanted one, and raise an error unless exactly one is."""
    gaps = np.abs(distinct.numbers - wanted.number)
    nearest = int(gaps.argmin())
    if not comparable or gaps[nearest] > tolerance(wanted, distinct.shortest_step):
        raise InputError(
            f"{table.source}: no row has the time {wanted} (found: {distinct.listed}); choose with --time"
        )
    if np.sum(gaps <= wanted.rounding / 2) > 1:
        raise InputError(
            f"{table.source}: the forecast's time, {wanted}, "
            "is stored too coarsely to tell the rows apart; choose with --time"
        )
    return nearest
