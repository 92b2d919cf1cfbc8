"""The exact solution of the Riemann problem for an ideal gas.

It follows chapter 4 of Toro, Riemann Solvers and Numerical Methods for Fluid Dynamics. A shock or a
rarefaction runs into each of the two states. Between them lies the star region, which has one pressure
and one velocity, and in which a contact separates two densities.

States are (rho, u, p) on the first axis. Further axes broadcast, so one call solves many problems.
"""

import numpy as np
from numpy.typing import ArrayLike

from neural_enkf.errors import DivergenceError

MOST_ITERATIONS = 100  # of Newton's method, which needs far fewer unless there is no solution
TOLERANCE = 1e-12  # of the star region's pressure, relative to it
LEAST_SHARE_KEPT = 0.1  # of that pressure in one iteration, so that it stays positive


def solve_riemann(
    left: ArrayLike, right: ArrayLike, offset: np.ndarray, time: float, gamma: float = 1.4
) -> np.ndarray:
    """Return the solution (rho, u, p) at some places.

    Args:
        left: The state to the left of the diaphragm.
        right: The state to its right.
        offset: The places, as their x less the diaphragm's.
        time: The time since the diaphragm burst, which must be above zero.
        gamma: The ratio of the specific heats.
    """
    left = np.asarray(left, float)
    right = np.asarray(right, float)
    p_star, u_star = star_state(left, right, gamma)
    speed = offset / time  # the solution depends on nothing else
    left_half = _left_of_contact(left, p_star, u_star, speed, gamma)

    # The right half is the left half of the problem's mirror image.
    rho, u, p = right
    right_half = _left_of_contact(np.array([rho, -u, p]), p_star, -u_star, -speed, gamma)
    right_half[1] *= -1
    return np.where(speed < u_star, left_half, right_half)


def star_state(left: ArrayLike, right: ArrayLike, gamma: float = 1.4) -> tuple[np.ndarray, np.ndarray]:
    """Return the pressure and the velocity in the star region between the states `left` and `right`.

    Newton's method finds the pressure at which both outer waves lead to the same velocity.
    """
    left = np.asarray(left, float)
    right = np.asarray(right, float)
    _, u_left, p_left = left
    _, u_right, p_right = right

    pressure = 0.5 * (p_left + p_right)
    for _ in range(MOST_ITERATIONS):
        jump_left, slope_left = _velocity_jump(pressure, left, gamma)
        jump_right, slope_right = _velocity_jump(pressure, right, gamma)
        change = (jump_left + jump_right + u_right - u_left) / (slope_left + slope_right)
        if np.all(np.abs(change) <= TOLERANCE * pressure):
            return pressure, 0.5 * (u_left + u_right + jump_right - jump_left)
        pressure = np.maximum(pressure - change, LEAST_SHARE_KEPT * pressure)
    raise DivergenceError("the two states part so fast that a vacuum opens between them")


def _velocity_jump(pressure: np.ndarray, side: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the change of velocity across the wave that brings `side` to `pressure`, and its derivative."""
    rho, _, p = side

    shifted = pressure + p * (gamma - 1) / (gamma + 1)
    per_mass_flux = np.sqrt(2 / ((gamma + 1) * rho * shifted))
    shock_jump = (pressure - p) * per_mass_flux
    shock_slope = per_mass_flux * (1 - 0.5 * (pressure - p) / shifted)

    c = np.sqrt(gamma * p / rho)
    sound_ratio = (pressure / p) ** ((gamma - 1) / (2 * gamma))  # the sound speed behind the fan, over c
    fan_jump = 2 * c / (gamma - 1) * (sound_ratio - 1)
    fan_slope = c * sound_ratio / (gamma * pressure)

    is_shock = pressure > p
    return np.where(is_shock, shock_jump, fan_jump), np.where(is_shock, shock_slope, fan_slope)


def _left_of_contact(
    side: np.ndarray, p_star: np.ndarray, u_star: np.ndarray, speed: np.ndarray, gamma: float
) -> np.ndarray:
    """Return (rho, u, p) where x / t is `speed`, as it is between the left state `side` and the contact."""
    rho, u, p = side
    c = np.sqrt(gamma * p / rho)
    pressure_ratio = p_star / p
    mu = (gamma - 1) / (gamma + 1)

    # If the wave is a shock, the Rankine-Hugoniot conditions give its speed and the density behind it.
    shock_speed = u - c * np.sqrt(((gamma + 1) * pressure_ratio + gamma - 1) / (2 * gamma))
    rho_star = rho * (pressure_ratio + mu) / (mu * pressure_ratio + 1)
    is_behind = speed > shock_speed
    with_shock = [
        np.where(is_behind, rho_star, rho),
        np.where(is_behind, u_star, u),
        np.where(is_behind, p_star, p),
    ]

    # If it is a fan, the sound speed over c falls linearly through it, and is constant on either side.
    least_sound_ratio = pressure_ratio ** ((gamma - 1) / (2 * gamma))
    sound_ratio = np.clip(1 - mu + mu * (u - speed) / c, least_sound_ratio, 1)
    exponent = 2 / (gamma - 1)
    with_fan = [
        rho * sound_ratio**exponent,
        u + exponent * c * (1 - sound_ratio),
        p * sound_ratio ** (gamma * exponent),
    ]

    is_shock = pressure_ratio > 1
    return np.array([np.where(is_shock, shock, fan) for shock, fan in zip(with_shock, with_fan, strict=True)])
