"""An update that samples the posterior, for observations that are far from linear in the rows.

A sensor beside a front reads a step function of the front's place, which no Kalman update follows.
Here a state is the mean row plus w times the anomalies, with w standard normal before the update.

1. Draws of w take on the likelihood in tempered steps. Each step resamples them, and then spreads them out
   again by Metropolis moves.
2. A Gaussian is fitted to the draws. Importance sampling refines it, or else some more moves do.
3. The members take on its mean and covariance, as in the ETKF, which this update equals on a linear problem.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import brentq

from neural_enkf.errors import DivergenceError
from neural_enkf.methods.updates.gaussian_fit import GaussianFit, fit_posterior, log_density
from neural_enkf.methods.updates.kalman import anomalies, resample
from neural_enkf.methods.updates.tempering import least_share
from neural_enkf.sensors.observations import Observations

EFFECTIVE_SHARE = 0.5  # of the draws, which a tempered step leaves effective
LARGEST_ERROR = 1e15  # in sigmas; an infinite prediction counts as this far off
LEAST_WEIGHT_VARIANCE = 1e-12  # so that equal weights are no division by zero

ErrorsOf = Callable[[np.ndarray], np.ndarray]  # from draws to their errors (draw, observation), in sigmas


@dataclass(frozen=True)
class Sampling:
    """The sampled update: sequential Monte Carlo (Del Moral, Doucet and Jasra, J. R. Stat. Soc. B 68, 2006).

    Its moves are preconditioned Crank-Nicolson proposals (Cotter, Roberts, Stuart and White, Stat. Sci. 28,
    2013). Their *stride* runs from 0, which stays in place, to 1, which draws afresh.

    Attributes:
        draws: The number of draws.
        most_sensors: With more, the posterior is not sampled, as that predicts them some ten thousand times.
        most_line_points: Nor is it if the sensors that read along lines read more points than this in all.
        most_directions: The most directions among the members that so many draws can explore.
        tail: The error in sigmas beyond which the likelihood falls only as a power. A sensor on the wrong
            side of a jump is off by very many sigmas, though the front is off by a cell.
        most_steps: The most tempered steps.
        effective_share: The share of the draws that each step leaves effective.
        fewest_moves: The moves after each step, at a stride of 1. Shorter strides take more.
        most_moves: The most moves after each step.
        first_stride: The stride at the start.
        shortest_stride: The least that it may become.
        acceptance: The share of accepted proposals that the stride is steered toward.
        stride_gain: The change of the stride's logarithm, per excess of accepted proposals over that share.
        weighed_draws: The number of draws for the importance sampling.
        least_weighed_variance: The importance sampling is not trusted if it finds a direction with no more
            than this share of the fit's variance.
        settling_moves: If it is not trusted, the moves whose draws are not used.
        last_moves: The moves after those, from whose draws the moments are taken.
        worth_of_a_survivor: How many independent draws a resampled one counts as.
        worth_of_a_move: How many independent draws one counts as after each of the last moves.
    """

    draws: int = 400
    most_sensors: int = 400
    most_line_points: int = 1000
    most_directions: int = 50
    tail: float = 3.0
    most_steps: int = 60
    effective_share: float = EFFECTIVE_SHARE
    fewest_moves: int = 4
    most_moves: int = 16
    first_stride: float = 0.7
    shortest_stride: float = 0.02
    acceptance: float = 0.35
    stride_gain: float = 1.5
    weighed_draws: int = 2000
    least_weighed_variance: float = 0.2
    settling_moves: int = 2
    last_moves: int = 12
    worth_of_a_survivor: float = 0.4
    worth_of_a_move: float = 0.15

    def suits(self, observations: Observations) -> bool:
        """Return whether the observations are cheap enough to predict: few, and each a plain sensor's."""
        operator = observations.operator
        if operator.probes is None or observations.sigma.size > self.most_sensors:
            return False
        if operator.lines is None:
            return True
        return bool(
            np.count_nonzero(operator.probes.stencils.weights[operator.lines]) <= self.most_line_points
        )

    def leading_directions(self, *blocks: np.ndarray) -> np.ndarray:
        """Return orthonormal directions (direction, member) in which the members differ.

        These are all such directions, unless they are more than `most_directions`. Each of the blocks
        (member, column) then has the same say in which ones matter.
        """
        directions = helmert(len(blocks[0]))
        if len(directions) <= self.most_directions:
            return directions
        likeness = sum(_member_likeness(block) for block in blocks)
        _, eigenvectors = np.linalg.eigh(directions @ likeness @ directions.T)
        return eigenvectors[:, -self.most_directions :].T @ directions

    def sample(
        self,
        directions: np.ndarray,
        predict: Callable[[np.ndarray], np.ndarray],
        observed: np.ndarray,
        sigma: np.ndarray,
        random: np.random.Generator,
    ) -> tuple[np.ndarray, list[float]]:
        """Return the new members as blends (new, old) of the old, and each step's share of the likelihood.

        Args:
            directions: The directions to update, from `leading_directions`.
            predict: Maps blends (draw, member) to what they predict (draw, observation).
            observed: The observed values.
            sigma: The standard deviations of their errors.
            random: The source of the draws.
        """
        size, members = directions.shape
        basis = directions / np.sqrt(members - 1)

        def errors_of(draws: np.ndarray) -> np.ndarray:
            blends = 1 / members + draws @ basis
            errors = (predict(blends) - observed) / sigma
            if np.isnan(errors).any():
                raise DivergenceError("the predicted observations are not finite")
            return self._heavy_tailed(errors.clip(-LARGEST_ERROR, LARGEST_ERROR))

        population = _Population(self, size, errors_of, random)
        fit, shares = self._temper(population)
        posterior = self._refined_by_weights(fit, errors_of, random)
        if posterior is None:
            posterior = self._refined_by_moves(fit, population)

        shift = posterior.mean @ basis
        shrink = directions.T @ (posterior.root - np.eye(size)) @ directions
        return np.eye(members) + shift + shrink, shares

    def _heavy_tailed(self, errors: np.ndarray) -> np.ndarray:
        """Shrink the errors beyond `tail` in place, so that their Gaussian density falls as a power."""
        is_far = np.abs(errors) > self.tail
        far = errors[is_far]
        errors[is_far] = np.sign(far) * self.tail * np.sqrt(1 + 2 * np.log(np.abs(far) / self.tail))
        return errors

    def _temper(self, population: "_Population") -> tuple[GaussianFit, list[float]]:
        """Bring the draws from the prior to the posterior. Return their fit, and the steps' shares."""
        shares: list[float] = []
        remaining = 1.0
        while True:
            wanted = tempered_share(log_density(population.errors), remaining, self.effective_share)
            share = max(least_share(remaining, steps_left=self.most_steps - len(shares)), wanted)
            shares.append(share)
            remaining -= share
            fit = population.resample(share)
            if remaining <= 0:
                return fit, shares
            # Short strides walk at random, so they need more moves to forget where they were.
            moves = int(min(self.fewest_moves / population.stride**2, self.most_moves))
            for _ in range(moves):
                population.move(fit)

    @property
    def _worth_of_the_last_moves(self) -> float:
        """In independent draws."""
        return self.worth_of_a_move * self.last_moves * self.draws

    def _refined_by_weights(
        self, fit: GaussianFit, errors_of: ErrorsOf, random: np.random.Generator
    ) -> GaussianFit | None:
        """Return the posterior by importance sampling from a fit, or None if that is not to be trusted."""
        white = random.standard_normal((self.weighed_draws, fit.mean.size))
        draws = fit.coloured(white)
        log_weights = log_density(errors_of(draws)) + log_density(draws) - log_density(white)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.mean()

        # Only the weights' departures from 1 add noise, as the fit's own moments are known.
        effective = self.weighed_draws / (weights.var() + LEAST_WEIGHT_VARIANCE)
        if effective < self._worth_of_the_last_moves:
            return None
        departures = (weights - 1) / self.weighed_draws
        mean = departures @ white
        covariance = np.eye(mean.size) + (white.T * departures) @ white - np.outer(mean, mean)
        if np.linalg.eigvalsh(covariance)[0] > self.least_weighed_variance:
            return fit.corrected(mean, covariance, effective)
        return None

    def _refined_by_moves(self, fit: GaussianFit, population: "_Population") -> GaussianFit:
        """Return the posterior from the draws of some more moves together."""
        for _ in range(self.settling_moves):
            population.move(fit)
        draws = []
        errors = []
        for _ in range(self.last_moves):
            population.move(fit)
            draws.append(population.draws)
            errors.append(population.errors)
        return fit_posterior(np.vstack(draws), np.vstack(errors), self._worth_of_the_last_moves)


def _member_likeness(block: np.ndarray) -> np.ndarray:
    """Return the products (member, member) of a block's anomalies, scaled so that their trace is 1."""
    spread = anomalies(block)
    products = spread @ spread.T
    return products / (np.trace(products) or 1)


def tempered_share(log_likelihood: np.ndarray, most: float, effective: float = EFFECTIVE_SHARE) -> float:
    """Return the largest share of the likelihood by which the draws can be weighed.

    Args:
        log_likelihood: That of each draw.
        most: The most that may be returned.
        effective: The share of the draws that must stay effective.
    """

    def surplus(share: float) -> float:
        weights = np.exp(share * (log_likelihood - log_likelihood.max()))
        return float(weights.mean() ** 2 / (weights**2).mean() - effective)

    if surplus(most) < 0:
        return brentq(surplus, 0, most)
    return most


class _Population:
    """Draws (draw, direction) from the prior times a `share` of the likelihood, with their errors."""

    def __init__(
        self, sampling: Sampling, size: int, errors_of: ErrorsOf, random: np.random.Generator
    ) -> None:
        self.sampling = sampling
        self.errors_of = errors_of
        self.random = random
        self.draws = random.standard_normal((sampling.draws, size))
        self.errors = errors_of(self.draws)
        self.share = 0.0
        self.stride = sampling.first_stride

    def resample(self, share: float) -> GaussianFit:
        """Take on a further share of the likelihood, and return a Gaussian that fits the survivors."""
        survivors = resample(share * log_density(self.errors), self.random)
        self.draws = self.draws[survivors]
        self.errors = self.errors[survivors]
        self.share += share
        effective = self.sampling.worth_of_a_survivor * len(self.draws)
        return fit_posterior(self.draws, self.errors * np.sqrt(self.share), effective)

    def move(self, fit: GaussianFit) -> None:
        """Give each draw one Metropolis move.

        The proposals leave the Gaussian `fit` as it is, so only the posterior's departure from it can
        reject them.
        """
        white = fit.whitened(self.draws)
        noise = self.random.standard_normal(white.shape)
        proposed_white = np.sqrt(1 - self.stride**2) * white + self.stride * noise
        proposed = fit.coloured(proposed_white)
        errors = self.errors_of(proposed)

        likelihood_gain = self.share * (log_density(errors) - log_density(self.errors))
        prior_gain = log_density(proposed) - log_density(self.draws)
        gain_over_fit = prior_gain - log_density(proposed_white) + log_density(white)
        is_accepted = np.log(self.random.random(len(white))) < likelihood_gain + gain_over_fit
        self.draws = np.where(is_accepted[:, None], proposed, self.draws)
        self.errors = np.where(is_accepted[:, None], errors, self.errors)

        excess = is_accepted.mean() - self.sampling.acceptance
        stride = self.stride * np.exp(self.sampling.stride_gain * excess)
        self.stride = float(np.clip(stride, self.sampling.shortest_stride, 1))
