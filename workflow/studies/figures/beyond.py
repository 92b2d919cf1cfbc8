"""Pictures that the paper does not have."""

import math

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from neural_enkf.reports.pictures import panels, style
from neural_enkf.runs.results import Result

CASES_PER_ROW = 6


def same_shock(enkf: Result, tempered: Result) -> Figure:
    figure, (row,) = style.panels(1, 3, 3.0, sharey=True)
    shown = [
        (enkf, "forecast", "Forecast"),
        (enkf, "analysis", "After the EnKF"),
        (tempered, "analysis", "After neural-enkf"),
    ]
    for axes, (result, stage, title) in zip(row, shown, strict=True):
        panels.ensemble(axes, result, "p", 1, stage)
        axes.set(title=title, xlabel="$x$")
    for axes in row:
        panels.shade_nonphysical(axes)
    row[0].set_ylabel(style.TITLES["p"])
    style.legend_above(figure)
    return figure


def comparison(results: list[Result], posterior: pd.DataFrame) -> Figure:
    """Per case, the headline variable's scores by cycle. A cross marks where a run diverged."""
    cases = list(dict.fromkeys(r.experiment.case_name for r in results if r.case.cycles > 1))
    methods = list(dict.fromkeys(r.experiment.method_name for r in results))
    colours = dict(zip(methods, sns.color_palette("colorblind", len(methods)), strict=True))
    blocks = math.ceil(len(cases) / CASES_PER_ROW)
    figure, grid = style.panels(3 * blocks, min(len(cases), CASES_PER_ROW), 0.6 + 5.6 * blocks, 14)
    columns = [column for block in np.split(grid, blocks) for column in block.T]
    for column in columns[len(cases) :]:
        for axes in column:
            axes.set_axis_off()
    for case, column in zip(cases, columns, strict=False):
        runs = [r for r in results if r.experiment.case_name == case]
        variable = runs[0].case.flow.headline
        table = pd.concat(
            pd.DataFrame(
                {score: run.series(score, variable) for score in ("rmse", "spread", "roughness")}
            ).assign(method=run.experiment.method_name)
            for run in runs
        ).reset_index(names="cycle")
        table["ratio"] = (table.rmse / table.spread).clip(upper=100)
        for axes, score in zip(column, ["rmse", "ratio", "roughness"], strict=True):
            look = {"estimator": "median", "errorbar": ("pi", 100), "err_kws": {"alpha": 0.1, "linewidth": 0}}
            for method, rows in table.groupby("method", sort=False):
                sns.lineplot(
                    rows,
                    x="cycle",
                    y=score,
                    color=colours[method],
                    label=method,
                    ax=axes,
                    legend=False,
                    **look,
                )
            axes.set(yscale="log", xlabel="", ylabel="")
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
            decades = np.log10(axes.get_ylim()[1] / axes.get_ylim()[0])
            ticks = (
                LogLocator(subs=(1,) if decades > 2.5 else (1, 2, 5))
                if decades > 0.9
                else MaxNLocator(6, steps=[1, 2, 5, 10])
            )
            axes.yaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter=NullFormatter())
        for run in filter(lambda run: run.diverged, runs):
            place = int(run.states.cycle[-1]), run.last("rmse", variable)
            column[0].plot(*place, "x", color=colours[run.experiment.method_name])
        if case == "sod":
            limit = posterior[posterior.variable == variable].groupby("cycle").rmse.median()
            column[0].plot(limit, "--", color="black", label="Bayesian posterior")
        column[0].set_title(f"{case}: {style.SYMBOLS[variable]}")
        column[1].axhspan(0.5, 2, color=style.GREY, alpha=0.15, linewidth=0)
        column[2].axhline(1, color="black", linestyle=":", linewidth=0.8)
        column[2].set_xlabel("Cycle (0: first forecast)")
    for axes, label in zip(
        grid[:, 0], ["RMSE (x: diverged)", "RMSE / spread (cut at 100)", "Roughness"] * blocks, strict=True
    ):
        axes.set_ylabel(label)
    style.legend_above(figure)
    return figure
