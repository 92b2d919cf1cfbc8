"""Rows that stand for a table of values (member, variable, point), without being as large.

Every built-in update makes a new member a *blend* of the old ones: a weighted sum whose weights sum to 1.
So a row need only hold those weights, and the table is read near the sensors alone until the end. A local
update has a blend at each node of a lattice. Where that would take more numbers than the values do, a row
holds the values.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from neural_enkf.ensembles.streaming.arrays import is_stored
from neural_enkf.ensembles.streaming.columns import ColumnCache
from neural_enkf.methods.representations import kernels
from neural_enkf.methods.updates.localisation import Lattice
from neural_enkf.sensors.observations import Probes

Points = np.ndarray | slice  # a choice of points
PlaceOf = Callable[[Points], np.ndarray]  # returns their coordinates (axis, point)


class Span(Protocol):
    """One way for a row to stand for values (variable, point).

    Attributes:
        rows: The rows of the table's own members.
    """

    rows: np.ndarray

    def at(self, rows: np.ndarray, points: Points) -> np.ndarray:
        """Return the rows' values at some points, as a new array (row, variable, point)."""

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        """Return the rows' interpolated values (row, place). Each row has stencils of its own."""


def _interpolated(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sums over the last axis, each held within the range of its terms."""
    sums = (terms * weights).sum(axis=-1)
    return sums.clip(terms.min(axis=-1), terms.max(axis=-1))


class Values:
    """The `Span` in which a row holds a member's values in the table, one variable after another."""

    def __init__(self, table: np.ndarray) -> None:
        _, self.variables, self.points = table.shape
        in_memory = table[:, :, :]  # this reads a table that is on disk
        self.rows = in_memory.reshape(len(table), -1).astype(float)

    def at(self, rows: np.ndarray, points: Points) -> np.ndarray:
        return rows.reshape(len(rows), self.variables, self.points)[:, :, points].copy()

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        columns = probes.variables[:, None] * self.points + probes.stencils.points
        each_row = np.arange(len(rows))[:, None, None]
        return _interpolated(rows[each_row, columns], probes.stencils.weights)


class _BlendedTable:
    """A table that blends are read from. It may be on disk."""

    def __init__(self, table: np.ndarray) -> None:
        self.table = table
        self._cache = ColumnCache(table) if is_stored(table) else None

    def _in_memory(self, probes: Probes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a table in memory that has what the probes read, and their variables and points in it."""
        if self._cache is None:
            return self.table, probes.variables, probes.stencils.points
        table, points = self._cache.around(probes.variables[:, None], probes.stencils.points)
        return table, np.zeros_like(probes.variables), points


class Blends(_BlendedTable):
    """The `Span` in which a row holds one weight for each member of the table."""

    def __init__(self, table: np.ndarray) -> None:
        super().__init__(table)
        self.rows = np.eye(len(table))

    def at(self, rows: np.ndarray, points: Points) -> np.ndarray:
        # Differences keep float32's digits, and leave a value on which all members agree as it is.
        members = self.table[:, :, points]
        differences = (members - members[0]).reshape(len(members), -1)
        values = (rows.astype(members.dtype) @ differences).reshape(len(rows), *members.shape[1:])
        values += members[0]
        return values

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        table, variables, points = self._in_memory(probes)
        blends = np.ascontiguousarray(rows)
        return kernels.read_blends(table, blends, variables, points, probes.stencils.weights)


class LocalBlends(_BlendedTable):
    """The `Span` in which a row holds a blend for each node of a lattice, one node after another.

    Args:
        table: The values (member, variable, point).
        lattice: The nodes. A point's blend is interpolated between those around it.
        place_of: Returns the coordinates of some points.
    """

    def __init__(self, table: np.ndarray, lattice: Lattice, place_of: PlaceOf) -> None:
        super().__init__(table)
        self.lattice = lattice
        self.place_of = place_of
        self.rows = np.tile(np.eye(len(table)), lattice.size)

    def _by_node(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows as (row, node, member)."""
        return rows.reshape(len(rows), -1, len(self.table))

    def at(self, rows: np.ndarray, points: Points) -> np.ndarray:
        members = self.table[:, :, points]
        nodes, shares = self.lattice.stencils(self.place_of(points))
        needed, renumbered = np.unique(nodes, return_inverse=True)
        blends = np.ascontiguousarray(self._by_node(rows)[:, needed].transpose(1, 2, 0), members.dtype)
        differences = np.ascontiguousarray((members - members[0]).T)
        blended = kernels.blend_locally(
            differences, blends, renumbered.reshape(nodes.shape), shares.astype(members.dtype)
        )
        return np.ascontiguousarray(blended.T) + members[0]

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        table, variables, points_in_table = self._in_memory(probes)
        values = []
        for row, blends in enumerate(self._by_node(rows)):
            # A stencil's points are so close together that they share the blend of the first.
            first_points = probes.stencils.points[row, :, 0]
            nodes, shares = self.lattice.stencils(self.place_of(first_points))
            blend = np.einsum("pk,pkm->mp", shares, blends[nodes])  # (member, place)
            members = table[:, variables[:, None], points_in_table[row]]  # (member, place, neighbour)
            terms = np.einsum("mp,mpk->pk", blend, members)
            values.append(_interpolated(terms, probes.stencils.weights[row]))
        return np.array(values)
