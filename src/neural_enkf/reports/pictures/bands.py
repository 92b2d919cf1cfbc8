"""Draw the members' mean as a line, within the band that should hold the truth 90% of the time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from neural_enkf.reports.pictures.style import Colour
from neural_enkf.runs.metrics import BAND


def band(
    axes: Axes,
    x: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    colour: Colour,
    label: str,
    marker: str = "",
    floor: float = -np.inf,
) -> None:
    """Draw a mean and its band.

    Args:
        axes: The panel to draw in.
        x: The places or times.
        mean: The members' mean at each of them.
        spread: The members' standard deviation at each of them.
        colour: That of the line and the band.
        label: The line's entry in the legend.
        marker: Matplotlib's symbol for the line's points.
        floor: The band is cut off below this value.
    """
    axes.plot(x, mean, color=colour, label=label, marker=marker, markersize=4)
    lower = np.maximum(mean - BAND * spread, floor)
    upper = mean + BAND * spread
    axes.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)


def over_time(axes: Axes, values: xr.DataArray, colour: Colour, label: str, marker: str = ".") -> None:
    """Draw the band of `values`, which have a dimension `member` and a coordinate `time`.

    If no value is negative, nor is the band. The other arguments are those of `band`.
    """
    mean = values.mean("member").values
    spread = values.std("member", ddof=1).values
    floor = 0 if values.min() >= 0 else -np.inf
    band(axes, values.time.values, mean, spread, colour, label, marker, floor)


def along_trace(axes: Axes, trace: xr.DataArray, colour: Colour, label: str) -> None:
    """Draw the band of one sensor's `trace` (member, trace_time). The other arguments are `band`'s."""
    over_time(axes, trace.assign_coords(time=trace.trace_time), colour, label, marker="")


def parameter_history(parameter: xr.DataArray, start_time: float = 0.0) -> xr.DataArray:
    """Return a parameter's prior and then each of its analyses, as (cycle, member), for `over_time`.

    Args:
        parameter: Its stored values, as (cycle, stage, member).
        start_time: The time at which the prior stands.
    """
    prior = parameter.isel(cycle=slice(1), stage=0).assign_coords(time=("cycle", [start_time]))
    analyses = parameter.isel(stage=1)
    return xr.concat([prior, analyses], "cycle", coords="minimal", compat="override")
