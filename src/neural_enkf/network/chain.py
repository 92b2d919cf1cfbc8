"""The nearest-neighbour chain: Algorithm 1 of the paper."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

NO_PARENT = -1


class Chain(NamedTuple):
    """The members in the order of training, and the parent of each in that same order."""

    order: np.ndarray
    parents: np.ndarray


def build_chain(states: np.ndarray) -> Chain:
    """Link the rows of `states` (member, state), starting from the most central."""
    distances = squareform(pdist(states)) / np.sqrt(states.shape[1])
    central = int(distances.sum(axis=1).argmin())
    order, parents = [central], [NO_PARENT]

    waiting = np.arange(len(states)) != central
    nearest = np.full(len(states), central)  # each member's nearest neighbour among the selected
    gap = distances[central].copy()
    while waiting.any():
        member = int(np.where(waiting, gap, np.inf).argmin())
        order.append(member)
        parents.append(int(nearest[member]))
        waiting[member] = False
        closer = distances[member] < gap
        nearest[closer], gap[closer] = member, distances[member, closer]
    return Chain(np.array(order), np.array(parents))
