"""What a method is given: the members' values at points, whatever grid they came from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.ensembles.streaming.arrays import member_groups, read
from neural_enkf.support.parallel import thread_map


@dataclass(frozen=True)
class Ensemble:
    """The members' fields as one array.

    Attributes:
        fields: (member, variable, point)
        geometry: Where the points are.
        positive: Per variable, whether it must stay above zero.
        parameters: Numbers to update with the fields, (member, parameter).
        never_negative: The indices of the variables that may be zero, as a depth may, but no less.
        constants: How many of the last parameters are constants, which a filter does not inflate.
    """

    fields: np.ndarray
    geometry: Geometry
    positive: tuple[bool, ...]
    parameters: np.ndarray | None = None
    never_negative: tuple[int, ...] = ()
    constants: int = 0

    @cached_property
    def shared(self) -> np.ndarray:
        """Per variable, whether all members have the same values, as they do of a river's bed."""
        return np.array([not varies(self.fields[:, index]) for index in range(self.fields.shape[1])])


def varies(values: np.ndarray, members: np.ndarray | None = None) -> bool:
    """Return whether values (member, ...) differ between these members, or between all. NaN equals NaN."""
    first, *others = range(len(values)) if members is None else members
    return any(not np.array_equal(values[other], values[first], equal_nan=True) for other in others)


def extremes(fields: np.ndarray, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest value of each variable of (member, variable, point).

    Both are NaN for a variable that holds a NaN.
    """

    def extremes_of(members: slice) -> tuple[np.ndarray, np.ndarray]:
        values = read(fields, members)
        return values.min(axis=(0, 2)), values.max(axis=(0, 2))

    by_group = thread_map(extremes_of, member_groups(fields), threads)
    lows = [low for low, _ in by_group]
    highs = [high for _, high in by_group]
    return np.min(lows, axis=0), np.max(highs, axis=0)
