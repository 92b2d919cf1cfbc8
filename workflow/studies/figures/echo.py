"""The figure of a closed tube whose model is wrong, and which is followed from three traces."""

import numpy as np
from matplotlib.figure import Figure, SubFigure

from neural_enkf.reports.pictures import style
from neural_enkf.reports.pictures.bands import along_trace
from neural_enkf.runs.results import Result
from studies.figures.common import GREEN
from studies.replays import replayed

FRAMES = 40  # per window
ZOOM = 0.25  # the last share of the time, which is shown again
LARGEST_ERROR = 0.15  # on the colour scale


def echo(ours: Result, rival: Result) -> Figure:
    """Draw the true pressure and the errors of both runs over space and time, above their traces."""
    figure = Figure(figsize=(11, 9), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=[1, 1.1])[:, 0]
    _draw_maps(top, ours, rival)
    _draw_traces(bottom, ours, rival)
    style.legend_above(figure)
    return figure


def _draw_maps(figure: SubFigure, ours: Result, rival: Result) -> None:
    states = ours.states
    maps = figure.subplots(3, sharex=True, sharey=True)
    times, truth = replayed(ours, FRAMES, truth=True)
    image = maps[0].pcolormesh(times, states.x, truth.T, cmap=style.FIELD_MAP, rasterized=True)
    figure.colorbar(image, ax=maps[0], label="$p$", pad=0.01, aspect=8)
    maps[0].set_title("The true pressure, and the three sensors", loc="left")
    for place in states.sensor_x.values:
        maps[0].axhline(place, color=style.OBSERVED, linewidth=0.8, linestyle="--")

    scale = {"cmap": style.SIGNED_MAP, "vmin": -LARGEST_ERROR, "vmax": LARGEST_ERROR}
    for axes, result in zip(maps[1:], (rival, ours), strict=True):
        _, mean = replayed(result, FRAMES)
        image = axes.pcolormesh(times, states.x, (mean - truth).T, rasterized=True, **scale)
        title = f"{result.experiment.method_name}: the error of the mean, run on from each analysis"
        axes.set_title(title, loc="left")
    figure.colorbar(image, ax=maps[1:], label="Error of $p$", pad=0.01, extend="both", aspect=16)
    for axes in maps:
        axes.set_ylabel("$x$")
    maps[-1].set_xlabel("Time")


def _draw_traces(figure: SubFigure, ours: Result, rival: Result) -> None:
    """Draw a row per sensor, with the whole time on the left and its last part on the right."""
    states = ours.states
    end_time = states.time.values[-1]
    is_late = states.trace_time.values >= (1 - ZOOM) * end_time
    always = np.ones_like(is_late)
    grid = figure.subplots(states.sizes["sensor"], 2, sharex="col", width_ratios=[2, 1], squeeze=False)
    for index, row in enumerate(grid):
        for axes, shown in zip(row, (always, is_late), strict=True):
            sensor = states.isel(sensor=index, trace_time=shown)
            readings = sensor.trace_observation
            axes.plot(
                sensor.trace_time, readings, ".", color=style.OBSERVED, markersize=2.5, label="Readings"
            )
            for result, colour in ((rival, GREEN), (ours, style.ANALYSIS)):
                trace = result.states.trace.isel(stage=1, sensor=index, trace_time=shown)
                along_trace(axes, trace, colour, f"{result.experiment.method_name}, with its 90% band")
        row[0].set_ylabel(f"$p$ at $x$ = {float(states.sensor_x[index]):g}")
    grid[-1, 0].set(xlabel="Time", xlim=(0, end_time))
    grid[-1, 1].set_xlabel("Time, the last quarter")
