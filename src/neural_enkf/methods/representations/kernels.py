"""Blends of the members at chosen points of a table (member, variable, point).

Indices are unsigned where they are used most, which spares numba a check for negative ones.
"""

import numpy as np

from neural_enkf.support.compiling import REORDERING, kernels

FIBONACCI_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, which hashes evenly
EMPTY = -1  # a free slot of a hash table
HUGE = 1e300

kernel = kernels(fastmath=REORDERING)


@kernel
def _list_distinct(
    points: np.ndarray, place: int, bits: int, slots: np.ndarray, distinct: np.ndarray, entries: np.ndarray
) -> int:
    """List the distinct points that any row reads around one place, and return their number.

    Args:
        points: The stencils' points (row, place, neighbour).
        place: The place.
        bits: The hash table has 2**bits slots.
        slots: Room for the hash table.
        distinct: Is filled with the distinct points.
        entries: Is filled with where in that list each point (row, neighbour) is.
    """
    slots[:] = EMPTY
    found = 0
    for row in range(points.shape[0]):
        for neighbour in range(points.shape[2]):
            point = np.uint64(points[row, place, neighbour])
            slot = (point * FIBONACCI_MULTIPLIER) >> np.uint64(64 - bits)
            while slots[slot] >= 0 and distinct[slots[slot]] != point:
                slot = (slot + np.uint64(1)) & np.uint64(slots.size - 1)
            if slots[slot] < 0:
                slots[slot] = found
                distinct[found] = point
                found += 1
            entries[row, neighbour] = slots[slot]
    return found


@kernel
def read_blends(
    table: np.ndarray, blends: np.ndarray, variables: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Interpolate each blend at its own stencils, within the range of their values. Return (row, place).

    Args:
        table: The values (member, variable, point).
        blends: The weights of the members (row, member).
        variables: The variable that is read in each place.
        points: The stencils' points (row, place, neighbour).
        weights: Their weights, in the same shape.
    """
    rows, _, neighbours = points.shape
    members = len(table)
    values = np.empty(points.shape[:2])
    bits = int(np.log2(rows * neighbours)) + 2  # so that the hash table is at most half full
    slots = np.empty(1 << bits, np.int32)
    entries = np.empty((rows, neighbours), np.uint32)
    distinct = np.empty(rows * neighbours, np.uint64)
    gathered = np.empty((rows * neighbours, members), table.dtype)

    for place in range(variables.size):
        # A point's members lie far apart in memory, so those around a place are first set side by side.
        found = _list_distinct(points, place, bits, slots, distinct, entries)
        for member in range(members):
            for entry in range(found):
                gathered[entry, member] = table[member, variables[place], distinct[entry]]

        for row in range(rows):
            total = 0.0
            low = HUGE
            high = -HUGE
            for neighbour in range(neighbours):
                entry = entries[row, neighbour]
                term = 0.0
                for member in range(members):
                    term += blends[row, member] * gathered[entry, member]
                total += weights[row, place, neighbour] * term
                low = min(low, term)
                high = max(high, term)
            values[row, place] = min(max(total, low), high)
    return values


@kernel
def blend_locally(
    columns: np.ndarray, blends: np.ndarray, nodes: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Blend the members at each point by the blends of the nodes around it. Return (point, variable, row).

    Args:
        columns: The members' values (point, variable, member).
        blends: The weights of the members (node, member, row).
        nodes: The nodes around each point (point, corner).
        shares: Their shares, in the same shape.
    """
    values = np.zeros((*columns.shape[:2], blends.shape[2]), columns.dtype)
    blend = np.empty(blends.shape[1:], columns.dtype)  # (member, row), at one point
    flat_blend = blend.reshape(-1)
    flat_blends = blends.reshape(len(blends), -1)
    for point in range(len(columns)):
        flat_blend[:] = 0
        for corner in range(nodes.shape[1]):
            node = np.uint64(nodes[point, corner])
            share = shares[point, corner]
            for i in range(flat_blend.size):
                flat_blend[i] += share * flat_blends[node, i]

        for variable in range(columns.shape[1]):
            for member in range(len(blend)):
                value = columns[point, variable, member]
                for row in range(blend.shape[1]):
                    values[point, variable, row] += value * blend[member, row]
    return values
