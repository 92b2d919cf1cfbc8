"""Two figures that the paper does not have: one shock under two filters, and all methods on all cases."""

import math

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, NullFormatter

from neural_enkf.reports.pictures import panels, style
from neural_enkf.runs.results import Result
from studies.figures.common import shade_nonphysical

CASES_PER_ROW = 6
LARGEST_RATIO = 100  # of the RMSE to the spread that is shown
# Each case has a panel for each of these scores, one above the other.
SCORE_LABELS = {
    "rmse": "RMSE (x: diverged)",
    "ratio": f"RMSE / spread (cut at {LARGEST_RATIO})",
    "roughness": "Roughness",
}


def same_shock(enkf: Result, tempered: Result) -> Figure:
    """Draw the shock tube's first forecast of the pressure, and its analysis in each of the two runs."""
    figure, grid = style.panels(1, 3, 3.0, sharey=True)
    row = grid[0]
    shown = [
        (enkf, "forecast", "Forecast"),
        (enkf, "analysis", "After the EnKF"),
        (tempered, "analysis", "After neural-enkf"),
    ]
    for axes, (result, stage, title) in zip(row, shown, strict=True):
        panels.ensemble(axes, result, "p", 1, stage)
        axes.set(title=title, xlabel="$x$")
    for axes in row:
        shade_nonphysical(axes)
    row[0].set_ylabel(style.TITLES["p"])
    style.legend_above(figure)
    return figure


def comparison(results: list[Result], posterior: pd.DataFrame) -> Figure:
    """Draw for each case the headline variable's scores by cycle. A cross marks where a run diverged.

    Args:
        results: The runs of all cases, methods and seeds.
        posterior: The shock tube's scores from `studies.posterior`, for one number of particles.
    """
    cases = list(dict.fromkeys(result.experiment.case_name for result in results if result.case.cycles > 1))
    methods = list(dict.fromkeys(result.experiment.method_name for result in results))
    colours = dict(zip(methods, sns.color_palette("colorblind", len(methods)), strict=True))

    blocks = math.ceil(len(cases) / CASES_PER_ROW)
    rows = len(SCORE_LABELS) * blocks
    figure, grid = style.panels(rows, min(len(cases), CASES_PER_ROW), 0.6 + 5.6 * blocks, 14)
    columns: list[np.ndarray] = []
    for block in np.split(grid, blocks):
        columns.extend(block.T)
    for column in columns[len(cases) :]:
        for axes in column:
            axes.set_axis_off()

    for case, column in zip(cases, columns, strict=False):
        runs = [result for result in results if result.experiment.case_name == case]
        variable = runs[0].case.flow.headline
        table = _scores_by_cycle(runs, variable)
        for axes, score in zip(column, SCORE_LABELS, strict=True):
            _draw_score(axes, table, score, colours)

        rmse_axes, ratio_axes, roughness_axes = column
        for run in runs:
            if run.diverged:
                colour = colours[run.experiment.method_name]
                rmse_axes.plot(int(run.states.cycle[-1]), run.last("rmse", variable), "x", color=colour)
        if case == "sod":
            limit = posterior[posterior.variable == variable].groupby("cycle").rmse.median()
            rmse_axes.plot(limit, "--", color="black", label="Bayesian posterior")
        rmse_axes.set_title(f"{case}: {style.SYMBOLS[variable]}")
        ratio_axes.axhspan(0.5, 2, color=style.GREY, alpha=0.15, linewidth=0)
        roughness_axes.axhline(1, color="black", linestyle=":", linewidth=0.8)
        roughness_axes.set_xlabel("Cycle (0: first forecast)")
    for axes, label in zip(grid[:, 0], list(SCORE_LABELS.values()) * blocks, strict=True):
        axes.set_ylabel(label)
    style.legend_above(figure)
    return figure


def _scores_by_cycle(runs: list[Result], variable: str) -> pd.DataFrame:
    """Return one variable's scores, with a row per run and cycle."""
    tables = []
    for run in runs:
        scores = {score: run.series(score, variable) for score in ("rmse", "spread", "roughness")}
        tables.append(pd.DataFrame(scores).assign(method=run.experiment.method_name))
    table = pd.concat(tables).reset_index(names="cycle")
    table["ratio"] = (table.rmse / table.spread).clip(upper=LARGEST_RATIO)
    return table


def _draw_score(axes: Axes, table: pd.DataFrame, score: str, colours: dict[str, style.Colour]) -> None:
    """Draw each method's median over the seeds, within their whole range."""
    for method, rows in table.groupby("method", sort=False):
        sns.lineplot(
            rows,
            x="cycle",
            y=score,
            color=colours[method],
            label=method,
            ax=axes,
            legend=False,
            estimator="median",
            errorbar=("pi", 100),
            err_kws={"alpha": 0.1, "linewidth": 0},
        )
    axes.set(yscale="log", xlabel="", ylabel="")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ticks = _logarithmic_ticks(*axes.get_ylim())
    axes.yaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter=NullFormatter())


def _logarithmic_ticks(low: float, high: float) -> Locator:
    """Return ticks that suit the number of decades between an axis's limits."""
    decades = np.log10(high / low)
    if decades > 2.5:
        return LogLocator(subs=(1,))
    if decades > 0.9:
        return LogLocator(subs=(1, 2, 5))
    return MaxNLocator(6, steps=[1, 2, 5, 10])
