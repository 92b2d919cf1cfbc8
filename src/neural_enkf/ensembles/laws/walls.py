"""Which cells are the same in all members because a wall holds them, and not because no front has come yet.

Still air and a dry bed end where the fastest member's front is, so only a few members differ beside
them. Beside a wall, most members do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.datasets.fields import Field
from neural_enkf.ensembles.datasets.layout import Site
from neural_enkf.ensembles.datasets.neighbourhood import Neighbourhood
from neural_enkf.ensembles.laws.cell_laws import FEWEST_MEMBERS
from neural_enkf.ensembles.streaming.arrays import column_map
from neural_enkf.support.parallel import thread_map

FAINT = 1e-4  # of a field's largest value: anything smaller is a solver's ripple ahead of a front
FEWEST_BESIDE_A_WALL = 4  # members that move beside a wall, unless there are fewer in all
FEWEST_ALONG_A_WALL = 3  # members that move where a wall goes on, and ...
SHARE_ALONG_A_WALL = 0.25  # ... their least share of all members
SHARE_THAT_DIFFERS = 0.75  # of the members, just inside a side of the grid that has a fixed value


class _Census(NamedTuple):
    """What the members have of one field, per node."""

    agreed: np.ndarray  # all members have the same value
    moving: np.ndarray  # the number of members whose value is more than faint
    nonzero: np.ndarray  # some member's value is not zero


def _census(field: Field, threads: int) -> _Census:
    def count(nodes: slice) -> _Census:
        values = field.values[:, nodes]
        sizes = np.abs(values)
        return _Census(
            agreed=(values == values[0]).all(axis=0),
            moving=(sizes > FAINT * field.size).sum(axis=0, dtype=np.uint16),
            nonzero=(sizes > 0).any(axis=0),
        )

    parts = column_map(count, field.values, threads)
    return _Census(
        agreed=np.concatenate([part.agreed for part in parts]),
        moving=np.concatenate([part.moving for part in parts]),
        nonzero=np.concatenate([part.nonzero for part in parts]),
    )


def held_cells(site: Site, fields: Sequence[Field], alone: bool, threads: int = 1) -> list[np.ndarray]:
    """Return, per field, a mask of the nodes that must stay as they are.

    Args:
        site: The nodes that the fields are on.
        fields: Its fields that differ between the members.
        alone: Whether the state has no other fields, so that where all of these are zero, nothing is.
        threads: How many threads may work.
    """
    around = Neighbourhood(site)
    members = len(fields[0].values)
    census = {field: _census(field, threads) for field in fields}
    zero = {field: census[field].agreed & (field.values[0] == 0) for field in fields}
    empty = np.all([zero[field] | np.isnan(field.values[0]) for field in fields], axis=0) & alone

    def held_at_zero(field: Field) -> np.ndarray:
        return _held_at_zero(around, members, census[field], zero[field], empty)

    at_zero = thread_map(held_at_zero, fields, threads)
    solid = np.any(at_zero, axis=0) & empty
    held = []
    for field, held_zeros in zip(fields, at_zero, strict=True):
        at_sides = _held_at_sides(around, field, census[field].agreed, zero[field], empty)
        held.append(held_zeros | at_sides | (solid & zero[field]))
    return held


def _held_at_zero(
    around: Neighbourhood, members: int, census: _Census, zero: np.ndarray, empty: np.ndarray
) -> np.ndarray:
    """Return those of a field's zeros that a wall holds. `empty` marks where every field is zero."""
    if not zero.any():
        return zero
    most_members = max(members // 2 + 1, min(members, FEWEST_BESIDE_A_WALL))
    beside_flow = around.beside(census.moving >= most_members)
    if empty.any():  # that may be a dry bed, so every member must flow beside it
        beside_flow = np.where(empty, around.beside(census.moving == members), beside_flow)
    wall = zero & beside_flow

    some_members = max(FEWEST_ALONG_A_WALL, SHARE_ALONG_A_WALL * members)
    beside_some_flow = zero & ~empty & around.beside(census.moving >= some_members)
    wall |= around.joined_to(wall, beside_some_flow)

    open_to_a_front = around.joined_to(around.beside(census.nonzero), zero & ~wall)
    return zero & ~open_to_a_front


def _held_at_sides(
    around: Neighbourhood, field: Field, agreed: np.ndarray, zero: np.ndarray, empty: np.ndarray
) -> np.ndarray:
    """Return the nodes on those whole sides of a grid at which a boundary condition fixes the field."""
    held = np.zeros_like(empty)
    if not agreed.any():
        return held
    settled = agreed | np.isnan(field.values[0])
    for side, next_layer in around.faces:
        if not settled[side].all():
            continue
        inside = field.values[:, next_layer]
        is_driven = False
        if len(inside) >= FEWEST_MEMBERS:
            share_that_differs = (inside[1:] != inside[:-1]).mean(axis=0)
            is_driven = (share_that_differs > SHARE_THAT_DIFFERS).any()
        held[side] |= agreed[side] & (is_driven | (zero[side] & ~empty[side]))
    return held
