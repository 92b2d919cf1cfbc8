"""One member into the template's frame, and back. This is the work that a cluster is sent."""

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble, extremes
from neural_enkf.ensembles.space.meshes import Stencils
from neural_enkf.methods.representations.fronts import Fronts, limited, unsmeared
from neural_enkf.methods.representations.pointwise import Logarithms
from neural_enkf.methods.warp.displacements import Knots
from neural_enkf.methods.warp.registration import register
from neural_enkf.support.parallel import pieces

PLACES_AT_ONCE = 1 << 15


def _short_of_zero(values: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A fall by over half goes on exponentially, as it would in the logarithm that a dry cell lacks."""
    with np.errstate(over="ignore"):
        excess = np.minimum(2 * change + values, 0) / np.maximum(values, np.finfo(values.dtype).tiny)
    return np.where(2 * change < -values, values * (0.5 * np.exp(excess) - 1), change)


class Frames:
    """Aligned values are those of the `moving` variables, with logarithms of the positive ones."""

    def __init__(self, forecast: Ensemble, threads: int) -> None:
        self.mesh, self.shared = forecast.geometry.mesh, forecast.shared
        self.knots, self.fields = Knots(self.mesh), forecast.fields
        self.moving = np.flatnonzero(~self.shared)
        self.never_negative = np.flatnonzero(np.isin(self.moving, forecast.never_negative))
        low, high = (ends[self.moving] for ends in extremes(self.fields, threads))
        self.logarithms = Logarithms(np.array(forecast.positive)[self.moving] & (low > 0), low, high)
        self.displacements = register(self.mesh, self.knots, self._sampled, len(self.fields), threads)

    def _own(self, member: int) -> np.ndarray:
        return self.fields[member, self.moving] if self.shared.any() else self.fields[member]

    def _sampled(self, member: int, stencils: Stencils) -> np.ndarray:
        return self.logarithms.take(stencils.read(self.fields[member])[self.moving])

    def _in_template(self, member: int, fields: np.ndarray, places: np.ndarray) -> np.ndarray:
        return self.mesh.read(fields, places, places + self.knots.at(self.displacements[member], places))

    def aligned(self, member: int) -> np.ndarray:
        values = np.empty_like(fields := self._own(member))
        for own in pieces(len(self.mesh.places), budget=PLACES_AT_ONCE):
            # Interpolated before the logarithm, or a strong front would shrink.
            values[:, own] = self.logarithms.take(self._in_template(member, fields, self.mesh.places[own]))
        return values

    def moved(
        self, displacements: np.ndarray, changes: np.ndarray, fronts: Fronts, member: int
    ) -> np.ndarray:
        """The member's own fields with its new displacement, plus the change of its aligned values."""
        mesh, fields, change = self.mesh, self._own(member), changes[member]
        back = self.displacements[member] - displacements[member]
        analysis = np.empty(self.fields.shape[1:], self.fields.dtype)
        analysis[self.shared] = self.fields[member, self.shared]
        for own in pieces(len(mesh.places), budget=PLACES_AT_ONCE):
            places = mesh.places[own]
            (origins,) = self.knots.origins(displacements[member : member + 1], places)
            sources = places + self.knots.at(back, origins)
            values = mesh.read(fields, places, sources)
            added, in_front = mesh.read_marked(change, fronts.marks, places, origins)
            if (near := np.flatnonzero(in_front)).size:
                which = fronts.nearest(*mesh.reach(places[near], origins[near]))
                ends, known = fronts.sides[:, which], fronts.known[:, :, which]
                sides = np.array([self._in_template(member, fields, mesh.places[end]) for end in ends])
                points, weights = mesh.reach(places[near], sources[near])
                values[:, near] = unsmeared(values[:, near], fields[:, points], weights, sides)
                take = self.logarithms.take
                at_sides = (change[:, ends] * (1 - fronts.marks[ends])).swapaxes(0, 1)  # if there are any
                added[:, near] = limited(added[:, near], take(values[:, near]), take(sides), at_sides, known)
            analysis[self.moving, own] = self._changed(values, added)
        return analysis

    def _changed(self, values: np.ndarray, changes: np.ndarray) -> np.ndarray:
        for index, change in enumerate(changes):
            if index in self.logarithms.which:
                with np.errstate(over="ignore"):  # the caller refuses an infinite analysis
                    values[index] *= np.exp(change)
            else:
                values[index] += (
                    _short_of_zero(values[index], change) if index in self.never_negative else change
                )
        return values
