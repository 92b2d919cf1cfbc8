"""A run's folder: states.nc and metrics.csv. docs/formats.md describes them."""

from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.experiments.cycle import Record
from neural_enkf.experiments.fingerprint import run_fingerprint
from neural_enkf.experiments.metrics import SCORES
from neural_enkf.experiments.settings import Experiment
from neural_enkf.experiments.twin import Twin
from neural_enkf.files.atomic import atomic_path

FORMAT_VERSION = 1
STAGES = ["forecast", "analysis"]
PACKAGES = ("neural-enkf", "numpy", "scipy", "numba", "torch", "lightning", "xarray")

# A record's entries, by their dimensions after the cycle. Fields become one array per flow variable.
FIELDS = {
    "states": ("", ["stage", "member"]),
    "truth": ("_true", []),
    "mean": ("_mean", []),
    "fit": ("_fit", ["member"]),
}
ARRAYS = {
    **dict.fromkeys(["floored_cells", "collapsed", "tempering_steps", "seconds"], ()),
    **dict.fromkeys(["observation", "observation_sigma", "innovation"], ("sensor",)),
    **dict.fromkeys(["chain_order", "chain_parent"], ("link",)),
    **dict.fromkeys(["fit_loss", "fit_missed", "fit_steps", "fit_seconds", "fit_restarts"], ("member",)),
    **dict.fromkeys(["history_step", "history_loss"], ("member", "sample")),
    "weights": ("member", "parameter"),
    "rank_histogram": ("stage", "variable", "rank"),
}


def states_dataset(
    experiment: Experiment, twin: Twin, initial: Record, records: list[Record], outcome: dict[str, Any]
) -> xr.Dataset:
    case, axes = experiment.case, "xy"[: len(twin.axes)]
    space, cycles = list(axes[::-1]), np.arange(1, len(records) + 1)
    arrays: dict[str, Any] = {}
    for index, name in enumerate(case.flow.variables):
        this: Any = (..., index, *[slice(None)] * len(space))
        for key, (suffix, dimensions) in FIELDS.items():
            if key in records[0]:
                arrays[name + suffix] = (
                    ["cycle", *dimensions, *space],
                    np.stack([r[key][this] for r in records]),
                )
        arrays[f"{name}_initial"] = (["member", *space], initial["states"][-1][this])
        arrays[f"{name}_initial_true"] = (space, initial["truth"][this])
    for key, after in ARRAYS.items():
        if key in records[0]:
            arrays[key] = (["cycle", *after], np.stack([record[key] for record in records]))
    coordinates = {
        "cycle": cycles,
        "time": ("cycle", np.round(cycles * case.interval, 12)),
        "stage": STAGES,
        "member": np.arange(case.members),
        "variable": list(case.flow.variables),
        **dict(zip(axes, twin.axes, strict=True)),
        **{f"sensor_{axis}": ("sensor", row) for axis, row in zip(axes, twin.sensors, strict=True)},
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
    return xr.Dataset(arrays, coordinates, attributes)


def write_run(folder: Path, states: xr.Dataset, records: list[Record]) -> None:
    times = zip(states.cycle.values, states.time.values, strict=True)
    labels = [(*when, *rest) for when, *rest in product(times, STAGES, states["variable"].values)]
    metrics = pd.DataFrame(labels, columns=["cycle", "time", "stage", "variable"])
    metrics[list(SCORES)] = np.reshape([record["scores"] for record in records], (-1, len(SCORES)))
    # Both are written before either replaces an earlier file.
    with atomic_path(folder / "states.nc") as states_path:
        states.to_netcdf(states_path, encoding={name: {"_FillValue": None} for name in states.variables})
        with atomic_path(folder / "metrics.csv") as metrics_path:
            metrics.to_csv(metrics_path, index=False)


class Result:
    """A finished run, read lazily."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            self.states = xr.open_dataset(folder / "states.nc", engine="netcdf4", cache=False)
            self.metrics = pd.read_csv(folder / "metrics.csv")
        except (OSError, ValueError) as error:
            raise InputError(f"{folder}: is not a finished run: {error}") from error
        if (found := self.states.attrs.get("format_version")) != FORMAT_VERSION:
            raise InputError(f"{folder}/states.nc: has format {found}; this release reads {FORMAT_VERSION}")
        self.experiment = Experiment.model_validate_json(self.states.attrs["settings"])
        self.case = self.experiment.case
        self.variables = self.case.flow.variables
        self.diverged = self.states.attrs["status"] == "diverged"

    def series(self, score: str, variable: str) -> pd.Series:
        """A score by cycle. As in the paper, cycle 0 is the first forecast, and the rest are analyses."""
        rows = self.metrics[self.metrics.variable == variable].set_index(["stage", "cycle"])[score]
        return pd.concat([pd.Series({0: rows["forecast", 1]}), rows["analysis"]])

    def average(self, score: str, variable: str) -> float:
        """The mean over the analyses."""
        return float(self.series(score, variable).iloc[1:].mean())

    def last(self, score: str, variable: str) -> float:
        return float(self.series(score, variable).iloc[-1])
