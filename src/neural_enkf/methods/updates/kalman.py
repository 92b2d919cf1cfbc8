"""Updates of a matrix with one row per member.

Each takes the same arguments, and returns the new rows:

    forecast    the rows (member, column)
    predicted   what each member predicts for the observations (member, observation)
    observed    the observed values
    sigma       the standard deviations of their errors, which are independent
    random      the source of any random draws

None forms an inverse, or a matrix of column by column or of observation by observation, so the cost is
linear in both. Below, Z and Y are the `anomalies` of `forecast` and of `predicted`, and R is diag(sigma²).
The Kalman updates use the thin singular value decomposition

    Y R^-1/2 = members @ diag(strengths) @ sensors,

whose modes each pair a pattern over the members with a pattern over the sensors.
"""

from collections.abc import Callable

import numpy as np

Update = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def anomalies(ensemble: np.ndarray) -> np.ndarray:
    """Return the rows less their mean, scaled so that A.T @ A is the ensemble's covariance."""
    return (ensemble - ensemble.mean(axis=0)) / np.sqrt(len(ensemble) - 1)


def stochastic(
    forecast: np.ndarray,
    predicted: np.ndarray,
    observed: np.ndarray,
    sigma: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Update each member with its own perturbed observations, as the neural EnKF does.

    A row z that predicts y becomes z + (observed + noise - y) (Y.T Y + R)^-1 Y.T Z (Burgers, van Leeuwen
    and Evensen, Mon. Weather Rev. 126, 1998). The module's docstring explains the arguments.
    """
    perturbations = random.standard_normal(predicted.shape)
    perturbations -= perturbations.mean(axis=0)  # so that they do not move the mean
    innovations = (observed - predicted) / sigma + perturbations
    members, strengths, sensors = np.linalg.svd(anomalies(predicted) / sigma, full_matrices=False)
    gains = strengths / (1 + strengths**2)
    amounts = innovations @ sensors.T * gains  # (member, mode)
    return forecast + amounts @ (members.T @ anomalies(forecast))


def etkf(
    forecast: np.ndarray,
    predicted: np.ndarray,
    observed: np.ndarray,
    sigma: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Shift the mean and shrink the anomalies, with no random draw.

    This is the ensemble transform Kalman filter with the symmetric square root (Hunt, Kostelich and
    Szunyogh, Physica D 230, 2007). The module's docstring explains the arguments.
    """
    innovation = (observed - predicted.mean(axis=0)) / sigma
    members, strengths, sensors = np.linalg.svd(anomalies(predicted) / sigma, full_matrices=False)
    shift = sensors @ innovation * strengths / (1 + strengths**2)  # (mode,)
    shrink = np.sqrt(len(forecast) - 1) * members * (1 / np.sqrt(1 + strengths**2) - 1)  # (member, mode)
    return forecast + (shift + shrink) @ (members.T @ anomalies(forecast))


def particle(
    forecast: np.ndarray,
    predicted: np.ndarray,
    observed: np.ndarray,
    sigma: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Weigh the members by their likelihood, and resample them.

    This is the bootstrap filter (Gordon, Salmond and Smith, IEE Proceedings F 140, 1993). The module's
    docstring explains the arguments.
    """
    errors = (observed - predicted) / sigma
    log_likelihood = -0.5 * (errors**2).sum(axis=1)
    return forecast[resample(log_likelihood, random)]


def resample(log_weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the indices that survive systematic resampling, given the logarithm of each one's weight."""
    weights = np.exp(log_weights - log_weights.max())
    marks = (np.arange(weights.size) + random.random()) / weights.size
    boundaries = np.cumsum(weights / weights.sum())[:-1]
    return np.searchsorted(boundaries, marks)
