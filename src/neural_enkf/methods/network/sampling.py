"""Batches that favour the points where a network is wrong, weighted so that the loss is unbiased."""

from typing import NamedTuple

import numpy as np

UNIFORM_SHARE = 0.3  # of the points, which are drawn evenly so that no region is forgotten
LEAST_ERROR = 1e-30  # so that a perfect fit still gives probabilities


class Batches(NamedTuple):
    """The points of some steps of training.

    Attributes:
        points: Their indices (batch, batch size).
        importance: Their weights in the loss, in the same shape.
    """

    points: np.ndarray
    importance: np.ndarray


def full_batch(points: int) -> Batches:
    """Return one batch of all the points, with equal weights."""
    return Batches(np.arange(points)[None], np.ones((1, points), np.float32))


def draw_batches(
    squared_error: np.ndarray,
    count: int,
    size: int,
    random: np.random.Generator,
    uniform_share: float = UNIFORM_SHARE,
) -> Batches:
    """Draw batches of points, or return the one full batch if a batch has room for all points.

    Args:
        squared_error: The network's squared error at each point.
        count: The number of batches.
        size: The number of points in each.
        random: The source of the draws.
        uniform_share: The share of the probability that is even. The rest is in proportion to the error.
    """
    points = squared_error.size
    if size >= points:
        return full_batch(points)
    error = np.sqrt(squared_error, dtype=float) + LEAST_ERROR
    probability = uniform_share / points + (1 - uniform_share) * error / error.sum()

    # Systematic sampling, dealt out so that every batch has one point from each of `size` strata.
    marks = (np.arange(count * size) + random.random()) / (count * size)
    strata = np.searchsorted(np.cumsum(probability)[:-1], marks).reshape(size, count)
    drawn = np.ascontiguousarray(random.permuted(strata, axis=1).T)
    importance = 1 / (points * probability[drawn])
    return Batches(drawn, importance.astype(np.float32))
