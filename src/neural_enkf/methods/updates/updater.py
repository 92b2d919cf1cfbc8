"""The middle of an analysis: from a method's settings to the update of a representation's rows."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.errors import InputError
from neural_enkf.methods.representations.protocol import Representation
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.methods.updates.inflation import adaptive_factor, widened
from neural_enkf.methods.updates.kalman import UPDATES, Update, etkf
from neural_enkf.methods.updates.localisation import Lattice, LocalUpdate
from neural_enkf.methods.updates.sampled import leading_directions, sample
from neural_enkf.methods.updates.tempering import MISFIT_PER_STEP, temper
from neural_enkf.sensors.innovations import SUSPECT
from neural_enkf.sensors.observations import Observations

# Sampling predicts the observations some ten thousand times, which only a few plain sensors allow.
MOST_SAMPLED_SENSORS = 400
MISFIT_PER_WARPED_STEP = 1.0  # steps are cheap there, and short ones follow a front better
AUTOMATIC_RADII = (1 / 8, 1 / 16)  # of the domain's length
MOST_LOCALISED_MEMBERS = 128  # more seldom need it, and its cost grows with their square
CHANCE = 0.05  # that a sound analysis fits so badly that a local one is tried


class Updated(NamedTuple):
    representation: Representation
    rows: np.ndarray
    shares: list[float]  # of the likelihood, one per tempered step
    radius: float | None = None


class Updater:
    def __init__(
        self,
        forecast: Ensemble,
        representation: Representation,
        observations: Observations,
        method: MethodSettings,
        random: np.random.Generator,
    ) -> None:
        self.geometry, self.representation = forecast.geometry, representation
        self.observations, self.method, self.random = observations, method, random
        self.predicted = observations.operator(forecast.fields)
        # Each member keeps its own misfit, so that the first step sees the forecast itself, as in the paper.
        self.misfit = self.predicted - representation.observe(representation.rows, observations.operator)
        self.sigma = observations.sigma
        if method.representation_error:
            self.sigma = np.sqrt(self.sigma**2 + np.mean(self.misfit**2, axis=0))
        self.trusted = self.sigma * np.sqrt(method.observation_inflation)

    def update(self) -> Updated:
        radius = self.method.localisation
        if isinstance(radius, float):
            return self._local(radius, self._widening())
        best = self._global(self._widening())
        if radius is None or self.observations.positions is None or self.representation.pooled:
            return best
        if len(best.rows) > MOST_LOCALISED_MEMBERS:
            return best
        # No blend of few members fits many independent fronts, though each place has a blend that does.
        count, misfit = self.sigma.size, self._misfit(best)
        for share in AUTOMATIC_RADII:
            if misfit < chdtri(count, CHANCE) / count:
                break
            length = self.geometry.extent
            local = self._local(share * length, self._widening(in_trouble=True))
            if (local_misfit := self._misfit(local)) < misfit:
                best, misfit = local, local_misfit
        return best

    def _widening(self, in_trouble: bool = False) -> float:
        if not self.method.adaptive_inflation:
            return 1.0
        return adaptive_factor(self.predicted, self.observations.values, self.trusted, in_trouble)

    def _predict(self, representation: Representation, rows: np.ndarray) -> np.ndarray:
        if rows is representation.rows:
            return self.predicted
        return representation.observe(rows, self.observations.operator) + self.misfit

    def _misfit(self, updated: Updated) -> float:
        """The typical member's mean squared error at the sensors, of which a broken one counts little."""
        errors = self._predict(updated.representation, updated.rows) - self.observations.values
        squares = np.median((errors / self.trusted) ** 2, axis=0)
        return float(np.minimum(squares, SUSPECT**2).mean())

    def _global(self, widening: float) -> Updated:
        if self.method.update != "sampled":
            return self._tempered(self.representation, UPDATES[self.method.update], widening)
        if self.observations.operator.probes and self.sigma.size <= MOST_SAMPLED_SENSORS:
            return self._sampled(widening)
        return self._tempered(self.representation, etkf, widening)

    def _local(self, radius: float, widening: float) -> Updated:
        if (positions := self.observations.positions) is None:
            raise InputError("localisation: needs sensors with a place, and an operator of your own has none")
        lattice, coordinates = Lattice(self.geometry, radius), self.geometry.coordinates
        representation, places = self.representation.localised(lattice, lambda points: coordinates[:, points])
        step = LocalUpdate(lattice, places, positions)
        return self._tempered(representation, step, widening)._replace(radius=lattice.radius)

    def _tempered(self, representation: Representation, step: Update, widening: float) -> Updated:
        rows, shares = temper(
            step,
            widened(representation.rows, widening),
            partial(self._predict, representation),
            self.observations.values,
            self.trusted,
            self.method.tempering_steps,
            self.random,
            MISFIT_PER_WARPED_STEP if self.method.warp else MISFIT_PER_STEP,
        )
        return Updated(representation, rows, shares)

    def _sampled(self, widening: float) -> Updated:
        representation, seen = self.representation, self.observations
        rows, operator = widened(representation.rows, widening), replace(seen.operator, rough=True)
        variance = seen.sigma**2
        if self.method.representation_error:
            lost = self.predicted - representation.observe(representation.rows, operator)
            variance = variance + np.mean(lost**2, axis=0)
        blends, shares = sample(
            leading_directions(self.predicted / seen.sigma, *representation.blocks()),
            lambda draws: representation.observe(draws @ rows, operator),
            seen.values,
            np.sqrt(variance * self.method.observation_inflation),
            self.random,
        )
        return Updated(representation, blends @ rows, shares)
