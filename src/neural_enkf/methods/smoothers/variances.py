"""The most likely variances of several Gaussian errors, of which only the sum is seen.

The fixed point is that of MacKay, Bayesian interpolation, Neural Computation 4 (1992).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dpotri

LEAST_FACTOR = 1e-3  # by which one step may lower a variance
MOST_FACTOR = 1e3  # and raise it


class Part(NamedTuple):
    """One of the errors.

    Attributes:
        pattern: Its covariance (value, value) for a variance of 1.
        groups: Each value's group, counted from 0. Values of two groups must be independent.
        variances: The variance of each group.
    """

    pattern: np.ndarray
    groups: np.ndarray
    variances: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.variances[self.groups, None] * self.pattern


def total_covariance(known: np.ndarray, parts: Sequence[Part]) -> np.ndarray:
    """Return the covariance of the sum of the parts, and of an error with the `known` one."""
    total = known.copy()
    for part in parts:
        total += part.covariance
    return total


def inverted(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the inverse of a covariance, and the logarithm of its determinant."""
    # Rounding must not make it indefinite where one error is 1e8 times the size of another.
    factor = cholesky(covariance + np.diag(1e-11 * covariance.diagonal()), lower=True)
    lower, _ = dpotri(factor, lower=True)
    return lower + np.tril(lower, -1).T, 2 * float(np.log(factor.diagonal()).sum())


def deviance(errors: np.ndarray, covariance: np.ndarray) -> float:
    """Return -2 log likelihood of errors with this covariance, up to a constant."""
    precision, log_determinant = inverted(covariance)
    return log_determinant + float(errors @ precision @ errors)


def most_likely(errors: np.ndarray, known: np.ndarray, parts: Sequence[Part], steps: int) -> list[Part]:
    """Return the parts with variances under which the errors are more likely.

    With C the total covariance and K a part's pattern, the likelihood is highest where e'C⁻¹KC⁻¹e equals the
    trace of C⁻¹K. Each step multiplies the part's variance by the ratio of the two.

    Args:
        errors: The sum e that is seen.
        known: The covariance of whatever else is in that sum.
        parts: The errors, with the variances to start from.
        steps: The number of steps.
    """
    for _ in range(steps):
        precision, _ = inverted(total_covariance(known, parts))
        pull = precision @ errors
        parts = [_stepped(part, precision, pull) for part in parts]
    return list(parts)


def _stepped(part: Part, precision: np.ndarray, pull: np.ndarray) -> Part:
    count = part.variances.size
    seen = np.bincount(part.groups, pull * (part.pattern @ pull), count)
    expected = np.bincount(part.groups, np.einsum("ij,ij->i", precision, part.pattern), count)
    ratios = np.divide(seen, expected, out=np.zeros(count), where=expected > 0)
    return part._replace(variances=part.variances * ratios.clip(LEAST_FACTOR, MOST_FACTOR))
