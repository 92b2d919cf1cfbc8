"""Check whether a run is better than its baseline: the same members, run without assimilation."""

from typing import NamedTuple

import numpy as np

from neural_enkf.reports.checks.evidence import field_with_truth
from neural_enkf.reports.checks.finding import Finding, Grade
from neural_enkf.reports.checks.holdouts import BETTER, WORSE, Holdout
from neural_enkf.reports.wording import MOST_NAMES, listed, quantity
from neural_enkf.runs.results import Result

NEAR_THE_NOISE = 2  # sigmas: a smaller error leaves little to gain


class Comparison(NamedTuple):
    """One comparison with the baseline.

    Attributes:
        place: Words for where it was made.
        subject: The name of its sensor or its variable.
        sentence: Its numbers.
        is_better: Whether the run is clearly better.
        is_worse: Whether it is clearly worse.
        has_room: Whether the run's error is so far above the noise that it could have been clearly less.
    """

    place: str
    subject: str
    sentence: str
    is_better: bool
    is_worse: bool
    has_room: bool


def check_gain(result: Result, holdouts: list[Holdout]) -> Finding:
    """Compare the run with its baseline, at the unused readings and against any truth. The worst decides."""
    baseline = result.baseline()
    if not result.experiment.method.assimilates:
        return Finding("open", "This run assimilates nothing.", check="gain")
    if baseline is None:
        advice = "With baseline: true in the case, the same members also run without it, at the end."
        return Finding("open", "It is not known whether this is better than no assimilation.", advice, "gain")

    holdouts = [holdout for holdout in holdouts if not np.isnan(holdout.baseline_error)]
    field = field_with_truth(result)
    kinds = ("withheld", "later") if field else ("withheld", "later", "forecast")
    comparisons = [_at_readings(holdout) for holdout in holdouts if holdout.kind in kinds]
    if field:
        comparisons.append(_against_truth(result, baseline, field))
    if comparisons:
        return _graded(comparisons)

    if not holdouts:
        return Finding("open", "No reading tells whether this is better than no assimilation.", check="gain")
    fit = _graded([_at_readings(holdout) for holdout in holdouts])
    detail = f"{fit.detail} That is a fit, and no independent test: withhold a sensor, or set forecast_to."
    return fit._replace(grade="bad" if fit.grade == "bad" else "open", detail=detail)


def _at_readings(holdout: Holdout) -> Comparison:
    sentence = (
        f"At {holdout.place}, the error in sigmas is {holdout.error:.3g}, "
        f"and {holdout.baseline_error:.3g} without assimilation."
    )
    has_room = holdout.error > NEAR_THE_NOISE
    return Comparison(holdout.place, holdout.subject, sentence, holdout.is_better, holdout.is_worse, has_room)


def _against_truth(result: Result, baseline: Result, field: str) -> Comparison:
    error = result.average("rmse", field)
    baseline_error = baseline.average("rmse", field)
    unit = result.units.get(field, "")
    sentence = (
        f"The RMSE of {field} against the truth is {quantity(error, unit)}, "
        f"and {quantity(baseline_error, unit)} without assimilation."
    )
    is_better = error < BETTER * baseline_error
    return Comparison(f"the field {field}", field, sentence, is_better, error > WORSE * baseline_error, True)


def _graded(comparisons: list[Comparison]) -> Finding:
    worse = [each for each in comparisons if each.is_worse]
    no_better = [each for each in comparisons if each.has_room and not each.is_better]
    has_gain = any(each.is_better for each in comparisons)

    grade: Grade
    if worse:
        grade = "bad"
        headline = f"Worse than no assimilation, at {listed(each.place for each in worse)}."
    elif not has_gain:
        grade = "bad" if no_better else "open"
        headline = "Not clearly better than no assimilation."
    elif no_better:
        grade = "open"
        headline = f"Not clearly better than no assimilation, at {listed(each.place for each in no_better)}."
    else:
        grade = "good"
        headline = "Better than no assimilation."

    deciding = worse or no_better
    shown = deciding + [each for each in comparisons if each not in deciding]
    detail = " ".join(each.sentence for each in shown[:MOST_NAMES])
    return Finding(
        grade, headline, detail, "gain", ", ".join(dict.fromkeys(each.subject for each in deciding))
    )
