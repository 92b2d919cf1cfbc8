"""Conversions between units, as the CF conventions, data loggers and people spell them."""

import re
from contextlib import suppress
from functools import cache
from typing import Any

STANDARD_AMBIENT = 101_325.0  # Pa

# pint's name for a unit, and a pattern of the other spellings that mean it here.
SPELLINGS = {
    "degC": r"C|°C|(?i:deg(rees?)?[ _]?(C|Celsius)|celsius)",
    "degF": r"F|°F|(?i:deg(rees?)?[ _]?(F|Fahrenheit)|fahrenheit)",
    "K": r"(?i:deg(rees?)?[ _]?(K|Kelvin)|kelvin)",
    "V": r"(?i:v|volts?|voltage|v ?dc)",
    "mV": r"mv|mV ?DC|m[Vv]olts?|(?i:millivolts?)",
    "kPa": r"(?i:kpa)",
    "mbar": r"mb",
    "torr": r"Torr",
    "millitorr": r"mTorr",
    "dimensionless": r"-|1|none",
}
# A unit of pressure that is marked as gauge or as absolute, such as barg or kPa(a).
MARKED_PRESSURE = re.compile(
    r"(?i)(?P<unit>[mhk]?(?:pa|bar)|psi|atm|torr)[ _-]?\(?(?P<mark>g|ga?uge|gage|ü|a|abs)\)?"
)
ABSOLUTE_MARKS = ("a", "abs")
# A unit in brackets, such as [Pa] or (m/s), but not a quotient such as (kg m)/(s).
BRACKETED = re.compile(r"\[.*\]|\((?!.*\) */).*\)")

# pint computes what it is given, so a long text or a tower such as 9**9**9 could keep it busy for hours.
MOST_UNIT_CHARACTERS = 80
POWER_TOWER = re.compile(r"(\*\*|\^)[\s\d()+-]*(\*\*|\^)")

# CF writes kg m-3 or kg.m-3 for what pint calls kg m**-3.
CF_PRODUCT_DOT = re.compile(r"(?<=\w)\.(?=[A-Za-z])")
CF_EXPONENT = re.compile(r"(?<=[A-Za-z])(-?\d+)(?![A-Za-z\d])")


def without_gauge(unit: str) -> tuple[str, bool]:
    """Strip a unit of its brackets, and of its mark as a gauge or an absolute pressure.

    Returns:
        The plain unit, and whether it is a gauge pressure, which counts from the ambient one. For
        example, "barg" gives ("bar", True) and "kPa(a)" gives ("kPa", False).
    """
    unit = unit.strip()
    if BRACKETED.fullmatch(unit):
        unit = unit[1:-1].strip()
    pressure = MARKED_PRESSURE.fullmatch(unit)
    if pressure is None:
        return unit, False
    is_gauge = pressure["mark"].lower() not in ABSOLUTE_MARKS
    return pressure["unit"], is_gauge


@cache
def conversion(given: str, wanted: str) -> tuple[float, float] | None:
    """Return the factor and the offset that turn a value in the unit `given` into one in the unit `wanted`.

    The new value is `factor * value + offset`. None is returned if a unit is unknown, if the two measure
    different things, or if only one of them is a gauge pressure.
    """
    given, given_is_gauge = without_gauge(given)
    wanted, wanted_is_gauge = without_gauge(wanted)
    if given_is_gauge != wanted_is_gauge:
        return None
    if given == wanted:
        return 1.0, 0.0
    for spelling in (given, given.lower()):  # loggers write PSI and Second
        with suppress(Exception):  # pint's parser fails in many ways on free text
            offset = _convert(0, spelling, wanted)
            factor = _convert(1, spelling, wanted) - offset
            return factor, offset
    return None


@cache
def is_unit(text: str) -> bool:
    """Return whether `text` names a unit that has a dimension."""
    unit, _ = without_gauge(text)
    for spelling in (unit, unit.lower()):
        with suppress(Exception):  # pint's parser fails in many ways on free text
            return not _quantity(1, spelling).dimensionless
    return False


def is_voltage(unit: str) -> bool:
    """Return whether a unit is the volt, or a multiple of it."""
    return conversion(unit, "V") is not None


def _convert(number: float, given: str, wanted: str) -> float:
    quantity = _quantity(number, given)
    wanted_units = _quantity(1, wanted).units
    return float(quantity.to(wanted_units).magnitude)


def _quantity(number: float, unit: str) -> Any:
    """Return pint's quantity for a number in a unit of any spelling."""
    unit = _usual_spelling(unit)
    if len(unit) > MOST_UNIT_CHARACTERS or POWER_TOWER.search(unit):
        raise ValueError(unit)
    unit = CF_PRODUCT_DOT.sub(" ", unit)
    unit = CF_EXPONENT.sub(r"**\1", unit)
    return _registry().Quantity(number, unit)


def _usual_spelling(unit: str) -> str:
    for name, pattern in SPELLINGS.items():
        if re.fullmatch(pattern, unit):
            return name
    return unit


@cache
def _registry() -> Any:
    import pint  # slow to load, and needed only if two units are spelled differently

    return pint.UnitRegistry()
