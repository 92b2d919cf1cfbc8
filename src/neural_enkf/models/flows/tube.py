"""An ideal gas in a tube of varying bore, with wall friction and heat loss, in SI units.

Finite volumes of second order: van Albada's slopes, the HLLC flux and Heun's steps. The gas's constant R
and its cv travel with it, so the sections may hold different gases. Friction is that of a smooth pipe,
laminar or by Petukhov's formula, and the heat loss follows from it by Colburn's analogy.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from neural_enkf.errors import DivergenceError
from neural_enkf.models.flows.boundaries import Watch
from neural_enkf.support.compiling import kernels

COURANT, MOST_STEPS = 0.7, 10_000_000
PRANDTL = 0.71
kernel = kernels()
inlined = njit(inline="always", error_model="numpy")


class Pipe(NamedTuple):
    spacing: float
    faces: np.ndarray  # their areas
    areas: np.ndarray  # of the cells
    diameters: np.ndarray  # hydraulic
    wall_temperatures: np.ndarray
    outside: np.ndarray  # (end, variable): the gas beyond an open end, or NaN at a closed one
    viscosity: float  # at 300 K
    darcy: float  # a constant friction factor, or NaN for the smooth pipe's
    friction: float  # factors on both
    heat_loss: float


def advance_tube(state: np.ndarray, pipe: Pipe, duration: float, watch: Watch) -> np.ndarray:
    """`state` is (T, u, p, R, cv) over x."""
    cells = np.pad(_with_density(np.array(state, float)), ((0, 0), (2, 2)))
    pipe = pipe._replace(outside=_with_density(pipe.outside.T.copy()).T.copy())
    lefts, notes = _advance(cells, pipe, float(duration), watch.cells + 2)
    if lefts[-1] > 0:
        raise DivergenceError(
            "the tube met a density or pressure that is not positive, or waves that are too fast"
        )
    watch.times = duration - np.array(lefts)
    watch.values = _with_density(np.array(notes).swapaxes(0, 1)).swapaxes(0, 1)
    return _with_density(cells[:, 2:-2].copy())


def _with_density(values: np.ndarray) -> np.ndarray:
    """In place of the temperature; and the same formula leads back."""
    values[0] = values[2] / (values[3] * values[0])
    return values


@inlined
def _slope(behind: float, here: float, ahead: float) -> float:
    a, b = here - behind, ahead - here
    return 0.5 * max(a * b, 0.0) * (a + b) / (a * a + b * b + 1e-300)


@kernel
def _fill_ghosts(cells: np.ndarray, outside: np.ndarray) -> None:
    last = cells.shape[1] - 1
    for end, ghost, image in ((0, 0, 3), (0, 1, 2), (1, last, last - 3), (1, last - 1, last - 2)):
        for k in range(5):
            mirrored = -cells[k, image] if k == 1 else cells[k, image]
            cells[k, ghost] = mirrored if math.isnan(outside[end, 0]) else outside[end, k]


@kernel
def _rates(cells: np.ndarray, pipe: Pipe, slopes: np.ndarray, flux: np.ndarray, rates: np.ndarray) -> float:
    """The change of the conserved variables per second, without the wall's. Returns the fastest wave."""
    _fill_ghosts(cells, pipe.outside)
    count, fastest = cells.shape[1] - 4, 0.0
    for k in range(5):
        for i in range(1, count + 3):
            slopes[k, i] = _slope(cells[k, i - 1], cells[k, i], cells[k, i + 1])
    for face in range(count + 1):
        a, b = face + 1, face + 2
        rho_a, u_a, p_a = cells[0, a] + slopes[0, a], cells[1, a] + slopes[1, a], cells[2, a] + slopes[2, a]
        rho_b, u_b, p_b = cells[0, b] - slopes[0, b], cells[1, b] - slopes[1, b], cells[2, b] - slopes[2, b]
        c_a = math.sqrt((1 + cells[3, a] / cells[4, a]) * p_a / rho_a)
        c_b = math.sqrt((1 + cells[3, b] / cells[4, b]) * p_b / rho_b)
        slow, fast = min(u_a - c_a, u_b - c_b), max(u_a + c_a, u_b + c_b)
        swept_a, swept_b = rho_a * (slow - u_a), rho_b * (fast - u_b)
        contact = (p_b - p_a + swept_a * u_a - swept_b * u_b) / (swept_a - swept_b)
        fastest = max(fastest, -slow, fast)
        if contact >= 0:
            rho, u, p, wave, star, own, side = rho_a, u_a, p_a, slow, slow < 0, a, 1.0
        else:
            rho, u, p, wave, star, own, side = rho_b, u_b, p_b, fast, fast > 0, b, -1.0
        constant, cv = cells[3, own] + side * slopes[3, own], cells[4, own] + side * slopes[4, own]
        energy = p * cv / constant + 0.5 * rho * u * u
        if star:
            squeeze, pressure = (wave - u) / (wave - contact), p + rho * (wave - u) * (contact - u)
            energy = energy * squeeze + (pressure * contact - p * u) / (wave - contact)
            rho, u, p = rho * squeeze, contact, pressure
        mass = pipe.faces[face] * rho * u
        flux[0, face], flux[3, face], flux[4, face] = mass, mass * constant, mass * cv
        flux[1, face], flux[2, face] = mass * u + pipe.faces[face] * p, pipe.faces[face] * u * (energy + p)
    for i in range(count):
        per_volume = 1 / (pipe.areas[i] * pipe.spacing)
        for k in range(5):
            rates[k, i] = (flux[k, i] - flux[k, i + 1]) * per_volume
        rates[1, i] += cells[2, i + 2] * (pipe.faces[i + 1] - pipe.faces[i]) * per_volume
    return fastest


@kernel
def _to_primitive(conserved: np.ndarray, cells: np.ndarray) -> bool:
    sound = True
    for i in range(conserved.shape[1]):
        rho, volume = conserved[0, i], 1 / conserved[0, i]
        u, constant, cv = conserved[1, i] * volume, conserved[3, i] * volume, conserved[4, i] * volume
        p = (conserved[2, i] - 0.5 * rho * u * u) * constant / cv
        cells[0, i + 2], cells[1, i + 2], cells[2, i + 2], cells[3, i + 2], cells[4, i + 2] = (
            rho,
            u,
            p,
            constant,
            cv,
        )
        sound &= (rho > 0) & (p > 0)
    return sound


@kernel
def _add_the_wall(cells: np.ndarray, pipe: Pipe, rates: np.ndarray) -> None:
    for i in range(rates.shape[1]):
        rho, u, p, constant, cv = cells[:, i + 2]
        temperature, diameter, darcy = p / (rho * constant), pipe.diameters[i], pipe.darcy
        if math.isnan(darcy):
            warmth = math.sqrt(temperature / 300)
            reynolds = rho * abs(u) * diameter / (pipe.viscosity * warmth * math.sqrt(warmth)) + 1e-9
            turbulent = (0.79 * math.log(max(reynolds, 1000.0)) - 1.64) ** -2
            darcy = max(64 / reynolds, turbulent)
        exchange = 0.5 * darcy * rho * abs(u) / diameter  # of mass with the wall, per volume and second
        recovered = (cv + constant) * (temperature - pipe.wall_temperatures[i]) + 0.5 * PRANDTL ** (
            1 / 3
        ) * u * u
        rates[1, i] = -pipe.friction * exchange * u
        rates[2, i] = -pipe.heat_loss * exchange * PRANDTL ** (-2 / 3) * recovered


@kernel
def _advance(
    cells: np.ndarray, pipe: Pipe, duration: float, watched: np.ndarray
) -> tuple[list[float], list[np.ndarray]]:
    """In place. Returns the time left and the watched cells after each step."""
    rho, u, p, constant, cv = cells[0, 2:-2], cells[1, 2:-2], cells[2, 2:-2], cells[3, 2:-2], cells[4, 2:-2]
    conserved = np.stack((rho, rho * u, p * cv / constant + 0.5 * rho * u * u, rho * constant, rho * cv))
    slopes, flux = np.zeros_like(cells), np.empty((5, rho.size + 1))
    rates, wall, trial = np.empty_like(conserved), np.zeros_like(conserved), np.empty_like(conserved)
    old, change, losses, new = conserved.ravel(), rates.ravel(), wall.ravel(), trial.ravel()
    # A cell beside a wider face fills faster, and needs a shorter step.
    reach = pipe.spacing * min(1.0, (pipe.areas / np.maximum(pipe.faces[1:], pipe.faces[:-1])).min())
    lefts, notes = [duration], [cells[:, watched]]
    while lefts[-1] > 0:
        step = COURANT * reach / _rates(cells, pipe, slopes, flux, rates)
        _add_the_wall(cells, pipe, wall)
        for i in range(rho.size):  # thin gas in a narrow bore meets its wall within a step
            step = min(step, 0.5 * abs(conserved[1, i]) / (abs(wall[1, i]) + 1e-300) if wall[1, i] else step)
            step = min(step, 0.2 * p[i] * cv[i] / constant[i] / (abs(wall[2, i]) + 1e-300))
        if not step * MOST_STEPS > duration:
            break
        step = min(step, lefts[-1])
        for i in range(old.size):
            new[i] = old[i] + step * (change[i] + losses[i])
        if not _to_primitive(trial, cells):
            break
        _rates(cells, pipe, slopes, flux, rates)
        for i in range(old.size):
            old[i] = 0.5 * (old[i] + new[i] + step * (change[i] + losses[i]))
        if not _to_primitive(conserved, cells):
            break
        lefts.append(lefts[-1] - step)
        notes.append(cells[:, watched])
    return lefts, notes
