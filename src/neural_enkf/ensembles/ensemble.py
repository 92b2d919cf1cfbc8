"""What an analysis is given: values at points, whatever grid they came from, and its circumstances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.ensembles.streaming.arrays import groups, read
from neural_enkf.support.parallel import thread_map


@dataclass(frozen=True)
class Ensemble:
    fields: np.ndarray  # (member, variable, point)
    geometry: Geometry
    positive: tuple[bool, ...]  # per variable
    parameters: np.ndarray | None = None  # (member, parameter): numbers to update with the fields
    never_negative: tuple[int, ...] = ()  # the variables that may be zero, as a depth may, but no less

    @cached_property
    def shared(self) -> np.ndarray:
        """Per variable, whether all members have the same, as they do of a river's bed."""
        return np.array([not varies(self.fields[:, index]) for index in range(self.fields.shape[1])])


def varies(values: np.ndarray, members: np.ndarray | None = None) -> bool:
    first, *others = range(len(values)) if members is None else members
    return any(not np.array_equal(values[other], values[first], equal_nan=True) for other in others)


def extremes(fields: np.ndarray, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Per variable of (member, variable, point), the lowest and the highest value; NaN if there is one."""

    def of(members: slice) -> tuple[np.ndarray, np.ndarray]:
        some = read(fields, members)
        return some.min((0, 2)), some.max((0, 2))

    low, high = zip(*thread_map(of, groups(fields), threads), strict=True)
    return np.min(low, axis=0), np.max(high, axis=0)
