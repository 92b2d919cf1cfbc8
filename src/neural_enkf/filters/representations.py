"""Pointwise ways to turn an ensemble of fields into a matrix with one row per member, and back."""

from typing import Protocol

import numpy as np
from scipy.special import ndtri

from neural_enkf.filters.ensemble import Ensemble

Points = np.ndarray | slice
EVERYWHERE = slice(None)


class Representation(Protocol):
    rows: np.ndarray  # the encoded forecast, (member, state)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        """Fields (member, variable, point) at the given points."""


class Identity:
    """The fields themselves: the classical EnKF."""

    def __init__(self, forecast: Ensemble) -> None:
        self.shape = forecast.fields.shape[1:]
        self.rows = forecast.fields.reshape(len(forecast.fields), -1)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        return rows.reshape(len(rows), *self.shape)[:, :, points].copy()


class Logarithm(Identity):
    """The logarithms of the positive variables."""

    def __init__(self, forecast: Ensemble) -> None:
        super().__init__(forecast)
        self.positive = np.array(forecast.positive)
        encoded = forecast.fields.copy()
        encoded[:, self.positive] = np.log(np.maximum(encoded[:, self.positive], 1e-300))
        self.rows = encoded.reshape(self.rows.shape)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        fields = super().decode(rows, points)
        with np.errstate(over="ignore"):  # the caller refuses an infinite analysis
            fields[:, self.positive] = np.exp(fields[:, self.positive])
        return fields


class NormalScore(Identity):
    """At each point, the Gaussian quantile of a member's rank. Decoding stays in the forecast's range."""

    def __init__(self, forecast: Ensemble) -> None:
        from scipy.stats import rankdata  # slow to import, and no other method needs it

        super().__init__(forecast)
        members = len(self.rows)
        self.sorted = np.sort(forecast.fields, axis=0)
        self.scores = ndtri((np.arange(members) + 0.5) / members)
        self.rows = ndtri((rankdata(self.rows, axis=0) - 0.5) / members)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        rank = np.interp(super().decode(rows, points), self.scores, np.arange(self.scores.size))
        below = np.minimum(rank.astype(int), self.scores.size - 2)
        low, high = (np.take_along_axis(self.sorted[:, :, points], i, axis=0) for i in (below, below + 1))
        return low + (rank - below) * (high - low)


POINTWISE = {"identity": Identity, "log": Logarithm, "normal-score": NormalScore}
