"""Times of arrival: when a variable first crosses a threshold at a place.

Each arrival is a sensor of its own, which stands at the end of the run's list of sensors. The model is read
there as at any other. But the sensor has one reading only, and that is a time.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.settings import Observing, is_frame
from neural_enkf.sensors.tables.clocks import time_unit
from neural_enkf.sensors.tables.joining import joined_lists
from neural_enkf.sensors.tables.parsing import read_cells
from neural_enkf.sensors.tables.rows import listed_sigmas
from neural_enkf.sensors.tables.sensor_lists import instrument_columns
from neural_enkf.sensors.tables.table import COLUMNS_WITH_UNITS, Table
from neural_enkf.support.units import conversion

ARRIVAL = "arrival"  # stands for such a sensor's variable in a run's files
REQUIRED_COLUMNS = ("variable", "threshold", "sigma")
HINT = "it needs name,x[,y[,z]],variable,threshold,time,sigma"
TIMING_COLUMNS = ("response_time", "place_std")  # of a sensor's faults, those that an arrival may have


@dataclass(frozen=True)
class Arrivals:
    """A run's arrivals. Each array has an entry for each, and times are on the record's clock.

    Attributes:
        sensors: Their rows, in the form of a list of sensors.
        thresholds: The values that are crossed, in the unit of their row.
        times: When they were measured. None in a twin experiment, which takes them from its true run.
        sigma: The standard deviations of the times' errors.
    """

    sensors: Table
    thresholds: np.ndarray
    times: np.ndarray | None
    sigma: np.ndarray

    def __len__(self) -> int:
        return self.thresholds.size


def read_arrivals(settings: Observing, folder: Path, warn: Warn) -> Arrivals | None:
    """Read a case's table of arrivals, or return None if it has none.

    Args:
        settings: The case's block `observations`.
        folder: The case's folder, from which paths start.
        warn: Is told of rows that are left out, and of a unit that has to be assumed.
    """
    if settings.arrivals is None:
        return None
    if is_frame(settings.arrivals):
        table = Table.of(settings.arrivals, source="observations.arrivals")
    else:
        table = read_cells(
            folder / settings.arrivals, REQUIRED_COLUMNS, HINT, ["threshold", *COLUMNS_WITH_UNITS]
        )
    table = table.named(["threshold"])
    if table.cells.empty:
        raise InputError(f"{table.source}: lists no arrival")
    if not table.has("name"):
        table = table.with_column("name", [f"arrival {row + 1}" for row in range(len(table.cells))])
    _refuse_other_faults(table)

    times = None
    if table.has("time") and not np.isnan(table.numbers("time")).all():
        table = _without_untimed_rows(table, warn)
        times = table.numbers("time")
        table.refuse(np.isinf(times), "time", "must be a finite number")
        times = times * _to_models_time(table, "time", settings.time_unit, warn)
    sigma_column = "sigma" if table.units.get("sigma") else "time"
    sigma = listed_sigmas(table) * _to_models_time(table, sigma_column, settings.time_unit, warn)
    thresholds = table.numbers("threshold")
    table.refuse(~np.isfinite(thresholds), "threshold", "must be a number")
    return Arrivals(_as_sensors(table), thresholds, times, sigma)


def _refuse_other_faults(table: Table) -> None:
    for key, heading in instrument_columns(table).items():
        if key not in TIMING_COLUMNS:
            is_set = np.nan_to_num(table.numbers(heading)) != 0
            table.refuse(is_set, heading, "has no use for an arrival; allow for it in sigma")


def _without_untimed_rows(table: Table, warn: Warn) -> Table:
    is_untimed = np.isnan(table.numbers("time"))
    if is_untimed.any():
        warn(
            f"{table.place(int(is_untimed.argmax()))}: has no time; "
            f"{is_untimed.sum()} of the {is_untimed.size} arrivals are left out for that reason"
        )
    return table.where(~is_untimed)


def _to_models_time(table: Table, column: str, models_unit: str | None, warn: Warn) -> float:
    """Return the factor that takes a column to the model's unit of time.

    A model that names no unit is taken to be in that of the arrivals' times.
    """
    unit = table.units.get(column)
    if not unit:
        return 1.0
    if not conversion(unit, "s"):
        raise InputError(f"{table.source}: {column} is in '{unit}', which is no unit of time")
    if not models_unit:
        models_unit = time_unit(table) or unit
        if conversion(models_unit, "s") != (1.0, 0.0):
            warn(
                f"{table.source}: its times are in {models_unit}, and the model's are taken to be in the "
                "same; observations.time_unit says which they are in"
            )
    change = conversion(unit, models_unit)
    assert change is not None
    return change[0]


def _as_sensors(table: Table) -> Table:
    """Return the arrivals as a list of sensors, whose unit is the threshold's."""
    heading_unit = table.units.get("threshold", "")
    units = [unit or heading_unit for unit in table.row_units()]
    table = table.without_column(table.unit_column).with_column("unit", units)
    table = table.without_column("time").without_column("threshold")
    return table.with_column("sigma", 1).without_unit("sigma")  # every list needs one, but none is read


def with_arrivals(sensors: Table | None, arrivals: Arrivals) -> Table:
    """Return a list of sensors with those of the arrivals at its end."""
    joined = arrivals.sensors if sensors is None else joined_lists(sensors, arrivals.sensors)
    is_repeat = pd.Series(joined.texts("name")).duplicated().to_numpy().copy()
    is_repeat[: -len(arrivals)] = False
    joined.refuse(is_repeat, "name", "is given twice; each arrival needs its own, or leave the column out")
    return joined
