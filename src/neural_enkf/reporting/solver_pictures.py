"""Pictures of a run that need no knowledge of its flow."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neural_enkf.datasets.nodes import arrange
from neural_enkf.reporting import style
from neural_enkf.runs.results import Result

MOST_SENSORS, MOST_FIELDS, MOST_SCORES = 24, 4, 12
BAND = 1.645  # spreads on either side of the mean that hold 90% of a Gaussian


def _panels(count: int, across: int, height: float, **options: bool) -> tuple[Figure, list[Axes]]:
    across = min(count, across)
    rows = math.ceil(count / across)
    figure, grid = style.panels(rows, across, 0.7 + height * rows, max(6.5, 3.0 * across), **options)
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.locator_params(nbins=4)
    return figure, list(grid.flat[:count])


def _band(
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
    _band(axes, values.time.values, mean, spread, colour, label, marker, 0 if values.min() >= 0 else -np.inf)


def along_trace(axes: Axes, trace: xr.DataArray, colour: object, label: str) -> None:
    """Of (member, trace_time)."""
    over_time(axes, trace.assign_coords(time=trace.trace_time), colour, label, marker="")


def course_of(parameter: xr.DataArray) -> xr.DataArray:
    """Its prior at the time 0, and then its analyses."""
    prior = parameter[:1, 0].assign_coords(time=("cycle", [0.0]))
    return xr.concat([prior, parameter[:, 1]], "cycle", coords="minimal", compat="override")


def sensors(result: Result) -> Figure:
    """Each sensor's readings, and the forecasts of them. The withheld ones come first."""
    states, blind = result.states, result.baseline()
    shown = np.argsort(-states.sensor_withheld.values, kind="stable")[:MOST_SENSORS]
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
    """Each sensor's whole record, before and after it was used. The withheld ones come first."""
    states = result.states
    shown = np.argsort(-states.sensor_withheld.values, kind="stable")[:MOST_SENSORS]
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
        stage = "forecast" if name.endswith(" sensors") else "analysis"
        for run, score, colour, label in curves:
            rows = run.metrics[(run.metrics.variable == name) & (run.metrics.stage == stage)]
            axes.plot(rows.time, rows[score], ".-", color=colour, label=label)
        axes.set(title=style.as_text(f"{name}: {stage}"), xlabel="Time", ylim=(0, None))
    style.legend_above(figure)
    return figure


def _moments(last: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray]:
    if name in last:
        return last[name].mean("member"), last[name].std("member", ddof=1)
    return last[f"{name}_average"], last[f"{name}_spread"]


def fields(result: Result) -> Figure:
    """The last analysis, in 1D or 2D."""
    last = result.states.isel(cycle=-1, stage=1)
    axes_names = [axis for axis in "xy" if f"sensor_{axis}" in last and axis in last]
    space = {dimension for axis in axes_names for dimension in last[axis].dims}
    observed = set(last.sensor_variable.values) if "sensor_variable" in last else set()
    names = sorted(map(str, last["variable"].values), key=lambda name: name not in observed)
    moments = {name: _moments(last, name) for name in names}
    names = [n for n, (mean, spread) in moments.items() if set(mean.dims) == space and spread.max() > 1e-12][
        :MOST_FIELDS
    ]
    titles = ["Analysis mean", "Analysis spread"] + ["Truth"] * any(f"{name}_true" in last for name in names)
    across = 1 if len(axes_names) == 1 else len(titles)
    figure, grid = style.panels(
        max(1, len(names)), across, 0.7 + 2 * max(1, len(names)), 7 if across == 1 else 11, sharex=True
    )
    for name, row in zip(names, grid, strict=False):
        arrays = [*moments[name], *[last[f"{name}_true"] for _ in titles[2:]]]
        x, *rest = (
            array.transpose(*arrays[0].dims).values
            for array in xr.broadcast(*(last[a] for a in axes_names), *arrays)
        )
        if across == 1:
            order = np.argsort(x.ravel())
            mean, spread, *true = (values.ravel()[order] for values in rest)
            _band(row[0], x.ravel()[order], mean, spread, style.ANALYSIS, "Analysis, with its 90% band")
            for values in true:
                row[0].plot(x.ravel()[order], values, color=style.TRUTH, linewidth=1, label="Truth")
        else:
            _maps(row, x, rest[0], rest[1:], [f"{title} of {style.as_text(name)}" for title in titles])
            row[0].plot(last.sensor_x, last.sensor_y, ".", color=style.OBSERVED, markersize=4)
        row[0].set_ylabel(style.as_text(name) if across == 1 else "y")
    for axes in grid[-1]:
        axes.set_xlabel("x")
    if across == 1:
        style.legend_above(figure)
    return figure


def _maps(row: np.ndarray, x: np.ndarray, y: np.ndarray, maps: list[np.ndarray], titles: list[str]) -> None:
    shared = {"cmap": style.FIELD_MAP, "vmin": np.nanmin(maps[::2]), "vmax": np.nanmax(maps[::2])}
    nodes = arrange([x, y], [None, None])
    for axes, values, title, scale in zip(
        row, maps, titles, [shared, {"cmap": style.ERROR_MAP}, shared], strict=False
    ):
        if (lines := nodes.geometry.axes) is not None:
            whole = np.full(nodes.geometry.solid.size, np.nan)
            whole[nodes.cells] = values.ravel()
            image = axes.pcolormesh(*lines, whole.reshape(lines[1].size, -1), rasterized=True, **scale)
            axes.set_facecolor(style.SOLID)
        else:
            image = axes.scatter(
                x, y, c=values, s=max(1, 15_000 / x.size), linewidths=0, rasterized=True, **scale
            )
        axes.set_title(title)
        axes.figure.colorbar(image, ax=axes)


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
        over_time(right, course_of(values), style.ANALYSIS, "Mean, with its 90% band")
        if (truth := result.true_value(name)) is not None:
            left.axvline(truth, color=style.TRUTH, linewidth=1, label="Truth")
            right.axhline(truth, color=style.TRUTH, linewidth=1)
        left.locator_params(nbins=5)
        left.set(xlabel=name, ylabel="Members")
        right.set(xlabel="Time", ylabel=name)
    style.legend_above(figure)
    return figure
