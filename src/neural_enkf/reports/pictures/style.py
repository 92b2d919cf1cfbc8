"""One look for every picture."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import seaborn as sns
from matplotlib.figure import Figure

from neural_enkf.support.atomic import atomic_path

BLUE, ORANGE, GREEN, VERMILION, PURPLE, _, _, GREY, *_ = sns.color_palette("colorblind")
RED = "#c1272d"
FORECAST, ANALYSIS, TRUTH, OBSERVED = GREY, BLUE, "black", VERMILION
SOLID = "0.6"  # shows through where a field is NaN
FIELD_MAP, SIGNED_MAP, ERROR_MAP = "mako", "vlag", "rocket_r"
WIDTH = 9.0  # inches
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
    """A user's words, which matplotlib must not take for mathematics."""
    return text.replace("$", r"\$")


def panels(
    rows: int, columns: int, height: float, width: float = WIDTH, **options: Any
) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def legend_above(figure: Figure) -> None:
    """One legend for all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    place: Any = "outside upper center"  # missing from matplotlib's type hints
    legend = figure.legend(entries.values(), entries, loc=place, ncols=min(len(entries), 9))
    for handle in legend.get_lines():
        handle.set_alpha(1)


def theme() -> AbstractContextManager[None]:
    return mpl.rc_context(_THEME)


def save(draw: Callable[[], Figure], *paths: Path, dpi: int = 150) -> None:
    with theme():
        figure = draw()
        for path in paths:
            with atomic_path(path) as partial:
                figure.savefig(partial, dpi=dpi)
