"""Choose and save the pictures of a run, for its folder and for MLflow."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from neural_enkf.reports.pictures import benchmark_pictures, field_pictures, solver_pictures, style
from neural_enkf.reports.pictures.shown_fields import ShownFields
from neural_enkf.runs.results import Result

MOST_FIELDS = 4  # in the picture of the last analysis


def draw_run(result: Result, folder: Path) -> None:
    """Save each picture that suits the run as a PNG file in the folder."""
    pictures: dict[str, Callable[[], Figure]] = {}
    if result.case.is_benchmark:
        pictures["rmse_and_spread"] = partial(benchmark_pictures.rmse_and_spread, result)
        pictures["diagnostics"] = partial(benchmark_pictures.diagnostics, result)
        if result.case.store == "members":
            pictures["ensemble"] = partial(benchmark_pictures.first_and_last_ensembles, result)
        if "history_loss" in result.states:
            pictures["training"] = partial(benchmark_pictures.training, result)
    else:
        pictures["sensors"] = partial(solver_pictures.readings, result)
        pictures["scores"] = partial(solver_pictures.scores, result)

    if "ensemble" not in pictures:
        fields = ShownFields(result, MOST_FIELDS)
        if fields.names:
            pictures["fields"] = partial(field_pictures.last_analysis, fields)
    if result.estimated:
        pictures["parameters"] = partial(solver_pictures.parameters, result)

    for name, draw in pictures.items():
        style.save(draw, folder / f"{name}.png", dpi=style.SCREEN_DPI)
