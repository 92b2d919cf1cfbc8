"""Which of a site's nodes lie beside each other."""

from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from neural_enkf.ensembles.datasets.layout import Site

SPARE_NEIGHBOURS = 2  # a scattered node has this many neighbours more than the two per axis of a grid's


class Neighbourhood:
    """Grows and connects masks (node,) over the nodes of a site.

    On a grid, a node's neighbours are the next ones along each dimension. Among scattered nodes they are
    its nearest few, and those that have it among theirs.
    """

    def __init__(self, site: Site) -> None:
        self.geometry = site.nodes.geometry
        self.cells = site.nodes.cells

    def beside(self, mask: np.ndarray) -> np.ndarray:
        """Return a mask of the nodes that are in `mask`, or beside one that is."""
        if not self.geometry.shape:
            return self._adjacency @ mask
        original = self._on_grid(mask)
        grown = original.copy()
        for axis in range(original.ndim):  # many times as fast as SciPy's dilation
            source = original.swapaxes(0, axis)
            target = grown.swapaxes(0, axis)
            target[1:] |= source[:-1]
            target[:-1] |= source[1:]
        return grown.ravel()[self.cells]

    def joined_to(self, seeds: np.ndarray, within: np.ndarray) -> np.ndarray:
        """Return a mask of the nodes that a path inside the mask `within` joins to the mask `seeds`."""
        starts = seeds & within
        if not starts.any():
            return np.zeros_like(within)
        regions = self._regions(within)
        is_seeded = np.zeros(regions.max() + 1, bool)
        is_seeded[regions[starts]] = True
        return within & is_seeded[regions]

    @cached_property
    def faces(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each side of a grid, the indices of its nodes and of those one layer further in.

        The seam of a ring is no side, and scattered nodes have none.
        """
        shape = self.geometry.shape
        if not shape:
            return []
        is_rectilinear = self.geometry.axes is not None
        periods = self.geometry.periods[::-1] if is_rectilinear else (None,) * len(shape)
        faces = []
        for axis, (count, period) in enumerate(zip(shape, periods, strict=True)):
            if period:
                continue
            later_axes = len(shape) - 1 - axis
            along_axis = np.arange(count, dtype=np.int32).reshape([count] + [1] * later_axes)
            layers = np.broadcast_to(along_axis, shape).ravel()[self.cells]  # per node
            for outer, inner in ((0, 1), (count - 1, count - 2)):
                faces.append((np.flatnonzero(layers == outer), np.flatnonzero(layers == inner)))
        return faces

    @cached_property
    def _adjacency(self) -> csr_array:
        """The symmetric matrix (node, node) of which scattered nodes are neighbours, or the same node."""
        places = self.geometry.nodes.T
        node_count, axis_count = places.shape
        neighbour_count = 2 * axis_count + SPARE_NEIGHBOURS
        per_node = min(1 + neighbour_count, node_count)  # the nearest is the node itself
        _, nearest = KDTree(places).query(places, range(1, per_node + 1))
        rows = np.arange(node_count).repeat(per_node)
        one_way = csr_array((np.ones(nearest.size, bool), (rows, nearest.ravel())))
        return one_way + one_way.T

    def _on_grid(self, mask: np.ndarray) -> np.ndarray:
        """Return a mask over the nodes as one in the shape of the grid."""
        on_grid = np.zeros(self.geometry.solid.size, bool)
        on_grid[self.cells[mask]] = True
        return on_grid.reshape(self.geometry.shape or -1)

    def _regions(self, mask: np.ndarray) -> np.ndarray:
        """Return, per node, the number of its connected region of the mask. Outside it, that is arbitrary."""
        if self.geometry.shape:
            labels, _ = ndimage.label(self._on_grid(mask))
            return labels.ravel()[self.cells]
        _, labels = connected_components(self._adjacency[mask][:, mask], directed=False)
        regions = np.zeros(mask.size, int)
        regions[mask] = labels
        return regions
