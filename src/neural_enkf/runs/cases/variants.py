"""The variants of a benchmark, which scale its observations as the paper's Table 2 does."""

import math
from typing import Any, Literal

from neural_enkf.models.grids import is_whole
from neural_enkf.sensors.settings import Observing
from neural_enkf.support.schema import Positive, Settings


class Rounding(Settings):
    """What becomes of a count that is not whole: `exact` refuses it, and `up` and `down` round it.

    Attributes:
        sensors: The rule for the number of sensors along an axis.
        cycles: The rule for the number of analyses.
    """

    sensors: Literal["exact", "up", "down"] = "exact"
    cycles: Literal["exact", "up", "down"] = "exact"

    def of(self, key: Literal["sensors", "cycles"], count: float) -> int:
        """Return the count as a whole number of at least one, by the rule under `key`."""
        rule = getattr(self, key)
        if is_whole(count):
            whole = round(count)
        elif rule == "up":
            whole = math.ceil(count)
        elif rule == "down":
            whole = math.floor(count)
        else:
            raise ValueError(f"{count:g} {key} is not a whole number; set rounding.{key} to up or down")
        if whole < 1:
            raise ValueError(f"{count:g} {key} is fewer than one")
        return whole


class Variant(Settings):
    """Factors on a benchmark's observations.

    Attributes:
        noise: The factor on every term of the readings' sigma.
        sensors: The factor on the number of sensors along each axis.
        interval: The factor on the time between two analyses.
    """

    noise: Positive = 1.0
    sensors: Positive = 1.0
    interval: Positive = 1.0

    @property
    def changes_nothing(self) -> bool:
        """Whether every factor is one."""
        return self == Variant()

    def applied_to(self, observations: Observing, rounding: Rounding) -> dict[str, Any]:
        """Return the keys of the scaled observations. `rounding` makes the number of sensors whole."""
        keys = dict(observations)
        if self.changes_nothing:
            return keys
        keys["noise"] = {term: value * self.noise for term, value in keys["noise"]}
        keys["sensors"] = rounding.of("sensors", keys["sensors"] * self.sensors)
        if keys["interval"]:
            keys["interval"] *= self.interval
        return keys
