"""The sensors' worth beside what running again gives, on random shock tubes. docs/worth.md has the result.

python benchmarks/sensor_worth.py [METHOD]
"""

import logging
import sys
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

import neural_enkf

TUBES = 6
SENSORS = ["A", "B", "C"]
CANDIDATES = ["D", "E", "F"]
PRIOR = {
    "driver": {"mean": 5e5, "std": 0.2, "log": True},
    "friction": {"mean": 1, "std": 0.4, "log": True},
    "temperature": {"mean": 293, "std": 0.05, "log": True},
}
# The truth's factor on the heat loss, which the members take to be 1.
HEAT_LOSSES = {"right model": 1, "wrong model": 4}


def random_tube(seed: int, heat_loss: float) -> tuple[dict, pd.DataFrame]:
    """Return a twin experiment with random lengths, places and true parameters, and its list of sensors."""
    random = np.random.default_rng(seed)
    lengths = random.uniform([1, 3], [2.5, 6])
    places = random.uniform(0.05, 0.99, 6) * lengths.sum()
    sensors = pd.DataFrame({"name": SENSORS + CANDIDATES, "x": places, "variable": "p", "sigma": 2000})
    sections = [
        {"length": lengths[0], "bore": 0.05, "pressure": "driver", "temperature": "temperature"},
        {"length": lengths[1], "bore": 0.05, "pressure": 5e4, "temperature": 293},
    ]
    truth = {name: prior["mean"] * random.lognormal(0, prior["std"]) for name, prior in PRIOR.items()}
    case = {
        "tube": {"sections": sections, "cells": 160, "friction": "friction", "heat_loss": "heat_loss"},
        "members": 24,
        "prior": PRIOR,
        "known": {"heat_loss": 1},
        "estimate": list(PRIOR),
        "truth": truth | {"heat_loss": heat_loss},
        "observations": {"sensors": sensors, "interval": 0.005, "end": 0.015, "sampling": 5e-5},
    }
    return case, sensors


def errors_on(seed: int, heat_loss: float, method: str) -> tuple[np.ndarray, bool]:
    """Return the logarithm of each predicted factor over the real one, and whether the best one is found."""
    case, sensors = random_tube(seed, heat_loss)

    def run(**changes: object) -> xr.Dataset:
        observations = case["observations"] | changes
        return neural_enkf.run(case | {"observations": observations}, method=method, seed=seed)

    def spreads(used: Collection[str]) -> np.ndarray:
        # The others are withheld, and not removed, so that the noise stays the same.
        states = run(withheld=[name for name in sensors.name if name not in used])
        return np.array([states[name][-1, 1].std() for name in PRIOR])

    states = run(sensors=sensors[:3], candidates=sensors[3:])
    usual = spreads(SENSORS)
    without = np.array([spreads(set(SENSORS) - {name}) for name in SENSORS]) / usual
    added = np.array([spreads([*SENSORS, name]) for name in CANDIDATES]) / usual
    predicted = np.vstack([states.spread_without_sensor, states.spread_with_candidate])
    is_best = predicted[3:].prod(axis=1).argmin() == added.prod(axis=1).argmin()
    return np.log(predicted / np.vstack([without, added])), is_best


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    method = sys.argv[1] if len(sys.argv) > 1 else "smoother"
    for title, heat_loss in HEAT_LOSSES.items():
        errors, are_best = zip(*(errors_on(seed, heat_loss, method) for seed in range(TUBES)), strict=True)
        half, most = np.expm1(np.quantile(np.abs(errors), [0.5, 0.9]))
        print(
            f"{method}, {title}: half the factors are within {half:.1%}, nine in ten within {most:.0%}; "
            f"the best candidate is found in {sum(are_best)} of {TUBES} tubes"
        )
