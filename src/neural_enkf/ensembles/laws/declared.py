"""A state of which nothing need be guessed, and whose analysis is not mended."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

LARGEST = 1e30  # a wild analysis is cut off here, to stay finite in float32


class Declared(NamedTuple):
    """A built-in gas is the bench on which filters are compared, so each one's faults must show."""

    variables: tuple[str, ...]
    floors: Mapping[str, float]

    def impose(self, analysis: np.ndarray, with_floors: bool) -> int:
        """In place. Returns how many values were raised to a floor."""
        np.clip(analysis, -LARGEST, LARGEST, out=analysis)
        raised = 0
        for name, floor in self.floors.items() if with_floors else ():
            field = analysis[:, self.variables.index(name)]
            raised += int(np.count_nonzero(field.astype(np.float32) < floor))
            np.maximum(field, floor, out=field)
        return raised


def not_positive(name: str, values: np.ndarray, members: np.ndarray) -> str | None:
    """Why no solver can start from these values (member, point), if none can."""
    if (lowest := values.min(axis=1)).min() > 0:
        return None
    return (
        f"{name} is not positive in {np.sum(lowest <= 0)} members "
        f"(down to {lowest.min():.3g} in member {members[lowest.argmin()]})"
    )
