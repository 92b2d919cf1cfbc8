"""What a check returns."""

from typing import Literal, NamedTuple

Grade = Literal["good", "bad", "open"]


class Finding(NamedTuple):
    """One statement of a verdict.

    Attributes:
        grade: Whether it is good or bad news, or "open" if it is neither or cannot be decided.
        headline: The statement, as one sentence.
        detail: The numbers behind it, and any advice.
    """

    grade: Grade
    headline: str
    detail: str = ""
