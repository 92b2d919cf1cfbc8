"""The nearest-neighbour chain: Algorithm 1 of the paper."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

NO_PARENT = -1


class Chain(NamedTuple):
    """The members in the order of training, and the parent of each in that same order."""

    order: np.ndarray
    parents: np.ndarray


def build_chain(parts: Iterable[np.ndarray]) -> Chain:
    """Link the members, starting from the most central. Their states come in parts (member, state)."""
    distances = squareform(np.sqrt(sum(pdist(part, "sqeuclidean") for part in parts)))
    central = int(distances.sum(axis=1).argmin())
    order, parents = [central], [NO_PARENT]

    waiting = np.arange(len(distances)) != central
    nearest = np.full(len(distances), central)  # each member's nearest neighbour among the selected
    gap = distances[central].copy()
    while waiting.any():
        member = int(np.where(waiting, gap, np.inf).argmin())
        order.append(member)
        parents.append(int(nearest[member]))
        waiting[member] = False
        closer = distances[member] < gap
        nearest[closer], gap[closer] = member, distances[member, closer]
    return Chain(np.array(order), np.array(parents))


def random_chain(members: int, random: np.random.Generator) -> Chain:
    """Link the members in a random order, each to the one before it."""
    order = random.permutation(members)
    return Chain(order, np.append(NO_PARENT, order[:-1]))
