"""Smooth random fields that stand for what the model gets wrong in every member alike.

Model error has two parts. A displacement moves each member's fields, and noise is added to their values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.errors import InputError
from neural_enkf.methods.context import Context
from neural_enkf.methods.settings import ModelError
from neural_enkf.support.randomness import generator

WAVES = 256  # the random waves in one field of noise
POINTS_AT_ONCE = 4096  # the waves are evaluated at so many points at a time, to save memory
TAPER = 0.25  # the share of the domain, beside each end, over which a displacement fades to zero


def smooth_noise(geometry: Geometry, length: float, members: int, random: np.random.Generator) -> np.ndarray:
    """Return random fields (member, point) with the mean 0 over the members, and the variance 1.

    Each is a sum of random waves, which needs no grid.

    Args:
        geometry: The points.
        length: In the grid's units. Two points at the distance r have the correlation exp(-r² / 2 length²).
        members: The number of fields.
        random: The source of the waves and their amplitudes.
    """
    places = geometry.coordinates
    axes, points = places.shape
    wave_numbers = random.normal(0, 1 / length, (WAVES, axes))
    for axis, period in enumerate(geometry.periods):
        if period:  # a wave must fit around a ring
            turns = np.round(wave_numbers[:, axis] * period / (2 * np.pi))
            wave_numbers[:, axis] = turns * 2 * np.pi / period
    amplitudes = random.standard_normal((2, members, WAVES)) / np.sqrt(WAVES)
    of_cosines, of_sines = amplitudes - amplitudes.mean(axis=1, keepdims=True)

    noise = np.empty((members, points), np.float32)
    for start in range(0, points, POINTS_AT_ONCE):
        piece = slice(start, start + POINTS_AT_ONCE)
        offsets = places[:, piece] - places[:, :1]
        phases = (wave_numbers @ offsets).astype(np.float32)
        noise[:, piece] = of_cosines @ np.cos(phases) + of_sines @ np.sin(phases)
    return noise


def with_model_error(
    forecast: Ensemble, names: Sequence[str], error: ModelError, context: Context
) -> Ensemble:
    """Return a copy of the forecast with model error of the sizes that the user gave.

    Args:
        forecast: The members.
        names: The names of their variables, in order.
        error: The sizes.
        context: Its seed and cycle decide the random draws.
    """
    if error.displacement:
        share = error.displacement / forecast.geometry.extent
        random = generator(context.seed, "displacement", context.cycle)
        fields = _displaced_fields(forecast, share, error.length, random)
    else:
        fields = forecast.fields.copy()
    noisy = replace(forecast, fields=fields)

    for name, std in error.std.items():
        if name not in names:
            raise InputError(f"model_error.std: unknown variable '{name}'; known: {', '.join(names)}")
        variable = list(names).index(name)
        if forecast.shared[variable]:
            raise InputError(f"model_error.std: {name} is the same in all members, and so is not analysed")
        random = generator(context.seed, f"model error {name}", context.cycle)
        _add_noise(noisy, variable, std, error.length, random)
    return noisy


@dataclass(frozen=True)
class FoundError:
    """The shape of the model error whose overall size a smoother finds.

    Attributes:
        length: Its correlation length, as a share of the domain's mean side.
        least_mean_side: The mean side counts as at least this share of the longest.
        largest_displacement: No displacement is larger, as a share of the domain.
        noise_per_size: The noise on a field in its standard deviations, for each unit of size.
    """

    length: float = 0.2
    least_mean_side: float = 0.25
    largest_displacement: float = 0.06
    noise_per_size: float = 3.0

    def added_to(self, forecast: Ensemble, size: float, random: np.random.Generator) -> Ensemble:
        """Return a copy of the forecast with such an error.

        Args:
            forecast: The members.
            size: The displacement, as a share of the domain. The noise is in proportion to it.
            random: The source of the random fields.
        """
        # The longest side would make a long channel's error the same all across it.
        sides = np.ptp(forecast.geometry.coordinates, axis=1)
        mean_side = float(np.prod(sides) ** (1 / sides.size))
        length = self.length * max(mean_side, self.least_mean_side * sides.max())

        share = min(size, self.largest_displacement)
        noisy = replace(forecast, fields=_displaced_fields(forecast, share, length, random))
        for variable in np.flatnonzero(~forecast.shared).tolist():
            fields = noisy.fields[:, variable]
            scale = fields.std(dtype=float)
            if _keeps_its_sign(forecast, variable):
                # The noise is no larger than the value, so that the still air beside a blast stays quiet.
                scale = np.minimum(np.maximum(fields, 0), scale)
            _add_noise(noisy, variable, self.noise_per_size * size * scale, length, random)
        return noisy


def _keeps_its_sign(ensemble: Ensemble, variable: int) -> bool:
    return ensemble.positive[variable] or variable in ensemble.never_negative


def _displaced_fields(
    forecast: Ensemble, share: float, length: float, random: np.random.Generator
) -> np.ndarray:
    """Return new fields, each member's moved by about `share` of the domain, and not through its ends."""
    mesh = forecast.geometry.mesh
    fields = forecast.fields.copy()
    moving = ~forecast.shared

    to_end = np.minimum(mesh.places, mesh.size - mesh.places) / (TAPER * mesh.size)
    reach = share * mesh.size * np.where(mesh.periodic, 1, np.sin(np.pi / 2 * to_end.clip(0, 1)))
    noises = np.stack(  # (member, point, axis)
        [smooth_noise(forecast.geometry, length, len(fields), random) for _ in mesh.size], axis=-1
    )
    for member, noise in zip(fields, noises, strict=True):
        member[moving] = mesh.read(member[moving], mesh.places, mesh.places + reach * noise)
    return fields


def _add_noise(
    ensemble: Ensemble, variable: int, std: np.ndarray | float, length: float, random: np.random.Generator
) -> None:
    """Add noise to one variable, in place. `std` is one number, or an array (member, point)."""
    fields = ensemble.fields[:, variable]
    noises = smooth_noise(ensemble.geometry, length, len(fields), random)
    for member, (values, noise) in enumerate(zip(fields, noises, strict=True)):
        size = std[member] if isinstance(std, np.ndarray) else std
        if _keeps_its_sign(ensemble, variable):
            # A factor with the mean 1 keeps the sign, and leaves a dry bed dry.
            level = np.maximum(np.maximum(values, 2 * size), np.finfo(values.dtype).tiny)
            relative_size = size / level
            values *= np.exp(relative_size * noise - relative_size**2 / 2)
        else:
            values += size * noise
