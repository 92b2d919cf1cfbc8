"""Score one run of a trial: its parameters against the truth, and its bands against unused readings."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from neural_enkf.runs.metrics import BAND
from neural_enkf.runs.results import Result
from neural_enkf.sensors.schedule import just_after
from neural_enkf.support.scoring import crps_with_noise


class Estimate(NamedTuple):
    """What one trial made of one parameter.

    Attributes:
        parameter: Its name.
        truth: Its true value, or NaN if nature has no such parameter.
        estimate: The members' mean, or NaN if the trial failed.
        spread: Their standard deviation.
        rank: The share of the members that are below the truth. Ties count half.
    """

    parameter: str
    truth: float
    estimate: float = math.nan
    spread: float = math.nan
    rank: float = math.nan


class ReadingScores(NamedTuple):
    """How well one trial predicted some readings that it had not used. The errors are in the field's unit.

    Attributes:
        kind: "withheld" for those sensors up to the last analysis, or "later" for all sensors after it.
        variable: What the sensors read.
        readings: How many readings there are.
        coverage: The share of them that is within the 90% band, with the sensors' noise.
        crps: The continuous ranked probability score of the members with that noise.
        rmse: The root-mean-square error of the members' mean.
        prior_crps: The CRPS without assimilation, or NaN if there was no such run.
        prior_rmse: The RMSE without assimilation.
    """

    kind: str
    variable: str
    readings: int
    coverage: float
    crps: float
    rmse: float
    prior_crps: float
    prior_rmse: float


def estimates_of(result: Result, truth: Mapping[str, float]) -> list[Estimate]:
    """Return the run's last estimate of each parameter, whose true value is given under its name."""
    estimates = []
    for name, true in truth.items():
        values = result.states[name].values[-1, 1]
        values = values[~np.isnan(values)]
        rank = math.nan if math.isnan(true) else float(np.mean(values < true) + np.mean(values == true) / 2)
        estimates.append(Estimate(name, true, float(values.mean()), float(values.std(ddof=1)), rank))
    return estimates


def reading_scores(result: Result, last_analysis: float) -> list[ReadingScores]:
    """Score the withheld readings, and those after the time of the `last_analysis`, variable by variable."""
    times, measured, sigma, predicted = _readings_and_members(result)
    baseline = result.baseline()
    unassimilated = None
    if baseline is not None and baseline.states.time.size == result.states.time.size:
        *_, unassimilated = _readings_and_members(baseline)

    is_later = times > just_after(last_analysis)
    is_withheld = result.states.sensor_withheld.values[:, None] > 0
    variables = result.states.sensor_variable.values
    scores = []
    for kind, is_of_kind in (("withheld", is_withheld & ~is_later), ("later", is_later)):
        for variable in dict.fromkeys(variables.tolist()):
            chosen = is_of_kind & (variables == variable)[:, None] & ~np.isnan(measured)
            if not chosen.any():
                continue
            own = _scores(predicted[:, chosen], measured[chosen], sigma[chosen])
            prior = (math.nan, math.nan, math.nan)
            if unassimilated is not None:
                prior = _scores(unassimilated[:, chosen], measured[chosen], sigma[chosen])
            scores.append(ReadingScores(kind, variable, int(chosen.sum()), *own, *prior[1:]))
    return scores


def _readings_and_members(result: Result) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the times, the readings and their sigmas (sensor, time), and the members' (member, ...)."""
    states = result.states
    if "trace" in states:
        measured = states.trace_observation.values
        sigma = states.trace_observation_sigma.values
        return states.trace_time.values, measured, sigma, states.trace.values[1]
    predicted = states.predicted.isel(stage=1).transpose("member", "sensor", "cycle").values
    return states.time.values, states.observation.values.T, states.observation_sigma.values.T, predicted


def _scores(members: np.ndarray, measured: np.ndarray, sigma: np.ndarray) -> tuple[float, float, float]:
    """Return the coverage, the CRPS and the RMSE. A member that was lost on the way does not count."""
    members = members[~np.isnan(members).any(axis=1)].astype(float)
    errors = measured - members.mean(axis=0)
    allowed = BAND * np.hypot(members.std(axis=0, ddof=1), sigma)
    coverage = float(np.mean(np.abs(errors) <= allowed))
    return coverage, crps_with_noise(members, measured, sigma), float(np.sqrt(np.mean(errors**2)))
