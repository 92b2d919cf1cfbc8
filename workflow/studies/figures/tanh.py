"""Figures 1 and 5: the hyperbolic tangent."""

import numpy as np
import seaborn as sns
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import panels, style
from neural_enkf.runs.results import Result
from studies.figures.common import GREEN, PURPLE
from studies.twin import Twin

DENSITY_MEMBERS = 10_000  # that the forecast's probability density is estimated from


def enkf(result: Result) -> Figure:
    """Draw the forecast and the analysis of the EnKF's run, and the forecast's density at two places."""
    figure, grid = style.panels(1, 3, 3.1)
    forecast, analysis, density = grid[0]
    panels.ensemble(forecast, result, "h", 1, "forecast")
    forecast.set(title="(a) Forecast", xlabel="$x$", ylabel="$h$")
    panels.ensemble(analysis, result, "h", 1, "analysis")
    analysis.set(title="(b) EnKF analysis", xlabel="$x$", ylabel="$h$")
    analysis.sharey(forecast)
    forecast.autoscale(axis="y")
    style.legend_above(figure)

    twin = Twin(result.case, result.experiment.seed)
    profiles = twin.initial_states(twin.draw_parameters(DENSITY_MEMBERS))[:, 0]
    for x, colour in ((-0.5, GREEN), (0.0, PURPLE)):
        forecast.axvline(x, color=colour, linestyle="--", linewidth=1.2)
        nearest_point = np.abs(twin.axes[0] - x).argmin()
        values = profiles[:, nearest_point]
        sns.kdeplot(values, ax=density, color=colour, fill=True, bw_adjust=0.7, label=f"$x$ = {x:g}")
    density.set(
        title=f"(c) Forecast, {DENSITY_MEMBERS:,} members", xlabel="$h$", ylabel="Probability density"
    )
    density.set_ylim(0, 1.2 * density.get_ylim()[1])
    density.legend(loc="upper left")
    return figure


def strategies(independent: Result, chain: Result) -> Figure:
    """Draw the fits, the analysis and the weights, of networks trained independently and along the chain."""
    figure, grid = style.panels(2, 3, 5.6)
    limit = np.abs(_weight_anomalies(independent)).max()
    scale = SymLogNorm(0.03, vmin=-limit, vmax=limit)
    rows = [(independent, "Independent training"), (chain, "Chain training")]
    for number, (result, name) in enumerate(rows, start=1):
        forecast, analysis, weights = grid[number - 1]
        panels.ensemble(forecast, result, "h", 1, "forecast")
        fits = result.states.h_fit[0]
        panels.members(
            forecast, result.states.x, fits, GREEN, "Network fits", linestyle=(0, (2, 4)), alpha=0.9
        )
        panels.ensemble(analysis, result, "h", 1, "analysis")
        forecast.set(title=f"(a{number}) Forecast and fits", xlabel="$x$", ylabel=f"{name}\n$h$")
        analysis.set(title=f"(b{number}) Analysis", xlabel="$x$", ylabel="$h$")
        anomalies = _weight_anomalies(result)
        image = weights.imshow(
            anomalies.T, aspect="auto", cmap=style.SIGNED_MAP, norm=scale, interpolation="none"
        )
        weights.set(title=f"(c{number}) Weights", xlabel="Member, in chain order", ylabel="Parameter")
    figure.colorbar(image, ax=grid[:, 2], label="Weight less its ensemble mean", aspect=35)
    style.legend_above(figure)
    return figure


def _weight_anomalies(result: Result) -> np.ndarray:
    """Return the first cycle's weights as (member, weight), with the members in the chain's order.

    Each weight's mean is taken off, as it would hide how the members differ.
    """
    order = result.states.chain_order[0].values
    weights = result.states.weights[0].values[order]
    return weights - weights.mean(axis=0)
