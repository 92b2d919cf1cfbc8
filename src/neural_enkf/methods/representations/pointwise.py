"""The representations that encode each value by itself."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from neural_enkf.ensembles.ensemble import Ensemble, extremes
from neural_enkf.ensembles.space.meshes import Stencils
from neural_enkf.ensembles.streaming.arrays import column_map, empty_like, map_members
from neural_enkf.methods.context import Context
from neural_enkf.methods.representations.protocol import EVERYWHERE, Representation
from neural_enkf.methods.representations.spans import Blends, LocalBlends, PlaceOf, Points, Span, Values
from neural_enkf.methods.updates.localisation import Lattice
from neural_enkf.sensors.observations import Probes

MOST_COMPARED_POINTS = 1 << 16  # enough to tell in which directions the members differ
LEAST_POSITIVE = 1e-30  # stands for zero where a logarithm's unit is chosen
LARGEST_LOGARITHM = 200  # at a sensor, so that a wild draw is far off and not infinite


class Pointwise(Representation):
    """A representation with one encoded value for each value of the fields.

    Attributes:
        forecast: The members.
        table: Their encoded values (member, variable, point).
        threads: How many threads may decode.
        span: How a row stands for such values: by holding them, or as a blend of the table's members.
    """

    has_places = True

    def __init__(self, forecast: Ensemble, table: np.ndarray, threads: int) -> None:
        self.forecast = forecast
        self.table = table
        self.threads = threads
        values_are_smaller = table.size <= len(table) ** 2
        self.span: Span = Values(table) if values_are_smaller else Blends(table)
        self.rows = self.span.rows

    def _with_span(self, span: Span) -> "Pointwise":
        other = copy(self)
        other.span = span
        other.rows = span.rows
        return other

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        return self.span.at(rows, points)

    def finish(self, rows: np.ndarray) -> np.ndarray:
        # The analysis overwrites the table piece by piece, unless that is the forecast itself.
        fields = empty_like(self.table) if self.table is self.forecast.fields else self.table

        def decode_piece(piece: slice) -> None:
            with np.errstate(over="ignore"):  # the caller refuses an infinite analysis
                fields[:, :, piece] = self.decode(rows, piece)

        column_map(decode_piece, fields, self.threads)
        return fields

    def finish_as_change(self, rows: np.ndarray, forecast: np.ndarray) -> None:
        def subtract_piece(piece: slice) -> None:
            forecast[:, :, piece] = self.decode(rows, piece) - forecast[:, :, piece]

        column_map(subtract_piece, forecast, self.threads)

    def blocks(self) -> list[np.ndarray]:
        stride = 1 + self.table.shape[2] // MOST_COMPARED_POINTS
        by_variable = self.table[:, :, ::stride].swapaxes(0, 1)
        return list(by_variable)

    def localised(self, lattice: Lattice, place_of: PlaceOf) -> tuple[Representation, np.ndarray]:
        members, variables, points = self.table.shape
        values_are_smaller = variables * points <= lattice.size * members
        if values_are_smaller:
            return self._with_span(Values(self.table)), np.tile(place_of(EVERYWHERE), variables)
        blends = LocalBlends(self.table, lattice, place_of)
        return self._with_span(blends), lattice.places.repeat(members, axis=1)

    def spelled_out(self, rows: np.ndarray) -> tuple[Representation, np.ndarray]:
        return self._with_span(Values(self.table)), self.span.at(rows, EVERYWHERE).reshape(len(rows), -1)

    def read(self, rows: np.ndarray, stencils: Stencils) -> np.ndarray:
        needed, renumbered = np.unique(stencils.points, return_inverse=True)
        renumbered = renumbered.reshape(stencils.points.shape)
        each = zip(self.decode(rows, needed), renumbered, stencils.weights, strict=True)
        return np.array([Stencils(points, weights).read(fields) for fields, points, weights in each])


class Identity(Pointwise):
    """The fields of the forecast themselves, as in the classical EnKF."""

    def __init__(self, forecast: Ensemble, threads: int = 1) -> None:
        super().__init__(forecast, forecast.fields, threads)

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        return self.span.probe(rows, probes)


class Logarithms:
    """Takes and undoes the logarithms of some variables.

    Each is first divided by a unit in the middle of its range, so that its logarithm keeps float32's digits.

    Args:
        is_taken: For each variable, whether its logarithm is taken.
        low: Each variable's lowest value.
        high: Each variable's highest value.

    Attributes:
        variables: The indices of those whose logarithm is taken.
    """

    def __init__(self, is_taken: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self.variables = np.flatnonzero(is_taken)
        root_low = np.sqrt(np.maximum(low[is_taken], LEAST_POSITIVE))
        root_high = np.sqrt(np.maximum(high[is_taken], LEAST_POSITIVE))
        self.units = np.ones_like(low)
        self.units[is_taken] = root_low * root_high

    def take(self, fields: np.ndarray) -> np.ndarray:
        """Take the logarithms in fields (..., variable, point) in place, and return that array."""
        for variable in self.variables:
            values = fields[..., variable, :]
            np.log(np.maximum(values / self.units[variable], np.finfo(values.dtype).tiny), out=values)
        return fields

    def undo(self, fields: np.ndarray) -> np.ndarray:
        """Undo the logarithms in fields (..., variable, point) in place, and return that array."""
        with np.errstate(over="ignore"):  # the caller refuses an infinite analysis
            for variable in self.variables:
                fields[..., variable, :] = self.units[variable] * np.exp(fields[..., variable, :])
        return fields

    def undo_each(self, values: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """Return values (row, place) without logarithms. `variables` tells which one each place holds."""
        is_taken = (variables[:, None] == self.variables).any(axis=1)
        undone = values.astype(float)
        np.exp(np.minimum(values, LARGEST_LOGARITHM), out=undone, where=is_taken)
        return self.units[variables] * undone


class Logarithm(Pointwise):
    """The logarithms of the forecast's positive variables, and its other variables as they are."""

    def __init__(self, forecast: Ensemble, threads: int = 1) -> None:
        low, high = extremes(forecast.fields, threads)
        self.logarithms = Logarithms(np.array(forecast.positive), low, high)
        table = map_members(lambda member: self.logarithms.take(member.copy()), forecast.fields)
        super().__init__(forecast, table, threads)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        return self.logarithms.undo(super().decode(rows, points))


class NormalScore(Pointwise):
    """At each point, the Gaussian quantile of a member's rank. Decoding stays in the forecast's range."""

    def __init__(self, forecast: Ensemble, threads: int = 1) -> None:
        from scipy.stats import rankdata  # slow to import, and no other method needs it

        members = len(forecast.fields)
        table = empty_like(forecast.fields)

        def encode_piece(piece: slice) -> None:
            ranks = rankdata(forecast.fields[:, :, piece], axis=0)  # from 1
            table[:, :, piece] = ndtri((ranks - 0.5) / members)

        column_map(encode_piece, table, threads)
        super().__init__(forecast, table, threads)
        self.score_of_rank = ndtri((np.arange(members) + 0.5) / members)

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        members = self.score_of_rank.size
        rank = np.interp(super().decode(rows, points), self.score_of_rank, np.arange(members))
        below = np.minimum(rank.astype(int), members - 2)
        ordered = np.sort(self.forecast.fields[:, :, points], axis=0)
        low = np.take_along_axis(ordered, below, axis=0)
        high = np.take_along_axis(ordered, below + 1, axis=0)
        return low + (rank - below) * (high - low)


@dataclass(frozen=True)
class PointwiseEncoding:
    """The `Encoding` of each value by itself.

    Attributes:
        kind: `Identity`, `Logarithm` or `NormalScore`.
    """

    kind: Callable[[Ensemble, int], Pointwise] = Identity

    def encode(self, forecast: Ensemble, context: Context) -> Representation:
        """Return the forecast in this representation."""
        return self.kind(forecast, context.threads)
