"""What all members have in common on a site: fields such as a bed, and the cells' volumes."""

import re
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.layout import Layout, Site
from neural_enkf.ensembles.formats.conventions import is_real, physical

VOLUME_NAME = re.compile(r"(?i)area|vol|^v$|^d[xv]$")  # of a field that may hold the cells' sizes


class SharedField(NamedTuple):
    """A field that is the same in all sound members.

    Attributes:
        name: The name of its variable.
        values: Its value at each node of its site.
        units: Its units, or "" if the file gives none.
    """

    name: str
    values: np.ndarray
    units: str


def differs_between_members(variable: xr.Variable, member: str, sound: np.ndarray) -> bool:
    """Return whether a variable differs between the sound members.

    Args:
        variable: The variable.
        member: The name of the member dimension.
        sound: The indices of the sound members.
    """
    if member not in variable.dims:
        return False
    first, *others = [variable.isel({member: index}) for index in sound]
    return not all(first.equals(other) for other in others)


def shared_fields(layout: Layout, site: Site, sound: np.ndarray) -> list[SharedField]:
    """Return the real fields on a site that vary in space, but not between the members.

    Args:
        layout: The Dataset's layout.
        site: One of its sites. The site's own coordinates are left out.
        sound: The indices of the sound members.
    """
    found = []
    for name, variable in layout.dataset.variables.items():
        is_on_site = set(layout.axes.spans(str(name))) == set(site.dimensions)
        if not is_on_site or name in site.names.values() or not is_real(variable):
            continue
        if differs_between_members(variable, layout.member, sound):
            continue
        first_member = variable.isel({layout.member: sound[0]}, missing_dims="ignore")
        values = physical(first_member.transpose(..., *site.dimensions)).ravel()
        if np.fmin.reduce(values) < np.fmax.reduce(values):
            found.append(SharedField(str(name), values, str(variable.attrs.get("units", ""))))
    return found


def volume_guesses(site: Site, shared: list[SharedField]) -> Iterator[np.ndarray]:
    """Yield guesses at the volumes (node,) of a site's nodes, up to a factor. The likeliest come first.

    Args:
        site: The site.
        shared: The fields that the members share on it, which may be volumes or factors of them.
    """
    never_negative = [field for field in shared if not (field.values < 0).any()]
    axes = site.nodes.geometry.axes
    is_line = axes is not None and len(axes) == 1
    if not is_line:  # along a line, an area is the cross-section, which comes last
        for field in never_negative:
            if VOLUME_NAME.search(field.name):
                yield np.nan_to_num(field.values)

    cell_volumes = _grid_volumes(site, ends_on_walls=False)
    yield cell_volumes
    yield _grid_volumes(site, ends_on_walls=True)

    # A coordinate may be a radius: around an axis, or in one dimension also around a point.
    axis_count = len(site.positions)
    if axis_count < 3:
        for radius in site.positions.values():
            if radius.min() >= 0:
                yield cell_volumes * radius.ravel()
                if axis_count == 1:
                    yield cell_volumes * radius.ravel() ** 2

    for field in never_negative:
        yield cell_volumes * np.nan_to_num(field.values)


def _grid_volumes(site: Site, ends_on_walls: bool) -> np.ndarray:
    """Return each node's product of its widths along a rectilinear grid's axes, or ones on another mesh."""
    axes = site.nodes.geometry.axes
    cells = site.nodes.cells
    if not axes:
        return np.ones(cells.size)
    widths = [_widths(line, ends_on_walls) for line in reversed(axes)]
    return reduce(np.multiply.outer, widths).ravel()[cells]


def _widths(line: np.ndarray, ends_on_walls: bool) -> np.ndarray:
    """Return the width around each position of a line.

    The positions are the middles of cells. With `ends_on_walls`, the outermost stand on the walls instead.
    """
    widths = np.gradient(line)
    if ends_on_walls:
        widths[[0, -1]] /= 2
    elif line.size > 3:
        widths[[0, -1]] = widths[[1, -2]] ** 2 / widths[[2, -3]]  # a graded mesh goes on by the same ratio
    return widths
