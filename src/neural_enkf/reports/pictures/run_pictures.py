"""The pictures that every run carries in MLflow."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from neural_enkf.reports.pictures import field_pictures, panels, solver_pictures, style
from neural_enkf.runs.results import Result


def _ensemble(result: Result) -> Figure:
    moments = list(
        dict.fromkeys([(1, "forecast"), (1, "analysis"), (int(result.states.cycle[-1]), "analysis")])
    )
    if result.case.flow.dimensions == 1:
        return panels.ensemble_over_time(result, moments)
    return panels.maps_over_time(result, str(result.case.observations.variable), moments)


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
    pictures: dict[str, Callable[[], Figure]] = {}
    if result.case.is_benchmark:
        drawers = {"rmse_and_spread": panels.rmse_and_spread, "diagnostics": _diagnostics}
        if result.case.store == "members":
            drawers["ensemble"] = _ensemble
        if "history_loss" in result.states:
            drawers["training"] = panels.training
        pictures |= {name: partial(draw, result) for name, draw in drawers.items()}
    else:
        pictures["sensors"] = partial(solver_pictures.readings, result)
        pictures["scores"] = partial(solver_pictures.scores, result)
    if "ensemble" not in pictures and (fields := field_pictures.Fields(result)).names:
        pictures["fields"] = partial(field_pictures.last, fields)
    if result.estimated:
        pictures["parameters"] = partial(solver_pictures.parameters, result)
    for name, draw in pictures.items():
        style.save(draw, folder / f"{name}.png", dpi=100)
