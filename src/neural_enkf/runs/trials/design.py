"""One trial from start to end: draw a truth, make its readings, run the method on them, and score it."""

import math
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from neural_enkf.errors import InputError, SolverError
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.cases.source_digests import digest_of_sources, digest_of_text
from neural_enkf.runs.results import Result
from neural_enkf.runs.running import run_experiment
from neural_enkf.runs.steps import Plan
from neural_enkf.runs.trials.nature import Nature, true_value
from neural_enkf.runs.trials.scores import Estimate, ReadingScores, estimates_of, reading_scores
from neural_enkf.sensors.series import Series
from neural_enkf.support.console import collected_warnings
from neural_enkf.support.parallel import serial_blas
from neural_enkf.support.randomness import generator

DRAWN_TABLE = "the trial's readings"  # stands for the table of a case that has none of its own


@dataclass
class Trial:
    """What one trial gave.

    Attributes:
        number: Its number, counted from 0.
        estimates: Those of the estimated parameters. If it failed, they hold only the truths.
        readings: The scores of the readings that it had not used.
        failure: Why it gave no result, or "" if it gave one.
        warnings: What its run warned of.
        solver_runs: How often each member was run through the whole time.
        seconds: The time that it took.
    """

    number: int
    estimates: list[Estimate] = field(default_factory=list)
    readings: list[ReadingScores] = field(default_factory=list)
    failure: str = ""
    warnings: list[str] = field(default_factory=list)
    solver_runs: float = math.nan
    seconds: float = 0.0


def _without_candidates(experiment: Experiment) -> Experiment:
    """Leave out the candidates for a new sensor, which only a single run's report ranks."""
    observations = experiment.case.observations.model_copy(update={"candidates": None})
    case = experiment.case.model_copy(update={"observations": observations})
    return experiment.model_copy(update={"case": case})


class Design:
    """All that the trials of one set have in common. A trial depends on nothing else but its number.

    Args:
        experiment: The case and the method that are tried. Its seed is that of the whole set.
        maker: The case whose model and sensors make the readings, if that is another.

    Attributes:
        nature: It makes the truths and the readings.
        plan: The case's sensors, times and prior.
        needs_folders: Whether a model's commands need a folder to run in.
    """

    def __init__(self, experiment: Experiment, maker: Experiment | None = None) -> None:
        experiment = _without_candidates(experiment)
        maker = maker and _without_candidates(maker)
        self.experiment = experiment
        self.maker = maker
        self.nature = Nature(experiment, maker or experiment)
        self.plan = Plan(experiment, self.nature.series)
        self.needs_folders = any(each.case.model.state_file for each in (experiment, self.nature.maker))
        series = self.plan.series
        has_unused_readings = series.withheld.any() or series.times.size > series.used_cycles
        if not self.plan.estimated and not has_unused_readings:
            raise InputError(
                f"{experiment.place}: a trial has nothing to judge; name parameters under estimate, "
                "withhold a sensor, or set forecast_to"
            )

    @property
    def fingerprint(self) -> str:
        """A digest of all that decides the trials' results."""
        own_code = digest_of_sources(Path(__file__).parent.glob("[!.]*.py"))
        of_maker = self.maker.fingerprint if self.maker else ""
        return digest_of_text(self.experiment.fingerprint + of_maker + own_code)

    def seed_of(self, number: int) -> int:
        """Return the seed of one trial's noise and members."""
        return int(generator(self.experiment.seed, "trial", member=number).integers(2**32))

    def run(
        self, number: int, folder: Path | None = None, on_result: Callable[[Result], None] | None = None
    ) -> Trial:
        """Carry out one trial. If it fails, that is its result.

        Args:
            number: The trial's number.
            folder: A folder of its own, if the design needs one. It is removed unless the trial fails.
            on_result: Is handed the method's run before that is closed.
        """
        began = time.perf_counter()
        trial = Trial(number)
        with collected_warnings() as warnings, serial_blas():
            self._carry_out(trial, folder, on_result)
        trial.warnings = warnings
        trial.seconds = time.perf_counter() - began
        if folder and not trial.failure:
            shutil.rmtree(folder, ignore_errors=True)
        return trial

    def _carry_out(
        self, trial: Trial, folder: Path | None, on_result: Callable[[Result], None] | None
    ) -> None:
        seed = self.seed_of(trial.number)
        plain_run = self.nature.plain_run(folder and folder / "nature", seed)
        values = self.nature.truth(plain_run, self.experiment.seed, trial.number)
        instruments = (plain_run.plan.instruments, self.plan.instruments)
        truth = {name: true_value(name, values, *instruments) for name in self.plan.estimated}
        trial.estimates = [Estimate(name, true) for name, true in truth.items()]

        try:
            series = self.nature.readings(plain_run, values, seed)
        except SolverError as error:
            trial.failure = f"the true run failed: {error}"
            return
        try:
            result = self._fit(series, seed, folder and folder / "run")
        except (SolverError, InputError, ArithmeticError, np.linalg.LinAlgError) as error:
            trial.failure = str(error) or type(error).__name__
            return
        with result.states:
            self._score(trial, result, truth, series)
            if on_result:
                on_result(result)
            result.close()

    def _fit(self, series: Series, seed: int, folder: Path | None) -> Result:
        """Run the method on a trial's readings. Its case has no truth, so the method cannot see one."""
        case = self.experiment.case
        observations = case.observations
        if not observations.is_measured and not observations.has_only_arrivals:
            observations = observations.model_copy(update={"table": DRAWN_TABLE, "sampling": None})
        changes = {
            "observations": observations,
            "truth": None,
            "reference": {},
            "known": case.known_values,
            "check": False,
            "store": "moments",
            "baseline": self.experiment.method.reruns or bool(case.baseline),  # a smoother's costs nothing
        }
        experiment = self.experiment.model_copy(
            update={"case": case.model_copy(update=changes), "seed": seed}
        )
        return run_experiment(experiment, folder, series=series)

    def _score(self, trial: Trial, result: Result, truth: dict[str, float], series: Series) -> None:
        attributes = result.states.attrs
        if result.diverged:
            trial.failure = (
                f"it diverged in cycle {attributes['diverged_cycle']}: {attributes['diverged_cause']}"
            )
            return
        estimates = estimates_of(result, truth)
        if not np.isfinite([(each.estimate, each.spread) for each in estimates]).all():
            trial.failure = "an estimate or its spread is not a finite number"
            return
        members = self.experiment.case.members
        trial.estimates = estimates
        trial.readings = reading_scores(result, series.times[series.used_cycles - 1])
        trial.solver_runs = float(attributes.get("solver_runs", members)) / members
