"""A run's analysed fields: at the end, and over time."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from neural_enkf.reports.pictures import style
from neural_enkf.reports.pictures.maps import Plane, middle_slice
from neural_enkf.reports.pictures.solver_pictures import band
from neural_enkf.runs.results import Result

MOST_FIELDS, MOST_FRAMES, MOST_PIXELS = 4, 20, 300
MEAN, MEMBER, TRUTH, SPREAD = "Mean", "One member", "Truth", "Spread"


class Fields:
    """Those in which the members differ: observed ones first, and components last. In 3D, a slice."""

    def __init__(self, result: Result, most: int = MOST_FIELDS) -> None:
        self.states = states = result.states.isel(stage=1)
        self.axes = [axis for axis in "xyz" if f"sensor_{axis}" in states and axis in states]
        places = xr.broadcast(*(states[axis] for axis in self.axes))
        self.space, self.places = places[0].dims if places else (), [own.values.ravel() for own in places]
        self.shown = middle_slice(self.places.pop()) if len(places) > 2 else slice(None)
        self.places = [own[self.shown] for own in self.places]
        observed = set(states.sensor_variable.values) if "sensor_variable" in states else set()
        names = sorted(
            map(str, states["variable"].values), key=lambda name: (name not in observed, name[-1].isdigit())
        )
        stored = {name: states[name if name in states else f"{name}_spread"] for name in names}
        names = [
            name for name, own in stored.items() if set(own.dims) - {"cycle", "member"} == set(self.space)
        ]
        self.names = [name for name in names if np.nanmax(self.at(name, -1)[SPREAD], initial=0) > 1e-12][
            :most
        ]

    def at(self, name: str, cycle: int) -> dict[str, np.ndarray]:
        """By title, the values per node. The member is the first that lasts to the end."""
        now = self.states.isel(cycle=cycle)
        if name in now:
            members = now[name].load()
            alive = int(self.states[name][-1].notnull().any(self.space).values.argmax())
            arrays = {MEAN: members.mean("member"), MEMBER: members[alive]}
            squares = ((members - arrays[MEAN]) ** 2).sum("member", min_count=2)
            spread = (squares / (members.count("member") - 1)) ** 0.5
        else:
            arrays, spread = {MEAN: now[f"{name}_average"]}, now[f"{name}_spread"]
        arrays |= {TRUTH: now[f"{name}_true"]} if f"{name}_true" in now else {}
        arrays[SPREAD] = spread
        return {title: own.transpose(*self.space).values.ravel()[self.shown] for title, own in arrays.items()}

    def over(self, name: str, cycles: np.ndarray, nodes: np.ndarray | slice) -> dict[str, np.ndarray]:
        """The same, as (cycle, node)."""
        each = [{title: own[nodes] for title, own in self.at(name, cycle).items()} for cycle in cycles]
        return {title: np.array([own[title] for own in each]) for title in each[0]}


def _some(count: int, most: int) -> np.ndarray:
    """Evenly spaced indices, with the last among them."""
    return np.unique(np.linspace(count - 1, 0, most).round().astype(int))


def _scales(values: dict[str, np.ndarray]) -> dict[str, dict]:
    fields = [own for title, own in values.items() if title != SPREAD]
    shared = {"cmap": style.FIELD_MAP, "vmin": np.nanmin(fields), "vmax": np.nanmax(fields)}
    spread = {"cmap": style.ERROR_MAP, "vmin": 0, "vmax": np.nanmax(values[SPREAD])}
    return dict.fromkeys(values, shared) | {SPREAD: spread}


def _grid(fields: Fields, columns: int, height: float, labels: tuple[str, str]) -> tuple[Figure, np.ndarray]:
    rows = len(fields.names)
    figure, grid = style.panels(rows, columns, 0.8 + height * rows, 11, sharex=True, sharey=True)
    for axes in grid[-1]:
        axes.set_xlabel(labels[0])
    for axes in grid[:, 0]:
        axes.set_ylabel(labels[1])
    return figure, grid


def _finish(row: np.ndarray, name: str, images: dict[str, Collection]) -> None:
    for axes, title in zip(row, images, strict=True):
        axes.set_title(f"{title} of {style.as_text(name)}")
    row[0].figure.colorbar(images[MEAN], ax=row[-2])
    row[0].figure.colorbar(images[SPREAD], ax=row[-1])


def _edges(middles: np.ndarray) -> np.ndarray:
    halves = np.diff(middles) / 2 if middles.size > 1 else np.abs(middles) / 10 + (middles == 0)
    return np.r_[middles[0] - halves[0], middles[:-1] + halves[: middles.size - 1], middles[-1] + halves[-1]]


def space_and_time(fields: Fields) -> Figure:
    """In 1D, with a row for each analysis."""
    order = np.argsort(fields.places[0])[_some(fields.places[0].size, MOST_PIXELS)]
    cycles = _some(fields.states.time.size, MOST_PIXELS // 2)
    edges, times = _edges(fields.places[0][order]), _edges(fields.states.time.values[cycles])
    each = {name: fields.over(name, cycles, order) for name in fields.names}
    figure, grid = _grid(fields, len(each[fields.names[0]]), 2.2, ("x", "Time"))
    for row, (name, values) in zip(grid, each.items(), strict=True):
        images = {
            title: axes.pcolormesh(edges, times, values[title], **scale)
            for axes, (title, scale) in zip(row, _scales(values).items(), strict=True)
        }
        _finish(row, name, images)
    return figure


def frames(fields: Fields, most: int = MOST_FRAMES) -> Iterator[tuple[float, Figure]]:
    """In 2D: one figure, which shows each time in turn."""
    count, plane, states = fields.states.time.size, Plane(*fields.places), fields.states
    cycles = _some(count, most)
    each = {name: fields.over(name, cycles, slice(None)) for name in fields.names}
    shape = np.clip(np.ptp(plane.y) / np.ptp(plane.x), 0.4, 1.2)
    columns, images = len(each[fields.names[0]]), {}
    figure, grid = _grid(fields, columns, 0.3 + 8.6 / columns * shape, ("x", "y"))
    for row, (name, values) in zip(grid, each.items(), strict=True):
        scales = zip(row, _scales(values).items(), strict=True)
        images[name] = {title: plane.draw(axes, values[title][0], **scale) for axes, (title, scale) in scales}
        if "sensor_z" not in states:
            row[0].plot(states.sensor_x, states.sensor_y, ".", color=style.OBSERVED, markersize=4)
        _finish(row, name, images[name])
    for index, cycle in enumerate(cycles):
        for name, own in images.items():
            for title, image in own.items():
                image.set_array(plane.arranged(each[name][title][index]))
        yield float(states.time[cycle]), figure
        figure.set_layout_engine("none")


def last(fields: Fields) -> Figure:
    if len(fields.places) > 1:
        return next(frames(fields, 1))[1]
    figure, grid = style.panels(len(fields.names), 1, 0.7 + 2 * len(fields.names), 7, sharex=True)
    order = np.argsort(fields.places[0])
    for name, (axes,) in zip(fields.names, grid, strict=True):
        x, values = fields.places[0][order], {title: own[order] for title, own in fields.at(name, -1).items()}
        band(axes, x, values[MEAN], values[SPREAD], style.ANALYSIS, "Analysis, with its 90% band")
        for title, colour in ((MEMBER, style.ORANGE), (TRUTH, style.TRUTH)):
            if title in values:
                axes.plot(x, values[title], color=colour, linewidth=1, label=title)
        axes.set_ylabel(style.as_text(name))
    grid[-1, 0].set_xlabel("x")
    style.legend_above(figure)
    return figure
