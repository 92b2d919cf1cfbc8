"""Panels that several pictures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import seaborn as sns
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from neural_enkf.reports.pictures import style
from neural_enkf.reports.pictures.style import SYMBOLS, TITLES
from neural_enkf.runs.results import Result


def members(axes: Axes, x: Any, fields: Any, colour: Any, label: str, **line: Any) -> None:
    line = {"linewidth": 0.6, "alpha": 0.5, **line}
    for drawn in axes.plot(x, np.asarray(fields).T, color=colour, **line)[:1]:
        drawn.set_label(label)
    axes.margins(x=0)


def truth(axes: Axes, x: Any, field: Any) -> None:
    axes.plot(x, field, color=style.TRUTH, linewidth=1.2, label="Truth", zorder=4)


def sensors(axes: Axes, x: Any, values: Any, sigma: Any) -> None:
    marks: dict[str, Any] = {"fmt": "o", "markersize": 3, "capsize": 2, "linewidth": 0.9, "zorder": 5}
    axes.errorbar(x, values, 2 * sigma, color=style.OBSERVED, label=r"Observations $\pm 2\sigma$", **marks)


def snapshot(result: Result, variable: str, cycle: int, stage: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The members and the truth. Cycle 0 is the initial condition."""
    if cycle == 0:
        return result.states[f"{variable}_initial"], result.states[f"{variable}_initial_true"]
    now = result.states.sel(cycle=cycle, stage=stage)
    return now[variable], now[f"{variable}_true"]


def moment(result: Result, cycle: int, stage: str) -> str:
    name = f"{stage.capitalize()} {cycle}" if cycle else "Initial"
    return f"{name}\n$t$ = {cycle * (result.case.observations.interval or 0):g}"


def farthest_member(result: Result) -> int:
    """As the paper defines it: the last of the first cycle's chain."""
    return int(result.states.chain_order[0, -1])


def seconds_in_chain_order(result: Result) -> np.ndarray:
    """The fits' times, as (cycle, link)."""
    return np.take_along_axis(result.states.fit_seconds.values, result.states.chain_order.values, axis=1)


def ensemble(axes: Axes, result: Result, variable: str, cycle: int, stage: str) -> None:
    fields, true = snapshot(result, variable, cycle, stage)
    if cycle and stage == "analysis":
        members(axes, fields.x, fields, style.ANALYSIS, "Analysis")
    else:
        members(axes, fields.x, fields, style.FORECAST, "Before analysis")
    truth(axes, true.x, true)
    if cycle and variable == result.case.observations.variable:
        now = result.states.sel(cycle=cycle)
        sensors(axes, now.sensor_x, now.observation, now.observation_sigma)


def ensemble_rows(rows: Sequence[tuple[str, Result, int, str]], row_height: float = 1.45) -> Figure:
    """A row per (label, run, cycle, stage), and a column per variable."""
    variables = rows[0][1].variables
    width = style.WIDTH if len(variables) > 1 else 6
    figure, grid = style.panels(
        len(rows), len(variables), 0.8 + row_height * len(rows), width, sharex=True, sharey="col"
    )
    for (label, result, cycle, stage), row in zip(rows, grid, strict=True):
        for variable, axes in zip(variables, row, strict=True):
            ensemble(axes, result, variable, cycle, stage)
        row[0].set_ylabel(label)
    for variable, column in zip(variables, grid.T, strict=True):
        column[0].set_title(TITLES[variable])
        column[-1].set_xlabel("$x$")
    style.legend_above(figure)
    return figure


def ensemble_over_time(
    result: Result, moments: Sequence[tuple[int, str]], row_height: float = 1.45
) -> Figure:
    return ensemble_rows([(moment(result, *when), result, *when) for when in moments], row_height)


def shade_nonphysical(axes: Axes) -> None:
    low, high = axes.get_ylim()
    low = min(low, -0.08 * high)
    axes.axhspan(low, 0, color=style.RED, alpha=0.15, linewidth=0, label="Nonphysical")
    axes.set_ylim(low, high)


def maps_over_time(result: Result, variable: str, moments: Sequence[tuple[int, str]]) -> Figure:
    """2D fields: the truth, the mean and one member, with a colour scale for each column."""
    chained = "chain_order" in result.states
    member, grid_box = farthest_member(result) if chained else 0, result.case.flow.grid
    extent = (grid_box.lower[0], grid_box.upper[0], grid_box.lower[1], grid_box.upper[1])
    figure, grid = style.panels(3, len(moments), 5.5, 0.8 + 1.4 * len(moments), sharex=True, sharey=True)
    signed = not result.case.flow.positive[result.variables.index(variable)]
    for when, column in zip(moments, grid.T, strict=True):
        fields, true = (array.values for array in snapshot(result, variable, *when))
        shown = [true, fields.mean(axis=0), fields[member]]
        high = float(np.nanmax(np.abs(shown))) or 1.0
        scale = {"cmap": style.SIGNED_MAP, "vmin": -high} if signed else {"cmap": style.FIELD_MAP, "vmin": 0}
        for axes, field in zip(column, shown, strict=True):
            image = axes.imshow(field, origin="lower", extent=extent, vmax=high, **scale)
            axes.set_facecolor(style.SOLID)
            axes.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1], xticklabels=["0", "0.5", "1"])
        if when[0] and variable == result.case.observations.variable:
            column[0].plot(
                result.states.sensor_x, result.states.sensor_y, ".", color=style.OBSERVED, markersize=2
            )
        column[0].set_title(moment(result, *when))
        column[-1].set_xlabel("$x$")
        colour_bar(figure, image, column, SYMBOLS[variable])
    for axes, label in zip(
        grid[:, 0], ["Truth", "Mean", "Farthest member" if chained else "Member 0"], strict=True
    ):
        axes.set_ylabel(f"{label}\n$y$")
    return figure


def colour_bar(figure: Figure, image: AxesImage, under: Any, label: str) -> None:
    figure.colorbar(
        image, ax=under, location="bottom", aspect=14, pad=0.01, label=label, ticks=MaxNLocator(3)
    )


def rmse_and_spread(result: Result) -> Figure:
    count = len(result.variables)
    figure, (row,) = style.panels(1, count, 2.8 if count > 1 else 3.4, style.WIDTH if count > 1 else 5)
    for variable, axes in zip(result.variables, row, strict=True):
        for score, label, colour, marker in (
            ("rmse", "RMSE", style.BLUE, "o"),
            ("spread", "Spread", style.ORANGE, "s"),
        ):
            series = result.series(score, variable)
            every = 5 if len(series) > 20 else 1
            sns.lineplot(
                series, ax=axes, color=colour, marker=marker, markevery=every, label=label, legend=False
            )
        axes.set(title=TITLES[variable], xlabel="Cycle (0: first forecast)", ylabel="", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    style.legend_above(figure)
    return figure


def training(result: Result) -> Figure:
    figure, (row,) = style.panels(1, 3, 3.0)
    states, count = result.states, result.case.members
    links = sorted({0, 1, count // 4, count // 2, count - 1})
    colours = [style.VERMILION, *sns.color_palette("crest", len(links) - 1)]
    target = result.experiment.method.training.for_dimensions(result.case.flow.dimensions).target
    for axes, letter, now in zip(row, "ab", [states.isel(cycle=0), states.isel(cycle=-1)], strict=False):
        for link, colour in zip(links, colours, strict=True):
            fit = now.isel(member=int(now.chain_order[link]))
            label = f"No. {link + 1}" if link else "First in the chain"
            axes.loglog(fit.history_step + 1, fit.history_loss, color=colour, label=label)
        axes.axhline(target, color="black", linestyle=":", linewidth=0.8, label="Target")
        axes.set(title=f"({letter}) Cycle {int(now.cycle)}", xlabel="Adam step", ylabel="Loss")
    row[1].sharex(row[0])
    row[1].sharey(row[0])
    row[0].autoscale()
    seconds = seconds_in_chain_order(result)
    row[2].semilogy(states.cycle, seconds[:, 0], "o-", color=style.VERMILION)
    row[2].semilogy(
        states.cycle,
        seconds[:, 1:].mean(axis=1),
        "s-",
        color=style.BLUE,
        label=f"Mean of the other {count - 1}",
    )
    row[2].set(title="(c) Time per member", xlabel="Cycle", ylabel="Seconds on one core")
    row[2].xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend_above(figure)
    return figure
