"""The inviscid Burgers equation on a periodic grid: MC slopes, Godunov's flux and Heun's RK2."""

import math

import numpy as np

from neural_enkf.errors import DivergenceError
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.support.compiling import kernels

CFL_LIMIT = 0.5  # MC slopes diminish the total variation up to here
MOST_SUBSTEPS = 200


def advance_burgers(
    u: np.ndarray, spacing: float, time_step: float, steps: int, watch: Watch | None = None
) -> np.ndarray:
    # The maximum of |u| never grows, so one subdivision serves all the steps.
    substeps = np.abs(u).max() * time_step / (spacing * CFL_LIMIT)
    if not substeps <= MOST_SUBSTEPS:
        raise DivergenceError(f"the solver met a velocity of {np.abs(u).max():.3g}")
    substeps = max(1, math.ceil(substeps))
    watch = watch or Watch()
    notes = np.empty((steps * substeps + 1, watch.cells.size))
    u = _advance(np.array(u, float), time_step / (spacing * substeps), watch.cells, notes)
    watch.times, watch.values = time_step * np.arange(steps + 1), notes[::substeps, None]
    return u


@kernels()
def _advance(u: np.ndarray, dt_over_dx: float, watched: np.ndarray, notes: np.ndarray) -> np.ndarray:
    n = u.size
    padded, half_slope, flux = np.empty(n + 4), np.empty(n + 2), np.empty(n + 1)
    predicted = padded[2:-2]
    predicted[:] = u
    notes[0] = u[watched]
    for step in range(1, len(notes)):
        for _stage in range(2):
            padded[0], padded[1], padded[-2], padded[-1] = padded[-4], padded[-3], padded[2], padded[3]
            for i in range(n + 2):
                a, b = padded[i + 1] - padded[i], padded[i + 2] - padded[i + 1]
                central = 0.25 * (a + b)
                half_slope[i] = max(0.0, min(central, min(a, b))) + min(0.0, max(central, max(a, b)))
            for i in range(n + 1):
                left, right = padded[i + 1] + half_slope[i], padded[i + 2] - half_slope[i + 1]
                flux[i] = 0.5 * max(max(left, 0.0) ** 2, min(right, 0.0) ** 2)
            for i in range(n):
                predicted[i] += dt_over_dx * (flux[i] - flux[i + 1])
        for i in range(n):
            u[i] = predicted[i] = 0.5 * (u[i] + predicted[i])
        for i in range(watched.size):
            notes[step, i] = u[watched[i]]
    return u
