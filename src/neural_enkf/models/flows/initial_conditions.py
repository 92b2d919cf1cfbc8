"""Initial conditions: fields (variable, [y,] x) from the coordinates and a few named parameters."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import count
from typing import Literal

import numpy as np


def tanh(x: np.ndarray, *, left: float, right: float, steepness: float, position: float) -> np.ndarray:
    return np.array([0.5 * (left + right) - 0.5 * (left - right) * np.tanh(steepness * (x - position))])


def trapezoids(
    x: np.ndarray,
    *,
    base: float,
    ramp: float,
    left_height: float,
    left_centre: float,
    left_top: float,
    right_height: float,
    right_centre: float,
    right_top: float,
) -> np.ndarray:
    def trapezoid(centre: float, top: float) -> np.ndarray:
        return np.clip(1 + (top / 2 - np.abs(x - centre)) / ramp, 0, 1)

    left, right = trapezoid(left_centre, left_top), trapezoid(right_centre, right_top)
    return np.array([base + left_height * left + right_height * right])


def shock_tube(
    x: np.ndarray,
    *,
    rho_left: float,
    u_left: float,
    p_left: float,
    rho_right: float,
    u_right: float,
    p_right: float,
    diaphragm: float,
) -> np.ndarray:
    return np.where(x < diaphragm, [[rho_left], [u_left], [p_left]], [[rho_right], [u_right], [p_right]])


def blast(
    x: np.ndarray,
    y: np.ndarray,
    *,
    x_centre: float,
    y_centre: float,
    radius: float,
    rho_inside: float,
    p_inside: float,
    rho_outside: float,
    p_outside: float,
) -> np.ndarray:
    inside, rest = np.hypot(x - x_centre, y - y_centre) < radius, np.zeros_like(x)
    return np.array(
        [np.where(inside, rho_inside, rho_outside), rest, rest, np.where(inside, p_inside, p_outside)]
    )


def _within(depth: np.ndarray, x: np.ndarray) -> np.ndarray:
    """1 inside a region and 0 outside, spread over one cell so that a state is continuous in its edge."""
    return np.clip(0.5 + depth / (x.flat[1] - x.flat[0]), 0, 1)


def _still_gas(x: np.ndarray, overpressure: np.ndarray) -> np.ndarray:
    return np.array([np.ones_like(x), *[np.zeros_like(x)] * x.ndim, 1 + overpressure])


def hot_ends(
    x: np.ndarray, *, left_edge: float, right_edge: float, p_left: float, p_right: float
) -> np.ndarray:
    return _still_gas(x, p_left * _within(left_edge - x, x) + p_right * _within(x - right_edge, x))


def shock_into_ripples(x: np.ndarray, *, position: float, strength: float, phase: float) -> np.ndarray:
    ahead = np.array([1 + 0.2 * np.sin(50 * x + phase), np.zeros_like(x), np.ones_like(x)])
    behind = np.array([[3.857], [2.629], [10.333 * strength]])
    return ahead + _within(position - x, x) * (behind - ahead)


def sawtooth(x: np.ndarray, *, position: float, strength: float) -> np.ndarray:
    """A simple wave that runs to the right in a gas of gamma 1.4, on a ring of length 1."""
    ahead = (x - position + 0.5) % 1 - 0.5
    behind = _within(-ahead, x)
    rho = 1 + strength * (behind * np.exp(ahead / 0.2) + (1 - behind) * np.exp((ahead - 1) / 0.2))
    return np.array([rho, 5 * np.sqrt(1.4) * (rho**0.2 - 1), rho**1.4])


def charges(*axes: np.ndarray, radius: float, **numbered: float) -> np.ndarray:
    """Still gas, with the pressure raised by p_k within the radius of each (x_k[, y_k])."""
    overpressure = np.zeros_like(axes[0])
    for k in range(1, len(numbered) // (len(axes) + 1) + 1):
        offsets = [axis - numbered[f"{letter}_{k}"] for letter, axis in zip("xy", axes, strict=False)]
        overpressure += numbered[f"p_{k}"] * _within(radius - np.linalg.norm(offsets, axis=0), axes[0])
    return _still_gas(axes[0], overpressure)


@dataclass(frozen=True)
class InitialCondition:
    fields: Callable[..., np.ndarray]
    variables: tuple[str, ...]
    equations: Literal["burgers", "euler"] | None
    dimensions: int = 1
    numbered: tuple[str, ...] = ()  # parameters that come in any number of sets, as x_1, p_1, x_2, ...

    def parameters(self, given: Collection[str]) -> list[str]:
        """The names that are needed, with as many numbered sets as `given` has begun."""
        end = next(k for k in count(2) if not any(f"{name}_{k}" in given for name in self.numbered))
        sets = [f"{name}_{k}" for k in range(1, end) for name in self.numbered]
        return inspect.getfullargspec(self.fields).kwonlyargs + sets


INITIAL_CONDITIONS = {
    "tanh": InitialCondition(tanh, ("h",), None),
    "trapezoids": InitialCondition(trapezoids, ("u",), "burgers"),
    "shock_tube": InitialCondition(shock_tube, ("rho", "u", "p"), "euler"),
    "blast": InitialCondition(blast, ("rho", "u", "v", "p"), "euler", dimensions=2),
    "hot_ends": InitialCondition(hot_ends, ("rho", "u", "p"), "euler"),
    "shock_into_ripples": InitialCondition(shock_into_ripples, ("rho", "u", "p"), "euler"),
    "sawtooth": InitialCondition(sawtooth, ("rho", "u", "p"), "euler"),
    "charges": InitialCondition(charges, ("rho", "u", "p"), "euler", numbered=("x", "p")),
    "charges_2d": InitialCondition(charges, ("rho", "u", "v", "p"), "euler", 2, numbered=("x", "y", "p")),
}
