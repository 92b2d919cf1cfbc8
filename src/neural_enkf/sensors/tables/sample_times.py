"""The times of a table that has no column of them, from the start and the interval in its settings."""

import re
from typing import NamedTuple

import numpy as np

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.cells import STAMP
from neural_enkf.sensors.tables.headings import unit_of_time
from neural_enkf.sensors.tables.setups import Meaning, Setting
from neural_enkf.sensors.tables.sheets import Sheet
from neural_enkf.support.units import conversion

RATE_UNIT = re.compile(r"(?P<prefix>[kKMG]?)(?i:hz|s(a|amples?)? ?/ ?s(ec)?|sps)|1/s|")
PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
AGREEMENT = 1e-3  # two settings that give the same time may differ by this share, as each is rounded
DECIMALS_OF_INTERVAL = 6  # a time is rounded to a millionth of the interval, so that 3 times 0.1 is 0.3
SPOILT_NUMBER = re.compile(r"(?i)\d|^#|^nan$|^-?inf")  # unlike a word such as "auto", which is passed over
MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}(?![\deE])")


class StatedTime(NamedTuple):
    """A time that a setting gives."""

    seconds: float
    setting: Setting


def interval_of(sheet: Sheet) -> StatedTime | None:
    """Return the time between two samples, if the settings give it or a rate."""
    stated = _stated_times(sheet, Meaning.INTERVAL)
    for setting in sheet.settings_of(Meaning.RATE):
        if setting.amount is None:
            continue
        number, unit = setting.amount
        rate = RATE_UNIT.fullmatch(unit)
        if rate is None:
            raise _refusal(sheet, setting, f"'{unit}' is no unit of a rate, such as Hz or MS/s")
        if not number > 0:
            raise _refusal(sheet, setting, "must be above zero")
        stated.append(StatedTime(1 / (number * PREFIXES[rate["prefix"] or ""]), setting))

    for seconds, setting in stated:
        if not 0 < seconds < np.inf:
            raise _refusal(sheet, setting, "must be above zero")
        if sheet.separator != ";" and MAYBE_THOUSANDS.match(setting.text):
            raise _refusal(sheet, setting, "is ambiguous; write it without a comma")
    return _agreed(sheet, stated)


def times_of_samples(sheet: Sheet, counter: int | None, warn: Warn) -> np.ndarray:
    """Return each row's time (row,) in seconds.

    Args:
        sheet: A file with no column of times.
        counter: The column that numbers the samples, if any.
        warn: Is told which settings give the times.
    """
    interval = interval_of(sheet)
    if interval is None:
        cause = "" if counter is None else f" ({sheet.describe(counter)} seems only to count the rows)"
        raise InputError(
            f"{sheet.path}: has several rows, and no column named time{cause}; head the times so, or put "
            "a line such as 'Sample interval = 1e-6 s' above the table"
        )

    if counter is None:
        _refuse_broken_count(sheet)
        samples = np.arange(len(sheet.cells), dtype=float)
    else:
        samples = sheet.numbers(counter)
        if np.isnan(samples).any():
            row = np.isnan(samples).argmax()
            raise InputError(
                f"{sheet.path}, line {sheet.lines[row]}: '{sheet.cells[row, counter]}' is no sample's number"
            )
        if samples[0] == 1:
            samples -= 1

    start = _stated_start(sheet) or _start_by_trigger(sheet, interval.seconds)
    times = interval.seconds * samples
    origin = f"{interval.setting}, with no start"
    if start is not None:
        times += start.seconds
        origin = f"{interval.setting} and {start.setting}"
    times = times.round(DECIMALS_OF_INTERVAL - int(np.floor(np.log10(interval.seconds))))
    warn(
        f"{sheet.path}: has no column of times; by its settings ({origin}) "
        f"they run from {times[0]:g} s to {times[-1]:g} s"
    )
    return times


def _refuse_broken_count(sheet: Sheet) -> None:
    """Refuse a line without readings inside the table, as it may or may not stand for a sample."""
    steps = np.diff(sheet.lines)
    is_break = steps > steps.min()
    if is_break.any():
        line = sheet.lines[is_break.argmax()] + steps.min()
        raise InputError(
            f"{sheet.path}, line {line}: holds no reading, and with no column of times the later rows' times "
            "are in doubt; write nan for a missing sample, or else delete the line"
        )


def _stated_times(sheet: Sheet, meaning: Meaning) -> list[StatedTime]:
    """Return the times that the settings of one meaning give. One with no unit has the file's, or seconds."""
    file_units = [unit_of_time(setting.text) for setting in sheet.settings_of(Meaning.TIME_UNIT)]
    file_unit = next(filter(None, file_units), "s")
    stated = []
    for setting in sheet.settings_of(meaning):
        if setting.amount is not None:
            number, unit = setting.amount
            stated.append(StatedTime(number * _seconds_in(sheet, setting, unit or file_unit), setting))
        elif SPOILT_NUMBER.search(setting.text) and not STAMP.search(setting.text):
            raise _refusal(sheet, setting, "is not a number")
    return stated


def _seconds_in(sheet: Sheet, setting: Setting, unit: str) -> float:
    """Return how many seconds a setting's unit has."""
    change = conversion(unit_of_time(unit) or unit, "s")
    if change is None:
        raise _refusal(sheet, setting, f"'{unit}' is no unit of time, such as s or ms")
    factor, _ = change
    return factor


def _stated_start(sheet: Sheet) -> StatedTime | None:
    """Return the first sample's time, if the settings give it.

    A bare "Start: 0" beside another setting for that time is only the first sample's number.
    """
    stated = _stated_times(sheet, Meaning.START)
    clear = [each for each in stated if (each.setting.name.lower(), each.setting.text) != ("start", "0")]
    return _agreed(sheet, clear or stated)


def _start_by_trigger(sheet: Sheet, interval: float) -> StatedTime | None:
    """Return the first sample's time, if a setting says how much of the record precedes the trigger."""
    row_count = len(sheet.cells)
    stated = []
    for setting in sheet.settings_of(Meaning.TRIGGER):
        if setting.amount is None:
            continue
        number, unit = setting.amount
        if unit == "%":
            before = number / 100 * row_count * interval
        elif unit_of_time(unit):
            before = number * _seconds_in(sheet, setting, unit)
        elif re.fullmatch(r"(?i)|samples?|points?|pts", unit) and (number == 0 or number >= 1):
            before = number * interval
        else:
            before = np.nan
        if not 0 <= before <= row_count * interval:
            fix = "add a line such as 'Start = -0.001 s', with the first sample's time"
            raise _refusal(sheet, setting, f"is no clear place in the record; {fix}")
        stated.append(StatedTime(-before, setting))
    return _agreed(sheet, stated)


def _agreed(sheet: Sheet, stated: list[StatedTime]) -> StatedTime | None:
    """Return the first of several statements of one time, and refuse them unless they agree."""
    if not stated:
        return None
    first = stated[0]
    for seconds, setting in stated:
        if not np.isfinite(seconds):
            raise _refusal(sheet, setting, "must be a finite number")
        if abs(seconds - first.seconds) > AGREEMENT * abs(first.seconds):
            fix = "delete the wrong one, or save channels with different times in files of their own"
            raise _refusal(sheet, setting, f"contradicts {first.setting} in line {first.setting.line}; {fix}")
    return first


def _refusal(sheet: Sheet, setting: Setting, cause: str) -> InputError:
    return InputError(f"{sheet.path}, line {setting.line}: {setting}: {cause}")
