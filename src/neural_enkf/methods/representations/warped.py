"""The warp, as a stage around another representation.

A member's row is its displacement e, and the inner representation of its aligned values
member(q + e(q)). A front that stands at q in the template is at q + e(q) in the member, so its place
is linear in the row, and a blend of rows moves it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.meshes import Stencils, centroids
from neural_enkf.ensembles.streaming.arrays import empty_like, fill
from neural_enkf.methods.representations.frames import PLACES_AT_ONCE, Frames
from neural_enkf.methods.representations.fronts import FrontDetection, Fronts
from neural_enkf.methods.representations.protocol import EVERYWHERE, Representation, Wrapper
from neural_enkf.methods.representations.spans import PlaceOf, Points
from neural_enkf.methods.updates.localisation import Lattice
from neural_enkf.methods.warp.displacements import KnotDensity
from neural_enkf.methods.warp.registration import Registration
from neural_enkf.sensors.observations import Operator, Probes
from neural_enkf.support.parallel import pieces, thread_map


@dataclass(frozen=True)
class Warp:
    """Lines the members' fronts up, as the morphing EnKF does (Beezley and Mandel, Tellus A 60, 2008).

    Attributes:
        knots: How finely a displacement may vary.
        registration: Finds each member's displacement.
        fronts: Finds the fronts, beside which the analysis is kept from ringing.
    """

    knots: KnotDensity = field(default_factory=KnotDensity)
    registration: Registration = field(default_factory=Registration)
    fronts: FrontDetection = field(default_factory=FrontDetection)


class Warped(Wrapper):
    """A representation whose leading columns are the displacements.

    Args:
        forecast: The members.
        inner: Returns the representation of the aligned members.
        threads: How many threads may work.
        warp: The warp's settings, by default `Warp()`.

    Attributes:
        displacements: Each member's displacement (member, knot, axis), in cells.
        knots: Where those values stand.
        moving: The variables that differ between the members. The others are not warped.
        logarithms: Those that are taken of the moving variables.
        aligned: The aligned values (member, moving variable, point). To save memory, `finish` overwrites
            them with their change, and then with the analysis.
    """

    def __init__(
        self,
        forecast: Ensemble,
        inner: Callable[[Ensemble], Representation],
        threads: int = 1,
        warp: Warp | None = None,
    ) -> None:
        self.forecast = forecast
        self.threads = threads
        self.warp = warp or Warp()
        self.frames = Frames(forecast, self.warp.knots, self.warp.registration, threads)
        self.mesh = self.frames.mesh
        self.knots = self.frames.knots
        self.displacements = self.frames.displacements
        self.moving = self.frames.moving
        self.logarithms = self.frames.logarithms

        self._memory = empty_like(forecast.fields)
        self.aligned = self._memory[:, : self.moving.size]
        fill(self.aligned, self.frames.aligned, threads)
        # None of these need stay positive, since the logarithms are taken already.
        aligned = Ensemble(self.aligned, forecast.geometry, (False,) * self.moving.size)
        super().__init__(self.displacements.reshape(len(self.aligned), -1), inner(aligned))

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        inner_rows = self.inner_columns(rows)

        def read(_: slice, stencils: Stencils) -> np.ndarray:
            return self.inner.read(inner_rows, stencils)

        values = self._traced_back(rows, self.mesh.places[points], read)
        fields = np.repeat(self.forecast.fields[:1, :, points], len(rows), axis=0)
        fields[:, self.moving] = self.logarithms.undo(values)
        return fields

    def observe(self, rows: np.ndarray, operator: Operator) -> np.ndarray:
        if operator.probes is None:
            return super().observe(rows, operator)

        # The first member's prediction holds for every sensor whose variable all members share.
        predicted = np.repeat(operator(self.forecast.fields[:1]), len(rows), axis=0)
        variables, (points, weights) = operator.probes
        is_moving = ~self.forecast.shared[variables]
        if not is_moving.any():
            return predicted

        among_moving = np.searchsorted(self.moving, variables)
        is_rough = is_moving & operator.rough
        if operator.lines is not None:
            is_rough &= ~operator.lines
        if is_rough.any():
            places = centroids(self.mesh, Stencils(points[is_rough], weights[is_rough]))
            predicted[:, is_rough] = self._values_at(rows, among_moving[is_rough], places)
        is_exact = is_moving & ~is_rough
        if is_exact.any():
            stencils = Stencils(points[is_exact], weights[is_exact])
            predicted[:, is_exact] = self._interpolated(rows, among_moving[is_exact], stencils)
        return predicted

    def finish(self, rows: np.ndarray) -> np.ndarray:
        """Return each member's own fields, moved by the change of its displacement, plus that of its values.

        So its fine detail survives, and no update means no change.
        """
        fronts = Fronts(self.aligned, self.mesh, self.warp.fronts, self.threads)
        self.inner.finish_as_change(self.inner_columns(rows), self.aligned)
        changes = self.aligned
        analysis_of = partial(self.frames.moved, self._displacements_in(rows), changes, fronts)
        fill(self._memory, analysis_of, self.threads)
        return self._memory

    def blocks(self) -> list[np.ndarray]:
        return [self.leading_columns(self.rows), *self.inner.blocks()]

    def localised(self, lattice: Lattice, place_of: PlaceOf) -> tuple[Representation, np.ndarray]:
        """A column stands where its part of the template is, on average over the members."""
        mean_displacement = self.displacements.mean(axis=0)

        def carried(places: np.ndarray) -> np.ndarray:
            """Return the coordinates of the points to which the mean displacement carries the places."""
            stencils, _ = self.mesh.sample(places + self.knots.at(mean_displacement, places))
            nearest = stencils.weights.argmax(axis=1)
            return place_of(stencils.points[np.arange(len(nearest)), nearest])

        inner, inner_places = self.inner.localised(lattice, lambda points: carried(self.mesh.places[points]))
        axes = mean_displacement.shape[1]
        knot_places = carried(self.knots.places).repeat(axes, axis=1)
        return self.around(inner), np.hstack([knot_places, inner_places])

    def _displacements_in(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows' displacements (row, knot, axis), flattened where they would fold."""
        values = self.leading_columns(rows).reshape(len(rows), *self.knots.places.shape)
        groups = [values[piece] for piece in pieces(len(rows), self.split, PLACES_AT_ONCE)]
        return np.concatenate(thread_map(self.knots.unfolded, groups, self.threads))

    def _traced_back(
        self, rows: np.ndarray, places: np.ndarray, read: Callable[[slice, Stencils], np.ndarray]
    ) -> np.ndarray:
        """Read each row where, in the template's frame, its displacement carries some places from.

        Args:
            rows: The rows.
            places: The places (place, axis) in the members' frame.
            read: Is given a slice of the places and their stencils (row, place, neighbour) in the
                template's frame. It returns values (..., place).
        """
        displacements = self._displacements_in(rows)

        def trace(piece: slice) -> np.ndarray:
            origins = self.knots.origins(displacements, places[piece])  # (row, place, axis)
            starts = np.tile(places[piece], (len(rows), 1))
            points, weights = self.mesh.reach(starts, origins.reshape(starts.shape))
            shape = (*origins.shape[:2], points.shape[1])
            return read(piece, Stencils(points.reshape(shape), weights.reshape(shape)))

        values = thread_map(trace, pieces(len(places), len(rows), PLACES_AT_ONCE), self.threads)
        return np.concatenate(values, axis=-1)

    def _values_at(self, rows: np.ndarray, variables: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the rows' values (row, place), for one of the moving variables in each place."""
        inner_rows = np.ascontiguousarray(self.inner_columns(rows))

        def probe(piece: slice, stencils: Stencils) -> np.ndarray:
            return self.inner.probe(inner_rows, Probes(variables[piece], stencils))

        values = self._traced_back(rows, places, probe)
        return self.logarithms.undo_each(values, variables)

    def _interpolated(self, rows: np.ndarray, variables: np.ndarray, stencils: Stencils) -> np.ndarray:
        """Return what sensors read (row, sensor), by decoding the rows at each point around each sensor."""
        count = len(self.mesh.places)
        keys = variables[:, None] * count + stencils.points  # one number for each variable and point
        needed, renumbered = np.unique(keys, return_inverse=True)
        values = self._values_at(rows, needed // count, self.mesh.places[needed % count])

        renumbered = renumbered.reshape(keys.shape)
        readings = np.zeros((len(rows), len(variables)))
        for neighbour in range(keys.shape[1]):
            readings += values[:, renumbered[:, neighbour]] * stencils.weights[:, neighbour]
        return readings
