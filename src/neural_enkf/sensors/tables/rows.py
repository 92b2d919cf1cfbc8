"""From either form of table to *rows*: a DataFrame with the time, value, sensor and sigma of each reading.

A row's `sensor` is a position in the list of sensors.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.sensor_columns import readings_of, unlisted_columns, with_decimal_point
from neural_enkf.sensors.tables.sensor_lists import column_names
from neural_enkf.sensors.tables.table import Table

# The columns whose names alone show that they tell one sensor from another.
IDENTIFYING_COLUMN = re.compile(r"name|sensor|variable|units?|[xyz]2?|(.*_)?x?(lon|lat).*")


def values_and_sigmas(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Return a table's checked columns of values and of sigmas, both (row,). A value may be NaN."""
    values = table.numbers("value")
    sigma = table.numbers("sigma")
    table.refuse(np.isinf(values), "value", "is infinite; leave it empty for a dead sensor")
    _check_sigmas(table, sigma)
    return values, sigma


def listed_sigmas(sensors: Table) -> np.ndarray:
    """Return the checked sigmas (sensor,) in a list of sensors."""
    sigma = sensors.numbers("sigma")
    _check_sigmas(sensors, sigma)
    return sigma


def _check_sigmas(table: Table, sigma: np.ndarray) -> None:
    """Refuse a sigma that is not a finite number above zero."""
    is_valid = (sigma > 0) & np.isfinite(sigma)
    table.refuse(~is_valid, "sigma", "must be a number above zero")


def _numeric_times(table: Table) -> np.ndarray:
    """Return each row's time, which must be a number and not a date."""
    times = table.numbers("time")
    table.refuse(~np.isfinite(times), "time", "must be a number, counted from the start")
    return times


def rows_from_columns(tables: list[Table], sensors: Table, warn: Warn) -> pd.DataFrame:
    """Return the rows of tables that have a column per sensor.

    Args:
        tables: The readings. Each sensor's column is in one of the tables, or in several.
        sensors: The list of sensors.
        warn: Is told of columns that belong to no listed sensor.
    """
    names = column_names(sensors)
    has_column = np.array([np.isin(names, table.cells.columns) for table in tables])  # (table, sensor)
    tables_per_sensor = has_column.sum(axis=0)
    sources = ", ".join(dict.fromkeys(table.source for table in tables))
    sensors.refuse(tables_per_sensor == 0, "name", f"heads no column of {sources}")

    parts = []
    for table, present in zip(tables, has_column, strict=True):
        unlisted = ", ".join(unlisted_columns(table, sensors))
        if unlisted:
            warn(f"{table.source}: these columns are not in {sensors.source}, and are not used: {unlisted}")
        values = readings_of(table, sensors.where(present))
        times = _numeric_times(table).repeat(present.sum())
        sensor_of_row = np.tile(np.flatnonzero(present), len(values))
        sigma = listed_sigmas(sensors)[sensor_of_row]
        parts.append(
            pd.DataFrame({"time": times, "value": values.ravel(), "sensor": sensor_of_row, "sigma": sigma})
        )
    return pd.concat(parts, ignore_index=True)


def joined_rows(tables: list[Table]) -> Table:
    """Join tables that have a row per reading. A message about a row then names its own file."""
    first = tables[0]
    if len(tables) == 1:
        return first
    frames = []
    for table in tables:
        for axis in "xyz":
            if table.has(axis) != first.has(axis) or table.units.get(axis) != first.units.get(axis):
                raise InputError(
                    f"{table.source}: its column {axis} is not as in {first.source}; "
                    "give the places in the same columns and units in all files"
                )
        cells = table.cells.loc[:, table.cells.columns != ""]
        if table.decimal_comma:
            cells = cells.map(with_decimal_point)
        frames.append(cells.set_axis([f"{line} of {table.source}" for line in cells.index]))
    return replace(first, cells=pd.concat(frames), source="observations.table", decimal_comma=False)


def sensors_and_rows(table: Table) -> tuple[Table, pd.DataFrame]:
    """Return the list of sensors and the rows of a table that has a row per reading.

    Readings with the same name, place and variable are one sensor's. The list has the first row of each.
    """
    table = table.where(~np.isnan(table.numbers("value")))
    if table.cells.empty:
        raise InputError(f"{table.source}: has no reading")
    values, sigma = values_and_sigmas(table)

    identity = _identifying_columns(table)
    by_sensor = pd.DataFrame(identity).groupby(list(identity), sort=False, dropna=False)
    sensor_of_row = by_sensor.ngroup().to_numpy()

    times = _numeric_times(table)
    rows = pd.DataFrame({"time": times, "value": values, "sensor": sensor_of_row, "sigma": sigma})
    is_repeat = pd.Series(sensor_of_row).duplicated().to_numpy()
    return table.where(~is_repeat), rows


def _identifying_columns(table: Table) -> dict[str, pd.Series]:
    """Return the columns that tell one sensor from another, as numbers where they hold only numbers."""
    has_axes = any(table.has(axis) for axis in "xyz")
    identity = {}
    # A spreadsheet may add several columns with no heading.
    for name in table.cells.columns.drop_duplicates(keep=False):
        if name in ("time", "value", "sigma"):
            continue
        cells = table.cells[name]
        numbers = pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce")
        is_numeric = numbers.notna().all()
        if IDENTIFYING_COLUMN.fullmatch(name):
            identity[name] = numbers if is_numeric else cells
        elif is_numeric and not has_axes and numbers.duplicated().any():
            # It may be a coordinate by its own name. If no number came twice, it would count the rows.
            identity[name] = numbers
    return identity
