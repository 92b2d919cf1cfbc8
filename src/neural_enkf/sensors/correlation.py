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
        observations: Observations that each read one variable at one place.
        geometry: The domain, which measures the distances.
        length: The errors' correlation length, in the unit of the coordinates.
        is_candidate: Marks observations that are only thought of, and so repeat no other.
    """
    positions = observations.positions
    probes = observations.operator.probes
    assert positions is not None and probes is not None
    count = probes.variables.size

    summed_correlations = np.empty(count)
    for piece in pieces(count, count):  # all pairs at once might not fit in memory
        distances = geometry.distances(positions[:, piece], positions)
        correlations = np.exp(-0.5 * (distances / length) ** 2)
        same_variable = probes.variables[piece, None] == probes.variables
        summed_correlations[piece] = np.sum(
            correlations, axis=1, where=same_variable & np.logical_not(is_candidate)
        )
    return np.sqrt(summed_correlations + is_candidate)
