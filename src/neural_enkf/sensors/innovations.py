"""What the observations alone say about an ensemble. Nothing here needs the truth.

An *innovation* is an observation less the forecast's mean prediction of it.
"""

import numpy as np
from scipy.special import chdtri

SURPRISING = 3.0  # standard deviations, beyond which an innovation is evidence against the ensemble
SUSPECT = 5.0  # standard deviations, beyond which the sensor itself may be broken
FALSE_ALARM_RATE = 1e-4  # of the test for a collapse
FEWEST_SURPRISES = 2  # in a collapse, so that one broken sensor cannot trip the test alone
LEAST_MEAN_SQUARE = 2.0  # of the normalised innovations in a collapse, however many sensors there are
COLLAPSE_WARNING = (
    "the observations lie much further from the forecast than its spread allows: "
    "the ensemble has collapsed or is biased, and its spread understates its error"
)


def normalised_innovations(predicted: np.ndarray, observed: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return each innovation over its expected size, which is standard normal if the spread is right.

    Args:
        predicted: What each member predicts (member, observation).
        observed: The observations (observation,).
        sigma: The standard deviations of their errors (observation,).
    """
    innovations = observed - predicted.mean(axis=0)
    variance = predicted.var(axis=0, ddof=1) + sigma**2
    return innovations / np.sqrt(variance)


def has_collapsed(innovations: np.ndarray) -> bool:
    """Return whether these normalised innovations are too large for the spread, by a chi-squared test."""
    surprises = np.sum(np.abs(innovations) > SURPRISING)
    if surprises < FEWEST_SURPRISES:
        return False
    chi_squared_limit = chdtri(innovations.size, FALSE_ALARM_RATE)
    limit = max(LEAST_MEAN_SQUARE, chi_squared_limit / innovations.size)
    squares = np.minimum(innovations**2, SUSPECT**2)  # a broken sensor has only so much weight
    return bool(np.mean(squares) > limit)
