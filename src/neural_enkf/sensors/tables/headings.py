"""The name and the unit in a column's heading."""

import re

UNIT_IN_BRACKETS = re.compile(r"(.+?)\s*[(\[](.+)[)\]]")  # "p1 [kPa]" or "Time (ms)"
UNIT_AFTER_TIME = re.compile(r"(?i:(t|time))(?:_| ?/ ?| in )([mnuµ]?s|min|h)")  # "t_ms" or "Time / s"


def column_name(heading: object) -> str:
    """Return a heading in lower case, without the spaces around it or a # before it."""
    return str(heading).strip().lstrip("#").strip().lower()


def name_and_unit(heading: object) -> tuple[str, str]:
    """Split a heading such as "Time (ms)" into ("time", "ms"). The unit is "" if the heading has none."""
    text = str(heading).strip()
    found = UNIT_IN_BRACKETS.fullmatch(text) or UNIT_AFTER_TIME.fullmatch(text)
    if found is None:
        return column_name(heading), ""
    return column_name(found[1]), found[2]
