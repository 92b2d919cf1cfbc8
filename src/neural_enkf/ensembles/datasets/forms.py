"""Fields that are analysed in another form than their file has: above a bed, or as an angle with no seam."""

from dataclasses import dataclass

import numpy as np

MISSING = np.inf  # among new values, where NaN means no change


@dataclass(frozen=True, eq=False)
class Form:
    """The file has the analysed value plus `base`."""

    said: str  # to the user
    base: np.ndarray  # per node
    limits: tuple[float, float] = (-np.inf, np.inf)  # of the file's values
    circle: tuple[float, float] | None = None  # of an angle: the file's lowest, and a full turn
    is_depth: bool = False  # zero is dry
    dry_with: str | None = None  # the file lacks a value where this field's depth is zero
    dry_mark: float = MISSING  # or has this one, though no attribute says so

    def analysed(self, values: np.ndarray, base: np.ndarray) -> np.ndarray:
        """From the file's values, in places where the base is this."""
        if self.circle:
            turn = self.circle[1]
            return (values - base + turn / 2) % turn - turn / 2
        if self.dry_with:
            return np.where(
                (np.isnan(values) | (values == self.dry_mark)) & ~np.isnan(base), 0, values - base
            )
        return values - base

    def written(self, values: np.ndarray, base: np.ndarray) -> np.ndarray:
        if self.circle:
            lowest, turn = self.circle
            return (values + base - lowest) % turn + lowest
        return np.clip(values + base, *self.limits)
