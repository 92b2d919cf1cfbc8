"""A list of sensors: a table with a row for each, which gives its name, place, variable and sigma."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.headings import column_name, name_and_unit
from neural_enkf.sensors.tables.parsing import read_table
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.units import conversion, without_gauge

# The optional columns that say how a sensor falls short of an ideal one. `settings.Instrument` explains them.
INSTRUMENT_COLUMNS = (
    *("zero_std", "drift_std", "gain_std", "place_std"),
    *("response_time", "decay_time", "saturation_low", "saturation_high"),
)
# A run adds this column, which holds the function that a sensor reads. No heading in a file has capitals.
FUNCTION_COLUMN = "FUNCTION"


def read_sensor_list(path: Path, needs_variable: bool = True) -> Table:
    """Read the list of sensors in this file. One whose sensors all read functions needs no variable."""
    required = ("name", "variable", "sigma") if needs_variable else ("name", "sigma")
    return read_table(path, required, "it needs name,x[,y[,z]],variable,sigma")


def column_names(sensors: Table) -> list[str]:
    """Return, for each of the listed sensors, the name of its column in a table of readings."""
    names = [column_name(name) for name in sensors.texts("name")]
    repeated = pd.Series(names).duplicated().to_numpy()
    sensors.refuse(repeated, "name", "is given twice")
    if not names:
        raise InputError(f"{sensors.source}: lists no sensor")
    return names


def reads_function(sensors: Table) -> np.ndarray:
    """Mark the sensors that read a function of the user's, and no field."""
    if not sensors.has(FUNCTION_COLUMN):
        return np.zeros(len(sensors.cells), bool)
    return np.array([callable(cell) for cell in sensors.column(FUNCTION_COLUMN)], bool)


def has_place(sensors: Table) -> np.ndarray:
    """Mark the sensors that have a number under x, y or z, or under x2, y2 or z2."""
    marks = np.zeros(len(sensors.cells), bool)
    for column in ("x", "y", "z", "x2", "y2", "z2"):
        if sensors.has(column):
            marks |= ~np.isnan(sensors.numbers(column))
    return marks


def reads_point(sensors: Table) -> np.ndarray:
    """Mark the sensors that read a field at one place, and neither along a line nor through a function."""
    sensors = with_ends_in_their_starts_units(sensors)
    marks = ~reads_function(sensors)
    for axis in "xyz":
        if sensors.has(axis) and sensors.has(f"{axis}2"):
            ends = sensors.numbers(f"{axis}2")
            marks &= np.isnan(ends) | (ends == sensors.numbers(axis))
    return marks


def with_ends_in_their_starts_units(sensors: Table) -> Table:
    """Return the list with x2 in the unit of x, and so on, where both name a unit."""
    for axis in "xyz":
        end = f"{axis}2"
        end_unit = sensors.units.get(end)
        start_unit = sensors.units.get(axis)
        if not (end_unit and start_unit):
            continue
        change = conversion(end_unit, start_unit)
        if change is None:
            raise InputError(f"{sensors.source}: {end} is in '{end_unit}', and {axis} in '{start_unit}'")
        factor, _ = change
        sensors = sensors.with_column(end, factor * sensors.numbers(end)).without_unit(end)
    return sensors


def instrument_columns(table: Table) -> dict[str, str]:
    """Map each of INSTRUMENT_COLUMNS that the table has to its heading there.

    A heading may have spaces or hyphens for the underscores, and a unit in brackets.
    """
    headings = {}
    for heading in table.cells.columns:
        name, _ = name_and_unit(heading)
        headings[re.sub(r"[ -]", "_", name)] = heading
    return {key: headings[key] for key in INSTRUMENT_COLUMNS if key in headings}


def instrument_numbers(sensors: Table, key: str, units: str | Sequence[str] | None = None) -> np.ndarray:
    """Return the checked numbers (sensor,) of an instrument column, with NaN for an empty cell or column.

    Args:
        sensors: The list of sensors.
        key: One of INSTRUMENT_COLUMNS.
        units: The unit to convert them to if their heading names one: one for all, or one for each sensor.
            With None, they stay as they are written.
    """
    heading = instrument_columns(sensors).get(key)
    if heading is None:
        return np.full(len(sensors.cells), np.nan)
    numbers = sensors.numbers(heading).copy()
    is_difference = not key.startswith("saturation")
    if is_difference:
        sensors.refuse((numbers < 0) | np.isinf(numbers), heading, "must be 0 or more, or empty")

    given_unit = sensors.units.get(heading)
    if not given_unit or units is None:
        return numbers
    row_units = np.broadcast_to(units, numbers.shape)
    for unit in set(row_units.tolist()):
        rows = (row_units == unit) & ~np.isnan(numbers)
        if is_difference:
            change = conversion(without_gauge(given_unit)[0], without_gauge(unit)[0])
        else:
            change = conversion(given_unit, unit)
        if change is None:
            cause = f"cannot be converted to '{unit}'" if unit else "has a unit, and its sensor has none"
            sensors.refuse(rows, heading, cause)
            continue
        factor, offset = change
        numbers[rows] *= factor
        if not is_difference:
            numbers[rows] += offset
    return numbers


def parameter_names(sensors: Table, kind: str, has_one: np.ndarray) -> dict[int, str]:
    """Return the names of the marked sensors' parameters of one kind, by those sensors' positions.

    The sensor "p 1" has gain_p_1.
    """
    labels = [re.sub(r"\W", "_", name) for name in sensors.texts("name")]
    uses_of_label = Counter(labels)
    names = {}
    for sensor in np.flatnonzero(has_one).tolist():
        if uses_of_label[labels[sensor]] > 1:
            raise InputError(f"{sensors.place(sensor)}: needs a name of its own, for its {kind}")
        names[sensor] = f"{kind}_{labels[sensor]}"
    return names
