"""Errors of observations that are correlated in space, as an image's are.

Whitening them would be exact on a linear problem. But it makes fine detail count most, which is where no
blend of members matches a front, and the analysis ends far too sure. So each one counts less instead.
"""

import numpy as np

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.sensors.observations import Observations
from neural_enkf.support.parallel import pieces


def redundancy(
    observations: Observations, geometry: Geometry, length: float, is_candidate: np.ndarray | bool = False
) -> np.ndarray:
    """Return factors on sigma (observation,) that make independent errors as large as correlated ones.

    Two observations of one variable, a distance r apart, have the correlation exp(-r² / (2 length²)). An
    observation's factor is the square root of the sum of its correlations, including that with itself. So a
    sum of observations gets an error as large as the correlated errors would give it.

    Args:
        observations: Observations of sensors. A line counts as standing at its middle, and one with no
            place as independent.
        geometry: The domain, which measures the distances.
        length: The errors' correlation length, in the unit of the coordinates.
        is_candidate: Marks observations that are only thought of, and so repeat no other.
    """
    has_place = _have_places(observations)
    if not has_place.all():
        factors = np.ones(has_place.size)
        placed_candidates = np.broadcast_to(is_candidate, has_place.shape)[has_place]
        factors[has_place] = redundancy(observations.where(has_place), geometry, length, placed_candidates)
        return factors

    count = observations.values.size
    summed_correlations = np.empty(count)
    for piece in pieces(count, count):  # all pairs at once might not fit in memory
        correlations, same_variable = _correlations(observations, geometry, length, piece)
        counts = same_variable & np.logical_not(is_candidate)
        summed_correlations[piece] = np.sum(correlations, axis=1, where=counts)
    return np.sqrt(summed_correlations + is_candidate)


def correlated_noise(
    white: np.ndarray, observations: Observations, geometry: Geometry, length: float
) -> np.ndarray:
    """Give standard normal draws (time, observation) the correlations that `redundancy` describes."""
    has_place = _have_places(observations)
    if not has_place.any():
        return white
    placed = observations if has_place.all() else observations.where(has_place)
    correlations, same_variable = _correlations(placed, geometry, length, slice(None))
    variances, axes = np.linalg.eigh(correlations * same_variable)
    noise = white.copy()
    noise[:, has_place] = white[:, has_place] @ (axes * np.sqrt(variances.clip(0))) @ axes.T
    return noise


def _correlations(
    observations: Observations, geometry: Geometry, length: float, some: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlations (some, all) by distance alone, and which pairs are of one variable."""
    positions = observations.positions
    probes = observations.operator.probes
    assert positions is not None and probes is not None
    if observations.ends is not None:
        positions = (positions + observations.ends) / 2
    distances = geometry.distances(positions[:, some], positions)
    return np.exp(-0.5 * (distances / length) ** 2), probes.variables[some, None] == probes.variables


def _have_places(observations: Observations) -> np.ndarray:
    """Mark the observations that have a place, as that of a user's function has not."""
    assert observations.positions is not None
    return ~np.isnan(observations.positions[0])
