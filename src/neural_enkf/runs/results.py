"""Read a finished run. docs/formats.md describes its files."""

import json
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import ValidationError

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.experiment import BASELINE, Experiment
from neural_enkf.runs.cases.priors import Gaussian
from neural_enkf.runs.metrics import SCORES
from neural_enkf.sensors.arrivals import ARRIVAL
from neural_enkf.sensors.instruments import CLOCK

FORMAT_VERSION = 1

# What states.nc holds of the sensors' worth: two variables, their dimensions, and the attribute for neither.
WITHOUT_SENSOR = "spread_without_sensor"
WITH_CANDIDATE = "spread_with_candidate"
WORTH_PARAMETER = "worth_parameter"
CANDIDATE = "candidate_name"
NO_WORTH = "no_worth_cause"


class Result:
    """A finished run.

    Args:
        folder: Its folder, whose states are read only as they are needed.
        held: Its states and metrics, if it has no files.

    Attributes:
        states: What states.nc holds.
        metrics: What metrics.csv holds.
        variables: The names of all that has scores.
        blind: The same members without assimilation, once `baseline` has found them.
    """

    def __init__(self, folder: Path, held: tuple[xr.Dataset, pd.DataFrame] | None = None) -> None:
        self.folder = folder
        self.states, self.metrics = held or _read(folder)
        self.has_files = held is None
        self.blind: Result | None = None
        self.experiment = _stored_experiment(folder, self.states)
        self.case = self.experiment.case
        self.variables = tuple(self.metrics.variable.unique())
        self.diverged = self.states.attrs["status"] == "diverged"

    @property
    def estimated(self) -> list[str]:
        """The names of the stored parameters: the model's, and then the sensors'."""
        return [*self.case.estimate, *self.states.attrs.get("sensor_parameters", "").split()]

    @cached_property
    def priors(self) -> dict[str, Gaussian]:
        """The priors as the user gave them. A run of an early release has not stored those of its sensors."""
        priors = dict(self.case.prior)
        clock = self.case.observations.clock
        if clock and clock.std:
            priors[CLOCK] = Gaussian(mean=clock.mean, std=clock.std)
        for name, keys in json.loads(self.states.attrs.get("sensor_priors", "{}")).items():
            priors[name] = Gaussian(**keys)
        return priors

    @cached_property
    def units(self) -> dict[str, str]:
        """The known units, by the name of a field, a sensor's variable, a parameter, an axis or "time"."""
        units = dict.fromkeys("xyz", self.case.model.length_unit or "")
        units |= self.case.model.known_units | json.loads(self.states.attrs.get("units_by_name", "{}"))
        time_unit = self.case.observations.time_unit or self.case.model.time_unit or ""
        units |= {"time": time_unit, ARRIVAL: time_unit}
        for name in self.states.attrs.get("sensor_parameters", "").split():
            if name == CLOCK:
                units[name] = time_unit
            elif name.startswith("place_"):
                units[name] = units.get("x", "")
        return {name: unit for name, unit in units.items() if unit not in ("", "1")}

    @property
    def is_arrival(self) -> np.ndarray:
        """Marks the sensors whose one reading is a time of arrival."""
        if self.case.observations.arrivals is None:
            return np.zeros(self.states.sizes["sensor"], bool)
        return self.states.sensor_variable.values == ARRIVAL

    @property
    def sensor_worth(self) -> pd.DataFrame | None:
        """The factor on each parameter's spread (column) without each used sensor (row), if that is known."""
        if WITHOUT_SENSOR not in self.states:
            return None
        return self._worth(WITHOUT_SENSOR, "sensor_name").dropna()

    @property
    def candidate_worth(self) -> pd.DataFrame | None:
        """The factor on each parameter's spread (column) with each candidate (row), if that is known."""
        if WITH_CANDIDATE not in self.states:
            return None
        return self._worth(WITH_CANDIDATE, CANDIDATE)

    def _worth(self, variable: str, row_names: str) -> pd.DataFrame:
        states = self.states
        return pd.DataFrame(states[variable].values, states[row_names].values, states[WORTH_PARAMETER].values)

    @property
    def reported(self) -> list[str]:
        """The variables to show. A smoother is judged along its traces, and not at the windows' ends."""
        if not self.experiment.method.reruns:
            return list(self.variables)
        return [name for name in self.variables if not name.endswith(" sensors")]

    def baseline(self) -> "Result | None":
        """Return the same members without assimilation, if they were run."""
        # It is opened once, because HDF5 can crash when several handles of one file are closed out of order.
        if self.blind is None and self.has_files and (self.folder / BASELINE / "states.nc").exists():
            blind = Result(self.folder / BASELINE)
            if blind.experiment.essence == self.experiment.without_assimilation().essence:
                self.blind = blind
            else:
                blind.close()
        return self.blind

    def close(self) -> None:
        """Close its files. They are opened again if its states are read afterwards."""
        self.states.close()
        if self.blind:
            self.blind.close()

    def true_value(self, parameter: str) -> float | None:
        """Return a parameter's value in the true run, or else the case's reference value, if it has one."""
        if parameter not in self.case.prior and f"{parameter}_true" in self.states:
            return float(self.states[f"{parameter}_true"])
        true_values = self.case.true_values if self.case.truth else {}
        return (true_values | self.case.reference).get(parameter)

    def series(self, score: str, variable: str) -> pd.Series:
        """Return a score by cycle. As in the paper, cycle 0 is the first forecast; the rest are analyses."""
        rows = self.metrics[self.metrics.variable == variable].set_index(["stage", "cycle"])[score]
        return pd.concat([pd.Series({0: rows["forecast"].iloc[0]}), rows["analysis"]])

    def average(self, score: str, variable: str) -> float:
        """Return a score's mean over the analyses."""
        return float(self.series(score, variable).iloc[1:].mean())

    def last(self, score: str, variable: str) -> float:
        """Return a score at the last analysis."""
        return float(self.series(score, variable).iloc[-1])


def _read(folder: Path) -> tuple[xr.Dataset, pd.DataFrame]:
    try:
        states = xr.open_dataset(folder / "states.nc", engine="netcdf4", cache=False)
        metrics = pd.read_csv(folder / "metrics.csv", dtype={"variable": str})
    except (OSError, ValueError) as error:
        raise InputError(f"{folder}: is not a finished run: {error}") from error
    found = states.attrs.get("format_version")
    if found != FORMAT_VERSION:
        raise InputError(f"{folder}/states.nc: has format {found}; this release reads {FORMAT_VERSION}")
    later_scores = {score: np.nan for score in SCORES if score not in metrics}  # an older release lacks them
    return states, metrics.assign(**later_scores)


def _stored_experiment(folder: Path, states: xr.Dataset) -> Experiment:
    try:
        return Experiment.from_json(states.attrs["settings"])
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        raise InputError(
            f"{folder}: was made with settings that this release does not have: {key}: {first['msg']}"
        ) from error
