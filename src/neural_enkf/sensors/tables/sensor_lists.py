"""A list of sensors: a table with a row for each, which gives its name, place, variable and sigma."""

import re
from pathlib import Path

import pandas as pd

from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.headings import column_name
from neural_enkf.sensors.tables.parsing import read_table
from neural_enkf.sensors.tables.table import Table

# The optional columns that say how a sensor falls short of an ideal one. `settings.Instrument` explains them.
INSTRUMENT_COLUMNS = ("zero_std", "gain_std", "response_time", "saturation_low", "saturation_high")


def read_sensor_list(path: Path) -> Table:
    """Read the list of sensors in this file."""
    return read_table(path, ("name", "variable", "sigma"), "it needs name,x[,y[,z]],variable,sigma")


def column_names(sensors: Table) -> list[str]:
    """Return, for each of the listed sensors, the name of its column in a table of readings."""
    names = [column_name(name) for name in sensors.texts("name")]
    repeated = pd.Series(names).duplicated().to_numpy()
    sensors.refuse(repeated, "name", "is given twice")
    if not names:
        raise InputError(f"{sensors.source}: lists no sensor")
    return names


def instrument_columns(table: Table) -> dict[str, str]:
    """Map each of INSTRUMENT_COLUMNS that the table has to its heading there.

    A heading may have spaces or hyphens for the underscores.
    """
    headings = {re.sub(r"[ -]", "_", heading): heading for heading in table.cells.columns}
    return {key: headings[key] for key in INSTRUMENT_COLUMNS if key in headings}
