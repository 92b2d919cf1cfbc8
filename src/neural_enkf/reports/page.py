"""report.html: one file, which needs no network."""

import base64
import io
from collections.abc import Callable
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import field_pictures, solver_pictures, style
from neural_enkf.reports.run_tables import NOTE, parameters_table, scores_table
from neural_enkf.reports.verdict import posterior, verdict
from neural_enkf.runs.results import Result
from neural_enkf.support.atomic import write_text

REPORT = "report.html"
FIELDS_OVER_TIME = 3


def _address(picture: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(picture).decode()


def _rendered(figure: Figure) -> str:
    figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
    return _address(picture.getvalue())


def write_page(result: Result, path: Path, drawn: Path | None = None) -> None:
    """`drawn` is a folder with the run's pictures, if they are up to date."""

    def picture(name: str, draw: Callable[[Result], Figure]) -> str:
        if drawn and (file := drawn / f"{name}.png").exists():
            return _address(file.read_bytes())
        return _rendered(draw(result))

    fields, pictures, frames = field_pictures.Fields(result, FIELDS_OVER_TIME), {}, []
    with style.theme():
        if "predicted" in result.states:
            pictures["sensors"] = picture("sensors", solver_pictures.readings)
        if result.estimated:
            pictures["parameters"] = picture("parameters", solver_pictures.parameters)
        if fields.names and len(fields.places) == 1:
            pictures["fields"] = _rendered(field_pictures.space_and_time(fields))
        elif fields.names:
            frames = [(f"{time:.6g}", _rendered(figure)) for time, figure in field_pictures.frames(fields)]
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    pages = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    text = pages.get_template("page.html.jinja").render(
        result=result,
        findings=verdict(result),
        scores=scores_table(result),
        note=NOTE,
        parameters=parameters_table(result),
        correlations=posterior(result).corr(),
        pictures=pictures,
        frames=frames,
        is_slice=len(fields.axes) > 2,
        sensors_shown=solver_pictures.most_sensors(result),
    )
    write_text(path, text)
