"""The cycles of a case with the user's solver."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.analyses.door import Outcome
from neural_enkf.analyses.problem import Problem
from neural_enkf.errors import InputError
from neural_enkf.experiments.cycle import Record
from neural_enkf.experiments.fingerprint import run_fingerprint
from neural_enkf.experiments.measured_cycles import Advanced, MeasuredCycles
from neural_enkf.experiments.solver_case import SolverCase, SolverExperiment
from neural_enkf.experiments.solver_forecasts import TRUTH, Forecasts
from neural_enkf.experiments.workspace import Workspace
from neural_enkf.files.conventions import physical
from neural_enkf.files.ensembles import Forecast, join_members
from neural_enkf.models.checks import check_programs


class SolverCycles(MeasuredCycles):
    case: SolverCase

    def __init__(self, experiment: SolverExperiment, folder: Path, threads: int) -> None:
        folder, model = folder.resolve(), experiment.case.model
        if folder.is_relative_to((experiment.source.parent / model.template).resolve()):
            raise InputError(f"{folder}: the output must not be inside the template")
        check_programs(model, experiment.source)
        super().__init__(experiment, threads)
        self.workspace = Workspace(folder, run_fingerprint(experiment))
        self.forecasts = Forecasts(experiment, self.times, folder, self.workspace, threads)
        self.options = self.case.model_copy(update={"skip_failed": True})

    def resume(self, done: int) -> int:
        if self.forecasts.solver.slurm:
            self.forecasts.solver.slurm.end_leftovers()
        return self.workspace.open(done)

    def _problem(self, forecast: Forecast) -> Problem:
        """The members' times are judged as they finish, and their failures are reported with their logs."""
        named = replace(forecast, source=f"the state ({self.case.model.state})")
        return Problem(named, self.series.sensors, self.options, lambda text: None, one_time=False)

    def _check(self, state: xr.Dataset) -> None:
        problem = self._problem(join_members(dict.fromkeys(map(Path, "01"), state), fields_apart=True))
        ones = np.ones(len(self.series.names))
        problem.sensors(self.series.table(ones, ones), ones > 0, None, lambda text: None)

    def forecast(self, cycle: int, last: Record) -> Advanced:
        outcomes = self.forecasts.pilot(self._check) if cycle == 1 else {}
        wanted = [TRUTH] * (self.case.truth is not None) + np.flatnonzero(last["alive"]).tolist()
        outcomes |= self.forecasts.run([m for m in wanted if m not in outcomes], cycle, last["estimates"][-1])
        failed = {member: cause for member, cause in outcomes.items() if isinstance(cause, str)}
        states = {member: state for member, state in sorted(outcomes.items()) if not isinstance(state, str)}
        truth, numbers = states.pop(TRUTH, None), np.array(list(states), int)
        if TRUTH in failed or numbers.size < self.case.least_members:
            self.forecasts.settle(cycle, failed, numbers.size)

        paths = {Path(self.forecasts.name(member)): state for member, state in states.items()}
        problem = self._problem(join_members(paths, skip_failed=True, fields_apart=True))
        if len(problem.members.names) != numbers.size:
            raise InputError(
                f"{self.experiment.source}: model.state: must hold one member, and not an ensemble"
            )
        failed |= {int(numbers[index]): cause for index, cause in problem.members.failed.items()}
        self.forecasts.settle(cycle, failed, problem.members.sound.size)
        return Advanced(problem, numbers, truth)

    def keep(self, cycle: int, outcome: Outcome, numbers: np.ndarray) -> Record:
        members = outcome.problem.members
        changes = {
            name: physical(outcome.dataset.variables[name].transpose(members.dimension, ...))
            for name in outcome.changed
        }
        for index in members.sound:
            own = {name: values[index] for name, values in changes.items()}
            self.workspace.save_analysis(cycle, self.forecasts.name(numbers[index]), own)
        return {}

    def saved(self, cycle: int) -> None:
        self.workspace.forget(cycle - 1)

    def hand_over(self, cycle: int, last: Record) -> None:
        """Each member's folder is left with its last analysis, for the user to go on from."""
        for member in [TRUTH] * (self.case.truth is not None) + np.flatnonzero(last["alive"]).tolist():
            self.forecasts.solver.restore(self.forecasts.name(member), self.forecasts.saved(member, cycle))

    def clear(self) -> None:
        self.workspace.clear()
