"""The warp, as a stage around another representation (after Beezley and Mandel's morphing EnKF).

A member's row is its displacement e and the inner representation of its aligned values
member(q + e(q)). A front that stands at q in the template is at q + e(q) in the member, so its place
is linear in the row, and a blend of rows moves it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.meshes import Stencils, centroids
from neural_enkf.ensembles.streaming.arrays import empty_like, fill
from neural_enkf.methods.representations.frames import PLACES_AT_ONCE, Frames
from neural_enkf.methods.representations.fronts import Fronts
from neural_enkf.methods.representations.protocol import EVERYWHERE, Representation, Wrapper
from neural_enkf.methods.representations.spans import PlaceOf, Points
from neural_enkf.methods.updates.localisation import Lattice
from neural_enkf.sensors.observations import Operator, Probes
from neural_enkf.support.parallel import pieces, thread_map


class Warped(Wrapper):
    """One array holds the aligned values, then their change, and at last the analysis."""

    def __init__(
        self, forecast: Ensemble, inner: Callable[[Ensemble], Representation], threads: int = 1
    ) -> None:
        self.forecast, self.threads, self.frames = forecast, threads, (frames := Frames(forecast, threads))
        self.mesh, self.knots, self.displacements = frames.mesh, frames.knots, frames.displacements
        self.moving, self.logarithms = frames.moving, frames.logarithms
        self._memory = empty_like(forecast.fields)
        self.aligned = self._memory[:, : self.moving.size]
        fill(self.aligned, frames.aligned, threads)
        aligned = Ensemble(self.aligned, forecast.geometry, (False,) * self.moving.size)
        super().__init__(self.displacements.reshape(len(self.aligned), -1), inner(aligned))

    def _displacements_in(self, rows: np.ndarray) -> np.ndarray:
        values = rows[:, : self.split].reshape(len(rows), *self.knots.places.shape)
        groups = [values[own] for own in pieces(len(rows), self.split, PLACES_AT_ONCE)]
        return np.concatenate(thread_map(self.knots.unfolded, groups, self.threads))

    def _traced(
        self, rows: np.ndarray, places: np.ndarray, read: Callable[[slice, Stencils], np.ndarray]
    ) -> np.ndarray:
        """`read` gets, for some places, each row's stencils in the template's frame that it carries there."""
        displacements = self._displacements_in(rows)

        def trace(own: slice) -> np.ndarray:
            origins = self.knots.origins(displacements, places[own])
            starts = np.tile(places[own], (len(rows), 1))
            stencils = self.mesh.reach(starts, origins.reshape(starts.shape))
            return read(
                own, Stencils(*(part.reshape(*origins.shape[:2], part.shape[1]) for part in stencils))
            )

        return np.concatenate(
            thread_map(trace, pieces(len(places), len(rows), PLACES_AT_ONCE), self.threads), -1
        )

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        inner = rows[:, self.split :]
        values = self._traced(rows, self.mesh.places[points], lambda _, at: self.inner.read(inner, at))
        fields = np.repeat(self.forecast.fields[:1, :, points], len(rows), axis=0)
        fields[:, self.moving] = self.logarithms.undo(values)
        return fields

    def observe(self, rows: np.ndarray, operator: Operator) -> np.ndarray:
        if operator.probes is None:
            return super().observe(rows, operator)
        (variables, (points, weights)), count = operator.probes, len(self.mesh.places)
        predicted = np.repeat(operator(self.forecast.fields[:1]), len(rows), axis=0)
        if not (moves := ~self.forecast.shared[variables]).any():
            return predicted
        which, stencils = (
            np.searchsorted(self.moving, variables[moves]),
            Stencils(points[moves], weights[moves]),
        )
        if operator.rough:
            predicted[:, moves] = self._values_at(rows, which, centroids(self.mesh, stencils))
        else:
            needed, local = np.unique(which[:, None] * count + stencils.points, return_inverse=True)
            values = self._values_at(rows, needed // count, self.mesh.places[needed % count])
            corners = zip(local.reshape(stencils.points.shape).T, stencils.weights.T, strict=True)
            predicted[:, moves] = sum(values[:, corner] * shares for corner, shares in corners)
        return predicted

    def _values_at(self, rows: np.ndarray, variables: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(row, place), of one moving variable in each place."""
        inner = np.ascontiguousarray(rows[:, self.split :])
        values = self._traced(
            rows, places, lambda own, at: self.inner.probe(inner, Probes(variables[own], at))
        )
        return self.logarithms.undo_each(values, variables)

    def finish(self, rows: np.ndarray) -> np.ndarray:
        """Each member's own field, moved by the change of its displacement, plus the change of its values.

        So its fine detail survives, and no update means no change.
        """
        fronts = Fronts(self.aligned, self.mesh, self.threads)
        self.inner.finish_as_change(rows[:, self.split :], self.aligned)
        moved = partial(self.frames.moved, self._displacements_in(rows), self.aligned, fronts)
        fill(self._memory, moved, self.threads)
        return self._memory

    def blocks(self) -> list[np.ndarray]:
        return [self.rows[:, : self.split], *self.inner.blocks()]

    def localised(self, lattice: Lattice, place_of: PlaceOf) -> tuple[Representation, np.ndarray]:
        """A column stands where its part of the template is, on average over the members."""
        mean = self.displacements.mean(axis=0)

        def carried(places: np.ndarray) -> np.ndarray:
            (points, weights), _ = self.mesh.sample(places + self.knots.at(mean, places))
            return place_of(points[np.arange(len(points)), weights.argmax(axis=1)])

        inner, places = self.inner.localised(lattice, lambda points: carried(self.mesh.places[points]))
        return self.around(inner), np.hstack(
            [carried(self.knots.places).repeat(mean.shape[1], axis=1), places]
        )
