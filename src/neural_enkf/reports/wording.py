"""Put numbers, units and lists of names into a report's sentences and labels."""

import math
from collections.abc import Iterable, Mapping

LEAST_DIGITS = 4  # of an estimate
MOST_DIGITS = 16
LARGEST_PLAIN = 1e7  # from which on a number has an exponent
MOST_NAMES = 6  # in one sentence


def quantity(value: float, unit: str, form: str = ".3g") -> str:
    """Return a number with its unit, which may be empty."""
    text = f"{value:{form}}"
    if 1 <= abs(value) < LARGEST_PLAIN and "e" in text:  # 2800 is easier to read than 2.8e+03
        text = f"{float(text):{'+' if form.startswith('+') else ''}.0f}"
    return f"{text} {unit}".rstrip()


def precisely(value: float, spread: float) -> str:
    """Return a value with enough digits to show a change by a tenth of its spread."""
    digits = LEAST_DIGITS
    if 0 < spread < abs(value) < math.inf:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 2
    return quantity(value, "", f".{min(max(digits, LEAST_DIGITS), MOST_DIGITS)}g")


def estimate(value: float, spread: float, unit: str) -> str:
    """Return words such as "741200 ± 1200 Pa"."""
    return f"{precisely(value, spread)} ± {quantity(spread, unit, '.2g')}"


def with_unit(label: str, unit: str) -> str:
    """Return the label of an axis or of a table's row, such as "Time (s)"."""
    return f"{label} ({unit})" if unit else label


def score_unit(label: str, units: Mapping[str, str]) -> str:
    """Return the unit of a score that has a label such as "p" or "p along used traces"."""
    is_at_sensors = label.endswith((" sensors", " traces"))
    return units.get(label.rsplit(" ", 3)[0] if is_at_sensors else label, "")


def listed(names: Iterable[object]) -> str:
    """Return words such as "a, b and c". Of many names, the last ones are only counted."""
    words = [str(name) for name in names]
    if len(words) > MOST_NAMES:
        words = [*words[: MOST_NAMES - 1], f"{len(words) - MOST_NAMES + 1} more"]
    if len(words) == 1:
        return words[0]
    return f"{', '.join(words[:-1])} and {words[-1]}"
