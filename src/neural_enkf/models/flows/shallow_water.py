"""The shallow-water equations in 2D, with a bed, dry cells, walls and Manning's friction.

Finite volumes of second order: minmod slopes, the HLL flux and Heun's steps. The hydrostatic
reconstruction (Audusse et al., SIAM J. Sci. Comput. 25, 2004) keeps a lake at rest and depths from
falling below zero. Friction is implicit, as it is stiff in thin water.
"""

import math
from collections.abc import Sequence

import numpy as np
from numba import njit

from neural_enkf.errors import DivergenceError
from neural_enkf.models.flows.boundaries import Domain, Watch
from neural_enkf.support.compiling import REORDERING, kernels

GRAVITY = 9.81
DRY = 1e-6  # metres; thinner water does not move
COURANT = 0.9
MOST_STEPS = 1_000_000

kernel = kernels(fastmath=REORDERING)
inlined = njit(inline="always", error_model="numpy")


@kernel
def _half_slopes(values: np.ndarray, smooth: np.ndarray, stride: int, slopes: np.ndarray) -> None:
    below, here, above = values[: -2 * stride], values[stride:-stride], values[2 * stride :]
    allowed, inner = smooth[stride:-stride], slopes[stride:-stride]
    for i in range(here.size):
        left, right = here[i] - below[i], above[i] - here[i]
        inner[i] = 0.5 * allowed[i] * (max(min(left, right), 0.0) + min(max(left, right), 0.0))


@inlined
def _hll(h_left: float, u_left: float, h_right: float, u_right: float) -> tuple[float, float]:
    """The fluxes of mass and of momentum across a face."""
    c_left, c_right = math.sqrt(GRAVITY * h_left), math.sqrt(GRAVITY * h_right)
    slow, fast = min(u_left - c_left, u_right - c_right, 0.0), max(u_left + c_left, u_right + c_right, 0.0)
    q_left, q_right, per_width = h_left * u_left, h_right * u_right, 1 / (fast - slow + 1e-100)
    push_left = q_left * u_left + 0.5 * GRAVITY * h_left * h_left
    push_right = q_right * u_right + 0.5 * GRAVITY * h_right * h_right
    return (
        (fast * q_left - slow * q_right + slow * fast * (h_right - h_left)) * per_width,
        (fast * push_left - slow * push_right + slow * fast * (q_right - q_left)) * per_width,
    )


@kernel
def _fluxes(
    cells: np.ndarray, slopes: np.ndarray, fluid: np.ndarray, axis: int, stride: int, out: np.ndarray
) -> None:
    """Above each cell: mass, momentum along the face, and momentum across it for either side."""
    h, level, u, v = cells[0], cells[3], cells[1 + axis], cells[2 - axis]
    dh, dlevel, du, dv = slopes[0], slopes[3], slopes[1 + axis], slopes[2 - axis]
    for low in range(h.size - stride):
        high = np.uint64(low + stride)
        h_left, level_left, u_left = h[low] + dh[low], level[low] + dlevel[low], u[low] + du[low]
        h_right, level_right, u_right = h[high] - dh[high], level[high] - dlevel[high], u[high] - du[high]
        if not fluid[low]:
            h_left, level_left, u_left = h_right, level_right, -u_right
        if not fluid[high]:
            h_right, level_right, u_right = h_left, level_left, -u_left
        sill = max(level_left - h_left, level_right - h_right)
        over_left = min(max(level_left - sill, 0.0), h_left)
        over_right = min(max(level_right - sill, 0.0), h_right)
        mass, push = _hll(over_left, u_left, over_right, u_right)
        out[0, low] = mass
        out[1, low] = max(mass, 0.0) * (v[low] + dv[low]) + min(mass, 0.0) * (v[high] - dv[high])
        out[2, low] = push + 0.5 * GRAVITY * (h_left * h_left - over_left * over_left)
        out[3, low] = push + 0.5 * GRAVITY * (h_right * h_right - over_right * over_right)


@kernel
def _rates(
    state: np.ndarray,
    bed: np.ndarray,
    fluid: np.ndarray,
    row: int,
    spacing: np.ndarray,
    work: np.ndarray,
    rates: np.ndarray,
) -> float:
    """The change of (h, hu, hv) per second. Returns how many cells a wave can cross in one."""
    cells, slopes, fluxes, smooth, count, pace = work[:4], work[4:8], work[8:12], work[12], bed.size, 0.0
    for i in range(count):
        per_depth = 1 / state[0, i] if state[0, i] > DRY else 0.0
        cells[0, i], cells[3, i] = max(state[0, i], 0.0), state[0, i] + bed[i]
        cells[1, i], cells[2, i] = state[1, i] * per_depth, state[2, i] * per_depth
        wave = math.sqrt(GRAVITY * cells[0, i])
        pace = max(pace, (abs(cells[1, i]) + wave) / spacing[0] + (abs(cells[2, i]) + wave) / spacing[1])
    rates[:] = 0
    for axis in range(2):
        stride, per_length = row if axis else 1, 1 / spacing[axis]
        below, here, above = cells[0, : -2 * stride], cells[0, stride:], cells[0, 2 * stride :]
        for i in range(below.size):  # solids hold no water, so their neighbours are flat too
            smooth[np.uint64(i + stride)] = min(below[i], here[i], above[i]) > DRY
        for variable in range(4):
            _half_slopes(cells[variable], smooth, stride, slopes[variable])
        _fluxes(cells, slopes, fluid, axis, stride, fluxes)
        for low in range(count - 2 * stride):
            own = np.uint64(low + stride)  # unsigned, or each index is checked for its sign
            tilt = 2 * GRAVITY * cells[0, own] * (slopes[3, own] - slopes[0, own])
            rates[0, own] += (fluxes[0, low] - fluxes[0, own]) * per_length
            rates[2 - axis, own] += (fluxes[1, low] - fluxes[1, own]) * per_length
            rates[1 + axis, own] += (fluxes[3, low] - fluxes[2, own] - tilt) * per_length
    return pace


@kernel
def _close(state: np.ndarray, ghosts: np.ndarray, originals: np.ndarray, solids: np.ndarray) -> float:
    """Fill the ghosts and empty the solids. Returns the least depth."""
    for values in state:
        for k in range(ghosts.size):
            values[ghosts[k]] = values[originals[k]]
        for solid in solids:
            values[solid] = 0
    return state[0].min()


@kernel
def _rub(state: np.ndarray, drag: float) -> None:
    for i in range(state.shape[1]):
        h = state[0, i] = max(state[0, i], 0.0)  # rounding only: a step that overdraws a cell is not taken
        kept = 0.0
        if h > DRY:
            kept = 1 / (
                1 + drag * math.sqrt(state[1, i] ** 2 + state[2, i] ** 2) * math.exp(-7 / 3 * math.log(h))
            )
        state[1, i], state[2, i] = kept * state[1, i], kept * state[2, i]


@kernel
def _advance(
    state: np.ndarray,
    bed: np.ndarray,
    row: int,
    ghosts: np.ndarray,
    originals: np.ndarray,
    solids: np.ndarray,
    spacing: np.ndarray,
    duration: float,
    manning: float,
    watched: np.ndarray,
) -> tuple[list[float], list[np.ndarray]]:
    """In place. Returns the time left and the watched cells after each step; too short ones never arrive."""
    fluid = np.ones(bed.size, np.bool_)
    fluid[solids] = False
    work, rates, trial = np.zeros((13, bed.size)), np.empty_like(state), np.empty_like(state)
    old, change, new = state.reshape(-1), rates.reshape(-1), trial.reshape(-1)
    left, caution = duration, 1.0
    _close(state, ghosts, originals, solids)
    lefts, notes = [left], [state[:, watched]]
    while left > 0:
        step = caution * COURANT / max(_rates(state, bed, fluid, row, spacing, work, rates), 1e-100)
        if not step * MOST_STEPS > duration:
            break
        step = min(step, left)
        for i in range(old.size):
            new[i] = old[i] + step * change[i]
        least = _close(trial, ghosts, originals, solids)
        _rates(trial, bed, fluid, row, spacing, work, rates)
        for i in range(old.size):
            new[i] = 0.5 * (old[i] + new[i] + step * change[i])
        if min(least, _close(trial, ghosts, originals, solids)) < -1e-14:
            caution *= 0.5
            continue
        _rub(trial, step * GRAVITY * manning**2)
        for i in range(old.size):
            old[i] = new[i]
        left, caution = left - step, min(1.0, 1.2 * caution)
        lefts.append(left)
        notes.append(state[:, watched])
    return lefts, notes


def advance_water(
    state: np.ndarray,
    bed: np.ndarray,
    spacing: Sequence[float],
    duration: float,
    manning: float,
    domain: Domain,
    watch: Watch | None = None,
) -> np.ndarray:
    """`state` is (h, u, v) over (y, x), in metres and seconds, with NaN in the solids."""
    water = state[:, ~domain.solid]
    if not (np.isfinite(water).all() and water[0].min() >= 0):
        raise DivergenceError("the state has a negative depth, or is not finite")
    cells, edges = np.nan_to_num(domain.padded(state)), domain.edges
    cells[1:] *= cells[0]
    around = (edges.row_length, edges.ghosts, edges.originals, edges.solids)
    watch = watch or Watch()
    physics = (np.array(spacing, float), float(duration), float(manning))
    watched = domain.inside.ravel()[watch.cells]
    lefts, notes = _advance(cells, domain.padded(bed[None])[0], *around, *physics, watched)
    if lefts[-1] > 0 or not np.isfinite(cells).all():
        raise DivergenceError("the water is too fast for any time step")
    cells[1:] /= np.maximum(cells[0], DRY)
    watch.times, watch.values = duration - np.array(lefts), np.array(notes)
    watch.values[:, 1:] /= np.maximum(watch.values[:, :1], DRY)
    return domain.inner(cells)
