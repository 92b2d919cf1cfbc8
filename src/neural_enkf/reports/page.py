"""A run's page, report.html. It holds its own pictures, so it is one file and needs no network."""

import base64
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from neural_enkf.reports.checks.estimates import posterior_members
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.checks.parameters import correlations_of
from neural_enkf.reports.pictures import field_pictures, solver_pictures, style
from neural_enkf.reports.pictures.run_pictures import pictures_of_readings
from neural_enkf.reports.pictures.shown_fields import ShownFields
from neural_enkf.reports.run_tables import STAGES_NOTE, parameters_as_text, scores_with_units
from neural_enkf.reports.verdict import verdict
from neural_enkf.reports.wording import quantity
from neural_enkf.reports.worth import candidate_ranking, sensor_ranking
from neural_enkf.runs.results import Result
from neural_enkf.support.atomic import write_text

REPORT = "report.html"
MOST_FIELDS = 3  # that the page shows over time


def write_page(
    result: Result, path: Path, pictures_folder: Path | None = None, findings: list[Finding] | None = None
) -> None:
    """Write a run's page.

    Args:
        result: The run.
        path: The file to write.
        pictures_folder: A folder with up-to-date pictures of the run, which need not be drawn again.
        findings: Its verdict, if that is at hand.
    """
    fields = ShownFields(result, MOST_FIELDS)
    pictures = {}
    frames = []
    with style.theme():
        drawers = pictures_of_readings(result)
        if result.estimated:
            drawers["parameters"] = partial(solver_pictures.parameters, result)
        for name, draw in drawers.items():
            pictures[name] = _picture(name, draw, pictures_folder)
        if fields.names and len(fields.coordinates) == 1:
            pictures["fields"] = as_data_url(field_pictures.space_and_time(fields))
        elif fields.names:
            for time, figure in field_pictures.frames(fields):
                frames.append((quantity(time, result.units.get("time", ""), ".6g"), as_data_url(figure)))

    text = template("page.html.jinja").render(
        result=result,
        findings=findings or verdict(result),
        scores=scores_with_units(result),
        note=STAGES_NOTE,
        parameters=parameters_as_text(result),
        correlations=correlations_of(posterior_members(result)[solver_pictures.shown_parameters(result)]),
        sensor_ranking=sensor_ranking(result),
        candidate_ranking=candidate_ranking(result),
        pictures=pictures,
        frames=frames,
        is_slice=fields.is_slice,
        sensors_shown=solver_pictures.most_sensors(result),
    )
    write_text(path, text)


def template(name: str) -> jinja2.Template:
    """Return a page's template, by its path within this package. It escapes all text that it is given."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template(name)


def _picture(name: str, draw: Callable[[], Figure], folder: Path | None) -> str:
    """Return a picture as a data URL. It is read from the folder if it is there, and otherwise drawn."""
    if folder is not None:
        file = folder / f"{name}.png"
        if file.exists():
            return _data_url(file.read_bytes())
    return as_data_url(draw())


def as_data_url(figure: Figure) -> str:
    """Return a figure as a data URL."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=style.SCREEN_DPI)
    return _data_url(png.getvalue())


def _data_url(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
