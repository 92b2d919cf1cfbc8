"""Which cells are the same in all members because a wall holds them, and not because no front has come yet.

Still air and a dry bed end where the fastest member's front is, so only a few members differ beside
them. Beside a wall, most members do.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from neural_enkf.datasets.layout import Site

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
            return ndimage.binary_dilation(self._on_grid(mask)).ravel()[self.cells]
        return self._links @ mask

    def joined_to(self, seeds: np.ndarray, within: np.ndarray) -> np.ndarray:
        if self.geometry.shape:
            labels = ndimage.label(self._on_grid(within))[0].ravel()[self.cells]
        else:
            labels = np.zeros(within.size, int)
            labels[within] = connected_components(self._links[within][:, within], directed=False)[1]
        return within & np.isin(labels, labels[seeds & within])

    def faces(self) -> Iterator[np.ndarray]:
        """The sides of a grid that are no seams."""
        shape = self.geometry.shape or ()
        periods = self.geometry.periods[::-1] if self.geometry.axes is not None else [None] * len(shape)
        for axis, period in enumerate(periods):
            for end in () if period else (0, -1):
                face = np.zeros(shape, bool)
                face[(slice(None),) * axis + (end,)] = True
                yield face.ravel()[self.cells]


def held_cells(site: Site, fields: Sequence[np.ndarray], alone: bool) -> list[np.ndarray]:
    """Per field (member, node) of a site, the nodes that must stay as they are.

    `alone` says that the state has no other fields, so that where all of these are zero, nothing is.
    """
    around, members = Neighbourhood(site), len(fields[0])
    same = [(values == values[0]).all(axis=0) for values in fields]
    zero = [fixed & (values[0] == 0) for fixed, values in zip(same, fields, strict=True)]
    empty = (
        np.all([cells | np.isnan(values[0]) for cells, values in zip(zero, fields, strict=True)], axis=0)
        & alone
    )
    held, solid = [], np.zeros_like(empty)
    for values, fixed, zeros in zip(fields, same, zero, strict=True):
        own = np.zeros_like(fixed)
        if zeros.any():
            stirred = (np.abs(values) > FAINT * np.nanmax(np.abs(values))).sum(axis=0)
            most = around.beside(stirred >= max(members // 2 + 1, min(members, 4)))
            firm = zeros & np.where(empty, around.beside(stirred == members), most)
            firm |= around.joined_to(firm, zeros & ~empty & around.beside(stirred >= max(3, members / 4)))
            open_edge = around.beside((np.abs(values) > 0).any(axis=0))
            own = zeros & ~around.joined_to(open_edge, zeros & ~firm)
            solid |= own & empty
        for face in around.faces() if fixed.any() else ():
            if (fixed | np.isnan(values[0]))[face].all():
                inside = values[:, around.beside(face) & ~face]
                driven = members > 4 and ((inside[1:] != inside[:-1]).mean(axis=0) > 0.75).any()
                own |= face & fixed & (driven | (zeros & ~empty))
        held.append(own)
    return [own | (solid & zeros) for own, zeros in zip(held, zero, strict=True)]
