"""The picture that `neural-enkf analyse --plot` draws."""

import numpy as np
from matplotlib.figure import Figure

from neural_enkf.ensembles.datasets.stacking import StackedFields
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.reports.pictures import panels, style
from neural_enkf.reports.pictures.maps import Plane, middle_slice
from neural_enkf.runs.analysis.analyse import Outcome

MOST_VARIABLES = 8


def before_and_after(outcome: Outcome) -> Figure:
    state, variables = outcome.problem.state, outcome.sensors.variables
    names = [style.as_text(name) for name in state.main.names.values()]
    observed = np.isin(range(len(state.fields)), [] if variables is None else variables)
    shown = sorted(np.flatnonzero(observed | state.varies).tolist(), key=lambda index: not observed[index])[
        :MOST_VARIABLES
    ] or [0]
    flat, height = len(names) == 1, 0.7 + 2.1 * len(shown)
    figure, grid = style.panels(
        len(shown), 2 if flat else 4, height, 9 if flat else 11, sharex=True, sharey="row"
    )
    drawn = np.flatnonzero(state.geometry.without_solids(_in_slice(state.geometry)))
    for index, row in zip(shown, grid, strict=True):
        field = state.fields[index]
        label = style.as_text(f"{field.name} ({field.units})" if field.units else field.name)
        stages = [
            _as_written(state, index, fields[:, index, drawn], drawn)
            for fields in (state.values, outcome.change.fields)
        ]
        (_profiles if flat else _maps)(row, outcome, stages, np.asarray(variables == index), label)
        row[0].set_ylabel(label if flat else names[1])
    titles = (
        ["Forecast", "Analysis"]
        if flat
        else ["Forecast mean", "Analysis mean", "Forecast spread", "Analysis spread"]
    )
    for title, column in zip(titles, grid.T, strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel(names[0])
    if flat:
        style.legend_above(figure)
    return figure


def _in_slice(geometry: Geometry) -> np.ndarray:
    return middle_slice(geometry.nodes[2]) if len(geometry.nodes) > 2 else np.ones(geometry.solid.size, bool)


def _as_written(state: StackedFields, index: int, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    form = state.fields[index].form
    return form.written(values, form.base[state.links[index].sources[points]]) if form else values


def _profiles(
    row: np.ndarray, outcome: Outcome, stages: list[np.ndarray], seen: np.ndarray, label: str
) -> None:
    geometry, observations = outcome.problem.state.geometry, outcome.sensors.observations
    (x,) = geometry.nodes
    order = np.argsort(x)
    looks = [(style.FORECAST, "Forecast"), (style.ANALYSIS, "Analysis")]
    for axes, fields, look in zip(row, stages, looks, strict=True):
        panels.members(axes, x[order], geometry.with_solids(fields)[:, order], *look)
    if seen.any() and observations.positions is not None:
        # A wild observation must not flatten the picture.
        (low, high), values = row[0].get_ylim(), observations.values
        shown = seen & (np.abs(values - (low + high) / 2) < 3 * (high - low))
        for axes in row:
            panels.sensors(axes, observations.positions[0, shown], values[shown], observations.sigma[shown])


def _maps(row: np.ndarray, outcome: Outcome, stages: list[np.ndarray], seen: np.ndarray, label: str) -> None:
    geometry, positions = outcome.problem.state.geometry, outcome.sensors.observations.positions
    x, y, *depth = geometry.nodes
    shown = _in_slice(geometry)
    plane = Plane(x[shown], y[shown])
    means, spreads = np.full((2, len(stages), shown.sum()), np.nan)
    fluid = geometry.numbers[shown] >= 0
    means[:, fluid], spreads[:, fluid] = np.mean(stages, axis=1), np.std(stages, axis=1, ddof=1)
    for pair, maps, colours in ((row[:2], means, style.FIELD_MAP), (row[2:], spreads, style.ERROR_MAP)):
        scale = {"cmap": colours, "vmin": np.nanmin(maps), "vmax": np.nanmax(maps)}
        for axes, values in zip(pair, maps, strict=True):
            image = plane.draw(axes, values, **scale)
            if positions is not None and not depth:
                axes.plot(*positions[:, seen], ".", color=style.OBSERVED, markersize=3)
        pair[0].figure.colorbar(image, ax=pair, label=label)
