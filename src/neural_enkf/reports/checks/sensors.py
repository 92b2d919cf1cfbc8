"""Check the sensors against each other."""

import numpy as np
import pandas as pd

from neural_enkf.reports.checks.evidence import Evidence, rms
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.runs.results import Result

# A sensor's usual error is this quantile of its normalised errors: it is that far off for 40% of the time.
USUAL_QUANTILE = 0.6
# A sensor strays if its usual error is above this, and also this many times the median of the others'.
STRAYS = 3.0
FEWEST_SENSORS = 3  # of two that disagree, either may be the wrong one


def straying_sensors(evidence: Evidence | None) -> list[int]:
    """Return the indices of the sensors that are far off for much of the time, while the others are not."""
    if evidence is None:
        return []
    errors = pd.DataFrame(evidence.normalised_errors)
    usual_errors = errors.quantile(USUAL_QUANTILE, axis=1, interpolation="lower").dropna()
    if usual_errors.size < FEWEST_SENSORS:
        return []
    straying = []
    for sensor in usual_errors.index[usual_errors > STRAYS]:
        median_of_others = usual_errors.drop(sensor).median()
        if usual_errors[sensor] > STRAYS * median_of_others:
            straying.append(sensor)
    return straying


def check_sensors(result: Result, evidence: Evidence, straying: list[int]) -> list[Finding]:
    """Name the sensors that disagree with the rest, and those that gave no usable reading.

    Args:
        result: The run.
        evidence: Its errors at the readings of all sensors.
        straying: What `straying_sensors` returns for that evidence.
    """
    names = result.states.sensor_name.values
    findings = [_disagreement(names[sensor], evidence.errors[sensor]) for sensor in straying]

    is_silent = np.isnan(evidence.errors).all(axis=1)
    if is_silent.any():
        findings.append(Finding("open", f"No usable reading came from {', '.join(names[is_silent])}."))
    if np.count_nonzero(~is_silent) < FEWEST_SENSORS:
        findings.append(Finding("open", "There are too few sensors to check them against each other."))
    if not findings:
        findings.append(Finding("good", "No sensor stands out from the rest."))
    return findings


def _disagreement(name: str, errors: np.ndarray) -> Finding:
    detail = (
        f"It reads {np.nanmean(errors):+.3g} sigmas from the members on average, and "
        f"{rms(errors):.3g} in RMS. Check its place, unit, zero and sigma. "
        "The comparison with no assimilation leaves it out."
    )
    return Finding("bad", f"The sensor {name} disagrees with the rest.", detail)
