"""The cycles of a case with the user's solver."""

import json
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.datasets.analysis import analyse_problem
from neural_enkf.datasets.problem import Problem
from neural_enkf.datasets.snapshots import Snapshots
from neural_enkf.errors import InputError
from neural_enkf.experiments.cycle import Arrays, Cycles, Record, moments
from neural_enkf.experiments.fingerprint import run_fingerprint
from neural_enkf.experiments.metrics import SCORES, scores, sensor_scores
from neural_enkf.experiments.series import read_series
from neural_enkf.experiments.solver_case import SolverExperiment
from neural_enkf.experiments.solver_forecasts import TRUTH, Forecasts
from neural_enkf.experiments.workspace import Workspace
from neural_enkf.files.conventions import physical
from neural_enkf.files.ensembles import Forecast, join_members
from neural_enkf.filters.ensemble import Context
from neural_enkf.filters.innovations import has_collapsed, normalised_innovations
from neural_enkf.models.checks import check_programs
from neural_enkf.randomness import generator

log = logging.getLogger(__name__)
FIELD, FIXED = "field:", "fixed:"  # prefixes of a record's keys


class SolverCycles(Cycles):
    def __init__(self, experiment: SolverExperiment, folder: Path, threads: int) -> None:
        self.experiment, self.case, self.threads = experiment, experiment.case, threads
        folder = folder.resolve()
        if folder.is_relative_to((experiment.source.parent / self.case.model.template).resolve()):
            raise InputError(f"{folder}: the output must not be inside the template")
        check_programs(self.case.model, experiment.source)
        self.series = read_series(self.case.observations, experiment.source)
        self.times, self.workspace = self.series.times, Workspace(folder, run_fingerprint(experiment))
        self.forecasts = Forecasts(experiment, self.times, folder, self.workspace, threads)
        self.estimates, self._said = self.forecasts.estimates, set[str]()
        self.options = self.case.model_copy(update={"skip_failed": True})

    def resume(self, done: int) -> int:
        if self.forecasts.solver.slurm:
            self.forecasts.solver.slurm.end_leftovers()
        return self.workspace.open(done)

    def start(self) -> Record:
        return {"estimates": self.estimates.first[None], "alive": np.ones(self.case.members, bool)}

    def _problem(self, forecast: Forecast) -> Problem:
        """The members' times are judged as they finish, and their failures are reported with their logs."""
        named = replace(forecast, source=f"the state ({self.case.model.state})")
        return Problem(named, self.series.sensors, self.options, lambda text: None, one_time=False)

    def _check(self, state: xr.Dataset) -> None:
        problem = self._problem(join_members(dict.fromkeys(map(Path, "01"), state), fields_apart=True))
        ones = np.ones(len(self.series.names))
        problem.sensors(self.series.table(ones, ones), ones > 0, None, lambda text: None)

    def _forecast(self, cycle: int, last: Record) -> tuple[Problem, np.ndarray, xr.Dataset | None]:
        """The members' states, their numbers, and the true state."""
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
        return problem, numbers, truth

    def advance(self, cycle: int, last: Record, on_progress: Callable[[float], None]) -> Record:
        experiment, series = self.experiment, self.series
        problem, numbers, truth = self._forecast(cycle, last)
        sound, snapshots = problem.members.sound, Snapshots(problem, series.sensors)
        alive = np.isin(range(self.case.members), numbers[sound])
        true = None if truth is None else snapshots.of_member(truth)

        values, sigma = series.values[cycle - 1], series.sigma[cycle - 1]
        if true and not self.case.observations.table:
            values = generator(experiment.seed, "observations", cycle).normal(
                snapshots.as_written(snapshots.read(true)[0]), sigma
            )
        before = last["estimates"][-1][alive]
        context = Context(experiment.seed, cycle, self.threads, last.get("analysis_weights"), on_progress)
        table = series.table(values, sigma).where(~series.withheld)
        outcome = analyse_problem(
            problem,
            table,
            experiment.method_name,
            experiment.method,
            context,
            lambda text: self._warn_in(cycle, text),
            self.estimates.scores(before),
        )
        along = problem.members.dimension
        changes = {
            name: physical(outcome.dataset.variables[name].transpose(along, ...)) for name in outcome.changed
        }
        for index in sound:
            own = {name: values[index] for name, values in changes.items()}
            self.workspace.save_analysis(cycle, self.forecasts.name(numbers[index]), own)

        stages = [snapshots.of(dataset) for dataset in (problem.layout.dataset, outcome.dataset)]
        predicted = np.array([snapshots.read(stage) for stage in stages])
        values, sigma = snapshots.in_fields_units(values, sigma)
        values[np.flatnonzero(~series.withheld & ~np.isnan(values))[outcome.left_out]] = np.nan
        values[series.withheld & snapshots.impossible(values, sigma)] = np.nan
        innovations = normalised_innovations(predicted[0], values, sigma)
        estimates = np.array([before, self.estimates.updated(before, outcome.extra)])
        record = {
            "alive": alive,
            "estimates": _with_lost(estimates, alive),
            "predicted": _with_lost(predicted, alive),
            "observation": values,
            "observation_sigma": sigma,
            "innovation": innovations,
            "collapsed": np.array(has_collapsed(innovations[~series.withheld & ~np.isnan(values)]), np.int8),
        }
        if outcome.report.weights is not None:
            record["analysis_weights"] = outcome.report.weights.astype(np.float32)
        if outcome.report.fits:
            record["training_seconds"] = outcome.report.fits.per_member("seconds").sum()
        return (
            record
            | self._fields(snapshots, stages, true, alive, cycle)
            | self._scores(snapshots, stages, true, predicted, values)
        )

    def _warn_in(self, cycle: int, text: str) -> None:
        """What holds of every cycle is said once."""
        if "collapsed" not in text and text not in self._said:
            self._said.add(text)
            log.warning("cycle %d: %s", cycle, text)

    def _fields(
        self,
        snapshots: Snapshots,
        stages: list[dict[str, np.ndarray]],
        true: dict[str, np.ndarray] | None,
        alive: np.ndarray,
        cycle: int,
    ) -> Record:
        arrays: Arrays = {}
        for name, space in snapshots.dimensions.items():
            if name in self.case.estimate:
                raise InputError(
                    f"{self.experiment.source}: estimate: {name} is a field's name too; choose another"
                )
            states = np.array([stage[name] for stage in stages], np.float32)
            if self.case.store == "moments":
                arrays |= moments(name, space, states)
            else:
                arrays[name] = (["stage", "member", *space], _with_lost(states, alive))
            if true:
                arrays[f"{name}_true"] = (space, true[name][0].astype(np.float32))
        fixed = self._fixed(snapshots) if cycle == 1 else {}
        named = {FIELD + name: array for name, array in arrays.items()} | {
            FIXED + name: array for name, array in fixed.items()
        }
        dimensions = json.dumps({key: list(array[0]) for key, array in named.items()})
        return {key: array[1] for key, array in named.items()} | {"dimensions": np.array(dimensions)}

    def _fixed(self, snapshots: Snapshots) -> Arrays:
        return {
            **snapshots.coordinates(),
            "variable": (["variable"], np.array(list(snapshots.dimensions))),
            "sensor_name": (["sensor"], np.array(self.series.names)),
            "sensor_variable": (["sensor"], np.array(snapshots.observed)),
            "sensor_withheld": (["sensor"], self.series.withheld.astype(np.int8)),
        }

    def _scores(
        self,
        snapshots: Snapshots,
        stages: list[dict[str, np.ndarray]],
        true: dict[str, np.ndarray] | None,
        predicted: np.ndarray,
        values: np.ndarray,
    ) -> Record:
        table = {
            name: [scores(stage[name], truth[0]) for stage in stages] for name, truth in (true or {}).items()
        }
        for name in dict.fromkeys(snapshots.observed):
            for kind, group in (("used", ~self.series.withheld), ("withheld", self.series.withheld)):
                if (own := group & (np.array(snapshots.observed) == name)).any():
                    table[f"{name} at {kind} sensors"] = [
                        sensor_scores(stage[:, own], values[own]) for stage in predicted
                    ]
        return {
            "scored": np.array(list(table)),
            "scores": np.reshape(list(table.values()), (-1, 2, len(SCORES))).swapaxes(0, 1),
        }

    def saved(self, cycle: int) -> None:
        self.workspace.forget(cycle - 1)

    def arrays(self, record: Record, prefix: str = FIELD) -> Arrays:
        dimensions = json.loads(str(record["dimensions"]))
        return {
            key.removeprefix(prefix): (dimensions[key], record[key])
            for key in dimensions
            if key.startswith(prefix)
        }

    def fixed(self, first: Record) -> xr.Dataset:
        return xr.Dataset(coords=self.arrays(first, FIXED))

    def hand_over(self, cycle: int, last: Record) -> None:
        """Each member's folder is left with its last analysis, for the user to go on from."""
        for member in [TRUTH] * (self.case.truth is not None) + np.flatnonzero(last["alive"]).tolist():
            self.forecasts.solver.restore(self.forecasts.name(member), self.forecasts.saved(member, cycle))

    def clear(self) -> None:
        self.workspace.clear()


def _with_lost(values: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """(stage, member, ...), with NaN for the members that are lost."""
    whole = np.full((len(values), alive.size, *values.shape[2:]), np.nan, values.dtype)
    whole[:, alive] = values
    return whole
