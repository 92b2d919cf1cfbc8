"""The protocol of all representations, and the pointwise ones."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from neural_enkf.errors import InputError
from neural_enkf.filters.ensemble import Ensemble
from neural_enkf.filters.observations import Operator, Probes
from neural_enkf.warp.kernels import gather_blends
from neural_enkf.warp.meshes import Stencils

if TYPE_CHECKING:
    from neural_enkf.filters.neural import Fits

Points = np.ndarray | slice
EVERYWHERE = slice(None)


class Report(NamedTuple):
    """What a representation has to tell about an analysis."""

    fits: "Fits | None" = None
    weights: np.ndarray | None = None  # the networks after the update, for the next fit to start from
    parameters: np.ndarray | None = None  # after the update


class Layout(NamedTuple):
    """Where the columns of the rows stand, for a local update."""

    places: np.ndarray  # (axis, place)
    columns: np.ndarray  # each column's place, or -1 for one that belongs to the whole domain


class Representation(ABC):
    """An ensemble as a matrix with one row per member, and the way back."""

    rows: np.ndarray  # the encoded forecast, (member, state)
    pooled = False  # whether the columns only mean something together, and so have one spread

    @abstractmethod
    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        """Fields (row, variable, point) at the given points, for any number of rows."""

    def finish(self, rows: np.ndarray) -> np.ndarray:
        """The analysis, from each member's updated row, with what the encoding lost of that member."""
        return self.decode(rows)

    def report(self, rows: np.ndarray) -> Report:
        return Report()

    def blocks(self) -> list[np.ndarray]:
        """The rows, cut into parts whose columns have one unit."""
        return [self.rows]

    def layout(self) -> Layout:
        raise InputError("localisation: the columns of this representation have no place")

    def predict(self, blends: np.ndarray, operator: Operator) -> np.ndarray:
        """The observations of blends (blend, member) of the forecast's rows."""
        return operator.apply(self.decode(blends @ self.rows, operator.points))

    def read(self, rows: np.ndarray, stencils: Stencils) -> np.ndarray:
        """Interpolate each row at stencils (row, place, neighbour) of its own: (row, variable, place)."""
        values = []
        for row, points, weights in zip(rows, *stencils, strict=True):
            needed, local = np.unique(points, return_inverse=True)
            values.append(
                Stencils(local.reshape(points.shape), weights).read(self.decode(row[None], needed)[0])
            )
        return np.array(values)

    def probe(self, blends: np.ndarray, probes: Probes) -> np.ndarray:
        """As `read`, for blends, and for one variable in each place: (blend, place)."""
        values = self.read(blends @ self.rows, probes.stencils)
        return values[:, probes.variables, np.arange(probes.variables.size)]


class Pointwise(Representation):
    """A column per variable and point."""

    def __init__(self, forecast: Ensemble) -> None:
        self.shape, self.geometry = forecast.fields.shape[1:], forecast.geometry
        self.rows = forecast.fields.reshape(len(forecast.fields), -1)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        return rows.reshape(len(rows), *self.shape)[:, :, points].copy()

    def blocks(self) -> list[np.ndarray]:
        return np.split(self.rows, self.shape[0], axis=1)

    def layout(self) -> Layout:
        return Layout(self.geometry.coordinates, np.tile(np.arange(self.shape[1]), self.shape[0]))


class Identity(Pointwise):
    """The fields themselves: the classical EnKF. It is linear, so a blend needs no row of its own."""

    def predict(self, blends: np.ndarray, operator: Operator) -> np.ndarray:
        return operator.apply(np.tensordot(blends, self.decode(self.rows, operator.points), 1))

    def probe(self, blends: np.ndarray, probes: Probes) -> np.ndarray:
        columns = probes.variables[:, None] * self.shape[1] + probes.stencils.points
        needed = np.zeros(self.rows.shape[1], bool)
        needed[columns] = True
        table = np.ascontiguousarray(self.rows[:, needed].T)
        return gather_blends(table, blends, (np.cumsum(needed) - 1)[columns], probes.stencils.weights)


class Logarithm(Pointwise):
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


class NormalScore(Pointwise):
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
