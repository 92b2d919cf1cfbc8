"""A run's folder: states.nc and metrics.csv. docs/formats.md describes them."""

from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.experiments.config import BASELINE, AnyExperiment, experiment_from, without_assimilation
from neural_enkf.experiments.cycle import Arrays, Cycles, Record
from neural_enkf.experiments.fingerprint import run_fingerprint
from neural_enkf.experiments.measured_case import MeasuredCase
from neural_enkf.experiments.metrics import SCORES
from neural_enkf.experiments.settings import Experiment
from neural_enkf.files.atomic import atomic_path

FORMAT_VERSION = 1
STAGES = ["forecast", "analysis"]
PACKAGES = ("neural-enkf", "numpy", "scipy", "numba", "torch", "lightning", "xarray")

# A record's entries besides the fields, by their dimensions after the cycle.
ARRAYS = {
    **dict.fromkeys(["floored_cells", "collapsed", "tempering_steps", "seconds", "training_seconds"], ()),
    **dict.fromkeys(["observation", "observation_sigma", "innovation"], ("sensor",)),
    **dict.fromkeys(["chain_order", "chain_parent"], ("link",)),
    **dict.fromkeys(["fit_loss", "fit_missed", "fit_steps", "fit_seconds", "fit_restarts"], ("member",)),
    **dict.fromkeys(["history_step", "history_loss"], ("member", "sample")),
    "predicted": ("stage", "member", "sensor"),
    "weights": ("member", "parameter"),
    "rank_histogram": ("stage", "variable", "rank"),
}


def _fixed(
    experiment: AnyExperiment, cycles: Cycles, first: Record, done: int, outcome: dict[str, Any]
) -> xr.Dataset:
    coordinates = {
        "cycle": np.arange(1, done + 1),
        "time": ("cycle", cycles.times[:done]),
        "stage": STAGES,
        "member": np.arange(experiment.case.members),
    }
    attributes = {
        "format_version": FORMAT_VERSION,
        **outcome,
        "case": experiment.case_name,
        "variant": experiment.variant,
        "method": experiment.method_name,
        "seed": experiment.seed,
        "settings": experiment.model_dump_json(),
        "fingerprint": run_fingerprint(experiment),
        "versions": ", ".join(f"{package} {version(package)}" for package in PACKAGES),
    }
    return cycles.fixed(first).assign_coords(coordinates).assign_attrs(attributes)


def _append(file: netCDF4.Dataset, cycle: int, arrays: Arrays) -> None:
    for name, (dimensions, values) in arrays.items():
        if name not in file.variables:
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            # A cycle that lacks an entry, as one with no observation lacks fits, must not read as data.
            fill: Any = np.nan if values.dtype.kind == "f" else None
            file.createVariable(name, values.dtype, ["cycle", *dimensions], fill_value=fill)
        file[name][cycle - 1] = values


def write_run(
    folder: Path,
    experiment: AnyExperiment,
    cycles: Cycles,
    record_of: Callable[[int], Record],
    done: int,
    outcome: dict[str, Any],
) -> None:
    """A cycle at a time, so that memory does not grow with their number."""
    fixed, rows = _fixed(experiment, cycles, record_of(1), done, outcome), []
    # Both are written before either replaces an earlier file.
    with atomic_path(folder / "states.nc") as states_path:
        fixed.to_netcdf(states_path, encoding={name: {"_FillValue": None} for name in fixed.variables})
        with netCDF4.Dataset(states_path, "a") as file:
            for cycle in range(1, done + 1):
                record = record_of(cycle)
                arrays: Arrays = {key: (after, record[key]) for key, after in ARRAYS.items() if key in record}
                for index, name in enumerate(experiment.case.estimate):
                    arrays[name] = (["stage", "member"], record["estimates"][..., index])
                _append(file, cycle, cycles.arrays(record) | arrays)
                for stage, scores in zip(STAGES, record["scores"], strict=True):
                    when = (cycle, cycles.times[cycle - 1], stage)
                    rows += [(*when, name, *row) for name, row in zip(record["scored"], scores, strict=True)]
        with atomic_path(folder / "metrics.csv") as metrics_path:
            metrics = pd.DataFrame(rows, columns=["cycle", "time", "stage", "variable", *SCORES])
            metrics.to_csv(metrics_path, index=False)


class AnyResult:
    """A finished run of any case, read lazily. `variables` are those that it has scores of."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            self.states = xr.open_dataset(folder / "states.nc", engine="netcdf4", cache=False)
            self.metrics = pd.read_csv(folder / "metrics.csv", dtype={"variable": str})
        except (OSError, ValueError) as error:
            raise InputError(f"{folder}: is not a finished run: {error}") from error
        if (found := self.states.attrs.get("format_version")) != FORMAT_VERSION:
            raise InputError(f"{folder}/states.nc: has format {found}; this release reads {FORMAT_VERSION}")
        self.settings = experiment_from(self.states.attrs["settings"])
        self.variables = tuple(self.metrics.variable.unique())
        self.diverged = self.states.attrs["status"] == "diverged"

    def baseline(self) -> "AnyResult | None":
        """The same members without assimilation, if they were run."""
        if not (self.folder / BASELINE / "states.nc").exists():
            return None
        blind = AnyResult(self.folder / BASELINE)
        return (
            blind
            if blind.states.attrs["fingerprint"] == run_fingerprint(without_assimilation(self.settings))
            else None
        )

    def true_value(self, parameter: str) -> float | None:
        case = self.settings.case
        if isinstance(case, MeasuredCase):
            return case.true_values.get(parameter)
        return case.solver.gamma if parameter == "gamma" and case.solver else case.truth.parameters[parameter]

    def series(self, score: str, variable: str) -> pd.Series:
        """A score by cycle. As in the paper, cycle 0 is the first forecast, and the rest are analyses."""
        rows = self.metrics[self.metrics.variable == variable].set_index(["stage", "cycle"])[score]
        return pd.concat([pd.Series({0: rows["forecast", 1]}), rows["analysis"]])

    def average(self, score: str, variable: str) -> float:
        """The mean over the analyses."""
        return float(self.series(score, variable).iloc[1:].mean())

    def last(self, score: str, variable: str) -> float:
        return float(self.series(score, variable).iloc[-1])


class Result(AnyResult):
    """A finished run of a built-in flow."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        if not isinstance(self.settings, Experiment):
            raise InputError(
                f"{folder}: is a run with measurements or your own solver, and this needs a twin case"
            )
        self.experiment: Experiment = self.settings
        self.case = self.experiment.case
