"""What a run's numbers say, in plain words. docs/report.md gives the rules."""

from pathlib import Path

import pandas as pd

from neural_enkf.reports.checks.band import check_band
from neural_enkf.reports.checks.estimates import estimates_table
from neural_enkf.reports.checks.evidence import evidence_of
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.checks.gain import check_gain
from neural_enkf.reports.checks.holdouts import check_holdouts, holdouts_of
from neural_enkf.reports.checks.members import check_members
from neural_enkf.reports.checks.misfit import misfit_of
from neural_enkf.reports.checks.model import check_model
from neural_enkf.reports.checks.parameters import all_determined, check_parameters
from neural_enkf.reports.checks.sensors import check_sensors
from neural_enkf.reports.checks.solutions import check_solutions
from neural_enkf.runs.results import Result
from neural_enkf.support.atomic import write_text


def verdict(result: Result) -> list[Finding]:
    """Return the findings of all checks of a run, in the order in which a report shows them."""
    evidence = evidence_of(result)
    estimates = estimates_table(result)
    misfit = misfit_of(result, evidence, estimates)
    holdouts = [] if evidence is None else holdouts_of(evidence, result.units.get("time", ""))
    of_sensors = [] if evidence is None else check_sensors(result, evidence, misfit)
    suspects = [
        name for each in of_sensors if each.check == "sensor" for name in each.subject.split(", ") if name
    ]

    findings = [
        *_check_status(result),
        check_gain(result, holdouts),
        check_band(result, holdouts),
        *of_sensors,
    ]
    findings += check_holdouts(holdouts)
    findings += check_model(result, evidence, estimates, suspects)
    findings += check_members(result, evidence, estimates)
    of_parameters = check_solutions(result, evidence) + check_parameters(result, estimates, misfit.shifts)
    # Narrow spreads are good news only if nothing has cast a doubt on them.
    is_clean = not of_parameters and all(finding.grade != "bad" for finding in findings)
    if result.estimated and is_clean:
        return [*findings, all_determined(estimates)]
    return findings + of_parameters


def write_verdict(findings: list[Finding], folder: Path) -> None:
    """Write verdict.csv into a run's folder, with a row for each line of the page's verdict."""
    rows = [
        (each.check, each.subject, each.grade, f"{each.headline} {each.detail}".strip()) for each in findings
    ]
    table = pd.DataFrame(rows, columns=["check", "subject", "grade", "text"])
    write_text(folder / "verdict.csv", table.to_csv(index=False))


def _check_status(result: Result) -> list[Finding]:
    """Say so if the run has not reached its end."""
    attributes = result.states.attrs
    if result.diverged:
        headline = f"The run diverged in cycle {attributes['diverged_cycle']}."
        return [Finding("bad", headline, attributes["diverged_cause"], "status")]
    if attributes["status"] != "complete":
        return [Finding("open", f"The run is {attributes['status']}.", check="status")]
    return []
