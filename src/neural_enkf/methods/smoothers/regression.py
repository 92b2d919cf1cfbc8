"""An update from whole traces, which can be repeated without using a reading twice.

The members have coordinates z that are standard normal before any reading. Their traces are regressed on
z, and the posterior is that of the prior under this linear model. A rerun from there only gives a better
regression. What the regression leaves over counts as an error of the readings, so a far-off first step
learns little, and on a linear problem the first step is the Kalman smoother's.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from neural_enkf.methods.smoothers.misfits import whiten
from neural_enkf.sensors.traces import Traces

MISFITS = np.array([0, 0.5, 1, 2, 4, 8, 16, 32, 64, 256, 1024])  # in a sensor's sigmas
LEFTOVERS = (1, 3, 10)  # factors on the variance that the regression leaves over
LEFTOVER_LIKENESS = 0.5  # from one reading to the next
SHARES = (0, 0.003, 0.03, 0.3)  # of the members' variance, in its place, if they are too few to leave any
FEWEST_SPARE, FEWEST_INDEPENDENT = 4, 10  # members beyond the regression's; pieces of a trace
PRICE, OWN_PRICE = 6.0, 20.0  # in -2 log likelihood: of any misfit, and of one sensor's own


class Posterior(NamedTuple):
    mean: np.ndarray
    root: np.ndarray  # of the covariance, and symmetric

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


def repetition(errors: np.ndarray) -> float:
    """How many errors in a row say no more than one: their summed autocorrelation, beyond chance."""
    count, spectrum = errors.size, np.abs(np.fft.rfft(errors, 2 * errors.size)) ** 2
    likeness = np.fft.irfft(spectrum)[1:count] / (errors @ errors + 1e-300)
    lags = np.cumprod(likeness > 2 / np.sqrt(count)).astype(bool)
    return float(np.clip(1 + 2 * likeness[lags].sum(), 1, max(1, count / FEWEST_INDEPENDENT)))


def posterior(coordinates: np.ndarray, predicted: np.ndarray, traces: Traces) -> Posterior:
    """`predicted` is (member, reading). The model's misfit has the size that is most likely."""
    (members, size), centre, mean = coordinates.shape, coordinates.mean(axis=0), predicted.mean(axis=0)
    if not traces.values.size:
        return Posterior(np.zeros(size), np.eye(size))
    slopes = np.linalg.lstsq(coordinates - centre, predicted - mean, rcond=1e-10)[0]
    left_over, factors = predicted - mean, np.divide(SHARES, members - 1)
    if (spare := members - 1 - size) >= FEWEST_SPARE:
        left_over, factors = left_over - (coordinates - centre) @ slopes, np.divide(LEFTOVERS, spare)
    scatter = np.sqrt(np.sum(left_over**2, axis=0))
    columns = np.vstack([traces.values - mean + centre @ slopes, slopes]).T
    sensors = [traces.sensors == sensor for sensor in np.unique(traces.sensors)]
    parts = [(traces.where(own), np.ascontiguousarray(columns[own]), scatter[own]) for own in sensors]

    def whitened(factor: float, misfit: float, sensor: int) -> tuple[np.ndarray, float]:
        own, errors, sizes = parts[sensor]
        return whiten(
            errors,
            np.hypot(own.sigma, misfit * np.sqrt(np.mean(own.sigma**2))),
            np.sqrt(factor) * sizes,
            LEFTOVER_LIKENESS,
        )

    # Per factor, misfit and sensor: the products of the whitened innovation and slopes.
    grid = (factors.size, MISFITS.size, len(sensors))
    products, determinants = np.empty((*grid, size + 1, size + 1)), np.empty(grid)
    for index in np.ndindex(grid):
        white, determinants[index] = whitened(factors[index[0]], MISFITS[index[1]], index[2])
        products[index] = white.T @ white
    each = np.arange(len(sensors))

    def cost(factor: int, levels: np.ndarray) -> float:
        prices = PRICE * levels.any() + OWN_PRICE * (levels.size - np.bincount(levels).max())
        return (
            _cost(products[factor, levels, each].sum(axis=0), determinants[factor, levels, each].sum())
            + prices
        )

    factor, level = min(np.ndindex(grid[:2]), key=lambda at: cost(at[0], np.full(each.size, at[1])))
    levels, cost_of = np.full(each.size, level), partial(cost, factor)
    for sensor in each:  # one that disagrees with the others must not make them count less
        levels = min((np.where(each == sensor, level, levels) for level in range(MISFITS.size)), key=cost_of)
        levels = min(
            (np.where(levels == levels.min(), level, levels) for level in range(MISFITS.size)), key=cost_of
        )

    # What the fit leaves of a trace is correlated in time, and so its readings count less.
    chosen = products[factor, levels, each]
    fitted = np.append(1, -_solved(chosen.sum(axis=0)).mean)
    residuals = (
        whitened(factors[factor], MISFITS[level], sensor)[0] @ fitted for sensor, level in enumerate(levels)
    )
    return _solved(np.tensordot([1 / repetition(errors) for errors in residuals], chosen, 1))


def _solved(products: np.ndarray) -> Posterior:
    strengths, axes = np.linalg.eigh(products[1:, 1:])
    root = axes / np.sqrt(1 + np.maximum(strengths, 0)) @ axes.T
    return Posterior(root @ root @ products[0, 1:], root)
