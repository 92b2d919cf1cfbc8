"""The state of a built-in flow, of which nothing need be guessed, and whose analysis is not mended."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

LARGEST = 1e30  # a wild analysis is cut off here, to stay finite in float32


class Declared(NamedTuple):
    """What a built-in flow says of its state.

    Such a flow is the bench on which filters are compared, so each filter's faults must show.

    Attributes:
        variables: The fields' names, in the order of the ensemble's array.
        floors: The lowest value of some of them, for the methods that ask for floors.
    """

    variables: tuple[str, ...]
    floors: Mapping[str, float]

    def impose(self, analysis: np.ndarray, with_floors: bool) -> int:
        """Keep an analysis finite, and return how many of its values were raised to a floor.

        Args:
            analysis: (member, variable, point), which is changed in place.
            with_floors: Whether to raise values to the floors at all.
        """
        np.clip(analysis, -LARGEST, LARGEST, out=analysis)
        if not with_floors:
            return 0
        raised = 0
        for name, floor in self.floors.items():
            field = analysis[:, self.variables.index(name)]
            raised += int(np.count_nonzero(field.astype(np.float32) < floor))
            np.maximum(field, floor, out=field)
        return raised


def not_positive(name: str, values: np.ndarray, members: np.ndarray) -> str | None:
    """Return why no solver can start from a field that must be positive, or None if it is positive.

    Args:
        name: The field's name.
        values: (member, point)
        members: The members' numbers, for the message.
    """
    lowest = values.min(axis=1)
    if lowest.min() > 0:
        return None
    return (
        f"{name} is not positive in {np.sum(lowest <= 0)} members "
        f"(down to {lowest.min():.3g} in member {members[lowest.argmin()]})"
    )
