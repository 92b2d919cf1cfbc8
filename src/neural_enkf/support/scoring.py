"""The continuous ranked probability score (CRPS) of an ensemble's prediction of noisy readings."""

import math

import numpy as np
from scipy.special import ndtr

from neural_enkf.support.parallel import pieces


def crps_with_noise(members: np.ndarray, measured: np.ndarray, sigma: np.ndarray) -> float:
    """Return the mean CRPS of readings whose forecast is a member (member, reading) plus Gaussian noise.

    It is E|X - y| - E|X - X'| / 2, where y is the reading, and X and X' are two independent forecasts.
    """
    total = 0.0
    for piece in pieces(measured.size, len(members) ** 2):
        values = members[:, piece]
        to_reading = _mean_distance(values - measured[piece], sigma[piece]).mean(axis=0)
        between = _mean_distance(values - values[:, None], math.sqrt(2) * sigma[piece]).mean(axis=(0, 1))
        total += float(np.sum(to_reading - between / 2))
    return total / measured.size


def _mean_distance(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return E|X| of a Gaussian X."""
    ratio = mean / std
    return std * math.sqrt(2 / math.pi) * np.exp(-(ratio**2) / 2) + mean * (2 * ndtr(ratio) - 1)
