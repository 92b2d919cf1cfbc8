"""Rows that stand for a table of values (member, variable, point), without being as large.

Every update makes a new member an affine blend of the old ones. So a row need only hold the blend's
weights, and the table is read near the sensors alone until the end. A local update has a blend at
each node of a lattice. Where that would take more numbers than the values do, a row holds those.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from neural_enkf.ensembles.streaming.arrays import is_stored
from neural_enkf.ensembles.streaming.columns import Columns
from neural_enkf.methods.representations import kernels
from neural_enkf.methods.updates.localisation import Lattice
from neural_enkf.sensors.observations import Probes

Points = np.ndarray | slice
PlaceOf = Callable[[Points], np.ndarray]  # (axis, point)


class Span(Protocol):
    rows: np.ndarray  # of the table's own members

    def at(self, rows: np.ndarray, points: Points) -> np.ndarray:
        """A new array (row, variable, point)."""

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        """(row, place), where each row has stencils of its own."""


def _interpolated(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (terms * weights).sum(axis=-1).clip(terms.min(axis=-1), terms.max(axis=-1))


class Values:
    def __init__(self, table: np.ndarray) -> None:
        self.shape, self.rows = table.shape[1:], table[:, :, :].reshape(len(table), -1).astype(float)

    def at(self, rows: np.ndarray, points: Points) -> np.ndarray:
        return rows.reshape(len(rows), *self.shape)[:, :, points].copy()

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        columns = probes.variables[:, None] * self.shape[1] + probes.stencils.points
        return _interpolated(rows[np.arange(len(rows))[:, None, None], columns], probes.stencils.weights)


class _Blended:
    def __init__(self, table: np.ndarray) -> None:
        self.table, self._columns = table, Columns(table) if is_stored(table) else None

    def _probed(self, probes: Probes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A table in memory, and the probes' variables and points in it."""
        if not self._columns:
            return self.table, probes.variables, probes.stencils.points
        table, points = self._columns.around(probes.variables[:, None], probes.stencils.points)
        return table, np.zeros_like(probes.variables), points


class Blends(_Blended):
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
        table, variables, points = self._probed(probes)
        return kernels.read_blends(
            table, np.ascontiguousarray(rows), variables, points, probes.stencils.weights
        )


class LocalBlends(_Blended):
    def __init__(self, table: np.ndarray, lattice: Lattice, place_of: PlaceOf) -> None:
        super().__init__(table)
        self.lattice, self.place_of = lattice, place_of
        self.rows = np.tile(np.eye(len(table)), lattice.size)

    def _by_node(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(rows), -1, len(self.table))

    def at(self, rows: np.ndarray, points: Points) -> np.ndarray:
        members, (nodes, shares) = self.table[:, :, points], self.lattice.stencils(self.place_of(points))
        near, local = np.unique(nodes, return_inverse=True)
        blends = np.ascontiguousarray(self._by_node(rows)[:, near].transpose(1, 2, 0), members.dtype)
        columns = np.ascontiguousarray((members - members[0]).T)
        blended = kernels.blend_locally(
            columns, blends, local.reshape(nodes.shape), shares.astype(members.dtype)
        )
        return np.ascontiguousarray(blended.T) + members[0]

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        """A stencil's points are so close that they share one blend."""
        values, (table, variables, found) = [], self._probed(probes)
        for blends, columns, points, weights in zip(
            self._by_node(rows), found, *probes.stencils, strict=True
        ):
            nodes, shares = self.lattice.stencils(self.place_of(points[:, 0]))
            blend = np.einsum("pk,pkm->mp", shares, blends[nodes])
            terms = np.einsum("mp,mpk->pk", blend, table[:, variables[:, None], columns])
            values.append(_interpolated(terms, weights))
        return np.array(values)
