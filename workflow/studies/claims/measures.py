"""What several claims measure in a run. A measure gives a number for each variable."""

from collections.abc import Sequence

import numpy as np

from neural_enkf.reports.pictures.panels import farthest_member, snapshot
from neural_enkf.runs.results import Result
from studies.claims.runs import Measure

# A member's total variation over the truth's. Up to here, a plot shows no oscillation.
SMOOTH = 1.15
# The share of the first forecast's score that we call low.
LOW = 0.5
# The share of it that we call a sharp fall in one analysis.
SHARP_FALL = 0.75


def scores(run: Result, score: str, variables: Sequence[str] = ()) -> np.ndarray:
    """Return a score as (variable, cycle). Cycle 0 is the first forecast, and the rest are analyses."""
    return np.array([run.series(score, name) for name in variables or run.variables])


def average(score: str) -> Measure:
    """Measure a score's mean over the analyses."""
    return lambda run: scores(run, score)[:, 1:].mean(axis=1)


def last(score: str) -> Measure:
    """Measure a score at the last analysis."""
    return lambda run: scores(run, score)[:, -1]


def _mean_over_cycles(series: np.ndarray, first_cycle: int, last_cycle: int | None = None) -> np.ndarray:
    """A run that ended before `first_cycle` is measured at its last analysis."""
    start = min(first_cycle, series.shape[1] - 1)
    stop = None if last_cycle is None else last_cycle + 1
    return series[:, start:stop].mean(axis=1)


def fall(
    score: str, first_cycle: int, last_cycle: int | None = None, variables: Sequence[str] = ()
) -> Measure:
    """Measure a score's mean over some analyses, as a share of the first forecast's score."""

    def measure(run: Result) -> np.ndarray:
        series = scores(run, score, variables)
        return _mean_over_cycles(series, first_cycle, last_cycle) / series[:, 0]

    return measure


def rmse_over_spread(first_cycle: int) -> Measure:
    """Measure the RMSE over the spread, with both averaged over the analyses from `first_cycle` on."""

    def measure(run: Result) -> np.ndarray:
        rmse = _mean_over_cycles(scores(run, "rmse"), first_cycle)
        spread = _mean_over_cycles(scores(run, "spread"), first_cycle)
        return rmse / spread

    return measure


def last_cycle_of(run: Result) -> int:
    return int(run.states.cycle[-1])


def member_errors(run: Result, variable: str, cycle: int, stage: str) -> np.ndarray:
    """Return each member's root-mean-square distance from the truth."""
    members, truth = snapshot(run, variable, cycle, stage)
    errors = (members - truth).values.reshape(len(members), -1)
    return np.sqrt(np.mean(errors**2, axis=1))


def farthest_member_fall(cycle: int | None) -> Measure:
    """Measure the farthest member's error after an analysis, over its error in the first forecast.

    If `cycle` is None, the analysis is the last one.
    """

    def measure(run: Result) -> list[float]:
        member = farthest_member(run)
        shares = []
        for variable in run.variables:
            before = member_errors(run, variable, 1, "forecast")[member]
            after = member_errors(run, variable, cycle or last_cycle_of(run), "analysis")[member]
            shares.append(after / before)
        return shares

    return measure


def steepest_slope(profile: np.ndarray) -> float:
    """Return the largest step between two neighbouring points of a profile."""
    return float(np.abs(np.diff(profile)).max())
