"""Pictures of a run's analysed fields, at the end and over time.

Each has a row per field. In a row of maps, each panel is one view: the mean, a member, the truth or the
spread.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import style
from neural_enkf.reports.pictures.bands import band
from neural_enkf.reports.pictures.maps import Plane
from neural_enkf.reports.pictures.shown_fields import MEAN, MEMBER, SPREAD, TRUTH, ShownFields

MOST_FRAMES = 20  # the times that a 2D run is shown at
MOST_PIXELS = 300  # along x in a diagram of space and time, which has half as many along the time


def space_and_time(fields: ShownFields) -> Figure:
    """Draw 1D fields as diagrams of space and time, with a row of pixels for each analysis."""
    x = fields.coordinates[0]
    times = fields.states.time.values
    nodes = np.argsort(x)[_evenly_spaced(x.size, MOST_PIXELS)]
    cycles = _evenly_spaced(times.size, MOST_PIXELS // 2)
    x_edges = _cell_edges(x[nodes])
    time_edges = _cell_edges(times[cycles])
    views_by_name = {name: fields.over(name, cycles, nodes) for name in fields.names}

    columns = len(views_by_name[fields.names[0]])
    figure, grid = _labelled_grid(fields, columns, row_height=2.2, y_label=style.time_label(fields.units))
    for row, (name, views) in zip(grid, views_by_name.items(), strict=True):
        scales = _colour_scales(views)
        images = {}
        for axes, title in zip(row, views, strict=True):
            images[title] = axes.pcolormesh(x_edges, time_edges, views[title], **scales[title])
        _add_titles_and_colour_bars(row, style.label(name, fields.units), images)
    return figure


def frames(fields: ShownFields, most: int = MOST_FRAMES) -> Iterator[tuple[float, Figure]]:
    """Yield the time and the maps of 2D fields, for up to `most` analyses that include the last.

    The figure is always the same object, so save it before asking for the next.
    """
    states = fields.states
    plane = Plane(*fields.coordinates)
    cycles = _evenly_spaced(states.time.size, most)
    views_by_name = {name: fields.over(name, cycles, slice(None)) for name in fields.names}

    columns = len(views_by_name[fields.names[0]])
    aspect = np.clip(np.ptp(plane.y) / np.ptp(plane.x), 0.4, 1.2)
    row_height = 0.3 + 8.6 / columns * aspect
    figure, grid = _labelled_grid(fields, columns, row_height, y_label=style.label("y", fields.units))
    images_by_name = {}
    for row, (name, views) in zip(grid, views_by_name.items(), strict=True):
        scales = _colour_scales(views)
        images = {}
        for axes, title in zip(row, views, strict=True):
            images[title] = plane.draw(axes, views[title][0], **scales[title])
        if "sensor_z" not in states:
            row[0].plot(states.sensor_x, states.sensor_y, ".", color=style.OBSERVED, markersize=4)
            if "sensor_x2" in states:
                lines = [[states.sensor_x, states.sensor_x2], [states.sensor_y, states.sensor_y2]]
                row[0].plot(*np.array(lines), color=style.OBSERVED, linewidth=0.7, scalex=False, scaley=False)
        _add_titles_and_colour_bars(row, style.label(name, fields.units), images)
        images_by_name[name] = images

    for frame, cycle in enumerate(cycles):
        for name, images in images_by_name.items():
            for title, image in images.items():
                values = views_by_name[name][title][frame]
                image.set_array(plane.arranged(values))
        yield float(states.time[cycle]), figure
        figure.set_layout_engine("none")  # the first frame's layout serves them all


def last_analysis(fields: ShownFields) -> Figure:
    """Draw the fields at the run's end: as curves in 1D, and otherwise as maps."""
    if len(fields.coordinates) > 1:
        _, figure = next(frames(fields, most=1))
        return figure

    count = len(fields.names)
    figure, grid = style.panels(count, 1, height=0.7 + 2 * count, width=7, sharex=True)
    order = np.argsort(fields.coordinates[0])
    x = fields.coordinates[0][order]
    for name, axes in zip(fields.names, grid[:, 0], strict=True):
        views = {title: values[order] for title, values in fields.at(name, -1).items()}
        band(axes, x, views[MEAN], views[SPREAD], style.ANALYSIS, "Analysis, with its 90% band")
        if MEMBER in views:
            axes.plot(x, views[MEMBER], color=style.ORANGE, linewidth=1, label=MEMBER)
        if TRUTH in views:
            axes.plot(x, views[TRUTH], color=style.TRUTH, linewidth=1, label=TRUTH)
        axes.set_ylabel(style.label(name, fields.units))
    grid[-1, 0].set_xlabel(style.label("x", fields.units))
    style.legend_above(figure)
    return figure


def _evenly_spaced(count: int, most: int) -> np.ndarray:
    """Return up to `most` evenly spaced indices of `count` items, in order and with the last among them."""
    from_the_last = np.linspace(count - 1, 0, most)
    return np.unique(from_the_last.round().astype(int))


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of the cells around ascending centres."""
    if centres.size == 1:
        # A single cell has no neighbour to take its width from.
        half_width = 1 if centres[0] == 0 else np.abs(centres) / 10
        return np.concatenate([centres - half_width, centres + half_width])
    half_gaps = np.diff(centres) / 2
    first = centres[0] - half_gaps[0]
    inner = centres[:-1] + half_gaps
    last = centres[-1] + half_gaps[-1]
    return np.concatenate([[first], inner, [last]])


def _colour_scales(views: dict[str, np.ndarray]) -> dict[str, dict[str, Any]]:
    """Return matplotlib's colour scale for each view. The spread has its own, and the rest share one."""
    fields = [values for title, values in views.items() if title != SPREAD]
    shared = {"cmap": style.FIELD_MAP, "vmin": np.nanmin(fields), "vmax": np.nanmax(fields)}
    scales = dict.fromkeys(views, shared)
    scales[SPREAD] = {"cmap": style.ERROR_MAP, "vmin": 0, "vmax": np.nanmax(views[SPREAD])}
    return scales


def _labelled_grid(
    fields: ShownFields, columns: int, row_height: float, y_label: str
) -> tuple[Figure, np.ndarray]:
    rows = len(fields.names)
    height = 0.8 + row_height * rows
    figure, grid = style.panels(rows, columns, height, width=11, sharex=True, sharey=True)
    for axes in grid[-1]:
        axes.set_xlabel(style.label("x", fields.units))
    for axes in grid[:, 0]:
        axes.set_ylabel(y_label)
    return figure, grid


def _add_titles_and_colour_bars(row: np.ndarray, label: str, images: dict[str, Collection]) -> None:
    for axes, title in zip(row, images, strict=True):
        axes.set_title(f"{title} of {label}")
    figure = row[0].figure
    figure.colorbar(images[MEAN], ax=row[-2])
    figure.colorbar(images[SPREAD], ax=row[-1])
