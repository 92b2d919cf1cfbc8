"""The keys of a gas in a tube, in SI units. docs/tube.md explains them."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, TypeAdapter, model_validator

from neural_enkf.models.flows.boundaries import End
from neural_enkf.models.grids import BuiltIn, Grid
from neural_enkf.models.settings import LowestValues, ModelPart
from neural_enkf.support.schema import Count, NonNegative, Number, Positive, Settings, require_known

CLEARANCE_SAMPLES = 200  # places along a section at which an insert is checked to fit into the bore
KEY_UNITS = {
    "length": "m",
    "bore": "m",
    "pressure": "Pa",
    "temperature": "K",
    "velocity": "m/s",
    "opening_time": "s",
}


def _number_or_name(given: Any) -> Any:
    if isinstance(given, str) and given.isidentifier():
        return given
    return TypeAdapter(Number).validate_python(given)


Value = Annotated[float | str, BeforeValidator(_number_or_name)]  # a name stands for that parameter
TubeEnd = Literal["closed", "open", "vented"]


def number_of(value: float | str, parameters: Mapping[str, float]) -> float:
    """Return a setting that is a number, or the name of a parameter."""
    return float(parameters[value] if isinstance(value, str) else value)


class Gas(Settings):
    """An ideal gas.

    Attributes:
        molar_mass: In kg/mol.
        gamma: The ratio of its specific heats.
        viscosity: Its dynamic viscosity at 300 K, in Pa s.
    """

    molar_mass: Annotated[Positive, Field(lt=1)]
    gamma: Value
    viscosity: Positive = 1.85e-5


GASES = {
    "air": Gas(molar_mass=0.028965, gamma=1.4, viscosity=1.85e-5),
    "nitrogen": Gas(molar_mass=0.028013, gamma=1.4, viscosity=1.79e-5),
    "oxygen": Gas(molar_mass=0.031999, gamma=1.395, viscosity=2.07e-5),
    "argon": Gas(molar_mass=0.039948, gamma=5 / 3, viscosity=2.27e-5),
    "helium": Gas(molar_mass=0.0040026, gamma=5 / 3, viscosity=1.99e-5),
    "hydrogen": Gas(molar_mass=0.002016, gamma=1.405, viscosity=8.9e-6),
}


def _named_gas(given: Any) -> Any:
    if not isinstance(given, str):
        return given
    require_known("a gas", [given], GASES)
    return GASES[given]


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


class Section(Settings):
    """A length of the tube with one fill, which is the gas in it at the start.

    Attributes:
        length: In metres.
        bore: The inner diameter in metres. Several stand evenly along the section, for a cone or a nozzle.
            A cylinder or a sphere has none.
        insert: A rod on the axis, as pairs of a distance from the section's start and its diameter there.
            Those are distances in the nominal tube, and stretch with the section.
        gas: The fill's gas.
        pressure: The fill's pressure, in Pa.
        temperature: The fill's temperature in K, which the wall keeps.
        velocity: The fill's velocity, in m/s.
        energy: What is added to the fill as heat at the start, in joules, or in a cylinder in J/m.
        opening_time: The seconds that the diaphragm at the section's end takes to open.
        open_share: The share of the bore's area that this diaphragm frees.
    """

    length: Value
    bore: Annotated[list[Value], BeforeValidator(_as_list)] = Field(default_factory=list)
    insert: list[tuple[NonNegative, NonNegative]] = Field(default_factory=list)
    gas: Annotated[Gas, BeforeValidator(_named_gas)] = GASES["air"]
    pressure: Value
    temperature: Value
    velocity: Value = 0.0
    energy: Value = 0.0
    opening_time: Value = 0.0
    open_share: Value = 1.0

    @property
    def has_diaphragm(self) -> bool:
        """Whether the diaphragm at its end is modelled, or else just vanishes at the start."""
        return self.opening_time != 0 or self.open_share != 1

    def diameters(
        self, x: np.ndarray, length: float, parameters: Mapping[str, float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the diameters of the bore and of the insert.

        Args:
            x: Distances from the section's start, in the nominal tube.
            length: The section's nominal length.
            parameters: The values of the parameters that the bore names.
        """
        bores = [number_of(bore, parameters) for bore in self.bore]
        bore = np.interp(x, np.linspace(0, length, len(bores)), bores)
        insert_places, insert_diameters = np.transpose(self.insert or [(0, 0)])
        insert = np.interp(x, insert_places, insert_diameters, left=0, right=0)
        return bore, insert

    @property
    def least_bore(self) -> float:
        """What all bores must exceed. Where one is a parameter, that is the insert's greatest diameter."""
        if any(isinstance(bore, str) for bore in self.bore):
            return max((diameter for _, diameter in self.insert), default=0)
        return 0

    def check_insert(self, key: str, nominal: Mapping[str, float]) -> None:
        """Raise a ValueError, which starts with the section's `key`, unless any insert fits into it."""
        if not self.insert:
            return
        length = number_of(self.length, nominal)
        places = np.array([place for place, _ in self.insert])
        goes_back = (np.diff(places) < 0).any()
        if places.size == 1 or goes_back or places.max() > length:
            raise ValueError(
                f"{key}.insert: needs two or more places, which rise within the section's length"
            )

        samples = np.append(places, np.linspace(0, length, CLEARANCE_SAMPLES))
        bore, insert = self.diameters(samples, length, nominal)
        if (insert >= bore).any():
            raise ValueError(f"{key}.insert: must be narrower than the bore")


class TubeQuantity(NamedTuple):
    """A key of the tube that may be a number or name a parameter, with its lower limit."""

    key: str
    value: float | str
    limit: float
    may_equal_limit: bool

    def check(self, lowest: LowestValues) -> None:
        """Raise a ValueError if the number is too low, or if the parameter is missing or may be too low."""
        if not isinstance(self.value, str):
            if self._is_too_low(self.value):
                raise ValueError(self._rule)
            return

        name = self.value
        blocks = [block for block, values in lowest.items() if name in values]
        if not blocks:
            raise ValueError(f"tube.{self.key}: '{name}' is neither in prior nor in known")
        for block in blocks:
            number = lowest[block][name]
            if block == "prior" and number == self.limit:
                continue  # no draw reaches a prior's bound
            if self._is_too_low(number):
                raise ValueError(f"{self._rule}, so {block}.{name} needs a higher value, low or log")

    def _is_too_low(self, number: float) -> bool:
        if self.may_equal_limit:
            return number < self.limit
        return number <= self.limit

    @property
    def _rule(self) -> str:
        relation = "not be below" if self.may_equal_limit else "be above"
        return f"tube.{self.key}: must {relation} {self.limit}"


class Sections(Settings):
    """A whole tube.

    Attributes:
        shape: In a cylinder or a sphere, x is the radius, and there is no bore and no wall.
        sections: Its sections, from x = 0 on.
        cells: The number of cells over the whole length.
        ends: The kinds of its two ends. Waves leave through an open end, beyond which the tube goes on with
            its section's fill. A vented end leads to a room that holds that fill, at rest.
        friction: A factor on the wall's friction.
        heat_loss: A factor on the heat that is lost to the wall.
        darcy: A constant Darcy friction factor, in place of that of a smooth pipe.
    """

    shape: Literal["tube", "cylinder", "sphere"] = "tube"
    sections: Annotated[list[Section], Field(min_length=1)]
    cells: Annotated[Count, Field(ge=8)] = 400
    ends: tuple[TubeEnd, TubeEnd] = ("closed", "closed")
    friction: Value = 1.0
    heat_loss: Value = 1.0
    darcy: Value | None = None

    @model_validator(mode="after")
    def _keys_suit_the_shape(self) -> Self:
        if self.shape == "tube":
            for index, section in enumerate(self.sections):
                if not section.bore:
                    raise ValueError(f"sections.{index}.bore: is missing")
            if self.sections[-1].has_diaphragm:
                raise ValueError(
                    f"sections.{len(self.sections) - 1}: the last section ends in no diaphragm; "
                    "opening_time and open_share belong to the section before one"
                )
            return self

        for index, section in enumerate(self.sections):
            for key in ("bore", "insert"):
                if getattr(section, key):
                    raise ValueError(f"sections.{index}.{key}: a {self.shape} has none, as x is its radius")
            if section.has_diaphragm:
                raise ValueError(f"sections.{index}: a {self.shape} has no opening_time and no open_share")
        for key in ("friction", "heat_loss", "darcy"):
            default = Sections.model_fields[key].default
            if getattr(self, key) not in (0, default):  # a stored run spells out the defaults
                raise ValueError(f"{key}: a {self.shape} has no wall")
        if self.ends[0] != "closed":
            raise ValueError(f"ends: the first is the {self.shape}'s centre, and must be closed")
        return self

    def quantities(self) -> list[TubeQuantity]:
        """Return every key that may name a parameter."""
        quantities = [
            TubeQuantity("friction", self.friction, limit=0, may_equal_limit=True),
            TubeQuantity("heat_loss", self.heat_loss, limit=0, may_equal_limit=True),
            TubeQuantity("darcy", self.darcy or 0.0, limit=0, may_equal_limit=True),
        ]
        for index, section in enumerate(self.sections):
            key = f"sections.{index}"
            for bore in section.bore:
                quantities.append(
                    TubeQuantity(f"{key}.bore", bore, section.least_bore, may_equal_limit=False)
                )
            quantities += [
                TubeQuantity(f"{key}.length", section.length, limit=0, may_equal_limit=False),
                TubeQuantity(f"{key}.velocity", section.velocity, limit=-math.inf, may_equal_limit=True),
                TubeQuantity(f"{key}.gas.gamma", section.gas.gamma, limit=1, may_equal_limit=False),
                TubeQuantity(f"{key}.pressure", section.pressure, limit=0, may_equal_limit=False),
                TubeQuantity(f"{key}.temperature", section.temperature, limit=0, may_equal_limit=False),
                TubeQuantity(f"{key}.energy", section.energy, limit=0, may_equal_limit=True),
                TubeQuantity(f"{key}.opening_time", section.opening_time, limit=0, may_equal_limit=True),
                TubeQuantity(f"{key}.open_share", section.open_share, limit=0, may_equal_limit=False),
            ]
        return quantities


class Tube(BuiltIn):
    """A gas in the tube that the key `tube` describes.

    Where a length is a parameter, the grid is that of the nominal tube, whose parameters have their known
    values or their priors' means. Each member stretches that grid's cells, section by section.
    """

    tube: Sections
    _nominal: dict[str, float] = PrivateAttr(default_factory=dict)

    def with_nominal(self, parameters: Mapping[str, float]) -> Self:
        for index, section in enumerate(self.tube.sections):
            key = f"tube.sections.{index}"
            if number_of(section.length, parameters) <= 0:
                raise ValueError(f"{key}.length: prior.{section.length} needs a mean above 0")
            section.check_insert(key, parameters)
        nominal_tube = self.model_copy()
        nominal_tube._nominal = dict(parameters)
        nominal_tube._check_diaphragms()
        return nominal_tube

    def _check_diaphragms(self) -> None:
        taken = {0, self.tube.cells}
        for index, face in self.diaphragm_faces.items():
            if face in taken:
                raise ValueError(
                    f"tube.sections.{index}: its diaphragm is within a cell of an end or of another one, "
                    "so tube.cells must be higher"
                )
            taken.add(face)

    def check_upper_limits(self, highest: Mapping[str, Mapping[str, float]]) -> None:
        for index, section in enumerate(self.tube.sections):
            rule = f"tube.sections.{index}.open_share: must not be above 1"
            share = section.open_share
            if not isinstance(share, str):
                if share > 1:
                    raise ValueError(rule)
                continue
            for block, values in highest.items():
                if values.get(share, 0) > 1:
                    raise ValueError(f"{rule}, so {block}.{share} needs a lower value or high")

    @property
    def diaphragm_faces(self) -> dict[int, int]:
        """By its section's index, the face of the grid that is nearest to each modelled diaphragm."""
        places = self.bounds[1:] / self.bounds[-1] * self.tube.cells
        return {i: round(places[i]) for i, section in enumerate(self.tube.sections) if section.has_diaphragm}

    @property
    def bounds(self) -> np.ndarray:
        """The places at which the nominal tube's sections start, and then its end."""
        return np.cumsum([0, *(number_of(section.length, self._nominal) for section in self.tube.sections)])

    @property
    def time_unit(self) -> str:
        return "s"

    @property
    def length_unit(self) -> str:
        return "m"

    @property
    def code_parts(self) -> set[ModelPart]:
        return {"built-in", "tube"}

    @property
    def cells(self) -> Grid:
        return Grid(cells=[self.tube.cells], lower=[0], upper=[self.bounds[-1]])

    @property
    def ends(self) -> list[tuple[End, End]]:
        kinds: dict[str, End] = {"closed": "walls", "open": "open", "vented": "open"}
        lower, upper = self.tube.ends
        return [(kinds[lower], kinds[upper])]

    @property
    def units(self) -> dict[str, str]:
        units = {"T": "K", "u": "m/s", "p": "Pa"}
        gases = {(section.gas.molar_mass, section.gas.gamma) for section in self.tube.sections}
        if len(gases) > 1:  # the gas's constant and its specific heat then vary along the tube
            units |= {"R": "J/kg/K", "cv": "J/kg/K"}
        return units

    @property
    def known_units(self) -> dict[str, str]:
        of_keys = KEY_UNITS | {"energy": "J/m" if self.tube.shape == "cylinder" else "J"}
        units = self.units
        for quantity in self.tube.quantities():
            key = quantity.key.rpartition(".")[-1]
            if isinstance(quantity.value, str) and key in of_keys:
                units[quantity.value] = of_keys[key]
        return units

    def is_in_solid(self, places: np.ndarray) -> np.ndarray:
        return np.zeros(places.shape[1:], bool)

    def _check_solver_parameters(self, lowest: LowestValues) -> None:
        quantities = self.tube.quantities()
        names = [quantity.value for quantity in quantities if isinstance(quantity.value, str)]
        for block, values in lowest.items():
            require_known(block, values, dict.fromkeys(names))
        for quantity in quantities:
            quantity.check(lowest)
