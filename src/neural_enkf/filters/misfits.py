"""The errors along sensors' traces: independent noise, and two misfits that are correlated in time.

Each misfit is an Ornstein-Uhlenbeck process with a size of its own at each reading. So a small Kalman
filter whitens a trace exactly, at a cost that is linear in its length.
"""

import math
from typing import NamedTuple

import numpy as np

from neural_enkf.compiling import kernels


class Traces(NamedTuple):
    """Readings, sensor after sensor, and each sensor's in the order of time."""

    values: np.ndarray
    sigma: np.ndarray
    times: np.ndarray
    sensors: np.ndarray

    def where(self, keep: np.ndarray) -> "Traces":
        return Traces(*(part[keep] for part in self))

    @property
    def gaps(self) -> np.ndarray:
        """Since the sensor's last reading."""
        return np.where(np.diff(self.sensors, prepend=-1) == 0, np.diff(self.times, prepend=0), np.inf)


@kernels()
def whiten(
    rows: np.ndarray, sigma: np.ndarray, sizes: np.ndarray, memories: np.ndarray
) -> tuple[np.ndarray, float]:
    """Errors (reading, row) made independent and of variance 1, and the log-determinant of their covariance.

    `sizes` and `memories`, each reading's correlation with the one before it, are (reading, 2).
    """
    white, first, second = np.empty_like(rows), np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
    aa, ab, bb, determinant = 1.0, 0.0, 1.0, 0.0  # the two misfits' covariance, given the readings so far
    for i in range(len(rows)):
        (size_a, size_b), (keep_a, keep_b) = sizes[i], memories[i]
        aa, ab, bb = 1 + keep_a**2 * (aa - 1), keep_a * keep_b * ab, 1 + keep_b**2 * (bb - 1)
        with_a, with_b = aa * size_a + ab * size_b, ab * size_a + bb * size_b
        total = max(size_a * with_a + size_b * with_b, 0.0) + sigma[i] ** 2
        gain_a, gain_b, scale = with_a / total, with_b / total, 1 / math.sqrt(total)
        for k in range(rows.shape[1]):
            a, b = keep_a * first[k], keep_b * second[k]
            surprise = rows[i, k] - size_a * a - size_b * b
            first[k], second[k], white[i, k] = a + gain_a * surprise, b + gain_b * surprise, surprise * scale
        aa, ab, bb = aa - gain_a * with_a, ab - gain_a * with_b, bb - gain_b * with_b
        determinant += math.log(total)
    return white, determinant
