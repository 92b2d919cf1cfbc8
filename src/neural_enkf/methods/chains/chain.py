"""The order in which the members are fitted, and the fitted member that each one starts from.

A *strategy* chooses both. It is given the distances (member, member) between the members' states, and a
random generator.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

NO_PARENT = -1


class Chain(NamedTuple):
    """What a strategy chooses.

    Attributes:
        order: The members in the order of training.
        parents: For each of `order`, the earlier member that it starts from, or `NO_PARENT`.
    """

    order: np.ndarray
    parents: np.ndarray


Strategy = Callable[[np.ndarray, np.random.Generator], Chain]


def distances_between(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Return the Euclidean distances (member, member) between states that come in parts (member, value)."""
    squares = sum(pdist(part, "sqeuclidean") for part in parts)
    return squareform(np.sqrt(squares))


def nearest_neighbour_chain(distances: np.ndarray, random: np.random.Generator | None = None) -> Chain:
    """Follow Algorithm 1 of Zhou et al. (arXiv 2602.23461), which draws nothing at random.

    The most central member comes first. The next is always the member that is nearest to any of those
    chosen so far, and that one is its parent.
    """
    members = len(distances)
    central = int(distances.sum(axis=1).argmin())
    order = [central]
    parents = [NO_PARENT]

    is_waiting = np.arange(members) != central
    nearest = np.full(members, central)  # each member's nearest neighbour among those chosen
    gap = distances[central].copy()  # and its distance to that one
    while is_waiting.any():
        member = int(np.where(is_waiting, gap, np.inf).argmin())
        order.append(member)
        parents.append(int(nearest[member]))
        is_waiting[member] = False

        is_closer = distances[member] < gap
        nearest[is_closer] = member
        gap[is_closer] = distances[member, is_closer]
    return Chain(np.array(order), np.array(parents))


def random_chain(distances: np.ndarray, random: np.random.Generator) -> Chain:
    """Link the members in a random order, each to the one before it."""
    order = random.permutation(len(distances))
    return Chain(order, np.append(NO_PARENT, order[:-1]))


def independent_starts(distances: np.ndarray, random: np.random.Generator) -> Chain:
    """Give no member a parent. The order, which then does not matter, is the nearest-neighbour chain's."""
    order = nearest_neighbour_chain(distances).order
    return Chain(order, np.full(len(distances), NO_PARENT))


def build_chain(parts: Iterable[np.ndarray]) -> Chain:
    """Return the nearest-neighbour chain of states that come in parts (member, value)."""
    return nearest_neighbour_chain(distances_between(parts))
