"""Smooth random fields that stand for what the model gets wrong in every member alike."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.errors import InputError
from neural_enkf.methods.context import Context
from neural_enkf.methods.settings import ModelError
from neural_enkf.support.randomness import generator

WAVES = 256
POINTS_AT_ONCE = 4096

# In lengths of the domain.
TAPER, FOUND_LENGTH, LARGEST_DISPLACEMENT = 0.25, 0.2, 0.06
NOISE_PER_SIZE = 3.0  # in a field's standard deviations, per domain length of displacement


def smooth_noise(geometry: Geometry, length: float, members: int, random: np.random.Generator) -> np.ndarray:
    """(member, point), with mean 0, variance 1 and the correlation exp(-r² / 2 length²).

    A sum of random waves needs no grid. On a ring, each is rounded to a wave that fits around it.
    """
    places = geometry.coordinates
    waves = random.normal(0, 1 / length, (WAVES, len(places)))
    for column, period in zip(waves.T, geometry.periods, strict=True):
        if period:
            column[:] = np.round(column * period / (2 * np.pi)) * 2 * np.pi / period
    amplitudes = random.standard_normal((2, members, WAVES)) / np.sqrt(WAVES)
    cosines, sines = amplitudes - amplitudes.mean(axis=1, keepdims=True)
    noise = np.empty((members, places.shape[1]), np.float32)
    for start in range(0, places.shape[1], POINTS_AT_ONCE):
        own = slice(start, start + POINTS_AT_ONCE)
        phases = (waves @ (places[:, own] - places[:, :1])).astype(np.float32)
        noise[:, own] = cosines @ np.cos(phases) + sines @ np.sin(phases)
    return noise


def _displaced(forecast: Ensemble, share: float, length: float, random: np.random.Generator) -> np.ndarray:
    """New fields, each member's moved at random by about `share` of the domain, and not through its ends."""
    mesh, fields, moving = forecast.geometry.mesh, forecast.fields.copy(), ~forecast.shared
    to_end = np.minimum(mesh.places, mesh.size - mesh.places) / (TAPER * mesh.size)
    reach = share * mesh.size * np.where(mesh.periodic, 1, np.sin(np.pi / 2 * to_end.clip(0, 1)))
    noises = np.stack(
        [smooth_noise(forecast.geometry, length, len(fields), random) for _ in mesh.size], axis=-1
    )
    for own, noise in zip(fields, noises, strict=True):
        own[moving] = mesh.read(own[moving], mesh.places, mesh.places + reach * noise)
    return fields


def _add(
    forecast: Ensemble, index: int, std: np.ndarray | float, length: float, random: np.random.Generator
) -> None:
    """To one variable, in place. `std` may be (member, point)."""
    fields = forecast.fields[:, index]
    noises = smooth_noise(forecast.geometry, length, len(fields), random)
    for values, size, noise in zip(fields, std if np.ndim(std) else repeat(std), noises, strict=False):  # type: ignore[arg-type]
        if forecast.positive[index] or index in forecast.never_negative:
            # A factor with the mean 1 keeps the sign, and leaves a dry bed dry.
            share = size / np.maximum(np.maximum(values, 2 * size), np.finfo(values.dtype).tiny)
            values *= np.exp(share * noise - share**2 / 2)
        else:
            values += size * noise


def with_model_error(
    forecast: Ensemble, names: Sequence[str], error: ModelError, context: Context
) -> Ensemble:
    """Of the sizes that the user gave."""
    if error.displacement:
        share, random = (
            error.displacement / forecast.geometry.extent,
            generator(context.seed, "displacement", context.cycle),
        )
        noisy = replace(forecast, fields=_displaced(forecast, share, error.length, random))
    else:
        noisy = replace(forecast, fields=forecast.fields.copy())
    for name, std in error.std.items():
        if name not in names:
            raise InputError(f"model_error.std: unknown variable '{name}'; known: {', '.join(names)}")
        if forecast.shared[index := list(names).index(name)]:
            raise InputError(f"model_error.std: {name} is the same in all members, and so is not analysed")
        _add(noisy, index, std, error.length, generator(context.seed, f"model error {name}", context.cycle))
    return noisy


def with_found_error(forecast: Ensemble, size: float, random: np.random.Generator) -> Ensemble:
    """A displacement of `size` domain lengths, and noise in proportion to each field's own variation."""
    extents = np.ptp(forecast.geometry.coordinates, axis=1)
    # By the mean side, or a long channel's error would be the same all across it.
    length = FOUND_LENGTH * max(float(np.prod(extents) ** (1 / extents.size)), extents.max() / 4)
    noisy = replace(forecast, fields=_displaced(forecast, min(size, LARGEST_DISPLACEMENT), length, random))
    for index in np.flatnonzero(~forecast.shared).tolist():
        fields = noisy.fields[:, index]
        scale = fields.std(dtype=float)
        if forecast.positive[index] or index in forecast.never_negative:
            scale = np.minimum(
                np.maximum(fields, 0), scale
            )  # so that the still air beside a blast stays quiet
        _add(noisy, index, NOISE_PER_SIZE * size * scale, length, random)
    return noisy
