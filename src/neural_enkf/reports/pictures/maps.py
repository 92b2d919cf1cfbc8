"""Draw values on a plane of any mesh as a filled map."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.tri import Triangulation

from neural_enkf.ensembles.datasets.nodes import arrange
from neural_enkf.reports.pictures import style

# A triangle spans a hole if an edge is more than this many times as long as those around its corners.
LONGEST_EDGE = 3.0
# Nodes lie in layers if those at the middle height are more than this share of one layer of a cube of them.
LEAST_LAYER = 0.2


def middle_slice(z: np.ndarray) -> np.ndarray:
    """Return, for each node's height z, whether it lies in the middle layer.

    Scattered points have no layers, so their slice is a slab with about as many points as a layer has.
    """
    middle = z.size // 2
    median_height = np.partition(z, middle)[middle]
    distances = np.abs(z - median_height)
    share_per_layer = z.size ** (-1 / 3)  # if the nodes were a cube

    is_level = distances == 0
    if np.mean(is_level) > LEAST_LAYER * share_per_layer:
        return is_level
    return distances <= np.quantile(distances, share_per_layer)


class Plane:
    """Nodes in a plane, which are drawn as a grid's cells, as triangles or, if they lie on a line, as dots.

    Attributes:
        x: Each node's x.
        y: Each node's y.
        grid_lines: The x of the grid's columns and the y of its rows, or None if the nodes are no grid.
        mesh: The triangles between the nodes, or None if the nodes are a grid or lie on a line.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self.x = x.ravel()
        self.y = y.ravel()
        self._nodes = arrange([self.x, self.y], [None, None])
        self.grid_lines = self._nodes.geometry.axes
        self.mesh: Triangulation | None = None
        if self.grid_lines is None and not _lie_on_a_line(self.x, self.y):
            self.mesh = _triangulate(self.x, self.y)

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """Return a value per node in the form that `set_array` takes, of the image that `draw` returned."""
        values = values.ravel()
        if self.grid_lines is not None:
            cells = np.full(self._nodes.geometry.solid.size, np.nan)
            cells[self._nodes.cells] = values
            rows = self.grid_lines[1].size
            return cells.reshape(rows, -1)
        if self.mesh is not None:
            return values[self.mesh.triangles].mean(axis=1)
        return values

    def draw(self, axes: Axes, values: np.ndarray, **scale: Any) -> Collection:
        """Draw a map, and return its image.

        Args:
            axes: The panel to draw in.
            values: A value per node, with NaN in the solids.
            **scale: Matplotlib's `cmap`, `vmin` and `vmax`.
        """
        axes.set_facecolor(style.SOLID)
        colours = self.arranged(values)
        if self.grid_lines is not None:
            return axes.pcolormesh(*self.grid_lines, colours, rasterized=True, **scale)
        axes.margins(0)
        if self.mesh is not None:
            return axes.tripcolor(self.mesh, facecolors=colours, antialiased=False, rasterized=True, **scale)
        return axes.scatter(self.x, self.y, c=colours, linewidths=0, rasterized=True, **scale)


def _lie_on_a_line(x: np.ndarray, y: np.ndarray) -> bool:
    offsets = np.column_stack([x - x.mean(), y - y.mean()])
    return bool(np.linalg.matrix_rank(offsets) < 2)


def _triangulate(x: np.ndarray, y: np.ndarray) -> Triangulation:
    """Return the Delaunay triangles between the nodes, without those that span a hole."""
    # Lengths are in units of each axis's extent, as a long channel's cells are long too.
    points = np.column_stack([x / np.ptp(x), y / np.ptp(y)])
    mesh = Triangulation(points[:, 0], points[:, 1])

    corners = points[mesh.triangles]
    sides = corners - np.roll(corners, 1, axis=1)
    longest_side = np.linalg.norm(sides, axis=2).max(axis=1)
    usual_at_corners = _median_edge_lengths(points, mesh.edges)[mesh.triangles]
    spans_a_hole = longest_side > LONGEST_EDGE * np.median(usual_at_corners, axis=1)
    return Triangulation(x, y, mesh.triangles[~spans_a_hole])


def _median_edge_lengths(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return for each of the points (node, 2) the median length of the edges (edge, 2) that meet there."""
    starts, ends = edges.T
    lengths = np.linalg.norm(points[starts] - points[ends], axis=1)
    at_both_ends = pd.Series(np.concatenate([lengths, lengths]))
    medians = at_both_ends.groupby(np.concatenate([starts, ends])).median()
    return medians.reindex(range(len(points))).to_numpy()
