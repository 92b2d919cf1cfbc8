"""The errors along a sensor's trace: independent noise, and a misfit that is correlated in time.

The misfit is autoregressive, with a size of its own at each reading. So a scalar Kalman
filter whitens a trace exactly, at a cost that is linear in its length.
"""

import math

import numpy as np

from neural_enkf.support.compiling import kernels


@kernels()
def whiten(
    rows: np.ndarray, sigma: np.ndarray, size: np.ndarray, likeness: float
) -> tuple[np.ndarray, float]:
    """Errors (reading, row) made independent and of variance 1, and the log-determinant of their covariance.

    `likeness` is the misfit's correlation from one reading to the next.
    """
    white, state, variance, determinant = np.empty_like(rows), np.zeros(rows.shape[1]), 1.0, 0.0
    for i in range(len(rows)):
        variance = 1 + likeness**2 * (variance - 1)
        total = size[i] ** 2 * variance + sigma[i] ** 2
        gain, scale = variance * size[i] / total, 1 / math.sqrt(total)
        for k in range(rows.shape[1]):
            surprise = rows[i, k] - size[i] * likeness * state[k]
            state[k] = likeness * state[k] + gain * surprise
            white[i, k] = surprise * scale
        variance *= sigma[i] ** 2 / total
        determinant += math.log(total)
    return white, determinant
