"""The middle of an analysis: the update of a representation's rows."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.errors import InputError
from neural_enkf.methods.representations.protocol import Representation
from neural_enkf.methods.updates.comparison import SensorComparison
from neural_enkf.methods.updates.inflation import AdaptiveInflation, widened
from neural_enkf.methods.updates.kalman import Update, stochastic
from neural_enkf.methods.updates.localisation import (
    AutomaticLocalisation,
    FixedLocalisation,
    Lattice,
    LocalUpdate,
)
from neural_enkf.methods.updates.sampled import Sampling
from neural_enkf.methods.updates.tempering import Tempering
from neural_enkf.sensors.observations import Observations


class Updated(NamedTuple):
    """The result of an update.

    Attributes:
        representation: The one that decodes the rows. Its columns may differ from those of the one given.
        rows: The new rows (member, column).
        shares: Each tempered step's share of the likelihood.
        widening: The factor by which the forecast's anomalies were inflated first.
        radius: The update's radius in the grid's units, if it was local.
    """

    representation: Representation
    rows: np.ndarray
    shares: list[float]
    widening: float = 1.0
    radius: float | None = None


@dataclass(frozen=True)
class Updater:
    """Moves the rows toward the observations. By default it takes one step of the stochastic EnKF.

    Attributes:
        step: The update of the rows, such as `stochastic`, `etkf` or `particle` in kalman.py.
        step_needs_values: Whether `step` must see the encoded values themselves. Ours need not: they make
            each new row a weighted sum of the old ones, so a row may hold only those weights, which is far
            smaller. Set it for a step that does anything else, such as adding noise or clipping.
        tempering: Splits the update into several steps.
        sampling: Samples the posterior in place of `step`, if the observations allow it.
        localisation: Takes a local ETKF in place of both: always, or where they fail.
        adaptive_inflation: Widens the forecast before the update.
        observation_inflation: A factor on the variance of every observation.
        representation_error: Whether the encoding's mean squared error at each sensor is added to the
            variance of that observation.
    """

    step: Update = stochastic
    step_needs_values: bool = False
    tempering: Tempering = field(default_factory=Tempering)
    sampling: Sampling | None = None
    localisation: FixedLocalisation | AutomaticLocalisation | None = None
    adaptive_inflation: AdaptiveInflation | None = None
    observation_inflation: float = 1.0
    representation_error: bool = False

    def compare(
        self, forecast: Ensemble, representation: Representation, observations: Observations
    ) -> SensorComparison:
        """Set a forecast and its representation beside the observations, as `update` needs them."""
        return SensorComparison(
            forecast, representation, observations, self.representation_error, self.observation_inflation
        )

    def update(
        self, representation: Representation, comparison: SensorComparison, random: np.random.Generator
    ) -> Updated:
        """Return the updated rows of a representation, given what `compare` returned for it."""
        localisation = self.localisation
        widening = self._widening(comparison)
        if isinstance(localisation, FixedLocalisation):
            lattice = Lattice(comparison.geometry, localisation.radius, localisation.density)
            return self._local(representation, comparison, lattice, widening, random)

        updated = self._global(representation, comparison, widening, random)
        if localisation is None:
            return updated
        has_places = representation.has_places and comparison.observations.positions is not None
        if not has_places or len(updated.rows) > localisation.most_members:
            return updated
        return self._local_if_better(updated, localisation, representation, comparison, random)

    def _widening(self, comparison: SensorComparison, in_trouble: bool = False) -> float:
        """Return the factor on the forecast's anomalies."""
        if self.adaptive_inflation is None:
            return 1.0
        return self.adaptive_inflation.factor(
            comparison.predicted, comparison.observations.values, comparison.inflated_sigma, in_trouble
        )

    def _global(
        self,
        representation: Representation,
        comparison: SensorComparison,
        widening: float,
        random: np.random.Generator,
    ) -> Updated:
        if self.sampling is not None and self.sampling.suits(comparison.observations):
            return _sampled(self.sampling, representation, comparison, widening, random)
        if self.step_needs_values:
            representation, _ = representation.spelled_out(representation.rows)
        return self._tempered(self.step, representation, comparison, widening, random)

    def _local(
        self,
        representation: Representation,
        comparison: SensorComparison,
        lattice: Lattice,
        widening: float,
        random: np.random.Generator,
    ) -> Updated:
        positions = comparison.observations.positions
        if positions is None:
            raise InputError("localisation: needs sensors with a place, and an operator of your own has none")
        coordinates = comparison.geometry.coordinates
        localised, places = representation.localised(lattice, lambda points: coordinates[:, points])
        step = LocalUpdate(lattice, places, positions, comparison.observations.ends)
        updated = self._tempered(step, localised, comparison, widening, random)
        return updated._replace(radius=lattice.radius)

    def _local_if_better(
        self,
        best: Updated,
        localisation: AutomaticLocalisation,
        representation: Representation,
        comparison: SensorComparison,
        random: np.random.Generator,
    ) -> Updated:
        """Try ever more local updates, for as long as the `best` so far fails a chi-squared test."""
        count = comparison.sigma.size
        acceptable_misfit = chdtri(count, localisation.chance) / count
        best_misfit = comparison.misfit(best.representation, best.rows)
        for share in localisation.radii:
            if best_misfit < acceptable_misfit:
                break
            lattice = Lattice(comparison.geometry, share * comparison.geometry.extent, localisation.density)
            widening = self._widening(comparison, in_trouble=True)
            local = self._local(representation, comparison, lattice, widening, random)
            misfit = comparison.misfit(local.representation, local.rows)
            if misfit < best_misfit:
                best = local
                best_misfit = misfit
        return best

    def _tempered(
        self,
        step: Update,
        representation: Representation,
        comparison: SensorComparison,
        widening: float,
        random: np.random.Generator,
    ) -> Updated:
        rows, shares = self.tempering.apply(
            step,
            widened(representation.rows, widening),
            partial(comparison.predict, representation),
            comparison.observations.values,
            comparison.inflated_sigma,
            random,
        )
        return Updated(representation, rows, shares, widening)


def _sampled(
    sampling: Sampling,
    representation: Representation,
    comparison: SensorComparison,
    widening: float,
    random: np.random.Generator,
) -> Updated:
    observations = comparison.observations
    rows = widened(representation.rows, widening)
    sigma = comparison.rough_sigma(representation)
    scaled_predictions = comparison.predicted / observations.sigma
    directions = sampling.leading_directions(scaled_predictions, *representation.blocks())

    def predict(blends: np.ndarray) -> np.ndarray:
        return representation.observe(blends @ rows, comparison.rough_operator)

    blends, shares = sampling.sample(directions, predict, observations.values, sigma, random)
    return Updated(representation, blends @ rows, shares, widening)
