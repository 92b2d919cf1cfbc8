"""One analysis: encode each member as a row of numbers, update the rows, and decode them.

A filter is put together from its parts, and needs no config file:

    enkf = Filter()
    neural_enkf = Filter(Encoder(NeuralEncoding()))
    morphing_etkf = Filter(Encoder(warp=Warp()), Updater(step=etkf, tempering=Tempering(most_steps=12)))
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble, extremes
from neural_enkf.ensembles.streaming.arrays import copied
from neural_enkf.errors import DivergenceError
from neural_enkf.methods.context import Context
from neural_enkf.methods.representations.parameters import WithParameters
from neural_enkf.methods.representations.pointwise import PointwiseEncoding
from neural_enkf.methods.representations.protocol import Encoding, Report, Representation
from neural_enkf.methods.representations.warped import Warp, Warped
from neural_enkf.methods.updates.constants import without_inflation
from neural_enkf.methods.updates.inflation import Inflation
from neural_enkf.methods.updates.updater import Updated, Updater
from neural_enkf.sensors.innovations import normalised_innovations
from neural_enkf.sensors.observations import Observations
from neural_enkf.support.randomness import generator


@dataclass(frozen=True)
class Analysis:
    """The ensemble after an update.

    Attributes:
        fields: The new members (member, variable, point).
        innovations: For each observation, its value less the forecast's mean, over the root of their summed
            variances.
        encoded_mean: The mean of the rows, decoded to (variable, point), if the filter was asked for it.
        steps: The number of tempered steps that the update took.
        radius: The radius of the update in the grid's units, if it was local.
        report: The fitted networks and the updated parameters, if there are any.
        largest: The largest absolute value in the updated fields.
        proposal: The mean of each constant before the inflation was taken off it, if there are constants.
    """

    fields: np.ndarray
    innovations: np.ndarray
    encoded_mean: np.ndarray | None = None
    steps: int = 0
    radius: float | None = None
    report: Report = field(default_factory=Report)
    largest: float = 0.0
    proposal: np.ndarray | None = None

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Analysis":
        """Return an ensemble as the result of a change that no observation made."""
        return cls(
            ensemble.fields,
            innovations=np.empty(0),
            report=Report(parameters=ensemble.parameters),
            largest=float(np.abs(extremes(ensemble.fields)).max()),
        )


@dataclass(frozen=True)
class Encoder:
    """The way from an ensemble to one row of numbers for each member.

    A row holds the member's parameters if it has any, then its displacement if there is a warp, and then
    its encoded fields.

    Attributes:
        encoding: How fields become numbers: as they are by default, or for instance as a network's weights.
        warp: Lines the members' fronts up first. `encoding` then gets the aligned fields.
    """

    encoding: Encoding = field(default_factory=PointwiseEncoding)
    warp: Warp | None = None

    def encode(self, forecast: Ensemble, context: Context) -> Representation:
        """Return the forecast's rows, together with the way back to fields."""
        encode_fields = partial(self.encoding.encode, context=context)
        if self.warp is None:
            representation = encode_fields(forecast)
        else:
            representation = Warped(forecast, encode_fields, context.threads, self.warp)
        if forecast.parameters is None:
            return representation
        return WithParameters(forecast.parameters, representation)

    def blend(self, forecast: Ensemble, blends: np.ndarray, context: Context) -> Analysis:
        """Return new members whose rows are weighted sums of the forecast's rows, as a smoother needs.

        Args:
            forecast: The members to blend.
            blends: The weights (new member, old member). Those of each new member sum to 1.
            context: The circumstances of the analysis.
        """
        if forecast.shared.all():
            parameters = None if forecast.parameters is None else blends @ forecast.parameters
            return Analysis.of(replace(forecast, fields=copied(forecast.fields), parameters=parameters))

        representation = self.encode(forecast, context)
        rows = blends @ representation.rows
        fields = representation.finish(rows)
        return Analysis(
            fields,
            innovations=np.empty(0),
            report=representation.report(rows),
            largest=_largest_value(fields, context.threads),
        )


@dataclass(frozen=True)
class Filter:
    """An ensemble filter that updates an encoding of the members.

    With its defaults it is the stochastic ensemble Kalman filter (Evensen, J. Geophys. Res. 99, 1994;
    Burgers, van Leeuwen and Evensen, Mon. Weather Rev. 126, 1998). With a `NeuralEncoding` it is the neural
    EnKF (Zhou et al., arXiv 2602.23461), and with a `Warp` it follows the morphing EnKF (Beezley and Mandel,
    Tellus A 60, 2008).

    Attributes:
        encoder: Turns the members into rows.
        updater: Moves the rows toward the observations. With None, the analysis is a copy of the forecast.
        inflation: Restores spread to the updated rows.
        with_encoded_mean: Whether the analysis also holds the decoded mean of the rows.
    """

    encoder: Encoder = field(default_factory=Encoder)
    updater: Updater | None = field(default_factory=Updater)
    inflation: Inflation = field(default_factory=Inflation)
    with_encoded_mean: bool = False

    def analyse(self, forecast: Ensemble, observations: Observations, context: Context) -> Analysis:
        """Return the forecast as the observations update it. The forecast itself is not changed.

        Raises:
            DivergenceError: A fit, a predicted observation or the analysis is not finite.
            InputError: A part of the user's failed, or the observations cannot be localised.
        """
        if self.updater is None or forecast.shared.all():
            return _unchanged(forecast, observations)

        random = generator(context.seed, "update", context.cycle)
        representation = self.encoder.encode(forecast, context)
        comparison = self.updater.compare(forecast, representation, observations)
        updated = self.updater.update(representation, comparison, random)
        representation, rows = self.inflation.apply(updated.representation, updated.rows, random)
        proposal = None
        if forecast.constants:
            proposal = rows[:, _constant_columns(forecast)].mean(axis=0)
            if context.cycle == 1:  # there is no earlier reading to forget, so this only widens the prior
                updated = updated._replace(widening=1.0)
            rows = _with_constants(forecast, updated, rows, comparison.predicted / comparison.sigma, random)

        encoded_mean = None
        if self.with_encoded_mean:
            (encoded_mean,) = representation.decode(rows.mean(axis=0, keepdims=True))
        fields = representation.finish(rows)
        largest = _largest_value(fields, context.threads)
        return Analysis(
            fields,
            innovations=normalised_innovations(comparison.predicted, observations.values, comparison.sigma),
            encoded_mean=encoded_mean,
            steps=len(updated.shares),
            radius=updated.radius,
            report=representation.report(rows),
            largest=largest,
            proposal=proposal,
        )


def _constant_columns(forecast: Ensemble) -> slice:
    """Return where the constants are among the parameters, with which a row begins."""
    assert forecast.parameters is not None
    count = forecast.parameters.shape[1]
    return slice(count - forecast.constants, count)


def _with_constants(
    forecast: Ensemble, updated: Updated, rows: np.ndarray, predicted: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return the analysis's `rows`, with each inflation, after the update or before it, off the constants."""
    assert forecast.parameters is not None
    columns = _constant_columns(forecast)
    constants = rows[:, columns]

    uninflated = updated.rows[:, columns]
    spread = uninflated.std(axis=0)
    factors = np.divide(constants.std(axis=0), spread, out=np.ones_like(spread), where=spread > 0)
    if not np.allclose(factors, 1):
        constants = without_inflation(uninflated, constants, np.maximum(factors, 1), predicted, random)
    if updated.widening > 1:
        constants = without_inflation(
            forecast.parameters[:, columns], constants, updated.widening, predicted, random
        )

    rows = rows.copy()
    rows[:, columns] = constants
    return rows


def _unchanged(forecast: Ensemble, observations: Observations) -> Analysis:
    predicted = observations.operator(forecast.fields)
    innovations = normalised_innovations(predicted, observations.values, observations.sigma)
    return Analysis(copied(forecast.fields), innovations, report=Report(parameters=forecast.parameters))


def _largest_value(fields: np.ndarray, threads: int) -> float:
    largest = float(np.abs(extremes(fields, threads)).max())
    if np.isnan(largest):
        raise DivergenceError("the analysis holds NaN")
    return largest
