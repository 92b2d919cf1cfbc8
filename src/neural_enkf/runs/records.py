"""A cycle's result, as states.nc and metrics.csv will hold it."""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.methods.filter import Analysis
from neural_enkf.models.built_in import FlowModel
from neural_enkf.models.protocol import TRUTH
from neural_enkf.runs.analysis.analyse import Outcome
from neural_enkf.runs.members import Forecaster, Members
from neural_enkf.runs.metrics import STAGES, rank_histogram, scores, sensor_scores
from neural_enkf.sensors.innovations import has_collapsed, normalised_innovations
from neural_enkf.sensors.series import Readings
from neural_enkf.sensors.snapshots import Snapshot, Snapshots
from neural_enkf.sensors.tables.probe_files import Samples
from neural_enkf.sensors.traces import Window
from neural_enkf.support.parallel import thread_map
from neural_enkf.support.randomness import generator

Variables = dict[str, xr.Variable]
HISTORY_SAMPLES = 64


@dataclass(frozen=True)
class Stage:
    """The ensemble before an analysis, or after it."""

    variables: Variables
    scores: dict[str, list[float]]  # by what is scored, in the order of SCORES


@dataclass(frozen=True)
class Cycle:
    forecast: Stage
    analysis: Stage
    variables: Variables  # those with no stage
    fixed: xr.Dataset = field(default_factory=xr.Dataset)  # what the file holds once; the first cycle has it
    fault: str | None = None  # why no forecast can start from the analysis
    window: Window | None = None  # the readings along the traces
    blur: np.ndarray | None = None  # the error of reading the members' traces there


@dataclass(frozen=True)
class Pass:
    """Its cycles' records are checkpoints, under its name."""

    index: int
    cycles: int
    members: Members  # at its end, without their states
    predicted: np.ndarray  # (member, sensor, time)
    blur: np.ndarray
    seconds: float  # of all passes so far

    @property
    def name(self) -> str:
        return f"pass{self.index}-"


class Forecast:
    """The members at a cycle's end, with the readings that go with them, and the way to its record."""

    def __init__(
        self,
        forecaster: Forecaster,
        cycle: int,
        members: Members,
        snapshots: Snapshots,
        earlier: Cycle | None,
    ) -> None:
        self.forecaster, self.cycle, self.members, self.snapshots = forecaster, cycle, members, snapshots
        self.experiment, self.case, self.series = forecaster.experiment, forecaster.case, forecaster.series
        if taken := set(self.case.estimate) & set(snapshots.dimensions):
            raise InputError(
                f"{self.experiment.place}: estimate: {min(taken)} is a field's name too; choose another"
            )
        self.numbers, self.true, self.window = (
            members.numbers,
            self._truth(earlier),
            earlier.window if earlier else None,
        )
        self._states, self._parameters = members.by_number, forecaster.parameters_of(members)
        if earlier:
            self.readings = Readings(
                *(earlier.variables[key].values for key in ("observation", "observation_sigma"))
            )
        else:
            self._observe()
        if self.window:
            shown = [self._shown(member) for member in self.numbers.tolist()]
            self.traces, self.blur = self.window.read_all(
                [(t, snapshots.in_fields_units(v, v)[0]) for t, v in shown]
            )

    def _shown(self, member: int) -> Samples:
        """What the sensors' displays would show of a member, in the table's units."""
        samples = self._states[member].samples
        assert samples
        return samples[0], self.forecaster.instruments.shown(
            self.snapshots.as_written(samples[1]), self._parameters[member]
        )

    def _truth(self, earlier: Cycle | None) -> Snapshot:
        if earlier and self.case.truth:
            return {key: earlier.variables[f"{key}_true"].values[None] for key in self.snapshots.dimensions}
        return self.snapshots.of_member(self.members.truth.dataset) if self.members.truth else {}

    def _observe(self) -> None:
        snapshots, truth = self.snapshots, self.members.truth
        true = snapshots.as_written(snapshots.read(self.true)[0]) if self.true else None
        self.written = self.series.readings(self.cycle, self.experiment.seed, true)
        self.readings = Readings(*snapshots.in_fields_units(*self.written))
        unscreened = self.series.withheld | self.experiment.method.reruns
        self.readings.values[unscreened & snapshots.impossible(*self.readings)] = np.nan
        if recording := self.forecaster.recording:
            instruments = self.forecaster.instruments
            last = self.written if instruments.are_ideal else None
            written = recording.window(self.cycle, self._shown(TRUTH) if truth else None, last, instruments)
            self.window = written.in_fields_units(
                snapshots, self.case.observations.correlation_length, instruments.slack
            )
            lost = np.isnan(self.window.values) & ~np.isnan(written.values)
            for name in np.array(self.series.names)[lost.any(axis=1)]:
                snapshots.warn(
                    f"the sensor {name} has readings that no flow like these could give; they are left out"
                )

    def record(self, dataset: xr.Dataset | None = None) -> Cycle:
        """With no analysis."""
        stage = self.stage("forecast", dataset, self.members)
        innovations = normalised_innovations(
            stage.variables["predicted"].values[self.numbers], *self.readings
        )
        variables = self.fields({key: values[0] for key, values in self.true.items()}, "_true")
        for key, values in zip(("observation", "observation_sigma"), self.readings, strict=True):
            variables[key] = xr.Variable("sensor", values)
            if self.window:
                along = self.window.values if key == "observation" else self.window.sigma
                variables[f"trace_{key}"] = xr.Variable(["sensor", "trace_time"], along)
        if self.window:
            variables["trace_time"] = xr.Variable("trace_time", self.window.times)
        variables |= self._surprise(innovations)
        return Cycle(
            stage, stage, variables, self.fixed(), None, self.window, self.blur if self.window else None
        )

    def _surprise(self, innovations: np.ndarray) -> Variables:
        collapsed = has_collapsed(innovations[~self.series.withheld & ~np.isnan(innovations)])
        return {
            "innovation": xr.Variable("sensor", innovations),
            "collapsed": xr.Variable((), np.int8(collapsed)),
        }

    def record_with(self, outcome: Outcome, analysed: Members) -> Cycle:
        record, analysis, mean = self.record(outcome.forecast), outcome.change.analysis, None
        variables = record.variables | self.training(analysis)
        if outcome.problem.declared:
            innovations = variables["innovation"].values
            used = ~self.series.withheld & ~np.isnan(innovations)
            if analysis and analysis.innovations.size == used.sum():
                innovations[used] = analysis.innovations  # these count the representation's error
            if analysis and analysis.encoded_mean is not None:
                variables |= self.fields(mean := self.on_grid(analysis.encoded_mean), "_mean")
            variables |= self._surprise(innovations)
            variables["floored_cells"] = xr.Variable((), outcome.change.floored)
            variables["tempering_steps"] = xr.Variable((), analysis.steps if analysis else 0)
        return replace(
            record,
            analysis=self.stage("analysis", outcome.change.dataset, analysed, mean),
            variables=variables,
        )

    def per_member(self, dimensions: list[str], values: np.ndarray, fill: float = np.nan) -> xr.Variable:
        """With `fill` for the members that are lost."""
        whole = np.full((self.case.members, *values.shape[1:]), fill, values.dtype)
        whole[self.numbers] = values
        return xr.Variable(["member", *dimensions], whole)

    def stage(
        self, name: str, dataset: xr.Dataset | None, members: Members, mean: Snapshot | None = None
    ) -> Stage:
        """Of the forecast itself, with no `dataset`. `mean` is scored in place of the members' own."""
        snapshot = self.snapshots.of(self.snapshots.problem.layout.dataset if dataset is None else dataset)
        seed = self.experiment.seed
        predicted = self.snapshots.read(snapshot)
        variables = {"predicted": self.per_member(["sensor"], predicted)}
        for key in self.forecaster.estimated:
            variables[key] = self.per_member(
                [], members.parameters[:, self.forecaster.prior.names.index(key)]
            )
        for key, space in self.snapshots.dimensions.items():
            values = snapshot[key].astype(np.float32, copy=False)
            if self.case.store == "members":
                variables[key] = self.per_member(space, values)
            else:
                moments = {
                    "average": values.mean(0, dtype=float),
                    "spread": values.std(0, ddof=1, dtype=float),
                }
                variables |= {
                    f"{key}_{k}": xr.Variable(space, v.astype(np.float32)) for k, v in moments.items()
                }

        def against_truth(index: int) -> tuple[list[float], np.ndarray]:
            key, ties = (
                list(snapshot)[index],
                generator(seed, f"ties {(STAGES.index(name), index)}", self.cycle),
            )
            values, true = snapshot[key], self.true[key][0].astype(snapshot[key].dtype)
            ranks = np.pad(rank_histogram(values, true, ties), (0, self.case.members - len(values)))
            return scores(values, true, mean[key] if mean else None), ranks

        table = {}
        if self.true:
            rows, ranks = zip(
                *thread_map(against_truth, range(len(snapshot)), self.forecaster.threads), strict=True
            )
            table = dict(zip(snapshot, rows, strict=True))
            variables["rank_histogram"] = xr.Variable(["variable", "rank"], np.array(ranks))
        observed, withheld = np.array(self.snapshots.observed), self.series.withheld
        groups = (
            {"used": ~withheld, "withheld": withheld}
            if self.cycle <= self.series.fitted
            else {"later": withheld | True}
        )
        for key in () if self.case.is_benchmark else dict.fromkeys(observed):
            for kind, group in groups.items():
                if (own := group & (observed == key)).any():
                    table[f"{key} at {kind} sensors"] = sensor_scores(
                        predicted[:, own], self.readings.values[own]
                    )
                    if self.window:
                        along = (
                            self.traces[:, own].reshape(len(predicted), -1),
                            self.window.values[own].ravel(),
                        )
                        table[f"{key} along {kind} traces"] = sensor_scores(*along)
        if self.window:
            variables["trace"] = self.per_member(["sensor", "trace_time"], self.traces)
        return Stage(variables, table)

    def fields(self, snapshot: Snapshot, suffix: str, per_member: bool = False) -> Variables:
        build = self.per_member if per_member else xr.Variable
        return {
            key + suffix: build(self.snapshots.dimensions[key], values.astype(np.float32))
            for key, values in snapshot.items()
        }

    def fixed(self) -> xr.Dataset:
        if self.cycle > 1 or (self.case.truth and not self.members.truth):
            return xr.Dataset()
        coordinates = self.snapshots.coordinates() | {
            "variable": (["variable"], np.array(list(self.snapshots.dimensions))),
            "sensor_name": (["sensor"], np.array(self.series.names)),
            "sensor_variable": (["sensor"], np.array(self.snapshots.observed)),
            "sensor_withheld": (["sensor"], self.series.withheld.astype(np.int8)),
        }
        initial: Variables = {}
        if isinstance(model := self.forecaster.model, FlowModel):  # the paper's figures show the start
            steps = self.forecaster.steps(1, self.forecaster.first).values()
            starts = dict(
                zip(
                    model.flow.variables,
                    np.stack([model.initial(s.parameters) for s in steps], 1),
                    strict=True,
                )
            )
            if self.true:
                initial |= self.fields({key: values[0] for key, values in starts.items()}, "_initial_true")
            if self.case.store == "members":
                own = {key: values[bool(self.true) + self.numbers] for key, values in starts.items()}
                initial |= self.fields(own, "_initial", per_member=True)
        faults = self.forecaster.true_faults
        initial |= {f"{name}_true": xr.Variable((), value) for name, value in faults.items() if self.true}
        return xr.Dataset(initial, coordinates, {"sensor_parameters": " ".join(faults)} if faults else {})

    def on_grid(self, fields: np.ndarray) -> Snapshot:
        """A built-in flow's (..., variable, point)."""
        geometry = self.snapshots.problem.state.geometry
        values = (
            geometry.with_solids(fields).reshape(*fields.shape[:-1], *geometry.shape or ()).astype(np.float32)
        )
        return dict(zip(self.snapshots.dimensions, np.moveaxis(values, fields.ndim - 2, 0), strict=True))

    def training(self, analysis: Analysis | None) -> Variables:
        if not (analysis and (networks := analysis.report.fits)):
            return {}
        if not isinstance(self.forecaster.model, FlowModel):
            return {"training_seconds": xr.Variable((), networks.per_member("seconds").sum())}
        # Loss histories are thinned, evenly on a logarithmic axis. A fit of no steps has only its loss.
        curves = [np.append(fit.history, fit.loss) for fit in networks.fits[0]]
        steps = np.array(
            [np.geomspace(1, curve.size, HISTORY_SAMPLES).round() - 1 for curve in curves], np.int32
        )
        losses = np.array([curve[at] for curve, at in zip(curves, steps, strict=True)], np.float32)
        iterations = [[fit.history.size for fit in fits] for fits in networks.fits]
        variables = {
            "chain_order": xr.Variable("link", networks.chain.order),
            "chain_parent": xr.Variable("link", networks.chain.parents),
            "fit_loss": xr.Variable("member", networks.losses),
            "fit_missed": xr.Variable("member", networks.missed.astype(np.int8)),
            "fit_steps": xr.Variable("member", np.sum(iterations, axis=0)),
            "fit_seconds": xr.Variable("member", networks.per_member("seconds").sum(axis=0)),
            "fit_restarts": xr.Variable("member", networks.per_member("restarts").sum(axis=0)),
            "history_step": xr.Variable(["member", "sample"], steps),
            "history_loss": xr.Variable(["member", "sample"], losses),
        }
        if self.experiment.method.warp:  # its networks fit the aligned fields, and not the forecast
            return variables
        fitted = self.on_grid(np.array([networks.fitted(member) for member in range(self.case.members)]))
        variables["predicted_fit"] = xr.Variable(["member", "sensor"], self.snapshots.read(fitted))
        if self.case.flow.store_networks:
            variables["weights"] = xr.Variable(["member", "parameter"], networks.rows.astype(np.float32))
            variables |= self.fields(fitted, "_fit", per_member=True)
        return variables
