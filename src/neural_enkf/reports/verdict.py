"""What a run's numbers say, in plain words. docs/report.md gives the rules."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from neural_enkf.runs.metrics import STAGES
from neural_enkf.runs.results import Result

BAND = 1.645  # spreads on either side of the mean that hold 90% of a Gaussian
BETTER, WORSE = 0.8, 1.1  # of the error without assimilation
LEAST_HELD, FEWEST_READINGS = 0.7, 8
TOO_SURE, TOO_WIDE = 2.0, 0.3  # errors over spreads
STRAYS = 3.0  # in its own band's spreads, and in the other sensors' errors
UNDETERMINED, ENTANGLED = 0.7, 0.9  # of the prior's spread; a correlation


class Finding(NamedTuple):
    grade: str  # good, bad or open
    headline: str
    detail: str = ""


class Evidence(NamedTuple):
    """All are (sensor, time)."""

    errors: np.ndarray  # reading less the members' mean, in sigmas; NaN where there is nothing to judge
    spreads: np.ndarray  # in sigmas
    unseen: np.ndarray  # the members had not used this reading

    @property
    def surprises(self) -> np.ndarray:
        return np.abs(self.errors) / np.hypot(1, self.spreads)


def evidence_of(result: Result) -> Evidence | None:
    states = result.states
    if "predicted" not in states:  # an early run
        return None
    withheld = states.sensor_withheld.values[:, None] > 0
    if result.experiment.method.reruns:
        readings, sigma = states.trace_observation.values, states.trace_observation_sigma.values
        cycles = np.searchsorted(states.time.values * (1 + 1e-9), states.trace_time.values).clip(
            max=states.time.size - 1
        )
        later = result.metrics.cycle[result.metrics.variable.str.contains(" later ")]
        is_forecast = np.isfinite(states.get("model_error", np.nan * states.time)) | states.cycle.isin(later)
        is_forecast = is_forecast.values[cycles]
        members, unseen = np.where(is_forecast & ~withheld, *states.trace.values), withheld | is_forecast
    else:
        # The first forecast is the prior's, and says nothing of the filter.
        readings, sigma = states.observation.values.T, states.observation_sigma.values.T
        is_forecast = states.cycle.values > 1
        members = np.where(
            is_forecast, *states.predicted.transpose("stage", "member", "sensor", "cycle").values
        )
        unseen = withheld | is_forecast
    errors = (readings - np.nanmean(members, axis=0)) / sigma
    return Evidence(errors, np.nanstd(members, axis=0, ddof=1) / sigma, unseen & ~np.isnan(errors))


def _blind_errors(result: Result, blind: Result) -> np.ndarray:
    """(sensor, time), with NaN where that run has stopped."""
    ours, theirs = result.states, blind.states.isel(stage=0)
    if result.experiment.method.reruns:
        mean = theirs.trace.mean("member").reindex(trace_time=ours.trace_time)
        return ((ours.trace_observation - mean) / ours.trace_observation_sigma).values
    mean = theirs.predicted.mean("member").reindex(cycle=ours.cycle).values
    return ((ours.observation - mean) / ours.observation_sigma).values.T


def straying_sensors(evidence: Evidence | None) -> list[int]:
    """Those that are far off for much of the time, while the others are not."""
    if evidence is None:
        return []
    usual = pd.DataFrame(evidence.surprises).quantile(0.6, axis=1, interpolation="lower").dropna()
    others = {sensor: usual.drop(sensor).median() for sensor in usual.index[usual > STRAYS]}
    return [sensor for sensor, rest in others.items() if usual.size > 2 and usual[sensor] > STRAYS * rest]


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(values**2)))


def _true_field(result: Result) -> str | None:
    """The first observed one, if the run has a truth."""
    observed = [*result.states.get("sensor_variable", np.empty(0)).data, result.case.observations.variable]
    return next((str(name) for name in observed if name in result.variables), None)


def _gain(result: Result, evidence: Evidence | None) -> Finding:
    blind, name = result.baseline(), _true_field(result)
    if result.experiment.method.update == "none":
        return Finding("open", "This run assimilates nothing.")
    if not blind:
        return Finding(
            "open",
            "It is not known whether this is better than no assimilation.",
            "With baseline: true in the case, the same members also run without it, at the end.",
        )
    if name:
        ours, theirs = (run.average("rmse", name) for run in (result, blind))
        what, caveat = f"The RMSE of {name} against the truth is", ""
    elif evidence:
        errors = _blind_errors(result, blind)
        judged = (evidence.unseen if evidence.unseen.any() else ~np.isnan(evidence.errors)) & ~np.isnan(
            errors
        )
        if not judged.any():
            return Finding("open", "No reading tells whether this is better than no assimilation.")
        ours, theirs, caveat = _rms(evidence.errors[judged]), _rms(errors[judged]), ""
        what = "At readings that the members had not used, their error in sigmas is"
        if not evidence.unseen.any():
            what = "At the readings that were used, the error in sigmas is"
            caveat = " That is a fit, and no independent test: withhold a sensor, or set forecast_to."
    else:
        return Finding("open", "This run does not hold what the members read at the sensors.")
    detail = f"{what} {ours:.3g}, and {theirs:.3g} without assimilation.{caveat}"
    if ours < BETTER * theirs:
        return Finding("open" if caveat else "good", "Better than no assimilation.", detail)
    return Finding(
        "bad", f"{'Worse' if ours > WORSE * theirs else 'Not clearly better'} than no assimilation.", detail
    )


class BandTest(NamedTuple):
    detail: str
    is_narrow: bool
    is_wide: bool


def _band_at_readings(evidence: Evidence, sensors: np.ndarray, variable: str) -> list[BandTest]:
    """None, where too few readings are left."""
    errors, spreads, unseen = (part[sensors] for part in evidence)
    is_test = unseen.sum() >= FEWEST_READINGS
    judged = unseen if is_test else ~np.isnan(errors)
    surprises = evidence.surprises[sensors][judged]
    if surprises.size < FEWEST_READINGS:
        return []
    held = float(np.mean(surprises <= BAND))
    # A band that misses even the readings that made it is too narrow; one that holds them proves nothing.
    if not is_test and held >= LEAST_HELD:
        return []
    detail = (
        f"With the sensors' noise, the 90% band holds {held:.0%} of {surprises.size:,} readings of "
        f"{variable} that {'the members had not used' if is_test else 'were used'}, and their error is "
        f"{_rms(surprises):.2g} times what it allows for."
    )
    # Along a quiet trace most readings are inside, however badly the waves are missed.
    is_narrow = held < LEAST_HELD or _rms(np.minimum(surprises, 10)) > TOO_SURE
    return [BandTest(detail, is_narrow, _rms(surprises) < TOO_WIDE and _rms(spreads[judged]) > 1)]


def _band(result: Result, evidence: Evidence | None) -> Finding:
    """Variable by variable, and with every sensor: many good readings must not hide a field's bad ones."""
    tests = []
    if (name := _true_field(result)) and (spread := result.average("spread", name)) >= 0:
        ratio = result.average("rmse", name) / (spread or 1e-300)
        detail = f"The RMSE of {name} is {ratio:.2g} times its spread."
        tests.append(BandTest(detail, ratio > TOO_SURE, ratio < TOO_WIDE))
    if evidence:
        variables = result.states.sensor_variable.values
        for variable in dict.fromkeys(variables):
            tests += _band_at_readings(evidence, variables == variable, variable)
    details = [test.detail for test in tests]
    if not details:
        advice = "Too few readings are left to test it: withhold a sensor, or set forecast_to."
        return Finding("open", "It is not known whether the band can be trusted.", advice)
    if any(test.is_narrow for test in tests):
        advice = "Check each sensor and its sigma, and add members or model error."
        return Finding("bad", "The band cannot be trusted: it is too narrow.", " ".join([*details, advice]))
    if all(test.is_wide for test in tests):
        return Finding("open", "The band is safe, but wider than it need be.", " ".join(details))
    scope = [] if name else ["An error that no sensor sees is not in it."]
    return Finding("good", "The band can be trusted.", " ".join(details + scope))


def _sensors(result: Result, evidence: Evidence, straying: list[int]) -> list[Finding]:
    names, is_silent = result.states.sensor_name.values, np.isnan(evidence.errors).all(axis=1)
    findings = [
        Finding(
            "bad",
            f"The sensor {names[sensor]} disagrees with the rest.",
            f"It reads {np.nanmean(evidence.errors[sensor]):+.3g} sigmas from the members on average, and "
            f"{_rms(evidence.errors[sensor]):.3g} in RMS. Check its place, unit, zero and sigma. "
            "The comparison with no assimilation leaves it out.",
        )
        for sensor in straying
    ]
    if is_silent.any():
        findings.append(Finding("open", f"No usable reading came from {', '.join(names[is_silent])}."))
    if (~is_silent).sum() < 3:
        return [*findings, Finding("open", "There are too few sensors to check them against each other.")]
    return findings or [Finding("good", "No sensor stands out from the rest.")]


def posterior(result: Result, cycle: int = -1, stage: str = "analysis") -> pd.DataFrame:
    """A row per member that is left, and a column per estimated parameter."""
    return pd.DataFrame(
        {name: result.states[name].values[cycle, STAGES.index(stage)] for name in result.estimated}
    ).dropna()


def _parameters(result: Result) -> list[Finding]:
    after, findings = posterior(result), []
    kept = after.std() / posterior(result, 0, "forecast").std()
    for name, share in kept[kept > UNDETERMINED].items():
        detail = (
            f"Its spread is {share:.0%} of the prior's, so its estimate says little more than you assumed."
        )
        findings.append(Finding("bad", f"The data did not determine {name}.", detail))
    correlations = after.corr().where(np.tri(kept.size, k=-1, dtype=bool)).stack().dropna()
    for (second, first), value in correlations[correlations.abs() > ENTANGLED].items():
        headline = f"The data fix a combination of {first} and {second} better than either."
        findings.append(Finding("open", headline, f"Their correlation is {value:.2f}."))
    for name in result.estimated:
        true, own = result.true_value(name), after[name]
        if true is not None and abs(own.mean() - true) > 3 * own.std():
            detail = f"It is {own.mean():.4g} ± {own.std():.2g}, and should be {true:.4g}."
            findings.append(Finding("bad", f"The estimate of {name} misses its known value.", detail))
    if kept.size and (
        size := float(result.states.get("model_error", 0 * result.states.time).fillna(0).max())
    ):
        detail = f"It was up to {size:.1%}. An estimate may then make up for the model's faults."
        findings.append(Finding("open", "The model needed model error to follow the readings.", detail))
    if findings or kept.empty:
        return findings
    return [
        Finding(
            "good",
            "The data determined every parameter.",
            f"None keeps over {kept.max():.0%} of its prior's spread.",
        )
    ]


def verdict(result: Result) -> list[Finding]:
    attributes, evidence = result.states.attrs, evidence_of(result)
    findings, straying, others = [], straying_sensors(evidence), evidence
    if result.diverged:
        findings.append(
            Finding(
                "bad",
                f"The run diverged in cycle {attributes['diverged_cycle']}.",
                attributes["diverged_cause"],
            )
        )
    elif attributes["status"] != "complete":
        findings.append(Finding("open", f"The run is {attributes['status']}."))
    if evidence:
        is_kept = ~np.isin(range(len(evidence.errors)), straying)[:, None]
        others = Evidence(
            np.where(is_kept, evidence.errors, np.nan), evidence.spreads, evidence.unseen & is_kept
        )
    findings += [_gain(result, others), _band(result, evidence)]
    return findings + (_sensors(result, evidence, straying) if evidence else []) + _parameters(result)
