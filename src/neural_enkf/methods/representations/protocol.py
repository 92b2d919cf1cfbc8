"""What every representation can do.

An *encoding* is a part of a filter, and holds only settings. It makes a *representation* of each forecast,
which holds that forecast's rows and can decode any others.
"""

from abc import ABC, abstractmethod
from copy import copy
from typing import NamedTuple, Protocol, Self

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.meshes import Stencils
from neural_enkf.errors import InputError
from neural_enkf.methods.context import Context
from neural_enkf.methods.representations.fits import Fits
from neural_enkf.methods.representations.spans import PlaceOf, Points
from neural_enkf.methods.updates.localisation import Lattice
from neural_enkf.sensors.observations import Operator, Probes

EVERYWHERE = slice(None)  # all points


class Report(NamedTuple):
    """What a representation has to tell about an analysis, besides the fields.

    Attributes:
        fits: The networks of the forecast.
        weights: Their weights (member, weight) after the update, for the next fit to start from.
        parameters: The parameters (member, parameter) after the update.
    """

    fits: Fits | None = None
    weights: np.ndarray | None = None
    parameters: np.ndarray | None = None


class Representation(ABC):
    """An ensemble as a matrix with one row per member, and the way back.

    A subclass must set `rows` and define `decode`. The other methods have defaults that follow from those.

    Attributes:
        rows: The encoded forecast (member, column).
        pooled: Whether the columns only mean something together, and so have one spread.
        has_places: Whether `localised` can give each column a place.
    """

    rows: np.ndarray
    pooled = False
    has_places = False

    @abstractmethod
    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        """Return the fields (row, variable, point) at the given points, for any number of rows."""

    def finish(self, rows: np.ndarray) -> np.ndarray:
        """Return the analysis from each member's updated row, with what the encoding lost of that member.

        It may take over the representation's memory, so nothing can be decoded after it.
        """
        return self.decode(rows)

    def finish_as_change(self, rows: np.ndarray, forecast: np.ndarray) -> None:
        """Overwrite `forecast`, the fields that were encoded, with what `finish` gives less those fields."""
        np.subtract(self.finish(rows), forecast, out=forecast)

    def report(self, rows: np.ndarray) -> Report:
        """Return what else there is to tell about the updated rows."""
        return Report()

    def blocks(self) -> list[np.ndarray]:
        """Return what tells the members apart, in parts (member, column) whose columns have one unit."""
        return [self.rows]

    def localised(self, lattice: Lattice, place_of: PlaceOf) -> tuple["Representation", np.ndarray]:
        """Return this representation with rows for a local update, and its columns' places.

        Args:
            lattice: The nodes of the local update.
            place_of: Returns the coordinates of some points.

        Returns:
            The representation, and the places (axis, column). These are NaN for a column that has none.
        """
        raise InputError("localisation: the columns of this representation have no place")

    def spelled_out(self, rows: np.ndarray) -> tuple["Representation", np.ndarray]:
        """Return this representation with a column for each encoded value, and `rows` in that form."""
        return self, rows

    def observe(self, rows: np.ndarray, operator: Operator) -> np.ndarray:
        """Return what the rows predict (row, observation) for the observations of an operator."""
        return operator.apply(self.decode(rows, operator.points))

    def read(self, rows: np.ndarray, stencils: Stencils) -> np.ndarray:
        """Interpolate each row at stencils (row, place, neighbour) of its own, to (row, variable, place)."""
        values = []
        for row, points, weights in zip(rows, stencils.points, stencils.weights, strict=True):
            needed, renumbered = np.unique(points, return_inverse=True)
            (fields,) = self.decode(row[None], needed)
            values.append(Stencils(renumbered.reshape(points.shape), weights).read(fields))
        return np.array(values)

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        """Do as `read` does, for only one variable in each place, and return (row, place)."""
        places = np.arange(probes.variables.size)
        return self.read(rows, probes.stencils)[:, probes.variables, places]


class Encoding(Protocol):
    """A way to turn any forecast into rows."""

    def encode(self, forecast: Ensemble, context: Context) -> Representation:
        """Return the representation of a forecast."""


class Wrapper(Representation):
    """A representation that sets `leading` columns (member, column) before those of an `inner` one.

    Attributes:
        inner: The other representation.
        split: The number of leading columns.
    """

    def __init__(self, leading: np.ndarray, inner: Representation) -> None:
        self._wrap(leading, inner)

    def _wrap(self, leading: np.ndarray, inner: Representation) -> None:
        self.inner = inner
        self.split = leading.shape[1]
        self.pooled = inner.pooled
        self.has_places = inner.has_places
        self.rows = np.hstack([leading, inner.rows])

    def leading_columns(self, rows: np.ndarray) -> np.ndarray:
        """Return a view of the columns that this representation adds."""
        return rows[:, : self.split]

    def inner_columns(self, rows: np.ndarray) -> np.ndarray:
        """Return a view of the columns that belong to the inner representation."""
        return rows[:, self.split :]

    def around(self, inner: Representation) -> Self:
        """Return a copy with the same leading columns, around another inner representation."""
        other = copy(self)
        other._wrap(self.leading_columns(self.rows), inner)
        return other

    def report(self, rows: np.ndarray) -> Report:
        return self.inner.report(self.inner_columns(rows))

    def spelled_out(self, rows: np.ndarray) -> tuple[Representation, np.ndarray]:
        inner, inner_rows = self.inner.spelled_out(self.inner_columns(rows))
        return self.around(inner), np.hstack([self.leading_columns(rows), inner_rows])
