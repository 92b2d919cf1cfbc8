"""Figure 6: the Burgers equation."""

from matplotlib.figure import Figure

from neural_enkf.reports.pictures import panels, style
from neural_enkf.runs.results import Result
from studies.twin import lacks_left_trapezoid


def ensembles(result: Result) -> Figure:
    lacking = lacks_left_trapezoid(result)
    last, x = int(result.states.cycle[-1]), result.states.x
    figure, grid = style.panels(2, 2, 5.6, sharex=True, sharey=True)
    for axes, letter, cycle in zip(grid.flat, "abcd", [0, 1, min(20, last), last], strict=True):
        if cycle == 1:
            panels.members(
                axes, x, panels.snapshot(result, "u", 1, "forecast")[0], style.FORECAST, "Before analysis"
            )
        panels.ensemble(axes, result, "u", cycle, "analysis")
        fields = panels.snapshot(result, "u", cycle, "analysis")[0]
        panels.members(axes, x, fields[lacking], style.RED, "Began without the left trapezoid", alpha=0.8)
        axes.set_title(f"({letter}) " + panels.moment(result, cycle, "analysis").replace("\n", ", "))
        axes.set(xlabel="$x$", ylabel="$u$")
        axes.label_outer()
    style.legend_above(figure)
    return figure
