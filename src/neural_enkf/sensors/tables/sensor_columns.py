"""Tables with a time column and a column per sensor. A list of sensors says what each column holds."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.column_files import read_columns
from neural_enkf.sensors.tables.headings import name_and_unit
from neural_enkf.sensors.tables.parsing import read_table
from neural_enkf.sensors.tables.sensor_lists import column_names, read_sensor_list
from neural_enkf.sensors.tables.table import EMPTY, NO_CONVERSION, Table
from neural_enkf.support.units import conversion, without_gauge

TIME_COLUMN = re.compile(r"(t|time|timestamp|date|date.?time)(_s|_utc)?")
EMPTY_TIMES = EMPTY | {"nat"}  # pandas writes NaT for a missing date
COMPONENT_SUFFIX = re.compile(r"([xyz012])\]?$")  # of a variable such as ux or u[0]
COMPONENTS = {"x": 0, "y": 1, "z": 2, "0": 0, "1": 1, "2": 2}


def read_observations(path: Path, sensors: Path | None) -> tuple[Table, Table | None]:
    """Read a table of readings in either form.

    Args:
        path: The file of readings.
        sensors: The file that lists the sensors, if each has a column. None if each reading has a row.

    Returns:
        The table, and the list of sensors or None.
    """
    if sensors is None:
        return read_table(path), None
    sensor_list = read_sensor_list(sensors)
    return read_columns(path, sensor_list), sensor_list


def with_time_column(table: Table) -> Table:
    """Return the table with its times under the name "time". Only a single row may do without any."""
    candidates = []
    for column in table.cells.columns:
        name, _ = name_and_unit(column)
        if TIME_COLUMN.fullmatch(name):
            candidates.append(column)

    if not candidates:
        if len(table.cells) > 1:
            raise InputError(f"{table.source}: has several rows, and no column named time")
        return table

    if "time" not in candidates:
        table = table.renamed({candidates[0]: "time"})
    elif "date" in candidates:
        pairs = zip(table.texts("date"), table.texts("time"), strict=True)
        stamps = [f"{date} {time}" for date, time in pairs]
        table = table.without_column("date").with_column("time", stamps)

    is_empty = np.array([text.lower() in EMPTY_TIMES for text in table.texts("time")], bool)
    table.refuse(is_empty, "time", "is empty")
    return table


def with_heading_units(table: Table, sensors: Table, warn: Warn) -> tuple[Table, Table]:
    """Bring the units in the columns' headings into agreement with the list of sensors.

    A sensor with no unit takes its column's. If it has one already, its readings are converted to that.

    Args:
        table: The readings, with a column per sensor.
        sensors: The list of sensors.
        warn: Is told of a column whose unit cannot be converted.

    Returns:
        The table and the list of sensors.
    """
    names = column_names(sensors)
    table = table.named(names)
    units = sensors.row_units()
    for index, name in enumerate(names):
        column_unit = table.units.get(name)
        if not column_unit:
            continue
        if not units[index]:
            units[index] = column_unit

        change = conversion(column_unit, units[index])
        if change is None:
            mismatch = (
                f"{table.source}: {name} is in '{column_unit}', "
                f"but {sensors.place(index)} says '{units[index]}'"
            )
            if _converts_without_gauge(column_unit, units[index]):
                raise InputError(f"{mismatch}; only one of them is a gauge pressure")
            warn(f"{mismatch}; its numbers are taken to be in that")
        elif change != NO_CONVERSION:
            factor, offset = change
            values = _column_readings(table, name, sensors.texts("variable")[index])
            table = table.with_column(name, factor * values + offset)

    if any(units):
        sensors = sensors.with_column(sensors.unit_column, units)
    return table, sensors


def _converts_without_gauge(given: str, wanted: str) -> bool:
    """Return whether two units could be converted if neither marked a gauge pressure."""
    plain_given, _ = without_gauge(given)
    plain_wanted, _ = without_gauge(wanted)
    return conversion(plain_given, plain_wanted) is not None


def unlisted_columns(table: Table, sensors: Table) -> list[str]:
    """Return the names of the table's columns that are neither the time nor one of the listed sensors."""
    expected = {*column_names(sensors), "time"}
    return [name for name in table.cells.columns if name and name not in expected]


def as_rows(table: Table, sensors: Table) -> Table:
    """Turn a table with a column per sensor into one with a row per reading.

    Args:
        table: The readings, with a column per sensor.
        sensors: The list of sensors. Each new row has its sensor's cells from here, and a `value`.
    """
    values = readings_of(table, sensors)
    sensor_cells = sensors.cells.drop(columns=["value", "time"], errors="ignore")
    if sensors.decimal_comma:
        sensor_cells = sensor_cells.map(_with_decimal_point)
    sensor_of_row = np.tile(np.arange(len(sensor_cells)), len(table.cells))
    rows = sensor_cells.iloc[sensor_of_row].assign(value=values.ravel())

    # A message about a row names its line in both files.
    names = sensors.texts("name")
    labels = []
    for line in table.cells.index:
        for index, name in enumerate(names):
            labels.append(f"{line}, sensor {name} ({sensors.place(index)})")
    rows.index = pd.Index(labels)
    return Table(rows, table.source, table.row_word, units=sensors.units)


def _with_decimal_point(cell: object) -> str:
    """Return a cell as a text, with a point for its decimal comma if it is a number."""
    return re.sub(r"^(\W?\d*),(\d)", r"\1.\2", str(cell))


def readings_of(table: Table, sensors: Table) -> np.ndarray:
    """Return the numbers (row, sensor) in the table's columns of the listed sensors."""
    pairs = zip(column_names(sensors), sensors.texts("variable"), strict=True)
    return np.transpose([_column_readings(table, name, variable) for name, variable in pairs])


def _column_readings(table: Table, name: str, variable: str) -> np.ndarray:
    """Return a column's numbers. Of vectors such as (1 0 0), take the component that `variable` ends in."""
    cells = table.texts(name)
    if not any(cell.startswith("(") for cell in cells):
        return table.numbers(name)

    suffix = COMPONENT_SUFFIX.search(variable.lower())
    vectors = [cell.strip("()").split() for cell in cells]
    if not suffix or any(len(vector) != 3 for vector in vectors):
        raise InputError(f"{table.place(0)}: {name} is a vector; name a component, such as {variable}[0]")
    component = COMPONENTS[suffix[1]]
    scalars = table.with_column(name, [vector[component] for vector in vectors])
    return Table(scalars.cells, table.source, table.row_word).numbers(name)
