"""The record of a cycle that a filter has analysed."""

from dataclasses import replace

import numpy as np
import xarray as xr

from neural_enkf.methods.filter import Analysis
from neural_enkf.methods.representations.fits import Fits
from neural_enkf.runs.analysis.analyse import Outcome
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.forecaster import Forecast
from neural_enkf.runs.members import Members
from neural_enkf.runs.observer import Measured
from neural_enkf.runs.records import Cycle, Recorder, StageArrays, Variables
from neural_enkf.sensors.reader import Snapshot

HISTORY_SAMPLES = 64  # of each fit's losses


class FilterRecorder:
    """Gathers what one analysis has to store.

    Args:
        experiment: The run's settings.
        recorder: It makes what every cycle's record has.
        forecast: The members before the analysis.
        measured: What they are scored against.
        traces: What the sensors read of them all through the cycle, if the run follows traces.
    """

    def __init__(
        self,
        experiment: Experiment,
        recorder: Recorder,
        forecast: Forecast,
        measured: Measured,
        traces: np.ndarray | None,
    ) -> None:
        self.experiment = experiment
        self.forecast = forecast
        self.reader = forecast.reader
        self.measured = measured
        self.traces = traces
        self.recorder = recorder

    def cycle(self, outcome: Outcome, analysed: Members) -> Cycle:
        """Return the record, from the analysis's `outcome` and the members after it."""
        number = self.forecast.cycle
        recorder = self.recorder
        analysis = outcome.change.analysis
        # The flows on which filters are compared keep more of the filter's inner workings.
        is_detailed = outcome.problem.declared is not None
        mean = None
        if is_detailed and analysis and analysis.encoded_mean is not None:
            mean = self._on_grid(analysis.encoded_mean)

        before = self._arrays(outcome.forecast, self.forecast.members)
        forecast_stage = recorder.stage("forecast", number, before, self.measured)
        del before  # or three copies of the ensemble are held at once
        after = self._arrays(outcome.change.dataset, analysed)
        analysis_stage = recorder.stage("analysis", number, after, self.measured, mean)
        record = recorder.cycle(number, forecast_stage, analysis_stage, self.measured)

        variables = dict(record.variables)
        fits = analysis.report.fits if analysis else None
        if fits and is_detailed:
            variables |= self._training(fits) | self._fitted_fields(fits)
        elif fits:
            variables["training_seconds"] = xr.Variable((), fits.per_member("seconds").sum())
        if mean:
            variables |= recorder.single_fields(mean, "_mean")
        if is_detailed:
            variables |= recorder.surprise(self._innovations(variables["innovation"].values, analysis))
            variables["floored_cells"] = xr.Variable((), outcome.change.floored)
            variables["tempering_steps"] = xr.Variable((), analysis.steps if analysis else 0)
        return replace(record, variables=variables)

    def _arrays(self, dataset: xr.Dataset, members: Members) -> StageArrays:
        fields = self.reader.of(dataset)
        status = self.reader.problem.members
        states = (dataset.isel({status.dimension: index}) for index in status.sound)
        predicted = self.reader.read(fields, states)
        return StageArrays(members.numbers, members.parameters, fields, predicted, self.traces)

    def _innovations(self, plain: np.ndarray, analysis: Analysis | None) -> np.ndarray:
        """Prefer the filter's own innovations, which count the representation's error."""
        innovations = plain.copy()
        used = ~self.recorder.withheld & ~np.isnan(plain)
        if analysis and analysis.innovations.size == used.sum():
            innovations[used] = analysis.innovations
        return innovations

    def _on_grid(self, fields: np.ndarray) -> Snapshot:
        """Put a built-in flow's values (..., variable, point) back on its grid, with the solids."""
        geometry = self.reader.problem.state.geometry
        shape = (*fields.shape[:-1], *(geometry.shape or ()))
        values = geometry.with_solids(fields).reshape(shape).astype(np.float32)
        return dict(zip(self.reader.dimensions, np.moveaxis(values, fields.ndim - 2, 0), strict=True))

    def _training(self, fits: Fits) -> Variables:
        sampled_steps = []
        sampled_losses = []
        for fit in fits.fits[0]:
            losses = np.append(fit.history, fit.loss)  # a fit of no steps has only its loss
            steps = (np.geomspace(1, losses.size, HISTORY_SAMPLES).round() - 1).astype(np.int32)
            sampled_steps.append(steps)
            sampled_losses.append(losses[steps])
        step_counts = [[fit.history.size for fit in of_network] for of_network in fits.fits]
        return {
            "chain_order": xr.Variable("link", fits.chain.order),
            "chain_parent": xr.Variable("link", fits.chain.parents),
            "fit_loss": xr.Variable("member", fits.losses),
            "fit_missed": xr.Variable("member", fits.missed.astype(np.int8)),
            "fit_steps": xr.Variable("member", np.sum(step_counts, axis=0)),
            "fit_seconds": xr.Variable("member", fits.per_member("seconds").sum(axis=0)),
            "fit_restarts": xr.Variable("member", fits.per_member("restarts").sum(axis=0)),
            "history_step": xr.Variable(["member", "sample"], np.array(sampled_steps)),
            "history_loss": xr.Variable(["member", "sample"], np.array(sampled_losses, np.float32)),
        }

    def _fitted_fields(self, fits: Fits) -> Variables:
        if self.experiment.method.warp:  # its networks fit the aligned fields, and not the forecast
            return {}
        numbers = self.forecast.members.numbers
        at_points = np.array([fits.fitted(index) for index in range(numbers.size)])
        fitted = self._on_grid(at_points)
        states = self.reader.problem.each_member(at_points) if self.reader.functions else {}
        predicted = self.reader.read(fitted, states.values())
        variables = {"predicted_fit": self.recorder.per_member(numbers, ["sensor"], predicted)}
        if self.experiment.case.flow.store_networks:
            variables["weights"] = xr.Variable(["member", "parameter"], fits.rows.astype(np.float32))
            variables |= self.recorder.member_fields(numbers, fitted, "_fit")
        return variables
