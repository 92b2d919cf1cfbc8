"""Reading a record as an oscilloscope or a logger saved it, in one file or in several.

1. `layouts` and `sheets` find the table in each file, and `setups` the settings around it.
2. `time_bases` finds the times.
3. `channels` gives each sensor its column, and finds that column's unit.

The result is a plain table for each time base, with a column "time" and a column for each sensor.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.channels import Channel, assign_sensors, channels_of, unit_of
from neural_enkf.sensors.tables.clocks import rescaled, time_factor, time_unit
from neural_enkf.sensors.tables.column_files import read_columns
from neural_enkf.sensors.tables.headings import column_name
from neural_enkf.sensors.tables.openfoam import starts_with_probe
from neural_enkf.sensors.tables.parsing import has_decimal_comma, read_lines, read_table
from neural_enkf.sensors.tables.sensor_lists import column_names, read_sensor_list
from neural_enkf.sensors.tables.sheets import Sheet, read_sheet
from neural_enkf.sensors.tables.table import EMPTY, Table
from neural_enkf.sensors.tables.time_bases import TimeBase, time_bases


def read_observations(path: Path, sensors: Path | None, warn: Warn) -> tuple[Table, Table | None]:
    """Read a file of readings in either form, as one table.

    Args:
        path: The file of readings.
        sensors: The file that lists the sensors, if each has a column. None if each reading has a row.
        warn: Is told of what is left out, and of what has to be inferred.

    Returns:
        The table, and the list of sensors or None.
    """
    if sensors is None:
        return read_table(path), None
    sensor_list = read_sensor_list(sensors)
    return _side_by_side(read_record([path], sensor_list, warn)), sensor_list


def read_record(paths: Sequence[Path], sensors: Table, warn: Warn) -> list[Table]:
    """Read the files of one record, in which each of the listed sensors must have a column.

    Args:
        paths: The files. Each may hold some of the sensors, or some of the times.
        sensors: The list of sensors.
        warn: Is told of what is left out, and of what has to be inferred.

    Returns:
        A table for each file, or several for one whose channels have different times.
    """
    names = column_names(sensors)
    tables = []
    files = []
    for path in paths:
        lines = read_lines(path)
        if starts_with_probe(lines):
            tables.append(read_columns(path, sensors, may_lack_sensors=len(paths) > 1))
            continue
        sheet = read_sheet(path, lines, names, warn)
        bases, other_columns = time_bases(sheet, names, warn)
        channels = channels_of(sheet, other_columns, names)
        if not channels:
            raise InputError(f"{path}: has no column of readings beside its times")
        files.append((bases, channels))

    is_probed = np.array([any(table.has(name) for table in tables) for name in names])
    if files and not is_probed.all():
        all_channels = [channel for _, channels in files for channel in channels]
        assign_sensors(all_channels, sensors.where(~is_probed), warn)

    for bases, channels in files:
        for base, own_channels in _channels_by_time(bases, channels):
            if any(channel.sensor for channel in own_channels):
                tables.append(_table_of(base, own_channels, channels))
            else:
                unused = ", ".join(channel.name for channel in own_channels)
                path = channels[0].sheet.path
                warn(f"{path}: these columns are not in {sensors.source}, and are not used: {unused}")
    return tables


def _channels_by_time(bases: list[TimeBase], channels: list[Channel]) -> list[tuple[TimeBase, list[Channel]]]:
    """Pair each time base with its channels. Columns with the same times count as one."""
    if len(bases) == 1:
        return [(bases[0], channels)]
    columns = [base.column for base in bases]
    first_channel = min(channel.column for channel in channels if channel.is_numeric)
    times_come_first = columns[0] < first_channel

    groups: dict[int, list[Channel]] = {}
    for channel in channels:
        following = int(np.searchsorted(columns, channel.column))
        own = following - 1 if times_come_first else following
        base = bases[np.clip(own, 0, len(bases) - 1)]
        same = next(index for index, other in enumerate(bases) if _are_same(base, other))
        groups.setdefault(same, []).append(channel)
    return [(bases[index], group) for index, group in groups.items()]


def _are_same(base: TimeBase, other: TimeBase) -> bool:
    assert base.times is not None and other.times is not None
    return base.unit == other.unit and np.array_equal(base.times, other.times)


def _table_of(base: TimeBase, channels: list[Channel], neighbours: list[Channel]) -> Table:
    """Return the table of the channels with one time base. `neighbours` are all those of their file."""
    sheet = channels[0].sheet
    used = {channel.sensor: channel for channel in channels if channel.sensor}
    _refuse_short_rows(sheet, max(base.column, *(channel.column for channel in used.values())))

    texts = {name: sheet.cells[:, channel.column] for name, channel in used.items()}
    if base.column >= 0:
        assert base.times is not None
        texts["time"] = base.times
    units = {name: unit_of(channel, neighbours) for name, channel in used.items()}
    frame = pd.DataFrame(texts, index=sheet.lines, dtype=object)
    table = Table(frame, str(sheet.path), "line", units=units | {"time": base.unit})
    table = replace(table, decimal_comma=has_decimal_comma(table, sheet.separator, used))
    if base.column < 0 and base.times is not None:
        table = table.with_column("time", base.times)

    # The other channels stay, so that whoever uses the table can say that they are not used.
    for channel in channels:
        name = column_name(channel.name)
        if channel.sensor is None:
            label = sheet.describe(channel.column) if table.has(name) else name
            table = table.with_column(label, np.nan)
    return table.where(~_blank_rows(frame))


def _refuse_short_rows(sheet: Sheet, last_column: int) -> None:
    """Refuse a row that ends before the last column that is needed."""
    is_short = sheet.lengths <= last_column
    if is_short.any():
        row = is_short.argmax()
        raise InputError(
            f"{sheet.path}, line {sheet.lines[row]}: {sheet.lengths[row]} cells under {len(sheet.headings)} "
            "columns; is the file truncated?"
        )


def _blank_rows(texts: pd.DataFrame) -> np.ndarray:
    """Mark the rows with neither a time nor a reading, such as those below a channel that is short."""
    is_blank = np.zeros(len(texts), bool)
    if "time" in texts.columns:
        cells = texts.to_numpy()
        for row in np.flatnonzero(texts["time"].isin(EMPTY | {"NaN", "NA"})):
            is_blank[row] = all(cell.strip().lower() in EMPTY for cell in cells[row])
    return is_blank


def _side_by_side(tables: list[Table]) -> Table:
    """Join the tables of one file's time bases, with a row for each time that any of them has."""
    if len(tables) == 1:
        return tables[0]
    unit = time_unit(tables[0]) or ""
    frames = []
    units: dict[str, str] = {}
    for table in tables:
        table = rescaled(table, time_factor(table, unit) or 1.0)
        frames.append(table.cells.assign(time=table.numbers("time"), line=table.cells.index))
        units |= table.units
    joined = pd.concat(frames).groupby("time", as_index=False).first()
    decimal_comma = any(table.decimal_comma for table in tables)
    return Table(joined.set_index("line"), tables[0].source, "line", decimal_comma, units | {"time": unit})
