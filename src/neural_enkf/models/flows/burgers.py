"""The inviscid Burgers equation, u_t + (u^2 / 2)_x = 0, by finite volumes on a periodic grid.

The scheme has van Leer's monotonised central (MC) slopes, Godunov's flux and Heun's steps of second order.
"""

import math

import numpy as np

from neural_enkf.errors import DivergenceError
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.support.compiling import kernels

CFL_LIMIT = 0.5  # cells that a wave may cross in a substep; MC slopes diminish the total variation up to here
MOST_SUBSTEPS = 200  # in one step; a state that needs more has diverged


def advance_burgers(
    u: np.ndarray, spacing: float, time_step: float, steps: int, watch: Watch | None = None
) -> np.ndarray:
    """Return the velocity in each cell after some steps.

    Args:
        u: The velocity in each cell, which is left as it is.
        spacing: The width of a cell.
        time_step: The length of a step, which is subdivided if stability needs it.
        steps: The number of steps.
        watch: Cells whose values it is given, at the start and after each step.

    Raises:
        DivergenceError: The velocity is too high, or is NaN.
    """
    # The maximum of |u| never grows, so one subdivision serves all the steps.
    top_speed = np.abs(u).max()
    needed = top_speed * time_step / (spacing * CFL_LIMIT)
    if np.isnan(needed) or needed > MOST_SUBSTEPS:
        raise DivergenceError(f"the solver met a velocity of {top_speed:.3g}")
    substeps = max(1, math.ceil(needed))

    watch = watch or Watch()
    samples = np.empty((steps * substeps + 1, watch.cells.size))
    u = _advance(np.array(u, float), time_step / (spacing * substeps), watch.cells, samples)
    watch.times = time_step * np.arange(steps + 1)
    watch.values = samples[::substeps, None]
    return u


@kernels()
def _advance(u: np.ndarray, dt_over_dx: float, watched: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Advance `u` in place, and fill `samples` (1 + substep, watched cell), whose length counts the work."""
    n = u.size
    padded = np.empty(n + 4)  # with two ghost cells at each end
    half_slope = np.empty(n + 2)  # half the change over each cell, and over the inner ghosts
    flux = np.empty(n + 1)  # through each face
    predicted = padded[2:-2]
    predicted[:] = u
    samples[0] = u[watched]

    for substep in range(1, len(samples)):
        # Heun's step is the mean of the old state and of two forward Euler steps in a row.
        for _stage in range(2):
            padded[0] = padded[-4]
            padded[1] = padded[-3]
            padded[-2] = padded[2]
            padded[-1] = padded[3]
            for i in range(n + 2):
                backward = padded[i + 1] - padded[i]
                forward = padded[i + 2] - padded[i + 1]
                central = 0.25 * (backward + forward)
                rising = max(0.0, min(central, min(backward, forward)))
                falling = min(0.0, max(central, max(backward, forward)))
                half_slope[i] = rising + falling
            for i in range(n + 1):
                left = padded[i + 1] + half_slope[i]
                right = padded[i + 2] - half_slope[i + 1]
                flux[i] = 0.5 * max(max(left, 0.0) ** 2, min(right, 0.0) ** 2)
            for i in range(n):
                predicted[i] += dt_over_dx * (flux[i] - flux[i + 1])
        for i in range(n):
            u[i] = predicted[i] = 0.5 * (u[i] + predicted[i])
        for i in range(watched.size):
            samples[substep, i] = u[watched[i]]
    return u
