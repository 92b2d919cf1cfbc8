"""`simulate`: a plain run of a case, as a Dataset. docs/simulate.md describes it."""

import math
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.errors import InputError, SolverError
from neural_enkf.models.protocol import State
from neural_enkf.runs.cases.case import Case
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.plain_run import PlainRun, Sensed
from neural_enkf.sensors.reader import StateReader
from neural_enkf.sensors.series import Series
from neural_enkf.support.parallel import serial_blas
from neural_enkf.support.yaml_files import check_choice


def simulate_experiment(experiment: Experiment, parameters: Mapping[str, float]) -> xr.Dataset:
    """Run an experiment's model once, and return its fields and what its sensors read.

    Args:
        experiment: Its case gives the model, the sensors and the times.
        parameters: The values that are to differ from the truth's, the known ones and the priors' means.
    """
    with _folder_for(experiment.case) as folder, serial_blas():
        plain_run = PlainRun(experiment, folder)
        values = _checked_values(experiment, plain_run, parameters)
        states: list[State] = []
        sensed = plain_run.sensed(values, states.append)
        variables = _fields(sensed.reader, states) | _readings(plain_run.series, sensed)

    series = plain_run.series
    names = np.array(series.names)
    coordinates: dict[str, object] = {
        "cycle": np.arange(1, series.times.size + 1),
        "time": ("cycle", series.times),
        "sensor": names,
        "sensor_name": ("sensor", names),
        "sensor_variable": ("sensor", np.array(sensed.reader.observed)),
        "sensor_unit": ("sensor", np.array(sensed.reader.units)),
    }
    attributes = {"case": experiment.case_name} | {
        f"parameter_{name}": value for name, value in values.items()
    }
    return xr.Dataset(variables, sensed.reader.coordinates() | coordinates, attributes)


@contextmanager
def _folder_for(case: Case) -> Iterator[Path | None]:
    """Yield a folder for a model's commands, which stays only if they fail and there is a log to read."""
    if case.model.state_file is None:
        yield None
        return
    parent = "." if case.model.is_remote else None  # the nodes must see it
    folder = Path(tempfile.mkdtemp(prefix="neural-enkf-simulate-", dir=parent))
    has_log_to_read = False
    try:
        yield folder
    except SolverError:
        has_log_to_read = True
        raise
    finally:
        if not has_log_to_read:
            shutil.rmtree(folder, ignore_errors=True)


def _checked_values(
    experiment: Experiment, plain_run: PlainRun, parameters: Mapping[str, float]
) -> dict[str, float]:
    """Return the value of every parameter, and refuse a given one that the model does not take."""
    values = plain_run.usual_values
    for name, value in parameters.items():
        check_choice("parameters", "parameter", name, values)
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"parameters: {name}: must be a finite number (got {value!r})")
        values[name] = float(value)
    try:
        experiment.case.check_values(
            {name: values[name] for name in values.keys() - plain_run.plan.prior.of_sensors}
        )
    except ValueError as error:
        raise InputError(f"parameters: {error}") from None
    return values


def _fields(reader: StateReader, states: list[State]) -> dict[str, xr.Variable]:
    """Return each field (cycle, *space), under the name that states.nc gives it."""
    snapshots = [reader.of_truth(state.dataset) for state in states]
    variables = {}
    for name, dimensions in reader.dimensions.items():
        values = np.concatenate([snapshot[name] for snapshot in snapshots])
        unit = reader.field_units[name]
        variables[name] = xr.Variable(["cycle", *dimensions], values, {"units": unit} if unit else {})
    return variables


def _readings(series: Series, sensed: Sensed) -> dict[str, xr.Variable]:
    """Return the traces at the case's times of reading, and any times of arrival."""
    times = series.reading_times
    if series.is_arrival.all() or not times.size:
        times = np.unique(sensed.times)
    elif sensed.times.size == series.times.size:  # the model gives nothing between the cycles' ends
        times = sensed.times
    traces = np.array([sensed.at(times, sensor) for sensor in range(len(series.names))])
    variables = {
        "trace": xr.Variable(["sensor", "trace_time"], traces),
        "trace_time": xr.Variable("trace_time", times),
    }
    if series.arrivals:
        arrival_times = np.full(len(series.names), np.nan)
        arrival_times[series.is_arrival] = sensed.arrival_times
        variables["arrival"] = xr.Variable("sensor", arrival_times)
    return variables
