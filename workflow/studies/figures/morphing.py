"""How the warp works, and what it is for."""

import numpy as np
from matplotlib.figure import Figure

from neural_enkf.methods.representations.pointwise import Identity
from neural_enkf.methods.representations.warped import Warped
from neural_enkf.reports.pictures import panels, style
from neural_enkf.runs.results import Result
from studies.twin import Twin


def warp(twin: Twin) -> Figure:
    """The package's own warp on a first forecast, with the two members that it moves furthest apart."""
    case, (x,) = twin.case, twin.axes
    states = twin.forecast(twin.initial_states(twin.draw_parameters(case.members)), twin.interval)
    warped = Warped(twin.as_ensemble(states), Identity)
    shifts = warped.displacements[..., 0] * twin.spacing[0]
    apart = np.abs(shifts[:, None] - shifts).mean(axis=-1)
    pair = list(np.unravel_index(apart.argmax(), apart.shape))

    figure, grid = style.panels(2, 2, 5.4, sharex=True)
    curves = [
        (x, states[:, -1], "(a) The forecast"),
        (x, warped.logarithms.undo(warped.aligned.copy())[:, -1], "(b) Aligned: each member at $x + e(x)$"),
        (warped.knots.places[:, 0] * twin.spacing[0], shifts, "(c) The displacements $e$"),
        (x, states[:, -1], "(d) Halfway between two members"),
    ]
    for axes, (places, values, title) in zip(grid.flat, curves, strict=True):
        last = axes is grid[1, 1]
        if not last:
            panels.members(axes, places, values, style.FORECAST, "Members")
        for member, colour in zip(pair, (style.ORANGE, style.GREEN), strict=True):
            axes.plot(places, values[member], color=colour, lw=0.8 if last else 1.4, label=f"Member {member}")
        axes.set(title=title, ylabel="Displacement" if values is shifts else style.TITLES["p"])
    (blend,) = warped.decode(warped.rows[pair].mean(axis=0, keepdims=True))
    grid[1, 1].plot(x, states[pair, -1].mean(axis=0), "--", color="black", label="Mean of their fields")
    grid[1, 1].plot(x, blend[-1], color=style.BLUE, lw=2, label="Mean of (b) and (c), decoded")
    for axes in grid[1]:
        axes.set_xlabel("$x$")
    style.legend_above(figure)
    return figure


def each_filter(*results: Result) -> Figure:
    """A row per run: the headline variable after the second analysis and after the last."""
    figure, grid = style.panels(len(results), 2, 0.9 + 1.6 * len(results), 11, sharex=True, sharey="col")
    for result, row in zip(results, grid, strict=True):
        variable, last = result.case.flow.headline, int(result.states.cycle[-1])
        for axes, cycle in zip(row, (min(2, last), last), strict=True):
            panels.ensemble(axes, result, variable, cycle, "analysis")
            rmse, spread = (result.series(score, variable)[cycle] for score in ("rmse", "spread"))
            axes.set_title(
                f"{result.experiment.method_name}, cycle {cycle}: RMSE {rmse:.2f}, spread {spread:.2f}"
            )
        row[0].set_ylabel(style.TITLES[variable])
    for axes in grid[-1]:
        axes.set_xlabel("$x$")
    style.legend_above(figure)
    return figure
