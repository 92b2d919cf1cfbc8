"""The Bayesian posterior of a shock tube over its initial parameters: the limit for any filter.

A resample-move sampler with the exact Riemann solution as its model. It meets the same observations
as the filters. It is a reference, not a method: it knows that a few numbers decide the whole flow.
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

MOVES = 12
PARTICLE_COUNTS = (1000, 4000)  # that both give the same scores is the check of convergence


class _Sampler:
    def __init__(self, twin: Twin, count: int, random: np.random.Generator) -> None:
        self.twin, self.random = twin, random
        self.seen: list[Observations] = []
        priors = twin.case.prior.values()
        mean, std, low, high = np.array([(g.mean, g.std, *g.bounds) for g in priors]).T
        self.prior = truncnorm((low - mean) / std, (high - mean) / std, mean, std)
        self.particles = self.prior.rvs((count, len(priors)), random_state=random)

    def fields(self, particles: np.ndarray, x: np.ndarray, cycle: int) -> np.ndarray:
        uncertain = dict(zip(self.twin.case.prior, particles.T[..., None], strict=True))
        parameters = self.twin.case.true_values | uncertain
        return self.twin.exact(parameters, x[None], cycle * self.twin.interval).swapaxes(0, 1)

    def log_likelihood(self, particles: np.ndarray, cycle: int) -> np.ndarray:
        seen = self.seen[cycle - 1]
        predicted = seen.operator.apply(
            self.fields(particles, self.twin.axes[0][seen.operator.points], cycle)
        )
        return -0.5 * (((seen.values - predicted) / seen.sigma) ** 2).sum(axis=1)

    def log_density(self, particles: np.ndarray, share: float) -> np.ndarray:
        """The posterior with `share` of the newest likelihood, up to a constant."""
        density = self.prior.logpdf(particles).sum(axis=1)
        inside = np.isfinite(density)
        for cycle in range(1, len(self.seen) + 1):
            weight = share if cycle == len(self.seen) else 1.0
            density[inside] += weight * self.log_likelihood(particles[inside], cycle)
        return density

    def move(self, share: float) -> None:
        """Metropolis steps along differences of particles; some at full length, to hop between modes."""
        count = len(self.particles)
        density = self.log_density(self.particles, share)
        for _ in range(MOVES):
            first, second = self.particles[self.random.integers(count, size=(2, count))]
            proposal = self.particles + self.random.choice([0.2, 0.6, 1.0], (count, 1)) * (first - second)
            proposed = self.log_density(proposal, share)
            accept = np.log(self.random.random(count)) < proposed - density
            self.particles[accept], density[accept] = proposal[accept], proposed[accept]

    def assimilate(self, observations: Observations) -> None:
        self.seen.append(observations)
        share = 0.0
        while share < 1:
            likelihood = self.log_likelihood(self.particles, len(self.seen))
            step = tempered_share(likelihood, 1 - share)
            self.particles = self.particles[resample(step * likelihood, self.random)]
            share += step
            self.move(share)


def posterior_scores(twin: Twin, particle_counts: Sequence[int] = PARTICLE_COUNTS) -> pd.DataFrame:
    """The scores per cycle and variable, from an independent sampler for each number of particles."""
    rows = []
    for count in particle_counts:
        sampler = _Sampler(twin, count, generator(twin.seed, "posterior", member=count))
        for cycle, truth in enumerate(islice(twin.truths(), 1, None), start=1):
            sampler.assimilate(twin.observe(truth, cycle))
            fields = sampler.fields(sampler.particles, twin.axes[0], cycle)
            for index, variable in enumerate(twin.case.flow.variables):
                rows.append([twin.seed, count, cycle, variable, *scores(fields[:, index], truth[index])])
    return pd.DataFrame(rows, columns=["seed", "particles", "cycle", "variable", *SCORES])
