"""Append the rows of one list of sensors to another, which may have other units and spellings."""

from dataclasses import replace

import pandas as pd

from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.sensor_lists import instrument_columns
from neural_enkf.sensors.tables.table import COLUMNS_WITH_UNITS, Table
from neural_enkf.support.units import conversion


def joined_lists(sensors: Table, added: Table) -> Table:
    """Append rows to a list of sensors, in its units and its way of writing numbers."""
    added = added.renamed({"unit": sensors.unit_column})
    added = added.renamed(_spellings(added, sensors))
    texts = {"name", "variable", sensors.unit_column}
    cells = {}
    for column in added.cells.columns:
        if column in texts:
            cells[column] = added.texts(column)
        elif _holds_numbers(added, column):
            numbers = added.numbers(column) * _unit_factor(column, added, sensors)
            cells[column] = [_written(number, sensors.decimal_comma) for number in numbers.tolist()]
    rows = pd.DataFrame(cells, index=added.places())
    own_rows = sensors.cells.loc[:, ~sensors.cells.columns.duplicated()]
    return replace(sensors, cells=pd.concat([own_rows, rows]), units={**added.units, **sensors.units})


def _spellings(added: Table, sensors: Table) -> dict[str, str]:
    """Map the heading of each instrument column that both tables have to its spelling in `sensors`."""
    theirs = instrument_columns(sensors)
    return {heading: theirs[key] for key, heading in instrument_columns(added).items() if key in theirs}


def _holds_numbers(table: Table, column: str) -> bool:
    try:
        table.numbers(column)
    except InputError:
        if column in COLUMNS_WITH_UNITS or column in instrument_columns(table).values():
            raise
        return False  # it holds remarks
    return True


def _unit_factor(column: str, added: Table, sensors: Table) -> float:
    """Return the factor that takes a column of the added rows to the unit that it has in the list."""
    given = added.units.get(column, "")
    wanted = sensors.units.get(column, "")
    if not sensors.has(column) or given == wanted or {given, wanted} == {"", "m"}:
        return 1.0
    change = conversion(given, wanted) if given and wanted else None
    if change is None:
        raise InputError(
            f"{added.source}: {column} is in '{given}', and in {sensors.source} it is in '{wanted}'; "
            "name a unit in both headings, or in neither"
        )
    return change[0]


def _written(number: float, decimal_comma: bool) -> str:
    return repr(number).replace(".", ",") if decimal_comma else repr(number)
