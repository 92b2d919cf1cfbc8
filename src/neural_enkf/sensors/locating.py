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
from neural_enkf.sensors.interpolation import SensorStencils, interpolation, joined_stencils
from neural_enkf.sensors.lines import line_means
from neural_enkf.sensors.tables.table import Table

UNKNOWN = -1  # in place of the index of a field
MOST_LISTED_FIELDS = 20  # in a message
FULL_TURN = 360  # degrees
LARGEST_LONGITUDE = 720  # a coordinate with larger values is not in degrees, whatever its name


class LocatedSensors(NamedTuple):
    """The sensors that read one field.

    Attributes:
        positions: Their places (axis, sensor), along the axes that the field has.
        ends: The far ends of their lines (axis, sensor). A point sensor ends where it stands.
        stencils: The state's points that each one reads, and their weights.
        bases: The base of the field's form, such as a bed's height, at each sensor (sensor,).
    """

    positions: np.ndarray
    ends: np.ndarray
    stencils: SensorStencils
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


def end_column(table: Table, site: Site, axis: str) -> str | None:
    """Return the name of the column that gives the lines' far ends along an axis, if the table has one."""
    # A forecast may call its own coordinates x1, x2 and x3.
    of_places = {position_column(table, site, other): other for other in site.positions}
    for name in (f"{position_column(table, site, axis)}2", f"{axis}2"):
        if not table.has(name):
            continue
        if name not in of_places:
            return name
        if table.has(of_places[name]):
            raise InputError(
                f"{table.source}: {name} may be the end of a line, or the forecast's coordinate for "
                f"{of_places[name]}; rename that coordinate"
            )
    return None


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
    positions, ends = _positions_and_ends(table, layout, site)
    _refuse_extra_axes(table, layout)
    nodes, weights, outside = _among_nodes(state, index, positions, ends)

    in_solid = np.abs(weights).sum(axis=1) == 0
    if outside.any() or in_solid.any():
        column = _first_position_column(table, layout, site)
        is_line = (positions != ends).any(axis=0)
        domain = f"the domain, where {_ranges(site)}"
        solid = f"a solid, where {layout.source} has no value"
        table.refuse(outside & ~is_line, column, f"places the sensor outside {domain}", OutsideError)
        table.refuse(in_solid & ~is_line, column, f"places the sensor in {solid}")
        label = "name" if table.has("name") else column
        table.refuse(outside, label, f"has a line that leaves {domain}", OutsideError)
        table.refuse(in_solid, label, f"has a line that lies wholly in {solid}")

    base_at_nodes = np.broadcast_to(field.base, link.known.shape)[nodes]
    known_weights = weights * link.known[nodes]  # a wall's zero adds nothing
    return LocatedSensors(
        positions=positions,
        ends=ends,
        stencils=SensorStencils(link.targets[nodes], known_weights, outside),
        bases=np.sum(weights * base_at_nodes, axis=1),
    )


def can_be_located(table: Table, layout: Layout, state: StackedFields, index: int) -> np.ndarray:
    """Mark the sensors whose place `locate` would accept. The arguments are the same."""
    positions, ends = _positions_and_ends(table, layout, state.fields[index].site)
    _, weights, outside = _among_nodes(state, index, positions, ends)
    return ~outside & weights.any(axis=1)


def _among_nodes(state: StackedFields, index: int, positions: np.ndarray, ends: np.ndarray) -> SensorStencils:
    """Return the stencils of point sensors and lines, in terms of the nodes of the field with this index."""
    site = state.fields[index].site
    known = state.links[index].known
    zeros = state.zero_at_walls[index]
    is_line = (positions != ends).any(axis=0)

    def of_nodes(stencils: SensorStencils, usable: np.ndarray) -> SensorStencils:
        owners = site.nodes.owners(usable)
        return stencils._replace(points=owners[owners >= 0][stencils.points])

    # A wall's zero is a value to interpolate towards. A solid's is none.
    usable = known | (zeros & state.fluid if site is state.main else zeros)
    at_points = interpolation(site.nodes.restricted(usable), positions[:, ~is_line])
    parts = [(~is_line, of_nodes(at_points, usable))]

    if is_line.any():
        # Zeros that look like a solid may be a region that the flow has yet to reach. A mean must count
        # them, or it would be over another length in each cycle.
        usable = known | zeros
        along_lines = line_means(site.nodes.restricted(usable), positions[:, is_line], ends[:, is_line])
        parts.append((is_line, of_nodes(along_lines, usable)))
    return joined_stencils(parts, is_line.size)


def _positions_and_ends(table: Table, layout: Layout, site: Site) -> tuple[np.ndarray, np.ndarray]:
    """Return the sensors' places and their lines' far ends, both (axis, sensor), along a site's axes."""
    positions = []
    ends = []
    for axis, coordinates in site.positions.items():
        named_site = site if table.has(position_column(table, site, axis)) else layout.main
        column = position_column(table, named_site, axis)
        position = table.numbers(column)
        table.refuse(~np.isfinite(position), column, "must be a number")

        end = position
        far_column = end_column(table, named_site, axis)
        if far_column:
            given = table.numbers(far_column)
            table.refuse(np.isinf(given), far_column, "must be a number, or empty")
            end = np.where(np.isnan(given), position, given)

        if layout.axes.is_longitude(site.names[axis]) and np.abs(coordinates).max() <= LARGEST_LONGITUDE:
            length = end - position
            position = _nearest_longitudes(position, coordinates)
            end = position + length
        positions.append(position)
        ends.append(end)
    return np.array(positions), np.array(ends)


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
