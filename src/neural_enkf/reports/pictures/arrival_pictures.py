"""Draw a run's times of arrival beside those of its members."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import style
from neural_enkf.runs.metrics import BAND
from neural_enkf.runs.results import Result

LOGARITHMIC_RANGE = 20  # times whose largest is so many times their smallest get a logarithmic axis


def arrivals(result: Result) -> Figure:
    """Draw the times over the sensors' places, and how far each is from the analysis.

    Where the sensors do not stand on a line, they are drawn in the order of their times.
    """
    states = result.states.isel(sensor=result.is_arrival)
    measured = states.trace_observation.max("trace_time").values
    sigma = states.trace_observation_sigma.max("trace_time").values
    members = states.trace.max("trace_time")  # each sensor has one entry, and NaN elsewhere
    is_withheld = states.sensor_withheld.values > 0
    places, label = _places(states, measured)
    label = style.label(label, result.units)

    figure, grid = style.panels(1, 2, 3.6, 10)
    times, misses = grid[0]
    stages = {"forecast": style.FORECAST, "analysis": style.ANALYSIS}
    for stage, colour in stages.items():
        low, median, high = members.sel(stage=stage).quantile([0.05, 0.5, 0.95], "member").values
        name = f"{stage.capitalize()}, with its 90% band"
        times.errorbar(places, median, [median - low, high - median], fmt="_", color=colour, label=name)
    if np.nanmax(measured) > LOGARITHMIC_RANGE * np.nanmin(measured) > 0:
        times.set_yscale("log")
    else:  # a late member must not squeeze all else into a line
        _, latest = times.get_ylim()
        times.set_ylim(
            min(0, np.nanmin(measured)), min(latest, np.nanmax(measured) + np.nanmax(np.abs(measured)))
        )
    times.set(xlabel=label, ylabel=style.time_label(result.units, "Time of arrival"))

    analysis = members.sel(stage="analysis")
    half_band = BAND * analysis.std("member", ddof=1).values / sigma
    errors = (measured - analysis.mean("member").values) / sigma
    misses.errorbar(places, np.zeros(places.size), half_band, fmt="_", color=style.ANALYSIS)
    misses.set(xlabel=label, ylabel="Measured less analysis, in sigmas")
    for kind, marker, chosen in (("Measured", "o", ~is_withheld), ("Withheld", "x", is_withheld)):
        if chosen.any():
            times.plot(
                places[chosen], measured[chosen], marker, color=style.OBSERVED, markersize=3, label=kind
            )
            misses.plot(places[chosen], errors[chosen], marker, color=style.OBSERVED, markersize=3)
    style.legend_above(figure)
    return figure


def _places(states: xr.Dataset, measured: np.ndarray) -> tuple[np.ndarray, str]:
    """Return where the sensors are drawn along the horizontal axis, and the label of that axis."""
    axes = [axis for axis in "xyz" if f"sensor_{axis}" in states.coords]
    varying = [axis for axis in axes if np.ptp(states[f"sensor_{axis}"].values) > 0]
    if len(varying) == 1:
        return states[f"sensor_{varying[0]}"].values, varying[0]
    return 1 + measured.argsort().argsort(), "Sensor, in the order of arrival"
