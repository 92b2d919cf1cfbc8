"""Which sensor each column of an instrument's files belongs to, and which unit the column has.

A *channel* is a column that is neither a time nor a count of the rows.
"""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.cells import is_reading
from neural_enkf.sensors.tables.headings import (
    CHANNEL,
    CHANNEL_WORD,
    column_name,
    name_and_unit,
    unit_of_time,
    without_name,
)
from neural_enkf.sensors.tables.layouts import cell_at
from neural_enkf.sensors.tables.sensor_lists import column_names
from neural_enkf.sensors.tables.setups import Meaning, Setting, for_each_channel, meaning_of
from neural_enkf.sensors.tables.sheets import Sheet
from neural_enkf.sensors.tables.table import EMPTY, Table
from neural_enkf.support.units import is_unit

ANY_CHANNEL = re.compile(rf"(?i)(?<![a-z]){CHANNEL_WORD}(\d+|[a-h]\b)")
MOST_LISTED_CHANNELS = 8


@dataclass(eq=False)
class Channel:
    """A column of a file that may hold a sensor's readings.

    Attributes:
        sheet: The file.
        column: Its position there.
        is_numeric: Whether it holds readings, and not notes or nothing.
        stated_names: What the file's settings call it.
        is_alone: Whether it is its file's only channel with readings.
        sensor: The name of its sensor in lower case, or None while it has none.
    """

    sheet: Sheet
    column: int
    is_numeric: bool
    stated_names: list[str] = field(default_factory=list)
    is_alone: bool = False
    sensor: str | None = None

    @property
    def heading(self) -> str:
        """Its heading, or ""."""
        return self.sheet.headings[self.column]

    @property
    def name(self) -> str:
        """What its file calls it."""
        return next(filter(None, [*self.stated_names, self.heading]), f"column {self.column + 1}")


def channels_of(sheet: Sheet, other_columns: Collection[int], names: Sequence[str]) -> list[Channel]:
    """Return a file's channels, from the left.

    Args:
        sheet: The file.
        other_columns: The columns that hold times or count the rows.
        names: The sensors' names, in lower case.
    """
    channels = []
    for column, heading in enumerate(sheet.headings):
        if column in other_columns:
            continue
        plain, _ = name_and_unit(heading)
        is_beside_table = column < sheet.shape[0] and not sheet.cells[-1, column] and plain not in names
        first_cell = sheet.first_cell(column) if heading and not is_beside_table else ""
        if column in sheet.shape or plain in names or column_name(heading) in names:
            channels.append(Channel(sheet, column, is_numeric=True))
        elif first_cell and not meaning_of(heading):
            channels.append(Channel(sheet, column, is_numeric=is_reading(first_cell)))

    numeric = {channel.column: channel for channel in channels if channel.is_numeric}
    for settings in _by_name(sheet.settings_of(Meaning.CHANNEL)):
        if settings[0].name.lower().endswith("s") and settings[0].text.isdigit():
            continue  # "Channels, 4" counts them
        for column, setting in for_each_channel(settings, list(numeric)).items():
            numeric[column].stated_names.append(setting.text)
    for channel in numeric.values():
        channel.is_alone = len(numeric) == 1
    return channels


def _by_name(settings: list[Setting]) -> list[list[Setting]]:
    """Return the values of each setting, apart from those of the others."""
    groups: dict[str, list[Setting]] = {}
    for setting in settings:
        groups.setdefault(setting.name, []).append(setting)
    return list(groups.values())


def assign_sensors(channels: list[Channel], sensors: Table, warn: Warn) -> None:
    """Give each sensor its channel, or one in each of several files, and refuse a sensor that has none.

    The first of these decides: a heading that is its name, a setting that is its name, either of those with
    its name in it, and the name of a file with one channel. If none of the sensors is found so, and the files
    do not tell their channels apart, they are taken in the sensors' order.

    Args:
        channels: The channels of all the files. Their `sensor` is set.
        sensors: The list of sensors.
        warn: Is told of each channel that has not just its sensor's name.
    """
    names = column_names(sensors)
    written = dict(zip(names, sensors.texts("name"), strict=True))
    _assign(channels, names, lambda channel, wanted: wanted & {column_name(channel.heading)})
    _assign(channels, names, lambda channel, wanted: wanted & {name_and_unit(channel.heading)[0]})
    _assign(channels, names, lambda channel, wanted: wanted & set(map(column_name, channel.stated_names)))

    numeric = [channel for channel in channels if channel.is_numeric]
    guesses = {
        "by the name in the file": _assign(numeric, names, _mentioned),
        "by the file's name": _assign(numeric, names, _in_name_of_file),
        "by their order alone": _assign_in_order(numeric, names),
    }
    for reason, assigned in guesses.items():
        pairs = []
        for channel in assigned:
            assert channel.sensor is not None
            pairs.append(f"{written[channel.sensor]} is '{channel.name}' of {channel.sheet.path.name}")
        if pairs:
            warn(f"{sensors.source}: no column has just these names, so {reason}, {', '.join(pairs)}")

    found = {channel.sensor for channel in channels}
    missing = [written[name] for name in names if name not in found]
    if missing:
        paths = dict.fromkeys(str(channel.sheet.path) for channel in channels)
        unused = [channel.name for channel in numeric if channel.sensor is None]
        raise InputError(
            f"{', '.join(paths)}: no header names the column {', '.join(missing[:MOST_LISTED_CHANNELS])}; "
            f"each name in {sensors.source} must head a column, or be in the name of a file with one channel "
            f"(channels with no sensor: {', '.join(unused[:MOST_LISTED_CHANNELS]) or 'none'})"
        )


def _assign(
    channels: list[Channel], names: Sequence[str], fitting_names: Callable[[Channel, set[str]], set[str]]
) -> list[Channel]:
    """Give the sensors that have no channel yet the free ones that fit them, and return those."""
    wanted = set(names) - {channel.sensor for channel in channels}
    assigned: dict[tuple[int, str], Channel] = {}
    for channel in channels:
        fitting = set() if channel.sensor else fitting_names(channel, wanted)
        if len(fitting) != 1:
            continue
        channel.sensor = fitting.pop()
        sheet = channel.sheet
        rival = assigned.setdefault((id(sheet), channel.sensor), channel)
        if rival is not channel:
            raise InputError(
                f"{sheet.path}: the column '{channel.sensor}' is given twice, as "
                f"{sheet.describe(rival.column)} and {sheet.describe(channel.column)}; "
                "name the sensor by a heading that only one of them has"
            )
    return list(assigned.values())


def _mentioned(channel: Channel, names: set[str]) -> set[str]:
    """Return those of the names that are in the channel's heading, or in a name that the settings give it."""
    texts = [channel.heading, *channel.stated_names]
    return {name for name in names if any(without_name(text, name) is not None for text in texts)}


def _in_name_of_file(channel: Channel, names: set[str]) -> set[str]:
    """Return those of the names that are in the name of the channel's file, if that has no other channel."""
    stem = channel.sheet.path.stem
    return {name for name in names if channel.is_alone and without_name(stem, name) is not None}


def _assign_in_order(channels: list[Channel], names: Sequence[str]) -> list[Channel]:
    """Give nameless channels to as many sensors, in their order, and return them. Or else return none."""
    if len(channels) != len(names) or any(channel.sensor for channel in channels):
        return []
    own_names = {next(iter(channel.stated_names), name_and_unit(channel.heading)[0]) for channel in channels}
    if len(own_names) > 1:
        return []
    # A file that speaks of channel 2 is not that of the sensor CH1.
    words = " ".join(f"{channel.name} {channel.sheet.path.stem}" for channel in channels)
    if ANY_CHANNEL.search(words) and any(CHANNEL.fullmatch(name) for name in names):
        return []
    for channel, name in zip(channels, names, strict=True):
        channel.sensor = name
    return channels


def unit_of(channel: Channel, neighbours: Sequence[Channel]) -> str:
    """Return the unit that a file gives a sensor's channel, or "" if it gives none.

    Args:
        channel: The channel, which has a sensor.
        neighbours: All the channels of its file.
    """
    assert channel.sensor is not None
    is_just_name = column_name(channel.heading) == channel.sensor
    _, in_brackets = name_and_unit(channel.heading)
    if in_brackets and not is_just_name and without_name(in_brackets, channel.sensor) is None:
        return in_brackets
    unit = _unit_under_heading(channel, neighbours) or _unit_in_settings(channel, neighbours)
    unit = _unit_in_next_column(channel) or unit
    if unit or is_just_name:
        return unit

    # What is left of a heading such as "C1 in V", "p1_kPa" or "Volt".
    rest = without_name(channel.heading, channel.sensor)
    rest = ANY_CHANNEL.sub("", channel.heading if rest is None else rest)
    rest = re.sub(r"^(in )?[ _/,:-]*", "", rest.strip())
    for text in (rest, re.split(r"[ _/]", rest)[-1]):
        if text and not text[-1].isdigit() and is_unit(text):
            return text
    return ""


def _is_called(channel: Channel, name: str) -> bool:
    """Return whether a name is a channel's: that of its sensor, or else one that the settings give it."""
    assert channel.sensor is not None
    if without_name(channel.heading, channel.sensor) is not None:
        return without_name(channel.heading, name) is not None
    return bool(_mentioned(channel, {name})) or without_name(channel.sensor, name) is not None


def _unit_in_next_column(channel: Channel) -> str:
    """Return the unit that a column headed "Unit" repeats beside each of the channel's readings."""
    sheet = channel.sheet
    column = channel.column + 1
    if meaning_of(cell_at(sheet.headings, column)) is not Meaning.UNIT:
        return ""
    unit = sheet.first_cell(column)
    for line, cell in zip(sheet.lines, sheet.cells[:, column], strict=True):
        if cell.strip() not in (unit, ""):
            raise InputError(
                f"{sheet.path}, line {line}: the unit of {channel.name} changes from '{unit}' to "
                f"'{cell.strip()}'; save the record with a fixed range"
            )
    return unit


def _unit_under_heading(channel: Channel, neighbours: Sequence[Channel]) -> str:
    """Return the channel's cell in the first line under the header that has a unit for any channel."""
    for row in channel.sheet.subheadings:
        words = {other.column: row[other.column] for other in neighbours if other.sensor}
        words = {column: word for column, word in words.items() if word.lower() not in EMPTY}
        # Among many lines of settings, a word such as DC may pass for a unit.
        is_setting = len(channel.sheet.subheadings) > 3 and row[0] and not unit_of_time(row[0])
        has_time_unit = unit_of_time(row[channel.sheet.shape[0]])
        if words and not is_setting and (has_time_unit or any(map(is_unit, words.values()))):
            return words.get(channel.column, "")
    return ""


def _unit_in_settings(channel: Channel, neighbours: Sequence[Channel]) -> str:
    """Return the unit that the settings give a channel, and refuse them if it is unclear which that is."""
    sheet = channel.sheet
    settings = [setting for setting in sheet.settings_of(Meaning.UNIT) if not unit_of_time(setting.text)]
    if not any(is_unit(setting.text) for setting in settings):
        return ""
    for setting in settings:
        if setting.channel and _is_called(channel, column_name(setting.channel)):
            return setting.text
    settings = [setting for setting in settings if not setting.channel]
    if not settings:
        return ""

    columns = [other.column for other in neighbours if other.is_numeric]
    known = [setting for setting in settings if is_unit(setting.text)]
    dealt = for_each_channel(settings, columns) or for_each_channel(known, columns)
    if len({setting.text for setting in settings}) == 1 and (len(settings) == 1 or not dealt):
        return settings[0].text
    if not dealt:
        raise InputError(
            f"{sheet.path}, line {settings[0].line}: gives {len(settings)} units for {len(columns)} "
            f"channels; put each channel's unit in its heading, as in '{channel.name} (V)'"
        )
    return dealt[channel.column].text if channel.column in dealt else ""
