"""Draw the members, the truth and the readings of a 1D flow into a panel, and pick them from a run."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from neural_enkf.reports.pictures import style
from neural_enkf.runs.results import Result


def members(axes: Axes, x: Any, fields: Any, colour: style.Colour, label: str, **line_style: Any) -> None:
    """Draw a thin line for each member.

    Args:
        axes: The panel to draw in.
        x: The places of the points.
        fields: The values, as (member, point).
        colour: That of all lines.
        label: Their one entry in the legend.
        **line_style: Passed to `Axes.plot`.
    """
    line_style = {"linewidth": 0.6, "alpha": 0.5} | line_style
    lines = axes.plot(x, np.asarray(fields).T, color=colour, **line_style)
    if lines:
        lines[0].set_label(label)
    axes.margins(x=0)


def truth(axes: Axes, x: Any, field: Any) -> None:
    """Draw the true field over the places `x`, in front of the members."""
    axes.plot(x, field, color=style.TRUTH, linewidth=1.2, label="Truth", zorder=4)


def sensors(axes: Axes, x: Any, values: Any, sigma: Any) -> None:
    """Draw the values read at the places `x`, with bars of twice their noise's standard deviation."""
    axes.errorbar(
        x,
        values,
        2 * sigma,
        color=style.OBSERVED,
        label=r"Observations $\pm 2\sigma$",
        fmt="o",
        markersize=3,
        capsize=2,
        linewidth=0.9,
        zorder=5,
    )


def ensemble(axes: Axes, result: Result, variable: str, cycle: int, stage: str) -> None:
    """Draw into `axes` the `snapshot` that the other arguments name, with any readings of that variable."""
    fields, true_field = snapshot(result, variable, cycle, stage)
    if cycle > 0 and stage == "analysis":
        members(axes, fields.x, fields, style.ANALYSIS, "Analysis")
    else:
        members(axes, fields.x, fields, style.FORECAST, "Before analysis")
    truth(axes, true_field.x, true_field)
    if cycle > 0 and variable == result.case.observations.variable:
        states = result.states.sel(cycle=cycle)
        sensors(axes, states.sensor_x, states.observation, states.observation_sigma)


def snapshot(result: Result, variable: str, cycle: int, stage: str) -> tuple[xr.DataArray, xr.DataArray]:
    """Return one field of the members, as (member, [y,] x), and of the truth, as ([y,] x).

    Args:
        result: A benchmark's run that has stored its members.
        variable: The field's name.
        cycle: The cycle's number, where 0 is the initial condition.
        stage: "forecast" or "analysis". The initial condition is the same for both.
    """
    if cycle == 0:
        return result.states[f"{variable}_initial"], result.states[f"{variable}_initial_true"]
    states = result.states.sel(cycle=cycle, stage=stage)
    return states[variable], states[f"{variable}_true"]


def snapshot_title(result: Result, cycle: int, stage: str) -> str:
    """Return two lines that name a run's `snapshot` at this cycle and stage, and give its time."""
    name = "Initial" if cycle == 0 else f"{stage.capitalize()} {cycle}"
    interval = result.case.observations.interval or 0
    return f"{name}\n$t$ = {cycle * interval:g}"


def farthest_member(result: Result) -> int:
    """Return the member that the paper calls the farthest: the last of the run's first chain."""
    return int(result.states.chain_order[0, -1])
