"""Look for a second solution: other values of the parameters that would fit the readings as well."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from neural_enkf.reports.checks.estimates import posterior_members, prior_members
from neural_enkf.reports.checks.evidence import Evidence, has_plain_runs
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.checks.misfit import can_show_slopes, slopes_of
from neural_enkf.reports.wording import estimate, precisely
from neural_enkf.runs.results import Result

FEWEST_IN_GROUP = 3  # members
APART = 8  # two groups are apart if their means differ by so many of their own spreads

MOST_MEMBERS = 100  # of the prior, whose pairs are compared
MOST_READINGS = 4000
NEARER = 3  # a pair is compared with those whose parameters are at least so many times nearer
FEWEST_NEARER = 5
ALIKE = 0.55  # and its readings are alike if they differ by less than this share of what theirs do
LEAST_SIGNAL = 0.3  # of the fitted model's. Members that the sensors hardly see are alike for no good reason.


def check_solutions(result: Result, evidence: Evidence | None) -> list[Finding]:
    """Say so if the members have split into two groups, or if very different parameters read alike."""
    posterior = posterior_members(result)
    findings = _split(result, posterior)
    if findings or evidence is None or not has_plain_runs(result):
        return findings
    return _folded(result, evidence, posterior)


def _folded(result: Result, evidence: Evidence, posterior: pd.DataFrame) -> list[Finding]:
    """Look for two members of the prior that read alike, though the fit says that they should not.

    Near the estimate, the readings are linear in the parameters. By that measure, members that are further
    apart read more differently, unless the model folds back on itself, as in the square of a parameter.
    """
    is_all_stored = set(result.case.prior) <= set(result.estimated)
    if evidence.unassimilated is None or not is_all_stored or not can_show_slopes(posterior):
        return []
    sensors, times = np.nonzero(evidence.used)
    thinned = slice(None, None, 1 + sensors.size // MOST_READINGS)
    sensors = sensors[thinned]
    times = times[thinned]
    sigma = evidence.sigma[sensors, times]

    runs = np.concatenate([evidence.plain_mean[None], evidence.unassimilated[:MOST_MEMBERS]])
    values = np.vstack([posterior.mean(), prior_members(result)[posterior.columns][:MOST_MEMBERS]])
    signals = np.linalg.norm((runs[:, sensors, times] - runs[:, sensors, 0]) / sigma, axis=1)
    is_seen = (signals >= LEAST_SIGNAL * signals[0]) & np.isfinite(values).all(axis=1)
    values = values[is_seen]
    if len(values) < FEWEST_NEARER:
        return []

    slopes = slopes_of(posterior, evidence.plain[posterior.index][:, sensors, times] / sigma)
    scores = (values - posterior.mean().to_numpy()) / posterior.std().to_numpy()
    expected = pdist(scores @ slopes)
    actual = pdist(runs[is_seen][:, sensors, times] / sigma)
    order = np.argsort(expected)
    nearest = order[: max(FEWEST_NEARER, order.size // 10)]
    if np.median(actual[nearest]) > NEARER * np.median(expected[nearest]):
        return []  # a parameter matters elsewhere and not at the estimate, so the measure is of no use
    nearer = np.searchsorted(expected[order], expected / NEARER)
    shares = np.full(expected.size, np.inf)
    for count in np.unique(nearer[nearer >= FEWEST_NEARER]):
        # A difference below that of the noise is none.
        shares[nearer == count] = np.maximum(actual[nearer == count], 1) / max(
            np.median(actual[order[:count]]), 1
        )
    if shares.min() > ALIKE:
        return []

    pair = np.transpose(np.triu_indices(len(values), 1))[shares.argmin()]
    column = np.argmax(np.ptp(scores[pair], axis=0) * np.linalg.norm(slopes, axis=1))
    name = str(posterior.columns[column])
    gap = np.ptp(values[pair, column])
    low, high = (precisely(value, gap) for value in np.sort(values[pair, column]))
    detail = (
        f"Members with {low} and with {high} read much alike, and those between them do not. "
        "The estimate's spread holds one mode alone. "
        "Run it again with a prior on either side, or add a sensor that tells them apart."
    )
    return [
        Finding(
            "bad", f"There may be a second solution, with another mode of {name}.", detail, "solutions", name
        )
    ]


def _split(result: Result, posterior: pd.DataFrame) -> list[Finding]:
    """Look for a parameter in which the members form two groups."""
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
            detail = f"Of the members, {groups[0]} and {groups[1]}. Their mean is neither."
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
