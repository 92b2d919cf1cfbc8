"""The arguments and the output of the command `simulate`."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.support.atomic import atomic_path


def parse_values(words: Iterable[str]) -> dict[str, float]:
    """Return the parameters that words such as driver=6e5 give."""
    values = {}
    for word in words:
        name, _, number = word.partition("=")
        if name in values:
            raise InputError(f"parameters: {name} is given twice")
        try:
            values[name] = float(number)
        except ValueError:
            raise InputError(f"parameters: '{word}' is not of the form NAME=NUMBER") from None
    return values


def check_output(path: Path, experiment: Experiment) -> None:
    """Refuse an output that has no known format, or that would replace one of the case's own tables."""
    if path.suffix.lower() not in (".nc", ".csv") or path.is_dir():
        raise InputError(f"{path}: the output must be a file that ends in .nc or .csv")
    for key, name in experiment.case.observations.files.items():
        if path.exists() and path.samefile(experiment.folder / name):
            raise InputError(f"{path}: is the case's observations.{key}, and would be overwritten")


def write_simulation(simulation: xr.Dataset, path: Path) -> None:
    """Write all of a simulation as netCDF, or its traces as a table with a column for each sensor."""
    with atomic_path(path) as partial:
        if path.suffix.lower() == ".nc":
            simulation.to_netcdf(partial)
        else:
            _table_of_traces(simulation).to_csv(partial)


def _table_of_traces(simulation: xr.Dataset) -> pd.DataFrame:
    headings = []
    for name, unit in zip(simulation.sensor_name.values, simulation.sensor_unit.values, strict=True):
        headings.append(f"{name} ({unit})" if unit else name)
    times = pd.Index(simulation.trace_time.values, name="time")
    return pd.DataFrame(simulation.trace.values.T, times, headings)
