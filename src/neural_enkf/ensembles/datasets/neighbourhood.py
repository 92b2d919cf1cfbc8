"""Which of a site's nodes lie beside each other."""

from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from neural_enkf.ensembles.datasets.layout import Site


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
