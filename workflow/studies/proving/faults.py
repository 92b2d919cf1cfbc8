"""The ways in which nature may differ from a model, beside its finer grid.

Each function changes nature in place. Its `size` is between -1 and 1, and 1 is a gross fault.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from studies.proving.setups import Keys, Setup


@dataclass
class Laboratory:
    """Nature, while it is given its faults.

    Attributes:
        setup: The experiment as the model has it.
        keys: The keys of nature's case.
        sensors: Nature's list of sensors.
        faulty: The row of the sensor that gets any fault of a single sensor. It is one that is used.
    """

    setup: Setup
    keys: Keys
    sensors: pd.DataFrame
    faulty: int

    def section(self, index: int) -> Keys:
        """Return the keys of the tube's driver, with the index 0, or of its driven section."""
        return self.keys["tube"]["sections"][index]

    def declare(self, column: str, value: float) -> None:
        """Give the faulty sensor a value in this column."""
        self.sensors.loc[self.faulty, column] = value


def other_gamma(lab: Laboratory, size: float) -> None:
    gamma = 1.4 + 0.12 * size
    if "tube" in lab.keys:
        for section in lab.keys["tube"]["sections"]:
            section["gas"] = {"molar_mass": 0.028965, "gamma": gamma}
    else:
        lab.keys["solver"]["gamma"] = gamma


def driver_temperature(lab: Laboratory, size: float) -> None:
    lab.section(0)["temperature"] *= 1 + 0.2 * size


def slow_diaphragm(lab: Laboratory, size: float) -> None:
    lab.section(0)["opening_time"] = 2e-3 * abs(size)


def narrow_diaphragm(lab: Laboratory, size: float) -> None:
    lab.section(0)["open_share"] = 1 - 0.6 * abs(size)


def driver_length(lab: Laboratory, size: float) -> None:
    """The sensors keep their distances from the diaphragm."""
    change = 0.15 * size * lab.section(0)["length"]
    lab.section(0)["length"] += change
    lab.sensors["x"] += change


def driver_bore(lab: Laboratory, size: float) -> None:
    lab.section(0)["bore"] *= 1 + 0.25 * size


def rough_wall(lab: Laboratory, size: float) -> None:
    lab.keys["tube"]["darcy"] = 0.015 + 0.04 * abs(size)


def charge_radius(lab: Laboratory, size: float) -> None:
    lab.keys["known"]["radius"] *= 1 + 0.15 * size


def obstacle(lab: Laboratory, size: float) -> None:
    half = 0.015 + 0.06 * abs(size)
    lab.keys["solids"] = [{"lower": [0.8 - half, 0.5 - half], "upper": [0.8 + half, 0.5 + half]}]


def second_charge(lab: Laboratory, size: float) -> None:
    lab.keys["known"] |= {"x_2": 0.75, "y_2": 0.3, "p_2": 2 * abs(size) * lab.setup.signal}


def tailwater(lab: Laboratory, size: float) -> None:
    lab.keys["water"]["tailwater"] *= 1 + 0.5 * size


def gate_place(lab: Laboratory, size: float) -> None:
    lab.keys["water"]["gate"] += 0.4 * size


def sloping_bed(lab: Laboratory, size: float) -> None:
    lab.keys["water"]["bed"] = [[0, 0.015 * size], [2, -0.015 * size]]


def gain(lab: Laboratory, size: float) -> None:
    lab.declare("gain_std", 0.1 * abs(size))


def zero(lab: Laboratory, size: float) -> None:
    lab.declare("zero_std", 0.15 * abs(size) * lab.setup.signal)


def drift(lab: Laboratory, size: float) -> None:
    lab.declare("drift_std", 0.3 * abs(size) * lab.setup.signal)


def place(lab: Laboratory, size: float) -> None:
    shifted = lab.sensors.x[lab.faulty] + 0.02 * size * lab.setup.length
    lab.declare("x", shifted % 1 if lab.keys.get("boundaries") == "periodic" else shifted)


def slow_response(lab: Laboratory, size: float) -> None:
    lab.sensors["response_time"] = 0.02 * abs(size) * lab.setup.duration


def decay(lab: Laboratory, size: float) -> None:
    lab.declare("decay_time", 3 * lab.setup.duration / abs(size))


def loud_noise(lab: Laboratory, size: float) -> None:
    lab.sensors["sigma"] *= 1 + 3 * abs(size)


class Fault(NamedTuple):
    """A kind of fault.

    Attributes:
        apply: Gives it to nature.
        origin: Whether it is of the "gas", the "apparatus" or the "sensors".
        kinds: The kinds of experiment that can have it. If there are none, all can.
        is_reserved: Whether it occurs only in the reporting part, so that no method can be tuned to it.
    """

    apply: Callable[[Laboratory, float], None]
    origin: str
    kinds: tuple[str, ...] = ()
    is_reserved: bool = False

    @property
    def name(self) -> str:
        return self.apply.__name__.replace("_", " ")


FAULTS = [
    Fault(other_gamma, "gas", ("tube", "ring", "blast")),
    Fault(driver_temperature, "gas", ("tube",), is_reserved=True),
    Fault(slow_diaphragm, "apparatus", ("tube",)),
    Fault(narrow_diaphragm, "apparatus", ("tube",), is_reserved=True),
    Fault(driver_length, "apparatus", ("tube",)),
    Fault(driver_bore, "apparatus", ("tube",)),
    Fault(rough_wall, "apparatus", ("tube",), is_reserved=True),
    Fault(charge_radius, "apparatus", ("blast",)),
    Fault(obstacle, "apparatus", ("blast",)),
    Fault(second_charge, "apparatus", ("blast",), is_reserved=True),
    Fault(tailwater, "apparatus", ("water",)),
    Fault(gate_place, "apparatus", ("water",)),
    Fault(sloping_bed, "apparatus", ("water",), is_reserved=True),
    Fault(gain, "sensors"),
    Fault(zero, "sensors"),
    Fault(place, "sensors"),
    Fault(slow_response, "sensors"),
    Fault(loud_noise, "sensors"),
    Fault(drift, "sensors", is_reserved=True),
    Fault(decay, "sensors", ("tube", "ring", "blast"), is_reserved=True),
]
