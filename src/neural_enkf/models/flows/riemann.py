"""The exact solution of the Riemann problem for an ideal gas.

States are (rho, u, p) on the first axis. Further axes broadcast, so one call solves many problems.
"""

import numpy as np
from numpy.typing import ArrayLike

from neural_enkf.errors import DivergenceError


def _velocity_jump(pressure: np.ndarray, side: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    """The change of velocity across the wave that brings `side` to `pressure`, and its derivative."""
    rho, _, p = side
    c = np.sqrt(gamma * p / rho)
    shifted = pressure + p * (gamma - 1) / (gamma + 1)
    root = np.sqrt(2 / ((gamma + 1) * rho * shifted))
    power = (pressure / p) ** ((gamma - 1) / (2 * gamma))
    shock = pressure > p
    jump = np.where(shock, (pressure - p) * root, 2 * c / (gamma - 1) * (power - 1))
    slope = np.where(shock, root * (1 - 0.5 * (pressure - p) / shifted), c * power / (gamma * pressure))
    return jump, slope


def star_state(left: ArrayLike, right: ArrayLike, gamma: float = 1.4) -> tuple[np.ndarray, np.ndarray]:
    """Pressure and velocity between the two outer waves, by Newton's method."""
    left, right = np.asarray(left, float), np.asarray(right, float)
    pressure = 0.5 * (left[2] + right[2])
    for _ in range(100):
        jump_l, slope_l = _velocity_jump(pressure, left, gamma)
        jump_r, slope_r = _velocity_jump(pressure, right, gamma)
        change = (jump_l + jump_r + right[1] - left[1]) / (slope_l + slope_r)
        if np.all(np.abs(change) <= 1e-12 * pressure):
            return pressure, 0.5 * (left[1] + right[1] + jump_r - jump_l)
        pressure = np.maximum(pressure - change, 0.1 * pressure)
    raise DivergenceError("the two states part so fast that a vacuum opens between them")


def _left_of_contact(
    side: np.ndarray, p_star: np.ndarray, u_star: np.ndarray, speed: np.ndarray, gamma: float
) -> np.ndarray:
    rho, u, p = side
    c, ratio, mu = np.sqrt(gamma * p / rho), p_star / p, (gamma - 1) / (gamma + 1)

    behind = speed > u - c * np.sqrt(((gamma + 1) * ratio + gamma - 1) / (2 * gamma))
    rho_star = rho * (ratio + mu) / (mu * ratio + 1)
    shocked = [np.where(behind, new, old) for new, old in ((rho_star, rho), (u_star, u), (p_star, p))]

    # The sound speed over c falls linearly through the fan, and is constant on either side of it.
    fall = np.clip(1 - mu + mu * (u - speed) / c, ratio ** ((gamma - 1) / (2 * gamma)), 1)
    exponent = 2 / (gamma - 1)
    expanded = [rho * fall**exponent, u + exponent * c * (1 - fall), p * fall ** (gamma * exponent)]
    return np.array([np.where(ratio > 1, a, b) for a, b in zip(shocked, expanded, strict=True)])


def solve_riemann(
    left: ArrayLike, right: ArrayLike, offset: np.ndarray, time: float, gamma: float = 1.4
) -> np.ndarray:
    """(rho, u, p) at the distances `offset` from the diaphragm, at a time above zero."""
    left, right = np.asarray(left, float), np.asarray(right, float)
    p_star, u_star = star_state(left, right, gamma)
    speed = offset / time
    mirrored = np.array([right[0], -right[1], right[2]])
    right_half = _left_of_contact(mirrored, p_star, -u_star, -speed, gamma)
    right_half[1] *= -1
    return np.where(speed < u_star, _left_of_contact(left, p_star, u_star, speed, gamma), right_half)
