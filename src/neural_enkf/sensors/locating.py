"""Finding a table's sensors in a forecast: the field that each one reads, its place, and the points there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.datasets.axes import AXES
from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.layout import Layout, Site
from neural_enkf.ensembles.datasets.stacking import StackedFields
from neural_enkf.ensembles.formats.conventions import plain_name
from neural_enkf.errors import InputError, OutsideError
from neural_enkf.sensors.interpolation import interpolation
from neural_enkf.sensors.tables.table import Table

UNKNOWN = -1  # in place of the index of a field
MOST_LISTED_FIELDS = 20  # in a message
FULL_TURN = 360  # degrees
LARGEST_LONGITUDE = 720  # a coordinate with larger values is not in degrees, whatever its name


class LocatedSensors(NamedTuple):
    """The sensors that read one field.

    Attributes:
        positions: Their places (axis, sensor), along the axes that the field has.
        points: The state's points that each one reads (sensor, neighbour).
        weights: Those points' weights (sensor, neighbour).
        bases: The base of the field's form, such as a bed's height, at each sensor (sensor,).
    """

    positions: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    bases: np.ndarray


def field_indices(table: Table, fields: Sequence[Field], source: str) -> np.ndarray:
    """Return the index of the field that each row reads (row,), and refuse an unknown variable.

    Args:
        table: The sensors, with a column `variable`.
        fields: The state's fields.
        source: What messages call the forecast.
    """
    variables = table.texts("variable")
    index_of = {variable: _find_field(variable, fields) for variable in set(variables)}
    indices = np.array([index_of[variable] for variable in variables], int)

    listed = ", ".join(field.name for field in fields[:MOST_LISTED_FIELDS])
    if len(fields) > MOST_LISTED_FIELDS:
        listed += ", ..."
    vectors = [field.variable for field in fields if field.component]
    if any(index_of.get(vector) == UNKNOWN for vector in vectors):
        listed += " (a dimension with no coordinates counts components)"
    table.refuse(indices == UNKNOWN, "variable", f"is unknown; {source} has {listed}")
    return indices


def _find_field(variable: str, fields: Sequence[Field]) -> int:
    """Return the index of the field that a table calls `variable`, or UNKNOWN.

    A match in the same letter case comes before one in any case. Within each, a name comes before an alias.
    """
    for spelled in (str, str.lower):
        wanted = spelled(variable)
        names = [spelled(field.name) for field in fields]
        if variable in names or names.count(wanted) == 1:
            return names.index(wanted)

        with_alias = []
        for index, field in enumerate(fields):
            if any(spelled(alias) == wanted for alias in field.aliases):
                with_alias.append(index)
        if len(with_alias) == 1:
            return with_alias[0]
    return UNKNOWN


def position_column(table: Table, site: Site, axis: str) -> str:
    """Return the name of the column that gives the sensors' places along an axis.

    Args:
        table: The sensors.
        site: The nodes of a field. A column with the name of their coordinate is preferred.
        axis: x, y or z. This is also what is returned if the table has no such column.
    """
    coordinate = plain_name(site.names[axis]).lower()
    candidates = [coordinate, axis]
    if "lon" in coordinate:
        candidates += ["lon", "longitude"]
    if "lat" in coordinate:
        candidates += ["lat", "latitude"]

    for name in candidates:
        if table.has(name):
            return name
    return axis


def locate(table: Table, layout: Layout, state: StackedFields, index: int) -> LocatedSensors:
    """Locate sensors among their field's own nodes, and refuse any outside the domain or in a solid.

    Args:
        table: The sensors, which all read one field.
        layout: The forecast's layout.
        state: The forecast's fields.
        index: That field's index among them.
    """
    field = state.fields[index]
    site = field.site
    link = state.links[index]

    # A wall's zero is a value to interpolate towards. A solid's is none.
    at_walls = state.zero_at_walls[index]
    if site is state.main:
        at_walls = at_walls & state.fluid
    usable = link.known | at_walls
    geometry = site.nodes.restricted(usable)

    positions = _positions(table, layout, site)
    points, weights, outside = interpolation(geometry, positions)
    if outside.any():
        cause = f"places the sensor outside the domain, where {_ranges(site)}"
        table.refuse(outside, _first_position_column(table, layout, site), cause, OutsideError)
    in_solid = np.abs(weights).sum(axis=1) == 0
    if in_solid.any():
        cause = f"places the sensor in a solid, where {layout.source} has no value"
        table.refuse(in_solid, _first_position_column(table, layout, site), cause)

    node_of_point = geometry.without_solids(site.nodes.owners(usable))
    nodes = node_of_point[points]
    base_at_nodes = np.broadcast_to(field.base, link.known.shape)[nodes]
    return LocatedSensors(
        positions=positions,
        points=link.targets[nodes],
        weights=weights * link.known[nodes],  # a wall's zero adds nothing
        bases=np.sum(weights * base_at_nodes, axis=1),
    )


def _positions(table: Table, layout: Layout, site: Site) -> np.ndarray:
    """Return the sensors' places (axis, sensor), along the axes that a site has."""
    positions = []
    for axis, coordinates in site.positions.items():
        column = position_column(table, site, axis)
        if not table.has(column):
            column = position_column(table, layout.main, axis)
        position = table.numbers(column)
        table.refuse(~np.isfinite(position), column, "must be a number")
        if layout.axes.is_longitude(site.names[axis]) and np.abs(coordinates).max() <= LARGEST_LONGITUDE:
            position = _nearest_longitudes(position, coordinates)
        positions.append(position)
    _refuse_extra_axes(table, layout)
    return np.array(positions)


def _nearest_longitudes(longitudes: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Shift longitudes by whole turns, to lie as near as they can to the middle of the nodes' coordinates."""
    middle = (coordinates.min() + coordinates.max()) / 2
    turns = np.round((longitudes - middle) / FULL_TURN)
    return longitudes - FULL_TURN * turns


def _refuse_extra_axes(table: Table, layout: Layout) -> None:
    """Refuse sensors that differ along an axis which the forecast lacks."""
    used = set(layout.main.positions)
    for axis in layout.main.positions:
        used.add(position_column(table, layout.main, axis))

    for axis in AXES:
        if axis in used or not table.has(axis):
            continue
        numbers = table.numbers(axis)
        if np.unique(numbers[~np.isnan(numbers)]).size > 1:
            raise InputError(
                f"{table.source}: the column {axis} varies, but {layout.source} has no such axis"
            )


def _first_position_column(table: Table, layout: Layout, site: Site) -> str:
    """Return the column that a message about a sensor's place quotes."""
    columns = [position_column(table, site, axis) for axis in site.positions]
    columns += [position_column(table, layout.main, axis) for axis in layout.main.positions]
    return next(column for column in columns if table.has(column))


def _ranges(site: Site) -> str:
    """Say how far a site's nodes reach along each axis."""
    return ", ".join(
        f"{site.names[axis]} runs from {coordinates.min():.9g} to {coordinates.max():.9g}"
        for axis, coordinates in site.positions.items()
    )
