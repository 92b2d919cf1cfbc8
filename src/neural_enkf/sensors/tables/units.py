"""Converting a table's readings and places to the units that the forecast declares.

A *gauge* pressure counts from the ambient pressure, and an absolute one from a vacuum.
"""

from collections.abc import Sequence

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.errors import Warn
from neural_enkf.sensors.tables.table import NO_CONVERSION, Table
from neural_enkf.support.units import STANDARD_AMBIENT, conversion, is_voltage, without_gauge


def in_fields_units(
    table: Table, values: np.ndarray, sigma: np.ndarray, fields: Sequence[Field], warn: Warn
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the sigmas, each converted from its row's unit to its field's.

    Args:
        table: The readings, with a row for each. A row that names no unit is in its field's.
        values: Its values (row,).
        sigma: Its sigmas (row,).
        fields: The field that each row reads.
        warn: Is told of a unit or an ambient pressure that has to be assumed.
    """
    if not table.has(table.unit_column):
        return values, sigma
    values = values.copy()
    sigma = sigma.copy()
    row_units = np.array(table.row_units(), str)
    row_fields = np.array([field.name for field in fields], str)

    for field in dict.fromkeys(fields):
        reads_field = row_fields == field.name
        rows_by_unit = {}
        for unit in dict.fromkeys(row_units[reads_field].tolist()):
            if unit:
                rows_by_unit[unit] = reads_field & (row_units == unit)

        if field.units:
            for unit, rows in rows_by_unit.items():
                converted = _converted(table.where(rows), values[rows], sigma[rows], unit, field, warn)
                values[rows], sigma[rows] = converted
        elif rows_by_unit:
            _assume_one_unit(table, rows_by_unit, field, warn)
    return values, sigma


def _converted(
    table: Table, values: np.ndarray, sigma: np.ndarray, unit: str, field: Field, warn: Warn
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the sigmas of rows that all have this unit, in the field's unit."""
    plain_unit, is_gauge = without_gauge(unit)
    plain_field_unit, field_is_gauge = without_gauge(field.units)
    change = conversion(plain_unit, plain_field_unit)
    inconvertible = np.full(values.size, change is None)
    cause = f"cannot be converted to '{field.units}', the unit of {field.name}"
    if change is None and is_voltage(unit):
        cause += "; for a file in volts, give the sensor a unit and a sensitivity"
    table.refuse(inconvertible, table.unit_column, cause)
    assert change is not None

    if is_gauge and not field_is_gauge:
        values = values + _ambient_pressure(table, plain_unit, warn)
    elif field_is_gauge and not is_gauge:
        values = values - _ambient_pressure(table, plain_unit, warn)
    factor, offset = change
    return factor * values + offset, factor * sigma


def _assume_one_unit(table: Table, rows_by_unit: dict[str, np.ndarray], field: Field, warn: Warn) -> None:
    """Take a field that declares no unit to be in that of its rows, which must then all have the same."""
    first_unit = next(iter(rows_by_unit))
    for unit, rows in rows_by_unit.items():
        if conversion(unit, first_unit) != NO_CONVERSION:
            cause = f"differs from '{first_unit}', and the forecast does not say which {field.name} has"
            table.refuse(rows, table.unit_column, cause)
    warn(
        f"{table.source}: {field.name} is in {first_unit}; the forecast declares no unit for it, "
        "and is taken to have the same"
    )


def _ambient_pressure(table: Table, unit: str, warn: Warn) -> np.ndarray:
    """Return each row's ambient pressure in this unit: from the column `ambient`, or the standard one."""
    table = table.named(["ambient"])
    given = np.full(len(table.cells), np.nan)
    if table.has("ambient"):
        given = table.numbers("ambient")
    is_missing = np.isnan(given)
    table.refuse((given < 0) | np.isinf(given), "ambient", "must be an absolute pressure")

    from_column = conversion(table.units.get("ambient") or unit, unit)
    if from_column is None:
        table.refuse(~is_missing, "ambient", f"cannot be converted to '{unit}'")
    if is_missing.any():
        warn(
            f"{table.source}: gauge pressures count from an ambient pressure of {STANDARD_AMBIENT:.0f} Pa; "
            f"a column 'ambient' gives your own, in {unit}"
        )

    column_factor, _ = from_column or NO_CONVERSION
    pascal_factor, _ = conversion("Pa", unit) or NO_CONVERSION
    return np.where(is_missing, STANDARD_AMBIENT * pascal_factor, given * column_factor)


def in_axis_unit(table: Table, column: str, axis_unit: str, warn: Warn) -> Table:
    """Return the table with a column of places converted to the unit of the forecast's axis.

    Args:
        table: The sensors or their readings.
        column: The column of places. It is left as it is unless it names a unit of length.
        axis_unit: The unit that the forecast declares for the axis, or "".
        warn: Is told if the axis has to be taken to be in the column's unit, unless that is metres.
    """
    unit = table.units.get(column)
    if not unit or not conversion(unit, "m"):
        return table

    change = conversion(unit, axis_unit) if axis_unit else None
    if change is not None:
        factor, _ = change
        return table.with_column(column, factor * table.numbers(column))
    if unit != "m":
        warn(
            f"{table.source}: {column} is in {unit}; the forecast declares no length for it, "
            "and is taken to have the same"
        )
    return table
