"""One look for every picture: its colours and labels, and how it is laid out and saved."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import seaborn as sns
from matplotlib.figure import Figure

from neural_enkf.reports.wording import with_unit
from neural_enkf.support.atomic import atomic_path

Colour = Any  # in any of the forms that matplotlib takes

PALETTE = sns.color_palette("colorblind")
BLUE = PALETTE[0]
ORANGE = PALETTE[1]
VERMILION = PALETTE[3]
GREY = PALETTE[7]

FORECAST = GREY
ANALYSIS = BLUE
TRUTH = "black"
OBSERVED = VERMILION
SOLID = "0.6"  # shows through where a field is NaN

FIELD_MAP = "mako"
SIGNED_MAP = "vlag"  # for values on both sides of zero
ERROR_MAP = "rocket_r"  # for the size of an error or a spread

WIDTH = 9.0  # inches
SCREEN_DPI = 100  # of a run's pictures, on its page and in MLflow
MOST_LEGEND_COLUMNS = 9

SYMBOLS = {"rho": r"$\rho$", "u": "$u$", "v": "$v$", "p": "$p$", "h": "$h$"}
TITLES = {
    "rho": r"Density $\rho$",
    "u": "Velocity $u$",
    "v": "Velocity $v$",
    "p": "Pressure $p$",
    "h": "Profile $h$",
}

_THEME = {
    **sns.axes_style("ticks"),
    **sns.plotting_context("paper", font_scale=1.05),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.sans-serif": ["DejaVu Sans"],
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


def as_text(text: str) -> str:
    """Escape a user's words, which matplotlib must not take for mathematics."""
    return text.replace("$", r"\$")


def label(name: str, units: Mapping[str, str]) -> str:
    """Return the label of an axis that shows a field, a parameter or a coordinate, with its unit if known."""
    return as_text(with_unit(name, units.get(name, "")))


def time_label(units: Mapping[str, str], words: str = "Time") -> str:
    """Return the label of an axis of time."""
    return as_text(with_unit(words, units.get("time", "")))


def panels(
    rows: int, columns: int, height: float, width: float = WIDTH, **options: Any
) -> tuple[Figure, np.ndarray]:
    """Return a new figure and its axes, which are always an array of (row, column).

    Args:
        rows: The number of rows of panels.
        columns: The number of columns.
        height: The figure's height in inches.
        width: Its width in inches.
        **options: Passed to `Figure.subplots`, such as `sharex`.
    """
    figure = Figure(figsize=(width, height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    return figure, grid


def legend_above(figure: Figure) -> None:
    """Put one legend above all of a figure's panels, with each label once."""
    handles_by_label: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        handles_by_label.update(zip(labels, handles, strict=True))
    place: Any = "outside upper center"  # missing from matplotlib's type hints
    columns = min(len(handles_by_label), MOST_LEGEND_COLUMNS)
    legend = figure.legend(handles_by_label.values(), handles_by_label.keys(), loc=place, ncols=columns)
    for line in legend.get_lines():
        line.set_alpha(1)


def theme() -> AbstractContextManager[None]:
    """Return a context within which matplotlib draws in our look."""
    return mpl.rc_context(_THEME)


def save(draw: Callable[[], Figure], *paths: Path, dpi: int = 150) -> None:
    """Draw a figure in our look, and save it.

    Args:
        draw: Returns the figure. It is called here, because the look applies as the figure is made.
        *paths: The files to write, each in the format of its suffix.
        dpi: The pixels per inch.
    """
    with theme():
        figure = draw()
        for path in paths:
            with atomic_path(path) as temporary:
                figure.savefig(temporary, dpi=dpi)
