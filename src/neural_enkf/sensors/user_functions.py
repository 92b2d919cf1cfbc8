"""Sensors that read a function of the user's own: a number that it makes of one member's state."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import is_packed, physical, unpacked
from neural_enkf.ensembles.problem import Problem
from neural_enkf.errors import InputError, Warn
from neural_enkf.sensors.observations import Operator
from neural_enkf.sensors.settings import Observing
from neural_enkf.sensors.tables.sensor_lists import FUNCTION_COLUMN, has_place, reads_function
from neural_enkf.sensors.tables.table import Table
from neural_enkf.support.user_code import anchored, file_of, load_as_script


class FunctionError(InputError):
    """A sensor's function has raised an error, or has given no finite number."""


@dataclass(frozen=True)
class SensorFunction:
    """The function that one sensor reads.

    Attributes:
        sensor: The sensor's name.
        function: The user's function of one member's Dataset.
        origin: What messages call the function, with its file.
    """

    sensor: str
    function: Callable[[xr.Dataset], Any]
    origin: str

    def __call__(self, state: xr.Dataset) -> float:
        """Return what the sensor reads of one member. The function is handed a copy of the state."""
        own_state = _unpacked_copy(state)
        try:
            result = self.function(own_state)
        except Exception as error:  # the user's code may raise anything
            raise self._error(f"raised {type(error).__name__}: {error}") from error

        if not isinstance(result, int | float | np.generic | np.ndarray | xr.DataArray | xr.Variable):
            raise self._error(f"must return one number, and gave a {type(result).__name__}")
        array = np.asarray(result)
        if array.size != 1 or array.dtype.kind not in "fiub":
            raise self._error(f"must return one number, and gave {array.dtype} of the shape {array.shape}")
        number = float(array.item())
        if not np.isfinite(number):
            raise self._error(f"gave {number}; it must give a finite number for every forecast and analysis")
        return number

    def _error(self, cause: str) -> FunctionError:
        return FunctionError(f"{self.origin}, which the sensor {self.sensor} reads, {cause}")


def _unpacked_copy(state: xr.Dataset) -> xr.Dataset:
    """Return a copy with the physical values, and NaN where a file has marked a cell as missing."""
    copy = state.copy(deep=True)
    for name in list(copy.data_vars):
        variable = copy.variables[name]
        if variable.dtype.kind not in "fiu" or not (variable.attrs or variable.encoding):
            continue
        if is_packed(variable) or np.isnan(physical(variable)).any():
            copy[name] = unpacked(variable)
    return copy


def operator_of(
    functions: Sequence[SensorFunction], problem: Problem, parameters: np.ndarray | None = None
) -> Operator:
    """Return the operator that applies the functions to each member of a problem.

    Args:
        functions: One for each observation.
        problem: The forecast, which gives all of a member's state but its fields.
        parameters: New values (member, parameter) that start with those of the problem's own parameters.
    """
    members = problem.members
    updated = {}
    if parameters is not None:
        updated = problem.parameters.updated(parameters[:, : len(problem.parameters.variables)])

    def apply(fields: np.ndarray) -> np.ndarray:
        predicted = []
        for index, state in zip(members.sound, problem.each_member(fields).values(), strict=True):
            own = {name: variable.isel({members.dimension: index}) for name, variable in updated.items()}
            predicted.append([function(state.assign(own)) for function in functions])
        return np.array(predicted)

    return Operator(slice(None), apply, for_parameters=partial(operator_of, functions, problem))


def functions_of(sensors: Table) -> dict[int, SensorFunction]:
    """Return the functions that sensors read, by those sensors' positions in the list."""
    rows = np.flatnonzero(reads_function(sensors)).tolist()
    return {row: sensors.column(FUNCTION_COLUMN).iloc[row] for row in rows}


def with_functions(sensors: Table, settings: Observing, folder: Path, source: object, warn: Warn) -> Table:
    """Return the list of sensors with each of the case's functions in its sensor's row.

    Args:
        sensors: The list of sensors, with their names.
        settings: The case's block `observations`.
        folder: The case's folder, from which paths start.
        source: What messages call the case.
        warn: Is told of a place that has no use.
    """
    if not settings.functions:
        return sensors
    names = sensors.texts("name")
    functions = {}
    for name, given in settings.functions.items():
        if name not in names:
            raise InputError(
                f"{source}: observations.functions: '{name}' is no sensor's name; "
                f"give it a row with a name and a sigma in {sensors.source}"
            )
        functions[name] = _loaded(name, given, folder)

    sensors = sensors.with_column(FUNCTION_COLUMN, [functions.get(name) for name in names])
    for row in np.flatnonzero(reads_function(sensors) & has_place(sensors)).tolist():
        warn(f"{sensors.place(row)}: {names[row]} reads a function, so its place is not used")
    return sensors


def _loaded(sensor: str, given: Any, folder: Path) -> SensorFunction:
    """Return a sensor's function, which is given as itself or as "file.py:name"."""
    if callable(given):
        name = getattr(given, "__qualname__", type(given).__name__)
        file = file_of(given) or "observations.functions"
        return SensorFunction(sensor, given, f"{file}: the function {name}")

    file, _, name = given.rpartition(":")
    origin = f"{folder / file}: the function {name}"
    try:
        function = load_as_script(anchored(given, folder))
    except Exception as error:  # the user's code may raise anything
        cause = "".join(traceback.format_exception_only(error)).strip()
        raise InputError(f"{origin} cannot be loaded: {cause}") from error
    return SensorFunction(sensor, function, origin)
