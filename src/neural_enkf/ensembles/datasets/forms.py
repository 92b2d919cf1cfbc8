"""Fields that are analysed in another form than their file has: above a bed, or as an angle with no seam."""

from dataclasses import dataclass

import numpy as np

MISSING = np.inf  # marks a missing cell among new values, where NaN means no change


@dataclass(frozen=True, eq=False)
class Form:
    """How a field's analysed values relate to its file's: the file has the analysed value plus `base`.

    Attributes:
        description: What the user is told about the form.
        base: Per node, what is subtracted before the analysis, such as the bed's height.
        limits: The lowest and the highest value that the file may have.
        circle: For an angle, the file's lowest value and the size of a full turn.
        is_depth: Whether an analysed value of zero means that the node is dry.
        dry_with: The name of a field. The file lacks a value wherever that field's depth is zero.
        dry_mark: The number that the file has at those nodes instead, though no attribute says so.
    """

    description: str
    base: np.ndarray
    limits: tuple[float, float] = (-np.inf, np.inf)
    circle: tuple[float, float] | None = None
    is_depth: bool = False
    dry_with: str | None = None
    dry_mark: float = MISSING

    def analysed(self, values: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Return the file's `values` in the analysed form, at places where the base is `base`."""
        if self.circle:
            _, turn = self.circle
            return (values - base + turn / 2) % turn - turn / 2
        if self.dry_with:
            is_absent = np.isnan(values) | (values == self.dry_mark)
            is_dry = is_absent & ~np.isnan(base)
            return np.where(is_dry, 0, values - base)
        return values - base

    def written(self, values: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Return analysed `values` in the file's form, at places where the base is `base`."""
        if self.circle:
            lowest, turn = self.circle
            return (values + base - lowest) % turn + lowest
        return np.clip(values + base, *self.limits)
