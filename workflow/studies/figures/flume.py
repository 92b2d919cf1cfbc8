"""The measured dam break."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import style
from neural_enkf.reports.pictures.solver_pictures import course_of, over_time
from neural_enkf.runs.results import Result

MAP_TIME = 6.0
LABELS = {"h": "Depth, m", "u": "$u$, m/s", "v": "$v$, m/s", "level": "Level, m", "manning": "Manning's $n$"}
NO_ASSIMILATION = "No assimilation"


def _gauge(axes: Axes, name: str, curves: list[tuple[Result, object, str]]) -> None:
    for result, colour, label in curves:
        own = result.states.isel(sensor=list(result.states.sensor_name.values).index(name), stage=0)
        over_time(axes, own.predicted, colour, label, marker="")
    axes.plot(own.time, own.observation, "o", color=style.OBSERVED, markersize=3, label="Measured")
    title = f"{name.partition('_')[0]}, {'withheld' if own.sensor_withheld else 'assimilated'}"
    axes.set(title=title, ylabel=LABELS[own.sensor_variable.item()])


def _map(axes: Axes, result: Result) -> None:
    states = result.states
    now = states.isel(cycle=int(np.abs(states.time.values - MAP_TIME).argmin()), stage=1)
    h, u, v = (now[name].mean("member") for name in "huv")
    image = axes.pcolormesh(h.x, h.y, h, cmap=style.FIELD_MAP, vmin=0, vmax=0.15, rasterized=True)
    some = {"x": slice(2, None, max(1, h.x.size // 45)), "y": slice(2, None, max(1, h.y.size // 9))}
    u, v = (part.where(h > 0.005).isel(some) for part in (u, v))
    axes.quiver(u.x, u.y, u, v, color="white", alpha=0.75, scale=5, scale_units="x", width=0.0012)
    for gauge in map(now.isel, ({"sensor": i} for i in np.flatnonzero(now.sensor_variable == "h"))):
        place = float(gauge.sensor_x), float(gauge.sensor_y)
        axes.plot(*place, "o", color=style.OBSERVED, markeredgecolor="white", markersize=6)
        frame = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.annotate(gauge.sensor_name.item(), place, (6, 3), textcoords="offset points", bbox=frame)
    axes.set(aspect="equal", xlabel="$x$, m", ylabel="$y$, m", facecolor=style.SOLID)
    axes.set_title(f"The analysis's mean depth and velocity after {float(now.time):g} s")
    axes.figure.colorbar(image, ax=axes, label=LABELS["h"], extend="max", pad=0.01, shrink=0.85, aspect=12)


def overview(result: Result, blind: Result) -> Figure:
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[1.1, 1], squeeze=False)[:, 0]
    _map(top.subplots(), result)
    row, label = bottom.subplots(1, 5), f"{result.experiment.method_name}, with its 90% band"
    for axes, name in zip(row, ("G2", "G6", "G2_u"), strict=False):
        _gauge(axes, name, [(blind, style.FORECAST, NO_ASSIMILATION), (result, style.ANALYSIS, label)])
    for axes, name in zip(row[3:], ("level", "manning"), strict=True):
        over_time(axes, course_of(result.states[name]), style.ANALYSIS, label, marker="")
        if (true := result.true_value(name)) is not None:
            axes.axhline(true, color=style.TRUTH, linewidth=1, label="The laboratory's value")
        axes.set(title="Estimated", ylabel=LABELS[name])
    for axes in row:
        axes.set_xlabel("Time, s")
    style.legend_above(figure)
    return figure


def gauges(result: Result, widened: Result, blind: Result) -> Figure:
    """A row per gauge. The last has no velocities."""
    figure, grid = style.panels(6, 3, 11, 10, sharex=True)
    curves: list[tuple[Result, object, str]] = [
        (blind, style.FORECAST, NO_ASSIMILATION),
        (widened, style.GREEN, "With model error"),
        (result, style.ANALYSIS, f"{result.experiment.method_name}: forecasts, with their 90% bands"),
    ]
    for name, variable in zip(
        result.states.sensor_name.values, result.states.sensor_variable.values, strict=True
    ):
        _gauge(grid[int(name[1]) - 1, "huv".index(variable)], name, curves)
    for axes in grid[-1, 1:]:
        axes.remove()
    for axes in (grid[-1, 0], *grid[-2, 1:]):
        axes.set_xlabel("Time, s")
        axes.tick_params(labelbottom=True)
    style.legend_above(figure)
    return figure
