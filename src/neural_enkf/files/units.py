"""Conversions between units, as CF, loggers and people spell them."""

import re
from functools import cache
from typing import Any

SPELLINGS = {
    "degC": r"C|°C|deg(rees?)?[ _]?(C|Celsius)|[Cc]elsius",
    "degF": r"F|°F|deg(rees?)?[ _]?(F|Fahrenheit)|[Ff]ahrenheit",
    "K": r"deg(rees?)?[ _]?(K|Kelvin)|Kelvin",
    "mbar": r"mb",
    "psi": r"psia",
    "dimensionless": r"-|1|none",
}


@cache
def _registry() -> Any:
    import pint  # slow to load, and needed only if two units are spelled differently

    return pint.UnitRegistry()


def _quantity(number: float, unit: str) -> Any:
    unit = next((name for name, spelling in SPELLINGS.items() if re.fullmatch(spelling, unit)), unit)
    if len(unit) > 80 or re.search(
        r"(\*\*|\^)[\s\d()+-]*(\*\*|\^)", unit
    ):  # pint would compute a tower of powers
        raise ValueError(unit)
    # CF writes kg m-3 or kg.m-3 for kg * m**-3.
    unit = re.sub(r"(?<=[A-Za-z])(-?\d+)(?![A-Za-z\d])", r"**\1", re.sub(r"(?<=\w)\.(?=[A-Za-z])", " ", unit))
    return _registry().Quantity(number, unit)


def conversion(given: str, wanted: str) -> tuple[float, float] | None:
    """The factor and the offset from one unit to another, or None if there are none."""
    given, wanted = (unit.strip().strip("[]").strip() for unit in (given, wanted))
    if given == wanted:
        return 1.0, 0.0
    try:
        zero, one = (
            float(_quantity(number, given).to(_quantity(1, wanted).units).magnitude) for number in (0, 1)
        )
    except Exception:  # pint's parser fails in many ways on free text
        return None
    return one - zero, zero
