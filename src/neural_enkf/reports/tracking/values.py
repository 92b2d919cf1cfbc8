"""The params and metrics of a run, under their names in MLflow."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.runs.metrics import SCORES
from neural_enkf.runs.results import Result

MetricPoint = tuple[str, int, float]  # the metric's key, the cycle and the value


def key_of(name: str) -> str:
    """Return the name with an underscore for each character that MLflow does not allow in a key."""
    return re.sub(r"[^\w -]", "_", name)


def headline(result: Result) -> str:
    """Return the scored variable by which the runs of this run's case are ranked."""
    model = result.case.model
    if result.case.truth and model.headline:
        return model.headline
    return max(result.reported, key=_preference)


def _preference(variable: str) -> tuple[bool, bool, bool]:
    """Prefer the pressure, then the error at withheld sensors, and then that beyond the last analysis."""
    return variable == "p", " withheld " in variable, " later " in variable


def table_view(variable_key: str) -> str:
    """Return, as MLflow's JSON, the columns and order of a table that ranks runs by this variable.

    A mean stands beside a mean, and a last value beside a last one.
    """
    params = ["method", "variant", "seed", "strategy", "filter.training.align"]
    metrics = [f"{score}/{variable_key}" for score in ("mean_rmse", "mean_spread", "rmse", "spread")]
    metrics.append("training_seconds")
    return columns_view(params, metrics, ranked_by=f"mean_rmse/{variable_key}")


def columns_view(params: Sequence[str], metrics: Sequence[str], ranked_by: str | None = None) -> str:
    """Return, as MLflow's JSON, a table with these columns. The least of the metric `ranked_by` is on top."""
    columns = [f"params.`{name}`" for name in params]
    columns += [f"metrics.`{name}`" for name in metrics]
    view: dict[str, Any] = {"selectedColumns": columns}
    if ranked_by:
        view |= {"orderByKey": f"metrics.`{ranked_by}`", "orderByAsc": True}
    return json.dumps(view)


def params_of(result: Result) -> dict[str, Any]:
    """Return a run's settings by key. A nested one has a key such as `filter.training.align`."""
    experiment = result.experiment
    params = {
        "case": experiment.case_name,
        "variant": experiment.variant,
        "method": experiment.method_name,
        "strategy": experiment.method.strategy,
        "seed": experiment.seed,
        "members": experiment.case.members,
    }
    observations = experiment.case.observations.model_dump(mode="json", exclude_defaults=True)
    params |= _flatten("observations", observations)
    params |= _flatten("filter", _method_settings(result))
    return params


def _method_settings(result: Result) -> dict[str, Any]:
    """Return the method's settings. Those of a training are as it used them, and absent if it has none."""
    method = result.experiment.method
    if not method.has_networks:
        return method.model_dump(exclude={"training", "network"})
    sensor_axes = [axis for axis in "xyz" if f"sensor_{axis}" in result.states]
    training = method.training.for_dimensions(len(sensor_axes))
    return method.model_copy(update={"training": training}).model_dump()


def _flatten(prefix: str, settings: Any) -> dict[str, Any]:
    """Return nested dictionaries as one, whose keys are dotted paths that begin with `prefix`."""
    if not isinstance(settings, dict):
        return {prefix: settings}
    flat = {}
    for key, value in settings.items():
        flat.update(_flatten(f"{prefix}.{key_of(str(key))}", value))
    return flat


def metrics_of(result: Result) -> Iterator[MetricPoint]:
    """Yield every value of a run's metrics. Some may be NaN."""
    states = result.states
    cycles = states.cycle.values
    last_cycle = int(cycles[-1])

    for variable in result.variables:
        key = key_of(variable)
        for score in SCORES:
            for cycle, value in result.series(score, variable).items():
                yield f"{score}/{key}", cycle, value
        for score in ("rmse", "spread"):
            yield f"mean_{score}/{key}", last_cycle, result.average(score, variable)

    for name in result.estimated:
        analyses = states[name].sel(stage="analysis")
        yield from _by_cycle(f"estimate/{name}", cycles, analyses.mean("member"))
        yield from _by_cycle(f"estimate_spread/{name}", cycles, analyses.std("member", ddof=1))

    if "solver_runs" in states.attrs:
        yield "solver_runs", last_cycle, states.attrs["solver_runs"]
    for key, values in _diagnostics(states).items():
        yield from _by_cycle(key, cycles, values)


def _by_cycle(key: str, cycles: np.ndarray, values: xr.DataArray) -> Iterator[MetricPoint]:
    for cycle, value in zip(cycles, values.values, strict=True):
        yield key, int(cycle), float(value)


def _diagnostics(states: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return by key what the run cost and how sound it was, with a value for each cycle.

    Times and missed fits are running totals, because the table of runs shows a metric's last value.
    """
    zeros = 0 * states.seconds
    has_fits = "fit_seconds" in states
    training_seconds = states.fit_seconds.sum("member") if has_fits else states.get("training_seconds", zeros)
    diagnostics = {
        "seconds": states.seconds.cumsum(),
        "training_seconds": training_seconds.cumsum(),
        "innovation/mean": states.innovation.mean("sensor"),
        "innovation/mean_square": (states.innovation**2).mean("sensor"),
        "collapsed": states.collapsed,
        "floored_cells": states.get("floored_cells", zeros),
    }
    if "model_error" in states:
        diagnostics["model_error"] = states.model_error
    if has_fits:
        diagnostics["fit/worst_loss"] = states.fit_loss.max("member")
        diagnostics["fit/missed"] = states.fit_missed.sum("member").cumsum()
    return diagnostics
