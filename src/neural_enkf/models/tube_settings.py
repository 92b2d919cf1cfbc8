"""The keys of a gas in a tube, in SI units. docs/tube.md explains them."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from neural_enkf.models.flows.boundaries import End
from neural_enkf.models.grids import BuiltIn, Grid
from neural_enkf.support.schema import Count, NonNegative, Number, Positive, Settings, require_known


def _number_or_name(given: Any) -> Any:
    return (
        given
        if isinstance(given, str) and given.isidentifier()
        else TypeAdapter(Number).validate_python(given)
    )


Value = Annotated[float | str, BeforeValidator(_number_or_name)]  # a name stands for that parameter


class Gas(Settings):
    molar_mass: Annotated[Positive, Field(lt=1)]  # kg/mol
    gamma: Value
    viscosity: Positive = 1.85e-5  # at 300 K


GASES = {
    name: Gas(molar_mass=mass, gamma=gamma, viscosity=viscosity)
    for name, mass, gamma, viscosity in (
        ("air", 0.028965, 1.4, 1.85e-5),
        ("nitrogen", 0.028013, 1.4, 1.79e-5),
        ("oxygen", 0.031999, 1.395, 2.07e-5),
        ("argon", 0.039948, 5 / 3, 2.27e-5),
        ("helium", 0.0040026, 5 / 3, 1.99e-5),
        ("hydrogen", 0.002016, 1.405, 8.9e-6),
    )
}


def _named_gas(given: Any) -> Any:
    if isinstance(given, str):
        require_known("a gas", [given], GASES)
    return GASES[given] if isinstance(given, str) else given


class Section(Settings):
    length: Positive
    bore: Annotated[
        list[Positive],
        BeforeValidator(lambda given: given if isinstance(given, list) else [given]),
        Field(min_length=1),
    ]
    insert: list[tuple[NonNegative, NonNegative]] = Field(default_factory=list)
    gas: Annotated[Gas, BeforeValidator(_named_gas)] = GASES["air"]
    pressure: Value
    temperature: Value
    velocity: Value = 0.0

    def diameters(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the bore and the insert, at distances from the section's start."""
        bore = np.interp(x, np.linspace(0, self.length, len(self.bore)), self.bore)
        places, widths = np.transpose(self.insert or [(0, 0)])
        return bore, np.interp(x, places, widths, left=0, right=0)

    @model_validator(mode="after")
    def _insert_fits(self) -> Self:
        places = np.array([place for place, _ in self.insert])
        if (np.diff(places) < 0).any() or places.max(initial=0) > self.length or places.size == 1:
            raise ValueError("insert: needs two or more places, which rise within the section's length")
        if (np.subtract(*self.diameters(np.append(places, np.linspace(0, self.length, 200)))) <= 0).any():
            raise ValueError("insert: must be narrower than the bore")
        return self


class Sections(Settings):
    sections: Annotated[list[Section], Field(min_length=1)]
    cells: Annotated[Count, Field(ge=8)] = 400
    ends: tuple[Literal["closed", "open"], Literal["closed", "open"]] = ("closed", "closed")
    friction: Value = 1.0
    heat_loss: Value = 1.0
    darcy: Value | None = None

    def values(self) -> Iterator[tuple[str, float | str, float, bool]]:
        """Each that may be a parameter: its key, value and lower limit, and whether it may touch that."""
        for key in ("friction", "heat_loss", "darcy"):
            yield key, getattr(self, key) or 0.0, 0, True
        for index, section in enumerate(self.sections):
            yield f"sections.{index}.velocity", section.velocity, -np.inf, True
            yield f"sections.{index}.gas.gamma", section.gas.gamma, 1, False
            for key in ("pressure", "temperature"):
                yield f"sections.{index}.{key}", getattr(section, key), 0, False


class Tube(BuiltIn):
    tube: Sections

    @property
    def cells(self) -> Grid:
        return Grid(
            cells=[self.tube.cells], lower=[0], upper=[sum(section.length for section in self.tube.sections)]
        )

    @property
    def ends(self) -> list[tuple[End, End]]:
        lower, upper = self.tube.ends
        return [("walls" if lower == "closed" else lower, "walls" if upper == "closed" else upper)]

    @property
    def units(self) -> dict[str, str]:
        mixed = len({(section.gas.molar_mass, section.gas.gamma) for section in self.tube.sections}) > 1
        return {"T": "K", "u": "m/s", "p": "Pa"} | dict.fromkeys(["R", "cv"] * mixed, "J/kg/K")

    def buries(self, places: np.ndarray) -> np.ndarray:
        return np.zeros(places.shape[1:], bool)

    def check_parameters(self, lowest: Mapping[str, Mapping[str, float]]) -> None:
        used = dict.fromkeys(value for _, value, *_ in self.tube.values() if isinstance(value, str))
        for block, names in lowest.items():
            require_known(block, names, used)
        for key, value, least, may_equal in self.tube.values():
            found = {
                block: names[value]
                for block, names in lowest.items()
                if isinstance(value, str) and value in names
            }
            if isinstance(value, str) and not found:
                raise ValueError(f"tube.{key}: '{value}' is neither in prior nor in known")
            for block, number in ({"": value} if isinstance(value, float) else found).items():
                if number < least or (number == least and not may_equal and block != "prior"):
                    remedy = f", so {block}.{value} needs a higher value, low or log" * bool(block)
                    raise ValueError(
                        f"tube.{key}: must {'not be below' if may_equal else 'be above'} {least}{remedy}"
                    )
