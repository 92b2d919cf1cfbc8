"""A pulse that runs around a ring, as a Python model with three sensors."""

import numpy as np
import xarray as xr

X = (np.arange(80) + 0.5) / 80
FORM = xr.Dataset({"q": ("x", X)}, {"x": X})


def pulse(x):
    return 1 + np.exp(-((((x + 0.5) % 1 - 0.5) / 0.06) ** 2))


def start(parameters):
    return FORM.copy(data={"q": 1 + parameters["height"] * (pulse(X - parameters["place"]) - 1)})


def advance(state, t0, t1, parameters):
    """Around a ring. The truth may speed up, and may get a second pulse."""
    shift = (parameters["speed"] + parameters["gain"] * (t0 + t1) / 2) * (t1 - t0)
    q = np.fft.irfft(np.fft.rfft(state.variables["q"].values) * np.exp(-2j * np.pi * np.arange(41) * shift))
    return FORM.copy(data={"q": q + parameters["source"] * (t0 <= 1.01 < t1) * (pulse(X - 0.7) - 1)})


def ring(advance=advance, truth=(), **changes):
    return {
        "model": {"start": start, "advance": advance},
        "periodic": {"x": 1},
        "members": 14,
        "prior": {
            "place": {"mean": 0.25, "std": 0.04},
            "height": {"mean": 0.9, "std": 0.15},
            "speed": {"mean": 0.97, "std": 0.03},
        },
        "known": {"gain": 0, "source": 0},
        "estimate": ["place", "height", "speed"],
        "truth": {"place": 0.2, "height": 1, "speed": 1} | dict(truth),
        "observations": {
            "variable": "q",
            "sensors": [0.1, 0.45, 0.8],
            "noise": {"absolute": 0.02},
            "interval": 0.5,
            "sampling": 0.025,
            "end": 2,
        },
    } | changes


def errors(states):
    """The analyses' RMSE and spread, by cycle."""
    q = states.q[:, 1]
    squares = (q.mean("member") - states.q_true) ** 2, q.var("member", ddof=1)
    return [np.sqrt(square.mean("x")).values for square in squares]


def measured(states, change=lambda table: table):
    """The same case, with a twin experiment's readings as its table."""
    table = (
        states.trace_observation.to_pandas().T.set_axis(states.sensor_name.values, axis=1).rename_axis("time")
    )
    seen = ring()["observations"] | {"table": change(table.copy()), "sampling": None}
    return ring(observations=seen)
