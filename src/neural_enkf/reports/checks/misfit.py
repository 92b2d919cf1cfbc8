"""The fitted model's misfit at all sensors, and how much of it the parameters alone could remove.

A sensor's fault pulls the parameters, and so shows at every sensor. To tell whose fault it is, each
candidate is fitted together with the parameters. Their effects are linear, and are taken from the members.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from neural_enkf.reports.checks.estimates import posterior_members
from neural_enkf.reports.checks.evidence import Evidence, has_plain_runs
from neural_enkf.runs.results import Result

FEWEST_READINGS = 4  # of a sensor, to take part
MOST_BLOCKS = 100  # of a trace, whose readings are averaged so that noise does not hide a slow misfit
QUIETEST = 0.1  # of its sigma: the least noise that a sensor is taken to have
FRONT_TOLERANCE = 0.25  # of the change from block to block, since no model has the exact shape of a front


@dataclass(frozen=True)
class Trace:
    """One sensor's readings without gaps, beside the fitted model.

    Attributes:
        sensor: Its index.
        times: The readings' times.
        readings: Their values.
        model: The fitted model's.
        starts: The index of the first reading of each block.
        weights: One over the error that each block's mean may have.
        by_chance: The sum of the blocks' weighted squares that noise alone would give.
        slopes: The weighted change of the blocks (block, parameter) for one spread of each parameter.
    """

    sensor: int
    times: np.ndarray
    readings: np.ndarray
    model: np.ndarray
    starts: np.ndarray
    weights: np.ndarray
    by_chance: float
    slopes: np.ndarray

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted means (..., block) of values (..., reading)."""
        return _block_means(values, self.starts) * self.weights


def _block_means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, starts, axis=-1) / np.diff(starts, append=values.shape[-1])


def can_show_slopes(parameters: pd.DataFrame) -> bool:
    """Return whether these members are enough, and differ enough, to show what each parameter does."""
    return 0 < parameters.shape[1] < len(parameters) - 2 and bool((parameters.std() > 0).all())


def slopes_of(parameters: pd.DataFrame, values: np.ndarray) -> np.ndarray:
    """Return the change (parameter, value) of the members' values (member, value) for one spread of each."""
    scores = ((parameters - parameters.mean()) / parameters.std()).to_numpy()
    return np.linalg.lstsq(scores, np.nan_to_num(values - values.mean(axis=0)))[0]


def traces_of(evidence: Evidence, parameters: pd.DataFrame | None) -> list[Trace]:
    """Return the trace of each sensor that has enough readings.

    Args:
        evidence: The run's readings.
        parameters: The members' values by their numbers, if those alone decide what the members read.
            Without them, the members' spread counts as an error.
    """
    traces = []
    for sensor in np.flatnonzero(evidence.present.sum(axis=1) >= FEWEST_READINGS):
        present = evidence.present[sensor]
        count = int(present.sum())
        starts = np.arange(0, count, math.ceil(count / MOST_BLOCKS))
        model = evidence.plain_mean[sensor, present]
        noise = evidence.sigma[sensor, present] * max(evidence.noise_ratios[sensor], QUIETEST)
        variances = _block_means(noise**2, starts) / np.diff(starts, append=count)
        slopes = np.zeros((starts.size, 0))
        if parameters is None:
            variances = variances + _block_means(evidence.spread[sensor, present], starts) ** 2
        else:
            members = evidence.plain[parameters.index, sensor][:, present]
            slopes = slopes_of(parameters, _block_means(members, starts)).T
        changes = np.gradient(_block_means(model, starts))
        weights = 1 / np.sqrt(variances + (FRONT_TOLERANCE * changes) ** 2)
        trace = Trace(
            sensor=int(sensor),
            times=evidence.times[present],
            readings=evidence.readings[sensor, present],
            model=model,
            starts=starts,
            weights=weights,
            by_chance=float(variances @ weights**2),
            slopes=slopes * weights[:, None],
        )
        traces.append(trace)
    return traces


class Misfit:
    """The least-squares fit of the parameters to some traces.

    Args:
        traces: The traces.
        kept_shares: Each parameter's spread over its prior's, which holds back the fit.

    Attributes:
        traces: The traces.
        residuals: What the fit leaves of each trace's weighted errors, by its sensor.
        shifts: How far the fit has moved each parameter, in spreads.
    """

    def __init__(self, traces: list[Trace], kept_shares: np.ndarray) -> None:
        self.traces = traces
        self.kept_shares = kept_shares
        precision = np.diag(kept_shares**2)
        pull = np.zeros(kept_shares.size)
        errors = {trace.sensor: trace.weighted(trace.readings - trace.model) for trace in traces}
        for trace in traces:
            precision += trace.slopes.T @ trace.slopes
            pull += errors[trace.sensor] @ trace.slopes
        self._covariance = np.linalg.pinv(precision, hermitian=True)
        self.shifts = self._covariance @ pull
        self.residuals = {trace.sensor: errors[trace.sensor] - trace.slopes @ self.shifts for trace in traces}

    def excess(self, traces: list[Trace]) -> float:
        """Return by how much the squares of these traces' residuals add up to more than noise would."""
        return sum(float(np.sum(self.residuals[trace.sensor] ** 2)) - trace.by_chance for trace in traces)

    def least_excess(self, traces: list[Trace]) -> float:
        """Return the `excess` less two standard deviations of the noise's own sum of squares."""
        return self.excess(traces) - 2 * math.sqrt(2 * sum(trace.by_chance for trace in traces))

    def fitted(
        self, traces: list[Trace], shapes: list[np.ndarray], is_scaled: bool
    ) -> tuple[np.ndarray, ...]:
        """Fit each of some candidates for a fault, together with the parameters.

        Args:
            traces: The traces that have the fault.
            shapes: For each of them, what the candidates add to the model (candidate, reading).
            is_scaled: Whether a candidate gets the factor that suits it best, and not the factor 1.

        Returns:
            For each candidate: by how much it lowers the sum of squares, its factor, and the most spreads
            by which an estimate would move if it were allowed for.
        """
        pairs = [(trace, trace.weighted(shape)) for trace, shape in zip(traces, shapes, strict=True)]
        along_residuals = sum(shape @ self.residuals[trace.sensor] for trace, shape in pairs)
        along_slopes = sum(shape @ trace.slopes for trace, shape in pairs)
        shifts = along_slopes @ self._covariance
        # This is the part of a candidate's square that the parameters cannot mimic.
        squares = sum(np.sum(shape**2, axis=1) for _, shape in pairs) - np.sum(shifts * along_slopes, axis=1)
        factors = np.ones_like(squares)
        if is_scaled:
            factors = np.divide(along_residuals, squares, out=np.zeros_like(squares), where=squares > 0)
        gains = 2 * factors * along_residuals - factors**2 * squares
        moves = self.shifts - factors[:, None] * shifts
        return gains, factors, np.abs(moves).max(axis=1, initial=0)


def misfit_of(result: Result, evidence: Evidence | None, estimates: pd.DataFrame) -> Misfit:
    """Return the misfit at all readings. It has no parameters unless the members show what those do.

    Args:
        result: The run.
        evidence: Its readings, or None if it has stored none.
        estimates: What `estimates_table` returns.
    """
    # An early release has kept only traces that were made to follow the readings.
    if evidence is None or (result.experiment.method.reruns and not has_plain_runs(result)):
        return Misfit([], np.zeros(0))
    parameters = posterior_members(result)
    if not has_plain_runs(result) or not can_show_slopes(parameters):
        return Misfit(traces_of(evidence, None), np.zeros(0))
    kept_shares = estimates["posterior spread"] / estimates["prior spread"]
    return Misfit(traces_of(evidence, parameters), kept_shares.to_numpy())
