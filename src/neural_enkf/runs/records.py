"""A cycle's result, as states.nc and metrics.csv will hold it. docs/formats.md describes the variables."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.models.protocol import TRUTH, datasets_of
from neural_enkf.runs.forecaster import Forecast, Forecaster
from neural_enkf.runs.metrics import STAGES, rank_histogram, scores, sensor_scores
from neural_enkf.runs.observer import Measured
from neural_enkf.sensors.arrivals import ARRIVAL
from neural_enkf.sensors.innovations import has_collapsed, normalised_innovations
from neural_enkf.sensors.reader import Snapshot
from neural_enkf.support.parallel import thread_map
from neural_enkf.support.randomness import generator

Variables = dict[str, xr.Variable]
ALONG_TRACES = ["sensor", "trace_time"]  # the dimensions of one member's traces
IS_CANDIDATE = "sensor_is_candidate"  # the coordinate that marks the sensors which states.nc leaves out


@dataclass(frozen=True)
class StageArrays:
    """The ensemble before an analysis or after it, not yet scored. Each array has the member in front.

    Attributes:
        numbers: The members that are left.
        parameters: Their values of the prior's parameters.
        fields: Their fields.
        predicted: What the sensors read of those.
        traces: What the sensors read all through the cycle, if the run follows traces.
    """

    numbers: np.ndarray
    parameters: np.ndarray
    fields: Snapshot
    predicted: np.ndarray
    traces: np.ndarray | None = None

    @classmethod
    def of(cls, forecast: Forecast, traces: np.ndarray | None) -> "StageArrays":
        """Take the arrays of a forecast's members."""
        fields = forecast.fields()
        members = forecast.members
        predicted = forecast.reader.read(fields, datasets_of(members.states))
        return cls(members.numbers, members.parameters, fields, predicted, traces)


@dataclass(frozen=True)
class Stage:
    """The same, as it is stored: its variables, and the scores of each thing in the order of SCORES."""

    numbers: np.ndarray
    variables: Variables
    scores: dict[str, list[float]]


@dataclass(frozen=True)
class Cycle:
    """One cycle's record.

    Attributes:
        forecast: The ensemble before the analysis.
        analysis: The ensemble after it.
        variables: The variables that have no stage.
        fixed: What the file holds once. Only the first cycle has it.
        fault: Why no forecast can start from the analysis, if none can.
        seconds: The time that the cycle took.
    """

    forecast: Stage
    analysis: Stage
    variables: Variables
    fixed: xr.Dataset | None = None
    fault: str | None = None
    seconds: float = 0.0


@dataclass(frozen=True)
class Recorder:
    """Turns a cycle's arrays into its record. It needs no model, so another process can use it too.

    Attributes:
        member_count: The number of members at the start.
        seed: Seeds the breaking of ties in the ranks.
        dimensions: Each field's dimensions of space.
        estimated: Each stored parameter's column among the prior's.
        observed: The field that each sensor reads.
        withheld: Marks the sensors whose readings are not used.
        is_candidate: Marks those that are only candidates, which are neither scored nor written.
        used_cycles: How many cycles have readings to use. Any later ones are only forecast.
        stores_members: Whether every member's fields are stored, and not only their mean and spread.
        scores_sensors: Whether the members are scored at the sensors too.
        threads: How many fields are scored at once.
        fixed: What the file holds once.
    """

    member_count: int
    seed: int
    dimensions: dict[str, list[str]]
    estimated: dict[str, int]
    observed: np.ndarray
    withheld: np.ndarray
    is_candidate: np.ndarray
    used_cycles: int
    stores_members: bool
    scores_sensors: bool
    threads: int = 1
    fixed: xr.Dataset | None = field(default=None, repr=False)

    @classmethod
    def of(cls, forecaster: Forecaster, forecast: Forecast) -> "Recorder":
        """Make the recorder for a run with this forecast. Only the first cycle's has `fixed`."""
        case = forecaster.case
        plan = forecaster.plan
        taken = set(case.estimate) & set(forecast.reader.dimensions)
        if taken:
            raise InputError(
                f"{forecaster.experiment.place}: estimate: {min(taken)} is a field's name too; choose another"
            )
        recorder = cls(
            member_count=case.members,
            seed=forecaster.experiment.seed,
            dimensions=forecast.reader.dimensions,
            estimated={name: plan.prior.names.index(name) for name in plan.estimated},
            observed=np.where(plan.series.is_arrival, ARRIVAL, forecast.reader.observed),
            withheld=plan.series.withheld,
            is_candidate=plan.series.is_candidate,
            used_cycles=plan.series.used_cycles,
            stores_members=case.store == "members",
            scores_sensors=not case.is_benchmark,
            threads=forecaster.threads,
        )
        if forecast.cycle > 1:
            return recorder
        return replace(recorder, fixed=recorder._fixed(forecaster, forecast))

    def stage(
        self, name: str, cycle: int, arrays: StageArrays, measured: Measured, mean: Snapshot | None = None
    ) -> Stage:
        """Score an ensemble, and put it into variables.

        Args:
            name: One of STAGES.
            cycle: The cycle, counted from 1.
            arrays: The ensemble.
            measured: What it is scored against.
            mean: Fields that are scored in place of the members' own mean.
        """
        numbers = arrays.numbers
        variables = {"predicted": self.per_member(numbers, ["sensor"], arrays.predicted)}
        for parameter, column in self.estimated.items():
            variables[parameter] = self.per_member(numbers, [], arrays.parameters[:, column])
        if self.stores_members:
            variables |= self.member_fields(numbers, arrays.fields)
        else:
            variables |= self._moments(arrays.fields)
        table: dict[str, list[float]] = {}
        if measured.true_fields:
            table, variables["rank_histogram"] = self._against_truth(name, cycle, arrays, measured, mean)
        if self.scores_sensors:
            table |= self._against_readings(cycle, arrays, measured)
        if arrays.traces is not None:
            variables["trace"] = self.per_member(numbers, ALONG_TRACES, arrays.traces)
        return Stage(numbers, variables, table)

    def with_traces(self, stage: Stage, cycle: int, traces: xr.Variable, measured: Measured) -> Stage:
        """Return a stage with other traces, and their scores. They are as `per_member` returns them."""
        table = dict(stage.scores)
        if self.scores_sensors and measured.traces:
            for name, kind, sensors in self._groups(cycle):
                along = _scores_along(traces.values[:, sensors], measured.traces.values[sensors])
                table[f"{name} along {kind} traces"] = along
        return Stage(stage.numbers, stage.variables | {"trace": traces}, table)

    def cycle(self, number: int, forecast: Stage, analysis: Stage, measured: Measured) -> Cycle:
        """Join a cycle's two stages with what was measured in it."""
        true_fields = {name: values[0] for name, values in measured.true_fields.items()}
        variables = self.single_fields(true_fields, "_true")
        variables["observation"] = xr.Variable("sensor", measured.values)
        variables["observation_sigma"] = xr.Variable("sensor", measured.sigma)
        if measured.traces:
            variables["trace_observation"] = xr.Variable(ALONG_TRACES, measured.traces.values)
            variables["trace_observation_sigma"] = xr.Variable(ALONG_TRACES, measured.traces.sigma)
            variables["trace_time"] = xr.Variable("trace_time", measured.traces.times)
        predicted = forecast.variables["predicted"].values[forecast.numbers]
        variables |= self.surprise(normalised_innovations(predicted, measured.values, measured.sigma))
        return Cycle(forecast, analysis, variables, self.fixed if number == 1 else None)

    def surprise(self, innovations: np.ndarray) -> Variables:
        """Return the sensors' normalised innovations, and whether they show a collapsed ensemble."""
        collapsed = has_collapsed(innovations[~self.withheld & ~np.isnan(innovations)])
        return {
            "innovation": xr.Variable("sensor", innovations),
            "collapsed": xr.Variable((), np.int8(collapsed)),
        }

    def per_member(self, numbers: np.ndarray, dimensions: list[str], values: np.ndarray) -> xr.Variable:
        """Return a variable with the `values` of the members with these `numbers`, and NaN for the lost."""
        whole = np.full((self.member_count, *values.shape[1:]), np.nan, values.dtype)
        whole[numbers] = values
        return xr.Variable(["member", *dimensions], whole)

    def member_fields(self, numbers: np.ndarray, fields: Snapshot, suffix: str = "") -> Variables:
        """Return a variable for each of the members' fields, with the `suffix` added to its name."""
        variables: Variables = {}
        for name, values in fields.items():
            stored = values.astype(np.float32, copy=False)
            variables[name + suffix] = self.per_member(numbers, self.dimensions[name], stored)
        return variables

    def single_fields(self, fields: Snapshot, suffix: str) -> Variables:
        """Return the same for fields that have no member in front."""
        return {
            name + suffix: xr.Variable(self.dimensions[name], values.astype(np.float32))
            for name, values in fields.items()
        }

    def _moments(self, fields: Snapshot) -> Variables:
        variables: Variables = {}
        for name, values in fields.items():
            stored = values.astype(np.float32, copy=False)
            variables |= self.single_fields({name: stored.mean(axis=0, dtype=float)}, "_average")
            variables |= self.single_fields({name: stored.std(axis=0, ddof=1, dtype=float)}, "_spread")
        return variables

    def _against_truth(
        self, stage: str, cycle: int, arrays: StageArrays, measured: Measured, mean: Snapshot | None
    ) -> tuple[dict[str, list[float]], xr.Variable]:
        """Return each field's scores, and the histograms of the truth's ranks."""
        names = list(arrays.fields)
        ranks = np.zeros((len(names), self.member_count + 1), int)

        def score(index: int) -> list[float]:
            name = names[index]
            values = arrays.fields[name]
            truth = measured.true_fields[name][0].astype(values.dtype)
            ties = generator(self.seed, f"ties {(STAGES.index(stage), index)}", cycle)
            ranks[index, : len(values) + 1] = rank_histogram(values, truth, ties)
            return scores(values, truth, mean[name] if mean else None)

        rows = thread_map(score, range(len(names)), self.threads)
        return dict(zip(names, rows, strict=True)), xr.Variable(["variable", "rank"], ranks)

    def _against_readings(
        self, cycle: int, arrays: StageArrays, measured: Measured
    ) -> dict[str, list[float]]:
        """Return the scores of each observed field at each group of sensors."""
        table = {}
        for name, kind, sensors in self._groups(cycle):
            at_end = sensor_scores(arrays.predicted[:, sensors], measured.values[sensors])
            table[f"{name} at {kind} sensors"] = at_end
            if measured.traces and arrays.traces is not None:
                along = _scores_along(arrays.traces[:, sensors], measured.traces.values[sensors])
                table[f"{name} along {kind} traces"] = along
        return table

    def _groups(self, cycle: int) -> Iterator[tuple[str, str, np.ndarray]]:
        """Yield each observed field and kind of sensor, with the mask of those sensors."""
        if cycle <= self.used_cycles:
            groups = {"used": ~self.withheld, "withheld": self.withheld}
        else:
            groups = {"later": np.ones_like(self.withheld)}
        for name in dict.fromkeys(self.observed.tolist()):
            for kind, group in groups.items():
                sensors = group & (self.observed == name) & ~self.is_candidate
                if sensors.any():
                    yield name, kind, sensors

    def _fixed(self, forecaster: Forecaster, forecast: Forecast) -> xr.Dataset:
        """Return the coordinates, the sensors' descriptions, and what the run started from."""
        plan = forecaster.plan
        coordinates = forecast.reader.coordinates() | {
            "variable": (["variable"], np.array(list(self.dimensions))),
            "sensor_name": (["sensor"], np.array(plan.series.names)),
            "sensor_variable": (["sensor"], self.observed),
            "sensor_withheld": (["sensor"], self.withheld.astype(np.int8)),
            IS_CANDIDATE: (["sensor"], self.is_candidate),
        }
        steps = plan.steps(1, plan.first)
        variables: Variables = {}
        if TRUTH in steps:
            true_start = forecaster.model.starting_fields(steps[TRUTH].parameters)
            variables |= self.single_fields(true_start, "_initial_true")
        if self.stores_members:
            numbers = forecast.members.numbers
            starts = [
                forecaster.model.starting_fields(steps[number].parameters) for number in numbers.tolist()
            ]
            fields = {name: np.array([start[name] for start in starts]) for name in starts[0]}
            variables |= self.member_fields(numbers, fields, "_initial")
        if TRUTH in steps:
            variables |= {f"{name}_true": xr.Variable((), value) for name, value in plan.true_faults.items()}
        attributes = {"units_by_name": json.dumps(self._units(forecaster, forecast))}
        if plan.true_faults:
            priors = {name: plan.prior.gaussians[name].model_dump() for name in plan.true_faults}
            attributes["sensor_parameters"] = " ".join(plan.true_faults)
            attributes["sensor_priors"] = json.dumps(priors)
        return xr.Dataset(variables, coordinates, attributes)

    def _units(self, forecaster: Forecaster, forecast: Forecast) -> dict[str, str]:
        """Return the units that the state and the list of sensors name, by the name of what has them."""
        reader = forecast.reader
        plan = forecaster.plan
        layout = reader.problem.layout
        units = dict(zip(reader.observed, reader.units, strict=True)) | reader.field_units
        for axis, name in layout.main.names.items():
            units.setdefault(axis, str(layout.axes.values(name).attrs.get("units", "")))
        listed_units = plan.series.sensors.row_units()
        for parameter, sensor in plan.instruments.owners.items():
            if parameter.startswith(("zero_", "drift_")):
                units[parameter] = listed_units[sensor] or reader.units[sensor]
        return {name: unit for name, unit in units.items() if unit}


def _scores_along(traces: np.ndarray, readings: np.ndarray) -> list[float]:
    """Score traces (member, sensor, time) against the readings, without the members that have NaN."""
    is_lost = np.isnan(traces[:, ~np.isnan(readings)]).any(axis=1)
    return sensor_scores(traces[~is_lost].reshape(np.count_nonzero(~is_lost), -1), readings.ravel())
