"""Check whether a run's band, which should hold the truth 90% of the time, can be trusted."""

from typing import NamedTuple

import numpy as np

from neural_enkf.reports.checks.events import FEWEST_READINGS
from neural_enkf.reports.checks.evidence import field_with_truth, rms
from neural_enkf.reports.checks.finding import Finding, Grade
from neural_enkf.reports.checks.holdouts import TOO_NARROW, TOO_WIDE, Holdout
from neural_enkf.reports.wording import MOST_NAMES, listed
from neural_enkf.runs.results import Result

TINY_SPREAD = 1e-300  # stands for a spread of zero in a division


class BandTest(NamedTuple):
    """The outcome of one test of the band, with words for where it was made and a sentence of numbers."""

    place: str
    subject: str
    detail: str
    is_narrow: bool
    is_doubtful: bool
    is_wide: bool


def check_band(result: Result, holdouts: list[Holdout]) -> Finding:
    """Test the band at each group of unused readings, and against any truth. The worst test decides."""
    tests = []
    for holdout in holdouts:
        # A band that misses even the readings that made it is too narrow; one that holds them proves nothing.
        if holdout.is_narrow or (holdout.kind != "used" and holdout.count >= FEWEST_READINGS):
            tests.append(_test_against_readings(holdout))
    field = field_with_truth(result)
    if field and not np.isnan(result.average("spread", field)):
        tests.append(_test_against_truth(result, field))
    if not tests:
        advice = "Too few readings are left to test it: withhold a sensor, or set forecast_to."
        return Finding("open", "It is not known whether the band can be trusted.", advice, "band")

    narrow = [test for test in tests if test.is_narrow]
    doubtful = [test for test in tests if test.is_doubtful]
    grade: Grade = "open"
    advice = ""
    if narrow:
        grade = "bad"
        headline = f"The band cannot be trusted: it is too narrow at {listed(test.place for test in narrow)}."
        advice = "Check each sensor and its sigma, and add members or model error."
    elif doubtful:
        places = listed(test.place for test in doubtful)
        headline = f"The band misses some of what happens at {places}."
    elif all(test.is_wide for test in tests):
        headline = "The band is safe, but wider than it need be."
    else:
        grade = "good"
        headline = "The band can be trusted."
        advice = "" if field else "An error that no sensor sees is not in it."

    deciding = narrow or doubtful
    sentences = [test.detail for test in (deciding or tests)[:MOST_NAMES]]
    subject = ", ".join(dict.fromkeys(test.subject for test in deciding))
    return Finding(grade, headline, " ".join([*sentences, advice]).strip(), "band", subject)


def _test_against_truth(result: Result, field: str) -> BandTest:
    """Compare a field's RMSE with its spread."""
    ratio = result.average("rmse", field) / max(result.average("spread", field), TINY_SPREAD)
    detail = f"The RMSE of {field} is {ratio:.2g} times its spread."
    return BandTest(f"the field {field}", field, detail, ratio > TOO_NARROW, False, ratio < TOO_WIDE)


def _test_against_readings(holdout: Holdout) -> BandTest:
    detail = (
        f"At {holdout.place}, the 90% band with the noise holds {holdout.coverage_words}. "
        f"The error is {rms(holdout.normalised_errors):.2g} times what it allows for."
    )
    missed = [event.sentence for event in holdout.events if event.is_missed]
    detail = " ".join([detail, *missed[:1]])
    return BandTest(
        holdout.place, holdout.subject, detail, holdout.is_narrow, holdout.is_doubtful, holdout.is_wide
    )
