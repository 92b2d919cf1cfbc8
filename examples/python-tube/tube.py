"""A shock tube with closed ends, by Rusanov's flux. tube.yaml puts it in the loop."""

import numpy as np
import xarray as xr

GAMMA, CELLS = 1.4, 200
X = (np.arange(CELLS) + 0.5) / CELLS


def as_state(rho: np.ndarray, u: np.ndarray, p: np.ndarray) -> xr.Dataset:
    return xr.Dataset({"rho": ("x", rho), "u": ("x", u), "p": ("x", p)}, {"x": X})


def start(parameters: dict[str, float]) -> xr.Dataset:
    driver = np.clip(0.5 + (parameters["diaphragm"] - X) * CELLS, 0, 1)
    return as_state(0.125 + 0.875 * driver, 0 * X, 0.1 + (parameters["driver"] - 0.1) * driver)


def advance(state: xr.Dataset, t0: float, t1: float, parameters: dict[str, float]) -> xr.Dataset:
    rho, u, p = (state[name].values for name in ("rho", "u", "p"))
    while t0 < t1:
        rho, u, p = (np.pad(values, 1, "edge") for values in (rho, u, p))
        u[[0, -1]] *= -1  # the walls
        conserved = np.array([rho, rho * u, p / (GAMMA - 1) + 0.5 * rho * u**2])
        flux, speed = conserved * u + [0 * p, p, p * u], np.abs(u) + np.sqrt(GAMMA * p / rho)
        faces = 0.5 * (flux[:, 1:] + flux[:, :-1] - np.maximum(speed[1:], speed[:-1]) * np.diff(conserved))
        step = min(t1 - t0, 0.9 / (CELLS * speed.max()))
        rho, momentum, energy = conserved[:, 1:-1] - step * CELLS * np.diff(faces)
        u, p, t0 = momentum / rho, (GAMMA - 1) * (energy - 0.5 * momentum**2 / rho), t0 + step
    return as_state(rho, u, p)
