"""The cycles of a case whose states go through the door for users' data, whatever model advances them."""

import json
import logging
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from neural_enkf.analyses.door import Outcome, analyse_problem
from neural_enkf.analyses.problem import Problem
from neural_enkf.analyses.snapshots import Snapshots
from neural_enkf.errors import InputError
from neural_enkf.experiments.cycle import Arrays, Cycles, Record, moments
from neural_enkf.experiments.measured_case import MeasuredExperiment
from neural_enkf.experiments.metrics import SCORES, scores, sensor_scores
from neural_enkf.experiments.priors import Estimates
from neural_enkf.experiments.series import read_series
from neural_enkf.filters.ensemble import Context
from neural_enkf.filters.innovations import has_collapsed, normalised_innovations
from neural_enkf.randomness import generator

log = logging.getLogger(__name__)
FIELD, FIXED = "field:", "fixed:"  # prefixes of a record's keys


class Advanced(NamedTuple):
    problem: Problem
    numbers: np.ndarray  # of its members
    truth: xr.Dataset | None = None


class MeasuredCycles(Cycles):
    def __init__(self, experiment: MeasuredExperiment, threads: int) -> None:
        self.experiment, self.case, self.threads = experiment, experiment.case, threads
        self.series = read_series(self.case.observations, experiment.source)
        self.estimates = Estimates(self.case.prior, self.case.estimate, self.case.members, experiment.seed)
        self.times, self._said = self.series.times, set[str]()

    @abstractmethod
    def forecast(self, cycle: int, last: Record) -> Advanced: ...

    @abstractmethod
    def keep(self, cycle: int, outcome: Outcome, numbers: np.ndarray) -> Record:
        """Leave the analysis where the next forecast finds it."""

    def start(self) -> Record:
        return {"estimates": self.estimates.first[None], "alive": np.ones(self.case.members, bool)}

    def advance(self, cycle: int, last: Record, on_progress: Callable[[float], None]) -> Record:
        experiment, series = self.experiment, self.series
        problem, numbers, truth = self.forecast(cycle, last)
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

        stages = [snapshots.of(dataset) for dataset in (outcome.forecast, outcome.dataset)]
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
            | self.keep(cycle, outcome, numbers)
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

    def arrays(self, record: Record, prefix: str = FIELD) -> Arrays:
        dimensions = json.loads(str(record["dimensions"]))
        return {
            key.removeprefix(prefix): (dimensions[key], record[key])
            for key in dimensions
            if key.startswith(prefix)
        }

    def fixed(self, first: Record) -> xr.Dataset:
        return xr.Dataset(coords=self.arrays(first, FIXED))


def _with_lost(values: np.ndarray, alive: np.ndarray) -> np.ndarray:
    """(stage, member, ...), with NaN for the members that are lost."""
    whole = np.full((len(values), alive.size, *values.shape[2:]), np.nan, values.dtype)
    whole[:, alive] = values
    return whole
