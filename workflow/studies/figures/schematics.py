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
from studies.figures.common import GREEN, RED
from studies.twin import Twin

PALE = "#bcdcf0"
CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}


def _arrow(axes: Axes, start: Any, end: Any, colour: style.Colour = "black", **look: Any) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "linewidth": 1.2, **look})


def _network_icon(axes: Axes, x: float, colour: style.Colour) -> None:
    """Draw a small network around x, on a pile of cards that stand for the members."""
    for depth in (2, 1, 0):
        corner = (x - 0.85 + 0.08 * depth, 1.0 + 0.08 * depth)
        axes.add_patch(Rectangle(corner, 1.6, 1.5, facecolor="white", edgecolor=colour))
    layers = []
    for layer, units in enumerate([1, 4, 4, 3]):
        layer_x = x - 0.65 + 0.4 * layer
        middle_unit = (units - 1) / 2
        layers.append([(layer_x, 1.75 + 0.3 * (unit - middle_unit)) for unit in range(units)])
    for before, after in pairwise(layers):
        for (x0, y0), (x1, y1) in product(before, after):
            axes.plot([x0, x1], [y0, y1], "o-", color=colour, linewidth=0.5, markersize=5)


def framework() -> Figure:
    """Draw one cycle of the neural filter as a flow chart."""
    figure, grid = style.panels(1, 1, 3.7)
    axes = grid[0, 0]
    axes.set(xlim=(0, 12), ylim=(-0.65, 4.1), aspect="equal")
    axes.axis("off")
    axes.add_patch(Rectangle((3.15, 0.3), 5.7, 3.0, color=PALE, alpha=0.35, linewidth=0))
    axes.text(3.25, 3.1, "Weight space", va="center", style="italic")

    x = np.linspace(-1, 1, 100)
    ensembles = [(1.1, style.FORECAST, 0.5, "Forecast", "f"), (10.9, style.ANALYSIS, 0.12, "Analysis", "a")]
    for centre, colour, width, name, mark in ensembles:
        for offset in np.linspace(-width, width, 5):
            (profile,) = tanh(x, left=2.35 + 0.3 * offset, right=1.15, steepness=25, position=offset)
            axes.plot(centre + 0.9 * x, profile, color=colour)
        axes.text(centre, 0.65, rf"{name} $\mathbf{{z}}_i^\mathrm{{{mark}}}(x)$", **CENTRED)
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


def _loss(theta: Any, member: int) -> Any:
    """Return a made-up loss with several valleys, which lie a little differently for each member."""
    return 1.1 * member + np.cos(2.2 * (theta - 0.25 * member)) * 0.38 + 0.012 * (theta - 4.5) ** 2


def _descend(theta: float, member: int) -> np.ndarray:
    """Return the path of a gradient descent on the member's loss, from the weight theta."""
    learning_rate = 0.05
    nudge = 1e-4  # for the slope, by a finite difference
    path = [theta]
    for _ in range(200):
        rise = _loss(theta + nudge, member) - _loss(theta, member)
        theta = theta - learning_rate * rise / nudge
        path.append(theta)
    return np.array(path)


def loss_landscape() -> Figure:
    """Draw three members' descents: from starts of their own, and from the third member's minimum."""
    figure, grid = style.panels(1, 2, 3.6, sharey=True)
    row = grid[0]
    theta = np.linspace(0, 9, 400)
    third_minimum = _descend(3.7, 2)[-1]
    cases = [
        ("(a) Independent training", [5.3, 6.4, 3.7]),
        ("(b) Started from member 3's weights", [third_minimum, third_minimum, 3.7]),
    ]
    for axes, (title, starts) in zip(row, cases, strict=True):
        for member, colour in enumerate([style.BLUE, style.ORANGE, GREEN]):
            start = starts[member]
            path = _descend(start, member)
            end = path[-1]
            start_loss = _loss(start, member)
            end_loss = _loss(end, member)
            axes.plot(theta, _loss(theta, member), color=colour, label=f"Member {member + 1}")
            axes.plot(path, _loss(path, member), color=colour, linewidth=4, alpha=0.45)
            axes.plot(start, start_loss, "o", color="black", markerfacecolor="white", label="Start")
            axes.plot(end, end_loss, "*", color="black", markersize=9, label="Minimum reached")
            axes.text(end - 0.3, end_loss - 0.2, rf"$\theta_{member + 1}^*$", **CENTRED)
            if start != third_minimum:
                axes.text(start + 0.15, start_loss + 0.25, rf"$\theta_{member + 1}^{{(0)}}$", **CENTRED)
        axes.set(title=title, xlabel=r"Weights $\theta$", xticks=[], yticks=[], ylim=(-0.8, 3.0))
    lowest = _loss(third_minimum, 0)
    highest = _loss(third_minimum, 2)
    row[1].vlines(third_minimum, lowest, highest, color="black", linestyle=":", linewidth=1)
    row[0].set_ylabel("Loss (curves offset)")
    style.legend_above(figure)
    return figure


def chain_construction() -> Figure:
    """Draw how the chain through seven points is built, with one more point in each panel."""
    points = np.array(
        [[0, 0], [0.9, -0.35], [1.5, 0.55], [-0.5, 1.05], [-1.7, 1.4], [-1.05, -0.95], [0.85, -1.85]]
    )
    order, parents = build_chain([points])
    titles = ["The members", "The most central"]
    titles += [f"Add no. {count}" for count in range(2, len(points) + 1)]

    figure, grid = style.panels(2, 4, 4.9)
    for count, axes in enumerate(grid.flat):
        letter = "abcdefgh"[count]
        axes.set(
            title=f"({letter}) {titles[count]}",
            xlim=(-2.5, 2.3),
            ylim=(-2.3, 1.9),
            xticks=[],
            yticks=[],
            aspect="equal",
        )
        axes.spines[:].set(visible=True, color="lightgrey")
        selected = order[:count]
        axes.plot(*points[selected].T, color="black", linewidth=1, zorder=1, label="Order of training")
        groups = [
            (order[count:], "lightgrey", "Waiting"),
            (selected[:-1], PALE, "Selected"),
            (selected[-1:], style.BLUE, "New"),
        ]
        for group, colour, label in groups:
            axes.scatter(*points[group].T, s=170, color=colour, zorder=2, label=label)
        for number, member in enumerate(selected, start=1):
            text_colour = "white" if number == count else "black"
            axes.text(*points[member], str(number), color=text_colour, **CENTRED)
        if count > 1:
            _draw_parent(axes, points[parents[count - 1]], points[selected[-1]])
    style.legend_above(figure)
    return figure


def _draw_parent(axes: Axes, parent: np.ndarray, child: np.ndarray) -> None:
    """Ring the parent's point, and draw an arrow from it to the child's."""
    x, y = parent
    axes.scatter(x, y, s=170, color=PALE, edgecolor="black", linewidth=1.3, zorder=2, label="Its parent")
    _arrow(axes, parent, child, RED, linestyle="--", shrinkA=8, shrinkB=7, connectionstyle="arc3,rad=-0.5")
    axes.plot([], [], "--", color=RED, label="Weights passed on")  # an arrow has no entry in the legend


def shock_tube(twin: Twin) -> Figure:
    """Draw the twin's true initial state on both sides of the diaphragm."""
    truth = twin.case.true_values
    start = twin.case.flow.grid.lower[0]
    end = twin.case.flow.grid.upper[0]
    diaphragm = truth["diaphragm"]

    figure, grid = style.panels(1, 1, 1.9, 6.5)
    axes = grid[0, 0]
    sides = [("left", "L", start, diaphragm, PALE), ("right", "R", diaphragm, end, "whitesmoke")]
    for side, subscript, low, high, colour in sides:
        axes.axvspan(low, high, facecolor=colour, edgecolor="black")
        lines = []
        for variable in twin.case.flow.variables:
            value = truth[f"{variable}_{side}"]
            lines.append(f"{style.SYMBOLS[variable]}$_{subscript}$ = {value:g}")
        axes.text((low + high) / 2, 0.5, "\n".join(lines), linespacing=1.6, **CENTRED)
    axes.axvline(diaphragm, color=RED, linewidth=3)
    axes.set(title=f"Diaphragm at $x_d$ = {diaphragm:g}", xlim=(start, end), xlabel="$x$", yticks=[])
    return figure


def _blast_edge(parameters: dict[str, float], **look: Any) -> Circle:
    return Circle((parameters["x_centre"], parameters["y_centre"]), parameters["radius"], **look)


def blast_wave(twin: Twin) -> Figure:
    """Draw the twin's true initial blast, beside the edge of each member's and the sensors."""
    truth = twin.case.true_values
    figure, grid = style.panels(1, 2, 4.1, 7, sharey=True)
    left, right = grid[0]

    left.set_facecolor("whitesmoke")
    left.add_patch(_blast_edge(truth, facecolor=PALE, edgecolor="black"))
    regions = [(1, "inside", truth["x_centre"], truth["y_centre"]), (2, "outside", 0.15, 0.85)]
    for number, side, x, y in regions:
        density = truth[f"rho_{side}"]
        pressure = truth[f"p_{side}"]
        left.text(x, y, f"$\\Omega_{number}$\n$\\rho$ = {density:g}\n$p$ = {pressure:g}", **CENTRED)

    for member in twin.draw_parameters(twin.case.members):
        edge = _blast_edge(member, fill=False, color=style.BLUE, linewidth=0.6, alpha=0.6, label="Members")
        right.add_patch(edge)
    right.add_patch(_blast_edge(truth, fill=False, color="black", linewidth=1.6, label="Truth"))
    right.plot(*twin.sensors, ".", color=style.OBSERVED, label="Pressure sensors")

    lower = twin.case.flow.grid.lower
    upper = twin.case.flow.grid.upper
    for axes, title in ((left, "(a) The true initial state"), (right, "(b) The members' discontinuities")):
        axes.set(
            title=title, xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]), xlabel="$x$", aspect="equal"
        )
        axes.spines[:].set_visible(True)
    left.set_ylabel("$y$")
    style.legend_above(figure)
    return figure
