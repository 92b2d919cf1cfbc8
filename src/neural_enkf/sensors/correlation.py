"""Errors of observations that are correlated in space, as an image's are.

Whitening them would be exact on a linear problem. But it makes fine detail count most, which is where no
blend of members matches a front, and the analysis ends far too sure. So each one counts less instead.
"""

import numpy as np

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.sensors.observations import Observations
from neural_enkf.support.parallel import pieces


def redundancy(observations: Observations, geometry: Geometry, length: float) -> np.ndarray:
    """Factors on sigma, so that independent errors are as large as the correlated ones in any sum.

    The correlation is exp(-r² / 2 length²), between observations of one variable.
    """
    positions, probes = observations.positions, observations.operator.probes
    assert positions is not None and probes
    counts = np.empty(probes.variables.size)
    for own in pieces(counts.size, counts.size):
        alike = np.exp(-0.5 * (geometry.distances(positions[:, own], positions) / length) ** 2)
        counts[own] = np.sum(alike, axis=1, where=probes.variables[own, None] == probes.variables)
    return np.sqrt(counts)
