"""What an analysis is given: values at points, whatever grid they came from, and its circumstances."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neural_enkf.filters.geometry import Geometry
from neural_enkf.parallel import pieces, thread_map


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
        first, *others = self.fields
        return np.array([all((field[i] == first[i]).all() for field in others) for i in range(len(first))])


def extremes(fields: np.ndarray, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Per variable of (member, variable, point), the lowest and the highest value; NaN if there is one."""
    groups = [fields[own] for own in pieces(len(fields), fields[0].size)]
    low, high = zip(
        *thread_map(lambda some: (some.min((0, 2)), some.max((0, 2))), groups, threads), strict=True
    )
    return np.min(low, axis=0), np.max(high, axis=0)


@dataclass(frozen=True)
class Context:
    """What an analysis needs besides its data and its method."""

    seed: int = 0
    cycle: int = 0
    threads: int = 1
    earlier_weights: np.ndarray | None = None
    on_progress: Callable[[float], None] = lambda share: None
