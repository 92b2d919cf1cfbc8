"""Scores of an ensemble's prediction of noisy readings. Both are proper, and lower is better.

See Gneiting and Raftery, Strictly proper scoring rules, prediction, and estimation, JASA 102 (2007).
"""

import math

import numpy as np
from scipy.special import ndtr, ndtri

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


def interval_score(
    members: np.ndarray, measured: np.ndarray, sigma: np.ndarray, outside: float = 0.1
) -> float:
    """Return the mean width of a band, plus 2 / `outside` times the mean distance of the readings from it.

    The band is that of a Gaussian with the moments of the members (member, reading) plus the noise. It leaves
    out the share `outside` of that Gaussian.
    """
    half_width = ndtri(1 - outside / 2) * np.hypot(members.std(axis=0, ddof=1), sigma)
    missed_by = np.maximum(0, np.abs(measured - members.mean(axis=0)) - half_width)
    return float(np.mean(2 * half_width + 2 / outside * missed_by))


def _mean_distance(mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return E|X| of a Gaussian X."""
    ratio = mean / std
    return std * math.sqrt(2 / math.pi) * np.exp(-(ratio**2) / 2) + mean * (2 * ndtr(ratio) - 1)
