"""Random experiments of four kinds, each as a case's keys and as the same on a finer grid."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

Keys = dict[str, Any]
AIR_SOUND_SPEED = 343.0  # m/s


@dataclass
class Setup:
    """A model with its sensors' places.

    Attributes:
        keys: The keys of its case, without the observations.
        finer: The same on a finer grid.
        sensors: The sensors' places and their variable.
        signal: The usual size of what they read, in its unit.
        length: The size of the domain.
        duration: How long they are read.
    """

    keys: Keys
    finer: Keys
    sensors: pd.DataFrame
    signal: float
    length: float
    duration: float


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _log_normal(median: float, std: float) -> Keys:
    return {"mean": median, "std": std, "log": True}


def _bounded(mean: float, std: float) -> Keys:
    """Return a Gaussian that is cut off at three standard deviations."""
    return {"mean": mean, "std": std, "low": mean - 3 * std, "high": mean + 3 * std}


def tube(random: np.random.Generator, sensors: int) -> Setup:
    """Return a closed shock tube, whose driver's pressure and wall friction are not known."""
    driver_length = random.uniform(0.8, 2.5)
    driven_length = random.uniform(2.5, 6)
    bore = random.uniform(0.03, 0.1)
    fill = log_uniform(random, 1e4, 1e5)
    ratio = log_uniform(random, 3, 30)
    sections = [
        {"length": driver_length, "bore": bore, "pressure": "driver", "temperature": 293},
        {"length": driven_length, "bore": bore, "pressure": fill, "temperature": 293},
    ]
    keys: Keys = {
        "tube": {"sections": sections, "friction": "friction", "cells": 160},
        "members": 24,
        "prior": {
            "driver": _log_normal(ratio * fill, random.uniform(0.1, 0.3)),
            "friction": _log_normal(1, 0.4),
        },
    }
    finer = deepcopy(keys)
    finer["tube"]["cells"] *= 3
    places = driver_length + driven_length * random.uniform(0.1, 0.95, sensors)
    length = driver_length + driven_length
    duration = random.uniform(1, 2.5) * length / AIR_SOUND_SPEED
    signal = fill * (np.sqrt(ratio) - 1)  # about the first shock's jump
    return Setup(keys, finer, pd.DataFrame({"x": places, "variable": "p"}), signal, length, duration)


def ring(random: np.random.Generator, sensors: int) -> Setup:
    """Return a shock that runs around a ring, from a place and with a strength that are not known."""
    strength = random.uniform(0.6, 1.6)
    keys: Keys = {
        "initial_condition": "sawtooth",
        "grid": {"cells": [128], "lower": [0], "upper": [1]},
        "boundaries": "periodic",
        "solver": {"time_step": 1.5e-3},
        "members": 24,
        "prior": {
            "position": _bounded(random.uniform(), random.uniform(0.02, 0.08)),
            "strength": _log_normal(strength, 0.1),
        },
    }
    finer = deepcopy(keys)
    finer["grid"]["cells"] = [384]
    finer["solver"]["time_step"] /= 3
    places = pd.DataFrame({"x": random.uniform(0, 1, sensors), "variable": "p"})
    return Setup(keys, finer, places, signal=strength, length=1, duration=random.uniform(0.6, 1.5))


def blast(random: np.random.Generator, sensors: int) -> Setup:
    """Return a charge in a walled yard, of which the place and the strength are not known."""
    width = random.choice([1.0, 1.25])
    overpressure = log_uniform(random, 4, 15)
    keys: Keys = {
        "initial_condition": "charges_2d",
        "grid": {"cells": [round(32 * width), 32], "lower": [0, 0], "upper": [float(width), 1]},
        "boundaries": "walls",
        "solver": {"time_step": 2.5e-3},
        "members": 16,
        "known": {"radius": 0.13},
        "prior": {
            "x_1": _bounded(random.uniform(0.3, 0.45), 0.04),
            "y_1": _bounded(random.uniform(0.35, 0.65), 0.04),
            "p_1": _log_normal(overpressure, 0.2),
        },
    }
    finer = deepcopy(keys)
    finer["grid"]["cells"] = [2 * cells for cells in keys["grid"]["cells"]]
    finer["solver"]["time_step"] /= 2
    # The sensors stand near the walls, spread around the yard.
    angles = 2 * np.pi * (random.permutation(sensors) + random.uniform(0, 1, sensors)) / sensors
    directions = np.array([np.cos(angles), np.sin(angles)])
    x, y = 0.5 + 0.44 * directions / np.abs(directions).max(axis=0)
    places = pd.DataFrame({"x": width * x, "y": y, "variable": "p"})
    return Setup(keys, finer, places, signal=0.1 * overpressure, length=1, duration=random.uniform(0.4, 0.6))


def water(random: np.random.Generator, sensors: int) -> Setup:
    """Return a dam break against a block, with a water level and a friction that are not known."""
    level = random.uniform(0.25, 0.5)
    left = float(random.choice([5.5, 6, 6.5]))  # on the faces of both grids
    bottom = float(random.choice([0.5, 0.75, 1]))
    block = [[left, bottom], [left + 0.5, bottom], [left + 0.5, bottom + 0.5], [left, bottom + 0.5]]
    channel = {
        "grid": {"cells": [40, 8], "lower": [0, 0], "upper": [10, 2]},
        "boundaries": [["walls", "open"], "walls"],
        "solids": [block],
        "gate": random.uniform(2, 3.5),
        "tailwater": random.uniform(0.02, 0.08),
    }
    keys: Keys = {
        "water": channel,
        "members": 16,
        "prior": {"level": _log_normal(level, 0.15), "manning": _log_normal(0.015, 0.4)},
    }
    finer = deepcopy(keys)
    finer["water"]["grid"]["cells"] = [80, 16]
    # The gauges keep half a metre from the block, which nature may have elsewhere.
    x = random.uniform(1, 7.5, sensors)
    x[x > left - 0.5] += 1.5
    places = pd.DataFrame({"x": x, "y": random.uniform(0.2, 1.8, sensors), "variable": "h"})
    return Setup(keys, finer, places, signal=0.4 * level, length=10, duration=random.uniform(4, 7))


SETUPS: dict[str, Callable[[np.random.Generator, int], Setup]] = {
    "tube": tube,
    "ring": ring,
    "blast": blast,
    "water": water,
}
