"""The picture that `neural-enkf analyse --plot` draws: the fields before and after one analysis."""

import numpy as np
from matplotlib.figure import Figure

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.reports.pictures import panels, style
from neural_enkf.reports.pictures.maps import Plane, middle_slice
from neural_enkf.runs.analysis.analyse import Outcome

MOST_FIELDS = 8
# A reading is left out if it is this many heights of its panel from the middle, as it would flatten the rest.
WILD_READING = 3
PROFILE_TITLES = ("Forecast", "Analysis")
MAP_TITLES = ("Forecast mean", "Analysis mean", "Forecast spread", "Analysis spread")


def before_and_after(outcome: Outcome) -> Figure:
    """Draw an analysis with a row per field: the members in 1D, and otherwise maps of mean and spread."""
    state = outcome.problem.state
    axis_names = [style.as_text(name) for name in state.main.names.values()]
    is_1d = len(axis_names) == 1
    titles = PROFILE_TITLES if is_1d else MAP_TITLES
    shown_fields = _shown_fields(outcome)
    height = 0.7 + 2.1 * len(shown_fields)
    width = 9 if is_1d else 11
    figure, grid = style.panels(len(shown_fields), len(titles), height, width, sharex=True, sharey="row")

    points = np.flatnonzero(state.geometry.without_solids(_shown_nodes(state.geometry)))
    for index, row in zip(shown_fields, grid, strict=True):
        field = state.fields[index]
        label = style.as_text(f"{field.name} ({field.units})" if field.units else field.name)
        forecast = _as_written(outcome, state.values, index, points)
        analysis = _as_written(outcome, outcome.change.fields, index, points)
        reads_field = np.asarray(outcome.sensors.variables == index)
        if is_1d:
            _draw_profiles(row, outcome, forecast, analysis, reads_field)
            row[0].set_ylabel(label)
        else:
            _draw_maps(row, outcome, forecast, analysis, reads_field, label)
            row[0].set_ylabel(axis_names[1])

    for title, column in zip(titles, grid.T, strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel(axis_names[0])
    if is_1d:
        style.legend_above(figure)
    return figure


def _shown_fields(outcome: Outcome) -> list[int]:
    """Return the indices of the observed fields, and then of the others in which the members differ."""
    state = outcome.problem.state
    is_observed = np.zeros(len(state.fields), bool)
    if outcome.sensors.variables is not None:
        is_observed = np.isin(range(len(state.fields)), outcome.sensors.variables)
    candidates = np.flatnonzero(is_observed | state.varies).tolist()
    if not candidates:
        return [0]
    candidates.sort(key=lambda index: not is_observed[index])
    return candidates[:MOST_FIELDS]


def _shown_nodes(geometry: Geometry) -> np.ndarray:
    """Return for each node whether it is drawn. In 3D, only the middle slice is."""
    if len(geometry.nodes) > 2:
        return middle_slice(geometry.nodes[2])
    return np.ones(geometry.solid.size, bool)


def _as_written(outcome: Outcome, fields: np.ndarray, index: int, points: np.ndarray) -> np.ndarray:
    """Return one of the fields (member, field, point) at these points, in the form that its file has."""
    state = outcome.problem.state
    values = fields[:, index, points]
    form = state.fields[index].form
    if not form:
        return values
    sources = state.links[index].sources[points]
    return form.written(values, form.base[sources])


def _draw_profiles(
    row: np.ndarray, outcome: Outcome, forecast: np.ndarray, analysis: np.ndarray, reads_field: np.ndarray
) -> None:
    """Draw the members (member, point) of a 1D field, and the sensors that the mask `reads_field` marks."""
    geometry = outcome.problem.state.geometry
    (x,) = geometry.nodes
    order = np.argsort(x)
    panels.members(row[0], x[order], geometry.with_solids(forecast)[:, order], style.FORECAST, "Forecast")
    panels.members(row[1], x[order], geometry.with_solids(analysis)[:, order], style.ANALYSIS, "Analysis")

    observations = outcome.sensors.observations
    if not reads_field.any() or observations.positions is None:
        return
    low, high = row[0].get_ylim()
    distances = np.abs(observations.values - (low + high) / 2)
    shown = reads_field & (distances < WILD_READING * (high - low))
    places = observations.positions[0, shown]
    ends = places if observations.ends is None else observations.ends[0, shown]
    for axes in row:
        panels.sensors(axes, (places + ends) / 2, observations.values[shown], observations.sigma[shown])
        if observations.ends is not None:
            axes.hlines(observations.values[shown], places, ends, color=style.OBSERVED, linewidth=0.9)


def _draw_maps(
    row: np.ndarray,
    outcome: Outcome,
    forecast: np.ndarray,
    analysis: np.ndarray,
    reads_field: np.ndarray,
    label: str,
) -> None:
    """Draw the mean and spread of the members (member, point) and, in 2D, the field's sensors."""
    geometry = outcome.problem.state.geometry
    positions = outcome.sensors.observations.positions
    ends = outcome.sensors.observations.ends
    is_2d = len(geometry.nodes) == 2
    shown = _shown_nodes(geometry)
    plane = Plane(geometry.nodes[0][shown], geometry.nodes[1][shown])

    # Both are (stage, node), with NaN in the solids.
    means = np.full((2, shown.sum()), np.nan)
    spreads = np.full((2, shown.sum()), np.nan)
    is_fluid = geometry.numbers[shown] >= 0
    means[:, is_fluid] = np.mean([forecast, analysis], axis=1)
    spreads[:, is_fluid] = np.std([forecast, analysis], axis=1, ddof=1)

    for pair, maps, colour_map in [(row[:2], means, style.FIELD_MAP), (row[2:], spreads, style.ERROR_MAP)]:
        scale = {"cmap": colour_map, "vmin": np.nanmin(maps), "vmax": np.nanmax(maps)}
        for axes, values in zip(pair, maps, strict=True):
            image = plane.draw(axes, values, **scale)
            if is_2d and positions is not None:
                axes.plot(*positions[:, reads_field], ".", color=style.OBSERVED, markersize=3)
                if ends is not None:
                    lines = np.stack([positions, ends], axis=1)[..., reads_field]  # (axis, end, sensor)
                    axes.plot(*lines, color=style.OBSERVED, linewidth=0.7, scalex=False, scaley=False)
        pair[0].figure.colorbar(image, ax=pair, label=label)
