"""The forecast's time, and the rows of a table that belong to it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.files.clocks import time_factor, time_unit
from neural_enkf.files.conventions import declared, plain_name, stored_type
from neural_enkf.files.tables import EMPTY, Table
from neural_enkf.files.units import conversion

TIME_NAME = re.compile(r"(?i)(\w+_|x)?times?|t")
# Beside the coordinates, an ignition_time is a parameter.
SURE_NAME = re.compile(r"(?i:((sim|simulation|model|valid|current|ocean|solution|physical)_|x)?times?)|t")
OTHER_TIMES = ("forecast_reference_time", "forecast_period")
NOT_THE_TIME = re.compile(r"(?i)ref|start|init|base|end|stop|final|cpu|wall|run|step|delta|relax")
EPOCH = "seconds since 1970-01-01"


@dataclass(frozen=True)
class Stamp:
    """A time. With units that name a date, it is a date as well as a number."""

    number: float
    units: str = ""
    calendar: str = "standard"
    rounding: float = 0.0  # what its stored type may have lost

    @property
    def is_date(self) -> bool:
        try:
            cftime.num2date(self.number, self.units, self.calendar)
        except (ValueError, OverflowError, TypeError):
            return False
        return True

    @property
    def second(self) -> float:
        """A second, in the units of this date."""
        start, next_ = (cftime.num2date(number, self.units, self.calendar) for number in (0, 1))
        return 1 / (next_ - start).total_seconds()

    def number_of(self, text: str) -> float:
        """Another date in these units, or NaN if the text is none."""
        text = re.sub(r"(?<=\d)_(?=\d)", " ", text)  # as WRF writes it
        if not re.match(r"\d{4}[-/]\d\d?[-/]\d|\d{8}T", text):
            return np.nan
        date = pd.to_datetime(text.replace("/", "-"), errors="coerce", format="ISO8601", utc=True)
        try:  # pandas knows neither 30 February nor the year 1
            when = (
                cftime.num2date(0, f"days since {text}", self.calendar)
                if pd.isna(date)
                else date.tz_localize(None).to_pydatetime(warn=False)
            )
            return float(cftime.date2num(when, self.units, self.calendar))
        except ValueError:
            return np.nan

    def __str__(self) -> str:
        if self.is_date:
            return str(cftime.num2date(self.number + self.second / 2000, self.units, self.calendar))[
                :23
            ].removesuffix(".000")
        return f"{self.number:.{7 if self.rounding > 1e-9 * abs(self.number) else 12}g} {self.units}".strip()


def is_time(dataset: xr.Dataset, name: str) -> bool:
    """A variable called T is a temperature, unless it is a coordinate."""
    if name not in dataset.variables:
        return bool(TIME_NAME.fullmatch(plain_name(name)))
    variable = dataset.variables[name]
    if standard_name := variable.attrs.get("standard_name"):
        return str(standard_name) in ("time", *OTHER_TIMES)
    marked = str(variable.attrs.get("axis")) == "T" or " since " in str(declared(variable, "units"))
    named = (TIME_NAME if name in dataset.coords else SURE_NAME).fullmatch(plain_name(name))
    return bool(marked or variable.dtype.kind == "M" or named)


def _stamp(value: Any, variable: xr.Variable) -> Stamp | None:
    units, calendar = (
        str(declared(variable, "units", "")),
        str(declared(variable, "calendar", "standard")).lower(),
    )
    stamp = Stamp(0, units, calendar)
    if isinstance(value, np.timedelta64):  # decoded, so back to the file's own number
        seconds, factor = float(value / np.timedelta64(1, "s")), conversion("s", units or "s")
        number, units = (seconds * factor[0], units) if factor else (seconds, "s")
    elif isinstance(value, np.number | float | int):
        number = float(value)
    else:
        stamp = stamp if stamp.is_date else Stamp(0, EPOCH, getattr(value, "calendar", None) or "standard")
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        number, units, calendar = stamp.number_of(text.strip()), stamp.units, stamp.calendar
    kind = np.float32 if stored_type(variable) == np.float32 else np.float64
    return (
        Stamp(number, units, calendar, float(np.spacing(kind(abs(number))))) if np.isfinite(number) else None
    )


def member_times(dataset: xr.Dataset, member: str) -> list[Stamp | None]:
    """Each member's time, if the forecast has one."""
    members = dataset.sizes[member]

    def stamps(name: str) -> list[Stamp | None]:
        variable = dataset.variables[name]
        values = variable.values.ravel()
        return [_stamp(values[index % values.size], variable) for index in range(members)]

    def rank(name: str) -> tuple[bool, ...]:
        standard = dataset.variables[name].attrs.get("standard_name")
        return (
            standard != "time",
            plain_name(name).lower() not in ("time", "valid_time"),
            name not in dataset.coords,
        )

    single = [
        str(n)
        for n, v in dataset.variables.items()
        if v.size == v.sizes.get(member, 1) and is_time(dataset, str(n))
    ]
    standard = {str(dataset.variables[name].attrs.get("standard_name")): name for name in single}
    for name in sorted(single, key=rank):
        own = str(dataset.variables[name].attrs.get("standard_name"))
        if (own == "time" or (own not in OTHER_TIMES and not NOT_THE_TIME.search(name))) and any(
            found := stamps(name)
        ):
            return found
    if set(OTHER_TIMES) <= set(standard):
        pairs = zip(*(stamps(standard[name]) for name in OTHER_TIMES), strict=True)
        return [_later(start, period) if start and period else None for start, period in pairs]
    time = dataset.attrs.get("time")
    return [_stamp(time, xr.Variable((), time)) if isinstance(time, float | np.floating) else None] * members


def _later(start: Stamp, period: Stamp) -> Stamp | None:
    if not start.is_date or not (to_seconds := conversion(period.units or "s", "s")):
        return None
    return Stamp(
        start.number + period.number * to_seconds[0] * start.second,
        start.units,
        start.calendar,
        start.rounding,
    )


def tolerance(stamp: Stamp, step: float = np.inf) -> float:
    """What rounding may have done to a time: in its file, in a sum of steps, or printed with six digits."""
    printed = (
        stamp.second
        if stamp.is_date
        else 1e-5 * abs(stamp.number) + (1e-9 * step if step < np.inf else 1e-15)
    )
    return max(stamp.rounding, min(printed, 0.1 * step))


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
