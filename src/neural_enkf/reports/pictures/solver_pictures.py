"""Pictures of a run that need no knowledge of its flow: its readings, its scores and its parameters."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neural_enkf.reports.checks.estimates import estimates_table
from neural_enkf.reports.checks.evidence import evidence_of, mean_of
from neural_enkf.reports.checks.sensors import straying_sensors
from neural_enkf.reports.pictures import style
from neural_enkf.reports.pictures.bands import along_trace, over_time, parameter_history
from neural_enkf.reports.wording import score_unit
from neural_enkf.runs.metrics import scored_stage
from neural_enkf.runs.results import Result

MOST_SENSORS = 24  # that get a panel
MOST_BENCHMARK_SENSORS = 4  # that get one in a benchmark, whose sensors are all alike
MOST_SCORES = 12  # that get a panel
MOST_PARAMETERS = 12  # that get a row
HISTOGRAM_BINS = 24


def _wrapped_panels(count: int, most_columns: int, row_height: float) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` panels, which fill it row by row."""
    columns = min(count, most_columns)
    rows = math.ceil(count / columns)
    height = 0.7 + row_height * rows
    width = max(6.5, 3.0 * columns)
    figure, grid = style.panels(rows, columns, height, width)
    for axes in grid.flat[count:]:
        axes.remove()
    panels = list(grid.flat[:count])
    for axes in panels:
        axes.locator_params(nbins=4)
    return figure, panels


def most_sensors(result: Result) -> int:
    """Return how many of a run's sensors the picture of its readings shows at most."""
    return MOST_BENCHMARK_SENSORS if result.case.is_benchmark else MOST_SENSORS


def _shown_sensors(result: Result) -> np.ndarray:
    """Return the indices of the sensors to show.

    Those that disagree come first, then the withheld ones, and then some from all over the list.
    """
    straying = straying_sensors(evidence_of(result))
    withheld = np.flatnonzero(result.states.sensor_withheld.values)
    count = np.count_nonzero(~result.is_arrival)  # the arrivals come last, and have a picture of their own
    most = most_sensors(result)
    evenly_spaced = (np.arange(most) + 0.5) * count / most
    candidates = np.concatenate([straying, withheld, evenly_spaced]).astype(int)
    return pd.unique(candidates[candidates < count])[:most]


def readings(result: Result) -> Figure:
    """Draw the readings of a run's sensors, each beside what the members read there."""
    if result.experiment.method.reruns:
        return _readings_along_traces(result)
    return _readings_at_cycles(result)


def _readings_at_cycles(result: Result) -> Figure:
    """Draw each sensor's readings, and a filter's forecasts of them."""
    baseline = result.baseline()
    shown = _shown_sensors(result)
    figure, panels = _wrapped_panels(len(shown), most_columns=4, row_height=2.0)
    for axes, index in zip(panels, shown, strict=True):
        sensor = result.states.isel(sensor=index).sel(stage="forecast")
        if baseline is not None:
            unassimilated = baseline.states.predicted.isel(stage=0, sensor=index)
            over_time(axes, unassimilated, style.FORECAST, "No assimilation")
        over_time(axes, sensor.predicted, style.ANALYSIS, "Forecast, with its 90% band")
        axes.plot(sensor.time, sensor.observation, "o", color=style.OBSERVED, markersize=3, label="Measured")
        _label_sensor(axes, sensor, result.units)
    style.legend_above(figure)
    return figure


def _readings_along_traces(result: Result) -> Figure:
    """Draw each sensor's whole record, and a smoother's members before and after they used it."""
    baseline = result.baseline()
    evidence = evidence_of(result)
    shown = _shown_sensors(result)
    # A trace needs a wide panel, so there is another column only for every five sensors.
    figure, panels = _wrapped_panels(len(shown), most_columns=1 + len(shown) // 5, row_height=1.8)
    figure.set_figwidth(max(10, figure.get_figwidth()))
    for axes, index in zip(panels, shown, strict=True):
        sensor = result.states.isel(sensor=index)
        measured = sensor.trace_observation
        axes.plot(sensor.trace_time, measured, ".", color=style.OBSERVED, markersize=2, label="Measured")
        before = baseline.states.isel(sensor=index) if baseline else sensor
        label = "No assimilation" if baseline else "First try"
        along_trace(axes, before.trace.sel(stage="forecast"), style.FORECAST, label)
        along_trace(axes, sensor.trace.sel(stage="analysis"), style.ANALYSIS, "Analysis, with its 90% band")
        if "trace_model" in sensor:
            plain = mean_of(sensor.trace_model.values)
            axes.plot(sensor.trace_time, plain, "--", color=style.TRUTH, linewidth=0.7, label="Model alone")
        if evidence is not None and evidence.is_later.any():
            first_later = evidence.times[evidence.is_later][0]
            axes.axvline(first_later, color=style.TRUTH, linestyle=":", linewidth=1, label="Last analysis")
        _label_sensor(axes, sensor, result.units)
    style.legend_above(figure)
    return figure


def _label_sensor(axes: Axes, sensor: xr.Dataset, units: dict[str, str]) -> None:
    title = str(sensor.sensor_name.item())
    if sensor.sensor_withheld:
        title += " (withheld)"
    variable = sensor.sensor_variable.item()
    axes.set(title=style.as_text(title), xlabel=style.time_label(units), ylabel=style.label(variable, units))


def scores(result: Result) -> Figure:
    """Draw a run's RMSE and spread over time, in a panel for each reported variable that has an error."""
    names = [name for name in result.reported if result.series("rmse", name).max() > 0]
    names = names[:MOST_SCORES]
    curves = [(result, "rmse", style.BLUE, "RMSE"), (result, "spread", style.ORANGE, "Spread")]
    baseline = result.baseline()
    if baseline is not None:
        curves.append((baseline, "rmse", style.GREY, "RMSE with no assimilation"))

    figure, panels = _wrapped_panels(max(1, len(names)), most_columns=4, row_height=2.2)
    for axes, name in zip(panels, names, strict=False):
        stage = scored_stage(name)
        for run, score, colour, label in curves:
            metrics = run.metrics
            rows = metrics[(metrics.variable == name) & (metrics.stage == stage)]
            axes.plot(rows.time, rows[score], ".-", color=colour, label=label)
        axes.set(
            title=style.as_text(f"{name}: {stage}"), xlabel=style.time_label(result.units), ylim=(0, None)
        )
        axes.set_ylabel(style.as_text(score_unit(name, result.units)))
    style.legend_above(figure)
    return figure


def shown_parameters(result: Result) -> list[str]:
    """Return the names of the parameters to draw. Of many, those are the ones that were narrowed most."""
    if len(result.estimated) <= MOST_PARAMETERS:
        return result.estimated
    table = estimates_table(result)
    narrowest = (table["posterior spread"] / table["prior spread"]).nsmallest(MOST_PARAMETERS)
    return [name for name in result.estimated if name in narrowest.index]


def parameters(result: Result) -> Figure:
    """Draw a row for each parameter that a run estimates: its prior and posterior, and its history."""
    names = shown_parameters(result)
    figure, grid = style.panels(len(names), 2, 0.7 + 2.3 * len(names))
    for name, (histograms, history) in zip(names, grid, strict=True):
        values = result.states[name]
        _draw_histograms(histograms, values)
        estimates = parameter_history(values, result.case.observations.earliest_time(result.case.start_time))
        over_time(history, estimates, style.ANALYSIS, "Mean, with its 90% band")

        truth = result.true_value(name)
        if truth is not None:
            histograms.axvline(truth, color=style.TRUTH, linewidth=1, label="Truth")
            history.axhline(truth, color=style.TRUTH, linewidth=1)
        histograms.locator_params(nbins=5)
        history.locator_params(nbins=5)
        histograms.set(xlabel=style.label(name, result.units), ylabel="Members")
        history.set(xlabel=style.time_label(result.units), ylabel=style.label(name, result.units))
    style.legend_above(figure)
    return figure


def _draw_histograms(axes: Axes, parameter: xr.DataArray) -> None:
    """Draw the prior and the posterior of a parameter (cycle, stage, member) on the same bins."""
    prior = parameter.isel(cycle=0, stage=0).dropna("member").values
    posterior = parameter.isel(cycle=-1, stage=1).dropna("member").values
    edges: Any = np.histogram_bin_edges(np.concatenate([prior, posterior]), HISTOGRAM_BINS)
    axes.hist(prior, edges, color=style.FORECAST, alpha=0.7, label="Draws from the prior")
    axes.hist(posterior, edges, color=style.ANALYSIS, alpha=0.7, label="Posterior")
