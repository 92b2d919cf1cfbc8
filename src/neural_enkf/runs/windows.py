"""A cycle of `smoother` for a wrong model: add model error, update the window's start, and run it again."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.errors import DivergenceError, SolverError
from neural_enkf.methods.building import encoder_of
from neural_enkf.methods.context import Context
from neural_enkf.methods.filter import Analysis
from neural_enkf.methods.model_error import with_found_error, with_model_error
from neural_enkf.methods.smoothers.regression import blends_at, own_coordinates
from neural_enkf.methods.smoothers.trace_fit import TraceFit
from neural_enkf.runs.analysis.changes import Request, change_problem
from neural_enkf.runs.loop import Run
from neural_enkf.runs.members import Members
from neural_enkf.runs.passes import Passes
from neural_enkf.runs.records import Cycle, Forecast, Stage
from neural_enkf.sensors.snapshots import Snapshots
from neural_enkf.support.randomness import generator

log = logging.getLogger(__name__)
FIRST_SIZE, LARGEST_SIZE = 0.02, 0.15  # of the model error
MOST_RESIZINGS, MOST_UPDATES, USUAL_TRIES = 3, 3, 4
MEMORY = 0.5  # the share of the model error's variance that the last window does not decide
DRIFT = 5.0  # of a parameter in a window, in its prior's spreads per size of the model error
CLOSING = 4.0  # the variance of the misfit that is left, over what the sensors show of it


class Windows:
    def __init__(self, run: Run, passes: Passes) -> None:
        self.run, self.passes, self.prior = run, passes, passes.prior
        self.given = run.experiment.method.model_error
        self.drifting = run.forecaster.acting_parameters(passes.last.cycles + 1, passes.members())
        self.doubt = passes.fit(passes.first, run.fitted).slow_errors
        # Those that only set the start would be worn down by sharp updates, as no drift renews their spread.
        starting = [name for name in self.prior.of_model if name not in self.drifting and self.doubt.any()]
        self.updated = starting + self.drifting
        run.progress.expect(USUAL_TRIES * (run.fitted - passes.last.cycles) + run.count - run.fitted)
        self.probing = (1 + len(self.prior.of_model)) / run.experiment.case.members  # its cost, in cycles

    def cycle(self, number: int, members: Members) -> tuple[Cycle, Members]:
        run, before, size = self.run, self.passes.before(number), members.model_error
        if number == self.passes.last.cycles + 1 and not (self.given or self.passes.fit().explains()):
            size = FIRST_SIZE  # the model was wrong from the start, so no forecast goes without its error
        window = self.passes.readings.at(self.passes.cycle_of == number)
        spent = members.cycles_run + self.probing * (number == self.passes.last.cycles + 1)
        allowed = (self.passes.left(members) - spent + members.cycles_run) // (run.fitted - number + 1)
        tries: list[Forecast] = []

        def attempt(start: Members) -> TraceFit:
            alive = start.among(tries[-1].members.numbers) if tries else start
            tries.append(run.forecast(number, alive, before))
            return TraceFit(window, tries[-1].traces, tries[-1].blur, self.passes.per_window)

        # Model error, of the size at which the forecast's spread matches its error.
        first = fit = attempt(start := self._disturbed(members, size, number, "start"))
        while (
            not self.given
            and not fit.explains(with_spread=True)
            and len(tries) < min(1 + MOST_RESIZINGS, allowed - 1)
            and size < LARGEST_SIZE
        ):
            growth = np.clip((fit.error / (fit.spread + 1e-30)) ** 0.75, 1, 8)
            size = min(LARGEST_SIZE, size * growth or FIRST_SIZE)
            fit = attempt(start := self._disturbed(members, size, number, "start"))
        unfitted, best, best_fit = fit, tries[-1], fit

        # Updates of the start. Each is of the same prior, with a regression from the last try.
        start = start.among(best.members.numbers)
        coordinates = own_coordinates(start.numbers.size)
        for _ in range(int(min(MOST_UPDATES, allowed - len(tries))) if fit.present.any() else 0):
            alive = np.isin(start.numbers, tries[-1].members.numbers)
            coordinates[alive] = (
                fit.doubted(self.doubt).posterior(coordinates[alive]).members(coordinates[alive])
            )
            try:
                fit = attempt(self._blended(start, blends_at(coordinates), number))
            except (SolverError, DivergenceError) as error:
                log.warning("cycle %d: an update is given up, and the try before it holds: %s", number, error)
                break
            gained = fit.excess < 0.8 * best_fit.excess
            if fit.excess < best_fit.excess:
                best, best_fit = tries[-1], fit
            if fit.explains() or not gained:
                break

        stage, analysed = self._closed(best, best_fit, unfitted, size)
        record = replace(tries[0].record(), analysis=stage)
        if number == self.passes.last.cycles + 1:
            self._close_the_passes(members, unfitted, size)
        record.variables["model_error"] = self._stored(size)
        found = f"a model error of {size:.2%}" if size else "no model error"
        run.progress.say(
            f"cycle {number}: {len(tries)} runs, with {'the given model error' if self.given else found}; "
            f"the members miss the readings by {first.sigmas:.3g} sigmas before, and "
            f"{best_fit.sigmas:.3g} after" + run.outlook(analysed)
        )
        kept = {state.folder for state in analysed.states}
        run.model.forget(
            state for tried in tries for state in tried.members.states if state.folder not in kept
        )
        if unfitted.present.any():
            size *= np.sqrt(MEMORY + (1 - MEMORY) * min(4, unfitted.error / (unfitted.spread + 1e-30)))
        losses = list(dict.fromkeys(loss for tried in tries for loss in tried.members.losses))
        return record, replace(
            analysed, model_error=min(size, LARGEST_SIZE), losses=losses, cycles_run=spent + len(tries)
        )

    def ahead(self, number: int, members: Members) -> tuple[Cycle, Members]:
        """With no reading, and the model error that was found."""
        start = self._disturbed(members, members.model_error, number, "start")
        record, members = self.run.free_cycle(number, start, self.passes.before(number))
        record.variables["model_error"] = self._stored(members.model_error)
        return record, members

    def _stored(self, size: float) -> xr.Variable:
        return xr.Variable((), np.nan if self.given else float(size))

    def _closed(
        self, forecast: Forecast, fit: TraceFit, unfitted: TraceFit, size: float
    ) -> tuple[Stage, Members]:
        """What no start could explain happened within the window, and so belongs to the state's error.

        `unfitted` shows how much spread a model error of this size makes.
        """
        share = np.sqrt(np.clip(CLOSING * (fit.error - fit.spread) / (unfitted.spread + 1e-30), 0, 1))
        if self.given or not share * size:
            return forecast.stage("analysis", None, forecast.members), forecast.members
        members = self._disturbed(forecast.members, share * size, forecast.cycle, "end")
        dataset = self.run.forecaster.problem_of(members.datasets).layout.dataset
        return forecast.stage("analysis", dataset, members), members

    def _close_the_passes(self, members: Members, unfitted: TraceFit, size: float) -> None:
        """The same for the last window that the parameters were fitted to, now that a size is known."""
        run, passes, number = self.run, self.passes, self.passes.last.cycles
        fit = passes.fit()
        if not (fit := fit.part(passes.cycle_of[: fit.window.times.size] == number)).explains():
            snapshots = Snapshots(run.forecaster.problem_of(members.datasets), run.series.sensors)
            forecast = Forecast(run.forecaster, number, members, snapshots, passes.before(number))
            name = f"cycle-{passes.last.name}{number:04d}"
            closed, _ = self._closed(forecast, fit, unfitted, size)
            run.checkpoints.save(name, replace(run.checkpoints.read(name), analysis=closed))

    def _changed(
        self,
        members: Members,
        number: int,
        change: Callable[[Ensemble, list[str], Context], Analysis],
        disturbs: bool = False,
    ) -> Members:
        experiment, problem = self.run.experiment, self.run.forecaster.problem_of(members.datasets)
        context = Context(experiment.seed, number, self.run.threads)
        request = Request(experiment.method_name, experiment.method, context, self.run.warner(number))
        names = [field.name for field in problem.state.fields]
        scores = self.prior.scores(members.parameters, self.updated)

        def expected(ensemble: Ensemble) -> Analysis:
            analysis = change(ensemble, names, context)
            if disturbs:
                problem.bounds.expect(analysis.fields)
            return analysis

        changed = change_problem(problem, expected, request, scores, disturbs)
        return members.analysed(
            problem, changed, self.prior.updated(members.parameters, self.updated, changed.extra)
        )

    def _blended(self, members: Members, blends: np.ndarray, number: int) -> Members:
        return self._changed(
            members,
            number,
            lambda ensemble, _, context: encoder_of(self.run.experiment.method).blend(
                ensemble, blends, context
            ),
        )

    def _disturbed(self, members: Members, size: float, number: int, moment: str) -> Members:
        if not (size or self.given):
            return members

        def disturb(ensemble: Ensemble, names: list[str], context: Context) -> Analysis:
            random = generator(context.seed, f"model error at the {moment}", number)
            if self.given:
                return Analysis.of(with_model_error(ensemble, names, self.given, context))
            ensemble = with_found_error(ensemble, size, random)
            if ensemble.parameters is not None and self.drifting and moment == "start":
                scores = ensemble.parameters[:, -len(self.drifting) :]
                noise, drift = random.standard_normal(scores.shape), min(DRIFT * size, 0.3)
                scores += drift * (noise - noise.mean(axis=0)) - (1 - np.sqrt(1 - drift**2)) * (
                    scores - scores.mean(axis=0)
                )
            return Analysis.of(ensemble)

        return self._changed(members, number, disturb, disturbs=True)
