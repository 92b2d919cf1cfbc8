"""An update from whole traces, which can be repeated without using a reading twice.

The members have coordinates z that are standard normal before any reading. Their traces are regressed on
z, and the posterior is that of the prior under this linear model. A rerun from there only gives a better
regression. What the regression leaves over counts as an error of the readings, so a far-off first step
learns little, and on a linear problem the first step is the Kalman smoother's.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from neural_enkf.filters.misfits import Traces, whiten

MISFITS = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 16, 32, 128, 1024])  # in a sensor's sigmas
MEMORIES = (0.2, 1.5, 5, 15, 50, 200)  # of that misfit, in readings
LEFTOVERS = (1, 3, 10)  # factors on the variance that the regression leaves over
SHORTEST_LEFTOVER = 1.5  # its memory, in readings
SHARES = (0, 0.003, 0.03, 0.3)  # of the members' variance, in its place, if they are too few to leave any
FEWEST_SPARE = 4
PRICE, OWN_PRICE = 6.0, 20.0  # in -2 log likelihood: of any misfit, and of one sensor's own


class Posterior(NamedTuple):
    mean: np.ndarray
    root: np.ndarray  # of the covariance, and symmetric
    misfit: np.ndarray  # per sensor, in its sigmas

    def members(self, coordinates: np.ndarray) -> np.ndarray:
        """With exactly these moments, and as near to the old members as that allows."""
        left, strengths, right = np.linalg.svd(coordinates - coordinates.mean(axis=0), full_matrices=False)
        kept = strengths > 1e-12 * strengths[0]
        return self.mean + np.sqrt(len(coordinates) - 1) * left[:, kept] @ right[kept] @ self.root


def own_coordinates(members: int) -> np.ndarray:
    """For an ensemble that is its own prior."""
    return np.sqrt(members - 1) * helmert(members).T


def blends_at(coordinates: np.ndarray) -> np.ndarray:
    """(row, member): the blends of such an ensemble's members that have these coordinates."""
    members = coordinates.shape[1] + 1
    return 1 / members + coordinates @ helmert(members) / np.sqrt(members - 1)


def _cost(products: np.ndarray, determinant: float) -> float:
    """-2 log likelihood, from the products of the whitened innovation and slopes."""
    precision, pull = np.eye(len(products) - 1) + products[1:, 1:], products[0, 1:]
    explained = pull @ np.linalg.solve(precision, pull)
    return determinant + products[0, 0] - explained + np.linalg.slogdet(precision)[1]


def _memory_of(left_over: np.ndarray) -> float:
    """In readings. Half of what shows is taken: with more, a front's edges would seem to tell too much."""
    likeness = np.sum(left_over[:, 1:] * left_over[:, :-1]) / (np.sum(left_over**2) + 1e-300)
    return max(SHORTEST_LEFTOVER, -0.5 / np.log(np.clip(likeness, 1e-9, 0.9999)))


def posterior(coordinates: np.ndarray, predicted: np.ndarray, traces: Traces) -> Posterior:
    """`predicted` is (member, reading). The misfit has the size and the memory that are most likely."""
    (members, size), centre, mean = coordinates.shape, coordinates.mean(axis=0), predicted.mean(axis=0)
    if not traces.values.size:
        return Posterior(np.zeros(size), np.eye(size), np.zeros(0))
    slopes = np.linalg.lstsq(coordinates - centre, predicted - mean, rcond=1e-10)[0]
    left_over, factors = predicted - mean, [share / (members - 1) for share in SHARES]
    if (spare := members - 1 - size) >= FEWEST_SPARE:
        left_over, factors = (
            left_over - (coordinates - centre) @ slopes,
            [factor / spare for factor in LEFTOVERS],
        )
    variances = [factor * np.sum(left_over**2, axis=0) for factor in factors]
    columns = np.ascontiguousarray(np.vstack([traces.values - mean + centre @ slopes, slopes]).T)
    starts, gaps = np.flatnonzero(np.isinf(traces.gaps)), traces.gaps
    sensors = [slice(*ends) for ends in zip(starts, [*starts[1:], None], strict=True)]
    usual_gap = np.median(gaps[np.isfinite(gaps)]) if len(sensors) < gaps.size else 1.0

    def terms(
        variance: np.ndarray, memory: np.ndarray, misfit: float, own: slice
    ) -> tuple[np.ndarray, float]:
        sizes = np.sqrt(
            np.c_[variance[own], np.full(len(memory[own]), misfit**2 * np.mean(traces.sigma[own] ** 2))]
        )
        white, determinant = whiten(columns[own], traces.sigma[own], sizes, memory[own])
        return white.T @ white, determinant

    def cost(choice: tuple[np.ndarray, np.ndarray, float]) -> float:
        products, determinants = zip(*(terms(*choice, own) for own in sensors), strict=True)
        return _cost(np.sum(products, axis=0), sum(determinants)) + PRICE * (choice[2] > 0)

    brief = _memory_of(left_over / traces.sigma)
    memories = [np.exp(-gaps[:, None] / (usual_gap * np.array([brief, readings]))) for readings in MEMORIES]
    variance, memory, common = min(product(variances, memories, MISFITS), key=cost)

    # A sensor that disagrees with the others must not make them count less.
    table = [[terms(variance, memory, misfit, own) for misfit in MISFITS] for own in sensors]
    products, determinants = (np.array([[entry[k] for entry in row] for row in table]) for k in (0, 1))
    each, chosen = np.arange(len(sensors)), np.full(len(sensors), list(MISFITS).index(common))

    def cost_of(levels: np.ndarray) -> float:
        prices = PRICE * levels.any() + OWN_PRICE * (levels.size - np.bincount(levels).max())
        return _cost(products[each, levels].sum(axis=0), determinants[each, levels].sum()) + prices

    for sensor in each:
        apart = [np.where(each == sensor, level, chosen) for level in range(MISFITS.size)]
        chosen = min(apart, key=cost_of)
        if chosen[sensor] > chosen.min():
            chosen = min(
                (np.where(chosen == chosen.min(), level, chosen) for level in range(MISFITS.size)),
                key=cost_of,
            )
    total = products[each, chosen].sum(axis=0)
    strengths, axes = np.linalg.eigh(total[1:, 1:])
    root = axes / np.sqrt(1 + np.maximum(strengths, 0)) @ axes.T
    return Posterior(root @ root @ total[0, 1:], root, MISFITS[chosen])
