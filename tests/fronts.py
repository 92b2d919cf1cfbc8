"""A front of uncertain place, for users' files. The forecast has it at 0.45, the truth at 0.52."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from neural_enkf import analyse

TRUE = 0.52
PLACES = 0.45 + 0.05 * np.random.default_rng(4).standard_normal(14)
X = (np.arange(100) + 0.5) / 100
TAPS = np.array([0.25, 0.4, 0.45, 0.5, 0.52, 0.55, 0.6, 0.85])


def profile(x, behind, ahead, place=PLACES, width=0.012):
    """(member, *x.shape), or x.shape for one place."""
    gap = np.subtract.outer(place, x)
    return ahead + (behind - ahead) * (0.5 + 0.5 * np.tanh(gap / width))


def gas(x=X, pressure=1.0):
    states = {"rho": (2.5, 1.2), "u": (0.7, 0), "p": (4 * pressure, pressure)}
    return xr.Dataset({name: (("member", "x"), profile(x, *ends)) for name, ends in states.items()}, {"x": x})


def taps(variable="p", behind=4.0, ahead=1.0, place=TRUE, width=0.012, **more):
    values, sigma = profile(TAPS, behind, ahead, place, width), 0.03 * abs(behind - ahead)
    return pd.DataFrame({"x": TAPS, "variable": variable, "value": values, "sigma": sigma, **more})


def front(values, x=X):
    """Each member's, from values (member, point) at x: where it is halfway between its two ends."""
    order = np.argsort(np.ravel(x), kind="stable")
    x, values = np.ravel(x)[order], np.reshape(np.asarray(values), (-1, order.size))[:, order]
    x, values = x[np.isfinite(values[0])], values[:, np.isfinite(values[0])]
    share = (values - values[:, -1:]) / (values[:, :1] - values[:, -1:])
    return x[np.abs(share - 0.5).argmin(axis=1)]


def assert_at_truth(values, x=X, within=0.016):
    np.testing.assert_allclose(front(values, x), TRUE, atol=within)


def analysed(forecast, table=None, **options):
    """The analysis, and all that was said about it."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        analysis = analyse(forecast, taps() if table is None else table, report=said.append, **options)
    return analysis, "\n".join([*said, *(f"warning: {warning.message}" for warning in caught)])
