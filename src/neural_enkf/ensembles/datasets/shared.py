"""What all members have in common on a site: fields such as a bed, and the cells' volumes."""

import re
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.ensembles.datasets.layout import Layout, Site
from neural_enkf.ensembles.formats.conventions import is_real, physical

MEASURE = re.compile(r"(?i)area|vol|^v$|^d[xv]$")


class Shared(NamedTuple):
    name: str
    values: np.ndarray  # per node
    units: str


def differs(variable: xr.Variable, member: str, sound: np.ndarray) -> bool:
    if member not in variable.dims:
        return False
    first, *others = (variable.isel({member: index}) for index in sound)
    return not all(map(first.equals, others))


def shared_fields(layout: Layout, site: Site, sound: np.ndarray) -> list[Shared]:
    """Those that are not the same everywhere."""
    found = []
    for name, variable in layout.dataset.variables.items():
        spans = layout.axes.spans(str(name))
        if set(spans) != set(site.dimensions) or name in site.names.values() or not is_real(variable):
            continue
        if not differs(variable, layout.member, sound):
            first = variable.isel({layout.member: sound[0]}, missing_dims="ignore")
            values = physical(first.transpose(..., *site.dimensions)).ravel()
            if np.fmin.reduce(values) < np.fmax.reduce(values):
                found.append(Shared(str(name), values, str(variable.attrs.get("units", ""))))
    return found


def _widths(line: np.ndarray, has_ends: bool) -> np.ndarray:
    """Of cells around these middles, or of nodes of which the outermost stand on the walls."""
    widths = np.gradient(line)
    if has_ends:
        widths[[0, -1]] /= 2
    elif line.size > 3:
        widths[[0, -1]] = widths[[1, -2]] ** 2 / widths[[2, -3]]  # as a graded mesh goes on
    return widths


def volumes(site: Site, shared: list[Shared]) -> Iterator[np.ndarray]:
    """What the nodes' volumes may be, up to a factor. The likeliest come first."""
    positive = [own for own in shared if not (own.values < 0).any()]
    measures = [np.nan_to_num(own.values) for own in positive if MEASURE.search(own.name)]
    geometry, cells = site.nodes.geometry, site.nodes.cells
    if geometry.axes is None or len(geometry.axes) > 1:  # along a line, an area is the cross-section
        yield from measures

    def from_axes(has_ends: bool) -> np.ndarray:
        lines = [_widths(line, has_ends) for line in (geometry.axes or [])[::-1]]
        return reduce(np.multiply.outer, lines).ravel()[cells] if lines else np.ones(cells.size)

    yield (plain := from_axes(False))
    yield from_axes(True)
    for radius in site.positions.values() if len(site.positions) < 3 else ():
        for power in (1, 2)[: 3 - len(site.positions)] if radius.min() >= 0 else ():
            yield plain * radius.ravel() ** power  # around an axis, or around a point
    for own in positive:
        yield plain * np.nan_to_num(own.values)
