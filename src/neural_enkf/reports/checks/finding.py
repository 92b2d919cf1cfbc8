"""What a check returns."""

from typing import Literal, NamedTuple

Grade = Literal["good", "bad", "open"]
WORST_FIRST: tuple[Grade, ...] = ("bad", "open", "good")


class Finding(NamedTuple):
    """One statement of a verdict.

    Attributes:
        grade: Whether it is good or bad news, or "open" if it is neither or cannot be decided.
        headline: The statement, as one sentence.
        detail: The numbers behind it, and any advice.
        check: The name of the check that made it.
        subject: The sensors, parameters or totals that it is about. It is empty for the whole run.
    """

    grade: Grade
    headline: str
    detail: str = ""
    check: str = ""
    subject: str = ""
