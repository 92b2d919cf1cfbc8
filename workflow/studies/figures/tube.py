"""A measured shock tube, followed and then forecast."""

from matplotlib.figure import Figure

from neural_enkf.reports.pictures import style
from neural_enkf.reports.pictures.solver_pictures import along_trace
from neural_enkf.runs.results import Result

ARRIVAL = (7, 14)  # ms


def forecast(ours: Result, rival: Result, blind: Result) -> Figure:
    figure, (row,) = style.panels(1, 2, 3.4, 10, width_ratios=[2.6, 1])
    curves = [
        (blind, style.FORECAST, "No assimilation"),
        (rival, style.GREEN, "es-mda"),
        (ours, style.ANALYSIS, "smoother"),
    ]
    for axes in row:
        for result, colour, name in curves:
            own = result.states.isel(sensor=0, stage=1).assign_coords(
                trace_time=1e3 * result.states.trace_time
            )
            along_trace(axes, own.trace / 1e3, colour, f"{name}, with its 90% band")
        axes.plot(
            own.trace_time, own.trace_observation / 1e3, color=style.OBSERVED, linewidth=1, label="Measured"
        )
        axes.set(xlabel="Time on the record's clock, ms")
    end = 1e3 * (ours.case.end or 0)
    row[0].axvline(end, color="black", linewidth=0.8, linestyle="--")
    for words, side, shift in (("readings used", "right", -6), ("forecast", "left", 6)):
        row[0].annotate(words, (end, 0.04), (shift, 0), ("data", "axes fraction"), "offset points", ha=side)
    row[0].set(ylabel="Pressure at the end wall, kPa", xlim=(0, float(own.trace_time[-1])), ylim=(-5, None))
    row[1].set(xlim=ARRIVAL, ylim=(-5, 130), title="The shock's arrival")
    style.legend_above(figure)
    return figure
