"""Pictures of a benchmark's run, whose flow is built in and whose truth is known.

MLflow shows them for every such run, and several of the paper's figures are made with them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import seaborn as sns
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from neural_enkf.reports.pictures import panels, style
from neural_enkf.runs.results import Result

Moment = tuple[int, str]  # a cycle and a stage, as `panels.snapshot` takes them

ROW_HEIGHT = 1.45  # inches
MOST_MARKERS = 20  # a curve with more points has a marker on every fifth


class EnsembleRow(NamedTuple):
    """A row of panels: the label beside it, and the run, the cycle and the stage that it shows."""

    label: str
    result: Result
    cycle: int
    stage: str


def first_and_last_ensembles(result: Result) -> Figure:
    """Draw a run's first forecast, its first analysis and its last analysis."""
    moments = [(1, "forecast"), (1, "analysis")]
    last_cycle = int(result.states.cycle[-1])
    if last_cycle != 1:
        moments.append((last_cycle, "analysis"))
    if result.case.flow.dimensions == 1:
        return ensemble_over_time(result, moments)
    return maps_over_time(result, str(result.case.observations.variable), moments)


def ensemble_over_time(result: Result, moments: Sequence[Moment], row_height: float = ROW_HEIGHT) -> Figure:
    """Draw a 1D run, with a row of `row_height` inches for each moment and a column for each variable."""
    rows = []
    for cycle, stage in moments:
        label = panels.snapshot_title(result, cycle, stage)
        rows.append(EnsembleRow(label, result, cycle, stage))
    return ensemble_rows(rows, row_height)


def ensemble_rows(rows: Sequence[EnsembleRow], row_height: float = ROW_HEIGHT) -> Figure:
    """Draw these rows of 1D ensembles, each `row_height` inches high, with a column for each variable."""
    variables = rows[0].result.variables
    width = style.WIDTH if len(variables) > 1 else 6
    height = 0.8 + row_height * len(rows)
    figure, grid = style.panels(len(rows), len(variables), height, width, sharex=True, sharey="col")
    for row, row_axes in zip(rows, grid, strict=True):
        for variable, axes in zip(variables, row_axes, strict=True):
            panels.ensemble(axes, row.result, variable, row.cycle, row.stage)
        row_axes[0].set_ylabel(row.label)
    for variable, column in zip(variables, grid.T, strict=True):
        column[0].set_title(style.TITLES[variable])
        column[-1].set_xlabel("$x$")
    style.legend_above(figure)
    return figure


def maps_over_time(result: Result, variable: str, moments: Sequence[Moment]) -> Figure:
    """Draw a variable of a 2D run: the truth, the mean and one member, in a column for each moment."""
    if "chain_order" in result.states:
        member = panels.farthest_member(result)
        member_label = "Farthest member"
    else:
        member = 0
        member_label = "Member 0"

    width = 0.8 + 1.4 * len(moments)
    figure, grid = style.panels(3, len(moments), 5.5, width, sharex=True, sharey=True)
    for (cycle, stage), column in zip(moments, grid.T, strict=True):
        fields, true_field = panels.snapshot(result, variable, cycle, stage)
        values = fields.values
        maps = [true_field.values, values.mean(axis=0), values[member]]
        _draw_maps(column, maps, result, variable)
        if cycle > 0 and variable == result.case.observations.variable:
            states = result.states
            column[0].plot(states.sensor_x, states.sensor_y, ".", color=style.OBSERVED, markersize=2)
        column[0].set_title(panels.snapshot_title(result, cycle, stage))
        column[-1].set_xlabel("$x$")
    for axes, label in zip(grid[:, 0], ["Truth", "Mean", member_label], strict=True):
        axes.set_ylabel(f"{label}\n$y$")
    return figure


def _draw_maps(column: np.ndarray, maps: list[np.ndarray], result: Result, variable: str) -> None:
    """Draw a map (y, x) into each panel of the column, with one colour scale under them."""
    flow = result.case.flow
    extent = (flow.grid.lower[0], flow.grid.upper[0], flow.grid.lower[1], flow.grid.upper[1])
    largest = float(np.nanmax(np.abs(maps)))
    if largest == 0:
        largest = 1.0
    is_positive = flow.positive[result.variables.index(variable)]
    if is_positive:
        scale = {"cmap": style.FIELD_MAP, "vmin": 0, "vmax": largest}
    else:
        scale = {"cmap": style.SIGNED_MAP, "vmin": -largest, "vmax": largest}

    for axes, field in zip(column, maps, strict=True):
        image = axes.imshow(field, origin="lower", extent=extent, **scale)
        axes.set_facecolor(style.SOLID)
        axes.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1], xticklabels=["0", "0.5", "1"])
    label = style.SYMBOLS[variable]
    column[0].figure.colorbar(
        image, ax=column, location="bottom", aspect=14, pad=0.01, label=label, ticks=MaxNLocator(3)
    )


def rmse_and_spread(result: Result) -> Figure:
    """Draw a run's RMSE and spread by cycle, in a panel for each variable."""
    count = len(result.variables)
    if count > 1:
        figure, grid = style.panels(1, count, height=2.8)
    else:
        figure, grid = style.panels(1, count, height=3.4, width=5)
    curves = [("rmse", "RMSE", style.BLUE, "o"), ("spread", "Spread", style.ORANGE, "s")]
    for variable, axes in zip(result.variables, grid[0], strict=True):
        for score, label, colour, marker in curves:
            series = result.series(score, variable)
            every = 5 if len(series) > MOST_MARKERS else 1
            sns.lineplot(
                series, ax=axes, color=colour, marker=marker, markevery=every, label=label, legend=False
            )
        axes.set(title=style.TITLES[variable], xlabel="Cycle (0: first forecast)", ylabel="", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    style.legend_above(figure)
    return figure


def diagnostics(result: Result) -> Figure:
    """Draw each variable's rank histogram over all analyses, and the normalised innovations by cycle."""
    states = result.states
    figure, grid = style.panels(1, len(result.variables) + 1, 2.6)
    row = grid[0]

    histograms = states.rank_histogram.sel(stage="analysis").sum("cycle").values
    for variable, axes, counts in zip(result.variables, row, histograms, strict=False):
        edges = np.arange(counts.size + 1) - 0.5
        axes.stairs(counts / counts.mean(), edges, fill=True, color=style.ANALYSIS)
        axes.axhline(1, color="black", linestyle=":", linewidth=0.8)
        axes.set(title=style.TITLES[variable], xlabel="Rank of the truth")
    row[0].set_ylabel("Frequency over the ideal")

    innovations = row[-1]
    innovations.plot(states.cycle, states.innovation, ".", color=style.OBSERVED, alpha=0.5)
    innovations.axhspan(-2, 2, color=style.GREY, alpha=0.25, linewidth=0)
    innovations.set(title="Normalised innovations", xlabel="Cycle")
    innovations.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def training(result: Result) -> Figure:
    """Draw the losses of some of a run's fits in its first and last cycle, and the time that a fit takes."""
    figure, grid = style.panels(1, 3, 3.0)
    first_losses, last_losses, times = grid[0]
    _draw_losses(first_losses, "a", result, result.states.isel(cycle=0))
    _draw_losses(last_losses, "b", result, result.states.isel(cycle=-1))
    last_losses.sharex(first_losses)
    last_losses.sharey(first_losses)
    first_losses.autoscale()
    _draw_fit_times(times, result)
    style.legend_above(figure)
    return figure


def _draw_losses(axes: Axes, letter: str, result: Result, cycle_states: xr.Dataset) -> None:
    """Draw the loss by step, for a few positions along one cycle's chain."""
    count = result.case.members
    positions = sorted({0, 1, count // 4, count // 2, count - 1})
    colours = [style.VERMILION, *sns.color_palette("crest", len(positions) - 1)]
    for position, colour in zip(positions, colours, strict=True):
        fit = cycle_states.isel(member=int(cycle_states.chain_order[position]))
        label = "First in the chain" if position == 0 else f"No. {position + 1}"
        axes.loglog(fit.history_step + 1, fit.history_loss, color=colour, label=label)

    settings = result.experiment.method.training.for_dimensions(result.case.flow.dimensions)
    axes.axhline(settings.target, color="black", linestyle=":", linewidth=0.8, label="Target")
    axes.set(title=f"({letter}) Cycle {int(cycle_states.cycle)}", xlabel="Adam step", ylabel="Loss")


def _draw_fit_times(axes: Axes, result: Result) -> None:
    """Draw by cycle the time of the chain's first fit, and the mean time of the others."""
    states = result.states
    in_chain_order = np.take_along_axis(states.fit_seconds.values, states.chain_order.values, axis=1)
    first = in_chain_order[:, 0]
    others = in_chain_order[:, 1:].mean(axis=1)
    axes.semilogy(states.cycle, first, "o-", color=style.VERMILION)
    label = f"Mean of the other {result.case.members - 1}"
    axes.semilogy(states.cycle, others, "s-", color=style.BLUE, label=label)
    axes.set(title="(c) Time per member", xlabel="Cycle", ylabel="Seconds on one core")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
