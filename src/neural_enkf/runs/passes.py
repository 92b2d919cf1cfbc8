"""Runs of the whole time from the prior's parameters: all of `es-mda`, and the start of `smoother`."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.methods.smoothers.trace_fit import TraceFit
from neural_enkf.methods.updates.kalman import stochastic
from neural_enkf.runs.loop import Run
from neural_enkf.runs.members import Members
from neural_enkf.runs.records import Cycle, Pass
from neural_enkf.sensors.faults import faulty
from neural_enkf.sensors.traces import Window
from neural_enkf.support.randomness import generator

log = logging.getLogger(__name__)
FIRST_PASS = "pass0-"


class Passes:
    def __init__(self, run: Run) -> None:
        self.run, self.checkpoints, self.prior = run, run.checkpoints, run.forecaster.prior
        if not self.prior.names:
            raise InputError(
                f"{run.experiment.place}: prior: is missing, and {run.experiment.method_name} updates it"
            )
        self.first = self.last = self._sweep(0, run.forecaster.first, run.count, 0.0)
        windows = [cast(Window, self.before(number).window) for number in range(1, run.count + 1)]
        self.cycle_of = np.repeat(np.arange(1, run.count + 1), [window.times.size for window in windows])
        self.readings = Window.joined(windows).without(
            run.series.withheld[:, None] | (self.cycle_of > run.fitted)
        )
        self.per_window = self.cycle_of.size // run.count
        if run.experiment.method.update == "smoother":
            self.readings = self.readings.without(
                faulty(self.readings, self.first.predicted, run.series.names, log.warning)
            )
        if np.isnan(self.readings.values).all():
            raise InputError(
                f"{run.experiment.place}: observations: no usable reading is between "
                f"{run.series.start:g} and the end"
            )
        # With few members, the parameters stay in the span of their draws.
        scores = self.prior.scores(self.prior.drawn, self.prior.names)
        assert scores is not None
        self.centre, self.axes = np.zeros(scores.shape[1]), np.eye(scores.shape[1])
        if scores.shape[1] >= len(scores):
            self.centre = scores.mean(axis=0)
            self.axes = np.linalg.svd(scores - self.centre, full_matrices=False)[2][: len(scores) - 1]
        self._tell()

    def left(self, members: Members) -> float:
        """Of each member's allowed runs, in cycles, beside those of the forecast."""
        return (self.run.experiment.method.runs - 1) * self.run.count + self.run.fitted - members.cycles_run

    def before(self, number: int) -> Cycle:
        """The prior's record, which has the readings and the truth."""
        return self.checkpoints.read(f"cycle-{FIRST_PASS}{number:04d}")

    def _sweep(self, index: int, members: Members, cycles: int, seconds: float) -> Pass:
        if self.checkpoints.has(key := f"pass-{index}"):
            return self.checkpoints.read(key)

        def cycle(number: int, members: Members) -> tuple[Cycle, Members]:
            return self.run.free_cycle(number, members, self.before(number) if index else None)

        began = time.perf_counter()
        _, members = self.run.sweep(
            name := f"pass{index}-", cycle, members, range(1, cycles + 1), title=f"pass {index + 1}, "
        )
        records = self.run.records(name, range(1, cycles + 1))
        traces, blurs = zip(
            *((r.analysis.variables["trace"].values[members.numbers], r.blur) for r in records), strict=True
        )
        bare = replace(members, states=(), truth=None)
        self.checkpoints.save(
            key,
            done := Pass(
                index,
                cycles,
                bare,
                np.concatenate(traces, -1),
                np.hstack(blurs),
                seconds + time.perf_counter() - began,
            ),
        )
        return done

    def fit(self, done: Pass | None = None, cycles: int | None = None) -> TraceFit:
        """Of the last pass, over all its cycles, unless told otherwise."""
        done = done or self.last
        slots = int(np.sum(self.cycle_of <= (cycles or done.cycles)))
        window = self.readings.at(slice(slots))
        return TraceFit(window, done.predicted[..., :slots], done.blur[:, :slots], self.per_window)

    def coordinates(self, done: Pass | None = None) -> np.ndarray:
        scores = self.prior.scores((done or self.last).members.parameters, self.prior.names)
        return (scores - self.centre) @ self.axes.T  # type: ignore[operator]

    def rerun(self, coordinates: np.ndarray, cycles: int | None = None) -> None:
        old, members = self.last, self.last.members
        parameters = self.prior.updated(
            members.parameters, self.prior.names, self.centre + coordinates @ self.axes
        )
        self.last = self._sweep(
            old.index + 1, replace(members, parameters=parameters), cycles or self.run.fitted, old.seconds
        )
        if old.index:
            self.run.discard(old.name, old.cycles)
        self._tell()

    def _tell(self) -> None:
        part = f", up to {self.run.series.times[self.last.cycles - 1]:g}" * (
            self.last.cycles < self.run.fitted
        )
        missed = f"the members miss the readings by {self.fit().sigmas:.3g} sigmas"
        self.run.progress.say(
            f"pass {self.last.index + 1}{part}: {missed}{self.run.outlook(self.last.members)}"
        )

    def members(self) -> Members:
        """At the last pass's end, with their states."""
        return self.checkpoints.read(f"members-{self.last.name}{self.last.cycles:04d}")

    def records(self) -> Iterator[Cycle]:
        """The prior's run is the forecast, and the last pass the analysis."""
        for number in range(1, self.last.cycles + 1):
            before, after = self.before(number), self.checkpoints.read(f"cycle-{self.last.name}{number:04d}")
            seconds = {"seconds": xr.Variable((), self.last.seconds / self.last.cycles)}
            yield replace(before, analysis=after.analysis, variables=before.variables | seconds)


def es_mda(passes: Passes, updates: int) -> None:
    """Emerick and Reynolds's smoother, with equal steps."""
    for step in range(updates):
        fit, random = passes.fit(), generator(passes.run.experiment.seed, "es-mda", step)
        seen = fit.window.traces(fit.blur)
        sigma = math.sqrt(updates) * seen.sigma
        passes.rerun(
            stochastic(passes.coordinates(), fit.predicted[:, fit.present], seen.values, sigma, random)
        )
