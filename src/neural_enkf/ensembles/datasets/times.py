"""The forecast's time, and the rows of a table that belong to it."""

import re
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from neural_enkf.ensembles.formats.conventions import declared, plain_name, stored_type
from neural_enkf.support.units import conversion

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
