"""The figure of a measured shock tube, which is followed and then forecast."""

import xarray as xr
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import style
from neural_enkf.reports.pictures.bands import along_trace
from neural_enkf.runs.results import Result
from studies.figures.common import GREEN

ARRIVAL = (7, 14)  # ms; this span around the shock's arrival is shown again


def forecast(ours: Result, rival: Result, baseline: Result) -> Figure:
    """Draw the pressure at the end wall as it was measured, and as each of the three runs has it."""
    figure, grid = style.panels(1, 2, 3.4, 10, width_ratios=[2.6, 1])
    whole, arrival = grid[0]
    curves = [
        (baseline, style.FORECAST, "No assimilation"),
        (rival, GREEN, "es-mda"),
        (ours, style.ANALYSIS, "smoother"),
    ]
    measured = _end_wall(ours).trace_observation / 1e3
    for axes in (whole, arrival):
        for result, colour, name in curves:
            along_trace(axes, _end_wall(result).trace / 1e3, colour, f"{name}, with its 90% band")
        axes.plot(measured.trace_time, measured, color=style.OBSERVED, linewidth=1, label="Measured")
        axes.set(xlabel="Time on the record's clock, ms")

    last_analysis = 1e3 * (ours.case.end or 0)
    whole.axvline(last_analysis, color="black", linewidth=0.8, linestyle="--")
    for words, side, shift in (("readings used", "right", -6), ("forecast", "left", 6)):
        whole.annotate(
            words,
            (last_analysis, 0.04),
            (shift, 0),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            ha=side,
        )
    end_time = float(measured.trace_time[-1])
    whole.set(ylabel="Pressure at the end wall, kPa", xlim=(0, end_time), ylim=(-5, None))
    arrival.set(xlim=ARRIVAL, ylim=(-5, 130), title="The shock's arrival")
    style.legend_above(figure)
    return figure


def _end_wall(result: Result) -> xr.Dataset:
    """Return the analysis at the end wall's sensor, with the trace's times in ms."""
    sensor = result.states.isel(sensor=0, stage=1)
    return sensor.assign_coords(trace_time=1e3 * result.states.trace_time)
