"""Conversions between units, as CF, loggers and people spell them."""

import re
from contextlib import suppress
from functools import cache
from typing import Any

SPELLINGS = {
    "degC": r"C|°C|deg(rees?)?[ _]?(C|Celsius)|[Cc]elsius",
    "degF": r"F|°F|deg(rees?)?[ _]?(F|Fahrenheit)|[Ff]ahrenheit",
    "K": r"deg(rees?)?[ _]?(K|Kelvin)|Kelvin",
    "mbar": r"mb",
    "torr": r"Torr",
    "millitorr": r"mTorr",
    "dimensionless": r"-|1|none",
}
PRESSURE = re.compile(r"(?i)([mhk]?(?:pa|bar)|psi|atm|torr)[ _-]?\(?(g|ga?uge|gage|ü|a|abs)\)?")
STANDARD_AMBIENT = 101_325.0  # Pa


def without_gauge(unit: str) -> tuple[str, bool]:
    """A unit such as barg or kPa(a) as a plain one, and whether it counts from the ambient pressure."""
    unit = unit.strip()
    unit = unit[1:-1].strip() if re.fullmatch(r"\[.*\]|\((?!.*\) */).*\)", unit) else unit
    marked = PRESSURE.fullmatch(unit)
    return (marked[1], marked[2].lower() not in ("a", "abs")) if marked else (unit, False)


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
    (given, is_gauge), (wanted, to_gauge) = without_gauge(given), without_gauge(wanted)
    if is_gauge != to_gauge:
        return None
    if given == wanted:
        return 1.0, 0.0
    for spelled in (given, given.lower()):  # loggers write PSI and Second
        with suppress(Exception):  # pint's parser fails in many ways on free text
            zero, one = (
                float(_quantity(n, spelled).to(_quantity(1, wanted).units).magnitude) for n in (0, 1)
            )
            return one - zero, zero
    return None


def is_unit(text: str) -> bool:
    for spelled in (plain := without_gauge(text)[0], plain.lower()):
        with suppress(Exception):
            return not _quantity(1, spelled).dimensionless
    return False
