"""Check what the readings have said about the estimated parameters."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.reports.checks.estimates import posterior_members
from neural_enkf.reports.checks.finding import Finding, Grade
from neural_enkf.reports.wording import MOST_NAMES, estimate, listed, precisely, quantity
from neural_enkf.runs.cases.priors import Gaussian
from neural_enkf.runs.results import Result

UNDETERMINED = 0.7  # a parameter that keeps more than this share of its prior's spread is not determined
COLLAPSED = 1e-7  # and one that keeps less than this has no spread to speak of
STRONG_CORRELATION = 0.9  # above this, the data fix a combination of two parameters better than either
MISSED = 3  # an estimate misses a known value that is more than this many spreads away
NEAR_BOUND = 2  # spreads: an estimate that the readings have moved this near to a bound rests on it
ON_BOUND = 0.02  # so does one within this share of the prior's spread, however small its own is
PULLED_FROM = 0.25  # or within this share, if a plain fit would move it to the bound
OUTSIDE_PRIOR = 3.5  # of the prior's standard deviations
PARTS_DISAGREE = 4  # times what their spreads allow for


class Estimate(NamedTuple):
    """One parameter's estimate, with any prior, and the spreads by which a plain fit would move it."""

    name: str
    value: float
    spread: float
    unit: str
    prior: Gaussian | None
    shift: float

    @property
    def words(self) -> str:
        return estimate(self.value, self.spread, self.unit)


def check_parameters(result: Result, table: pd.DataFrame, shifts: np.ndarray) -> list[Finding]:
    """Return what speaks against each of a run's estimates.

    Args:
        result: The run.
        table: What `estimates_table` returns.
        shifts: How many spreads a plain fit to all readings would move each estimate. It may be empty.
    """
    if not result.estimated:
        return []
    kept_shares = table["posterior spread"] / table["prior spread"]
    findings = []
    for index, (name, row) in enumerate(table.iterrows()):
        found = Estimate(
            name=name,
            value=row.posterior,
            spread=row["posterior spread"],
            unit=result.units.get(name, ""),
            prior=result.priors.get(name),
            shift=shifts[index] if shifts.size else 0.0,
        )
        if not kept_shares[name] > COLLAPSED:
            findings.append(_collapsed(found))
        findings += _on_bound(found) or _outside_prior(found)
        findings += _missed(found, result.true_value(name))
        if not (found.prior and found.prior.drift):
            findings += _disagreeing_parts(found, _parts(result, name))
    findings += _undetermined(kept_shares[kept_shares > UNDETERMINED])
    return _shortened(findings + _correlated(posterior_members(result)))


def all_determined(table: pd.DataFrame) -> Finding:
    """Return what is said of the estimates if nothing speaks against them."""
    kept_shares = table["posterior spread"] / table["prior spread"]
    detail = f"None keeps over {np.ceil(100 * kept_shares.max()):.0f}% of its prior's spread."
    return Finding("good", "The data determined every parameter.", detail, "determined")


def _shortened(findings: list[Finding]) -> list[Finding]:
    """Keep the first few findings of each check and grade, and name the others' subjects in one more."""
    groups: dict[tuple[str, Grade], list[Finding]] = {}
    for finding in findings:
        groups.setdefault((finding.check, finding.grade), []).append(finding)
    kept = []
    for (check, grade), group in groups.items():
        kept += group[:MOST_NAMES]
        others = list(dict.fromkeys(name for each in group[MOST_NAMES:] for name in each.subject.split(", ")))
        if others:
            kept.append(Finding(grade, f"The same goes for {listed(others)}.", "", check, ", ".join(others)))
    return kept


def _collapsed(found: Estimate) -> Finding:
    detail = f"It is {found.words}. All members have come to one value, so this is no error bar."
    return Finding("bad", f"The spread of {found.name} is zero.", detail, "spread", found.name)


def _on_bound(found: Estimate) -> list[Finding]:
    """Say so if the readings have pushed an estimate against a bound of its prior."""
    prior = found.prior
    if prior is None:
        return []
    median = prior.values(np.zeros(1))[0]
    for side, bound in (("lower", prior.low), ("upper", prior.high)):
        if bound is None:
            continue
        distance = abs(found.value - bound)
        is_near = distance <= max(NEAR_BOUND * found.spread, ON_BOUND * prior.spread)
        to_bound = np.sign(bound - median) * found.shift * found.spread
        is_pulled_to_it = (
            distance - to_bound < NEAR_BOUND * found.spread and distance < PULLED_FROM * prior.spread
        )
        if not (is_near or is_pulled_to_it) or distance > abs(median - bound) / 2:
            continue
        headline = (
            f"The estimate of {found.name} rests on its {side} bound, {quantity(bound, found.unit, 'g')}."
        )
        detail = f"It is {found.words}, and the bound has set that as much as the readings. "
        if bound == 0:  # which is nearly always a law of nature, and no guess
            return [Finding("open", headline, detail + "Quote it as a limit.", "bound", found.name)]
        return [
            Finding("bad", headline, detail + "Widen the prior, or quote it as a limit.", "bound", found.name)
        ]
    return []


def _outside_prior(found: Estimate) -> list[Finding]:
    if found.prior is None:
        return []
    score = abs(found.prior.scores(np.array([found.value]))[0])
    if not score > OUTSIDE_PRIOR or found.prior.zero_every:
        return []
    detail = (
        f"It is {found.words}, which is {score:.2g} of the prior's standard deviations out. "
        "Either the prior is wrong and holds it back, or it makes up for a fault of the model or of a sensor."
    )
    return [
        Finding("bad", f"The estimate of {found.name} is far outside its prior.", detail, "prior", found.name)
    ]


def _missed(found: Estimate, truth: float | None) -> list[Finding]:
    if truth is None or abs(found.value - truth) <= MISSED * found.spread:
        return []
    detail = f"It is {found.words}, and should be {precisely(truth, found.spread)}."
    return [
        Finding("bad", f"The estimate of {found.name} misses its known value.", detail, "truth", found.name)
    ]


def _parts(result: Result, name: str) -> pd.DataFrame:
    """Return a parameter's value and spread from parts of the record, with a row under words for each part.

    Where the method has fitted no parts, its estimate at half time is that of the first half.
    """
    states = result.states
    if "part_estimate" in states and name in states.fitted_parameter.values:
        own = states[["part_estimate", "part_spread"]].sel(fitted_parameter=name)
        parts = pd.DataFrame(
            {"value": own.part_estimate.values, "spread": own.part_spread.values}, own.part.values
        )
        return parts.dropna()
    history = pd.DataFrame(states[name].values[:, 1])
    chosen = history.iloc[[(len(history) - 1) // 2, -1]].set_axis(["the first half", "the whole record"])
    return pd.DataFrame({"value": chosen.mean(axis=1), "spread": chosen.std(axis=1)})


def _disagreeing_parts(found: Estimate, parts: pd.DataFrame) -> list[Finding]:
    """Name the two parts that disagree most. That is bad unless the estimate's spread allows for both."""
    parts = parts[parts.spread > 0]
    if len(parts) < 2:
        return []
    values = parts.value.to_numpy()
    spreads = parts.spread.to_numpy()
    gaps = (values[:, None] - values) / np.hypot(spreads[:, None], spreads)
    if gaps.max() <= PARTS_DISAGREE:
        return []
    pair = sorted(np.unravel_index(gaps.argmax(), gaps.shape))
    sides = [f"{estimate(values[i], spreads[i], found.unit)} from {parts.index[i]}" for i in pair]
    is_allowed_for = np.all(np.abs(values - found.value) <= PARTS_DISAGREE * np.hypot(spreads, found.spread))
    detail = f"It is {sides[0]}, and {sides[1]}. The estimate, {found.words}, "
    detail += "allows for that." if is_allowed_for else "does not allow for that."
    headline = f"Parts of the record disagree about {found.name}."
    return [Finding("open" if is_allowed_for else "bad", headline, detail, "parts", found.name)]


def _undetermined(kept_shares: pd.Series) -> list[Finding]:
    """Name each of these parameters. Their error bars are honest, so that is no fault of the run."""
    findings = []
    for name, share in kept_shares.items():
        size = f"{share:.0%} of" if share < 1 else "as large as"
        detail = f"Its spread is {size} the prior's, so its estimate says little more than you assumed."
        findings.append(
            Finding("open", f"The data did not determine {name}.", detail, "determined", str(name))
        )
    return findings


def _correlated(posterior: pd.DataFrame) -> list[Finding]:
    """Name each pair of parameters that is strongly correlated."""
    correlations = correlations_of(posterior).to_numpy()
    findings = []
    for row, column in np.argwhere(np.triu(np.abs(correlations) > STRONG_CORRELATION, 1)):
        first = posterior.columns[row]
        second = posterior.columns[column]
        headline = f"The data fix a combination of {first} and {second} better than either."
        detail = f"Their correlation is {correlations[row, column]:.2f}."
        findings.append(Finding("open", headline, detail, "correlation", f"{first}, {second}"))
    return findings


def correlations_of(members: pd.DataFrame) -> pd.DataFrame:
    """Return the correlations between the columns, however large or small their values are."""
    return ((members - members.mean()) / members.std()).corr()
