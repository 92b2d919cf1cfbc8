"""A claim, its test on each seed, and the table of verdicts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from studies.tables import markdown, significant_digits

MOST_SEEDS_NAMED = 4


@dataclass(frozen=True)
class Claim:
    """A statement that holds on a seed if all of that seed's values lie from `low` to `high`.

    Attributes:
        where: The section or figure of the paper that makes the claim. It is empty for a finding of ours.
        says: The claim, in our words.
        quantity: What the values measure.
        values: For each seed, a number or a list of numbers. NaN marks a run that diverged, and fails.
        low: The least value that passes.
        high: The greatest value that passes.
    """

    where: str
    says: str
    quantity: str
    values: Mapping[int, ArrayLike]
    low: float = -np.inf
    high: float = np.inf

    @property
    def table(self) -> np.ndarray:
        """The values as an array of shape (seed, entry)."""
        return np.array([np.ravel(values) for values in self.values.values()], dtype=float)

    @property
    def margins(self) -> np.ndarray:
        """How far each value lies inside the nearer bound. It is negative or NaN where the value fails."""
        return np.minimum(self.table - self.low, self.high - self.table)

    @property
    def failed_seeds(self) -> list[int]:
        rows = zip(self.values, self.margins, strict=True)
        return [seed for seed, margins in rows if not (margins >= 0).all()]

    @property
    def median(self) -> np.ndarray:
        """Each entry's median over the runs that did not diverge."""
        return np.ma.median(np.ma.masked_invalid(self.table), axis=0).filled(np.nan)

    @property
    def worst(self) -> np.ndarray:
        """Each entry's value with the least margin, which is NaN if a run diverged."""
        worst_seed = self.margins.argmin(axis=0)
        return self.table[worst_seed, np.arange(len(worst_seed))]

    @property
    def test(self) -> str:
        if self.low == -np.inf:
            return f"{self.quantity}: at most {self.high:g}"
        if self.high == np.inf:
            return f"{self.quantity}: at least {self.low:g}"
        return f"{self.quantity}: from {self.low:.2g} to {self.high:.2g}"

    @property
    def verdict(self) -> str:
        failed = self.failed_seeds
        count = f"holds on {len(self.values) - len(failed)} of {len(self.values)}"
        if not failed:
            return count
        if len(failed) > MOST_SEEDS_NAMED or len(failed) == len(self.values):
            return f"**{count}**"
        return f"**{count}**, not on seed{'s' if len(failed) > 1 else ''} {', '.join(map(str, failed))}"


def listed(values: ArrayLike) -> str:
    """Return the values as text. Those near 1 get a third digit, since most of them are ratios."""
    return ", ".join(_number(value) for value in np.ravel(values))


def _number(value: float) -> str:
    if np.isnan(value):
        return "diverged"
    if value == round(value) and abs(value) < 10:
        return f"{value:.0f}"
    return significant_digits(value, 3 if 0.95 <= value < 2 else 2)


def claims_table(claims: Iterable[Claim]) -> str:
    """Return a Markdown table with a row for each claim. Our own findings have no column "Where"."""
    header = ["Where", "Claim", "Our test", "Median", "Worst", "Verdict"]
    rows = [
        [claim.where, claim.says, claim.test, listed(claim.median), listed(claim.worst), claim.verdict]
        for claim in claims
    ]
    if any(row[0] for row in rows):
        return markdown(header, rows)
    return markdown(["What we checked", *header[2:]], [row[1:] for row in rows])
