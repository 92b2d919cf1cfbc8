"""The protocol of all representations."""

from abc import ABC, abstractmethod
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from neural_enkf.ensembles.space.meshes import Stencils
from neural_enkf.errors import InputError
from neural_enkf.methods.representations.fits import Fits
from neural_enkf.methods.representations.spans import PlaceOf, Points
from neural_enkf.methods.updates.localisation import Lattice
from neural_enkf.sensors.observations import Operator, Probes

EVERYWHERE = slice(None)


class Report(NamedTuple):
    """What a representation has to tell about an analysis."""

    fits: Fits | None = None
    weights: np.ndarray | None = None  # the networks after the update, for the next fit to start from
    parameters: np.ndarray | None = None  # after the update


class Representation(ABC):
    """An ensemble as a matrix with one row per member, and the way back."""

    rows: np.ndarray  # the encoded forecast, (member, state)
    pooled = False  # whether the columns only mean something together, and so have one spread

    @abstractmethod
    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        """Fields (row, variable, point) at the given points, for any number of rows."""

    def finish(self, rows: np.ndarray) -> np.ndarray:
        """The analysis, from each member's updated row, with what the encoding lost of that member.

        It may take over the representation's memory, so nothing can be decoded after it.
        """
        return self.decode(rows)

    def finish_as_change(self, rows: np.ndarray, forecast: np.ndarray) -> None:
        """Overwrite the fields that were encoded with the analysis less them."""
        np.subtract(self.finish(rows), forecast, out=forecast)

    def report(self, rows: np.ndarray) -> Report:
        return Report()

    def blocks(self) -> list[np.ndarray]:
        """What tells the members apart, in parts (member, column) whose columns have one unit."""
        return [self.rows]

    def localised(self, lattice: Lattice, place_of: PlaceOf) -> tuple["Representation", np.ndarray]:
        """The same with rows for a local update, and each column's place (axis, column) or NaN for none."""
        raise InputError("localisation: the columns of this representation have no place")

    def spelled_out(self, rows: np.ndarray) -> tuple["Representation", np.ndarray]:
        """The same with a column for each number that is updated, and these rows in that form."""
        return self, rows

    def observe(self, rows: np.ndarray, operator: Operator) -> np.ndarray:
        """(row, observation)"""
        return operator.apply(self.decode(rows, operator.points))

    def read(self, rows: np.ndarray, stencils: Stencils) -> np.ndarray:
        """Interpolate each row at stencils (row, place, neighbour) of its own: (row, variable, place)."""
        values = []
        for row, points, weights in zip(rows, *stencils, strict=True):
            needed, local = np.unique(points, return_inverse=True)
            values.append(
                Stencils(local.reshape(points.shape), weights).read(self.decode(row[None], needed)[0])
            )
        return np.array(values)

    def probe(self, rows: np.ndarray, probes: Probes) -> np.ndarray:
        """As `read`, for one variable in each place: (row, place)."""
        return self.read(rows, probes.stencils)[:, probes.variables, np.arange(probes.variables.size)]


class Wrapper(Representation):
    """Columns of its own, before those of another representation."""

    def __init__(self, own: np.ndarray, inner: Representation) -> None:
        self.inner, self.split, self.pooled = inner, own.shape[1], inner.pooled
        self.rows = np.hstack([own, inner.rows])

    def around(self, inner: Representation) -> Self:
        Wrapper.__init__(other := copy(self), self.rows[:, : self.split], inner)
        return other

    def report(self, rows: np.ndarray) -> Report:
        return self.inner.report(rows[:, self.split :])

    def spelled_out(self, rows: np.ndarray) -> tuple[Representation, np.ndarray]:
        inner, wide = self.inner.spelled_out(rows[:, self.split :])
        return self.around(inner), np.hstack([rows[:, : self.split], wide])
