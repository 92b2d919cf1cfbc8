"""The figures of the measured dam break."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import style
from neural_enkf.reports.pictures.bands import over_time, parameter_history
from neural_enkf.runs.results import Result
from studies.figures.common import GREEN

Curve = tuple[Result, style.Colour, str]  # a run, with its colour and its label

MAP_TIME = 6.0  # s
LEAST_DEPTH = 0.005  # m; shallower water gets no arrows
LABELS = {"h": "Depth, m", "u": "$u$, m/s", "v": "$v$, m/s", "level": "Level, m", "manning": "Manning's $n$"}
NO_ASSIMILATION = "No assimilation"


def overview(result: Result, baseline: Result) -> Figure:
    """Draw a map of a run's flow, above three gauges with the baseline's forecasts, and the two estimates."""
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[1.1, 1], squeeze=False)[:, 0]
    _draw_map(top.subplots(), result)

    row = bottom.subplots(1, 5)
    label = f"{result.experiment.method_name}, with its 90% band"
    curves = [(baseline, style.FORECAST, NO_ASSIMILATION), (result, style.ANALYSIS, label)]
    for axes, name in zip(row[:3], ("G2", "G6", "G2_u"), strict=True):
        _draw_gauge(axes, name, curves)
    for axes, name in zip(row[3:], ("level", "manning"), strict=True):
        over_time(axes, parameter_history(result.states[name]), style.ANALYSIS, label, marker="")
        truth = result.true_value(name)
        if truth is not None:
            axes.axhline(truth, color=style.TRUTH, linewidth=1, label="The laboratory's value")
        axes.set(title="Estimated", ylabel=LABELS[name])
    for axes in row:
        axes.set_xlabel("Time, s")
    style.legend_above(figure)
    return figure


def gauges(result: Result, with_model_error: Result, baseline: Result) -> Figure:
    """Draw the three runs' forecasts, with a row per gauge. The last gauge has no velocities."""
    figure, grid = style.panels(6, 3, 11, 10, sharex=True)
    curves = [
        (baseline, style.FORECAST, NO_ASSIMILATION),
        (with_model_error, GREEN, "With model error"),
        (result, style.ANALYSIS, f"{result.experiment.method_name}: forecasts, with their 90% bands"),
    ]
    states = result.states
    for name, variable in zip(states.sensor_name.values, states.sensor_variable.values, strict=True):
        gauge_number = int(name[1])  # the names are such as G2 and G2_u
        _draw_gauge(grid[gauge_number - 1, "huv".index(variable)], name, curves)
    for axes in grid[-1, 1:]:
        axes.remove()
    lowest_panels = [grid[-1, 0], *grid[-2, 1:]]
    for axes in lowest_panels:
        axes.set_xlabel("Time, s")
        axes.tick_params(labelbottom=True)
    style.legend_above(figure)
    return figure


def _draw_gauge(axes: Axes, name: str, curves: list[Curve]) -> None:
    """Draw each run's forecasts at the sensor of this name, and the readings that the last run has."""
    for result, colour, label in curves:
        index = list(result.states.sensor_name.values).index(name)
        sensor = result.states.isel(sensor=index, stage=0)
        over_time(axes, sensor.predicted, colour, label, marker="")
    axes.plot(sensor.time, sensor.observation, "o", color=style.OBSERVED, markersize=3, label="Measured")
    gauge = name.split("_")[0]
    use = "withheld" if sensor.sensor_withheld else "assimilated"
    axes.set(title=f"{gauge}, {use}", ylabel=LABELS[sensor.sensor_variable.item()])


def _draw_map(axes: Axes, result: Result) -> None:
    """Draw the mean depth and velocity of the analysis nearest to MAP_TIME, with the gauges."""
    nearest_cycle = int(np.abs(result.states.time.values - MAP_TIME).argmin())
    analysis = result.states.isel(cycle=nearest_cycle, stage=1)
    depth = analysis.h.mean("member")
    image = axes.pcolormesh(depth.x, depth.y, depth, cmap=style.FIELD_MAP, vmin=0, vmax=0.15, rasterized=True)

    # There are about 45 arrows along the flume, and 9 across it.
    arrows = {"x": slice(2, None, max(1, depth.x.size // 45)), "y": slice(2, None, max(1, depth.y.size // 9))}
    is_wet = depth > LEAST_DEPTH
    u = analysis.u.mean("member").where(is_wet).isel(arrows)
    v = analysis.v.mean("member").where(is_wet).isel(arrows)
    axes.quiver(u.x, u.y, u, v, color="white", alpha=0.75, scale=5, scale_units="x", width=0.0012)

    for index in np.flatnonzero(analysis.sensor_variable == "h"):
        _mark_gauge(axes, analysis.isel(sensor=index))
    axes.set(aspect="equal", xlabel="$x$, m", ylabel="$y$, m", facecolor=style.SOLID)
    axes.set_title(f"The analysis's mean depth and velocity after {float(analysis.time):g} s")
    axes.figure.colorbar(image, ax=axes, label=LABELS["h"], extend="max", pad=0.01, shrink=0.85, aspect=12)


def _mark_gauge(axes: Axes, sensor: xr.Dataset) -> None:
    x = float(sensor.sensor_x)
    y = float(sensor.sensor_y)
    axes.plot(x, y, "o", color=style.OBSERVED, markeredgecolor="white", markersize=6)
    box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    axes.annotate(sensor.sensor_name.item(), (x, y), (6, 3), textcoords="offset points", bbox=box)
