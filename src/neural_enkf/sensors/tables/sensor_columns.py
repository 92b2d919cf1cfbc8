"""Tables with a time column and a column per sensor. A list of sensors says what each column holds."""

import re

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.tables.gaps import (
    are_plain_markers,
    numbers_and_marks,
    warn_of_empty_cells,
    warn_of_markers,
    warn_of_marks,
)
from neural_enkf.sensors.tables.headings import is_time_heading, name_and_unit, unit_of_time
from neural_enkf.sensors.tables.sensitivities import sensitivities_of
from neural_enkf.sensors.tables.sensor_lists import column_names
from neural_enkf.sensors.tables.table import EMPTY, NO_CONVERSION, Table
from neural_enkf.support.units import conversion, is_voltage, without_gauge

TIME_COLUMN = re.compile(r"(t|time|timestamp|date|date.?time)(_s|_utc)?")
EMPTY_TIMES = EMPTY | {"nat"}  # pandas writes NaT for a missing date
COMPONENT_SUFFIX = re.compile(r"([xyz012])\]?$")  # of a variable such as ux or u[0]
COMPONENTS = {"x": 0, "y": 1, "z": 2, "0": 0, "1": 1, "2": 2}


def with_time_column(table: Table) -> Table:
    """Return the table with its times under the name "time". Only a single row may do without any."""
    columns = list(table.cells.columns)
    candidates = [column for column in columns if TIME_COLUMN.fullmatch(name_and_unit(column)[0])]
    if not candidates:
        candidates = [column for column in columns if is_time_heading(column)]
    if not candidates and len(table.cells) > 1:
        candidates = [column for column in columns[:1] if unit_of_time(table.units.get(column, ""))]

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

    times = table.column("time")
    if times.dtype.kind in "fiumM":  # numbers or dates, which would be slow to write as texts
        is_empty = times.isna().to_numpy()
    else:
        is_empty = np.array([text.lower() in EMPTY_TIMES for text in table.texts("time")], bool)
    table.refuse(is_empty, "time", "is empty")
    return table


def in_sensors_units(table: Table, sensors: Table, warn: Warn) -> tuple[Table, Table]:
    """Turn the cells of each sensor's column into numbers in its unit, with NaN for a gap.

    A sensor with no unit takes its column's, unless it has a sensitivity.

    Args:
        table: The readings, with a column per sensor.
        sensors: The list of sensors.
        warn: Is told of the gaps, and of a column whose unit cannot be converted.

    Returns:
        The table and the list of sensors.
    """
    names = column_names(sensors)
    written_names = sensors.texts("name")
    variables = sensors.texts("variable")
    sigmas = sensors.numbers("sigma")
    units = sensors.row_units()
    table = table.named(names)

    columns = {}
    empty_counts = {}
    marker_sensors: list[str] = []
    marker_values: list[float] = []
    for index, sensitivity in enumerate(sensitivities_of(sensors)):
        name = names[index]
        if not table.has(name):
            continue
        sensor = written_names[index]
        subject = f"{table.source}: {sensor}"
        column_unit = table.units.get(name, "")
        if sensitivity:
            units[index] = sensitivity.unit
            factor = sensitivity.factor(column_unit, subject, warn)
            offset = 0.0
        else:
            units[index] = units[index] or column_unit
            factor, offset = _change_of_unit(column_unit, units[index], subject, sensors.place(index), warn)

        values, is_mark = numbers_and_marks(_with_scalars(table, name, variables[index]), name)
        warn_of_marks(table, name, is_mark, sensor, values.size, warn)
        empty_counts[sensor] = int(np.sum(np.isnan(values) & ~is_mark))
        is_marker = are_plain_markers(values, sigmas[index] / abs(factor))
        marker_sensors += [sensor] * int(is_marker.sum())
        marker_values += values[is_marker].tolist()
        columns[name] = np.where(is_marker, np.nan, factor * values + offset)

    warn_of_empty_cells(table.source, empty_counts, warn)
    warn_of_markers(marker_sensors, marker_values, warn)
    for name, values in columns.items():
        table = table.with_column(name, values)
    if any(units):
        sensors = sensors.with_column(sensors.unit_column, units)
    return table, sensors


def _change_of_unit(given: str, wanted: str, subject: str, place: str, warn: Warn) -> tuple[float, float]:
    """Return the factor and the offset from a column's unit to that of its sensor, which has no sensitivity.

    Args:
        given: The column's unit, or "".
        wanted: The sensor's unit.
        subject: What messages call the column.
        place: Where the sensor is listed.
        warn: Is told if the units cannot be converted. The numbers then stay as they are.
    """
    if not given:
        return NO_CONVERSION
    change = conversion(given, wanted)
    if change is not None:
        return change

    mismatch = f"{subject} is in '{given}', but {place} says '{wanted}'"
    if _converts_without_gauge(given, wanted):
        raise InputError(f"{mismatch}; only one of them is a gauge pressure")
    advice = ""
    if is_voltage(given):
        advice = f". If they are volts, give the sensor's volts per {wanted} there, in a column 'sensitivity'"
    warn(f"{mismatch}; its numbers are taken to be in that{advice}")
    return NO_CONVERSION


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
        sensor_cells = sensor_cells.map(with_decimal_point)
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


def with_decimal_point(cell: object) -> str:
    """Return a cell as a text, with a point for its decimal comma if it is a number."""
    return re.sub(r"^(\W?\d*),(\d)", r"\1.\2", str(cell))


def readings_of(table: Table, sensors: Table) -> np.ndarray:
    """Return the numbers (row, sensor) in the table's columns of the listed sensors."""
    pairs = zip(column_names(sensors), sensors.texts("variable"), strict=True)
    return np.transpose([_with_scalars(table, name, variable).numbers(name) for name, variable in pairs])


def _with_scalars(table: Table, name: str, variable: str) -> Table:
    """Cut a column's vectors, such as (1 0 0), to the component that `variable` ends in."""
    if not any(str(cell).strip().startswith("(") for cell in table.column(name).head(1)):
        return table

    cells = table.texts(name)
    suffix = COMPONENT_SUFFIX.search(variable.lower())
    vectors = [cell.strip("()").split() for cell in cells]
    if not suffix or any(len(vector) != 3 for vector in vectors):
        raise InputError(f"{table.place(0)}: {name} is a vector; name a component, such as {variable}[0]")
    component = COMPONENTS[suffix[1]]
    scalars = table.with_column(name, [vector[component] for vector in vectors])
    return Table(scalars.cells, table.source, table.row_word)
