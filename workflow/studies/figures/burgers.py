"""Figure 6: the Burgers equation."""

from matplotlib.figure import Figure

from neural_enkf.reports.pictures import panels, style
from neural_enkf.runs.results import Result
from studies.figures.common import RED
from studies.twin import lacks_left_trapezoid


def ensembles(result: Result) -> Figure:
    """Draw the run's members at four times, with those that began without the left trapezoid in red."""
    lacking = lacks_left_trapezoid(result)
    x = result.states.x
    last_cycle = int(result.states.cycle[-1])
    cycles = [0, 1, min(20, last_cycle), last_cycle]

    figure, grid = style.panels(2, 2, 5.6, sharex=True, sharey=True)
    for axes, letter, cycle in zip(grid.flat, "abcd", cycles, strict=True):
        if cycle == 1:
            forecast, _ = panels.snapshot(result, "u", 1, "forecast")
            panels.members(axes, x, forecast, style.FORECAST, "Before analysis")
        panels.ensemble(axes, result, "u", cycle, "analysis")
        analysis, _ = panels.snapshot(result, "u", cycle, "analysis")
        panels.members(axes, x, analysis[lacking], RED, "Began without the left trapezoid", alpha=0.8)
        title = panels.snapshot_title(result, cycle, "analysis").replace("\n", ", ")
        axes.set(title=f"({letter}) {title}", xlabel="$x$", ylabel="$u$")
        axes.label_outer()
    style.legend_above(figure)
    return figure
