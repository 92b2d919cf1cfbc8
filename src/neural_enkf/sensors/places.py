"""Sensors whose place is uncertain. Each member has its own place for them, and is read there."""

from collections.abc import Mapping

import numpy as np

from neural_enkf.sensors.tables.sensor_lists import (
    instrument_numbers,
    parameter_names,
    reads_function,
    with_ends_in_their_starts_units,
)
from neural_enkf.sensors.tables.table import Table

Places = tuple[tuple[str, float], ...]  # the names of one member's parameters of place, with their values


class UncertainPlaces:
    """The parameters for the places of the sensors that have a `place_std`.

    A parameter is the place itself along one axis, in the unit of that column of the list. Its name is such
    as place_p1 if the list has one axis, and place_x_p1 if it has more. A line moves as a whole, and its
    parameters are the place of its first end.

    Args:
        sensors: The list of sensors.

    Attributes:
        axes: The columns of the list along which the sensors may move. There are none if all are certain.
        priors: The mean and the standard deviation of each parameter, by its name.
        cells: For each parameter, by its name, the index of its axis and the position of its sensor.
    """

    def __init__(self, sensors: Table) -> None:
        self.axes: list[str] = []
        self.priors: dict[str, tuple[float, float]] = {}
        self.cells: dict[str, tuple[int, int]] = {}
        self.sensors = sensors
        is_uncertain = instrument_numbers(sensors, "place_std") > 0
        if not is_uncertain.any():
            return

        self.sensors = with_ends_in_their_starts_units(sensors)
        self.axes = [axis for axis in "xyz" if sensors.has(axis) and np.isfinite(sensors.numbers(axis)).any()]
        sensors.refuse(
            is_uncertain & reads_function(sensors), "name", "reads a function, and has no place_std"
        )
        sensors.refuse(is_uncertain & (not self.axes), "name", "has a place_std, which needs x[, y[, z]]")

        for index, axis in enumerate(self.axes):
            means = sensors.numbers(axis)
            sensors.refuse(is_uncertain & ~np.isfinite(means), axis, "must be a number")
            stds = instrument_numbers(sensors, "place_std", sensors.units.get(axis) or "m")
            kind = "place" if len(self.axes) == 1 else f"place_{axis}"
            for sensor, name in parameter_names(sensors, kind, is_uncertain).items():
                self.priors[name] = (float(means[sensor]), float(stds[sensor]))
                self.cells[name] = (index, sensor)

    def among(self, parameters: Mapping[str, float]) -> Places:
        """Return those of a member's parameters that are places."""
        return tuple((name, parameters[name]) for name in self.priors if name in parameters)

    def shifts(self, places: Places) -> np.ndarray:
        """Return how far a member's sensors are from their listed places (axis, sensor)."""
        shifts = np.zeros((len(self.axes), len(self.sensors.cells)))
        for name, place in places:
            listed, _ = self.priors[name]
            shifts[self.cells[name]] = place - listed
        return shifts

    def shifted(self, shifts: np.ndarray, sensors: Table | None = None) -> Table:
        """Return the list with its sensors moved by `shifts` (axis, sensor), or else some rows of it."""
        table = sensors or self.sensors
        for axis, shift in zip(self.axes, shifts, strict=True):
            for column in (axis, f"{axis}2"):
                if table.has(column):
                    table = table.with_column(column, table.numbers(column) + shift)
        return table
