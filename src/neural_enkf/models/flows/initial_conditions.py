"""Initial conditions: fields (variable, [y,] x) from the coordinates and a few named parameters.

Each function takes the coordinates of every point, as ([y,] x). Its keyword arguments are the parameters
that a case gives or draws. A gas's variables are (rho, u, p) in 1D, and (rho, u, v, p) in 2D.
"""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

# Shu and Osher's problem (J. Comput. Phys. 83, 1989), on a domain of length 1 in place of their 10.
SHOCKED_DENSITY = 3.857  # behind their shock of Mach 3
SHOCKED_VELOCITY = 2.629
SHOCKED_PRESSURE = 10.333
RIPPLE_AMPLITUDE = 0.2  # of the density ahead of it
RIPPLE_WAVENUMBER = 50

SAWTOOTH_DECAY_LENGTH = 0.2  # over which the excess density behind its front falls by the factor e


def tanh(x: np.ndarray, *, left: float, right: float, steepness: float, position: float) -> np.ndarray:
    """Return a smooth step from the value `left` to the value `right`, whose middle is at `position`."""
    mean = 0.5 * (left + right)
    half_jump = 0.5 * (left - right)
    return np.array([mean - half_jump * np.tanh(steepness * (x - position))])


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
    """Return two trapezoids that stand on the level `base`.

    Each has a height, a centre, and a flat top of the given width. Their flanks are `ramp` wide.
    """

    def trapezoid(centre: float, top: float) -> np.ndarray:
        return np.clip(1 + (top / 2 - np.abs(x - centre)) / ramp, 0, 1)

    left = trapezoid(left_centre, left_top)
    right = trapezoid(right_centre, right_top)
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
    """Return two uniform states of a gas, which meet at the place `diaphragm`."""
    left = [[rho_left], [u_left], [p_left]]
    right = [[rho_right], [u_right], [p_right]]
    return np.where(x < diaphragm, left, right)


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
    """Return a gas at rest, with one density and pressure inside a circle and another outside it."""
    is_inside = np.hypot(x - x_centre, y - y_centre) < radius
    rho = np.where(is_inside, rho_inside, rho_outside)
    p = np.where(is_inside, p_inside, p_outside)
    at_rest = np.zeros_like(x)
    return np.array([rho, at_rest, at_rest, p])


def _share_inside(depth: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return 1 inside a region and 0 outside, from each point's depth in it, which is negative outside.

    The step is spread over one cell, so that a state is continuous in the place of the region's edge.
    """
    spacing = x.flat[1] - x.flat[0]
    return np.clip(0.5 + depth / spacing, 0, 1)


def _still_gas(x: np.ndarray, overpressure: np.ndarray) -> np.ndarray:
    """Return a gas at rest, with the density 1 and the pressure 1 + `overpressure`."""
    velocities = [np.zeros_like(x)] * x.ndim
    return np.array([np.ones_like(x), *velocities, 1 + overpressure])


def hot_ends(
    x: np.ndarray, *, left_edge: float, right_edge: float, p_left: float, p_right: float
) -> np.ndarray:
    """Return a still gas whose pressure is raised by `p_left` and `p_right` beyond the two edges."""
    left = p_left * _share_inside(left_edge - x, x)
    right = p_right * _share_inside(x - right_edge, x)
    return _still_gas(x, left + right)


def shock_into_ripples(x: np.ndarray, *, position: float, strength: float, phase: float) -> np.ndarray:
    """Return a shock at `position` that runs into ripples of the density, which have the given `phase`.

    `strength` is a factor on the pressure behind the shock.
    """
    ripples = 1 + RIPPLE_AMPLITUDE * np.sin(RIPPLE_WAVENUMBER * x + phase)
    ahead = np.array([ripples, np.zeros_like(x), np.ones_like(x)])
    behind = np.array([[SHOCKED_DENSITY], [SHOCKED_VELOCITY], [SHOCKED_PRESSURE * strength]])
    return ahead + _share_inside(position - x, x) * (behind - ahead)


def sawtooth(x: np.ndarray, *, position: float, strength: float) -> np.ndarray:
    """Return a simple wave that runs to the right in a gas of gamma 1.4, on a ring of length 1.

    Its front is at `position`, and the density just behind that is 1 + `strength`.
    """
    distance_ahead = (x - position + 0.5) % 1 - 0.5  # of the front, the shorter way round the ring
    share_behind = _share_inside(-distance_ahead, x)
    tail_behind = np.exp(distance_ahead / SAWTOOTH_DECAY_LENGTH)
    tail_ahead = np.exp((distance_ahead - 1) / SAWTOOTH_DECAY_LENGTH)  # which has come round the ring
    rho = 1 + strength * (share_behind * tail_behind + (1 - share_behind) * tail_ahead)

    # The wave is isentropic, and u = 2 (c - c_0) / (gamma - 1), where c = c_0 rho^((gamma - 1) / 2).
    u = 5 * np.sqrt(1.4) * (rho**0.2 - 1)
    p = rho**1.4
    return np.array([rho, u, p])


def charges(*axes: np.ndarray, radius: float, **numbered: float) -> np.ndarray:
    """Return a still gas, with the pressure raised by p_k within the radius of each (x_k[, y_k])."""
    x = axes[0]
    count = len(numbered) // (len(axes) + 1)  # each charge has its coordinates and its pressure
    overpressure = np.zeros_like(x)
    for k in range(1, count + 1):
        offsets = [axis - numbered[f"{letter}_{k}"] for letter, axis in zip("xy", axes, strict=False)]
        distance = np.linalg.norm(offsets, axis=0)
        overpressure += numbered[f"p_{k}"] * _share_inside(radius - distance, x)
    return _still_gas(x, overpressure)


@dataclass(frozen=True)
class InitialCondition:
    """A start that a case can name, with what follows from it.

    Attributes:
        fields: The function that gives the fields from the coordinates and the parameters.
        variables: The names of those fields.
        equations: The equations that advance them, or None for a profile that does not move.
        dimensions: The number of axes in space.
        numbered: The parameters that come in any number of sets, as x and p do in x_1, p_1, x_2, p_2.
    """

    fields: Callable[..., np.ndarray]
    variables: tuple[str, ...]
    equations: Literal["burgers", "euler"] | None
    dimensions: int = 1
    numbered: tuple[str, ...] = ()

    def parameters(self, given: Collection[str]) -> list[str]:
        """Return the names that are needed, with as many numbered sets as `given` has begun, or one."""
        sets = 1
        while any(f"{name}_{sets + 1}" in given for name in self.numbered):
            sets += 1

        names = inspect.getfullargspec(self.fields).kwonlyargs
        for k in range(1, sets + 1):
            names += [f"{name}_{k}" for name in self.numbered]
        return names


INITIAL_CONDITIONS = {
    "tanh": InitialCondition(tanh, ("h",), None),
    "trapezoids": InitialCondition(trapezoids, ("u",), "burgers"),
    "shock_tube": InitialCondition(shock_tube, ("rho", "u", "p"), "euler"),
    "blast": InitialCondition(blast, ("rho", "u", "v", "p"), "euler", dimensions=2),
    "hot_ends": InitialCondition(hot_ends, ("rho", "u", "p"), "euler"),
    "shock_into_ripples": InitialCondition(shock_into_ripples, ("rho", "u", "p"), "euler"),
    "sawtooth": InitialCondition(sawtooth, ("rho", "u", "p"), "euler"),
    "charges": InitialCondition(charges, ("rho", "u", "p"), "euler", numbered=("x", "p")),
    "charges_2d": InitialCondition(
        charges, ("rho", "u", "v", "p"), "euler", dimensions=2, numbered=("x", "y", "p")
    ),
}
