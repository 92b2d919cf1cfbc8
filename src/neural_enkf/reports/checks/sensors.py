"""Check the sensors against the model and against each other."""

import numpy as np
import pandas as pd

from neural_enkf.reports.checks.evidence import FEWEST_FOR_NOISE, Evidence, rms
from neural_enkf.reports.checks.faults import Fault, fault_finding, fitted_faults
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.checks.misfit import Misfit
from neural_enkf.reports.checks.wiring import wiring_faults
from neural_enkf.reports.wording import MOST_NAMES, listed, quantity
from neural_enkf.runs.results import Result

# A sensor's usual error is this quantile of its normalised errors: it is that far off for 40% of the time.
USUAL_QUANTILE = 0.6
# A sensor strays if its usual error is above this, and also this many times the median of the others'.
STRAYS = 3.0
FEWEST_SENSORS = 3  # of two that disagree, either may be the wrong one
NOISY = 1.3  # times its sigma, beyond chance
VERY_NOISY = 2.0


def straying_sensors(evidence: Evidence | None) -> list[int]:
    """Return the indices of the sensors that are far off for much of the time, while the others are not."""
    if evidence is None:
        return []
    errors = pd.DataFrame(evidence.normalised_errors / np.maximum(evidence.noise_ratios, 1)[:, None])
    usual_errors = errors.quantile(USUAL_QUANTILE, axis=1, interpolation="lower").dropna()
    if usual_errors.size < FEWEST_SENSORS:
        return []
    straying = []
    for sensor in usual_errors.index[usual_errors > STRAYS]:
        median_of_others = usual_errors.drop(sensor).median()
        if usual_errors[sensor] > STRAYS * median_of_others:
            straying.append(sensor)
    return straying


def check_sensors(result: Result, evidence: Evidence, misfit: Misfit) -> list[Finding]:
    """Name the sensors that have a fault, stray for no known cause, are noisy, or gave no reading."""
    findings, faulty = wiring_faults(evidence)
    straying = []
    if not findings:  # such a fault has pulled the fit too far for any other to be told
        for fault in fitted_faults(evidence, misfit):
            distance = _distance(result, evidence, fault)
            findings.append(fault_finding(evidence, fault, result.units.get("time", ""), distance))
            faulty.update(trace.sensor for trace in fault.traces)
        straying = [sensor for sensor in straying_sensors(evidence) if sensor not in faulty]
    findings += [_disagreement(evidence, sensor) for sensor in straying[:MOST_NAMES]]
    if straying[MOST_NAMES:]:
        others = evidence.names[straying[MOST_NAMES:]]
        findings.append(
            Finding("bad", f"The same goes for {listed(others)}.", "", "sensor", ", ".join(others))
        )
    findings += _noisy(evidence, faulty)

    silent = evidence.names[~evidence.present.any(axis=1)]
    if silent.size:
        findings.append(
            Finding(
                "open", f"No usable reading came from {listed(silent)}.", "", "readings", ", ".join(silent)
            )
        )
    if evidence.names.size - silent.size < FEWEST_SENSORS:
        findings.append(
            Finding("open", "There are too few sensors to check them against each other.", check="readings")
        )
    return findings or [Finding("good", "No sensor stands out from the rest.", check="sensor")]


def _distance(result: Result, evidence: Evidence, fault: Fault) -> str:
    """Return words for how far a front goes in a misplaced sensor's time, or "" if it is unknown.

    The speed is that of the model's first front, from this sensor to the next on a line.
    """
    states = result.states
    if fault.kind != "place" or "sensor_x" not in states or "sensor_y" in states:
        return ""
    departures = np.nan_to_num(np.abs(evidence.plain_mean - evidence.plain_mean[:, :1]))
    arrivals = evidence.times[np.argmax(departures > departures.max(axis=1, keepdims=True) / 5, axis=1)]
    sensor = fault.traces[0].sensor
    ways = np.abs(states.sensor_x.values - states.sensor_x.values[sensor])
    waits = np.abs(arrivals - arrivals[sensor])
    others = np.flatnonzero((ways > 0) & (waits > 0) & (evidence.variables == evidence.variables[sensor]))
    if not others.size:
        return ""
    nearest = others[ways[others].argmin()]
    return "about " + quantity(fault.size * ways[nearest] / waits[nearest], result.units.get("x", ""), ".2g")


def _disagreement(evidence: Evidence, sensor: int) -> Finding:
    errors = (evidence.readings[sensor] - evidence.mean[sensor]) / evidence.sigma[sensor]
    detail = (
        f"It reads {np.nanmean(errors):+.3g} sigmas from the members on average, "
        f"and {rms(errors):.3g} in RMS. No single fault explains that. Check its place, unit, zero and sigma."
    )
    name = str(evidence.names[sensor])
    return Finding("bad", f"The sensor {name} disagrees with the rest.", detail, "sensor", name)


def _noisy(evidence: Evidence, faulty: set[int]) -> list[Finding]:
    """Name the sensors whose readings scatter by more than their sigma, unless they are `faulty` anyway."""
    counts = np.maximum(evidence.present.sum(axis=1), FEWEST_FOR_NOISE)
    noisy = np.flatnonzero(evidence.noise_ratios > NOISY + 6 / np.sqrt(counts))
    noisy = np.setdiff1d(noisy, np.array(list(faulty), int))
    if not noisy.size:
        return []
    ratio = float(np.median(evidence.noise_ratios[noisy]))
    names = evidence.names[noisy]
    headline = f"At {listed(names)}, the noise is {ratio:.2g} times the sigma."
    detail = "Raise the sigma by that factor, since no band can hold such readings."
    return [Finding("bad" if ratio > VERY_NOISY else "open", headline, detail, "noise", ", ".join(names))]
