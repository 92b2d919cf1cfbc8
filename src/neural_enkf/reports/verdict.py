"""What a run's numbers say, in plain words. docs/report.md gives the rules."""

from neural_enkf.reports.checks.band import check_band
from neural_enkf.reports.checks.evidence import evidence_of
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.checks.gain import check_gain
from neural_enkf.reports.checks.parameters import check_parameters
from neural_enkf.reports.checks.sensors import check_sensors, straying_sensors
from neural_enkf.runs.results import Result


def verdict(result: Result) -> list[Finding]:
    """Return the findings of all checks of a run, in the order in which a report shows them."""
    evidence = evidence_of(result)
    straying = straying_sensors(evidence)
    # A faulty sensor would hide the gain at the others.
    sound_evidence = None if evidence is None else evidence.ignoring(straying)

    findings = _check_status(result)
    findings.append(check_gain(result, sound_evidence))
    findings.append(check_band(result, evidence))
    if evidence is not None:
        findings += check_sensors(result, evidence, straying)
    findings += check_parameters(result)
    return findings


def _check_status(result: Result) -> list[Finding]:
    """Say so if the run has not reached its end."""
    attributes = result.states.attrs
    if result.diverged:
        headline = f"The run diverged in cycle {attributes['diverged_cycle']}."
        return [Finding("bad", headline, attributes["diverged_cause"])]
    if attributes["status"] != "complete":
        return [Finding("open", f"The run is {attributes['status']}.")]
    return []
