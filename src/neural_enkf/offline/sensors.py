"""From an observation table to observations with their operator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from neural_enkf.errors import InputError
from neural_enkf.files.tables import EMPTY, Table
from neural_enkf.filters.observations import Observations, Operator, grid_neighbours, weighted_sensors
from neural_enkf.offline.layout import AXES, Layout

UserOperator = Callable[[xr.Dataset], np.typing.ArrayLike]


@dataclass(frozen=True)
class Sensors:
    """The table's rows at the forecast's time that hold a value."""

    table: Table
    observations: Observations
    missing: int
    variables: np.ndarray | None = None  # None with an operator of the user's
    positions: np.ndarray | None = None  # (axis, sensor)


def read_sensors(table: Table, layout: Layout, time: object, operator: UserOperator | None) -> Sensors:
    now = _at_one_time(table, layout, time)
    alive = now.copy()
    alive[now] = ~np.isnan(table.where(now).numbers("value"))
    missing, table = int(now.sum() - alive.sum()), table.where(alive)
    values, sigma = table.numbers("value"), table.numbers("sigma")
    table.refuse(np.isinf(values), "value", "is infinite; leave it empty for a dead sensor")
    table.refuse(~((sigma > 0) & np.isfinite(sigma)), "sigma", "must be a number above zero")
    if operator:
        return Sensors(table, Observations(values, sigma, _user_operator(operator, layout, alive)), missing)

    variables, positions = _variables(table, layout), _positions(table, layout)
    locate = _on_grid if layout.rising else _among_points
    return Sensors(
        table,
        Observations(values, sigma, locate(table, layout, positions, variables)),
        missing,
        variables,
        positions,
    )


def _same_time(table: Table, time: object) -> np.ndarray:
    try:
        wanted = float(str(time))
    except ValueError:
        dates = pd.to_datetime(
            pd.Series([str(time), *table.texts("time")]), errors="coerce", format="ISO8601", utc=True
        )
        return (dates.iloc[1:] == dates.iloc[0]).to_numpy()
    times = table.numbers("time")
    # The nearest, within what float32 keeps of a time.
    gaps = np.nan_to_num(np.abs(times - wanted), nan=np.inf)
    return (gaps == gaps.min()) & (gaps <= 1e-6 * abs(wanted))


def _at_one_time(table: Table, layout: Layout, time: object) -> np.ndarray:
    everything = np.ones(len(table.cells), bool)
    if "time" not in table.cells.columns:
        return everything
    texts = table.texts("time")
    undated = np.array([text.lower() in EMPTY for text in texts], bool)
    try:
        times = [f"{number:.15g}" for number in table.numbers("time")]
    except InputError:
        times = texts
    distinct = list(dict.fromkeys(np.array(times)[~undated]))
    if not distinct or (time is None and len(distinct) == 1):
        return everything
    table.refuse(undated & ~np.isnan(table.numbers("value")), "time", "is empty, though other rows have one")
    listed = ", ".join(distinct[:5]) + (", ..." if len(distinct) > 5 else "")
    if time is None:
        stamps = [name for name in layout.dataset.variables if str(name).lower() in ("time", "t")]
        if not stamps or np.unique(layout.dataset[stamps[0]].values).size != 1:
            raise InputError(
                f"{table.source}: has several times ({listed}), and the forecast names none; "
                "choose with --time"
            )
        stamp = layout.dataset[stamps[0]].variable
        if times is texts:  # dates
            stamp = xr.decode_cf(xr.Dataset({"stamp": stamp}))["stamp"].variable
        time = stamp.values.ravel()[0]
    if not (same := _same_time(table, time)).any():
        raise InputError(f"{table.source}: no row has the time {time} (found: {listed}); choose with --time")
    return same


def _variables(table: Table, layout: Layout) -> np.ndarray:
    lower = [name.lower() for name in layout.variables]
    known = {name: index for index, name in enumerate(lower) if lower.count(name) == 1}
    known |= {name: index for index, name in enumerate(layout.variables)}
    found = np.array([known.get(name, known.get(name.lower(), -1)) for name in table.texts("variable")], int)
    table.refuse(found < 0, "variable", f"is unknown; {layout.source} has {', '.join(layout.variables)}")
    return found


def _column_for(table: Table, axis: str, coordinate: str) -> str:
    return coordinate.lower() if coordinate.lower() in table.cells.columns else axis


def _positions(table: Table, layout: Layout) -> np.ndarray:
    columns = [_column_for(table, axis, coordinate) for axis, coordinate in layout.axes.items()]
    positions = np.array([table.numbers(column) for column in columns])
    for column, row in zip(columns, positions, strict=True):
        table.refuse(~np.isfinite(row), column, "must be a number")
    for axis in set(AXES) & set(table.cells.columns) - set(columns):
        numbers = table.numbers(axis)
        if np.unique(numbers[~np.isnan(numbers)]).size > 1:
            raise InputError(
                f"{table.source}: the column {axis} varies, but {layout.source} has no such axis"
            )
    return positions


def _on_grid(table: Table, layout: Layout, positions: np.ndarray, variables: np.ndarray) -> Operator:
    axes = [np.sort(layout.dataset[name].values).astype(float) for name in layout.axes.values()]
    for (letter, name), axis, position in zip(layout.axes.items(), axes, positions, strict=True):
        # The outermost points may be the centres of cells, whose walls are half a cell further out.
        low, high = axis[0] - 0.501 * (axis[1] - axis[0]), axis[-1] + 0.501 * (axis[-1] - axis[-2])
        cause = f"is outside the domain, whose {name} runs from {axis[0]:.9g} to {axis[-1]:.9g}"
        table.refuse((position < low) | (position > high), _column_for(table, letter, name), cause)
    return weighted_sensors(variables, *grid_neighbours(layout.geometry(), positions))


def _among_points(table: Table, layout: Layout, positions: np.ndarray, variables: np.ndarray) -> Operator:
    """Inverse-square weights on the nearest points, which never overshoot at a shock."""
    coordinates = layout.coordinates()
    extent = np.ptp(coordinates, axis=1, keepdims=True)
    extent[extent == 0] = extent.max()
    tree = KDTree((coordinates / extent).T)
    count = min(len(coordinates) + 1, tree.n)
    distances, neighbours = tree.query((positions / extent).T, k=range(1, count + 1))
    spacing = tree.query(tree.data[neighbours], k=[min(2**count, tree.n)])[0].max(axis=(1, 2), initial=0)
    beyond = np.maximum(
        coordinates.min(axis=1)[:, None] - positions, positions - coordinates.max(axis=1)[:, None]
    )
    outside = (distances[:, 0] > 2 * spacing) | ((beyond / extent).max(axis=0) > 0.5 * spacing)
    column = _column_for(table, *next(iter(layout.axes.items())))
    table.refuse(outside, column, f"is outside the domain: no point of {layout.source} is near this sensor")
    weights = 1 / np.maximum(distances, 1e-15) ** 2
    return weighted_sensors(variables, neighbours, weights / weights.sum(axis=1, keepdims=True))


def _user_operator(operator: UserOperator, layout: Layout, alive: np.ndarray) -> Operator:
    def apply(fields: np.ndarray) -> np.ndarray:
        ensemble = layout.with_fields(fields, [True] * len(layout.variables))
        predicted = []
        for member, name in enumerate(layout.member_names):
            values = np.asarray(operator(ensemble.isel({layout.member: member})), float).ravel()
            if values.size != alive.size:
                raise InputError(f"operator: gave {values.size} values for the table's {alive.size} rows")
            if not np.isfinite(values[alive]).all():
                raise InputError(f"operator: gave NaN or infinity for member {name}")
            predicted.append(values[alive])
        return np.array(predicted)

    return Operator(slice(None), apply)
