"""What the observations alone say about an ensemble. Nothing here needs the truth."""

import numpy as np
from scipy.special import chdtri

SURPRISING = 3.0  # standard deviations
SUSPECT = 5.0
COLLAPSE_WARNING = (
    "the observations lie much further from the forecast than its spread allows: "
    "the ensemble has collapsed or is biased, and its spread understates its error"
)


def normalised_innovations(predicted: np.ndarray, observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Observation less forecast, over its expected size. Standard normal if the spread is right."""
    variance = predicted.var(axis=0, ddof=1) + sigma**2
    return (observed - predicted.mean(axis=0)) / np.sqrt(variance)


def has_collapsed(innovations: np.ndarray) -> bool:
    """A chi-squared test at 1 in 10,000, which one broken sensor cannot trip alone."""
    if np.sum(np.abs(innovations) > SURPRISING) < 2:
        return False
    limit = max(2.0, chdtri(innovations.size, 1e-4) / innovations.size)
    return bool(np.mean(np.minimum(innovations**2, SUSPECT**2)) > limit)
