"""Check what the readings have said about the estimated parameters."""

import pandas as pd

from neural_enkf.reports.checks.finding import Finding
from neural_enkf.runs.metrics import STAGES
from neural_enkf.runs.results import Result

UNDETERMINED = 0.7  # a parameter that keeps more than this share of its prior's spread is not determined
STRONG_CORRELATION = 0.9  # above this, the data fix a combination of two parameters better than either
MISSED = 3  # an estimate misses a known value that is more than this many spreads away


def prior_members(result: Result) -> pd.DataFrame:
    """Return the parameters before any analysis, with a row per member and a column per estimated one."""
    return _members(result, 0, "forecast")


def posterior_members(result: Result) -> pd.DataFrame:
    """Return the last analysis, with a row per member that is left and a column per estimated parameter."""
    return _members(result, -1, "analysis")


def _members(result: Result, cycle_index: int, stage: str) -> pd.DataFrame:
    stage_index = STAGES.index(stage)
    columns = {name: result.states[name].values[cycle_index, stage_index] for name in result.estimated}
    return pd.DataFrame(columns).dropna()


def check_parameters(result: Result) -> list[Finding]:
    """Return what speaks against a run's estimates or, if nothing does, that they are determined."""
    if not result.estimated:
        return []
    posterior = posterior_members(result)
    kept_shares = posterior.std() / prior_members(result).std()

    findings = _undetermined(kept_shares)
    findings += _correlated(posterior)
    findings += _missed(result, posterior)
    findings += _needed_model_error(result)
    if findings:
        return findings
    detail = f"None keeps over {kept_shares.max():.0%} of its prior's spread."
    return [Finding("good", "The data determined every parameter.", detail)]


def _undetermined(kept_shares: pd.Series) -> list[Finding]:
    """Name each parameter that keeps too large a share of its prior's spread."""
    findings = []
    for name, share in kept_shares[kept_shares > UNDETERMINED].items():
        detail = (
            f"Its spread is {share:.0%} of the prior's, so its estimate says little more than you assumed."
        )
        findings.append(Finding("bad", f"The data did not determine {name}.", detail))
    return findings


def _correlated(posterior: pd.DataFrame) -> list[Finding]:
    """Name each pair of parameters that is strongly correlated."""
    correlations = posterior.corr()
    names = list(posterior.columns)
    findings = []
    for index, second in enumerate(names):
        for first in names[:index]:
            correlation = correlations.loc[second, first]
            if abs(correlation) > STRONG_CORRELATION:
                headline = f"The data fix a combination of {first} and {second} better than either."
                findings.append(Finding("open", headline, f"Their correlation is {correlation:.2f}."))
    return findings


def _missed(result: Result, posterior: pd.DataFrame) -> list[Finding]:
    """Name each parameter whose estimate is far from its known value."""
    findings = []
    for name in result.estimated:
        truth = result.true_value(name)
        if truth is None:
            continue
        estimate = posterior[name].mean()
        spread = posterior[name].std()
        if abs(estimate - truth) > MISSED * spread:
            detail = f"It is {estimate:.4g} ± {spread:.2g}, and should be {truth:.4g}."
            findings.append(Finding("bad", f"The estimate of {name} misses its known value.", detail))
    return findings


def _needed_model_error(result: Result) -> list[Finding]:
    """Say so if the run added model error in any cycle."""
    if "model_error" not in result.states:
        return []
    largest = float(result.states.model_error.fillna(0).max())
    if largest == 0:
        return []
    detail = f"It was up to {largest:.1%}. An estimate may then make up for the model's faults."
    return [Finding("open", "The model needed model error to follow the readings.", detail)]
