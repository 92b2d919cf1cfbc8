"""Our smoother: a fit of the parameters to the whole record, with the model's error if there is one."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from neural_enkf.errors import DivergenceError, SolverError
from neural_enkf.methods.smoothers.corrections import Corrections
from neural_enkf.methods.smoothers.discrepancy import Discrepancy, LinearProblem
from neural_enkf.methods.smoothers.held_out import held_out_scores
from neural_enkf.methods.smoothers.parameter_fit import ParameterFit
from neural_enkf.methods.smoothers.passes import Passes
from neural_enkf.methods.smoothers.protocol import Conclusion, Pass, Simulator
from neural_enkf.methods.smoothers.regression import Regression
from neural_enkf.methods.smoothers.trace_fit import FitCriteria
from neural_enkf.methods.smoothers.windows import WindowUpdates
from neural_enkf.sensors.faults import faulty_readings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Smoother:
    """Follows whole traces, with a model that may be wrong. docs/smoother.md has the equations of each step.

    1. Fit the parameters to all readings, in repeated passes.
    2. Look for a lag and a level that the parameters leave over. If there is none, the model is right.
    3. Fit the parameters again together with that error, and run the members with their whole uncertainty.
    4. Give each member's traces a lag and a level of their own.
    5. Take the same members through the windows, with updates of their states. Keep that result only as far
       as it predicts held-out readings better.

    Attributes:
        window_updates: The updates of step 5. With None, that step is left out.
        fit: The passes of step 1.
        discrepancy: The error of steps 2 to 4.
        regression: The update from traces, of the parameters and of the states.
        criteria: When the members count as explaining the readings.
        least_evidence: The model is wrong if the error lowers -2 log likelihood by more than this, and by
            one more for each sensor.
        gross_error: It is also wrong if the members' squared misfit beyond the noise is over this, in sigmas.
        broken_misfit: A sensor is left out if it misses by so many times as much as two or more others, and
            the model is right without it.
        weight: The exponent of the likelihood in step 3. A part of a model's error looks like a change of the
            parameters, and so leaves no misfit. Readings that count less make room for that part.
        most_refits: Step 3 moves the members at most so often, before its last pass.
        cost_tolerance: Such a move is taken back if it raises -2 log posterior by more than this.
        settled: It has ended if the next move is shorter than this, in the posterior's spreads.
        unsettled: If it ends before a move that is longer than this, it warns.
        most_parts: The parameters are also fitted to each sensor alone, if there are no more than so many.
        fewest_window_runs: Step 5 is taken only if the budget lets each window be run so many times.
        most_held_out: It is judged on at most so many windows.
        handicap: It is dropped if its interval score there is over this many times that of the plain members.
            In a close call the updated fields are kept, since their spread holds the model's error.
    """

    window_updates: WindowUpdates | None
    fit: ParameterFit = field(default_factory=ParameterFit)
    discrepancy: Discrepancy = field(default_factory=Discrepancy)
    regression: Regression = field(default_factory=Regression)
    criteria: FitCriteria = field(default_factory=FitCriteria)
    least_evidence: float = 10.0
    gross_error: float = 2.0
    broken_misfit: float = 3.0
    weight: float = 0.2
    most_refits: int = 2
    cost_tolerance: float = 4.0
    settled: float = 1.0
    unsettled: float = 3.0
    most_parts: int = 24
    fewest_window_runs: int = 2
    most_held_out: int = 8
    handicap: float = 1.1

    def smooth(self, simulator: Simulator, seed: int = 0) -> Conclusion:
        """Use the readings. The members that the simulator is left with are the result.

        Args:
            simulator: It runs the members.
            seed: Seeds the model's error.
        """
        passes = Passes(simulator, self.criteria, self.regression)
        record = passes.record
        passes.leave_out(
            faulty_readings(record.readings, passes.first.predicted, record.sensor_names, log.warning)
        )
        passes.require_readings()
        passes.tell()
        is_settled = self.fit.run(passes)

        problem = self._problem_at(passes, passes.last)
        if self._shows_error(problem) and self._left_out_broken_sensor(passes):
            is_settled = self.fit.run(passes)
            problem = self._problem_at(passes, passes.last)
        if not self._shows_error(problem):
            log.info("the parameters explain the readings, so no model error is added")
            _warn_unless(is_settled)
            self._updated_traces(passes, None, seed)
            return Conclusion(is_settled)

        log.info("the parameters do not explain the readings, so the model's error is fitted with them")
        problem, is_settled = self._refit(passes, problem)
        _warn_unless(is_settled)
        coordinates = passes.coordinates(passes.last)
        corrections = Corrections(problem, passes.record, coordinates, passes.last.predicted, seed)
        traces = corrections.applied_to(simulator.forecast())
        # Found apart, so that how far the forecast goes changes nothing before it.
        traces[..., record.used] = corrections.applied_to(passes.last.predicted)
        updated = self._updated_traces(passes, corrections, seed)
        return Conclusion(
            is_settled,
            is_model_wrong=True,
            traces=traces if updated is None else updated,
            systematic_shares=self._systematic_shares(passes, problem),
            parts=self._parts(passes, problem),
        )

    # Step 2.

    def _problem_at(self, passes: Passes, done: Pass) -> LinearProblem:
        return self.discrepancy.found_in(passes.record, passes.fit(done), passes.coordinates(done))

    def _shows_error(self, problem: LinearProblem) -> bool:
        fit = problem.traces.fit
        if fit.member_error > self.gross_error and not fit.is_explained():
            return True
        return problem.evidence > self.least_evidence + np.unique(problem.bins.sensors).size

    def _left_out_broken_sensor(self, passes: Passes) -> bool:
        """Look for one sensor that alone disagrees with the model. Leave it out, and say so."""
        fit = passes.last_fit
        misfits = fit.sensor_misfits
        is_suspect = np.arange(misfits.size) == np.nanargmax(misfits)
        others = misfits[~is_suspect & ~np.isnan(misfits)]
        if others.size < 2 or misfits[is_suspect] < self.broken_misfit**2 * np.median(others):
            return False
        coordinates = passes.coordinates(passes.last)
        if self._shows_error(
            self.discrepancy.found_in(passes.record, fit.only(~is_suspect[:, None]), coordinates)
        ):
            return False
        log.warning(
            "the sensor %s disagrees with the others, and is left out; check its place, unit and sigma",
            passes.record.sensor_names[int(is_suspect.argmax())],
        )
        passes.leave_out(is_suspect[:, None])
        return True

    # Step 3.

    def _refit(self, passes: Passes, problem: LinearProblem) -> tuple[LinearProblem, bool]:
        """Move the members to the posterior. Return the last problem, and whether the fit came to rest.

        The members stay close together until the last pass, since slopes need that.
        """
        tried = []

        def is_worse(new: Pass, old: Pass) -> bool:
            tried.append(self._problem_at(passes, new))
            return tried[-1].cost(self.weight) > problem.cost(self.weight) + self.cost_tolerance

        reserve = 1 + self.fewest_window_runs  # for the last pass, and for step 5
        damping = replace(self.fit.damping, shares=self.fit.damping.shares[:1])
        for refit in range(self.most_refits + 1):
            posterior = problem.posterior(self.weight)
            move = posterior.mean - problem.traces.centre
            distance = np.sqrt(np.mean(np.linalg.solve(posterior.root, move) ** 2))
            is_settled = distance < self.unsettled
            if distance < self.settled or refit == self.most_refits or passes.passes_left < 1 + reserve:
                break
            if not damping.step(passes, passes.coordinates(passes.last) + move, is_worse, reserve):
                # The move is in doubt, so it is not made and widens the spread instead.
                posterior = posterior._replace(mean=problem.traces.centre).widened(move)
                break
            problem = tried[-1]

        wanted = posterior.members(passes.coordinates(passes.last))
        if self.fit.damping.step(passes, wanted, lambda new, old: False) < 1:
            log.warning(
                "the members could not be run with their whole uncertainty, so the parameters' spread is too "
                "small; raise most_runs, or look for the cause of any failed runs"
            )
            return problem, False
        return problem, bool(is_settled)

    def _systematic_shares(self, passes: Passes, problem: LinearProblem) -> np.ndarray:
        """Return the share of each parameter's spread that the sensors' noise does not account for."""
        _, whole = passes.moments_of_scores(problem.posterior(self.weight))
        _, from_noise = passes.moments_of_scores(problem.noise_posterior())
        ratios = np.divide(from_noise, whole, out=np.ones(whole.size), where=whole > 0)
        return np.sqrt(np.maximum(0, 1 - ratios**2))

    def _parts(self, passes: Passes, problem: LinearProblem) -> dict[str, np.ndarray]:
        """Return the moments of the scores that each half of the record would give alone, and each sensor."""
        bins = problem.bins
        is_early = bins.middles()[bins.numbers] < 0.5
        parts = {"the first half": is_early, "the second half": ~is_early}
        sensors = np.unique(bins.sensors)
        if sensors.size <= self.most_parts:
            for sensor in sensors.tolist():
                parts[f"the sensor {passes.record.sensor_names[sensor]}"] = bins.sensors == sensor
        return {
            name: passes.moments_of_scores(problem.posterior(cells=cells))
            for name, cells in parts.items()
            if cells.any() and not cells.all()
        }

    # Step 5.

    def _updated_traces(
        self, passes: Passes, corrections: Corrections | None, seed: int
    ) -> np.ndarray | None:
        """Update the states if that helps. Return their traces, if they replace the corrected ones."""
        updates = self.window_updates
        simulator = passes.simulator
        record = passes.record
        all_windows = record.borders.size - 1
        if updates is None:
            return None
        is_asked_for = bool(updates.given_error) or simulator.lets_parameters_drift
        if not is_asked_for and (corrections is None or record.used_windows == 1):
            return None
        if passes.passes_left < self.fewest_window_runs:
            log.warning("the states are not updated, so the fields' spread may be too small; raise most_runs")
            return None
        if is_asked_for or corrections is None:
            if record.used_windows == 1:
                log.warning(
                    "model_error and drift act from the second window on; shorten observations.interval"
                )
            return updates.run(passes, all_windows, seed).best

        try:
            followed = updates.run(passes, record.used_windows, seed)
            scores = held_out_scores(
                record, passes.last.predicted, corrections, followed.first, self.most_held_out
            )
            if scores is None or scores.updated.interval > self.handicap * scores.plain.interval:
                log.info("updates of the states predict held-out readings worse, and are dropped")
                simulator.take_back()
                return None
            followed = updates.run(passes, all_windows, seed)
        except (SolverError, DivergenceError) as error:
            log.warning("the updates of the states are dropped, as the model failed from them: %s", error)
            simulator.take_back()
            return None
        if scores.updated.crps < scores.corrected.crps:
            log.info("the fields and the traces are the updated ones, which predict held-out readings best")
            return followed.best
        log.info("the fields are the updated ones; the traces, with a lag and a level, predict better still")
        return None


def _warn_unless(is_settled: bool) -> None:
    if not is_settled:
        log.warning(
            "the fit has not come to rest, and keeps its last good pass; check the prior, or raise most_runs"
        )
