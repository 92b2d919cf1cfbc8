"""Check how well the model itself fits the readings, and what was done where it does not."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from neural_enkf.reports.checks.evidence import Evidence, rms
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.wording import MOST_NAMES, listed, quantity
from neural_enkf.runs.results import Result
from neural_enkf.sensors.arrivals import ARRIVAL

SLIGHT = 0.1  # of the signal: a smaller misfit is slight
GROSS = 0.4  # and a larger one is gross
LEAST_EXCESS = 0.5  # sigmas squared, by which a misfit must exceed the noise to show a wrong model
SLOW_BLOCKS = 12  # of a trace, whose means show a slow misfit that is below the noise
LEAST_SLOW_EXCESS = 2.0  # in the same way, for those means
CHANCE = 1e-4  # that noise alone gives such a misfit
LARGE_CHANGE = 0.1  # of a total that the model keeps
NOTICEABLE_CHANGE = 0.01


def check_model(
    result: Result, evidence: Evidence | None, estimates: pd.DataFrame, suspects: list[str]
) -> list[Finding]:
    """Return what shows that the model is wrong, or that its fit has not ended.

    Args:
        result: The run.
        evidence: Its readings, or None if it has stored none.
        estimates: What `estimates_table` returns.
        suspects: The sensors whose faults may be all that is wrong.
    """
    findings = []
    if evidence is not None and evidence.used.any() and result.experiment.method.reruns:
        if "model_error" in result.states:
            findings.append(_model_error(result, evidence, estimates, suspects))
        else:
            findings += _unheeded_misfit(result, _without(evidence, suspects))
    elif len(estimates) and (estimates.systematic > 0).any():
        detail = _systematic_parts(result, estimates)
        findings.append(Finding("open", "The spreads have a systematic part.", detail, "model"))
    if result.states.attrs.get("unsettled_fit"):
        detail = "Its runs were spent, or no step helped. Check the prior, or raise the method's most_runs."
        findings.append(Finding("open", "The fit has not settled.", detail, "fit"))
    return findings + _changed_totals(result)


def misfit_share(evidence: Evidence) -> float:
    """Return the plain model's misfit beyond the noise, as a share of the used readings' own variation."""
    used = evidence.used
    readings = np.where(used, evidence.readings, np.nan)
    is_arrival = evidence.variables == ARRIVAL
    levels = np.nansum(readings, axis=1) / np.maximum(used.sum(axis=1), 1)
    levels[is_arrival] = 0  # each has but one reading
    signal = rms((readings - levels[:, None]) / evidence.sigma)
    return float(np.sqrt(max(_excess(evidence), 0)) / max(signal, 1))


def _errors(evidence: Evidence) -> np.ndarray:
    """Return the plain model's errors at the used readings, in sigmas."""
    return ((evidence.readings - evidence.plain_mean) / evidence.sigma)[evidence.used]


def _excess(evidence: Evidence) -> float:
    """Return by how much their mean square exceeds that of the noise."""
    ratios = np.broadcast_to(evidence.noise_ratios[:, None], evidence.used.shape)
    return rms(_errors(evidence)) ** 2 - rms(ratios[evidence.used]) ** 2


def _model_error(result: Result, evidence: Evidence, estimates: pd.DataFrame, suspects: list[str]) -> Finding:
    share = misfit_share(evidence)
    misfit = f"{rms(_errors(evidence)):.3g} sigmas in RMS, and beyond the noise by {share:.1%} of the signal"
    largest = float(result.states.model_error.fillna(0).max())
    if "trace_model" in result.states:
        sentences = [f"The fitted model alone misses the used readings by {misfit}."]
    else:  # an early release, which has not kept the plain runs
        sentences = [f"Even so it misses the used readings by {misfit}."]
    if largest > 0:
        sentences.append(f"Errors of up to {largest:.1%} were added to the states.")
    elif result.states.model_error.notnull().all():
        sentences.append(
            "No error was added to the fields, so their band is too narrow. That of the traces has it."
        )
    if len(estimates):
        sentences.append(_systematic_parts(result, estimates))

    size = "a slight" if share < SLIGHT else "a considerable"
    if "trace_model" not in result.states:
        size = "a"
    if share > GROSS:
        size = "a gross"
        sentences.append("The estimates may then only make up for the model's faults.")
    headline = f"The readings show {size} model error"
    if suspects:
        headline += f", or a fault of {listed(suspects)}"
    return Finding("bad" if share > GROSS else "open", f"{headline}.", " ".join(sentences), "model")


def _systematic_parts(result: Result, estimates: pd.DataFrame) -> str:
    chosen = estimates[estimates.systematic > 0]
    if chosen.empty:
        return "The spreads have no systematic part, and an estimate may make up for the model's faults."
    shares = (chosen.systematic / chosen["prior spread"]).nlargest(MOST_NAMES)
    parts = []
    for name, share in shares.items():
        size = quantity(chosen.systematic[name], result.units.get(name, ""), ".2g")
        parts.append(f"{size} for {name} ({share:.0%} of its prior's spread)")
    return f"The spreads include a systematic part: {listed(parts)}."


def _without(evidence: Evidence, names: list[str]) -> Evidence:
    """Leave out the sensors with these names, whose misfit has a line of its own."""
    is_named = np.isin(evidence.names, names)
    return replace(evidence, readings=np.where(is_named[:, None], np.nan, evidence.readings))


def _unheeded_misfit(result: Result, evidence: Evidence) -> list[Finding]:
    """A fit that takes the model for right has spreads that hold only the noise."""
    if not evidence.used.any():
        return []
    errors = _errors(evidence)
    has_fast_misfit = _is_beyond_noise(evidence, most_blocks=errors.size, least_excess=LEAST_EXCESS)
    has_slow_misfit = _is_beyond_noise(evidence, most_blocks=SLOW_BLOCKS, least_excess=LEAST_SLOW_EXCESS)
    if not result.estimated or not (has_fast_misfit or has_slow_misfit):
        return []
    detail = (
        f"It misses the used readings by {rms(errors):.3g} sigmas in RMS, and beyond the noise by "
        f"{misfit_share(evidence):.1%} of the signal. The spreads allow only for the noise."
    )
    return [
        Finding(
            "bad",
            "The model does not fit the readings, and the spreads do not allow for that.",
            detail,
            "model",
        )
    ]


def _is_beyond_noise(evidence: Evidence, most_blocks: int, least_excess: float) -> bool:
    """Return whether the errors' means over so many blocks of each trace are clearly more than noise."""
    noise = evidence.sigma * np.maximum(evidence.noise_ratios, 1)[:, None]
    errors = (evidence.readings - evidence.plain_mean) / noise
    sums = []
    for sensor in np.flatnonzero(evidence.used.any(axis=1)):
        trace = errors[sensor, evidence.used[sensor]]
        starts = np.arange(0, trace.size, math.ceil(trace.size / most_blocks))
        sums.append(np.add.reduceat(trace, starts) / np.sqrt(np.diff(starts, append=trace.size)))
    squares = np.concatenate(sums) ** 2
    return bool(squares.mean() > 1 + least_excess and chdtrc(squares.size, squares.sum()) < CHANCE)


def _changed_totals(result: Result) -> list[Finding]:
    """Say how model error and the updates have changed the totals that the model itself keeps."""
    if "total_change" not in result.states:
        return []
    changes = result.states.total_change.to_pandas().dropna(axis=1, how="all").fillna(0)
    if changes.empty:
        return []
    largest = {str(total): column[column.abs().idxmax()] for total, column in changes.items()}
    size = max(abs(change) for change in largest.values())
    words = listed(f"the total {total} by {change:+.2%}" for total, change in largest.items())
    subject = ", ".join(largest)
    if size < NOTICEABLE_CHANGE:
        return [
            Finding(
                "good",
                "The model's totals are kept.",
                f"The run has changed {words} at most.",
                "totals",
                subject,
            )
        ]
    headline = f"The run has changed {words}."
    if not result.experiment.method.reruns:
        detail = (
            "A filter does that where the prior has them wrong. Check that your prior leaves so much room."
        )
        return [Finding("open", headline, detail, "totals", subject)]
    detail = "The model itself keeps those totals, so the fields are no solution of it."
    return [Finding("bad" if size > LARGE_CHANGE else "open", headline, detail, "totals", subject)]
