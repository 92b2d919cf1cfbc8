"""The Euler equations of an ideal gas, by finite volumes on a uniform 1D or 2D grid.

Limited linear reconstruction of the primitive variables, a Roe or local Lax-Friedrichs flux and
Heun's RK2. The kernels see the grid as one flat row with ghost cells, so a direction is only a
stride and 1D is the first sweep of 2D. They share this file because numba's cache does not notice a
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

CFL_LIMIT = 0.9
MOST_SUBSTEPS = 200
BLOCK = 256  # faces per pass, so that the work arrays stay in the first-level cache
AT_REST = (1.0, 0.0, 0.0, 1e-30)  # what a solid cell holds: a valid state that never limits the step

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
    """Advance (rho, u, p) over (x), or (rho, u, v, p) over (y, x). `spacing` is (dx[, dy]).

    Without a domain, all ends are open. Solid cells are not read, and come back as NaN.
    """
    domain = domain or Domain(np.zeros(state.shape[1:], bool))
    cells = domain.padded(np.insert(state, 2, 0.0, axis=0) if state.ndim == 2 else state)
    cells[:, domain.edges.solids] = np.array(AT_REST)[:, None]
    options = (float(gamma), flux == "roe", limiter == "minmod")
    watch, kept = watch or Watch(), [0, 1, 3] if state.ndim == 2 else [0, 1, 2, 3]
    notes = domain.inside.ravel()[watch.cells], np.empty((steps + 1, 4, watch.cells.size))
    done, speed = _advance(cells, domain.edges, 1 / np.array(spacing), time_step, steps, *options, *notes)
    watch.times, watch.values = time_step * np.arange(steps + 1), notes[1][:, kept]
    if done < steps:
        cause = "a density or pressure that is not positive"
        if speed > 0:
            cause = f"waves that need over {MOST_SUBSTEPS} substeps"
        raise DivergenceError(f"the solver met {cause} after {done} of {steps} steps")
    return domain.inner(cells[kept])


@inlined
def _energy(side: Quad, gamma: float) -> float:
    rho, u, v, p = side
    return p * (1 / (gamma - 1)) + 0.5 * rho * (u * u + v * v)


@inlined
def _central_flux(left: Quad, right: Quad, gamma: float, damping: Quad) -> Quad:
    """The mean of both sides' fluxes, less half the damping. u is normal to the face."""
    mass_l, mass_r = left[0] * left[1], right[0] * right[1]
    work_l = left[1] * (_energy(left, gamma) + left[3])
    work_r = right[1] * (_energy(right, gamma) + right[3])
    return (
        0.5 * (mass_l + mass_r - damping[0]),
        0.5 * ((mass_l * left[1] + left[3]) + (mass_r * right[1] + right[3]) - damping[1]),
        0.5 * (mass_l * left[2] + mass_r * right[2] - damping[2]),
        0.5 * (work_l + work_r - damping[3]),
    )


@inlined
def _sound_speed(side: Quad, gamma: float) -> float:
    return math.sqrt(gamma * side[3] / side[0])


@inlined
def _lax_friedrichs_damping(left: Quad, right: Quad, gamma: float) -> Quad:
    speed = max(abs(left[1]) + _sound_speed(left, gamma), abs(right[1]) + _sound_speed(right, gamma))
    return (
        speed * (right[0] - left[0]),
        speed * (right[0] * right[1] - left[0] * left[1]),
        speed * (right[0] * right[2] - left[0] * left[2]),
        speed * (_energy(right, gamma) - _energy(left, gamma)),
    )


@inlined
def _entropy_fixed(speed: float, left_speed: float, right_speed: float) -> float:
    """Harten and Hyman's |speed|, kept away from zero inside a transonic rarefaction."""
    width = max(0.0, max(speed - left_speed, right_speed - speed))
    return 0.5 * (speed * speed / width + width) if abs(speed) < width else abs(speed)


@inlined
def _roe_damping(left: Quad, right: Quad, gamma: float) -> Quad:
    ratio = math.sqrt(right[0] / left[0])
    share = 1 / (1 + ratio)
    rho = ratio * left[0]
    u = share * (left[1] + ratio * right[1])
    v = share * (left[2] + ratio * right[2])
    enthalpy_l = (_energy(left, gamma) + left[3]) / left[0]
    enthalpy_r = (_energy(right, gamma) + right[3]) / right[0]
    enthalpy = share * (enthalpy_l + ratio * enthalpy_r)
    kinetic = 0.5 * (u * u + v * v)
    c = math.sqrt((gamma - 1) * (enthalpy - kinetic))
    c_l, c_r = _sound_speed(left, gamma), _sound_speed(right, gamma)

    jump_u, jump_p = right[1] - left[1], right[3] - left[3]
    slow = (jump_p - rho * c * jump_u) / (2 * c * c)
    fast = (jump_p + rho * c * jump_u) / (2 * c * c)
    # Near a vacuum the linearisation's middle states lose their mass or pressure.
    sound = min(left[0] + slow, right[0] - fast) > 0 and left[3] + slow * c * c > 0

    contact = abs(u) * (right[0] - left[0] - slow - fast)
    shear = abs(u) * rho * (right[2] - left[2])
    slow *= _entropy_fixed(u - c, left[1] - c_l, right[1] - c_r)
    fast *= _entropy_fixed(u + c, left[1] + c_l, right[1] + c_r)
    mass = (slow + fast) + contact
    damping = (
        mass,
        mass * u + (fast - slow) * c,
        mass * v + shear,
        (slow + fast) * enthalpy + (fast - slow) * u * c + contact * kinetic + shear * v,
    )
    return damping if sound else _lax_friedrichs_damping(left, right, gamma)


@kernel
def _extrapolate(
    behind: np.ndarray, centre: np.ndarray, ahead: np.ndarray, minmod: bool, face: np.ndarray
) -> None:
    """The value of each `centre` cell at the face that it shares with `ahead`."""
    if minmod:
        for i in range(face.size):
            a, b = centre[i] - behind[i], ahead[i] - centre[i]
            face[i] = centre[i] + 0.5 * (max(0.0, min(a, b)) + min(0.0, max(a, b)))
    else:
        for i in range(face.size):
            a, b = centre[i] - behind[i], ahead[i] - centre[i]
            face[i] = centre[i] + 0.5 * max(a * b, 0.0) * (a + b) / (a * a + b * b + 1e-300)


@kernel
def _face_fluxes(faces: np.ndarray, count: int, gamma: float, roe: bool) -> None:
    """`faces` is 12 rows of BLOCK: the left states, the right states and (written) the fluxes."""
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
    rows = (0, 1, 2, 3) if stride == 1 else (0, 2, 1, 3)
    faces = np.empty(12 * BLOCK)
    end = cells.shape[1] - stride
    for start in range(2 * stride, end, BLOCK):
        count = min(BLOCK, end - start)
        for k in range(4):
            q = cells[rows[k]]
            far, near, here, ahead = (
                q[start - 2 * stride :],
                q[start - stride :],
                q[start:],
                q[start + stride :],
            )
            _extrapolate(far, near, here, minmod, faces[k * BLOCK :][:count])
            _extrapolate(ahead, here, near, minmod, faces[(4 + k) * BLOCK :][:count])
        _face_fluxes(faces, count, gamma, roe)
        for k in range(4):
            source, target = faces[(8 + k) * BLOCK :], fluxes[rows[k]][start:]
            for i in range(count):
                target[i] = source[i]


@kernel
def _reflect(
    cells: np.ndarray, edges: Edges, axis: int, gamma: float, roe: bool, minmod: bool, fluxes: np.ndarray
) -> None:
    """Correct the fluxes whose stencils reach into a solid, with mirror images of the fluid in its place."""
    rows = (0, 1, 2, 3) if axis == 0 else (0, 2, 1, 3)
    faces, stencil = np.empty(12 * BLOCK), np.empty((4, BLOCK))
    end = edges.first_face[axis + 1]
    for start in range(edges.first_face[axis], end, BLOCK):
        count = min(BLOCK, end - start)
        for k in range(4):
            for place in range(4):
                for i in range(count):
                    sign = edges.signs[place, start + i] if k == 1 else 1.0
                    stencil[place, i] = sign * cells[rows[k], edges.stencils[place, start + i]]
            _extrapolate(stencil[0], stencil[1], stencil[2], minmod, faces[k * BLOCK :][:count])
            _extrapolate(stencil[3], stencil[2], stencil[1], minmod, faces[(4 + k) * BLOCK :][:count])
        _face_fluxes(faces, count, gamma, roe)
        for k in range(4):
            for i in range(count):
                fluxes[rows[k], edges.faces[start + i]] = faces[(8 + k) * BLOCK + i]


@kernel
def _fill_ghosts(cells: np.ndarray, edges: Edges) -> None:
    for k in range(4):
        row = cells[k]
        for i in range(edges.ghosts.size):
            row[edges.ghosts[i]] = row[edges.originals[i]]
        for cell in edges.solids:
            row[cell] = AT_REST[k]


@kernel
def _to_primitive(conserved: np.ndarray, gamma: float, cells: np.ndarray) -> None:
    mass, momentum_x, momentum_y, energy = conserved[0], conserved[1], conserved[2], conserved[3]
    rho, u, v, p = cells[0], cells[1], cells[2], cells[3]
    for i in range(rho.size):
        volume = 1 / mass[i]
        rho[i], u[i], v[i] = mass[i], momentum_x[i] * volume, momentum_y[i] * volume
    for i in range(rho.size):
        p[i] = (gamma - 1) * (energy[i] - 0.5 * (momentum_x[i] * u[i] + momentum_y[i] * v[i]))


@kernel
def _crossing_rate(cells: np.ndarray, inverse_spacing: np.ndarray, gamma: float, work: np.ndarray) -> float:
    """Cells crossed per unit time by the fastest wave, or -1 if a cell is not physical."""
    rho, u, v, p = cells[0], cells[1], cells[2], cells[3]
    per_x, per_y = inverse_spacing[0], inverse_spacing[1:].sum()
    wrong = 0
    for i in range(rho.size):
        c = math.sqrt(gamma * p[i] / rho[i])
        work[i] = (abs(u[i]) + c) * per_x + (abs(v[i]) + c) * per_y
        wrong += not ((rho[i] > 0) & (p[i] > 0) & (work[i] < np.inf))
    # Positive floats sort as their bits do, and an integer maximum vectorises.
    return -1.0 if wrong else np.array([work.view(np.int64).max()]).view(np.float64)[0]


@kernel
def _note(cells: np.ndarray, watched: np.ndarray, notes: np.ndarray) -> None:
    for k in range(4):
        for i in range(watched.size):
            notes[k, i] = cells[k, watched[i]]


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
    notes: np.ndarray,
) -> tuple[int, float]:
    """Advance the primitive `cells` in place. Returns the steps done and the last crossing rate."""
    conserved = np.empty_like(cells)
    for i in range(cells.shape[1]):
        rho, u, v, p = cells[0, i], cells[1, i], cells[2, i], cells[3, i]
        conserved[0, i], conserved[1, i], conserved[2, i] = rho, rho * u, rho * v
        conserved[3, i] = _energy((rho, u, v, p), gamma)
    predicted, fluxes, work = conserved.copy(), np.zeros_like(cells), np.empty(cells.shape[1])
    rate = _crossing_rate(cells, inverse_spacing, gamma, work)
    _note(cells, watched, notes[0])
    for step in range(steps):
        remaining = time_step
        while remaining > 0:
            if rate < 0 or rate * time_step > CFL_LIMIT * MOST_SUBSTEPS:
                return step, rate
            dt = remaining / math.ceil(rate * remaining / CFL_LIMIT)
            remaining -= dt
            for stage in range(2):
                for axis in range(inverse_spacing.size):
                    stride = edges.row_length if axis else 1
                    _sweep(cells, stride, gamma, roe, minmod, fluxes)
                    if edges.faces.size:
                        _reflect(cells, edges, axis, gamma, roe, minmod, fluxes)
                    factor = dt * inverse_spacing[axis]
                    for k in range(4):
                        total, inflow, outflow = predicted[k], fluxes[k], fluxes[k][stride:]
                        for i in range(outflow.size):
                            total[i] += factor * (inflow[i] - outflow[i])
                if stage == 1:
                    before, after = conserved.ravel(), predicted.ravel()
                    for i in range(before.size):
                        before[i] = after[i] = 0.5 * (before[i] + after[i])
                _fill_ghosts(predicted, edges)
                _to_primitive(predicted, gamma, cells)
            rate = _crossing_rate(cells, inverse_spacing, gamma, work)
        _note(cells, watched, notes[step + 1])
    return (steps if rate >= 0 else steps - 1), rate
