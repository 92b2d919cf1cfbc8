"""Figures 1 and 5: the hyperbolic tangent."""

import numpy as np
import seaborn as sns
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import panels, style
from neural_enkf.runs.results import Result
from studies.twin import Twin

DENSITY_MEMBERS = 10_000


def enkf(result: Result) -> Figure:
    figure, ((forecast, analysis, density),) = style.panels(1, 3, 3.1)
    for axes, stage, title in (
        (forecast, "forecast", "(a) Forecast"),
        (analysis, "analysis", "(b) EnKF analysis"),
    ):
        panels.ensemble(axes, result, "h", 1, stage)
        axes.set(title=title, xlabel="$x$", ylabel="$h$")
    analysis.sharey(forecast)
    forecast.autoscale(axis="y")
    style.legend_above(figure)

    twin = Twin(result.case, result.experiment.seed)
    many = twin.initial_states(twin.draw_parameters(DENSITY_MEMBERS))[:, 0]
    for x, colour in ((-0.5, style.GREEN), (0.0, style.PURPLE)):
        forecast.axvline(x, color=colour, linestyle="--", linewidth=1.2)
        values = many[:, np.abs(twin.axes[0] - x).argmin()]
        sns.kdeplot(values, ax=density, color=colour, fill=True, bw_adjust=0.7, label=f"$x$ = {x:g}")
    density.set(
        title=f"(c) Forecast, {DENSITY_MEMBERS:,} members", xlabel="$h$", ylabel="Probability density"
    )
    density.set_ylim(0, 1.2 * density.get_ylim()[1])
    density.legend(loc="upper left")
    return figure


def strategies(independent: Result, chain: Result) -> Figure:
    figure, grid = style.panels(2, 3, 5.6)
    # In the chain's order, and less each parameter's mean, which would hide how the members differ.
    ordered = [r.states.weights[0].values[r.states.chain_order[0].values] for r in (independent, chain)]
    anomalies = [weights - weights.mean(axis=0) for weights in ordered]
    limit = np.abs(anomalies[0]).max()
    scale = SymLogNorm(0.03, vmin=-limit, vmax=limit)
    for index, (result, name) in enumerate(
        [(independent, "Independent training"), (chain, "Chain training")]
    ):
        forecast, analysis, weights = grid[index]
        panels.ensemble(forecast, result, "h", 1, "forecast")
        panels.members(
            forecast,
            result.states.x,
            result.states.h_fit[0],
            style.GREEN,
            "Network fits",
            linestyle=(0, (2, 4)),
            alpha=0.9,
        )
        panels.ensemble(analysis, result, "h", 1, "analysis")
        forecast.set(title=f"(a{index + 1}) Forecast and fits", xlabel="$x$", ylabel=f"{name}\n$h$")
        analysis.set(title=f"(b{index + 1}) Analysis", xlabel="$x$", ylabel="$h$")
        image = weights.imshow(
            anomalies[index].T,
            aspect="auto",
            cmap=style.SIGNED_MAP,
            norm=scale,
            interpolation="none",
        )
        weights.set(title=f"(c{index + 1}) Weights", xlabel="Member, in chain order", ylabel="Parameter")
    figure.colorbar(image, ax=grid[:, 2], label="Weight less its ensemble mean", aspect=35)
    style.legend_above(figure)
    return figure
