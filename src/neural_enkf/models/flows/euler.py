"""The Euler equations of an ideal gas, by finite volumes on a uniform 1D or 2D grid.

The conserved variables are (rho, rho u, rho v, E), with E = p / (gamma - 1) + rho (u^2 + v^2) / 2. The
primitive ones are (rho, u, v, p), and a 1D flow has v = 0. The scheme reconstructs the primitive variables
linearly with limited slopes, takes Roe's flux (J. Comput. Phys. 43, 1981) or the local Lax-Friedrichs
flux, and makes Heun's steps of second order.

The kernels see the grid as (variable, cell): one flat row with ghost cells. So a direction is only a
stride, and 1D is the first sweep of 2D. They share this file because numba's cache does not notice a
change in another.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numba import njit

from neural_enkf.errors import DivergenceError
from neural_enkf.models.flows.boundaries import Domain, Edges, Watch
from neural_enkf.support.compiling import kernels

CFL_LIMIT = 0.9  # cells that the fastest wave may cross in a substep
MOST_SUBSTEPS = 200  # in one step; a state that needs more has diverged
BLOCK = 256  # faces per pass, so that the work arrays stay in the first-level cache
AT_REST = (1.0, 0.0, 0.0, 1e-30)  # what a solid cell holds: a valid state that never limits the step
TINY = 1e-300  # keeps a denominator from zero

# A state (rho, u, v, p) beside a face, with u normal to it; or a flux of the four conserved variables.
Quad = tuple[float, float, float, float]
kernel = kernels()
inlined = njit(inline="always", error_model="numpy")


def advance_euler(
    state: np.ndarray,
    spacing: Sequence[float],
    time_step: float,
    steps: int,
    *,
    gamma: float = 1.4,
    flux: Literal["roe", "lax-friedrichs"] = "roe",
    limiter: Literal["van-albada", "minmod"] = "van-albada",
    domain: Domain | None = None,
    watch: Watch | None = None,
) -> np.ndarray:
    """Return the state after some steps. Solid cells are not read, and come back as NaN.

    Args:
        state: (rho, u, p) over (x), or (rho, u, v, p) over (y, x). It is left as it is.
        spacing: The width of a cell, as (dx[, dy]).
        time_step: The length of a step, which is subdivided where stability needs it.
        steps: The number of steps.
        gamma: The ratio of the specific heats.
        flux: The numerical flux between two cells.
        limiter: The limiter of the slopes within a cell.
        domain: The ends and the solids. By default all ends are open, and there is no solid.
        watch: Cells whose values it is given, at the start and after each step.

    Raises:
        DivergenceError: The state is not physical, or its waves are too fast for the time step.
    """
    domain = domain or Domain(np.zeros(state.shape[1:], bool))
    watch = watch or Watch()
    if state.ndim == 2:  # a 1D flow, which is given a v for the kernels
        given_rows = [0, 1, 3]
        cells = domain.padded(np.insert(state, 2, 0.0, axis=0))
    else:
        given_rows = [0, 1, 2, 3]
        cells = domain.padded(state)
    cells[:, domain.edges.solids] = np.array(AT_REST)[:, None]

    watched = domain.inside.ravel()[watch.cells]
    samples = np.empty((steps + 1, 4, watched.size))
    inverse_spacing = 1 / np.array(spacing)
    roe = flux == "roe"
    minmod = limiter == "minmod"
    steps_done, rate = _advance(
        cells, domain.edges, inverse_spacing, time_step, steps, float(gamma), roe, minmod, watched, samples
    )
    watch.times = time_step * np.arange(steps + 1)
    watch.values = samples[:, given_rows]

    if steps_done < steps:
        if rate > 0:
            cause = f"waves that need over {MOST_SUBSTEPS} substeps"
        else:
            cause = "a density or pressure that is not positive"
        raise DivergenceError(f"the solver met {cause} after {steps_done} of {steps} steps")
    return domain.inner(cells[given_rows])


@inlined
def _energy(side: Quad, gamma: float) -> float:
    """Return the total energy per volume."""
    rho, u, v, p = side
    return p * (1 / (gamma - 1)) + 0.5 * rho * (u * u + v * v)


@inlined
def _sound_speed(side: Quad, gamma: float) -> float:
    rho, _, _, p = side
    return math.sqrt(gamma * p / rho)


@inlined
def _central_flux(left: Quad, right: Quad, gamma: float, damping: Quad) -> Quad:
    """Return the mean of both sides' fluxes, less half the damping, in which alone the schemes differ."""
    rho_l, u_l, v_l, p_l = left
    rho_r, u_r, v_r, p_r = right
    mass_flux_l = rho_l * u_l
    mass_flux_r = rho_r * u_r
    energy_flux_l = u_l * (_energy(left, gamma) + p_l)
    energy_flux_r = u_r * (_energy(right, gamma) + p_r)
    return (
        0.5 * (mass_flux_l + mass_flux_r - damping[0]),
        0.5 * ((mass_flux_l * u_l + p_l) + (mass_flux_r * u_r + p_r) - damping[1]),
        0.5 * (mass_flux_l * v_l + mass_flux_r * v_r - damping[2]),
        0.5 * (energy_flux_l + energy_flux_r - damping[3]),
    )


@inlined
def _lax_friedrichs_damping(left: Quad, right: Quad, gamma: float) -> Quad:
    """Return the jump of the conserved variables, times the speed of the fastest wave."""
    rho_l, u_l, v_l, _ = left
    rho_r, u_r, v_r, _ = right
    speed = max(abs(u_l) + _sound_speed(left, gamma), abs(u_r) + _sound_speed(right, gamma))
    return (
        speed * (rho_r - rho_l),
        speed * (rho_r * u_r - rho_l * u_l),
        speed * (rho_r * v_r - rho_l * v_l),
        speed * (_energy(right, gamma) - _energy(left, gamma)),
    )


@inlined
def _entropy_fixed(speed: float, left_speed: float, right_speed: float) -> float:
    """Return Harten and Hyman's |speed|, which is kept away from zero inside a transonic rarefaction."""
    width = max(0.0, max(speed - left_speed, right_speed - speed))
    return 0.5 * (speed * speed / width + width) if abs(speed) < width else abs(speed)


@inlined
def _roe_damping(left: Quad, right: Quad, gamma: float) -> Quad:
    """Return the sum over the four waves of |speed| x strength x eigenvector, at Roe's mean state."""
    rho_l, u_l, v_l, p_l = left
    rho_r, u_r, v_r, p_r = right

    # Roe's mean weights each side by the root of its density.
    ratio = math.sqrt(rho_r / rho_l)
    share = 1 / (1 + ratio)
    rho = ratio * rho_l
    u = share * (u_l + ratio * u_r)
    v = share * (v_l + ratio * v_r)
    enthalpy_l = (_energy(left, gamma) + p_l) / rho_l
    enthalpy_r = (_energy(right, gamma) + p_r) / rho_r
    enthalpy = share * (enthalpy_l + ratio * enthalpy_r)
    kinetic = 0.5 * (u * u + v * v)
    c = math.sqrt((gamma - 1) * (enthalpy - kinetic))
    c_l = _sound_speed(left, gamma)
    c_r = _sound_speed(right, gamma)

    # The strengths of the two sound waves, which run at u - c and u + c.
    jump_u = u_r - u_l
    jump_p = p_r - p_l
    slow = (jump_p - rho * c * jump_u) / (2 * c * c)
    fast = (jump_p + rho * c * jump_u) / (2 * c * c)
    # Near a vacuum the linearisation's middle states lose their mass or pressure.
    is_physical = min(rho_l + slow, rho_r - fast) > 0 and p_l + slow * c * c > 0

    # Each wave's strength, times its |speed|.
    contact = abs(u) * (rho_r - rho_l - slow - fast)
    shear = abs(u) * rho * (v_r - v_l)
    slow *= _entropy_fixed(u - c, u_l - c_l, u_r - c_r)
    fast *= _entropy_fixed(u + c, u_l + c_l, u_r + c_r)
    mass = (slow + fast) + contact
    damping = (
        mass,
        mass * u + (fast - slow) * c,
        mass * v + shear,
        (slow + fast) * enthalpy + (fast - slow) * u * c + contact * kinetic + shear * v,
    )
    return damping if is_physical else _lax_friedrichs_damping(left, right, gamma)


@kernel
def _extrapolate(
    behind: np.ndarray, centre: np.ndarray, ahead: np.ndarray, minmod: bool, face: np.ndarray
) -> None:
    """Write to `face` the value of each `centre` cell at the face that it shares with `ahead`.

    The slope comes from the differences a and b to the two neighbours, by minmod or van Albada's limiter.
    """
    if minmod:
        for i in range(face.size):
            a = centre[i] - behind[i]
            b = ahead[i] - centre[i]
            face[i] = centre[i] + 0.5 * (max(0.0, min(a, b)) + min(0.0, max(a, b)))
    else:
        for i in range(face.size):
            a = centre[i] - behind[i]
            b = ahead[i] - centre[i]
            face[i] = centre[i] + 0.5 * max(a * b, 0.0) * (a + b) / (a * a + b * b + TINY)


@kernel
def _face_fluxes(faces: np.ndarray, count: int, gamma: float, roe: bool) -> None:
    """Compute the fluxes through the first `count` faces of a block.

    `faces` is 12 rows of BLOCK, end to end: four of the left states, four of the right states, and four to
    which the fluxes are written.
    """
    n = BLOCK  # constant offsets into one array let the compiler vectorise without alias checks
    for i in range(min(count, n)):
        left = (faces[i], faces[n + i], faces[2 * n + i], faces[3 * n + i])
        right = (faces[4 * n + i], faces[5 * n + i], faces[6 * n + i], faces[7 * n + i])
        damping = _roe_damping(left, right, gamma) if roe else _lax_friedrichs_damping(left, right, gamma)
        flux = _central_flux(left, right, gamma, damping)
        faces[8 * n + i], faces[9 * n + i], faces[10 * n + i], faces[11 * n + i] = flux


@kernel
def _sweep(cells: np.ndarray, stride: int, gamma: float, roe: bool, minmod: bool, fluxes: np.ndarray) -> None:
    """Write to fluxes[:, i] the flux from cell i - stride into cell i."""
    rows = (0, 1, 2, 3) if stride == 1 else (0, 2, 1, 3)  # the velocity normal to the faces comes first
    faces = np.empty(12 * BLOCK)
    end = cells.shape[1] - stride
    for start in range(2 * stride, end, BLOCK):
        count = min(BLOCK, end - start)
        for k in range(4):
            values = cells[rows[k]]
            far_left = values[start - 2 * stride :]
            left = values[start - stride :]
            right = values[start:]
            far_right = values[start + stride :]
            _extrapolate(far_left, left, right, minmod, faces[k * BLOCK :][:count])
            _extrapolate(far_right, right, left, minmod, faces[(4 + k) * BLOCK :][:count])
        _face_fluxes(faces, count, gamma, roe)
        for k in range(4):
            source = faces[(8 + k) * BLOCK :]
            target = fluxes[rows[k]][start:]
            for i in range(count):
                target[i] = source[i]


@kernel
def _reflect(
    cells: np.ndarray, edges: Edges, axis: int, gamma: float, roe: bool, minmod: bool, fluxes: np.ndarray
) -> None:
    """Correct the fluxes whose stencils reach into a solid, with mirror images of the fluid in its place."""
    rows = (0, 1, 2, 3) if axis == 0 else (0, 2, 1, 3)
    faces = np.empty(12 * BLOCK)
    stencil = np.empty((4, BLOCK))  # one variable in the two cells on either side of each face
    end = edges.first_face[axis + 1]
    for start in range(edges.first_face[axis], end, BLOCK):
        count = min(BLOCK, end - start)
        for k in range(4):
            for place in range(4):
                for i in range(count):
                    sign = edges.signs[place, start + i] if k == 1 else 1.0  # only the normal velocity turns
                    stencil[place, i] = sign * cells[rows[k], edges.stencils[place, start + i]]
            _extrapolate(stencil[0], stencil[1], stencil[2], minmod, faces[k * BLOCK :][:count])
            _extrapolate(stencil[3], stencil[2], stencil[1], minmod, faces[(4 + k) * BLOCK :][:count])
        _face_fluxes(faces, count, gamma, roe)
        for k in range(4):
            for i in range(count):
                fluxes[rows[k], edges.faces[start + i]] = faces[(8 + k) * BLOCK + i]


@kernel
def _fill_ghosts(cells: np.ndarray, edges: Edges) -> None:
    """Copy into each ghost the cell that it stands for, and put the solid cells to rest."""
    for k in range(4):
        row = cells[k]
        for i in range(edges.ghosts.size):
            row[edges.ghosts[i]] = row[edges.originals[i]]
        for cell in edges.solids:
            row[cell] = AT_REST[k]


@kernel
def _to_primitive(conserved: np.ndarray, gamma: float, cells: np.ndarray) -> None:
    """Write to `cells` the primitive variables of `conserved`."""
    mass, momentum_x, momentum_y, energy = conserved[0], conserved[1], conserved[2], conserved[3]
    rho, u, v, p = cells[0], cells[1], cells[2], cells[3]
    for i in range(rho.size):
        volume = 1 / mass[i]
        # In one statement, all are read before any is written, so that the compiler need not read again.
        rho[i], u[i], v[i] = mass[i], momentum_x[i] * volume, momentum_y[i] * volume
    for i in range(rho.size):
        p[i] = (gamma - 1) * (energy[i] - 0.5 * (momentum_x[i] * u[i] + momentum_y[i] * v[i]))


@kernel
def _crossing_rate(cells: np.ndarray, inverse_spacing: np.ndarray, gamma: float, rates: np.ndarray) -> float:
    """Return the cells that the fastest wave crosses per unit time, or -1 if a cell is not physical.

    Each cell's own rate is written to `rates`.
    """
    rho, u, v, p = cells[0], cells[1], cells[2], cells[3]
    per_dx = inverse_spacing[0]
    per_dy = inverse_spacing[1:].sum()  # zero in 1D
    unphysical = 0
    for i in range(rho.size):
        c = math.sqrt(gamma * p[i] / rho[i])
        rates[i] = (abs(u[i]) + c) * per_dx + (abs(v[i]) + c) * per_dy
        unphysical += not ((rho[i] > 0) & (p[i] > 0) & (rates[i] < np.inf))  # with no branch, it vectorises
    if unphysical:
        return -1.0
    # Positive floats sort as their bits do, and an integer maximum vectorises.
    greatest_bits = rates.view(np.int64).max()
    return np.array([greatest_bits]).view(np.float64)[0]


@kernel
def _sample(cells: np.ndarray, watched: np.ndarray, sample: np.ndarray) -> None:
    """Copy the watched cells to `sample`, which is (variable, watched cell)."""
    for k in range(4):
        for i in range(watched.size):
            sample[k, i] = cells[k, watched[i]]


@kernel
def _advance(
    cells: np.ndarray,
    edges: Edges,
    inverse_spacing: np.ndarray,
    time_step: float,
    steps: int,
    gamma: float,
    roe: bool,
    minmod: bool,
    watched: np.ndarray,
    samples: np.ndarray,
) -> tuple[int, float]:
    """Advance the primitive `cells` in place, and fill `samples` (1 + step, variable, watched cell).

    Returns the number of steps that ended in a physical state, and the last crossing rate.
    """
    conserved = np.empty_like(cells)
    for i in range(cells.shape[1]):
        rho, u, v, p = cells[0, i], cells[1, i], cells[2, i], cells[3, i]
        conserved[0, i] = rho
        conserved[1, i] = rho * u
        conserved[2, i] = rho * v
        conserved[3, i] = _energy((rho, u, v, p), gamma)
    predicted = conserved.copy()
    fluxes = np.zeros_like(cells)
    cell_rates = np.empty(cells.shape[1])
    rate = _crossing_rate(cells, inverse_spacing, gamma, cell_rates)
    _sample(cells, watched, samples[0])

    for step in range(steps):
        remaining = time_step
        while remaining > 0:
            if rate < 0 or rate * time_step > CFL_LIMIT * MOST_SUBSTEPS:
                return step, rate
            substeps_left = math.ceil(rate * remaining / CFL_LIMIT)
            dt = remaining / substeps_left
            remaining -= dt

            # Heun's step is the mean of the old state and of two forward Euler steps in a row.
            for stage in range(2):
                for axis in range(inverse_spacing.size):
                    stride = edges.row_length if axis else 1
                    _sweep(cells, stride, gamma, roe, minmod, fluxes)
                    if edges.faces.size:
                        _reflect(cells, edges, axis, gamma, roe, minmod, fluxes)
                    dt_over_dx = dt * inverse_spacing[axis]
                    for k in range(4):
                        content = predicted[k]
                        inflow = fluxes[k]
                        outflow = fluxes[k][stride:]
                        for i in range(outflow.size):
                            content[i] += dt_over_dx * (inflow[i] - outflow[i])
                if stage == 1:
                    before = conserved.ravel()
                    after = predicted.ravel()
                    for i in range(before.size):
                        before[i] = after[i] = 0.5 * (before[i] + after[i])
                _fill_ghosts(predicted, edges)
                _to_primitive(predicted, gamma, cells)
            rate = _crossing_rate(cells, inverse_spacing, gamma, cell_rates)
        _sample(cells, watched, samples[step + 1])

    if rate >= 0:
        return steps, rate
    return steps - 1, rate
