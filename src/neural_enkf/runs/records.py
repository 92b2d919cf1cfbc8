"""A cycle's result, as states.nc and metrics.csv will hold it."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from neural_enkf.analyses.snapshots import Snapshot, Snapshots
from neural_enkf.cases.experiment import Experiment
from neural_enkf.errors import InputError
from neural_enkf.filters.analysis import Analysis
from neural_enkf.models.built_in import FlowModel
from neural_enkf.observing.series import Readings
from neural_enkf.parallel import thread_map
from neural_enkf.randomness import generator
from neural_enkf.runs.members import Forecaster, Members
from neural_enkf.runs.metrics import STAGES, rank_histogram, scores, sensor_scores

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


class Recorder:
    """For one cycle, whose forecast `snapshots` and `members` are of."""

    def __init__(
        self,
        experiment: Experiment,
        forecaster: Forecaster,
        cycle: int,
        snapshots: Snapshots,
        members: Members,
    ) -> None:
        self.experiment, self.case, self.forecaster = experiment, experiment.case, forecaster
        self.cycle, self.snapshots, self.numbers = cycle, snapshots, members.numbers
        self.series, self.true = (
            forecaster.series,
            snapshots.of_member(members.truth.dataset) if members.truth else None,
        )
        if taken := set(self.case.estimate) & set(snapshots.dimensions):
            raise InputError(
                f"{experiment.place}: estimate: {min(taken)} is a field's name too; choose another"
            )

    def per_member(self, dimensions: list[str], values: np.ndarray, fill: float = np.nan) -> xr.Variable:
        """With `fill` for the members that are lost."""
        whole = np.full((self.case.members, *values.shape[1:]), fill, values.dtype)
        whole[self.numbers] = values
        return xr.Variable(["member", *dimensions], whole)

    def stage(
        self,
        name: str,
        dataset: xr.Dataset,
        members: Members,
        readings: Readings,
        mean: Snapshot | None = None,
    ) -> Stage:
        """`mean` is scored in place of the members' own."""
        snapshot, seed = self.snapshots.of(dataset), self.experiment.seed
        predicted = self.snapshots.read(snapshot)
        variables = {"predicted": self.per_member(["sensor"], predicted)}
        for key in self.case.estimate:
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
            values, true = snapshot[key], (self.true or {})[key][0].astype(snapshot[key].dtype)
            ranks = np.pad(rank_histogram(values, true, ties), (0, self.case.members - len(values)))
            return scores(values, true, mean[key] if mean else None), ranks

        table = {}
        if self.true:
            rows, ranks = zip(
                *thread_map(against_truth, range(len(snapshot)), self.forecaster.threads), strict=True
            )
            table = dict(zip(snapshot, rows, strict=True))
            variables["rank_histogram"] = xr.Variable(["variable", "rank"], np.array(ranks))
        observed = np.array(self.snapshots.observed)
        for key in () if self.case.is_benchmark else dict.fromkeys(observed):
            for kind, group in (("used", ~self.series.withheld), ("withheld", self.series.withheld)):
                if (own := group & (observed == key)).any():
                    table[f"{key} at {kind} sensors"] = sensor_scores(predicted[:, own], readings.values[own])
        return Stage(variables, table)

    def fields(self, snapshot: Snapshot, suffix: str, per_member: bool = False) -> Variables:
        build = self.per_member if per_member else xr.Variable
        return {
            key + suffix: build(self.snapshots.dimensions[key], values.astype(np.float32))
            for key, values in snapshot.items()
        }

    def observed(self, readings: Readings) -> Variables:
        """The readings, and the truth that they may have come from."""
        true = self.fields({key: values[0] for key, values in (self.true or {}).items()}, "_true")
        return true | {
            "observation": xr.Variable("sensor", readings.values),
            "observation_sigma": xr.Variable("sensor", readings.sigma),
        }

    def fixed(self) -> xr.Dataset:
        if self.cycle > 1:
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
        return xr.Dataset(initial, coordinates)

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
        if self.case.flow.store_networks and not self.experiment.method.warp:  # those fit other fields
            variables["weights"] = xr.Variable(["member", "parameter"], networks.rows.astype(np.float32))
            fitted = np.array([*map(networks.fitted, range(self.case.members))])
            variables |= self.fields(self.on_grid(fitted), "_fit", per_member=True)
        return variables
