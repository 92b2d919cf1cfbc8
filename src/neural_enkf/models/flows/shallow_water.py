"""The shallow-water equations in 2D, with a bed, dry cells, walls and Manning's friction.

With the depth h, the velocity U = (u, v), the bed's height b and Manning's coefficient n, they are

    h_t + div(h U) = 0
    (h U)_t + div(h U U) + g h grad(h + b) = -g n^2 |U| U / h^(1/3)

The scheme is one of finite volumes of second order: minmod slopes, the HLL flux and Heun's steps. The
hydrostatic reconstruction (Audusse et al., SIAM J. Sci. Comput. 25, 2004) keeps a lake at rest and depths
from falling below zero. Friction is implicit, as it is stiff in thin water.

The kernels see the grid as (variable, cell): one flat row with ghost cells, so a direction is only a
stride. They are compiled with fast arithmetic, so even another order of statements can change the last bits.
"""

import math
from collections.abc import Sequence

import numpy as np
from numba import njit

from neural_enkf.errors import DivergenceError
from neural_enkf.models.flows.boundaries import Domain, Watch
from neural_enkf.support.compiling import REORDERING, kernels

GRAVITY = 9.81  # m/s^2
DRY = 1e-6  # metres; thinner water does not move
COURANT = 0.9  # cells that the fastest wave may cross in a step
MOST_STEPS = 1_000_000  # in one call; a state that needs more has diverged
TINY = 1e-100  # keeps a denominator from zero

# A step that takes more water from a cell than it holds is made again, shorter.
OVERDRAWN = -1e-14  # metres; a depth that rounding alone does not explain
SHORTENING = 0.5  # the factor on the step after such a try
LENGTHENING = 1.2  # the factor after a good one, until the step is as long as COURANT allows

kernel = kernels(fastmath=REORDERING)
inlined = njit(inline="always", error_model="numpy")


def advance_water(
    state: np.ndarray,
    bed: np.ndarray,
    spacing: Sequence[float],
    duration: float,
    manning: float,
    domain: Domain,
    watch: Watch | None = None,
) -> np.ndarray:
    """Return the state after some time. All is in metres and seconds, and the solids hold NaN.

    Args:
        state: (h, u, v) over (y, x). It is left as it is.
        bed: The bed's height, over (y, x).
        spacing: The width of a cell, as (dx, dy).
        duration: The time to advance by, in steps of the solver's own choice.
        manning: Manning's coefficient of friction, in s/m^(1/3).
        domain: The ends and the solids.
        watch: Cells whose values it is given, at the start and after each step.

    Raises:
        DivergenceError: The state is not physical, or the water is too fast.
    """
    water = state[:, ~domain.solid]
    if not np.isfinite(water).all() or water[0].min() < 0:
        raise DivergenceError("the state has a negative depth, or is not finite")
    watch = watch or Watch()
    cells = np.nan_to_num(domain.padded(state))
    cells[1:] *= cells[0]  # the kernels advance (h, hu, hv)

    edges = domain.edges
    times_left, samples = _advance(
        cells,
        domain.padded(bed[None])[0],
        edges.row_length,
        edges.ghosts,
        edges.originals,
        edges.solids,
        np.array(spacing, float),
        float(duration),
        float(manning),
        domain.inside.ravel()[watch.cells],
    )
    if times_left[-1] > 0 or not np.isfinite(cells).all():
        raise DivergenceError("the water is too fast for any time step")

    cells[1:] /= np.maximum(cells[0], DRY)
    watch.times = duration - np.array(times_left)
    watch.values = np.array(samples)
    watch.values[:, 1:] /= np.maximum(watch.values[:, :1], DRY)
    return domain.inner(cells)


@kernel
def _half_slopes(values: np.ndarray, has_slope: np.ndarray, stride: int, slopes: np.ndarray) -> None:
    """Write to `slopes` half of minmod's change over each cell, or zero where `has_slope` is zero."""
    below = values[: -2 * stride]
    here = values[stride:-stride]
    above = values[2 * stride :]
    allowed = has_slope[stride:-stride]
    inner = slopes[stride:-stride]
    for i in range(here.size):
        backward = here[i] - below[i]
        forward = above[i] - here[i]
        inner[i] = 0.5 * allowed[i] * (max(min(backward, forward), 0.0) + min(max(backward, forward), 0.0))


@inlined
def _hll(h_left: float, u_left: float, h_right: float, u_right: float) -> tuple[float, float]:
    """Return the fluxes of mass and of momentum across a face, by Harten, Lax and van Leer's formula."""
    c_left = math.sqrt(GRAVITY * h_left)
    c_right = math.sqrt(GRAVITY * h_right)
    slow = min(u_left - c_left, u_right - c_right, 0.0)
    fast = max(u_left + c_left, u_right + c_right, 0.0)
    q_left = h_left * u_left
    q_right = h_right * u_right
    per_width = 1 / (fast - slow + TINY)
    momentum_left = q_left * u_left + 0.5 * GRAVITY * h_left * h_left
    momentum_right = q_right * u_right + 0.5 * GRAVITY * h_right * h_right
    return (
        (fast * q_left - slow * q_right + slow * fast * (h_right - h_left)) * per_width,
        (fast * momentum_left - slow * momentum_right + slow * fast * (q_right - q_left)) * per_width,
    )


@kernel
def _fluxes(
    cells: np.ndarray, slopes: np.ndarray, fluid: np.ndarray, axis: int, stride: int, out: np.ndarray
) -> None:
    """Write to `out` the fluxes through the face above each cell, along one axis.

    `cells` and their half `slopes` are (h, u, v, level), where the level is h + b. The rows of `out` are the
    fluxes of mass, of momentum along the face, and of momentum across it as the lower cell feels it and as
    the upper one does. These two differ by the push of a step in the bed.
    """
    # Here u is the velocity across the face, and v that along it.
    h, level, u, v = cells[0], cells[3], cells[1 + axis], cells[2 - axis]
    dh, dlevel, du, dv = slopes[0], slopes[3], slopes[1 + axis], slopes[2 - axis]
    for low in range(h.size - stride):
        high = np.uint64(low + stride)  # unsigned, or each index is checked for its sign
        h_left = h[low] + dh[low]
        level_left = level[low] + dlevel[low]
        u_left = u[low] + du[low]
        h_right = h[high] - dh[high]
        level_right = level[high] - dlevel[high]
        u_right = u[high] - du[high]

        # A solid side is the mirror image of the other.
        if not fluid[low]:
            h_left, level_left, u_left = h_right, level_right, -u_right
        if not fluid[high]:
            h_right, level_right, u_right = h_left, level_left, -u_left

        # The hydrostatic reconstruction: only the water over the higher of the two beds can cross.
        sill = max(level_left - h_left, level_right - h_right)
        over_left = min(max(level_left - sill, 0.0), h_left)
        over_right = min(max(level_right - sill, 0.0), h_right)
        mass, momentum = _hll(over_left, u_left, over_right, u_right)
        out[0, low] = mass
        out[1, low] = max(mass, 0.0) * (v[low] + dv[low]) + min(mass, 0.0) * (v[high] - dv[high])
        out[2, low] = momentum + 0.5 * GRAVITY * (h_left * h_left - over_left * over_left)
        out[3, low] = momentum + 0.5 * GRAVITY * (h_right * h_right - over_right * over_right)


@kernel
def _rates(
    state: np.ndarray,
    bed: np.ndarray,
    fluid: np.ndarray,
    row_length: int,
    spacing: np.ndarray,
    work: np.ndarray,
    rates: np.ndarray,
) -> float:
    """Write to `rates` the change of (h, hu, hv) per second, without friction. `work` is (13, cell).

    Returns how many cells the fastest wave crosses in a second.
    """
    cells = work[:4]  # (h, u, v, level)
    slopes = work[4:8]
    fluxes = work[8:12]
    has_slope = work[12]
    count = bed.size
    crossing_rate = 0.0
    for i in range(count):
        per_depth = 1 / state[0, i] if state[0, i] > DRY else 0.0
        cells[0, i], cells[3, i] = max(state[0, i], 0.0), state[0, i] + bed[i]
        cells[1, i], cells[2, i] = state[1, i] * per_depth, state[2, i] * per_depth
        wave_speed = math.sqrt(GRAVITY * cells[0, i])
        along_x = (abs(cells[1, i]) + wave_speed) / spacing[0]
        along_y = (abs(cells[2, i]) + wave_speed) / spacing[1]
        crossing_rate = max(crossing_rate, along_x + along_y)

    rates[:] = 0
    for axis in range(2):
        stride = row_length if axis else 1
        per_length = 1 / spacing[axis]

        # A cell beside a dry one is flat. Solids hold no water, so their neighbours are flat too.
        below = cells[0, : -2 * stride]
        here = cells[0, stride:]
        above = cells[0, 2 * stride :]
        for i in range(below.size):
            has_slope[np.uint64(i + stride)] = min(below[i], here[i], above[i]) > DRY
        for variable in range(4):
            _half_slopes(cells[variable], has_slope, stride, slopes[variable])

        _fluxes(cells, slopes, fluid, axis, stride, fluxes)
        for low in range(count - 2 * stride):
            cell = np.uint64(low + stride)  # unsigned, or each index is checked for its sign
            # This is g h times the bed's rise over the cell.
            bed_force = 2 * GRAVITY * cells[0, cell] * (slopes[3, cell] - slopes[0, cell])
            rates[0, cell] += (fluxes[0, low] - fluxes[0, cell]) * per_length
            rates[2 - axis, cell] += (fluxes[1, low] - fluxes[1, cell]) * per_length
            rates[1 + axis, cell] += (fluxes[3, low] - fluxes[2, cell] - bed_force) * per_length
    return crossing_rate


@kernel
def _fill_ghosts(state: np.ndarray, ghosts: np.ndarray, originals: np.ndarray, solids: np.ndarray) -> float:
    """Copy into each ghost the cell that it stands for, empty the solids, and return the least depth."""
    for values in state:
        for k in range(ghosts.size):
            values[ghosts[k]] = values[originals[k]]
        for solid in solids:
            values[solid] = 0
    return state[0].min()


@kernel
def _apply_friction(state: np.ndarray, drag: float) -> None:
    """Divide the discharge h U by 1 + drag |h U| / h^(7/3), where `drag` is g n^2 times the step."""
    for i in range(state.shape[1]):
        h = max(state[0, i], 0.0)  # rounding only: a step that overdraws a cell is not taken
        state[0, i] = h
        share_kept = 0.0
        if h > DRY:
            discharge = math.sqrt(state[1, i] ** 2 + state[2, i] ** 2)
            share_kept = 1 / (1 + drag * discharge * math.exp(-7 / 3 * math.log(h)))
        state[1, i], state[2, i] = share_kept * state[1, i], share_kept * state[2, i]


@kernel
def _advance(
    state: np.ndarray,
    bed: np.ndarray,
    row_length: int,
    ghosts: np.ndarray,
    originals: np.ndarray,
    solids: np.ndarray,
    spacing: np.ndarray,
    duration: float,
    manning: float,
    watched: np.ndarray,
) -> tuple[list[float], list[np.ndarray]]:
    """Advance `state`, which is (h, hu, hv), in place.

    Returns the time that is left and the watched cells' values, at the start and after each step. It gives
    up, with time left, if the steps become too short ever to arrive.
    """
    fluid = np.ones(bed.size, np.bool_)
    fluid[solids] = False
    work = np.zeros((13, bed.size))
    rates = np.empty_like(state)
    trial = np.empty_like(state)
    old = state.reshape(-1)  # these three are flat views
    change = rates.reshape(-1)
    new = trial.reshape(-1)
    time_left = duration
    step_share = 1.0  # of the step that COURANT allows
    _fill_ghosts(state, ghosts, originals, solids)
    times_left = [time_left]
    samples = [state[:, watched]]

    while time_left > 0:
        dt = step_share * COURANT / max(_rates(state, bed, fluid, row_length, spacing, work, rates), TINY)
        if not dt * MOST_STEPS > duration:  # so written that NaN ends the loop too
            break
        dt = min(dt, time_left)

        # Heun's step is the mean of the old state and of two forward Euler steps in a row.
        for i in range(old.size):
            new[i] = old[i] + dt * change[i]
        first_least_depth = _fill_ghosts(trial, ghosts, originals, solids)
        _rates(trial, bed, fluid, row_length, spacing, work, rates)
        for i in range(old.size):
            new[i] = 0.5 * (old[i] + new[i] + dt * change[i])
        second_least_depth = _fill_ghosts(trial, ghosts, originals, solids)
        if min(first_least_depth, second_least_depth) < OVERDRAWN:
            step_share *= SHORTENING
            continue

        _apply_friction(trial, dt * GRAVITY * manning**2)
        for i in range(old.size):
            old[i] = new[i]
        time_left = time_left - dt
        step_share = min(1.0, LENGTHENING * step_share)
        times_left.append(time_left)
        samples.append(state[:, watched])
    return times_left, samples
