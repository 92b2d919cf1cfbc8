"""The representations that encode each value by itself."""

from copy import copy

import numpy as np
from scipy.special import ndtri

from neural_enkf.ensembles.ensemble import Ensemble, extremes
from neural_enkf.ensembles.space.meshes import Stencils
from neural_enkf.ensembles.streaming.arrays import column_map, empty_like, mapped
from neural_enkf.methods.representations.protocol import EVERYWHERE, Representation
from neural_enkf.methods.representations.spans import Blends, LocalBlends, PlaceOf, Points, Span, Values
from neural_enkf.methods.updates.localisation import Lattice
from neural_enkf.sensors.observations import Probes

MOST_COMPARED_POINTS = 1 << 16


class Pointwise(Representation):
    def __init__(self, forecast: Ensemble, table: np.ndarray, threads: int) -> None:
        self.forecast, self.table, self.threads = forecast, table, threads
        self.span: Span = Values(table) if table.size <= len(table) ** 2 else Blends(table)
        self.rows = self.span.rows

    def _with(self, span: Span) -> "Pointwise":
        other = copy(self)
        other.span, other.rows = span, span.rows
        return other

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        return self.span.at(rows, points)

    def finish(self, rows: np.ndarray) -> np.ndarray:
        fields = empty_like(self.table) if self.table is self.forecast.fields else self.table

        def decode(own: slice) -> None:
            with np.errstate(over="ignore"):  # the caller refuses an infinite analysis
                fields[:, :, own] = self.decode(rows, own)

        column_map(decode, fields, self.threads)
        return fields

    def finish_as_change(self, rows: np.ndarray, forecast: np.ndarray) -> None:
        def subtract(own: slice) -> None:
            forecast[:, :, own] = self.decode(rows, own) - forecast[:, :, own]

        column_map(subtract, forecast, self.threads)

    def blocks(self) -> list[np.ndarray]:
        return list(self.table[:, :, :: 1 + self.table.shape[2] // MOST_COMPARED_POINTS].swapaxes(0, 1))

    def localised(self, lattice: Lattice, place_of: PlaceOf) -> tuple[Representation, np.ndarray]:
        members, variables, points = self.table.shape
        if variables * points <= lattice.size * members:
            return self._with(Values(self.table)), np.tile(place_of(EVERYWHERE), variables)
        return self._with(LocalBlends(self.table, lattice, place_of)), lattice.places.repeat(members, axis=1)

    def spelled_out(self, rows: np.ndarray) -> tuple[Representation, np.ndarray]:
        return self._with(Values(self.table)), self.span.at(rows, EVERYWHERE).reshape(len(rows), -1)

    def read(self, rows: np.ndarray, stencils: Stencils) -> np.ndarray:
        needed, local = np.unique(stencils.points, return_inverse=True)
        each = zip(
            self.decode(rows, needed), local.reshape(stencils.points.shape), stencils.weights, strict=True
        )
        return np.array([Stencils(points, weights).read(fields) for fields, points, weights in each])


class Identity(Pointwise):
    """The fields themselves: the classical EnKF."""

    def __init__(self, forecast: Ensemble, threads: int = 1) -> None:
        super().__init__(forecast, forecast.fields, threads)

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        return self.span.probe(rows, probes)


class Logarithms:
    """Of some variables (..., variable, point), in place. Their units keep float32's digits."""

    def __init__(self, which: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self.which, self.units = np.flatnonzero(which), np.ones_like(low)
        self.units[which] = np.sqrt(np.maximum(low[which], 1e-30)) * np.sqrt(np.maximum(high[which], 1e-30))

    def take(self, fields: np.ndarray) -> np.ndarray:
        for index in self.which:
            values = fields[..., index, :]
            np.log(np.maximum(values / self.units[index], np.finfo(values.dtype).tiny), out=values)
        return fields

    def undo(self, fields: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # the caller refuses an infinite analysis
            for index in self.which:
                fields[..., index, :] = self.units[index] * np.exp(fields[..., index, :])
        return fields

    def undo_each(self, values: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """For (row, place), with one variable in each place."""
        taken = (variables[:, None] == self.which).any(axis=1)
        return self.units[variables] * np.exp(np.minimum(values, 200), out=values.astype(float), where=taken)


class Logarithm(Pointwise):
    """The logarithms of the positive variables."""

    def __init__(self, forecast: Ensemble, threads: int = 1) -> None:
        self.logarithms = Logarithms(np.array(forecast.positive), *extremes(forecast.fields, threads))
        table = mapped(lambda member: self.logarithms.take(member.copy()), forecast.fields)
        super().__init__(forecast, table, threads)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        return self.logarithms.undo(super().decode(rows, points))


class NormalScore(Pointwise):
    """At each point, the Gaussian quantile of a member's rank. Decoding stays in the forecast's range."""

    def __init__(self, forecast: Ensemble, threads: int = 1) -> None:
        from scipy.stats import rankdata  # slow to import, and no other method needs it

        members, table = len(forecast.fields), empty_like(forecast.fields)

        def encode(own: slice) -> None:
            table[:, :, own] = ndtri((rankdata(forecast.fields[:, :, own], axis=0) - 0.5) / members)

        column_map(encode, table, threads)
        super().__init__(forecast, table, threads)
        self.scores = ndtri((np.arange(members) + 0.5) / members)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        rank = np.interp(super().decode(rows, points), self.scores, np.arange(self.scores.size))
        below = np.minimum(rank.astype(int), self.scores.size - 2)
        ordered = np.sort(self.forecast.fields[:, :, points], axis=0)
        low, high = (np.take_along_axis(ordered, i, axis=0) for i in (below, below + 1))
        return low + (rank - below) * (high - low)


POINTWISE: dict[str, type[Identity | Logarithm | NormalScore]] = {
    "identity": Identity,
    "log": Logarithm,
    "normal-score": NormalScore,
}
