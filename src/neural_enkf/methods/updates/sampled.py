"""An update that samples the posterior, for observations that are far from linear in the rows.

A sensor beside a front reads a step function of the front's place, which no Kalman update follows.
Here a state is the mean row plus w times the anomalies, with w standard normal before the update.
Draws of w go through tempered resampling and Metropolis moves. The members then take on the draws'
mean and covariance, as in the ETKF, which this update equals on a linear problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import brentq

from neural_enkf.errors import DivergenceError
from neural_enkf.methods.updates.kalman import anomalies, resample

DRAWS = 400
FEWEST_MOVES, MOST_MOVES = 4, 16  # per tempered step
LAST_MOVES = 12
MOST_STEPS = 60
WORTH_OF_A_MOVE = 0.15  # in independent draws
WEIGHED_DRAWS = 2000
MOST_DIRECTIONS = 50  # that so many draws can explore
TAIL = 3.0  # sigmas, beyond which the likelihood falls as a power

Errors = Callable[[np.ndarray], np.ndarray]  # from draws to (draw, observation), in sigmas


class Gaussian(NamedTuple):
    """Its draws are mean + standard normal @ root."""

    mean: np.ndarray
    root: np.ndarray  # symmetric

    def corrected(self, mean: np.ndarray, covariance: np.ndarray, effective: float) -> "Gaussian":
        """Take on estimated moments, where they differ from ours by more than sampling noise would.

        The moments are in units of this Gaussian, and are worth `effective` independent draws.
        """
        variances, directions = np.linalg.eigh(covariance)
        noise = np.abs(np.sqrt(np.abs(variances)) - 1) < np.sqrt(mean.size / effective)
        offset = mean @ directions
        offset[noise] *= max(0, 1 - noise.sum() / effective / (np.sum(offset[noise] ** 2) + 1e-300))
        back = self.root @ directions
        return Gaussian(self.mean + back @ offset, _root(back * np.where(noise, 1, variances) @ back.T))

    def whitened(self, draws: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.root, (draws - self.mean).T).T


def _root(covariance: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 1e-14)) @ directions.T


def _log_density(deviates: np.ndarray) -> np.ndarray:
    return -0.5 * np.einsum("ij,ij->i", deviates, deviates)


def _fit(draws: np.ndarray, errors: np.ndarray, effective: float) -> Gaussian:
    """The draws' moments, from a Kalman update with the errors' regression, which has little noise."""
    mean = draws.mean(axis=0)
    covariance = (draws - mean).T @ (draws - mean) / len(draws) + 1e-12 * np.eye(mean.size)
    slopes = np.linalg.solve(covariance, (draws - mean).T @ errors / len(draws))
    strengths, axes = np.linalg.eigh(slopes @ slopes.T)
    scale = 1 / np.sqrt(1 + np.maximum(strengths, 0))
    root, inverse = axes * scale @ axes.T, axes / scale @ axes.T
    linear = Gaussian(root @ root @ slopes @ (mean @ slopes - errors.mean(axis=0)), root)
    return linear.corrected((mean - linear.mean) @ inverse, inverse @ covariance @ inverse, effective)


def _weighed(fit: Gaussian, errors_of: Errors, random: np.random.Generator) -> Gaussian | None:
    """The posterior's moments by importance sampling from a fit, unless too few draws would count."""
    white = random.standard_normal((WEIGHED_DRAWS, fit.mean.size))
    draws = fit.mean + white @ fit.root
    gain = _log_density(errors_of(draws)) + _log_density(draws) - _log_density(white)
    weights = np.exp(gain - gain.max())
    weights /= weights.mean()
    # Only the weights' departures from 1 add noise, as the fit's own moments are known.
    effective = WEIGHED_DRAWS / (weights.var() + 1e-12)
    if effective < WORTH_OF_A_MOVE * LAST_MOVES * DRAWS:
        return None
    surplus = (weights - 1) / WEIGHED_DRAWS
    mean = surplus @ white
    covariance = np.eye(mean.size) + (white.T * surplus) @ white - np.outer(mean, mean)
    return fit.corrected(mean, covariance, effective) if np.linalg.eigvalsh(covariance)[0] > 0.2 else None


def tempered_share(log_likelihood: np.ndarray, most: float) -> float:
    """The share of the likelihood that leaves half of the draws effective, or `most`."""

    def surplus(share: float) -> float:
        weights = np.exp(share * (log_likelihood - log_likelihood.max()))
        return float(weights.mean() ** 2 / (weights**2).mean() - 0.5)

    return brentq(surplus, 0, most) if surplus(most) < 0 else most


class _Population:
    """Draws from the prior times a share of the likelihood."""

    def __init__(self, size: int, errors_of: Errors, random: np.random.Generator) -> None:
        self.errors_of, self.random = errors_of, random
        self.draws = random.standard_normal((DRAWS, size))
        self.errors = errors_of(self.draws)
        self.share, self.stride = 0.0, 0.7

    def resample(self, share: float) -> Gaussian:
        survivors = resample(share * _log_density(self.errors), self.random)
        self.draws, self.errors, self.share = (
            self.draws[survivors],
            self.errors[survivors],
            self.share + share,
        )
        return _fit(self.draws, self.errors * np.sqrt(self.share), 0.4 * DRAWS)

    def move(self, fit: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        """Crank-Nicolson proposals leave the Gaussian fit as it is, so only the rest can reject them."""
        white, stride = fit.whitened(self.draws), self.stride
        new_white = np.sqrt(1 - stride**2) * white + stride * self.random.standard_normal(white.shape)
        new = fit.mean + new_white @ fit.root
        errors = self.errors_of(new)
        gain = self.share * (_log_density(errors) - _log_density(self.errors))
        gain += _log_density(new) - _log_density(self.draws) - _log_density(new_white) + _log_density(white)
        taken = (np.log(self.random.random(DRAWS)) < gain)[:, None]
        self.draws, self.errors = np.where(taken, new, self.draws), np.where(taken, errors, self.errors)
        self.stride = float(np.clip(stride * np.exp(1.5 * (taken.mean() - 0.35)), 0.02, 1))
        return self.draws, self.errors


def _posterior(size: int, errors_of: Errors, random: np.random.Generator) -> tuple[Gaussian, list[float]]:
    population, shares, remaining = _Population(size, errors_of, random), list[float](), 1.0
    while True:
        shortest = remaining * 0.5 ** (MOST_STEPS - len(shares) - 1)
        shares.append(max(shortest, tempered_share(_log_density(population.errors), remaining)))
        remaining -= shares[-1]
        fit = population.resample(shares[-1])
        if remaining <= 0:
            break
        # Short strides walk at random, so they need more moves to forget where they were.
        for _ in range(int(min(FEWEST_MOVES / population.stride**2, MOST_MOVES))):
            population.move(fit)
    if weighed := _weighed(fit, errors_of, random):
        return weighed, shares
    draws, errors = zip(*[population.move(fit) for _ in range(2 + LAST_MOVES)][2:], strict=True)
    return _fit(np.vstack(draws), np.vstack(errors), WORTH_OF_A_MOVE * LAST_MOVES * DRAWS), shares


def leading_directions(*blocks: np.ndarray) -> np.ndarray:
    """Orthonormal directions (direction, member) in which the members differ: all, unless they are many.

    Each of the blocks (member, column) then has the same say in which ones matter.
    """
    directions = helmert(len(blocks[0]))
    if len(directions) <= MOST_DIRECTIONS:
        return directions
    products = (spread @ spread.T for spread in map(anomalies, blocks))
    total = sum(product / (np.trace(product) or 1) for product in products)
    return np.linalg.eigh(directions @ total @ directions.T)[1][:, -MOST_DIRECTIONS:].T @ directions


def _heavy_tailed(errors: np.ndarray) -> np.ndarray:
    """A sensor on the wrong side of a jump is off by very many sigmas, though the front is off by a cell."""
    far = np.abs(errors) > TAIL
    errors[far] = np.sign(errors[far]) * TAIL * np.sqrt(1 + 2 * np.log(np.abs(errors[far]) / TAIL))
    return errors


def sample(
    directions: np.ndarray,
    predict: Callable[[np.ndarray], np.ndarray],
    observed: np.ndarray,
    sigma: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, list[float]]:
    """The new members as blends (member, member) of the old, and the steps' shares of the likelihood.

    `predict` maps blends (draw, member) to observations (draw, observation).
    """
    size, members = directions.shape
    basis = directions / np.sqrt(members - 1)

    def errors_of(draws: np.ndarray) -> np.ndarray:
        errors = (predict(1 / members + draws @ basis) - observed) / sigma
        if np.isnan(errors).any():
            raise DivergenceError("the predicted observations are not finite")
        return _heavy_tailed(errors.clip(-1e15, 1e15))

    fit, shares = _posterior(size, errors_of, random)
    return np.eye(members) + fit.mean @ basis + directions.T @ (fit.root - np.eye(size)) @ directions, shares
