"""The pictures that every run carries in MLflow."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from neural_enkf.experiments.results import Result
from neural_enkf.reporting import panels, style


def _ensemble(result: Result) -> Figure:
    moments = list(
        dict.fromkeys([(1, "forecast"), (1, "analysis"), (int(result.states.cycle[-1]), "analysis")])
    )
    if result.case.flow.dimensions == 1:
        return panels.ensemble_over_time(result, moments)
    return panels.maps_over_time(result, result.case.observations.variable, moments)


def _diagnostics(result: Result) -> Figure:
    figure, (row,) = style.panels(1, len(result.variables) + 1, 2.6)
    counts = result.states.rank_histogram.sel(stage="analysis").sum("cycle").values
    for variable, axes, count in zip(result.variables, row, counts, strict=False):
        axes.stairs(count / count.mean(), np.arange(count.size + 1) - 0.5, fill=True, color=style.ANALYSIS)
        axes.axhline(1, color="black", linestyle=":", linewidth=0.8)
        axes.set(title=style.TITLES[variable], xlabel="Rank of the truth")
    row[0].set_ylabel("Frequency over the ideal")
    row[-1].plot(result.states.cycle, result.states.innovation, ".", color=style.OBSERVED, alpha=0.5)
    row[-1].axhspan(-2, 2, color=style.GREY, alpha=0.25, linewidth=0)
    row[-1].set(title="Normalised innovations", xlabel="Cycle")
    row[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def draw_run(result: Result, folder: Path) -> None:
    pictures = {"ensemble": _ensemble, "rmse_and_spread": panels.rmse_and_spread, "diagnostics": _diagnostics}
    if "history_loss" in result.states:
        pictures["training"] = panels.training
    for name, draw in pictures.items():
        style.save(partial(draw, result), folder / f"{name}.png", dpi=100)
