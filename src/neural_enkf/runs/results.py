"""A run's folder: states.nc and metrics.csv. docs/formats.md describes them."""

from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr
from pydantic import ValidationError

from neural_enkf.errors import InputError
from neural_enkf.runs.cases.experiment import BASELINE, Experiment
from neural_enkf.runs.metrics import SCORES, STAGES
from neural_enkf.support.atomic import atomic_path

if TYPE_CHECKING:  # reading a result should not load the filters
    from neural_enkf.runs.records import Cycle, Variables

FORMAT_VERSION = 1
PACKAGES = ("neural-enkf", "numpy", "scipy", "numba", "torch", "lightning", "xarray")


class Ending(NamedTuple):
    done: int  # cycles
    cycle: int  # in which it diverged, if there is a cause
    cause: str | None
    losses: Sequence[str] = ()
    solver_runs: float | None = None
    status: str = "complete"  # unless it diverged


def _attributes(experiment: Experiment, ending: Ending) -> dict[str, Any]:
    diverged = {"status": "diverged", "diverged_cycle": ending.cycle, "diverged_cause": ending.cause}
    return {
        "format_version": FORMAT_VERSION,
        **(diverged if ending.cause else {"status": ending.status}),
        **({"lost_members": "\n".join(ending.losses)} if ending.losses else {}),
        **({"solver_runs": ending.solver_runs} if ending.solver_runs else {}),
        "case": experiment.case_name,
        "variant": experiment.variant,
        "method": experiment.method_name,
        "seed": experiment.seed,
        "settings": experiment.model_dump_json(),
        "fingerprint": experiment.fingerprint,
        "versions": ", ".join(f"{package} {version(package)}" for package in PACKAGES),
    }


def _append(file: netCDF4.Dataset, cycle: int, variables: "Variables") -> None:
    """Traces go on along their own time, and all else has a row per cycle."""
    start = len(file.dimensions.get("trace_time", ()))
    for name, variable in variables.items():
        is_trace = "trace_time" in variable.dims
        if name not in file.variables:
            for dimension, size in variable.sizes.items():
                if dimension not in file.dimensions:
                    file.createDimension(str(dimension), None if dimension == "trace_time" else size)
            # A cycle that lacks an entry, as one with no observation lacks fits, must not read as data.
            fill: Any = np.nan if variable.dtype.kind == "f" else None
            chunks = (*variable.shape[:-1], max(1, variable.shape[-1])) if is_trace else None
            dimensions = ["cycle"] * (not is_trace) + list(map(str, variable.dims))
            file.createVariable(name, variable.dtype, dimensions, fill_value=fill, chunksizes=chunks)
        if not is_trace:
            file[name][cycle - 1] = variable.values
        elif variable.size:
            file[name][..., start : start + variable.shape[-1]] = variable.values


def _write(
    file: netCDF4.Dataset,
    experiment: Experiment,
    times: np.ndarray,
    cycles: Iterable["Cycle"],
    ending: Ending,
) -> pd.DataFrame:
    """A cycle at a time, so that memory does not grow with their number.

    Returns the metrics. A cycle from an earlier release's checkpoint lacks the last ones.
    """
    rows = []
    for number, cycle in enumerate(cycles, 1):
        if number == 1:
            fixed = cycle.fixed.assign_attrs(_attributes(experiment, ending)).assign_coords(
                cycle=np.arange(1, ending.done + 1),
                time=("cycle", times[: ending.done]),
                stage=list(STAGES),
                member=np.arange(experiment.case.members),
            )
            encoding = {name: {"_FillValue": None} for name in fixed.variables}
            fixed.dump_to_store(xr.backends.NetCDF4DataStore(file), encoding=encoding)
        before, after = cycle.forecast.variables, cycle.analysis.variables
        staged = {name: xr.Variable.concat([before[name], after[name]], "stage") for name in before}
        _append(file, number, staged | cycle.variables)
        for name, stage in zip(STAGES, (cycle.forecast, cycle.analysis), strict=True):
            rows += [(number, times[number - 1], name, key, *row) for key, row in stage.scores.items()]
    columns = ["cycle", "time", "stage", "variable", *SCORES]
    return pd.DataFrame([dict(zip(columns, row, strict=False)) for row in rows], columns=columns)


def write_run(
    folder: Path | None, experiment: Experiment, times: np.ndarray, cycles: Iterable["Cycle"], ending: Ending
) -> "Result":
    if folder is None:
        with netCDF4.Dataset("states.nc", "w", memory=0) as file:
            metrics = _write(file, experiment, times, cycles, ending)
            states = xr.open_dataset(xr.backends.NetCDF4DataStore(file)).load()
        states.set_close(None)
        return Result(Path(), (states, metrics))
    # Both are written before either replaces an earlier file.
    with atomic_path(folder / "states.nc") as states_path:
        with netCDF4.Dataset(states_path, "w") as file:
            metrics = _write(file, experiment, times, cycles, ending)
        with atomic_path(folder / "metrics.csv") as metrics_path:
            metrics.to_csv(metrics_path, index=False)
    return Result(folder)


def _read(folder: Path) -> tuple[xr.Dataset, pd.DataFrame]:
    try:
        states = xr.open_dataset(folder / "states.nc", engine="netcdf4", cache=False)
        metrics = pd.read_csv(folder / "metrics.csv", dtype={"variable": str})
    except (OSError, ValueError) as error:
        raise InputError(f"{folder}: is not a finished run: {error}") from error
    if (found := states.attrs.get("format_version")) != FORMAT_VERSION:
        raise InputError(f"{folder}/states.nc: has format {found}; this release reads {FORMAT_VERSION}")
    return states, metrics.assign(**{score: np.nan for score in SCORES if score not in metrics})


def _stored_experiment(folder: Path, states: xr.Dataset) -> Experiment:
    try:
        return Experiment.from_json(states.attrs["settings"])
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        raise InputError(
            f"{folder}: was made with settings that this release does not have: {key}: {first['msg']}"
        ) from error


class Result:
    """A finished run, read lazily from its folder or `held` in memory. It has scores of its `variables`."""

    def __init__(self, folder: Path, held: tuple[xr.Dataset, pd.DataFrame] | None = None) -> None:
        self.folder, (self.states, self.metrics) = folder, held or _read(folder)
        self.has_files, self.blind = held is None, cast(Result | None, None)
        self.experiment = _stored_experiment(folder, self.states)
        self.case, self.variables = self.experiment.case, tuple(self.metrics.variable.unique())
        self.diverged = self.states.attrs["status"] == "diverged"

    @property
    def estimated(self) -> list[str]:
        return [*self.case.estimate, *self.states.attrs.get("sensor_parameters", "").split()]

    @property
    def reported(self) -> list[str]:
        """A smoother is judged along its traces, and not by the few readings at the windows' ends."""
        return [
            name
            for name in self.variables
            if not (self.experiment.method.reruns and name.endswith(" sensors"))
        ]

    def baseline(self) -> "Result | None":
        """The same members without assimilation, if they were run."""
        if not self.has_files or not (self.folder / BASELINE / "states.nc").exists():
            return self.blind
        blind = Result(self.folder / BASELINE)
        return blind if blind.experiment.essence == self.experiment.without_assimilation().essence else None

    def true_value(self, parameter: str) -> float | None:
        if parameter not in self.case.prior and f"{parameter}_true" in self.states:
            return float(self.states[f"{parameter}_true"])
        return ((self.case.true_values if self.case.truth else {}) | self.case.reference).get(parameter)

    def series(self, score: str, variable: str) -> pd.Series:
        """A score by cycle. As in the paper, cycle 0 is the first forecast, and the rest are analyses."""
        rows = self.metrics[self.metrics.variable == variable].set_index(["stage", "cycle"])[score]
        return pd.concat([pd.Series({0: rows["forecast"].iloc[0]}), rows["analysis"]])

    def average(self, score: str, variable: str) -> float:
        """The mean over the analyses."""
        return float(self.series(score, variable).iloc[1:].mean())

    def last(self, score: str, variable: str) -> float:
        return float(self.series(score, variable).iloc[-1])
