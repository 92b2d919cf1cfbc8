"""Initial conditions: fields (variable, [y,] x) from the coordinates and a few named parameters."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass(frozen=True)
class InitialCondition:
    fields: Callable[..., np.ndarray]
    variables: tuple[str, ...]
    equations: Literal["burgers", "euler"] | None
    dimensions: int = 1

    @property
    def parameters(self) -> list[str]:
        return inspect.getfullargspec(self.fields).kwonlyargs

    @property
    def positive(self) -> tuple[bool, ...]:
        return tuple(name in ("rho", "p") for name in self.variables)


INITIAL_CONDITIONS = {
    "tanh": InitialCondition(tanh, ("h",), None),
    "trapezoids": InitialCondition(trapezoids, ("u",), "burgers"),
    "shock_tube": InitialCondition(shock_tube, ("rho", "u", "p"), "euler"),
    "blast": InitialCondition(blast, ("rho", "u", "v", "p"), "euler", dimensions=2),
}
