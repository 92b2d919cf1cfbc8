"""Bring coordinates and fields of any units to the order of one, as the networks need them."""

from dataclasses import dataclass

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble


def scale_coordinates(coordinates: np.ndarray, low: float) -> np.ndarray:
    """Return coordinates (axis, point) in float32, with every axis mapped to the range from `low` to 1."""
    start = coordinates.min(axis=1, keepdims=True)
    extent = np.ptp(coordinates, axis=1, keepdims=True)
    extent = np.where(extent > 0, extent, 1)
    return (low + (1 - low) * (coordinates - start) / extent).astype(np.float32)


@dataclass(frozen=True)
class Scaling:
    """The map `field = offset + scale * scaled`, which gives scaled values within [0, 1].

    Attributes:
        offset: One for each variable, as (variable, 1).
        scale: The same. It is zero for a variable that has one value everywhere.
    """

    offset: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Scaling":
        """Return the scaling that suits the range of each variable over all members."""
        low = ensemble.fields.min(axis=(0, 2))
        high = ensemble.fields.max(axis=(0, 2))
        # A positive variable is divided by its maximum, unless it only ripples around a large value
        # (air pressure in pascals). Its offset is never negative, so the softplus keeps it positive.
        offset_if_positive = np.maximum(0, low - (high - low))
        offset = np.where(ensemble.positive, offset_if_positive, low)
        return cls(offset[:, None], (high - offset)[:, None])

    def apply(self, fields: np.ndarray) -> np.ndarray:
        """Return the scaled values of fields (..., variable, point). They are 1 where the scale is zero."""
        return np.divide(fields - self.offset, self.scale, out=np.ones_like(fields), where=self.scale > 0)

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        """Return the fields of scaled values (..., variable, point)."""
        return self.offset + self.scale * scaled

    def mean_square(self, difference: np.ndarray) -> float:
        """Return the mean square of a difference (variable, point) of two states, free of their units."""
        scale = np.where(self.scale > 0, self.scale, np.inf)
        return float(np.mean((difference / scale) ** 2))
