"""The warp, as a stage around another representation (after Beezley and Mandel's morphing EnKF).

A member's row is its displacement e and the inner representation of its aligned values
member(q + e(q)). A front that stands at q in the template is at q + e(q) in the member, so its place
is linear in the row, and a blend of rows moves it.
"""

from collections.abc import Callable

import numpy as np

from neural_enkf.filters.ensemble import Ensemble
from neural_enkf.filters.observations import Operator, Probes
from neural_enkf.filters.representations import EVERYWHERE, Layout, Points, Report, Representation
from neural_enkf.parallel import thread_map
from neural_enkf.warp.displacements import Knots
from neural_enkf.warp.meshes import Stencils, centroids
from neural_enkf.warp.registration import register


def _short_of_zero(values: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A fall by over half goes on exponentially, as it would in the logarithm that a dry cell lacks."""
    with np.errstate(over="ignore"):
        excess = np.minimum(2 * change + values, 0) / np.maximum(values, np.finfo(values.dtype).tiny)
    return np.where(2 * change < -values, values * (0.5 * np.exp(excess) - 1), change)


class Warped(Representation):
    def __init__(
        self, forecast: Ensemble, inner: Callable[[Ensemble], Representation], threads: int = 1
    ) -> None:
        self.forecast, self.threads, self.mesh = forecast, threads, forecast.geometry.mesh
        self.knots, members = Knots(self.mesh), len(forecast.fields)
        self.moving = np.flatnonzero(~forecast.shared)
        self.logarithmic = np.array(
            [forecast.positive[i] and forecast.fields[:, i].min() > 0 for i in self.moving], bool
        )
        self.displacements = register(self.mesh, self.knots, self._encoded, members, threads)
        self.aligned = np.array(thread_map(self._aligned, range(members), threads))
        self.inner = inner(Ensemble(self.aligned, forecast.geometry, (False,) * self.moving.size))
        self.split, self.pooled = self.displacements[0].size, self.inner.pooled
        self.rows = np.hstack([self.displacements.reshape(members, -1), self.inner.rows])

    def _encoded(self, member: int, sources: np.ndarray | None = None) -> np.ndarray:
        """A member's moving variables, with each point's value taken from its source."""
        values = self.forecast.fields[member, self.moving]
        if sources is not None:  # before the logarithm, or a strong front would shrink
            values = self.mesh.reach(self.mesh.places, sources).read(values)
        values[self.logarithmic] = np.log(values[self.logarithmic])
        return values

    def _aligned(self, member: int) -> np.ndarray:
        places = self.mesh.places
        return self._encoded(member, places + self.knots.at(self.displacements[member], places))

    def _fields(self, values: np.ndarray, points: Points) -> np.ndarray:
        with np.errstate(over="ignore"):  # the caller refuses an infinite analysis
            values[:, self.logarithmic] = np.exp(values[:, self.logarithmic])
        if not self.forecast.shared.any():
            return values
        fields = np.repeat(self.forecast.fields[:1, :, points], len(values), axis=0)
        fields[:, self.moving] = values
        return fields

    def _displacements_in(self, rows: np.ndarray) -> np.ndarray:
        return self.knots.unfolded(rows[:, : self.split].reshape(len(rows), *self.knots.places.shape))

    def _origins(self, rows: np.ndarray, places: np.ndarray) -> Stencils:
        """Per row, the stencils in the template's frame that its displacement carries to the places."""
        origins = self.knots.origins(self._displacements_in(rows), places)
        stencils = self.mesh.reach(np.tile(places, (len(rows), 1)), origins.reshape(-1, places.shape[1]))
        return Stencils(*(part.reshape(len(rows), len(places), -1) for part in stencils))

    def decode(self, rows: np.ndarray, points: Points = EVERYWHERE) -> np.ndarray:
        return self._fields(
            self.inner.read(rows[:, self.split :], self._origins(rows, self.mesh.places[points])), points
        )

    def predict(self, blends: np.ndarray, operator: Operator) -> np.ndarray:
        """A probe is traced back as one place, and not as each of the points around it."""
        if operator.probes is None:
            return super().predict(blends, operator)
        variables, stencils = operator.probes
        moves = ~self.forecast.shared[variables]
        inner = np.searchsorted(self.moving, variables[moves])
        origins = self._origins(blends @ self.rows[:, : self.split], centroids(self.mesh, stencils)[moves])
        values = self.inner.probe(blends, Probes(inner, origins))
        predicted = np.repeat(operator(self.forecast.fields[:1]), len(blends), axis=0)
        predicted[:, moves] = np.exp(np.minimum(values, 200), out=values, where=self.logarithmic[inner])
        return predicted

    def finish(self, rows: np.ndarray) -> np.ndarray:
        """Each member's own field, moved by the change of its displacement, plus the change of its values.

        So its fine detail survives, and no update means no change.
        """
        places, displacements = self.mesh.places, self._displacements_in(rows)
        values = self.inner.finish(rows[:, self.split :])

        def move(member: int) -> None:
            (origins,) = self.knots.origins(displacements[member : member + 1], places)
            sources = places + self.knots.at(self.displacements[member] - displacements[member], origins)
            change = self.mesh.reach(places, origins).read(values[member] - self.aligned[member])
            moved = self._encoded(member, sources)
            for index in np.flatnonzero(np.isin(self.moving, self.forecast.never_negative)):
                change[index] = _short_of_zero(moved[index], change[index])
            values[member] = moved + change

        thread_map(move, range(len(rows)), self.threads)
        return self._fields(values, EVERYWHERE)

    def report(self, rows: np.ndarray) -> Report:
        return self.inner.report(rows[:, self.split :])

    def blocks(self) -> list[np.ndarray]:
        return [self.rows[:, : self.split], *self.inner.blocks()]

    def layout(self) -> Layout:
        """A column stands where its part of the template is, on average over the members."""
        inner = self.inner.layout()
        mean, places = self.displacements.mean(axis=0), self.mesh.places
        moved = np.vstack([self.knots.places + mean, places + self.knots.at(mean, places)])
        stencils, _ = self.mesh.sample(moved)
        nearest = np.take_along_axis(stencils.points, stencils.weights.argmax(axis=1)[:, None], 1)[:, 0]
        of_knots = np.repeat(nearest[: len(mean)], mean.shape[1])
        return Layout(inner.places, np.append(of_knots, nearest[len(mean) :][inner.columns]))
