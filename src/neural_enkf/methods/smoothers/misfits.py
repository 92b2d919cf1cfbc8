"""The errors along a sensor's trace: independent noise, and a misfit that is correlated in time."""

import math

import numpy as np

from neural_enkf.support.compiling import kernels


@kernels()
def whiten(
    errors: np.ndarray, sigma: np.ndarray, size: np.ndarray, correlation: float
) -> tuple[np.ndarray, float]:
    """Make errors independent and of variance 1, at a cost that is linear in the trace's length.

    Reading i has the error sigma[i] e[i] + size[i] m[i]. Both e and m are standard normal; e is independent,
    and m is autoregressive. A scalar Kalman filter for m then has independent innovations.

    Args:
        errors: Several series of errors, with the shape (reading, series).
        sigma: The standard deviation of the noise at each reading.
        size: The standard deviation of the misfit at each reading.
        correlation: The misfit's correlation from one reading to the next.

    Returns:
        The whitened errors, and the logarithm of the determinant of their covariance.
    """
    white = np.empty_like(errors)
    misfit = np.zeros(errors.shape[1])
    variance = 1.0
    log_determinant = 0.0
    for i in range(len(errors)):
        variance = 1 + correlation**2 * (variance - 1)
        total = size[i] ** 2 * variance + sigma[i] ** 2
        gain = variance * size[i] / total
        scale = 1 / math.sqrt(total)
        for k in range(errors.shape[1]):
            innovation = errors[i, k] - size[i] * correlation * misfit[k]
            misfit[k] = correlation * misfit[k] + gain * innovation
            white[i, k] = innovation * scale
        variance *= sigma[i] ** 2 / total
        log_determinant += math.log(total)
    return white, log_determinant


def correlation_time(errors: np.ndarray, fewest_independent: int) -> float:
    """Return how many errors in a row say no more than one does.

    That is their autocorrelation, summed over the lags up to the first one at which chance could explain it.

    Args:
        errors: One trace's errors, in the order of time.
        fewest_independent: The trace is taken to have at least so many independent pieces.
    """
    count = errors.size
    spectrum = np.abs(np.fft.rfft(errors, 2 * count)) ** 2
    autocorrelation = np.fft.irfft(spectrum)[1:count] / (errors @ errors + 1e-300)
    beyond_chance = np.cumprod(autocorrelation > 2 / np.sqrt(count)).astype(bool)
    summed = 1 + 2 * autocorrelation[beyond_chance].sum()
    return float(np.clip(summed, 1, max(1, count / fewest_independent)))
