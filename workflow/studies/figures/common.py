"""What several figures share, beyond the look and the panels of a run's own pictures."""

from matplotlib.axes import Axes

from neural_enkf.reports.pictures import style

GREEN = style.PALETTE[2]
PURPLE = style.PALETTE[4]
RED = "#c1272d"


def shade_nonphysical(axes: Axes) -> None:
    """Shade a panel below zero, and extend it if need be so that some of the shade is seen."""
    low, high = axes.get_ylim()
    low = min(low, -0.08 * high)
    axes.axhspan(low, 0, color=RED, alpha=0.15, linewidth=0, label="Nonphysical")
    axes.set_ylim(low, high)
