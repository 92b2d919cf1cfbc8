"""Fields that vanish with a depth, as a discharge does, and so keep to a range of ratios to it."""

import re
from typing import NamedTuple

import numpy as np

DEPTH_NAME = re.compile(r"(?i)h|d|.*depth|height|rho|dens.*")
SHALLOW = 0.1  # of the greatest depth: in less, no ratio may leave the forecast's range
SHALLOW_QUANTILE = 0.1  # of a member's wet values, which shows how gently a field runs out
# In deeper cells there is room for a flow that is faster than any member's. It is the sum of these.
ROOM_BY_RANGE = 0.5  # of the width of the ratios' range
ROOM_BY_SIZE = 0.1  # of the largest ratio


class Carried(NamedTuple):
    """A field that is zero wherever the depth is.

    Attributes:
        variable: The field's index in the ensemble.
        depth: The depth's index.
        deepest: The forecast's greatest depth.
        low: The forecast's lowest ratio of the field to the depth.
        high: Its highest ratio.
    """

    variable: int
    depth: int
    deepest: float
    low: float
    high: float

    def impose(self, analysis: np.ndarray) -> None:
        """Cut the field off at its range of ratios, in place in an analysis (member, variable, point)."""
        values = analysis[:, self.variable]
        depth = analysis[:, self.depth]
        largest = max(abs(self.low), abs(self.high))
        room_if_deep = ROOM_BY_RANGE * (self.high - self.low) + ROOM_BY_SIZE * largest
        room = room_if_deep * (depth >= SHALLOW * self.deepest)
        np.clip(values, (min(self.low, 0) - room) * depth, (max(self.high, 0) + room) * depth, out=values)


def likeliest_depth(forecast: np.ndarray, candidates: list[int], highest: np.ndarray) -> int:
    """Return the candidate that is wet at the most points, or among those, runs out the most steeply.

    Args:
        forecast: (member, variable, point)
        candidates: The indices of the variables that may be the depth.
        highest: Each variable's highest value.
    """

    def likeness(index: int) -> tuple[int, float]:
        wet_points = 0
        shallow_values = []
        for values in forecast[:, index]:
            if values.any():
                wet = values[values > 0]
                wet_points += wet.size
                shallow_values.append(np.quantile(wet, SHALLOW_QUANTILE))
        return wet_points, float(np.median(shallow_values) / highest[index])

    if len(candidates) == 1:
        return candidates[0]
    return max(candidates, key=likeness)


def carried_by(forecast: np.ndarray, depth: int, deepest: float, candidates: list[int]) -> list[Carried]:
    """Return those of the candidates that are zero wherever the depth is, in every member.

    Args:
        forecast: (member, variable, point)
        depth: The depth's index among the variables.
        deepest: Its highest value.
        candidates: The indices of the other variables.
    """
    carried = []
    for index in candidates:
        if any(member[index, member[depth] == 0].any() for member in forecast):
            continue
        extremes = []
        for member in forecast:
            wet = member[depth] > 0
            ratios = np.divide(member[index, wet], member[depth, wet], dtype=float)
            if ratios.size:
                extremes += [ratios.min(), ratios.max()]
        carried.append(Carried(index, depth, deepest, min(extremes), max(extremes)))
    return carried
