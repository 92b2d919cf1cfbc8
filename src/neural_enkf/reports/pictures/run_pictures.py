"""Choose and save the pictures of a run, for its folder and for MLflow."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from neural_enkf.reports.pictures import (
    arrival_pictures,
    benchmark_pictures,
    field_pictures,
    solver_pictures,
    style,
)
from neural_enkf.reports.pictures.shown_fields import ShownFields
from neural_enkf.runs.results import Result

MOST_FIELDS = 4  # in the picture of the last analysis


def pictures_of_readings(result: Result) -> dict[str, Callable[[], Figure]]:
    """Return the functions that draw the run's sensors and its arrivals, as far as it has any."""
    pictures: dict[str, Callable[[], Figure]] = {}
    if "predicted" in result.states and not result.is_arrival.all():
        pictures["sensors"] = partial(solver_pictures.readings, result)
    if result.is_arrival.any() and result.states.trace_observation[result.is_arrival].notnull().any():
        pictures["arrivals"] = partial(arrival_pictures.arrivals, result)
    return pictures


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
        pictures |= pictures_of_readings(result)
        pictures["scores"] = partial(solver_pictures.scores, result)

    if "ensemble" not in pictures:
        fields = ShownFields(result, MOST_FIELDS)
        if fields.names:
            pictures["fields"] = partial(field_pictures.last_analysis, fields)
    if result.estimated:
        pictures["parameters"] = partial(solver_pictures.parameters, result)

    for name, draw in pictures.items():
        style.save(draw, folder / f"{name}.png", dpi=style.SCREEN_DPI)
