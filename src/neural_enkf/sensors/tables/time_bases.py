"""The times of an instrument's readings: a column of them, or a start and an increment in its settings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.cells import CLOCK, DAY, STAMP
from neural_enkf.sensors.tables.headings import (
    column_name,
    is_time_heading,
    name_and_unit,
    unit_of_time,
    without_name,
)
from neural_enkf.sensors.tables.sample_times import interval_of, times_of_samples
from neural_enkf.sensors.tables.setups import Meaning
from neural_enkf.sensors.tables.sheets import Sheet

COUNTER_HEADING = re.compile(
    r"|x|i|n|no\.?|nr\.?|num(ber)?|index|(sample|point|scan|record|row|seq)\w*( .*)?"
)
# A column's steps are even, or are the stated interval, within this share. It allows for times of few digits.
STEP_TOLERANCE = 0.02
DAY_NUMBER = re.compile(r"[3-6]\d{4}([.,]\d+)?")  # a spreadsheet's number for a day of our times
MOST_FALLS = 0.2  # of a clock that starts again, as a share of its rises
# What parts a unit from the heading before it, as in "Zeit/ms" or "TimeMs", but not in "m/s".
BEFORE_UNIT = re.compile(r"[ _]|(?<=\w{4})/|(?<=[Tt]ime)(?=[A-Z])")


@dataclass(frozen=True)
class TimeBase:
    """The times of some of a file's columns.

    Attributes:
        times: Each row's time (row,), as the file's text or as a number. None for a single row with no time.
        unit: Their unit, or "".
        column: Where they stand, or -1 if the settings give them.
    """

    times: np.ndarray | None
    unit: str = ""
    column: int = -1


def time_bases(sheet: Sheet, names: Sequence[str], warn: Warn) -> tuple[list[TimeBase], set[int]]:
    """Find a file's times.

    A column holds them if its heading or its unit says so, or if it holds dates. Otherwise it is the first
    one that rises and does not merely count the rows. With no such column, the settings must give them.

    Args:
        sheet: The file.
        names: The sensors' names, in lower case. Their columns are never the time.
        warn: Is told how the times were found, unless a heading or a unit says so.

    Returns:
        One time base, or one for each time column if that is repeated beside the channels. Also the columns
        that hold times or count the rows, and so are no channels.
    """
    free = []
    for column, heading in enumerate(sheet.headings):
        plain, unit = name_and_unit(heading)
        is_sensor = plain in names or column_name(heading) in names
        if plain == "t":  # which may head both the time and a temperature
            others = [name_and_unit(other)[0] for other in sheet.headings if other != heading]
            is_sensor &= not (unit_of_time(unit) or (heading == "t" and "t" in others))
        if not is_sensor and (heading or column in sheet.shape) and sheet.first_cell(column):
            free.append(column)

    declared = [column for column in free if _is_named_time(sheet, column, names)]
    with_unit = [column for column in free if column not in declared and _unit_of_column(sheet, column)]
    declared += [column for column in with_unit if declared or _seldom_falls(sheet, column)]
    declared = [column for column in sorted(declared) if not _is_count_in_disguise(sheet, column)]
    counters = [column for column in free if column not in declared and _counts_rows(sheet, column)]
    if declared:
        bases = _declared_bases(sheet, declared, names)
        _warn_of_day_numbers(sheet, bases[0], warn)
        return bases, {*counters, *declared}
    if len(sheet.cells) == 1:
        return [TimeBase(None)], set(counters)

    rising = _rising_columns(sheet, [column for column in free if column not in counters], counters, warn)
    if rising:
        return [_base_of(sheet, column) for column in rising], {*counters, *rising}
    times = times_of_samples(sheet, counters[0] if counters else None, warn)
    return [TimeBase(times, "s")], set(counters)


def _unit_of_column(sheet: Sheet, column: int) -> str:
    """Return the unit of time that a column's heading, or a line under that, names. Or else return ""."""
    heading = sheet.headings[column]
    _, in_brackets = name_and_unit(heading)
    last_word = BEFORE_UNIT.split(heading)[-1]
    for text in (in_brackets, *(row[column] for row in sheet.subheadings), heading):
        if unit_of_time(text):
            return unit_of_time(text)
    if last_word not in ("min", "h", "H", "S"):  # which may be a minimum, or any name
        return unit_of_time(last_word)
    return ""


def _plain_heading(sheet: Sheet, column: int, names: Sequence[str]) -> str:
    """Return a heading without its unit and any sensor's name, so that "Time CH2 (s)" gives "time"."""
    heading, _ = name_and_unit(sheet.headings[column])
    if is_time_heading(heading):
        return heading
    if re.search(r"(?i)time|\b[xt](\b|_)|_[xt]\b", heading):
        for name in names:
            heading = without_name(heading, name) or heading
    return re.sub(r"[ _/]+[mnuµ]?s(ec(onds)?)?$", "", heading).strip(" _-:")


def _is_named_time(sheet: Sheet, column: int, names: Sequence[str]) -> bool:
    """Return whether a column's heading or its dates show that it holds times."""
    if is_time_heading(_plain_heading(sheet, column, names)):
        return True
    return STAMP.fullmatch(sheet.first_cell(column)) is not None


def _seldom_falls(sheet: Sheet, column: int) -> bool:
    """Return whether a column goes on as a clock does, which may start again, and not as a duration does."""
    steps = np.diff(sheet.numbers(column))
    return bool(np.sum(steps < 0) <= MOST_FALLS * np.sum(steps > 0))


def _is_count_in_disguise(sheet: Sheet, column: int) -> bool:
    """Return whether a column that is headed as the time only counts the samples from a stated start."""
    if _unit_of_column(sheet, column) or not any(start.amount for start in sheet.settings_of(Meaning.START)):
        return False
    is_from_first = sheet.first_cell(column) in ("0", "1")
    if not (is_from_first and _counts_rows(sheet, column)):
        return False
    interval = interval_of(sheet)
    return interval is not None and interval.seconds != 1


def _counts_rows(sheet: Sheet, column: int) -> bool:
    """Return whether a column numbers the samples. Under a heading such as Index, it may skip some."""
    if not sheet.first_cell(column).lstrip("-").isdigit():
        return False
    steps = np.diff(sheet.numbers(column))
    steps = steps[~np.isnan(steps)]
    if steps.size and (steps == 1).all():
        return column == sheet.shape[0] or bool(
            COUNTER_HEADING.fullmatch(column_name(sheet.headings[column]))
        )
    heading = sheet.headings[column]
    is_named = bool(heading and COUNTER_HEADING.fullmatch(column_name(heading)))
    return is_named and bool(((steps >= 1) & (steps % 1 == 0)).all())


def _declared_bases(sheet: Sheet, columns: list[int], names: Sequence[str]) -> list[TimeBase]:
    """Choose among the columns that hold times, and join a column of days with one of the times of day."""
    days = [column for column in columns if re.fullmatch(DAY, sheet.first_cell(column))]
    clocks = [column for column in columns if re.fullmatch(CLOCK, sheet.first_cell(column))]
    headings = {column: _plain_heading(sheet, column, names) for column in columns}

    def rank(column: int) -> tuple[bool, bool, bool]:
        return column in days, headings[column] != "time", not is_time_heading(headings[column])

    best = min(columns, key=rank)
    if best in clocks and days:
        stamps = [f"{day} {clock}".strip() for day, clock in sheet.cells[:, [days[0], best]]]
        return [_finer(sheet, TimeBase(np.array(stamps, object), "", best), columns)]

    def kind(column: int) -> tuple[str, bool]:
        return re.sub(r"[\d\W_]", "", headings[column]), bool(STAMP.fullmatch(sheet.first_cell(column)))

    alike = [column for column in columns if kind(column) == kind(best)]
    # The time is repeated only where a channel stands between: "Time (s), Time (ms)" is one time base.
    repeated = [column for column in alike if column - 1 not in alike]
    if len(repeated) > 1:
        return [_base_of(sheet, column) for column in repeated]
    return [_finer(sheet, _base_of(sheet, best), columns)]


def _warn_of_day_numbers(sheet: Sheet, base: TimeBase, warn: Warn) -> None:
    """Warn if a column that is headed as dates holds what a spreadsheet makes of them: days since 1900."""
    first = sheet.first_cell(base.column)
    is_headed_as_dates = re.search("(?i)dat[eu]|stamp", sheet.headings[base.column])
    if is_headed_as_dates and not unit_of_time(base.unit) and DAY_NUMBER.fullmatch(first):
        warn(
            f"{sheet.path}, line {sheet.lines[0]}: the time '{first}' is taken as a plain number; if it is a "
            "spreadsheet's count of days, format the column as dates and save the file again"
        )


def _finer(sheet: Sheet, base: TimeBase, columns: list[int]) -> TimeBase:
    """Where several rows have one date, take the elapsed time or the milliseconds from another column."""
    assert base.times is not None
    if not STAMP.fullmatch(base.times[0].strip()) or not (base.times[1:] == base.times[:-1]).any():
        return base
    for column in columns:
        numbers = sheet.numbers(column)
        is_milliseconds = _unit_of_column(sheet, column) == "ms" and np.isin(numbers, np.arange(1000)).all()
        if (np.diff(numbers) > 0).all():
            return _base_of(sheet, column)
        if is_milliseconds and re.search(r":\d\d:\d\d$", base.times[0]):
            stamps = [f"{stamp}.{count:03.0f}" for stamp, count in zip(base.times, numbers, strict=True)]
            return TimeBase(np.array(stamps, object), "", base.column)
    return base


def _base_of(sheet: Sheet, column: int) -> TimeBase:
    """Return the times in a column. Their unit is the column's own, or else the one in the settings."""
    _, in_brackets = name_and_unit(sheet.headings[column])
    in_settings = [unit_of_time(setting.text) for setting in sheet.settings_of(Meaning.TIME_UNIT)]
    # A rarer unit, such as days, is left to pint. That would read the CH1 of "X(CH1)" as centihours.
    others = [in_brackets, *(row[column] for row in sheet.subheadings[:1])]
    others = [text for text in others if not re.search(r"\d", text)]
    units = [_unit_of_column(sheet, column), *in_settings, *others]
    return TimeBase(sheet.cells[:, column], next(filter(None, units), ""), column)


def _rising_columns(sheet: Sheet, columns: list[int], counters: list[int], warn: Warn) -> list[int]:
    """Return the table's first column if it rises as times do, and the columns that repeat it."""
    numeric = [column for column in sheet.shape if column not in counters]
    if len(numeric) < 2 or numeric[0] not in columns or not _rises(sheet, numeric[0]):
        return []
    first = numeric[0]
    times = sheet.numbers(first)
    times = times[~np.isnan(times)]

    interval = interval_of(sheet)
    step = (times[-1] - times[0]) / (times.size - 1)
    if interval is None:
        warn(
            f"{sheet.path}: no heading names the time, so it is taken from the rising {sheet.describe(first)}"
        )
    elif abs(step / interval.seconds - 1) > STEP_TOLERANCE:
        if np.abs(np.diff(times) / step - 1).max() > STEP_TOLERANCE:
            return []  # a channel that happens to rise
        raise InputError(
            f"{sheet.path}, line {interval.setting.line}: says {interval.setting}, but "
            f"{sheet.describe(first)} rises in steps of {step:g}; "
            "if that is the time, head it with its unit, as in 'Time (ms)'"
        )

    found = [first]
    for column in numeric[2:-1]:
        begins_block = column - 1 not in sheet.shape
        is_copy = np.array_equal(sheet.cells[:, column], sheet.cells[:, first])
        if column in columns and (is_copy or (begins_block and _rises(sheet, column))):
            found.append(column)
    return found


def _rises(sheet: Sheet, column: int) -> bool:
    """Return whether a column's numbers never fall, and differ from the row before in most rows."""
    numbers = sheet.numbers(column)
    steps = np.diff(numbers[~np.isnan(numbers)])
    return bool(steps.size and (steps >= 0).all() and np.mean(steps > 0) > 0.5)
