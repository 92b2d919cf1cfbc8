"""Blends of the members at chosen points of a table (member, variable, point)."""

import numpy as np

from neural_enkf.support.compiling import REORDERING, kernels

kernel = kernels(fastmath=REORDERING)


@kernel
def read_blends(
    table: np.ndarray, blends: np.ndarray, variables: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Interpolate each blend (row, member) at stencils (row, place, neighbour), within their range.

    A point's members lie far apart in memory, so those around a place are first set side by side.
    """
    (count, _, neighbours), members, values = points.shape, len(table), np.empty(points.shape[:2])
    bits = int(np.log2(count * neighbours)) + 2
    slots, entries = np.empty(1 << bits, np.int32), np.empty((count, neighbours), np.uint32)
    distinct, near = (
        np.empty(count * neighbours, np.uint64),
        np.empty((count * neighbours, members), table.dtype),
    )
    for place in range(variables.size):
        slots[:], found = -1, 0
        for row in range(count):
            for k in range(neighbours):
                point = np.uint64(points[row, place, k])
                slot = point * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - bits)  # Fibonacci hashing
                while slots[slot] >= 0 and distinct[slots[slot]] != point:
                    slot = (slot + np.uint64(1)) & np.uint64(slots.size - 1)
                if slots[slot] < 0:
                    slots[slot], distinct[found], found = found, point, found + 1
                entries[row, k] = slots[slot]
        for member in range(members):
            for entry in range(found):
                near[entry, member] = table[member, variables[place], distinct[entry]]
        for row in range(count):
            total, low, high = 0.0, 1e300, -1e300
            for k in range(neighbours):
                term, entry = 0.0, entries[row, k]
                for member in range(members):
                    term += blends[row, member] * near[entry, member]
                total += weights[row, place, k] * term
                low, high = min(low, term), max(high, term)
            values[row, place] = min(max(total, low), high)
    return values


@kernel
def blend_locally(
    columns: np.ndarray, blends: np.ndarray, nodes: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """From (point, variable, member) to (point, variable, row), by the blends (node, member, row) around."""
    values = np.zeros((*columns.shape[:2], blends.shape[2]), columns.dtype)
    blend = np.empty(blends.shape[1:], columns.dtype)
    flat, sources = blend.reshape(-1), blends.reshape(len(blends), -1)
    for point in range(len(columns)):
        flat[:] = 0
        for k in range(nodes.shape[1]):
            node, share = np.uint64(nodes[point, k]), shares[point, k]
            for i in range(flat.size):
                flat[i] += share * sources[node, i]
        for variable in range(columns.shape[1]):
            for member in range(len(blend)):
                value = columns[point, variable, member]
                for row in range(blend.shape[1]):
                    values[point, variable, row] += value * blend[member, row]
    return values
