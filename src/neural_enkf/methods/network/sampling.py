"""Batches that favour the points where a network is wrong, weighted so that the loss is unbiased."""

from typing import NamedTuple

import numpy as np

UNIFORM_SHARE = 0.3


class Batches(NamedTuple):
    """Point indices and their weights in the loss, both (batch, point)."""

    points: np.ndarray
    importance: np.ndarray


def full_batch(points: int) -> Batches:
    return Batches(np.arange(points)[None], np.ones((1, points), np.float32))


def draw_batches(squared_error: np.ndarray, count: int, size: int, random: np.random.Generator) -> Batches:
    points = squared_error.size
    if size >= points:
        return full_batch(points)
    error = np.sqrt(squared_error, dtype=float) + 1e-30
    probability = UNIFORM_SHARE / points + (1 - UNIFORM_SHARE) * error / error.sum()
    # Systematic sampling, dealt out so that every batch has one point from each of `size` strata.
    marks = (np.arange(count * size) + random.random()) / (count * size)
    drawn = np.searchsorted(np.cumsum(probability)[:-1], marks).reshape(size, count)
    drawn = np.ascontiguousarray(random.permuted(drawn, axis=1).T)
    return Batches(drawn, (1 / (points * probability[drawn])).astype(np.float32))
