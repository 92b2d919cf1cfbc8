"""Quantities that a model may conserve, such as a mass, and the test of whether a forecast did."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from neural_enkf.ensembles.laws.totals import BEYOND_CHANCE, CANCELLED

NamedValues = Mapping[str, np.ndarray]  # one member's fields by their names, per node

# Both are shares of a total.
ROUNDING = 1e-6  # a change that may be due to float32, or to a file with six digits
CLEARLY_MOVED = 1e-4  # if less has moved between the nodes, a steady total shows nothing


class Quantity(NamedTuple):
    """Something that has a density, and so a total over the domain.

    Attributes:
        name: What the user calls it, such as "mass".
        field: The name of the field that gives way when its total is restored.
        inputs: The names of all fields that its density depends on.
        density: Gives its amount per volume at each node.
        volumes: The nodes' volumes, or None if they must be guessed from the grid.
    """

    name: str
    field: str
    inputs: tuple[str, ...]
    density: Callable[[NamedValues], np.ndarray]
    volumes: np.ndarray | None = None


def field_itself(field: str, name: str | None = None) -> Quantity:
    """Return the quantity whose density is a field, under the field's name unless it has a `name`."""
    return Quantity(name or field, field, (field,), lambda values: values[field])


def gas_quantities(fields: tuple[str, ...], names: tuple[str, ...], gamma: float) -> list[Quantity]:
    """Return the mass, the momenta and the energy of an ideal gas.

    Args:
        fields: The names of its density, its velocities and its pressure, in this order.
        names: What to call the quantities, in the same order.
        gamma: The ratio of its specific heats.
    """
    rho, *velocities, pressure = fields
    mass_name, *momentum_names, energy_name = names

    def momentum(name: str, velocity: str) -> Quantity:
        return Quantity(name, velocity, (rho, velocity), lambda values: values[rho] * values[velocity])

    def energy(values: NamedValues) -> np.ndarray:
        squared_speed = sum(values[velocity] ** 2 for velocity in velocities)
        return values[pressure] / (gamma - 1) + values[rho] * squared_speed / 2

    momenta = [momentum(name, velocity) for name, velocity in zip(momentum_names, velocities, strict=False)]
    return [field_itself(rho, mass_name), *momenta, Quantity(energy_name, pressure, fields, energy)]


def amounts(density: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Return how much each node holds. A solid or a dry node, whose density is NaN, holds nothing."""
    held = density * volumes
    held[np.isnan(held)] = 0
    return held


def conservation(before: np.ndarray, after: np.ndarray) -> int:
    """Return 1 if a forecast has kept a total, -1 if it has not, and 0 if too little has moved to tell.

    A total is kept if the nodes' gains and losses cancel, and do so far better than by chance.

    Args:
        before: The amount at each node at the forecast's start.
        after: The same at its end.
    """
    gains = after - before
    size = max(np.abs(before).sum(), np.abs(after).sum())
    moved = np.abs(gains).sum()
    allowed = min(CANCELLED * moved, BEYOND_CHANCE * np.linalg.norm(gains))
    if abs(gains.sum()) > allowed + ROUNDING * size:
        return -1
    if moved > CLEARLY_MOVED * size:
        return 1
    return 0
