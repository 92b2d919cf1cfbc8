"""Pictures of a run that need no knowledge of its flow."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import style
from neural_enkf.reports.verdict import BAND, evidence_of, straying_sensors
from neural_enkf.runs.metrics import scored_stage
from neural_enkf.runs.results import Result

MOST_SCORES = 12


def _panels(count: int, across: int, height: float, **options: bool) -> tuple[Figure, list[Axes]]:
    across = min(count, across)
    rows = math.ceil(count / across)
    figure, grid = style.panels(rows, across, 0.7 + height * rows, max(6.5, 3.0 * across), **options)
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.locator_params(nbins=4)
    return figure, list(grid.flat[:count])


def band(
    axes: Axes,
    x: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    colour: object,
    label: str,
    marker: str = "",
    least: float = -np.inf,
) -> None:
    axes.plot(x, mean, color=colour, label=label, marker=marker, markersize=4)
    axes.fill_between(
        x,
        np.maximum(mean - BAND * spread, least),
        mean + BAND * spread,
        color=colour,
        alpha=0.25,
        linewidth=0,
    )


def over_time(axes: Axes, values: xr.DataArray, colour: object, label: str, marker: str = ".") -> None:
    mean, spread = values.mean("member").values, values.std("member", ddof=1).values
    band(axes, values.time.values, mean, spread, colour, label, marker, 0 if values.min() >= 0 else -np.inf)


def along_trace(axes: Axes, trace: xr.DataArray, colour: object, label: str) -> None:
    """Of (member, trace_time)."""
    over_time(axes, trace.assign_coords(time=trace.trace_time), colour, label, marker="")


def course_of(parameter: xr.DataArray, start: float = 0.0) -> xr.DataArray:
    """Its prior at the start, and then its analyses."""
    prior = parameter[:1, 0].assign_coords(time=("cycle", [start]))
    return xr.concat([prior, parameter[:, 1]], "cycle", coords="minimal", compat="override")


def most_sensors(result: Result) -> int:
    return 4 if result.case.is_benchmark else 24


def _shown(result: Result) -> np.ndarray:
    """Those that disagree come first, then the withheld ones, and then some from all over the list."""
    withheld = np.flatnonzero(result.states.sensor_withheld.values)
    count, most = result.states.sizes["sensor"], most_sensors(result)
    spaced = ((np.arange(most) + 0.5) * count / most).astype(int)
    return pd.unique(np.r_[straying_sensors(evidence_of(result)), withheld, spaced].astype(int))[:most]


def readings(result: Result) -> Figure:
    return (traces if result.experiment.method.reruns else sensors)(result)


def sensors(result: Result) -> Figure:
    """Each sensor's readings, and the forecasts of them."""
    states, blind, shown = result.states, result.baseline(), _shown(result)
    figure, panels = _panels(len(shown), 4, 2.0)
    for axes, index in zip(panels, shown, strict=True):
        own = states.isel(sensor=index).sel(stage="forecast")
        if blind:
            over_time(axes, blind.states.predicted[:, 0, :, index], style.FORECAST, "No assimilation")
        over_time(axes, own.predicted, style.ANALYSIS, "Forecast, with its 90% band")
        axes.plot(own.time, own.observation, "o", color=style.OBSERVED, markersize=3, label="Measured")
        title = f"{own.sensor_name.item()}" + " (withheld)" * bool(own.sensor_withheld)
        axes.set(title=style.as_text(title), xlabel="Time", ylabel=style.as_text(own.sensor_variable.item()))
    style.legend_above(figure)
    return figure


def traces(result: Result) -> Figure:
    """Each sensor's whole record, before and after it was used."""
    states, shown = result.states, _shown(result)
    figure, panels = _panels(len(shown), 1 + len(shown) // 5, 1.8)
    figure.set_figwidth(max(10, figure.get_figwidth()))
    for axes, index in zip(panels, shown, strict=True):
        own = states.isel(sensor=index)
        axes.plot(
            own.trace_time, own.trace_observation, ".", color=style.OBSERVED, markersize=2, label="Measured"
        )
        for stage, colour in (("forecast", style.FORECAST), ("analysis", style.ANALYSIS)):
            along_trace(axes, own.trace.sel(stage=stage), colour, f"{stage.capitalize()}, with its 90% band")
        title = f"{own.sensor_name.item()}" + " (withheld)" * bool(own.sensor_withheld)
        axes.set(title=style.as_text(title), xlabel="Time", ylabel=style.as_text(own.sensor_variable.item()))
    style.legend_above(figure)
    return figure


def scores(result: Result) -> Figure:
    names = [name for name in result.reported if result.series("rmse", name).max() > 0][:MOST_SCORES]
    figure, panels = _panels(max(1, len(names)), 4, 2.2)
    curves = [(result, "rmse", style.BLUE, "RMSE"), (result, "spread", style.ORANGE, "Spread")]
    curves += [
        (blind, "rmse", style.GREY, "RMSE with no assimilation") for blind in [result.baseline()] if blind
    ]
    for axes, name in zip(panels, names, strict=False):
        stage = scored_stage(name)
        for run, score, colour, label in curves:
            rows = run.metrics[(run.metrics.variable == name) & (run.metrics.stage == stage)]
            axes.plot(rows.time, rows[score], ".-", color=colour, label=label)
        axes.set(title=style.as_text(f"{name}: {stage}"), xlabel="Time", ylim=(0, None))
    style.legend_above(figure)
    return figure


def parameters(result: Result) -> Figure:
    """Per parameter, the members before and after, and the estimate over time."""
    names = result.estimated
    figure, grid = style.panels(len(names), 2, 0.7 + 2.3 * len(names))
    for name, (left, right) in zip(names, grid, strict=True):
        values = result.states[name]
        stages = [stage.dropna("member").values for stage in (values[0, 0], values[-1, 1])]
        edges = np.histogram_bin_edges(np.concatenate(stages), 24)
        for members, colour, label in zip(
            stages, (style.FORECAST, style.ANALYSIS), ("Prior", "Posterior"), strict=True
        ):
            left.hist(members, edges, color=colour, alpha=0.7, label=label)
        over_time(right, course_of(values, result.case.start_time), style.ANALYSIS, "Mean, with its 90% band")
        if (truth := result.true_value(name)) is not None:
            left.axvline(truth, color=style.TRUTH, linewidth=1, label="Truth")
            right.axhline(truth, color=style.TRUTH, linewidth=1)
        left.locator_params(nbins=5)
        left.set(xlabel=name, ylabel="Members")
        right.set(xlabel="Time", ylabel=name)
    style.legend_above(figure)
    return figure
