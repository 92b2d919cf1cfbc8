"""From the rows of a table to observations with their operator."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.axes import AXES
from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.forms import Form
from neural_enkf.ensembles.datasets.layout import Layout, Site
from neural_enkf.ensembles.datasets.stacking import StackedFields
from neural_enkf.ensembles.formats.conventions import plain_name
from neural_enkf.ensembles.problem import Observed, Problem
from neural_enkf.errors import InputError, OutsideError, Warn
from neural_enkf.sensors.interpolation import interpolation
from neural_enkf.sensors.observations import Observations, Operator, weighted_sensors
from neural_enkf.sensors.tables.table import Table
from neural_enkf.sensors.tables.units import in_axis_unit, in_fields_units

UserOperator = Callable[[xr.Dataset], np.typing.ArrayLike]
INSTRUMENT_COLUMNS = ("zero_std", "gain_std", "response_time", "saturation_low", "saturation_high")


@dataclass(frozen=True)
class Sensors:
    """The rows that hold a value."""

    table: Table
    observations: Observations
    variables: np.ndarray | None = None  # None with an operator of the user's
    drawn: bool = False  # from a true run, so that none of them is in doubt
    forms: Sequence[Form | None] = ()  # of the state's fields
    bases: np.ndarray | None = None  # of those forms, at each sensor

    def where(self, keep: np.ndarray) -> "Sensors":
        assert self.variables is not None and self.bases is not None
        own = {"variables": self.variables[keep], "bases": self.bases[keep]}
        return replace(self, table=self.table.where(keep), observations=self.observations.where(keep), **own)

    def converted(
        self, values: np.ndarray, how: Callable[[Form, np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Values (..., sensor), by `Form.analysed` or `Form.written`."""
        for index, form in enumerate(self.forms):
            if form and self.bases is not None:
                values = np.where(
                    (self.variables == index) & ~np.isnan(values), how(form, values, self.bases), values
                )
        return values

    def in_forms(self) -> Observations:
        """As the operator reads them of the state."""
        return replace(self.observations, values=self.converted(self.observations.values, Form.analysed))


def readings(table: Table) -> tuple[np.ndarray, np.ndarray]:
    values, sigma = table.numbers("value"), table.numbers("sigma")
    table.refuse(np.isinf(values), "value", "is infinite; leave it empty for a dead sensor")
    table.refuse(~((sigma > 0) & np.isfinite(sigma)), "sigma", "must be a number above zero")
    return values, sigma


def instrument_columns(table: Table) -> dict[str, str]:
    """By their keys. A header may have spaces or hyphens for the underscores."""
    columns = {re.sub(r"[ -]", "_", name): name for name in table.cells.columns}
    return {key: columns[key] for key in INSTRUMENT_COLUMNS if key in columns}


def require_ideal(table: Table) -> None:
    for column in instrument_columns(table).values():
        cause = "is heeded only by a smoother in a run, and one analysis would silently ignore it"
        table.refuse(np.nan_to_num(table.numbers(column)) != 0, column, cause)


def placed_sensors(table: Table, layout: Layout, state: StackedFields, warn: Warn) -> Sensors:
    variables = _variables(table, state.fields, layout.source)
    values, sigma = in_fields_units(
        table, *readings(table), [state.fields[index] for index in variables], warn
    )
    for axis, name in layout.main.names.items():
        unit = str(layout.dataset.variables[name].attrs.get("units", ""))
        table = in_axis_unit(table, _column(table, layout.main, axis), unit, warn)
    parts = {}
    for index in np.unique(variables):
        parts[index] = _stencils(table.where(variables == index), layout, state, index)
    width = max((points.shape[1] for points, *_ in parts.values()), default=1)
    neighbours, weights = np.zeros((values.size, width), int), np.zeros((values.size, width))
    bases = np.zeros(values.size)
    for index, (points, shares, base) in parts.items():
        rows = variables == index
        bases[rows] = base
        neighbours[rows], weights[rows, : points.shape[1]] = (
            points[:, np.arange(width) % points.shape[1]],
            shares,
        )
    positions = state.geometry.coordinates_of(neighbours[np.arange(values.size), weights.argmax(axis=1)])
    for index in parts:
        site, rows = state.fields[index].site, variables == index
        positions[np.ix_([list(layout.main.positions).index(axis) for axis in site.positions], rows)] = (
            _positions(table.where(rows), layout, site)
        )
    return Sensors(
        table,
        Observations(values, sigma, weighted_sensors(variables, neighbours, weights), positions),
        variables,
        forms=[field.form for field in state.fields],
        bases=bases,
    )


def _variables(table: Table, fields: Sequence[Field], source: str) -> np.ndarray:
    def find(text: str) -> int:
        """By its name before another, and in its own letter case before any."""
        for fold in (str, str.lower):
            if (names := [fold(field.name) for field in fields]).count(fold(text)) == 1 or text in names:
                return names.index(fold(text))
            if (
                len(found := [i for i, field in enumerate(fields) if fold(text) in map(fold, field.aliases)])
                == 1
            ):
                return found[0]
        return -1

    texts = table.texts("variable")
    known = {text: find(text) for text in set(texts)}
    found = np.array([known[text] for text in texts], int)
    listed = ", ".join(field.name for field in fields[:20]) + (", ..." if len(fields) > 20 else "")
    if any(field.component and known.get(field.variable) == -1 for field in fields):
        listed += " (a dimension with no coordinates counts components)"
    table.refuse(found < 0, "variable", f"is unknown; {source} has {listed}")
    return found


def _column(table: Table, site: Site, axis: str) -> str:
    own = plain_name(site.names[axis]).lower()
    spellings = {"lon": ("lon", "longitude"), "lat": ("lat", "latitude")}
    others = [name for part, names in spellings.items() if part in own for name in names]
    return next((name for name in (own, axis, *others) if name in table.cells.columns), axis)


def _positions(table: Table, layout: Layout, site: Site) -> np.ndarray:
    """(axis, sensor)"""
    positions = []
    for axis, nodes in site.positions.items():
        column = _column(table, site, axis)
        if column not in table.cells.columns:
            column = _column(table, layout.main, axis)
        row = table.numbers(column)
        table.refuse(~np.isfinite(row), column, "must be a number")
        if layout.axes.is_longitude(site.names[axis]) and np.abs(nodes).max() <= 720:
            row = row - 360 * np.round((row - (nodes.min() + nodes.max()) / 2) / 360)
        positions.append(row)
    used = {_column(table, layout.main, axis) for axis in layout.main.positions} | set(layout.main.positions)
    for axis in set(AXES) & set(table.cells.columns) - used:
        numbers = table.numbers(axis)
        if np.unique(numbers[~np.isnan(numbers)]).size > 1:
            raise InputError(
                f"{table.source}: the column {axis} varies, but {layout.source} has no such axis"
            )
    return np.array(positions)


def _stencils(table: Table, layout: Layout, state: StackedFields, index: int) -> tuple[np.ndarray, ...]:
    """Points, weights and base, from the field's own nodes. A wall's zero is a value; a solid's is none."""
    site, link = state.fields[index].site, state.links[index]
    usable = link.known | (state.zero_at_walls[index] & (state.fluid if site is state.main else True))
    geometry = site.nodes.restricted(usable)
    points, weights, outside = interpolation(geometry, _positions(table, layout, site))
    column = next(
        c
        for s in (site, layout.main)
        for axis in s.positions
        if (c := _column(table, s, axis)) in table.cells.columns
    )
    ranges = ", ".join(
        f"{site.names[axis]} runs from {at.min():.9g} to {at.max():.9g}"
        for axis, at in site.positions.items()
    )
    table.refuse(outside, column, f"places the sensor outside the domain, where {ranges}", OutsideError)
    table.refuse(
        np.abs(weights).sum(axis=1) == 0,
        column,
        f"places the sensor in a solid, where {layout.source} has no value",
    )
    nodes = geometry.without_solids(site.nodes.owners(usable))[points]
    base = np.broadcast_to(state.fields[index].base, link.known.shape)[nodes]
    return link.targets[nodes], weights * link.known[nodes], np.sum(weights * base, axis=1)


def operated_sensors(
    table: Table,
    alive: np.ndarray,
    operator: UserOperator,
    members_of: Callable[[np.ndarray], dict[str, xr.Dataset]],
) -> Sensors:
    """The operator gives a value for each of the table's rows, of which `alive` are used."""

    def apply(fields: np.ndarray) -> np.ndarray:
        predicted = []
        for name, member in members_of(fields).items():
            values = np.asarray(operator(member), float).ravel()
            if values.size != alive.size:
                raise InputError(f"operator: gave {values.size} values for the table's {alive.size} rows")
            if not np.isfinite(values[alive]).all():
                raise InputError(f"operator: gave NaN or infinity for member {name}")
            predicted.append(values[alive])
        return np.array(predicted)

    return Sensors(table, Observations(*readings(table), Operator(slice(None), apply)))


def observed_by(table: Table) -> Observed:
    """Return what the state's layout needs to know of a table of sensors."""
    return Observed(list(dict.fromkeys(table.texts("variable"))), list(table.cells.columns))


def sensors_of_rows(
    problem: Problem, table: Table, now: np.ndarray, operator: UserOperator | None, warn: Warn
) -> Sensors:
    """Return the sensors of those rows that are marked in `now` and hold a value."""
    alive = now.copy()
    alive[now] = ~np.isnan(table.where(now).numbers("value"))
    if operator:
        return operated_sensors(table.where(alive), alive, operator, problem.each_member)
    return placed_sensors(table.where(alive), problem.layout, problem.state, warn)
