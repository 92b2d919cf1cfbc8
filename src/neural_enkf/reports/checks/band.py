"""Check whether a run's band, which should hold the truth 90% of the time, can be trusted."""

from typing import NamedTuple

import numpy as np

from neural_enkf.reports.checks.evidence import Evidence, field_with_truth, rms
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.runs.metrics import BAND
from neural_enkf.runs.results import Result

FEWEST_READINGS = 8  # of one variable; fewer are no test
LEAST_COVERAGE = 0.7  # a band that holds a smaller share of the readings is too narrow
TOO_NARROW = 2.0  # so is one whose error is more than this many times what it allows for
TOO_WIDE = 0.3  # a band is too wide if its error is less than this share of what it allows for
LARGEST_COUNTED_ERROR = 10  # a normalised error counts as at most this, so one wild reading does not decide
TINY_SPREAD = 1e-300  # stands for a spread of zero in a division


class BandTest(NamedTuple):
    """The outcome of one test of the band, with a sentence that gives its numbers."""

    detail: str
    is_narrow: bool
    is_wide: bool


def check_band(result: Result, evidence: Evidence | None) -> Finding:
    """Test the band against any truth, and against the readings of every sensor.

    Each variable has a test of its own, so that many good readings do not hide another field's bad ones.

    Args:
        result: The run.
        evidence: Its errors at the readings, or None if it has none.
    """
    field = field_with_truth(result)
    attempts = []
    if field:
        attempts.append(_test_against_truth(result, field))
    if evidence is not None:
        sensor_variables = result.states.sensor_variable.values
        for variable in dict.fromkeys(sensor_variables):
            of_variable = evidence.of_sensors(sensor_variables == variable)
            attempts.append(_test_against_readings(of_variable, variable))
    tests = [test for test in attempts if test is not None]

    if not tests:
        advice = "Too few readings are left to test it: withhold a sensor, or set forecast_to."
        return Finding("open", "It is not known whether the band can be trusted.", advice)
    detail = " ".join(test.detail for test in tests)
    if any(test.is_narrow for test in tests):
        advice = "Check each sensor and its sigma, and add members or model error."
        return Finding("bad", "The band cannot be trusted: it is too narrow.", f"{detail} {advice}")
    if all(test.is_wide for test in tests):
        return Finding("open", "The band is safe, but wider than it need be.", detail)
    if not field:
        detail += " An error that no sensor sees is not in it."
    return Finding("good", "The band can be trusted.", detail)


def _test_against_truth(result: Result, field: str) -> BandTest | None:
    """Compare a field's RMSE with its spread, or return None if the spread is not known."""
    spread = result.average("spread", field)
    if np.isnan(spread):
        return None
    if spread == 0:
        spread = TINY_SPREAD
    ratio = result.average("rmse", field) / spread
    detail = f"The RMSE of {field} is {ratio:.2g} times its spread."
    return BandTest(detail, is_narrow=ratio > TOO_NARROW, is_wide=ratio < TOO_WIDE)


def _test_against_readings(evidence: Evidence, variable: str) -> BandTest | None:
    """Test the band at the readings of one variable, or return None if they prove nothing."""
    is_independent = evidence.unseen.sum() >= FEWEST_READINGS
    if is_independent:
        judged = evidence.unseen
        which_readings = "the members had not used"
    else:
        judged = ~np.isnan(evidence.errors)
        which_readings = "were used"
    errors = evidence.normalised_errors[judged]
    if errors.size < FEWEST_READINGS:
        return None

    coverage = float(np.mean(errors <= BAND))
    # A band that misses even the readings that made it is too narrow; one that holds them proves nothing.
    if not is_independent and coverage >= LEAST_COVERAGE:
        return None

    detail = (
        f"With the sensors' noise, the 90% band holds {coverage:.0%} of {errors.size:,} readings of "
        f"{variable} that {which_readings}, and their error is {rms(errors):.2g} times what it allows for."
    )
    # Coverage is not enough: along a quiet trace most readings are inside, however badly waves are missed.
    has_large_errors = rms(np.minimum(errors, LARGEST_COUNTED_ERROR)) > TOO_NARROW
    is_narrow = coverage < LEAST_COVERAGE or has_large_errors
    # Where the spread is below the noise, small errors say more of the sigma than of the band.
    is_wide = rms(errors) < TOO_WIDE and rms(evidence.spreads[judged]) > 1
    return BandTest(detail, is_narrow, is_wide)
