"""The Bayesian posterior of a shock tube over its initial parameters: the limit for any filter.

It comes from a resample-move sampler with the exact Riemann solution as its model, which meets the same
observations as the filters. It is a reference, not a method: it knows that a few numbers decide the whole
flow.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd
from scipy.stats import truncnorm

from neural_enkf.methods.updates.kalman import resample
from neural_enkf.methods.updates.sampled import tempered_share
from neural_enkf.runs.metrics import SCORES, scores
from neural_enkf.sensors.observations import Observations
from neural_enkf.support.randomness import generator
from studies.twin import Twin

MOVES = 12  # the Metropolis steps after each resampling
# A step is one of these shares of the difference of two particles. The full length hops between modes.
STEP_LENGTHS = (0.2, 0.6, 1.0)
PARTICLE_COUNTS = (1000, 4000)  # that both give the same scores is the check of convergence


class _Sampler:
    """Holds `count` particles, as (particle, parameter), from the posterior of all observations so far."""

    def __init__(self, twin: Twin, count: int, random: np.random.Generator) -> None:
        self.twin = twin
        self.random = random
        self.observations: list[Observations] = []  # by cycle

        priors = twin.case.prior.values()
        mean = np.array([prior.mean for prior in priors])
        std = np.array([prior.std for prior in priors])
        low, high = np.array([prior.bounds for prior in priors]).T
        self.prior = truncnorm((low - mean) / std, (high - mean) / std, mean, std)
        self.particles = self.prior.rvs((count, len(priors)), random_state=random)

    def assimilate(self, observations: Observations) -> None:
        """Take in the next cycle's observations, in shares that each leave half the particles effective."""
        self.observations.append(observations)
        cycle = len(self.observations)
        share = 0.0
        while share < 1:
            log_likelihood = self._log_likelihood(self.particles, cycle)
            step = tempered_share(log_likelihood, 1 - share)
            survivors = resample(step * log_likelihood, self.random)
            self.particles = self.particles[survivors]
            share += step
            self._move(share)

    def fields(self, particles: np.ndarray, x: np.ndarray, cycle: int) -> np.ndarray:
        """Return the particles' exact solutions at the places x in this cycle, as (particle, variable, x)."""
        parameters: dict[str, float | np.ndarray] = dict(self.twin.case.true_values)
        for index, name in enumerate(self.twin.case.prior):
            parameters[name] = particles[:, index, None]
        solutions = self.twin.exact(parameters, x[None], cycle * self.twin.interval)
        return solutions.swapaxes(0, 1)

    def _log_likelihood(self, particles: np.ndarray, cycle: int) -> np.ndarray:
        """Return each particle's log likelihood of one cycle's observations, up to a constant."""
        observations = self.observations[cycle - 1]
        x = self.twin.axes[0][observations.operator.points]
        predicted = observations.operator.apply(self.fields(particles, x, cycle))
        errors = (observations.values - predicted) / observations.sigma
        return -0.5 * (errors**2).sum(axis=1)

    def _log_density(self, particles: np.ndarray, share: float) -> np.ndarray:
        """Return each particle's log posterior with `share` of the newest likelihood, up to a constant."""
        log_density = self.prior.logpdf(particles).sum(axis=1)
        within_bounds = np.isfinite(log_density)
        newest_cycle = len(self.observations)
        for cycle in range(1, newest_cycle + 1):
            weight = share if cycle == newest_cycle else 1.0
            log_density[within_bounds] += weight * self._log_likelihood(particles[within_bounds], cycle)
        return log_density

    def _move(self, share: float) -> None:
        """Move each particle by Metropolis steps along the differences of random pairs of particles."""
        count = len(self.particles)
        log_density = self._log_density(self.particles, share)
        for _ in range(MOVES):
            first, second = self.random.integers(count, size=(2, count))
            lengths = self.random.choice(STEP_LENGTHS, (count, 1))
            proposals = self.particles + lengths * (self.particles[first] - self.particles[second])
            proposed_log_density = self._log_density(proposals, share)
            accepted = np.log(self.random.random(count)) < proposed_log_density - log_density
            self.particles[accepted] = proposals[accepted]
            log_density[accepted] = proposed_log_density[accepted]


def posterior_scores(twin: Twin, particle_counts: Sequence[int] = PARTICLE_COUNTS) -> pd.DataFrame:
    """Return the posterior's scores, with a row per number of particles, cycle and variable.

    Args:
        twin: The shock tube, with the seed of its observations.
        particle_counts: An independent sampler runs with each of these numbers of particles.
    """
    rows = []
    for count in particle_counts:
        sampler = _Sampler(twin, count, generator(twin.seed, "posterior", member=count))
        later_truths = islice(twin.truths(), 1, None)
        for cycle, truth in enumerate(later_truths, start=1):
            sampler.assimilate(twin.observe(truth, cycle))
            fields = sampler.fields(sampler.particles, twin.axes[0], cycle)
            for index, variable in enumerate(twin.case.flow.variables):
                rows.append([twin.seed, count, cycle, variable, *scores(fields[:, index], truth[index])])
    return pd.DataFrame(rows, columns=["seed", "particles", "cycle", "variable", *SCORES])
