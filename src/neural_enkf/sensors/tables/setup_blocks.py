"""The places in which a file has its settings: above its table, beside it, under headings, and below it."""

from collections.abc import Sequence
from dataclasses import replace

from neural_enkf.sensors.tables.cells import is_label, is_value
from neural_enkf.sensors.tables.headings import without_name
from neural_enkf.sensors.tables.layouts import Layout, cell_at
from neural_enkf.sensors.tables.setups import Meaning, Setting, meaning_of, setting_of, settings_in_row

MOST_SETTINGS_BESIDE = 100  # rows of the table that may have a setting beside them


def settings_of_file(layout: Layout, footer: dict[int, list[str]], names: Sequence[str]) -> list[Setting]:
    """Return all of a file's settings that have a meaning here.

    Args:
        layout: Where its table is.
        footer: The cells of the lines below the table, by their numbers.
        names: The sensors' names, in lower case.
    """
    settings = []
    for index, row in enumerate(layout.rows[: layout.first + MOST_SETTINGS_BESIDE]):
        if index >= layout.first or index == layout.header:
            row = ["" if column in layout.shape else cell for column, cell in enumerate(row)]
        if layout.separator == " " and index < layout.first:
            row = _with_name_in_one_cell(row)
        under_names = _settings_under_names(layout, index, names) if index < layout.first else []
        settings += (
            under_names or _unit_of_one_channel(row, index + 1, names) or settings_in_row(row, index + 1)
        )
    for line, row in footer.items():
        settings += settings_in_row(row, line)
    return _with_channels_of_blocks(settings)


def _with_name_in_one_cell(words: list[str]) -> list[str]:
    """Join the words of a setting's name again, which a table with spaces between its cells has parted."""
    for count in (3, 2, 1):
        name = " ".join(words[:count])
        if meaning_of(name):
            return [name, *(word for word in words[count:] if word not in (":", "="))]
    return [" ".join(words)]


def _settings_under_names(layout: Layout, index: int, names: Sequence[str]) -> list[Setting]:
    """Return the settings whose names stand side by side in one row, with their values in the rows below.

    Those are numbers in the next row, as under "Start,Increment", or a unit in each channel's own row.
    """
    row = layout.rows[index]
    is_header = index == layout.header
    if not is_header and any(map(is_value, row)):
        return []
    following = layout.rows[index + 1]
    settings = []
    for column, name in enumerate(row):
        meaning = meaning_of(name)
        if meaning in (None, Meaning.CHANNEL) or (is_header and column in layout.shape):
            continue
        if meaning is Meaning.UNIT and column > 0:
            for line, below in enumerate(layout.rows[index + 1 : layout.first], index + 2):
                channels = [cell for cell in below[:column] if cell.lower() in names]
                if len(channels) == 1 and cell_at(below, column) and line - 1 != layout.header:
                    settings.append(
                        replace(setting_of(name, below[column], line, column), channel=channels[0])
                    )
        elif is_header and (column > 0 or not any(map(is_value, row))):
            for line, below in enumerate(layout.rows[index + 1 : layout.first + 1], index + 2):
                if cell_at(below, column) and not meaning_of(below[column]):
                    settings.append(setting_of(name, below[column], line, column))
        elif index + 1 < layout.first and is_value(cell_at(following, column)) and not is_label(following[0]):
            settings.append(setting_of(name, following[column], index + 2, column))
    return settings


def _unit_of_one_channel(row: list[str], line: int, names: Sequence[str]) -> list[Setting]:
    """Return the setting in a row such as "CH1 Unit,mV", or none if the row is of another kind."""
    if not row or "unit" not in row[0].lower():
        return []
    for name in names:
        rest = without_name(row[0], name)
        if rest:
            return [replace(setting, channel=name) for setting in settings_in_row([rest, *row[1:]], line)]
    return []


def _with_channels_of_blocks(settings: list[Setting]) -> list[Setting]:
    """Where each channel has a block that begins with its name, give the block's unit to that channel."""
    relevant = [setting for setting in settings if setting.meaning in (Meaning.CHANNEL, Meaning.UNIT)]
    if not relevant or relevant[0].meaning is not Meaning.CHANNEL:
        return settings
    block_lines = [setting.line for setting in relevant if setting.name == relevant[0].name]
    if len(block_lines) < 2 or len(set(block_lines)) < len(block_lines):
        return settings

    channel = ""
    named = []
    for setting in settings:
        if setting.name == relevant[0].name:
            channel = setting.text
        elif setting.meaning is Meaning.UNIT and not setting.channel:
            setting = replace(setting, channel=channel)
        named.append(setting)
    return named
