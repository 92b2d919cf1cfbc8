"""Look for a second solution: other values of the parameters that would fit the readings as well."""

import numpy as np
import pandas as pd

from neural_enkf.reports.checks.estimates import posterior_members
from neural_enkf.reports.checks.evidence import Evidence
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.wording import estimate
from neural_enkf.runs.results import Result

FEWEST_IN_GROUP = 3  # members
APART = 8  # two groups are apart if their means differ by so many of their own spreads


def check_solutions(result: Result, evidence: Evidence | None) -> list[Finding]:
    """Say so if the members have split into two groups."""
    return _split(result, posterior_members(result))


def _split(result: Result, posterior: pd.DataFrame) -> list[Finding]:
    if len(posterior) < 4 * FEWEST_IN_GROUP:
        return []
    for name, column in posterior.items():
        values = np.sort(column.to_numpy())
        gaps = np.diff(values)[FEWEST_IN_GROUP - 1 : 1 - FEWEST_IN_GROUP]
        low, high = np.split(values, [FEWEST_IN_GROUP + gaps.argmax()])
        if high.mean() - low.mean() > APART * max(low.std(ddof=1), high.std(ddof=1)) > 0:
            unit = result.units.get(str(name), "")
            groups = [
                f"{group.size} have {estimate(group.mean(), group.std(ddof=1), unit)}"
                for group in (low, high)
            ]
            detail = f"Of the members, {groups[0]} and {groups[1]}. Their mean is neither. Narrow the prior to one."
            return [
                Finding(
                    "bad",
                    f"There is a second solution: {name} has two modes.",
                    detail,
                    "solutions",
                    str(name),
                )
            ]
    return []
