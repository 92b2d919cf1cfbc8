"""One analysis: encode, update, decode. Twin experiments and users' files both come through here."""

from dataclasses import dataclass

import numpy as np

from neural_enkf.errors import DivergenceError
from neural_enkf.filters.ensemble import Ensemble
from neural_enkf.filters.innovations import normalised_innovations
from neural_enkf.filters.neural import Context, NetworkWeights
from neural_enkf.filters.observations import Observations
from neural_enkf.filters.representations import POINTWISE, Representation
from neural_enkf.filters.settings import Method
from neural_enkf.filters.tempering import temper
from neural_enkf.filters.updates import UPDATES, inflate
from neural_enkf.randomness import generator


@dataclass(frozen=True)
class Analysis:
    fields: np.ndarray  # (member, variable, point)
    encoded_mean: np.ndarray | None  # (variable, point): the mean taken before decoding, if asked for
    rows: np.ndarray  # (member, state)
    innovations: np.ndarray  # of the forecast, normalised
    shares: list[float]  # of the likelihood, one per tempered step
    networks: NetworkWeights | None


def assimilate(forecast: Ensemble, observations: Observations, method: Method, context: Context) -> Analysis:
    networks = NetworkWeights(forecast, method, context) if method.representation == "network" else None
    representation: Representation = networks or POINTWISE[method.representation](forecast)
    operator = observations.operator

    def predict_from(rows: np.ndarray) -> np.ndarray:
        return operator.apply(representation.decode(rows, operator.points))

    # Each member keeps its own misfit, so that the first step sees the forecast itself, as in the paper.
    predicted = operator(forecast.fields)
    misfit = predicted - predict_from(representation.rows)
    sigma = observations.sigma
    if method.representation_error:
        sigma = np.sqrt(sigma**2 + np.mean(misfit**2, axis=0))

    rows, shares = temper(
        UPDATES[method.update],
        representation.rows,
        lambda moved: predicted if moved is representation.rows else predict_from(moved) + misfit,
        observations.values,
        sigma * np.sqrt(method.observation_inflation),
        method.tempering_steps,
        generator(context.seed, "update", context.cycle),
    )
    # A network's weights cancel one another finely, which a factor per weight would upset.
    rows = inflate(representation.rows, rows, method.inflation, method.relaxation, pooled=bool(networks))

    fields = representation.decode(rows)
    if networks and method.keep_residual:
        networks.restore_residuals(fields)
    if np.isnan(fields).any():
        raise DivergenceError("the analysis holds NaN")
    mean = representation.decode(rows.mean(axis=0, keepdims=True))[0] if method.mean == "encoded" else None
    innovations = normalised_innovations(predicted, observations.values, sigma)
    return Analysis(fields, mean, rows, innovations, shares, networks)
