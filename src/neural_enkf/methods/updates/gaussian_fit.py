"""Gaussians that are fitted to random draws, with as little sampling noise as may be."""

from typing import NamedTuple

import numpy as np

LEAST_VARIANCE = 1e-14  # so that a root can always be inverted
RIDGE = 1e-12  # on the diagonal of a covariance, for draws of which many are copies
TINY = 1e-300  # in a divisor that may be zero


class GaussianFit(NamedTuple):
    """A Gaussian whose draws are `mean + standard normal @ root`.

    Attributes:
        mean: Its mean.
        root: The symmetric square root of its covariance.
    """

    mean: np.ndarray
    root: np.ndarray

    def coloured(self, white: np.ndarray) -> np.ndarray:
        """Turn standard normal draws (draw, direction) into draws of this Gaussian."""
        return self.mean + white @ self.root

    def whitened(self, draws: np.ndarray) -> np.ndarray:
        """Turn draws (draw, direction) of this Gaussian into standard normal ones."""
        return np.linalg.solve(self.root, (draws - self.mean).T).T

    def corrected(self, mean: np.ndarray, covariance: np.ndarray, effective: float) -> "GaussianFit":
        """Take on estimated moments, where they differ from ours by more than sampling noise would.

        Args:
            mean: The estimated mean of whitened draws, which is zero if this Gaussian is right.
            covariance: Their estimated covariance, which is then the identity.
            effective: The number of independent draws that the estimates are worth.
        """
        variances, directions = np.linalg.eigh(covariance)
        spreads = np.sqrt(np.abs(variances))
        is_noise = np.abs(spreads - 1) < np.sqrt(mean.size / effective)

        # In those directions the mean's offset shrinks by the share of it that noise explains.
        offset = mean @ directions
        noise_share = is_noise.sum() / effective / (np.sum(offset[is_noise] ** 2) + TINY)
        offset[is_noise] *= max(0, 1 - noise_share)

        axes = self.root @ directions
        new_covariance = axes * np.where(is_noise, 1, variances) @ axes.T
        return GaussianFit(self.mean + axes @ offset, _symmetric_root(new_covariance))


def _symmetric_root(covariance: np.ndarray) -> np.ndarray:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, LEAST_VARIANCE)) @ directions.T


def log_density(deviates: np.ndarray) -> np.ndarray:
    """Return the logarithm of the standard normal density at each row, but for a constant."""
    return -0.5 * np.einsum("ij,ij->i", deviates, deviates)


def fit_posterior(draws: np.ndarray, errors: np.ndarray, effective: float) -> GaussianFit:
    """Fit a Gaussian to draws from a posterior whose prior is standard normal.

    The errors are regressed on the draws. A Kalman update with that regression has little noise, and is
    exact if the errors are linear. It is then corrected by the draws' own moments.

    Args:
        draws: The draws (draw, direction).
        errors: Their predictions less the observations (draw, observation), in sigmas.
        effective: The number of independent draws that they are worth.
    """
    count, size = draws.shape
    mean = draws.mean(axis=0)
    covariance = (draws - mean).T @ (draws - mean) / count + RIDGE * np.eye(size)
    slopes = np.linalg.solve(covariance, (draws - mean).T @ errors / count)  # (direction, observation)

    strengths, axes = np.linalg.eigh(slopes @ slopes.T)
    spreads = 1 / np.sqrt(1 + np.maximum(strengths, 0))
    root = axes * spreads @ axes.T
    inverse_root = axes / spreads @ axes.T
    innovation = mean @ slopes - errors.mean(axis=0)  # that of the prior's mean, by the regression
    linear = GaussianFit(root @ root @ slopes @ innovation, root)

    white_mean = (mean - linear.mean) @ inverse_root
    white_covariance = inverse_root @ covariance @ inverse_root
    return linear.corrected(white_mean, white_covariance, effective)
