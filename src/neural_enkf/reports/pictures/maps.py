"""A plane of any mesh, drawn filled."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.tri import Triangulation

from neural_enkf.ensembles.datasets.nodes import arrange
from neural_enkf.reports.pictures import style

LONGEST_EDGE = 3.0  # of its corners' usual ones; a triangle with a longer one spans a hole


def middle_slice(z: np.ndarray) -> np.ndarray:
    """Per node: the layer through the middle, or of scattered points a slab that thick."""
    gap = np.abs(z - np.partition(z, z.size // 2)[z.size // 2])
    is_layered = np.mean(gap == 0) > 0.2 * z.size ** (-1 / 3)
    return gap <= (0 if is_layered else np.quantile(gap, z.size ** (-1 / 3)))


def _triangles(x: np.ndarray, y: np.ndarray) -> Triangulation:
    """In units of each axis's length, as a long channel's cells are long too."""
    places = np.c_[x / np.ptp(x), y / np.ptp(y)]
    mesh = Triangulation(*places.T)
    lengths = np.linalg.norm(np.subtract(*places[mesh.edges.T]), axis=1)
    usual = pd.Series(np.tile(lengths, 2)).groupby(mesh.edges.T.ravel()).median().reindex(range(x.size))
    corners = places[mesh.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    spans_a_hole = longest > LONGEST_EDGE * np.median(usual.to_numpy()[mesh.triangles], axis=1)
    return Triangulation(x, y, mesh.triangles[~spans_a_hole])


class Plane:
    """Values are per node, with NaN in the solids."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self.x, self.y, self.nodes = x.ravel(), y.ravel(), arrange([x.ravel(), y.ravel()], [None, None])
        self.lines, self.mesh = self.nodes.geometry.axes, None
        if self.lines is None and np.linalg.matrix_rank(np.c_[self.x - x.mean(), self.y - y.mean()]) > 1:
            self.mesh = _triangles(self.x, self.y)

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """For the `set_array` of what `draw` returned."""
        if self.lines is None:
            return values.ravel()[self.mesh.triangles].mean(axis=1) if self.mesh else values.ravel()
        whole = np.full(self.nodes.geometry.solid.size, np.nan)
        whole[self.nodes.cells] = values.ravel()
        return whole.reshape(self.lines[1].size, -1)

    def draw(self, axes: Axes, values: np.ndarray, **scale: Any) -> Collection:
        axes.set_facecolor(style.SOLID)
        values, scale = self.arranged(values), scale | {"rasterized": True}
        if self.lines is not None:
            return axes.pcolormesh(*self.lines, values, **scale)
        axes.margins(0)
        if self.mesh:
            return axes.tripcolor(self.mesh, facecolors=values, antialiased=False, **scale)
        return axes.scatter(self.x, self.y, c=values, linewidths=0, **scale)  # they lie on a line
