"""A table's readings and places, in the units that the forecast declares."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.units import STANDARD_AMBIENT, conversion, without_gauge


def _ambient(table: Table, unit: str, warn: Callable[[str], None]) -> np.ndarray:
    """Per row, in the readings' own unit."""
    table = table.named(["ambient"])
    given = (
        table.numbers("ambient") if "ambient" in table.cells.columns else np.full(len(table.cells), np.nan)
    )
    table.refuse((given < 0) | np.isinf(given), "ambient", "must be an absolute pressure")
    change, standard = conversion(table.units.get("ambient") or unit, unit), conversion("Pa", unit)
    table.refuse(~np.isnan(given) & (change is None), "ambient", f"cannot be converted to '{unit}'")
    if np.isnan(given).any():
        warn(
            f"{table.source}: gauge pressures count from an ambient pressure of {STANDARD_AMBIENT:.0f} Pa; "
            f"a column 'ambient' gives your own, in {unit}"
        )
    return np.where(
        np.isnan(given), STANDARD_AMBIENT * (standard or (1, 0))[0], given * (change or (1, 0))[0]
    )


def in_fields_units(
    table: Table, values: np.ndarray, sigma: np.ndarray, fields: Sequence[Field], warn: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray]:
    """`fields` has each row's."""
    if (column := table.unit_column) not in table.cells.columns:
        return values, sigma
    values, sigma = values.copy(), sigma.copy()
    units, names = np.array(table.row_units(), str), np.array([field.name for field in fields], str)
    for field in dict.fromkeys(fields):
        given = [unit for unit in dict.fromkeys(units[names == field.name].tolist()) if unit]
        for unit in given:
            rows = (names == field.name) & (units == unit)
            if not field.units:
                cause = f"differs from '{given[0]}', and the forecast does not say which {field.name} has"
                table.refuse(rows & (conversion(unit, given[0]) != (1, 0)), column, cause)
                continue
            (plain, is_gauge), (wanted, to_gauge) = without_gauge(unit), without_gauge(field.units)
            change = conversion(plain, wanted)
            cause = f"cannot be converted to '{field.units}', the unit of {field.name}"
            table.refuse(rows & (change is None), column, cause)
            if is_gauge != to_gauge:
                values[rows] += (is_gauge - to_gauge) * _ambient(table.where(rows), plain, warn)
            factor, offset = change or (1, 0)
            values[rows], sigma[rows] = factor * values[rows] + offset, factor * sigma[rows]
        if given and not field.units:
            warn(
                f"{table.source}: {field.name} is in {given[0]}; the forecast declares no unit for it, "
                "and is taken to have the same"
            )
    return values, sigma


def in_axis_unit(table: Table, column: str, wanted: str, warn: Callable[[str], None]) -> Table:
    if not (unit := table.units.get(column)) or not conversion(unit, "m"):
        return table
    if change := wanted and conversion(unit, wanted):
        return replace(table, cells=table.cells.assign(**{column: change[0] * table.numbers(column)}))
    if unit != "m":
        warn(
            f"{table.source}: {column} is in {unit}; the forecast declares no length for it, "
            "and is taken to have the same"
        )
    return table
