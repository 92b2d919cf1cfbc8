"""Ways to restore the spread that a small ensemble loses."""

import numpy as np
from scipy.linalg import helmert

from neural_enkf.methods.updates.kalman import anomalies

FACTORS = np.geomspace(1, 3, 24)


def adaptive_factor(
    predicted: np.ndarray, observed: np.ndarray, sigma: np.ndarray, in_trouble: bool = False
) -> float:
    """The factor on the forecast's anomalies that best explains the innovations. It is at least 1.

    A front that few members have at a sensor is a large innovation in a sound ensemble too. So the
    innovations have heavy tails, and a factor has its price, both less so if the filter is in trouble.
    """
    tails, price = (11.0, 1.0) if in_trouble else (5.0, 4.0)
    squares, spread = (observed - predicted.mean(axis=0)) ** 2, predicted.var(axis=0, ddof=1)
    independent = min(1, len(predicted) / observed.size)

    def cost(factor: float) -> float:
        variance = factor**2 * spread + sigma**2
        misfit = np.log(variance) + tails * np.log1p(squares / (tails * variance))
        return misfit.sum() * independent + price * np.log(factor**2)

    return float(min(FACTORS, key=cost))


def widened(rows: np.ndarray, factor: float) -> np.ndarray:
    return rows if factor == 1 else rows + (factor - 1) * (rows - rows.mean(axis=0))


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
        np.sqrt(np.mean(anomalies(rows) ** 2, None if pooled else 0)) for rows in (forecast, analysis)
    )
    # A spread that is only rounding error has no direction worth restoring.
    ratio = np.divide(before, after, out=np.ones_like(mean), where=after > 1e-12 * np.abs(mean))
    return mean + factor * (1 + relaxation * (ratio - 1)) * (analysis - mean)


def rotate(rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Mix the members at random, keeping their mean and covariance, so that none becomes an outlier."""
    basis = helmert(len(rows))
    turn, signs = np.linalg.qr(random.standard_normal((len(basis), len(basis))))
    return rows.mean(axis=0) + basis.T @ (turn * np.sign(np.diag(signs))) @ basis @ rows
