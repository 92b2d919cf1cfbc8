"""What a set of trials allows a user to quote, in plain words. docs/trials.md gives the rules."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.checks.parameters import UNDETERMINED
from neural_enkf.reports.trials.tables import errors_in_spreads
from neural_enkf.runs.metrics import BAND
from neural_enkf.runs.trials.design import Trial

NOMINAL = 0.9  # the share of the truths that an interval claims to hold
PROVED = 0.01  # a fault is proved if a sound method would show as much of it with less than this probability
SUSPECTED = 0.05
FEWEST_TRIALS = 20  # with fewer, even a full count allows a coverage of little over 80%
LEAST_BIAS = 0.3  # spreads; a smaller bias costs an interval less than 2% of its coverage
TOO_WIDE = 0.5  # an interval is wider than it need be if its errors are below this share of its spreads
LEAST_BAND_COVERAGE = 0.8  # of a band that may be quoted
MOST_MESSAGES = 3  # kinds of failure or warning that are named


def advice(
    trials: Sequence[Trial], estimates: pd.DataFrame, summary: pd.DataFrame, readings: pd.DataFrame
) -> list[Finding]:
    """Return the findings of a set of trials.

    Args:
        trials: The trials.
        estimates: Their `estimates_table`.
        summary: Its `summary_table`.
        readings: Their `readings_summary`.
    """
    findings = _on_failures(trials)
    for name, row in summary.iterrows():
        errors = errors_in_spreads(estimates[estimates.parameter == name])
        findings.append(_on_parameter(str(name), row, errors))
    findings += [_on_band(str(name), row) for name, row in readings.iterrows()]
    return findings + _on_warnings(trials)


def _on_failures(trials: Sequence[Trial]) -> list[Finding]:
    failures = [[trial.failure] for trial in trials if trial.failure]
    if not failures:
        return []
    detail = f"Each counts as an interval that missed its truth. {_commonest(failures)}"
    return [Finding("bad", f"{len(failures)} of the {len(trials)} trials failed.", detail)]


def _on_warnings(trials: Sequence[Trial]) -> list[Finding]:
    warnings = [trial.warnings for trial in trials if trial.warnings]
    if not warnings:
        return []
    return [
        Finding("open", f"{len(warnings)} of the {len(trials)} trials gave warnings.", _commonest(warnings))
    ]


def _commonest(messages_of_trials: Iterable[list[str]]) -> str:
    """Word the commonest messages. Two that differ only in their numbers are of one kind."""
    counts: Counter[str] = Counter()
    examples: dict[str, str] = {}
    for messages in messages_of_trials:
        kinds = {re.sub(r"[-+]?\d[\d.,e+-]*", "", message): message for message in messages}
        counts.update(list(kinds))
        examples = kinds | examples
    return " ".join(f'In {count}: "{examples[kind]}".' for kind, count in counts.most_common(MOST_MESSAGES))


def _on_parameter(name: str, row: pd.Series, errors: pd.Series) -> Finding:
    """Judge one parameter by its row of the summary, and by its `errors` in spreads."""
    if not row["trials"]:
        detail = "Nature has no parameter of that name. Give it one, under known, to have it judged."
        return Finding("open", f"There is no truth to judge {name} by.", detail)
    count = (
        f"Its 90% interval held the truth in {row['covered']:.0f} of {row['trials']:.0f} trials, so the true "
        f"coverage is likely between {row['coverage low']:.0%} and {row['coverage high']:.0%}."
    )
    if errors.empty:
        return Finding("bad", f"Do not quote {name}: no trial gave an estimate.", count)
    chance_of_so_few = stats.binom.cdf(row["covered"], row["trials"], NOMINAL)
    share = row["share of the prior's"]
    narrowing = f"Its spread is typically {row['spread']:.3g}, which is {share:.1%} of the prior's."

    if _is_biased(row, errors.size):
        side = "high" if row["bias in spreads"] > 0 else "low"
        detail = (
            f"It is too {side} by {abs(row['bias in spreads']):.2g} spreads on average, and its mean error "
            f"is {row['bias']:+.3g}. {count} {_widening(errors)}"
        )
        return Finding("bad", f"Do not quote {name} as it is: the estimate is biased.", detail)
    if chance_of_so_few < PROVED:
        cause = "its interval is too narrow"
        if stats.binom.cdf(row["covered"], errors.size, NOMINAL) >= PROVED:
            cause = "too many trials failed"
        return Finding("bad", f"Do not quote {name} as it is: {cause}.", f"{count} {_widening(errors)}")
    if share > UNDETERMINED:
        detail = f"{narrowing} The interval repeats what you assumed. {count}"
        return Finding("bad", f"Do not quote {name} as measured: the data do not determine it.", detail)
    if row["trials"] < FEWEST_TRIALS or chance_of_so_few < SUSPECTED:
        detail = f"{count} {narrowing} Run more trials; those that are done are kept."
        return Finding("open", f"It is not yet known whether the interval of {name} holds.", detail)
    if np.sqrt(np.mean(errors**2)) < TOO_WIDE:
        narrowing += " The interval is wider than it need be."
    return Finding("good", f"You may quote {name} with its 90% interval.", f"{count} {narrowing}")


def _is_biased(row: pd.Series, count: int) -> bool:
    """Test the mean error in spreads against zero, by Student's t."""
    bias = abs(row["bias in spreads"])
    if count < 2 or bias < LEAST_BIAS:
        return False
    return bool(bias > stats.t.isf(PROVED / 2, count - 1) * row["its standard error"])


def _widening(errors: pd.Series) -> str:
    factor = np.quantile(errors.abs(), NOMINAL, method="higher") / BAND
    if not 1 < factor < np.inf:
        return ""
    return f"An interval {factor:.2g} times as wide would have held 90% of the results."


def _on_band(name: str, row: pd.Series) -> Finding:
    """Judge the band at one kind of unused readings, such as "later p"."""
    kind, _, variable = name.partition(" ")
    where = "at the withheld sensors" if kind == "withheld" else "beyond the last analysis"
    subject = f"the 90% band of {variable} {where}"
    detail = (
        f"With the sensors' noise, it held {row['coverage']:.0%} of the readings, and "
        f"{row['in the worst trial']:.0%} in the worst trial. Its CRPS is {row['CRPS']:.3g}"
    )
    prior_crps = row["with no assimilation"]
    detail += "." if np.isnan(prior_crps) else f", and {prior_crps:.3g} with no assimilation."

    if row["coverage"] < LEAST_BAND_COVERAGE and row["trials"] > 1:
        margin = stats.t.isf(PROVED, row["trials"] - 1) * row["its standard error"]
        if row["coverage"] + margin < NOMINAL:
            return Finding("bad", f"Do not quote {subject}: it is too narrow.", detail)
    if row["CRPS"] > prior_crps:
        return Finding("bad", f"Do not quote {subject}: it is no better than the prior's.", detail)
    if row["trials"] < FEWEST_TRIALS or row["coverage"] < LEAST_BAND_COVERAGE:
        return Finding("open", f"It is not yet known whether {subject} holds.", f"{detail} Run more trials.")
    return Finding("good", f"You may quote {subject}.", detail)
