"""What a cell of an instrument's file looks like: a value, a mark for overrange, or a label."""

import re

from neural_enkf.sensors.tables.table import EMPTY

# A number with either decimal mark, as Fortran or a typesetter may write it too.
DECIMAL = r"(?:[-+\u2212] *)?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+\u2212]?\d+)?"
DAY = (
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
    r"|\d\d?[- /.]+[A-Za-z]{3,9}[- /.]+\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
)
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,:]\d+)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))?"
STAMP = re.compile(rf"(?:{DAY})(?:[T _]+{CLOCK})?|{CLOCK}|\d{{8}}T[\d.]+Z?")
VALUE = re.compile(rf"{DECIMAL}|{STAMP.pattern}|\((?:{DECIMAL} ?){{3}}\)")  # the last is a vector
LONGEST_VALUE = 100  # characters; a longer cell is not held against the patterns, which would be slow

# The ways to say "beyond the range" without a number.
OVERRANGE = re.compile(
    r"""
    [-+\u2212]? (∞ | inf(inity)? | 1\.\#inf0*)
    | [-+]? (?P<symbol>[#*+<>?^!-]) (?P=symbol){2,}  # a cell that is filled with one symbol
    | [<>]=? \s? [-+]? [\d.,]+                       # a bound, such as >10
    | \W* (
        (over|under) \W? (range|load|flow|scale)? | out\W?of\W?range | sat(urated)? | clip(ped)? | burn\W?out
        | o\.?[lfr] | [ou]v?(ld?|fl?w?|r|rng)        # those words cut short, as in OL or OVLD
    ) \W*
    """,
    re.IGNORECASE | re.VERBOSE,
)
WORD = re.compile(r"[^\W\d_]{2}")  # two letters in a row, which a slip in a number seldom makes
LETTER_AND_ZERO = re.compile(r"[A-Za-z]0?")  # such as X or t0


def is_value(cell: str) -> bool:
    """Return whether a cell is a number, a date, a time of day or a vector."""
    return len(cell) <= LONGEST_VALUE and VALUE.fullmatch(cell) is not None


def is_overrange(cell: str) -> bool:
    """Return whether a cell is one of the usual marks for a reading beyond the instrument's range."""
    return len(cell) <= LONGEST_VALUE and OVERRANGE.fullmatch(cell) is not None


def is_reading(cell: str) -> bool:
    """Return whether a cell holds a value, or stands for one as NaN or a mark for overrange does."""
    return is_value(cell) or is_overrange(cell) or cell.lower() in ("nan", "-nan")


def is_label(cell: str) -> bool:
    """Return whether a cell is made of words, as a heading is and a mistyped number is not."""
    if is_reading(cell) or cell.lower() in EMPTY:
        return False
    return bool(WORD.search(cell) or LETTER_AND_ZERO.fullmatch(cell))
