"""Figures 2 to 4, 8 and 12: drawings that show no result."""

from itertools import pairwise, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from neural_enkf.methods.chains.chain import build_chain
from neural_enkf.models.flows.initial_conditions import tanh
from neural_enkf.reports.pictures import style
from studies.twin import Twin

PALE = "#bcdcf0"
CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}


def _arrow(axes: Axes, start: Any, end: Any, colour: Any = "black", **look: Any) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "linewidth": 1.2, **look})


def _network_icon(axes: Axes, x: float, colour: Any) -> None:
    for depth in (2, 1, 0):  # a pile of cards, one for each member
        corner = (x - 0.85 + 0.08 * depth, 1.0 + 0.08 * depth)
        axes.add_patch(Rectangle(corner, 1.6, 1.5, facecolor="white", edgecolor=colour))
    layers = [
        [(x - 0.65 + 0.4 * i, 1.75 + 0.3 * (j - (n - 1) / 2)) for j in range(n)]
        for i, n in enumerate([1, 4, 4, 3])
    ]
    for before, after in pairwise(layers):
        for start, end in product(before, after):
            axes.plot(*zip(start, end, strict=True), "o-", color=colour, linewidth=0.5, markersize=5)


def framework() -> Figure:
    figure, ((axes,),) = style.panels(1, 1, 3.7)
    axes.set(xlim=(0, 12), ylim=(-0.65, 4.1), aspect="equal")
    axes.axis("off")
    axes.add_patch(Rectangle((3.15, 0.3), 5.7, 3.0, color=PALE, alpha=0.35, linewidth=0))
    axes.text(3.25, 3.1, "Weight space", va="center", style="italic")
    x = np.linspace(-1, 1, 100)
    for centre, colour, width, name in (
        (1.1, style.FORECAST, 0.5, "Forecast"),
        (10.9, style.ANALYSIS, 0.12, "Analysis"),
    ):
        for offset in np.linspace(-width, width, 5):
            (profile,) = tanh(x, left=2.35 + 0.3 * offset, right=1.15, steepness=25, position=offset)
            axes.plot(centre + 0.9 * x, profile, color=colour)
        axes.text(centre, 0.65, rf"{name} $\mathbf{{z}}_i^\mathrm{{{name[0].lower()}}}(x)$", **CENTRED)
    for centre, colour, mark in ((4.3, style.FORECAST, "f"), (7.7, style.ANALYSIS, "a")):
        _network_icon(axes, centre, colour)
        axes.text(centre, 0.65, rf"$\mathsf{{F}}_\mathrm{{NN}}(\theta_i^\mathrm{{{mark}}};\,x)$", **CENTRED)
    for centre, label in ((2.65, "(i) Fit"), (6.0, "(ii) EnKF"), (9.45, "(iii) Evaluate")):
        _arrow(axes, (centre - 0.55, 1.75), (centre + 0.55, 1.75))
        axes.text(centre, 1.98, label, fontsize="small", **CENTRED)
    axes.text(6, 3.8, r"Observations $\mathbf{d}$", color=style.OBSERVED, **CENTRED)
    _arrow(axes, (6, 3.6), (6, 2.2), style.OBSERVED)
    axes.plot([10.9, 10.9, 1.1], [0.35, -0.15, -0.15], color="black", linewidth=1.2)
    _arrow(axes, (1.1, -0.15), (1.1, 0.4), shrinkA=0)
    axes.text(6, -0.42, "The solver advances every member to the next observations", **CENTRED)
    return figure


def loss_landscape() -> Figure:
    def loss(theta: Any, member: int) -> Any:
        return 1.1 * member + np.cos(2.2 * (theta - 0.25 * member)) * 0.38 + 0.012 * (theta - 4.5) ** 2

    def descend(theta: float, member: int) -> np.ndarray:
        path = [theta]
        for _ in range(200):
            path.append(path[-1] - 0.05 * (loss(path[-1] + 1e-4, member) - loss(path[-1], member)) / 1e-4)
        return np.array(path)

    figure, (row,) = style.panels(1, 2, 3.6, sharey=True)
    theta = np.linspace(0, 9, 400)
    third = descend(3.7, 2)[-1]
    cases = [
        ("(a) Independent training", [5.3, 6.4, 3.7]),
        ("(b) Started from member 3's weights", [third, third, 3.7]),
    ]
    for axes, (title, starts) in zip(row, cases, strict=True):
        for member, (start, colour) in enumerate(
            zip(starts, [style.BLUE, style.ORANGE, style.GREEN], strict=True)
        ):
            path = descend(start, member)
            axes.plot(theta, loss(theta, member), color=colour, label=f"Member {member + 1}")
            axes.plot(path, loss(path, member), color=colour, linewidth=4, alpha=0.45)
            axes.plot(start, loss(start, member), "o", color="black", markerfacecolor="white", label="Start")
            axes.plot(
                path[-1], loss(path[-1], member), "*", color="black", markersize=9, label="Minimum reached"
            )
            axes.text(path[-1] - 0.3, loss(path[-1], member) - 0.2, rf"$\theta_{member + 1}^*$", **CENTRED)
            if start != third:
                axes.text(
                    start + 0.15, loss(start, member) + 0.25, rf"$\theta_{member + 1}^{{(0)}}$", **CENTRED
                )
        axes.set(title=title, xlabel=r"Weights $\theta$", xticks=[], yticks=[], ylim=(-0.8, 3.0))
    row[1].vlines(third, loss(third, 0), loss(third, 2), color="black", linestyle=":", linewidth=1)
    row[0].set_ylabel("Loss (curves offset)")
    style.legend_above(figure)
    return figure


def chain_construction() -> Figure:
    points = np.array(
        [[0, 0], [0.9, -0.35], [1.5, 0.55], [-0.5, 1.05], [-1.7, 1.4], [-1.05, -0.95], [0.85, -1.85]]
    )
    order, parents = build_chain([points])
    figure, grid = style.panels(2, 4, 4.9)
    for count, axes in enumerate(grid.flat):
        titles = ["The members", "The most central", *[f"Add no. {count}"] * count]
        axes.set(
            title=f"({'abcdefgh'[count]}) {titles[count]}",
            xlim=(-2.5, 2.3),
            ylim=(-2.3, 1.9),
            xticks=[],
            yticks=[],
            aspect="equal",
        )
        axes.spines[:].set(visible=True, color="lightgrey")
        axes.plot(*points[order[:count]].T, color="black", linewidth=1, zorder=1, label="Order of training")
        groups = [
            (order[count:], "lightgrey", "Waiting"),
            (order[:count][:-1], PALE, "Selected"),
            (order[:count][-1:], style.BLUE, "New"),
        ]
        for group, colour, label in groups:
            axes.scatter(*points[group].T, s=170, color=colour, zorder=2, label=label)
        for link, member in enumerate(order[:count]):
            axes.text(
                *points[member], str(link + 1), color="white" if link == count - 1 else "black", **CENTRED
            )
        if count > 1:
            parent, child = points[parents[count - 1]], points[order[count - 1]]
            axes.scatter(
                *parent, s=170, color=PALE, edgecolor="black", linewidth=1.3, zorder=2, label="Its parent"
            )
            _arrow(
                axes,
                parent,
                child,
                style.RED,
                linestyle="--",
                shrinkA=8,
                shrinkB=7,
                connectionstyle="arc3,rad=-0.5",
            )
            axes.plot([], [], "--", color=style.RED, label="Weights passed on")
    style.legend_above(figure)
    return figure


def shock_tube(twin: Twin) -> Figure:
    true, (start,), (end,) = twin.case.true_values, twin.case.flow.grid.lower, twin.case.flow.grid.upper
    wall = true["diaphragm"]
    figure, ((axes,),) = style.panels(1, 1, 1.9, 6.5)
    for side, low, high, colour in (("left", start, wall, PALE), ("right", wall, end, "whitesmoke")):
        axes.axvspan(low, high, facecolor=colour, edgecolor="black")
        lines = [
            f"{style.SYMBOLS[v]}$_{side[0].upper()}$ = {true[f'{v}_{side}']:g}"
            for v in twin.case.flow.variables
        ]
        axes.text((low + high) / 2, 0.5, "\n".join(lines), linespacing=1.6, **CENTRED)
    axes.axvline(wall, color=style.RED, linewidth=3)
    axes.set(title=f"Diaphragm at $x_d$ = {wall:g}", xlim=(start, end), xlabel="$x$", yticks=[])
    return figure


def blast_wave(twin: Twin) -> Figure:
    def circle(parameters: dict[str, float], **look: Any) -> Circle:
        return Circle((parameters["x_centre"], parameters["y_centre"]), parameters["radius"], **look)

    true, box = twin.case.true_values, twin.case.flow.grid
    figure, ((reference, drawn),) = style.panels(1, 2, 4.1, 7, sharey=True)
    reference.set_facecolor("whitesmoke")
    reference.add_patch(circle(true, facecolor=PALE, edgecolor="black"))
    for number, side, place in (
        (1, "inside", (true["x_centre"], true["y_centre"])),
        (2, "outside", (0.15, 0.85)),
    ):
        reference.text(
            *place,
            f"$\\Omega_{number}$\n$\\rho$ = {true[f'rho_{side}']:g}\n$p$ = {true[f'p_{side}']:g}",
            **CENTRED,
        )
    for member in twin.draw_parameters(twin.case.members):
        drawn.add_patch(
            circle(member, fill=False, color=style.BLUE, linewidth=0.6, alpha=0.6, label="Members")
        )
    drawn.add_patch(circle(true, fill=False, color="black", linewidth=1.6, label="Truth"))
    drawn.plot(*twin.sensors, ".", color=style.OBSERVED, label="Pressure sensors")
    for axes, title in (
        (reference, "(a) The true initial state"),
        (drawn, "(b) The members' discontinuities"),
    ):
        axes.set(
            title=title,
            xlim=(box.lower[0], box.upper[0]),
            ylim=(box.lower[1], box.upper[1]),
            xlabel="$x$",
            aspect="equal",
        )
        axes.spines[:].set_visible(True)
    reference.set_ylabel("$y$")
    style.legend_above(figure)
    return figure
