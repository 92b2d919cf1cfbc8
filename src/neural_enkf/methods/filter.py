"""One analysis: encode, update, decode. Twin experiments and users' files both come through here."""

from dataclasses import dataclass, field, replace

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble, extremes
from neural_enkf.ensembles.streaming.arrays import copied
from neural_enkf.errors import DivergenceError
from neural_enkf.methods.context import Context
from neural_enkf.methods.representations.fits import fit_networks
from neural_enkf.methods.representations.neural import NetworkWeights
from neural_enkf.methods.representations.parameters import WithParameters
from neural_enkf.methods.representations.pointwise import POINTWISE
from neural_enkf.methods.representations.protocol import Report, Representation
from neural_enkf.methods.representations.warped import Warped
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.methods.updates.inflation import inflate, rotate
from neural_enkf.methods.updates.updater import Updater
from neural_enkf.sensors.innovations import normalised_innovations
from neural_enkf.sensors.observations import Observations
from neural_enkf.support.randomness import generator


@dataclass(frozen=True)
class Analysis:
    fields: np.ndarray  # (member, variable, point)
    innovations: np.ndarray  # of the forecast, normalised
    encoded_mean: np.ndarray | None = None  # (variable, point): the mean taken before decoding, if asked for
    steps: int = 0  # of the tempering
    radius: float | None = None  # of the localisation
    report: Report = field(default_factory=Report)
    largest: float = 0.0  # of the updated values, without its sign

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Analysis":
        """A change that no observation made."""
        largest = float(np.abs(extremes(ensemble.fields)).max())
        return cls(
            ensemble.fields, np.empty(0), report=Report(parameters=ensemble.parameters), largest=largest
        )


def encode(forecast: Ensemble, method: MethodSettings, context: Context) -> Representation:
    def plain(ensemble: Ensemble) -> Representation:
        if method.representation == "network":
            fits = fit_networks(ensemble, method, context)
            return NetworkWeights(fits, method.keep_residual, context.threads)
        return POINTWISE[method.representation](ensemble, context.threads)

    fields = Warped(forecast, plain, context.threads) if method.warp else plain(forecast)
    return fields if forecast.parameters is None else WithParameters(forecast.parameters, fields)


def blend(forecast: Ensemble, blends: np.ndarray, method: MethodSettings, context: Context) -> Analysis:
    """With the new members given as blends (member, member) of the old ones' rows."""
    if forecast.shared.all():
        parameters = None if forecast.parameters is None else blends @ forecast.parameters
        return Analysis.of(replace(forecast, fields=copied(forecast.fields), parameters=parameters))
    representation = encode(forecast, method, context)
    fields = representation.finish(rows := blends @ representation.rows)
    return Analysis(
        fields, np.empty(0), report=representation.report(rows), largest=_largest(fields, context)
    )


def _largest(fields: np.ndarray, context: Context) -> float:
    if np.isnan(largest := float(np.abs(extremes(fields, context.threads)).max())):
        raise DivergenceError("the analysis holds NaN")
    return largest


def assimilate(
    forecast: Ensemble, observations: Observations, method: MethodSettings, context: Context
) -> Analysis:
    observed = observations.values
    if method.update == "none" or forecast.shared.all():
        predicted = observations.operator(forecast.fields)
        innovations = normalised_innovations(predicted, observed, observations.sigma)
        return Analysis(copied(forecast.fields), innovations, report=Report(parameters=forecast.parameters))

    representation = encode(forecast, method, context)
    random = generator(context.seed, "update", context.cycle)
    updater = Updater(forecast, representation, observations, method, random)
    representation, rows, shares, radius = updater.update()
    if method.relaxation:  # it compares each column's own spreads
        representation, rows = representation.spelled_out(rows)
    rows = inflate(representation.rows, rows, method.inflation, method.relaxation, representation.pooled)
    if method.rotation:
        rows = rotate(rows, random)

    mean = representation.decode(rows.mean(axis=0, keepdims=True))[0] if method.mean == "encoded" else None
    fields = representation.finish(rows)
    largest = _largest(fields, context)
    innovations = normalised_innovations(updater.predicted, observed, updater.sigma)
    return Analysis(fields, innovations, mean, len(shares), radius, representation.report(rows), largest)


@dataclass(frozen=True)
class Encoder:
    settings: MethodSettings

    def blend(self, forecast: Ensemble, blends: np.ndarray, context: Context) -> Analysis:
        return blend(forecast, blends, self.settings, context)


@dataclass(frozen=True)
class Filter:
    settings: MethodSettings

    def analyse(self, forecast: Ensemble, observations: Observations, context: Context) -> Analysis:
        return assimilate(forecast, observations, self.settings, context)
