"""The name and the unit in a column's heading."""

import re

UNIT_IN_BRACKETS = re.compile(r"(.+?)\s*[(\[](.+)[)\]]")  # "p1 [kPa]" or "Time (ms)"
UNIT_IN_RARER_BRACKETS = re.compile(r"(.+?)\s*[{<]([^\W\d][\w/]*)[}>]")  # "p1 {kPa}" or "Time <ms>"
UNIT_AFTER_TIME = re.compile(r"(?i:(t|time))(?:_| ?/ ?| in )([mnuµ]?s|min|h)")  # "t_ms" or "Time / s"
UNIT_OF_TIME = re.compile(
    r"(in )?[(\[]?(?P<unit>([mnuµμp]|milli|micro|nano)?s(ecs?|econds?)?|min(utes?)?|h|hours?)[)\]]?"
)
# The words for a time, with what may qualify them: "Elapsed time", "Date/Time, GMT+01:00" or "time_2".
TIME_HEADING = re.compile(
    r"((rel(ative)?|abs(olute)?|elapsed|sample|record|local|utc)[ _.]*)?"
    r"(t|time|time.?stamp|date|date.{0,5}time|elapsed|x.axis|x.value|zeit|datum|uhrzeit|temps|tiempo)"
    r"([ _.,]+(s|utc|gmt.*|of day|elapsed)|(?<=time)[ _.]?(ch)?\d+)?"
)
CHANNEL_WORD = r"(?:channel|kanal|chan|ch|c(?=\d))[ _]?"
CHANNEL = re.compile(rf"(?:{CHANNEL_WORD})?0*(?P<number>\d+|(?<=[ _])[a-h])")  # "ch1", "channel a" or "1"


def column_name(heading: object) -> str:
    """Return a heading in lower case, without the spaces around it or a # before it."""
    return str(heading).strip().lstrip("#").strip().lower()


def name_and_unit(heading: object) -> tuple[str, str]:
    """Split a heading such as "Time (ms)" into ("time", "ms"). The unit is "" if the heading has none."""
    text = str(heading).strip()
    for pattern in (UNIT_IN_BRACKETS, UNIT_IN_RARER_BRACKETS, UNIT_AFTER_TIME):
        found = pattern.fullmatch(text)
        if found:
            return column_name(found[1]), found[2]
    return column_name(heading), ""


def unit_of_time(text: str) -> str:
    """Return the unit of time that a text such as "Second", "(ms)" or "in s" is, or "" if it is none."""
    found = UNIT_OF_TIME.fullmatch(text.strip().lower())
    if found is None:
        return ""
    return found["unit"]


def is_time_heading(heading: object) -> bool:
    """Return whether a heading's words say that its column holds times or dates."""
    name, _ = name_and_unit(heading)
    return TIME_HEADING.fullmatch(name) is not None


def without_name(text: str, name: str) -> str | None:
    """Return a text without a sensor's name, or None if the name is not in it as a word of its own.

    The ways to write a channel count as one name, so that CH1 is in "Channel 1 (V)" and in "C1Trace007".
    """
    channel = CHANNEL.fullmatch(name)
    if channel and text.strip().lower() == channel["number"]:
        return ""
    if not name or (channel["number"] if channel else name) not in text.lower():
        return None  # which is quick to see among thousands of sensors
    pattern = re.escape(name)
    if channel:
        pattern = rf"{CHANNEL_WORD}0*{channel['number']}"

    before = r"(?<!\d)" if pattern[0].isdigit() else "(?<![a-z])"
    after = r"(?!\d)" if name[-1].isdigit() else r"(?![a-z\d])"
    rest, count = re.subn(before + pattern + after, " ", text, count=1, flags=re.IGNORECASE)
    return rest.strip() if count else None
