"""Ways to restore the spread that a small ensemble loses.

A member's *anomaly* is its difference from the ensemble's mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert

from neural_enkf.methods.representations.protocol import Representation
from neural_enkf.methods.updates.kalman import anomalies

ROUNDING = 1e-12  # a spread below this share of the mean is only rounding error


@dataclass(frozen=True)
class AdaptiveInflation:
    """Widens the forecast, before the update, by the factor that best explains the innovations.

    A front that few members have at a sensor is a large innovation in a sound ensemble too. So the
    innovations are taken to have heavy tails, and a factor has a price. Both hold less if the filter is
    *in trouble*, which means that its first update fitted the observations badly.

    Attributes:
        largest_factor: The factors that are tried run from 1 to this.
        factors: How many are tried, evenly spaced in their logarithm.
        tails: The power of the tails, as in Student's t with one degree of freedom less. Lower is heavier.
        price: What is added to the cost for each unit of log(factor²).
        tails_in_trouble: `tails` for a filter in trouble.
        price_in_trouble: `price` for a filter in trouble.
    """

    largest_factor: float = 3.0
    factors: int = 24
    tails: float = 5.0
    price: float = 4.0
    tails_in_trouble: float = 11.0
    price_in_trouble: float = 1.0

    def factor(
        self, predicted: np.ndarray, observed: np.ndarray, sigma: np.ndarray, in_trouble: bool = False
    ) -> float:
        """Return the factor on the forecast's anomalies, which is at least 1.

        Args:
            predicted: What the forecast's members predict (member, observation).
            observed: The observed values.
            sigma: The standard deviations of their errors.
            in_trouble: Whether the filter is in trouble.
        """
        tails = self.tails_in_trouble if in_trouble else self.tails
        price = self.price_in_trouble if in_trouble else self.price
        squared_innovations = (observed - predicted.mean(axis=0)) ** 2
        forecast_variance = predicted.var(axis=0, ddof=1)
        # No more innovations are independent than there are members.
        independent_share = min(1, len(predicted) / observed.size)

        def cost(factor: float) -> float:
            variance = factor**2 * forecast_variance + sigma**2
            misfit = np.log(variance) + tails * np.log1p(squared_innovations / (tails * variance))
            return misfit.sum() * independent_share + price * np.log(factor**2)

        candidates = np.geomspace(1, self.largest_factor, self.factors)
        return float(min(candidates, key=cost))


@dataclass(frozen=True)
class Inflation:
    """What is done to the rows after the update. By default nothing is.

    Attributes:
        factor: Multiplies the anomalies.
        relaxation: From 0 to 1: how far the spread goes back toward the forecast's (Whitaker and Hamill,
            Mon. Weather Rev. 140, 2012).
        rotation: Whether the members are then mixed at random, keeping their mean and covariance.
    """

    factor: float = 1.0
    relaxation: float = 0.0
    rotation: bool = False

    def apply(
        self, representation: Representation, rows: np.ndarray, random: np.random.Generator
    ) -> tuple[Representation, np.ndarray]:
        """Return the inflated rows, after the representation that decodes them.

        Args:
            representation: That of the forecast.
            rows: Its rows after the update (member, column).
            random: The source of the rotation.
        """
        if self.relaxation:  # it compares each value's own spreads, so each needs its own column
            representation, rows = representation.spelled_out(rows)
        rows = inflate(representation.rows, rows, self.factor, self.relaxation, representation.pooled)
        if self.rotation:
            rows = rotate(rows, random)
        return representation, rows


def widened(rows: np.ndarray, factor: float) -> np.ndarray:
    """Return the rows (member, column) with their anomalies multiplied; for 1, the very same array."""
    if factor == 1:
        return rows
    return rows + (factor - 1) * (rows - rows.mean(axis=0))


def inflate(
    forecast: np.ndarray, analysis: np.ndarray, factor: float, relaxation: float, pooled: bool = False
) -> np.ndarray:
    """Relax the spread of the analysis toward the forecast's, and then multiply its anomalies.

    Args:
        forecast: The rows (member, column) before the update.
        analysis: The rows after it.
        factor: The factor on the anomalies.
        relaxation: The share of the lost spread that is given back.
        pooled: Whether all columns have one spread together, and not each its own.
    """
    if factor == 1 and relaxation == 0:
        return analysis
    mean = analysis.mean(axis=0)
    before = _spread(forecast, pooled)
    after = _spread(analysis, pooled)
    # A spread that is only rounding error has no direction worth restoring.
    ratio = np.divide(before, after, out=np.ones_like(mean), where=after > ROUNDING * np.abs(mean))
    return mean + factor * (1 + relaxation * (ratio - 1)) * (analysis - mean)


def _spread(rows: np.ndarray, pooled: bool) -> np.ndarray:
    """Return a number in proportion to the spread: one for each column, or one for all if `pooled`."""
    return np.sqrt(np.mean(anomalies(rows) ** 2, axis=None if pooled else 0))


def rotate(rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Mix the rows at random, keeping their mean and covariance, so that no member becomes an outlier."""
    basis = helmert(len(rows))  # orthonormal, and orthogonal to the mean
    orthogonal, triangular = np.linalg.qr(random.standard_normal((len(basis), len(basis))))
    rotation = orthogonal * np.sign(np.diag(triangular))  # with these signs, all are equally likely
    return rows.mean(axis=0) + basis.T @ rotation @ basis @ rows
