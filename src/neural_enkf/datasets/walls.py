"""Which cells are the same in all members because a wall holds them, and not because no front has come yet.

Still air and a dry bed end where the fastest member's front is, so only a few members differ beside
them. Beside a wall, most members do.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from neural_enkf.datasets.fields import Field
from neural_enkf.datasets.layout import Site
from neural_enkf.parallel import column_map, thread_map

FAINT = 1e-4  # of a field's largest value: a solver's ripples ahead of a front


class Neighbourhood:
    """Works on masks over a site's nodes."""

    def __init__(self, site: Site) -> None:
        self.geometry, self.cells = site.nodes.geometry, site.nodes.cells

    @cached_property
    def _links(self) -> csr_array:
        nodes = self.geometry.nodes.T
        count = min(2 * nodes.shape[1] + 3, len(nodes))
        others = KDTree(nodes).query(nodes, range(1, count + 1))[1]
        links = csr_array((np.ones(others.size, bool), (np.arange(len(nodes)).repeat(count), others.ravel())))
        return links + links.T

    def _on_grid(self, mask: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.geometry.solid.size, bool)
        whole[self.cells[mask]] = True
        return whole.reshape(self.geometry.shape or -1)

    def beside(self, mask: np.ndarray) -> np.ndarray:
        if self.geometry.shape:
            grown = (whole := self._on_grid(mask)).copy()
            for axis in range(whole.ndim):  # many times as fast as SciPy's dilation
                grown.swapaxes(0, axis)[1:] |= whole.swapaxes(0, axis)[:-1]
                grown.swapaxes(0, axis)[:-1] |= whole.swapaxes(0, axis)[1:]
            return grown.ravel()[self.cells]
        return self._links @ mask

    def joined_to(self, seeds: np.ndarray, within: np.ndarray) -> np.ndarray:
        if not (seeds & within).any():
            return np.zeros_like(within)
        if self.geometry.shape:
            labels = ndimage.label(self._on_grid(within))[0].ravel()[self.cells]
        else:
            labels = np.zeros(within.size, int)
            labels[within] = connected_components(self._links[within][:, within], directed=False)[1]
        seeded = np.zeros(labels.max() + 1, bool)
        seeded[labels[seeds & within]] = True
        return within & seeded[labels]

    @cached_property
    def faces(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The nodes on each side of a grid that is no seam, and those one layer further in."""
        if not (shape := self.geometry.shape):
            return []
        periods = self.geometry.periods[::-1] if self.geometry.axes is not None else [None] * len(shape)
        faces = []
        for axis, (count, period) in enumerate(zip(shape, periods, strict=True)):
            layers = np.arange(count, dtype=np.int32).reshape(-1, *[1] * (len(shape) - 1 - axis))
            layer = np.broadcast_to(layers, shape).ravel()[self.cells]
            for end, inner in () if period else ((0, 1), (count - 1, count - 2)):
                faces.append((np.flatnonzero(layer == end), np.flatnonzero(layer == inner)))
        return faces


def _census(field: Field, threads: int) -> list[np.ndarray]:
    """Per node: whether all members agree; how many of them are stirred; whether any is not zero."""

    def count(own: slice) -> tuple[np.ndarray, ...]:
        values = field.values[:, own]
        sizes = np.abs(values)
        stirred = (sizes > FAINT * field.size).sum(axis=0, dtype=np.uint16)
        return (values == values[0]).all(axis=0), stirred, (sizes > 0).any(axis=0)

    return list(map(np.concatenate, zip(*column_map(count, field.values, threads), strict=True)))


def held_cells(site: Site, fields: Sequence[Field], alone: bool, threads: int = 1) -> list[np.ndarray]:
    """Per field of a site, the nodes that must stay as they are.

    `alone` says that the state has no other fields, so that where all of these are zero, nothing is.
    """
    around, members = Neighbourhood(site), len(fields[0].values)
    census = {field: _census(field, threads) for field in fields}
    zero = {field: census[field][0] & (field.values[0] == 0) for field in fields}
    empty = np.all([zero[field] | np.isnan(field.values[0]) for field in fields], axis=0) & alone

    def held_at_zero(field: Field) -> np.ndarray:
        (_, stirred, nonzero), zeros = census[field], zero[field]
        if not zeros.any():
            return zeros
        most = around.beside(stirred >= max(members // 2 + 1, min(members, 4)))
        firm = zeros & (np.where(empty, around.beside(stirred == members), most) if empty.any() else most)
        firm |= around.joined_to(firm, zeros & ~empty & around.beside(stirred >= max(3, members / 4)))
        return zeros & ~around.joined_to(around.beside(nonzero), zeros & ~firm)

    def held_at_faces(field: Field) -> np.ndarray:
        values, fixed, own = field.values, census[field][0], np.zeros_like(empty)
        settled = fixed | np.isnan(values[0])
        for face, beside in around.faces if fixed.any() else ():
            if settled[face].all():
                inside = values[:, beside]
                driven = members > 4 and ((inside[1:] != inside[:-1]).mean(axis=0) > 0.75).any()
                own[face] |= fixed[face] & (driven | (zero[field][face] & ~empty[face]))
        return own

    held = thread_map(held_at_zero, fields, threads)
    solid = np.any(held, axis=0) & empty
    return [
        own | held_at_faces(field) | (solid & zero[field]) for own, field in zip(held, fields, strict=True)
    ]
