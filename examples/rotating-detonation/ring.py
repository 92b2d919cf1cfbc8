"""A detonation that runs around a ring of length 1, in units of the fresh mixture's density and pressure.

The gas obeys Euler's equations, and burns where a shock has compressed it. Injection and exhaust draw it back
to the fresh mixture at the rate `refill`, so that the wave meets new fuel on each lap.
"""

import numpy as np
import xarray as xr
from numba import njit

GAMMA, CELLS = 1.3, 200
IGNITION, BURNING = 1.3, 200.0  # the density at which the reaction starts, and its rate
X = (np.arange(CELLS) + 0.5) / CELLS
NAMES = ("rho", "u", "p", "fuel")


def start(parameters: dict[str, float]) -> xr.Dataset:
    behind = (parameters["place"] - X + 0.5 / CELLS) % 1
    wave = np.minimum(behind * CELLS, 1) * np.exp(-behind / 0.15)
    fields = zip(NAMES, [1 + 1.5 * wave, 2 * wave, 1 + 9 * wave, 1 - wave], strict=True)
    return xr.Dataset({name: ("x", values) for name, values in fields}, {"x": X})


def advance(state: xr.Dataset, t0: float, t1: float, parameters: dict[str, float]) -> xr.Dataset:
    # The real engine's mixture is uneven around the ring, and grows leaner. The members know of neither.
    mixture = (1 + parameters["uneven"] * np.sin(2 * np.pi * X)) * (1 - parameters["leaning"] * (t0 + t1) / 2)
    values = np.array([state.variables[name].values for name in NAMES])
    values = _advance(values, t1 - t0, parameters["heat"] * mixture, parameters["refill"])
    return state.copy(data=dict(zip(NAMES, values, strict=True)))


@njit(nogil=True)
def _advance(values: np.ndarray, duration: float, heat: np.ndarray, refill: float) -> np.ndarray:
    """By Rusanov's flux."""
    rho, u, p, fuel = values[0], values[1], values[2], values[3]
    fresh, conserved, flux = (1.0, 0.0, 1 / (GAMMA - 1), 1.0), np.empty((4, CELLS)), np.empty((4, CELLS))
    while duration > 0:
        speed = np.abs(u) + np.sqrt(GAMMA * p / rho)
        step = duration / np.ceil(duration * speed.max() * CELLS / 0.8)
        for i in range(CELLS):
            energy, share = p[i] / (GAMMA - 1) + 0.5 * rho[i] * u[i] ** 2, min(max(fuel[i], 0.0), 1.0)
            for k, amount in enumerate((rho[i], rho[i] * u[i], energy, rho[i] * share)):
                conserved[k, i], flux[k, i] = amount, amount * u[i]
            flux[1, i] += p[i]
            flux[2, i] += p[i] * u[i]
        for i in range(CELLS):
            left, right = i - 1, (i + 1) % CELLS
            for k in range(4):
                damping = max(speed[i], speed[right]) * (conserved[k, right] - conserved[k, i])
                damping -= max(speed[i], speed[left]) * (conserved[k, i] - conserved[k, left])
                change = 0.5 * CELLS * (flux[k, left] - flux[k, right] + damping)
                values[k, i] = conserved[k, i] + step * (change + refill * (fresh[k] - conserved[k, i]))
            mass, momentum, energy, unburnt = values[0, i], values[1, i], values[2, i], values[3, i]
            pressure = (GAMMA - 1) * (energy - 0.5 * momentum**2 / mass)
            burnt = unburnt * step * BURNING * min(max(5 * (mass - IGNITION), 0.0), 1.0)
            u[i], p[i], fuel[i] = (
                momentum / mass,
                pressure + (GAMMA - 1) * heat[i] * burnt,
                (unburnt - burnt) / mass,
            )
        duration -= step
    return values
