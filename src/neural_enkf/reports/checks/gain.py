"""Check whether a run is better than its baseline: the same members, run without assimilation."""

import numpy as np

from neural_enkf.reports.checks.evidence import Evidence, field_with_truth, rms
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.runs.results import Result

BETTER = 0.8  # a run is better if its error is below this share of the baseline's
WORSE = 1.1  # and worse if its error is above this share


def check_gain(result: Result, evidence: Evidence | None) -> Finding:
    """Compare the run with its baseline, against the truth if there is one, and otherwise at the readings.

    Args:
        result: The run.
        evidence: Its errors at the readings that are to count, or None if it has none.
    """
    baseline = result.baseline()
    if not result.experiment.method.assimilates:
        return Finding("open", "This run assimilates nothing.")
    if baseline is None:
        return Finding(
            "open",
            "It is not known whether this is better than no assimilation.",
            "With baseline: true in the case, the same members also run without it, at the end.",
        )
    field = field_with_truth(result)
    if field:
        return _graded(
            f"The RMSE of {field} against the truth is",
            result.average("rmse", field),
            baseline.average("rmse", field),
        )
    if evidence is None:
        return Finding("open", "This run does not hold what the members read at the sensors.")
    return _gain_at_readings(evidence, _baseline_errors(result, baseline))


def _baseline_errors(result: Result, baseline: Result) -> np.ndarray:
    """Return the baseline's errors in sigmas, as (sensor, time), with NaN where it has stopped."""
    states = result.states
    forecasts = baseline.states.isel(stage=0)
    if result.experiment.method.reruns:
        mean = forecasts.trace.mean("member").reindex(trace_time=states.trace_time)
        errors = (states.trace_observation - mean) / states.trace_observation_sigma
        return errors.values
    mean = forecasts.predicted.mean("member").reindex(cycle=states.cycle)
    errors = (states.observation - mean.values) / states.observation_sigma
    return errors.values.T


def _gain_at_readings(evidence: Evidence, baseline_errors: np.ndarray) -> Finding:
    """Compare at the readings that the members had not used or, if there are none, at those they used."""
    if evidence.unseen.any():
        judged = evidence.unseen
        subject = "At readings that the members had not used, their error in sigmas is"
        caveat = ""
    else:
        judged = ~np.isnan(evidence.errors)
        subject = "At the readings that were used, the error in sigmas is"
        caveat = " That is a fit, and no independent test: withhold a sensor, or set forecast_to."
    judged = judged & ~np.isnan(baseline_errors)
    if not judged.any():
        return Finding("open", "No reading tells whether this is better than no assimilation.")
    return _graded(subject, rms(evidence.errors[judged]), rms(baseline_errors[judged]), caveat)


def _graded(subject: str, error: float, baseline_error: float, caveat: str = "") -> Finding:
    """Grade an error, which the words `subject` introduce. A gain with a caveat stays open."""
    detail = f"{subject} {error:.3g}, and {baseline_error:.3g} without assimilation.{caveat}"
    if error < BETTER * baseline_error:
        return Finding("open" if caveat else "good", "Better than no assimilation.", detail)
    if error > WORSE * baseline_error:
        return Finding("bad", "Worse than no assimilation.", detail)
    return Finding("bad", "Not clearly better than no assimilation.", detail)
