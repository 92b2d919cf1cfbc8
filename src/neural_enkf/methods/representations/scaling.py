"""Bring coordinates and fields of any units to the order of one, as the networks need them."""

from dataclasses import dataclass

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble


def scale_coordinates(coordinates: np.ndarray, low: float) -> np.ndarray:
    """Map every axis to [low, 1]."""
    start, extent = coordinates.min(axis=1, keepdims=True), np.ptp(coordinates, axis=1, keepdims=True)
    return (low + (1 - low) * (coordinates - start) / np.where(extent > 0, extent, 1)).astype(np.float32)


@dataclass(frozen=True)
class Scaling:
    """field = offset + scale * scaled, per variable."""

    offset: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Scaling":
        low, high = ensemble.fields.min(axis=(0, 2)), ensemble.fields.max(axis=(0, 2))
        # A positive variable is divided by its maximum, unless it only ripples around a large value
        # (air pressure in pascals). Its offset is never negative, so the softplus keeps it positive.
        offset = np.where(ensemble.positive, np.maximum(0, low - (high - low)), low)
        return cls(offset[:, None], (high - offset)[:, None])

    def apply(self, fields: np.ndarray) -> np.ndarray:
        return np.divide(fields - self.offset, self.scale, out=np.ones_like(fields), where=self.scale > 0)

    def undo(self, scaled: np.ndarray) -> np.ndarray:
        return self.offset + self.scale * scaled

    def mean_square(self, difference: np.ndarray) -> float:
        """The size of a difference of two states, free of their units."""
        return float(np.mean((difference / np.where(self.scale > 0, self.scale, np.inf)) ** 2))
