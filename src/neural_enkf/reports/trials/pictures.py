"""Draw what a set of trials made of each parameter."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binom

from neural_enkf.reports.pictures import style
from neural_enkf.runs.metrics import BAND

TRIALS_PER_BIN = 8  # of a histogram of ranks, on average


def parameters(estimates: pd.DataFrame, members: int) -> Figure:
    """Draw a row for each parameter of an `estimates_table`: its errors, and the ranks of its truths."""
    by_name = estimates.groupby("parameter", sort=False)
    figure, grid = style.panels(len(by_name), 2, 0.7 + 2.2 * len(by_name), 10, width_ratios=[2, 1])
    for (name, rows), (errors, ranks) in zip(by_name, grid, strict=True):
        _draw_errors(errors, rows)
        errors.set(xlabel=style.as_text(f"True {name}"), ylabel="Estimate less truth")
        _draw_ranks(ranks, rows["rank"].to_numpy(), members)
    style.legend_above(figure)
    return figure


def _draw_errors(axes: Axes, rows: pd.DataFrame) -> None:
    axes.axhline(0, color=style.TRUTH, linewidth=0.8)
    is_covered = rows.covered.astype(bool)
    kinds = [
        (rows[is_covered], style.ANALYSIS, "o", "90% interval that holds the truth"),
        (rows[~is_covered], style.VERMILION, "s", "90% interval that misses it"),
    ]
    for own, colour, marker, label in kinds:
        if len(own):
            errors = own.estimate - own.truth
            axes.errorbar(
                own.truth, errors, BAND * own.spread, fmt=marker, color=colour, ms=3, lw=1, label=label
            )
    axes.locator_params(nbins=5)


def _draw_ranks(axes: Axes, ranks: np.ndarray, members: int) -> None:
    """Draw the histogram of the ranks, over the counts that a sound method would give nine times in ten."""
    bins = int(np.clip(ranks.size // TRIALS_PER_BIN, 3, min(10, members + 1)))
    edges = np.linspace(0, 1, bins + 1)
    counts, _ = np.histogram(ranks, edges)
    # A rank has only so many values, and the bins do not all hold equally many of those.
    chances = np.histogram(np.linspace(0, 1, members + 1), edges)[0] / (members + 1)
    low, high = binom.interval(0.9, ranks.size, chances)
    axes.stairs(high, edges, baseline=low, fill=True, color="0.88", label="Counts that chance allows")
    axes.stairs(counts, edges, baseline=None, color=style.ANALYSIS, linewidth=2)
    axes.locator_params(axis="y", integer=True)
    axes.set(xlabel="Share of the members below the truth", ylabel="Trials", xlim=(0, 1), ylim=(0, None))
