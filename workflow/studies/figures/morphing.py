"""The figures that show how the warp works, and what it is for."""

import numpy as np
from matplotlib.figure import Figure

from neural_enkf.methods.representations.pointwise import Identity
from neural_enkf.methods.representations.warped import Warped
from neural_enkf.reports.pictures import panels, style
from neural_enkf.runs.results import Result
from studies.figures.common import GREEN
from studies.twin import Twin


def warp(twin: Twin) -> Figure:
    """Draw the package's warp of the twin's first forecast, and blend the two members furthest apart."""
    (x,) = twin.axes
    initial_states = twin.initial_states(twin.draw_parameters(twin.case.members))
    states = twin.forecast(initial_states, twin.interval)
    warped = Warped(twin.as_ensemble(states), Identity)

    pressures = states[:, -1]
    aligned_pressures = warped.logarithms.undo(warped.aligned.copy())[:, -1]
    knots = warped.knots.places[:, 0] * twin.spacing[0]
    shifts = warped.displacements[..., 0] * twin.spacing[0]
    distances = np.abs(shifts[:, None] - shifts).mean(axis=-1)
    pair = list(np.unravel_index(distances.argmax(), distances.shape))

    figure, grid = style.panels(2, 2, 5.4, sharex=True)
    blend_axes = grid[1, 1]
    curves = [
        (x, pressures, "(a) The forecast", style.TITLES["p"]),
        (x, aligned_pressures, "(b) Aligned: each member at $x + e(x)$", style.TITLES["p"]),
        (knots, shifts, "(c) The displacements $e$", "Displacement"),
        (x, pressures, "(d) Halfway between two members", style.TITLES["p"]),
    ]
    for axes, (places, values, title, label) in zip(grid.flat, curves, strict=True):
        if axes is not blend_axes:
            panels.members(axes, places, values, style.FORECAST, "Members")
        width = 0.8 if axes is blend_axes else 1.4
        for member, colour in zip(pair, (style.ORANGE, GREEN), strict=True):
            axes.plot(places, values[member], color=colour, linewidth=width, label=f"Member {member}")
        axes.set(title=title, ylabel=label)

    (blend,) = warped.decode(warped.rows[pair].mean(axis=0, keepdims=True))
    blend_axes.plot(x, pressures[pair].mean(axis=0), "--", color="black", label="Mean of their fields")
    blend_axes.plot(x, blend[-1], color=style.BLUE, linewidth=2, label="Mean of (b) and (c), decoded")
    for axes in grid[1]:
        axes.set_xlabel("$x$")
    style.legend_above(figure)
    return figure


def each_filter(*results: Result) -> Figure:
    """Draw a row per run, with the headline variable after the second analysis and after the last."""
    figure, grid = style.panels(len(results), 2, 0.9 + 1.6 * len(results), 11, sharex=True, sharey="col")
    for result, row in zip(results, grid, strict=True):
        variable = result.case.flow.headline
        method = result.experiment.method_name
        last_cycle = int(result.states.cycle[-1])
        for axes, cycle in zip(row, (min(2, last_cycle), last_cycle), strict=True):
            panels.ensemble(axes, result, variable, cycle, "analysis")
            rmse = result.series("rmse", variable)[cycle]
            spread = result.series("spread", variable)[cycle]
            axes.set_title(f"{method}, cycle {cycle}: RMSE {rmse:.2f}, spread {spread:.2f}")
        row[0].set_ylabel(style.TITLES[variable])
    for axes in grid[-1]:
        axes.set_xlabel("$x$")
    style.legend_above(figure)
    return figure
