"""Updates of a matrix with one row per member.

Each takes `forecast` (member, state), `predicted` (member, observation), the `observed` values and
their independent errors `sigma`. None forms an inverse, or a matrix of state by state or of
observation by observation: the cost is linear in both.
"""

from collections.abc import Callable

import numpy as np

Update = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def _anomalies(ensemble: np.ndarray) -> np.ndarray:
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
    members, strengths, sensors = np.linalg.svd(_anomalies(predicted) / sigma, full_matrices=False)
    gains = strengths / (1 + strengths**2)
    return forecast + (innovations @ sensors.T * gains) @ (members.T @ _anomalies(forecast))


def etkf(
    forecast: np.ndarray,
    predicted: np.ndarray,
    observed: np.ndarray,
    sigma: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """The deterministic update with the symmetric square root."""
    innovation = (observed - predicted.mean(axis=0)) / sigma
    members, strengths, sensors = np.linalg.svd(_anomalies(predicted) / sigma, full_matrices=False)
    shift = sensors @ innovation * strengths / (1 + strengths**2)
    shrink = np.sqrt(len(forecast) - 1) * members * (1 / np.sqrt(1 + strengths**2) - 1)
    return forecast + (shift + shrink) @ (members.T @ _anomalies(forecast))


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


def inflate(
    forecast: np.ndarray, analysis: np.ndarray, factor: float, relaxation: float, pooled: bool = False
) -> np.ndarray:
    """Relax the spread toward the forecast's, then multiply the anomalies by `factor`.

    Each column has its own spread, unless `pooled` gives all of them one.
    """
    if factor == 1 and relaxation == 0:
        return analysis
    mean = analysis.mean(axis=0)
    before, after = (
        np.sqrt(np.mean(_anomalies(rows) ** 2, None if pooled else 0)) for rows in (forecast, analysis)
    )
    # A spread that is only rounding error has no direction worth restoring.
    ratio = np.divide(before, after, out=np.ones_like(mean), where=after > 1e-12 * np.abs(mean))
    return mean + factor * (1 + relaxation * (ratio - 1)) * (analysis - mean)
