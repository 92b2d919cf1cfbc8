"""Carry one member into the template's frame, and back. This is the work that a cluster is sent."""

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble, extremes
from neural_enkf.ensembles.space.meshes import Stencils
from neural_enkf.methods.representations.fronts import Fronts, limited, unsmeared
from neural_enkf.methods.representations.pointwise import Logarithms
from neural_enkf.methods.warp.displacements import KnotDensity, Knots
from neural_enkf.methods.warp.registration import Registration
from neural_enkf.support.parallel import pieces

PLACES_AT_ONCE = 1 << 15  # so that what is made for them stays in the cache


class Frames:
    """The members of a forecast, each with the displacement that lines it up with the template.

    A member's *aligned values* are its moving variables in the template's frame, with the logarithms of the
    positive ones.

    Args:
        forecast: The members.
        density: How far apart the displacements' knots stand.
        registration: Finds the displacements.
        threads: How many threads may do that.

    Attributes:
        moving: The variables that differ between the members.
        logarithms: Those that are taken of the moving variables.
        displacements: Each member's displacement (member, knot, axis), in cells.
    """

    def __init__(
        self, forecast: Ensemble, density: KnotDensity, registration: Registration, threads: int
    ) -> None:
        self.fields = forecast.fields
        self.shared = forecast.shared
        self.mesh = forecast.geometry.mesh
        self.knots = Knots(self.mesh, density)
        self.moving = np.flatnonzero(~self.shared)
        self.never_negative = np.flatnonzero(np.isin(self.moving, forecast.never_negative))  # among those

        low, high = extremes(self.fields, threads)
        has_logarithm = np.array(forecast.positive) & (low > 0)
        self.logarithms = Logarithms(has_logarithm[self.moving], low[self.moving], high[self.moving])
        self.displacements = registration.register(
            self.mesh, self.knots, self._sampled, len(self.fields), threads
        )

    def aligned(self, member: int) -> np.ndarray:
        """Return a member's aligned values (moving variable, point)."""
        fields = self._moving_fields(member)
        values = np.empty_like(fields)
        for piece in pieces(len(self.mesh.places), budget=PLACES_AT_ONCE):
            # The interpolation comes before the logarithm, or a strong front would shrink.
            interpolated = self._in_template(member, fields, self.mesh.places[piece])
            values[:, piece] = self.logarithms.take(interpolated)
        return values

    def moved(
        self, displacements: np.ndarray, changes: np.ndarray, fronts: Fronts, member: int
    ) -> np.ndarray:
        """Return a member's analysis (variable, point): its own fields, moved and then changed.

        Args:
            displacements: The new displacements (member, knot, axis).
            changes: The changes of the aligned values (member, moving variable, point).
            fronts: Those of the aligned forecast.
            member: The member.
        """
        fields = self._moving_fields(member)
        change = changes[member]
        old_less_new = self.displacements[member] - displacements[member]
        analysis = np.empty(self.fields.shape[1:], self.fields.dtype)
        analysis[self.shared] = self.fields[member, self.shared]

        for piece in pieces(len(self.mesh.places), budget=PLACES_AT_ONCE):
            # A place of the analysis has its origin in the template, and its source in the forecast.
            places = self.mesh.places[piece]
            (origins,) = self.knots.origins(displacements[member : member + 1], places)
            sources = places + self.knots.at(old_less_new, origins)
            values = self.mesh.read(fields, places, sources)
            added, is_in_front = self.mesh.read_marked(change, fronts.marks, places, origins)

            near = np.flatnonzero(is_in_front)
            if near.size:
                front_points = fronts.nearest(self.mesh.reach(places[near], origins[near]))
                side_points = fronts.sides[:, front_points]
                sides = self._values_on_sides(member, fields, side_points)

                points, weights = self.mesh.reach(places[near], sources[near])
                power = fronts.detection.unsmearing_power
                values[:, near] = unsmeared(values[:, near], fields[:, points], weights, sides, power)
                added[:, near] = limited(
                    added[:, near],
                    self.logarithms.take(values[:, near]),
                    self.logarithms.take(sides),
                    _change_on_sides(change, fronts, side_points),
                    fronts.forecast_range[:, :, front_points],
                )
            analysis[self.moving, piece] = self._changed(values, added)
        return analysis

    def _moving_fields(self, member: int) -> np.ndarray:
        if self.shared.any():
            return self.fields[member, self.moving]
        return self.fields[member]  # no copy is needed

    def _sampled(self, member: int, stencils: Stencils) -> np.ndarray:
        """Return what the registration compares: a member's moving variables, with their logarithms."""
        values = stencils.read(self.fields[member])
        return self.logarithms.take(values[self.moving])

    def _in_template(self, member: int, fields: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return a member's `fields` at places (place, axis) of the template's frame."""
        in_member = places + self.knots.at(self.displacements[member], places)
        return self.mesh.read(fields, places, in_member)

    def _values_on_sides(self, member: int, fields: np.ndarray, side_points: np.ndarray) -> np.ndarray:
        """Return a member's values (2, variable, place) at the template's points (2, place)."""
        sides = [self._in_template(member, fields, self.mesh.places[points]) for points in side_points]
        return np.array(sides)

    def _changed(self, values: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Apply changes of the aligned values to plain values (variable, place) in place, and return them."""
        for variable, change in enumerate(changes):
            if variable in self.logarithms.variables:
                with np.errstate(over="ignore"):  # the caller refuses an infinite analysis
                    values[variable] *= np.exp(change)
            elif variable in self.never_negative:
                values[variable] += _short_of_zero(values[variable], change)
            else:
                values[variable] += change
        return values


def _change_on_sides(change: np.ndarray, fronts: Fronts, side_points: np.ndarray) -> np.ndarray:
    """Return the change (2, variable, place) on a front's sides. It is zero where none was found."""
    is_outside = 1 - fronts.marks[side_points]
    return (change[:, side_points] * is_outside).swapaxes(0, 1)


def _short_of_zero(values: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return a change that leaves the values above zero.

    A fall by over half goes on exponentially, as it would in the logarithm that a dry cell lacks.
    """
    with np.errstate(over="ignore"):
        excess = np.minimum(2 * change + values, 0) / np.maximum(values, np.finfo(values.dtype).tiny)
    falls_by_over_half = 2 * change < -values
    return np.where(falls_by_over_half, values * (0.5 * np.exp(excess) - 1), change)
