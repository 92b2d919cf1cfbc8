"""An instrument's *setup*: the settings that it writes above or beside its table.

A setting is known by what its name means, whoever made the instrument. Those that say nothing of the
channels' names, their units or the times are passed over.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from neural_enkf.sensors.tables.cells import DECIMAL, STAMP
from neural_enkf.sensors.tables.headings import name_and_unit


class Meaning(Enum):
    """What a setting tells. Each value is a pattern of its names, in lower case and without spaces."""

    CHANNEL = r"source|ch|(channel|trace|signal|waveform)s?(names?|labels?|titles?)?|names?|labels?"
    UNIT = (
        r"(vertical|vert|v|y|yaxis|channel|signal|physical|engineering)?units?(label)?|einheit|unité|unidad"
    )
    TIME_UNIT = r"(horizontal|horiz|h|x|xaxis|time)units?(label)?"
    INTERVAL = (
        r"(sample|sampling|scan|time|horizontal|h|x|t)(interval|period|increment|incr?|step|resolution|delta)"
        r"|interval|increment|delta[xt]|d[xt]|samplingtime|timeper(sample|point)"
    )
    RATE = r"(sample|sampling|scan|acquisition|acq|data)(rate|freq|frequency)|rate|fs|samplespersecond"
    START = (
        r"start(time)?|[xt](0|zero|start|org|origin)|(horizontal|h|x|time)(offset|start|origin)"
        r"|(timeof)?first(sample|point)(time)?"
    )
    TRIGGER = (
        r"trig(ger)?(point|position|pos|index|sample|address)(no)?|zeroindex"
        r"|pretrig(ger)?(samples|points|length|time)?"
    )


NAME_AND_VALUE = re.compile(r"([^:=]+?)\s*[:=]\s*(.+)")  # "tInc = 1e-6"
FOR_CHANNEL = re.compile(r"(?i)(c[a-z]* ?\d+):\s*(.+)")  # "CH1:V"
NEXT_CHANNEL = re.compile(r"(?i)\s+(?=ch?\d+:)")  # parts "CH1:V CH2:mV"
NEXT_SETTING = re.compile(r"\s*;\s*|\s+(?=\w+=)")  # parts "dt=1e-6 t0=0" and "dt = 1 us; t0 = 0"
UNIT_OF_AMOUNT = r"(?i:%|[mnuµμp]?s|[kmg]?(?:hz|sa?/s))"
UNIT_AFTER_NAME = re.compile(rf"(.+?)(?: in |[ _/]+)({UNIT_OF_AMOUNT})")  # "dt_us" or "Rate in kHz"
AMOUNT = re.compile(rf"({DECIMAL})\s*([^\d\s].*)?")  # "2.5 us"
LONGEST_SETTING = 200  # characters


@dataclass(frozen=True)
class Setting:
    """One value of a setting. A line with a value for each channel gives several.

    Attributes:
        meaning: What it tells.
        name: Its name, as the file writes it.
        text: Its value, as the file writes it.
        line: The number of its line.
        column: The position of its value in that line.
        unit: The unit in its name or in the cell after it, or "".
        channel: The channel that its value names, as "CH1:V" does, or "".
    """

    meaning: Meaning
    name: str
    text: str
    line: int
    column: int
    unit: str = ""
    channel: str = ""

    @property
    def amount(self) -> tuple[float, str] | None:
        """Its number and that number's unit, or None if it is no number, as a time of day is not."""
        found = AMOUNT.fullmatch(self.text)
        if found is None or STAMP.search(self.text):
            return None
        number = re.sub("[dD]", "e", found[1]).replace(",", ".").replace("\u2212", "-").replace(" ", "")
        return float(number), found[2] or self.unit

    def __str__(self) -> str:
        unit = "" if self.unit in self.name else self.unit
        return f"{self.name} = {self.text} {unit}".strip()


def meaning_of(name: str) -> Meaning | None:
    """Return what a setting of this name tells, or None if it is of no use here."""
    if len(name) > LONGEST_SETTING:
        return None
    plain, _ = _name_and_unit(name.rstrip(" :="))
    letters = re.sub(r"[\W_]", "", plain)
    for meaning in Meaning:
        if re.fullmatch(meaning.value, letters):
            return meaning
    return None


def _name_and_unit(name: str) -> tuple[str, str]:
    """Split a setting's name as a heading is split. A unit of time or of a rate needs no brackets."""
    found = UNIT_AFTER_NAME.fullmatch(name)
    if found is None:
        return name_and_unit(name)
    return found[1].lower(), found[2]


def settings_in_row(cells: Sequence[str], line: int) -> list[Setting]:
    """Return a row's settings. A name is followed by its values, in its own cell or in the next ones."""
    settings: list[Setting] = []
    name = ""  # of the setting to which the next cells belong
    padded = ["", *cells, ""]
    for column, cell in enumerate(cells):
        previous = padded[column]
        following = padded[column + 2]
        if not cell or (settings and cell == settings[-1].unit):
            continue
        is_first = not settings or settings[-1].name != name.rstrip(" :=")
        if name and cell != name and _is_value_of(name, cell, is_first, previous, following):
            for text in NEXT_CHANNEL.split(cell):
                settings.append(setting_of(name, text, line, column, following))
            continue

        text = cell[:LONGEST_SETTING]
        has_several = text.count("=") + text.count(": ") > 1
        for part in NEXT_SETTING.split(text) if has_several else [text]:
            joined = NAME_AND_VALUE.fullmatch(part)
            name = joined[1] if joined else part
            if not meaning_of(name):
                name = ""
            elif joined:
                settings.append(setting_of(name, joined[2], line, column, following))
    return settings


def _is_value_of(name: str, cell: str, is_first: bool, previous: str, following: str) -> bool:
    """Return whether a cell goes on with the named setting, given its neighbours, and begins no other."""
    if FOR_CHANNEL.fullmatch(cell):
        return True
    if meaning_of(name) not in (Meaning.CHANNEL, Meaning.UNIT, Meaning.TIME_UNIT):
        return AMOUNT.fullmatch(cell) is not None or (is_first and bool(previous) and not meaning_of(cell))
    begins_pair = not previous and bool(following) and not is_first
    return not begins_pair and "=" not in cell


def setting_of(name: str, text: str, line: int, column: int, following: str = "") -> Setting:
    """Make a setting of a name that has a meaning. `following` is the next cell, which may be its unit."""
    meaning = meaning_of(name)
    assert meaning is not None
    name = name.rstrip(" :=")
    _, unit = _name_and_unit(name)
    if not unit and re.fullmatch(UNIT_OF_AMOUNT, following):
        unit = following

    channel = ""
    prefixed = FOR_CHANNEL.fullmatch(text)
    if prefixed:
        channel = prefixed[1]
        text = prefixed[2]
    return Setting(meaning, name, text, line, column, unit, channel)


def for_each_channel(settings: Sequence[Setting], columns: Sequence[int]) -> dict[int, Setting]:
    """Deal the values of one setting out to the channels in these columns.

    They go by their order if there is one for each, and else by the columns in which they stand. Nothing is
    returned if neither fits.
    """
    if len(settings) == len(columns):
        return dict(zip(columns, settings, strict=True))
    by_column = {setting.column: setting for setting in settings}
    if len(by_column) == len(settings) and set(by_column) <= set(columns):
        return by_column
    return {}
