"""Smooth random fields that stand for what the model gets wrong in every member alike."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from neural_enkf.errors import InputError
from neural_enkf.filters.ensemble import Context, Ensemble
from neural_enkf.filters.geometry import Geometry
from neural_enkf.filters.settings import ModelError
from neural_enkf.randomness import generator

WAVES = 256
POINTS_AT_ONCE = 4096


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


def with_model_error(
    forecast: Ensemble, names: Sequence[str], error: ModelError, context: Context
) -> Ensemble:
    fields = forecast.fields.copy()
    for name, std in error.std.items():
        if name not in names:
            raise InputError(f"model_error.std: unknown variable '{name}'; known: {', '.join(names)}")
        if forecast.shared[index := list(names).index(name)]:
            raise InputError(f"model_error.std: {name} is the same in all members, and so is not analysed")
        random = generator(context.seed, f"model error {name}", context.cycle)
        noises = smooth_noise(forecast.geometry, error.length, len(fields), random)
        for values, noise in zip(fields[:, index], noises, strict=True):
            if forecast.positive[index] or index in forecast.never_negative:
                # A factor with the mean 1 keeps the sign, and leaves a dry bed dry.
                share = std / np.maximum(values, 2 * std)
                values *= np.exp(share * noise - share**2 / 2)
            else:
                values += std * noise
    return replace(forecast, fields=fields)
