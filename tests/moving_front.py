"""A case in Python: a front that starts at 0.2, with the speed 1."""

import numpy as np
import pandas as pd
import xarray as xr

X, GAUGES = np.linspace(0, 1, 120), np.linspace(0.28, 0.68, 6)


def height(gap):
    return 1.5 - 0.5 * np.tanh(gap / 0.04)


def front(place):
    return xr.Dataset({"h": ("x", height(X - place))}, {"x": X})


def start(parameters):
    return front(parameters["place"])


def advance(state, t0, t1, parameters):
    return state.assign(h=("x", np.interp(X - parameters["speed"] * (t1 - t0), X, state.h)))


def readings(times=(0.1, 0.2, 0.3, 0.4), seed=0):
    rows = [(time, f"G{k}", x) for time in times for k, x in enumerate(GAUGES)]
    table = pd.DataFrame(rows, columns=["time", "name", "x"])
    values = np.random.default_rng(seed).normal(height(table.x - 0.2 - table.time), 0.03)
    return table.assign(variable="h", value=values, sigma=0.03)


def case(**changes):
    return {
        "model": {"start": start, "advance": advance},
        "members": 16,
        "prior": {"place": {"mean": 0.25, "std": 0.04}, "speed": {"mean": 1.2, "std": 0.2}},
        "estimate": ["place", "speed"],
        "observations": {"table": readings()},
    } | changes
