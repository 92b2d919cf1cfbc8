"""The picture that `neural-enkf analyse --plot` draws."""

import numpy as np
from matplotlib.figure import Figure

from neural_enkf.offline.analysis import Outcome
from neural_enkf.offline.layout import Layout
from neural_enkf.offline.sensors import Sensors
from neural_enkf.reporting import panels, style

MOST_VARIABLES = 8


def before_and_after(layout: Layout, sensors: Sensors, outcome: Outcome) -> Figure:
    variables, flat = layout.variables[:MOST_VARIABLES], len(layout.axes) == 1
    height = 0.7 + 2.1 * len(variables)
    figure, grid = style.panels(
        len(variables), 2 if flat else 4, height, 9 if flat else 11, sharex=True, sharey="row"
    )
    for index, (name, row) in enumerate(zip(variables, grid, strict=True)):
        units = layout.dataset[name].attrs.get("units")
        stages = [outcome.forecast.fields[:, index], outcome.fields[:, index]]
        draw = _profiles if flat else _maps
        draw(
            row,
            layout,
            stages,
            sensors,
            np.asarray(sensors.variables == index),
            f"{name} ({units})" if units else name,
        )
    titles = (
        ["Forecast", "Analysis"]
        if flat
        else ["Forecast mean", "Analysis mean", "Forecast spread", "Analysis spread"]
    )
    for title, column in zip(titles, grid.T, strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel(next(iter(layout.axes.values())))
    if flat:
        style.legend_above(figure)
    return figure


def _profiles(
    row: np.ndarray, layout: Layout, stages: list[np.ndarray], sensors: Sensors, seen: np.ndarray, label: str
) -> None:
    (x,) = layout.coordinates()
    order = np.argsort(x)
    looks = [(style.FORECAST, "Forecast"), (style.ANALYSIS, "Analysis")]
    for axes, fields, look in zip(row, stages, looks, strict=True):
        panels.members(axes, x[order], fields[:, order], *look)
    if seen.any() and sensors.positions is not None:
        # A wild observation must not flatten the picture.
        (low, high), values = row[0].get_ylim(), sensors.observations.values
        shown = seen & (np.abs(values - (low + high) / 2) < 3 * (high - low))
        for axes in row:
            panels.sensors(
                axes, sensors.positions[0, shown], values[shown], sensors.observations.sigma[shown]
            )
    row[0].set_ylabel(label)


def _maps(
    row: np.ndarray, layout: Layout, stages: list[np.ndarray], sensors: Sensors, seen: np.ndarray, label: str
) -> None:
    """In 3D, the slice through the middle."""
    x, y, *depth = layout.coordinates()
    shown = np.ones(x.size, bool)
    if depth:
        gap = np.abs(depth[0] - np.sort(depth[0])[x.size // 2])
        shown = gap <= (0 if layout.rising else np.quantile(gap, 0.1))
    means = [fields[:, shown].mean(axis=0) for fields in stages]
    spreads = [fields[:, shown].std(axis=0, ddof=1) for fields in stages]
    for pair, maps, colours in ((row[:2], means, style.FIELD_MAP), (row[2:], spreads, style.ERROR_MAP)):
        scale = {"cmap": colours, "vmin": np.min(maps), "vmax": np.max(maps), "rasterized": True}
        for axes, values in zip(pair, maps, strict=True):
            if layout.rising:
                columns, rows = np.unique(x), np.unique(y)
                image = axes.pcolormesh(columns, rows, values.reshape(rows.size, columns.size), **scale)
            else:
                image = axes.scatter(
                    x[shown], y[shown], c=values, s=max(1, 15_000 / values.size), linewidths=0, **scale
                )
            if sensors.positions is not None and not depth:
                axes.plot(*sensors.positions[:, seen], ".", color=style.OBSERVED, markersize=3)
        pair[0].figure.colorbar(image, ax=pair, label=label)
    row[0].set_ylabel(list(layout.axes.values())[1])
