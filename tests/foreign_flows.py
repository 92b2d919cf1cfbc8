"""Ensembles unlike the paper's, from a first-order solver that shares no code with the package.

Each function takes the position of the front and a strength near 1, and returns a Dataset.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import griddata


def rusanov(state, flux_and_speed, dx, end):
    time = 0.0
    while time < end:
        padded = np.pad(state, ((0, 0), (1, 1)), "edge")
        flux, speed = flux_and_speed(padded)
        dt = min(0.8 * dx / speed.max(), end - time)
        faces = (flux[:, 1:] + flux[:, :-1] - np.maximum(speed[1:], speed[:-1]) * np.diff(padded)) / 2
        state, time = state - dt / dx * np.diff(faces), time + dt
    return state


def shallow_water(state):
    h, q = state
    return np.array([q, q * q / h + 4.905 * h * h]), np.abs(q / h) + np.sqrt(9.81 * h)


def gas(state):
    rho, m, energy = state
    p = 0.4 * (energy - m * m / rho / 2)
    return np.array([m, m * m / rho + p, (energy + p) * m / rho]), np.abs(m / rho) + np.sqrt(1.4 * p / rho)


S = (np.arange(300) + 0.5) / 300


def dam_break(position, strength):
    h, q = rusanov(np.array([np.where(position > S, 10 * strength, 2), 0 * S]), shallow_water, 2000 / 300, 25)
    return xr.Dataset({"depth": ("x", h), "velocity": ("x", q / h)}, {"x": 500_000 + 2000 * S})


def traffic(position, strength):
    start = np.array([np.where(position > S, 0.15 * strength, 0.75)])
    (density,) = rusanov(start, lambda s: (s * (1 - s), np.abs(1 - 2 * s[0])), 1 / 300, 0.3)
    return xr.Dataset({"cars": ("road", 140 * density)}, {"road": 12 * S})


def strong_shock(position, strength):
    start = np.array([1.2 + 0 * S, 0 * S, np.where(position - 0.1 > S, 1e8 * strength, 1e3) / 0.4])
    rho, m, energy = rusanov(start, gas, 10 / 300, 2.5e-4)
    fields = {"pressure": 0.4 * (energy - m * m / rho / 2), "density": rho, "velocity": m / rho}
    return xr.Dataset({name: ("x", values) for name, values in fields.items()}, {"x": 10 * S - 1000})


def stretched_dam_break(position, strength):
    return dam_break(position, strength).interp(x=500_010 + 1980 * np.linspace(0, 1, 150) ** 1.7)


def _ring(position, strength, *axes):
    radius = np.sqrt((axes[0] - position) ** 2 + sum((axis - 0.5) ** 2 for axis in axes[1:]))
    inside = 0.5 - 0.5 * np.tanh((radius - 0.3) / 0.012)
    return {"depth": 1 + strength * inside * (1 + 20 * radius**2), "flow": 8 * inside * (axes[0] - position)}


def bore_2d(position, strength):
    x, y = np.linspace(0, 1, 72), np.linspace(0, 1, 40)
    fields = _ring(position, strength, *np.meshgrid(x, y))
    return xr.Dataset({k: (("y", "x"), v) for k, v in fields.items()}, {"x": 300 * x + 4e5, "y": 100 * y})


def bore_on_points(position, strength):
    x, y = np.random.default_rng(0).random((2, 3000))
    fields = _ring(position, strength, x, y)
    return xr.Dataset({k: ("node", v) for k, v in fields.items()}, {"x": ("node", x), "y": ("node", y)})


def bubble_3d(position, strength):
    x, y, z = (np.linspace(0, 1, n) for n in (24, 20, 16))
    fields = _ring(position, strength, *np.meshgrid(x, y, z, indexing="ij"))
    return xr.Dataset({k: (("x", "y", "z"), v) for k, v in fields.items()}, {"x": x, "y": y, "z": z})


def twin(flow, seed=0, members=30):
    """A forecast whose fronts are uncertain and biased, sensors at 3% on the first field, and the truth."""
    random = np.random.default_rng(seed)
    drawn = [flow(random.normal(0.56, 0.06), random.normal(1.03, 0.06)) for _ in range(members)]
    forecast, truth = xr.concat(drawn, "member"), flow(0.47, 1.0)
    name, axes = next(iter(truth.data_vars)), list(truth.coords)
    count = {1: 12, 2: 7, 3: 5}[len(axes)]
    rows = [truth[a].values.min() + np.ptp(truth[a].values) * (np.arange(count) + 0.5) / count for a in axes]
    places = dict(zip(axes, (grid.ravel() for grid in np.meshgrid(*rows)), strict=True))
    if "node" in truth.dims:
        clean = griddata((truth.x, truth.y), truth[name], tuple(places.values()))
    else:
        clean = truth[name].interp({axis: ("sensor", at) for axis, at in places.items()}).values
    sigma = 0.03 * np.abs(clean)
    table = pd.DataFrame(dict(zip("xyz", places.values(), strict=False)))
    return forecast, table.assign(variable=name, value=random.normal(clean, sigma), sigma=sigma), truth


def rmse(ensemble, truth):
    return float(np.sqrt(((ensemble.mean("member") - truth) ** 2).mean()))


def variation(field):
    """The median member's total variation; on scattered points, between nearest neighbours."""
    if "node" in field.dims:
        from scipy.spatial import KDTree

        points = np.c_[field.x, field.y]
        neighbours = KDTree(points).query(points, k=[2, 3, 4])[1]
        return np.median(np.abs(field.values[:, neighbours] - field.values[..., None]).sum(axis=(1, 2)))
    space = [dimension for dimension in field.dims if dimension != "member"]
    return float(sum(np.abs(field.diff(dimension)).sum(space) for dimension in space).median())
