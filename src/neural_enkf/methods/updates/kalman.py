"""Updates of a matrix with one row per member.

Each takes `forecast` (member, state), `predicted` (member, observation), the `observed` values and
their independent errors `sigma`. None forms an inverse, or a matrix of state by state or of
observation by observation: the cost is linear in both.
"""

from collections.abc import Callable

import numpy as np

Update = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def anomalies(ensemble: np.ndarray) -> np.ndarray:
    return (ensemble - ensemble.mean(axis=0)) / np.sqrt(len(ensemble) - 1)


def stochastic(
    forecast: np.ndarray,
    predicted: np.ndarray,
    observed: np.ndarray,
    sigma: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """The paper's update, z + Z Y' (Y Y' + R)^-1 (d + eta - y), through the SVD of R^-1/2 Y."""
    perturbations = random.standard_normal(predicted.shape)
    perturbations -= perturbations.mean(axis=0)  # so that they do not move the mean
    innovations = (observed - predicted) / sigma + perturbations
    members, strengths, sensors = np.linalg.svd(anomalies(predicted) / sigma, full_matrices=False)
    gains = strengths / (1 + strengths**2)
    return forecast + (innovations @ sensors.T * gains) @ (members.T @ anomalies(forecast))


def etkf(
    forecast: np.ndarray,
    predicted: np.ndarray,
    observed: np.ndarray,
    sigma: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """The deterministic update with the symmetric square root."""
    innovation = (observed - predicted.mean(axis=0)) / sigma
    members, strengths, sensors = np.linalg.svd(anomalies(predicted) / sigma, full_matrices=False)
    shift = sensors @ innovation * strengths / (1 + strengths**2)
    shrink = np.sqrt(len(forecast) - 1) * members * (1 / np.sqrt(1 + strengths**2) - 1)
    return forecast + (shift + shrink) @ (members.T @ anomalies(forecast))


def particle(
    forecast: np.ndarray,
    predicted: np.ndarray,
    observed: np.ndarray,
    sigma: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """The bootstrap filter: weigh the members by their likelihood and resample."""
    return forecast[resample(-0.5 * (((observed - predicted) / sigma) ** 2).sum(axis=1), random)]


def resample(log_weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The survivors of systematic resampling."""
    weights = np.exp(log_weights - log_weights.max())
    marks = (np.arange(weights.size) + random.random()) / weights.size
    return np.searchsorted(np.cumsum(weights / weights.sum())[:-1], marks)


UPDATES: dict[str, Update] = {"stochastic": stochastic, "etkf": etkf, "particle": particle}
