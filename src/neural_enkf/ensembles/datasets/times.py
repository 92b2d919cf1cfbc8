"""The time of a forecast: which variable holds it, what it means, and how exact it is."""

import re
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from neural_enkf.ensembles.formats.conventions import declared, plain_name, stored_type
from neural_enkf.support.units import conversion

# The names of a time. A data variable needs a surer one than a coordinate or a dimension does: there, an
# ignition_time is a parameter and T is a temperature.
TIME_NAME = re.compile(r"(?i)(\w+_|x)?times?|t")
SURE_TIME_NAME = re.compile(
    r"(?i:((sim|simulation|model|valid|current|ocean|solution|physical)_|x)?times?)|t"
)
# The names of times that are not the state's, such as start_time and cpu_time.
OTHER_TIME_NAME = re.compile(r"(?i)ref|start|init|base|end|stop|final|cpu|wall|run|step|delta|relax")

# The CF conventions' standard names of a forecast's start and length, whose sum is its time.
REFERENCE_TIME = "forecast_reference_time"
FORECAST_PERIOD = "forecast_period"

EPOCH = "seconds since 1970-01-01"  # the units of a date that comes with none

# How far a time that is no date may be off, and still be the same time.
PRINTED_ROUNDING = 1e-5  # of the time, if it was printed with six digits
SUMMED_ROUNDING = 1e-9  # of a step, if the time is a sum of steps
LEAST_ROUNDING = 1e-15  # in the place of that, if no step is known
STEP_SHARE = 0.1  # of a step; neither this allowance nor a date's gets any larger

COARSE_ROUNDING = 1e-9  # of a time; one that is stored less exactly is shown with the digits of float32


@dataclass(frozen=True)
class TimeStamp:
    """A time. With units that name a date, it is a date as well as a number.

    Attributes:
        number: The time, in `units`.
        units: Its units, such as "s" or "days since 2000-01-01", or "" if the file gives none.
        calendar: The calendar of a date, as the CF conventions name it.
        rounding: What the type in which it was stored may have lost, in `units`.
    """

    number: float
    units: str = ""
    calendar: str = "standard"
    rounding: float = 0.0

    @property
    def is_date(self) -> bool:
        """Whether the units and the calendar make a date of the number."""
        try:
            self._date_of(self.number)
        except (ValueError, OverflowError, TypeError):
            return False
        return True

    @property
    def second(self) -> float:
        """One second, in the units of this date."""
        start = self._date_of(0)
        one_unit = self._date_of(1) - start
        return 1 / one_unit.total_seconds()

    def number_of(self, text: str) -> float:
        """Return the date that a text gives as a number in this date's units, or NaN if it gives none."""
        text = re.sub(r"(?<=\d)_(?=\d)", " ", text)  # WRF joins the day and the hour with an underscore
        if not re.match(r"\d{4}[-/]\d\d?[-/]\d|\d{8}T", text):
            return np.nan
        parsed = pd.to_datetime(text.replace("/", "-"), errors="coerce", format="ISO8601", utc=True)
        try:
            if pd.isna(parsed):  # pandas knows neither 30 February nor the year 1
                date = cftime.num2date(0, f"days since {text}", self.calendar)
            else:
                date = parsed.tz_localize(None).to_pydatetime(warn=False)
            return float(cftime.date2num(date, self.units, self.calendar))
        except ValueError:
            return np.nan

    def _date_of(self, number: float) -> Any:
        return cftime.num2date(number, self.units, self.calendar)

    def __str__(self) -> str:
        if self.is_date:
            half_a_millisecond = self.second / 2000  # so that cutting the text rounds the time
            text = str(self._date_of(self.number + half_a_millisecond))
            to_milliseconds = text[: len("YYYY-MM-DD hh:mm:ss.sss")]
            return to_milliseconds.removesuffix(".000")
        is_coarse = self.rounding > COARSE_ROUNDING * abs(self.number)
        digits = 7 if is_coarse else 12
        return f"{self.number:.{digits}g} {self.units}".strip()


def tolerance(stamp: TimeStamp, step: float = np.inf) -> float:
    """Return what rounding may have done to a time: in its file, in a sum of steps, or in print.

    Args:
        stamp: The time. The result is in its units.
        step: The step to the next time that it must be told from, in the same units, if there is one.
    """
    if stamp.is_date:
        allowance = stamp.second
    elif step < np.inf:
        allowance = PRINTED_ROUNDING * abs(stamp.number) + SUMMED_ROUNDING * step
    else:
        allowance = PRINTED_ROUNDING * abs(stamp.number) + LEAST_ROUNDING
    return max(stamp.rounding, min(allowance, STEP_SHARE * step))


def is_time(dataset: xr.Dataset, name: str) -> bool:
    """Return whether the Dataset's variable or dimension of this name is a time."""
    if name not in dataset.variables:
        return bool(TIME_NAME.fullmatch(plain_name(name)))
    variable = dataset.variables[name]
    standard_name = variable.attrs.get("standard_name")
    if standard_name:
        return str(standard_name) in ("time", REFERENCE_TIME, FORECAST_PERIOD)
    if str(variable.attrs.get("axis")) == "T":
        return True
    if variable.dtype.kind == "M" or " since " in str(declared(variable, "units")):
        return True
    pattern = TIME_NAME if name in dataset.coords else SURE_TIME_NAME
    return bool(pattern.fullmatch(plain_name(name)))


def member_times(dataset: xr.Dataset, member: str) -> list[TimeStamp | None]:
    """Return each member's time, or None for a member that has none.

    The time is that of a variable, or else the sum of a reference time and a forecast period, or else the
    Dataset's attribute `time`.

    Args:
        dataset: The ensemble.
        member: The name of the member dimension.
    """
    count = dataset.sizes[member]
    names = []
    for name, variable in dataset.variables.items():
        has_one_value_per_member = variable.size == variable.sizes.get(member, 1)
        if has_one_value_per_member and is_time(dataset, str(name)):
            names.append(str(name))

    for name in _possible_state_times(dataset, names):
        stamps = _stamps(dataset.variables[name], count)
        if any(stamps):
            return stamps

    by_standard_name = {_standard_name(dataset, name): dataset.variables[name] for name in names}
    if REFERENCE_TIME in by_standard_name and FORECAST_PERIOD in by_standard_name:
        starts = _stamps(by_standard_name[REFERENCE_TIME], count)
        periods = _stamps(by_standard_name[FORECAST_PERIOD], count)
        return [_later(start, period) for start, period in zip(starts, periods, strict=True)]

    time = dataset.attrs.get("time")
    if isinstance(time, float | np.floating):
        return [_stamp(time, xr.Variable((), time))] * count
    return [None] * count


def _standard_name(dataset: xr.Dataset, name: str) -> str:
    return str(dataset.variables[name].attrs.get("standard_name"))


def _possible_state_times(dataset: xr.Dataset, names: list[str]) -> list[str]:
    """Return those of the named times that may be the state's, the likeliest first."""

    def is_possible(name: str) -> bool:
        standard_name = _standard_name(dataset, name)
        if standard_name == "time":
            return True
        return standard_name not in (REFERENCE_TIME, FORECAST_PERIOD) and not OTHER_TIME_NAME.search(name)

    def likeliest_first(name: str) -> tuple[bool, bool, bool]:
        return (
            _standard_name(dataset, name) != "time",
            plain_name(name).lower() not in ("time", "valid_time"),
            name not in dataset.coords,
        )

    return sorted(filter(is_possible, names), key=likeliest_first)


def _stamps(variable: xr.Variable, count: int) -> list[TimeStamp | None]:
    """Return the times of `count` members, from a variable with a value for each or one for all."""
    values = variable.values.ravel()
    return [_stamp(values[member % values.size], variable) for member in range(count)]


def _stamp(value: Any, variable: xr.Variable) -> TimeStamp | None:
    """Return one of a variable's values as a time, or None if it is none."""
    units = str(declared(variable, "units", ""))
    calendar = str(declared(variable, "calendar", "standard")).lower()
    if isinstance(value, np.timedelta64):
        stamp = _duration_stamp(value, units, calendar)
    elif isinstance(value, np.number | float | int):
        stamp = TimeStamp(float(value), units, calendar)
    else:
        stamp = _date_stamp(value, units, calendar)
    if not np.isfinite(stamp.number):
        return None
    float_type = np.float32 if stored_type(variable) == np.float32 else np.float64
    rounding = np.spacing(float_type(abs(stamp.number)))
    return replace(stamp, rounding=float(rounding))


def _duration_stamp(duration: np.timedelta64, units: str, calendar: str) -> TimeStamp:
    """Return a duration that xarray decoded as the file's own number, or in seconds if that is unknown."""
    seconds = float(duration / np.timedelta64(1, "s"))
    to_units = conversion("s", units or "s")
    if to_units is None:
        return TimeStamp(seconds, "s", calendar)
    factor, _ = to_units
    return TimeStamp(seconds * factor, units, calendar)


def _date_stamp(date: Any, units: str, calendar: str) -> TimeStamp:
    """Return a decoded date or a text in these units, or since EPOCH if they name no date."""
    origin = TimeStamp(0, units, calendar)
    if not origin.is_date:
        origin = TimeStamp(0, EPOCH, getattr(date, "calendar", None) or "standard")
    text = date.decode(errors="replace") if isinstance(date, bytes) else str(date)
    return replace(origin, number=origin.number_of(text.strip()))


def _later(start: TimeStamp | None, period: TimeStamp | None) -> TimeStamp | None:
    """Return the date that is a period after a start, or None if either is not known as such."""
    if start is None or period is None or not start.is_date:
        return None
    to_seconds = conversion(period.units or "s", "s")
    if to_seconds is None:
        return None
    factor, _ = to_seconds
    return replace(start, number=start.number + period.number * factor * start.second)
