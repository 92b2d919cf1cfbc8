"""A closed tube whose model is wrong, followed from three traces."""

import numpy as np
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import style
from neural_enkf.reports.pictures.solver_pictures import along_trace
from neural_enkf.runs.results import Result
from studies.replays import replayed

FRAMES = 40  # per window
ZOOM = 0.25  # the last share of the time, which is shown again


def echo(ours: Result, rival: Result) -> Figure:
    figure = Figure(figsize=(11, 9), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=[1, 1.1])[:, 0]
    maps, states = top.subplots(3, sharex=True, sharey=True), ours.states
    times, true = replayed(ours, FRAMES, truth=True)
    image = maps[0].pcolormesh(times, states.x, true.T, cmap=style.FIELD_MAP, rasterized=True)
    top.colorbar(image, ax=maps[0], label="$p$", pad=0.01, aspect=8)
    maps[0].set_title("The true pressure, and the three sensors", loc="left")
    for place in states.sensor_x.values:
        maps[0].axhline(place, color=style.OBSERVED, linewidth=0.8, linestyle="--")
    for axes, result in zip(maps[1:], (rival, ours), strict=True):
        error = replayed(result, FRAMES)[1] - true
        image = axes.pcolormesh(
            times, states.x, error.T, cmap=style.SIGNED_MAP, vmin=-0.15, vmax=0.15, rasterized=True
        )
        axes.set_title(
            f"{result.experiment.method_name}: the error of the mean, run on from each analysis", loc="left"
        )
    top.colorbar(image, ax=maps[1:], label="Error of $p$", pad=0.01, extend="both", aspect=16)
    for axes in maps:
        axes.set_ylabel("$x$")
    maps[-1].set_xlabel("Time")

    grid = bottom.subplots(states.sizes["sensor"], 2, sharex="col", width_ratios=[2, 1], squeeze=False)
    late = states.trace_time.values >= (1 - ZOOM) * times[-1]
    for sensor, row in enumerate(grid):
        for axes, shown in zip(row, (np.ones_like(late), late), strict=True):
            own = states.isel(sensor=sensor, trace_time=shown)
            axes.plot(
                own.trace_time,
                own.trace_observation,
                ".",
                color=style.OBSERVED,
                markersize=2.5,
                label="Readings",
            )
            for result, colour in ((rival, style.GREEN), (ours, style.ANALYSIS)):
                trace = result.states.trace.isel(stage=1, sensor=sensor, trace_time=shown)
                along_trace(axes, trace, colour, f"{result.experiment.method_name}, with its 90% band")
        row[0].set_ylabel(f"$p$ at $x$ = {float(own.sensor_x):g}")
    grid[-1, 0].set(xlabel="Time", xlim=(0, times[-1]))
    grid[-1, 1].set_xlabel("Time, the last quarter")
    style.legend_above(figure)
    return figure
