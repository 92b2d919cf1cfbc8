"""The cycles of a twin experiment with a built-in flow."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from neural_enkf.experiments.cycle import Arrays, Cycles, Record, moments
from neural_enkf.experiments.metrics import rank_histogram, scores
from neural_enkf.experiments.priors import Estimates
from neural_enkf.experiments.settings import Case, Experiment
from neural_enkf.experiments.twin import Twin
from neural_enkf.filters.analysis import assimilate
from neural_enkf.filters.ensemble import Context
from neural_enkf.filters.fits import Fits
from neural_enkf.filters.innovations import has_collapsed
from neural_enkf.filters.model_error import with_model_error
from neural_enkf.parallel import thread_map
from neural_enkf.randomness import generator

if TYPE_CHECKING:
    import xarray as xr

HISTORY_SAMPLES = 64
LARGEST = 1e30  # a wild analysis is cut off here, to stay finite in float32
# A record's fields, with their suffixes and leading dimensions. Each becomes an array per variable.
FIELDS = {
    "states": ("", ["stage", "member"]),
    "truth": ("_true", []),
    "mean": ("_mean", []),
    "fit": ("_fit", ["member"]),
}


class TwinCycles(Cycles):
    """States pass between cycles in float32, as stored, so a resumed run meets the same bits."""

    def __init__(self, experiment: Experiment, threads: int = 1) -> None:
        self.experiment, self.case, self.threads = experiment, experiment.case, threads
        self.twin = Twin(self.case, experiment.seed)
        self.estimates = Estimates(self.case.prior, self.case.estimate, self.case.members, experiment.seed)
        self.times = np.round(np.arange(1, self.case.cycles + 1) * self.case.interval, 12)
        self.space = list("xy"[: len(self.twin.axes)][::-1])
        self._truths = enumerate(self.twin.truths())

    def start(self) -> Record:
        members = self.twin.initial_states(self.twin.draw_parameters(self.case.members))
        return {"states": members[None].astype(np.float32), "estimates": self.estimates.first[None]}

    def advance(self, cycle: int, last: Record, on_progress: Callable[[float], None]) -> Record:
        experiment, case, twin, before = self.experiment, self.case, self.twin, last["estimates"][-1]
        truth = next(state for number, state in self._truths if number == cycle)
        gammas = [self.estimates.of_member(member, before).get("gamma") for member in range(case.members)]
        forecast = twin.forecast(last["states"][-1], case.steps_per_cycle, self.threads, gammas).astype(
            np.float32
        )
        observations = twin.observe(truth, cycle)
        context = Context(experiment.seed, cycle, self.threads, last.get("analysis_weights"), on_progress)
        if error := experiment.method.model_error:
            noisy = with_model_error(twin.as_ensemble(forecast), case.flow.variables, error, context)
            forecast = twin.as_states(noisy.fields)
        ensemble = replace(twin.as_ensemble(forecast.astype(float)), parameters=self.estimates.scores(before))
        analysis = assimilate(ensemble, observations, experiment.method, context)

        states = np.stack([forecast, forecast])
        np.clip(twin.as_states(analysis.fields), -LARGEST, LARGEST, out=states[1])
        record = {
            "floored_cells": np.array(_apply_floors(case, states[1]) if experiment.method.floors else 0),
            "states": states,
            "estimates": np.stack([before, self.estimates.updated(before, analysis.report.parameters)]),
            "scored": np.array(case.flow.variables),
            "truth": truth.astype(np.float32),
            "observation": observations.values,
            "observation_sigma": observations.sigma,
            "innovation": analysis.innovations,
            "collapsed": np.array(has_collapsed(analysis.innovations), np.int8),
            "tempering_steps": np.array(analysis.steps),
        }
        if analysis.encoded_mean is not None:
            record["mean"] = twin.as_states(analysis.encoded_mean).astype(np.float32)
        fits, weights = analysis.report.fits, analysis.report.weights
        if fits and weights is not None:
            record |= _training_record(fits) | {"analysis_weights": weights.astype(np.float32)}
            if case.store_networks and not experiment.method.warp:  # those would be fits of other fields
                record["weights"] = fits.rows.astype(np.float32)
                record["fit"] = twin.as_states(np.array([*map(fits.fitted, range(case.members))])).astype(
                    np.float32
                )
        return record | _score(record, experiment.seed, cycle, self.threads)

    def fault(self, record: Record) -> str | None:
        return nonphysical(self.case, record["states"][-1])

    def _by_variable(self, fields: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.case.flow.variables, np.moveaxis(fields, -1 - len(self.space), 0), strict=True))

    def arrays(self, record: Record) -> Arrays:
        arrays: Arrays = {}
        for key, (suffix, leading) in FIELDS.items():
            for name, values in self._by_variable(record[key]).items() if key in record else ():
                if key == "states" and self.case.store == "moments":
                    arrays |= moments(name, self.space, values)
                else:
                    arrays[name + suffix] = ([*leading, *self.space], values)
        return arrays

    def fixed(self, first: Record) -> "xr.Dataset":
        import xarray as xr

        true = self._by_variable(next(self.twin.truths()).astype(np.float32))
        arrays: dict[str, Any] = {
            f"{name}_initial_true": (self.space, values) for name, values in true.items()
        }
        if self.case.store == "members":
            members = self._by_variable(self.start()["states"][-1])
            arrays |= {
                f"{name}_initial": (["member", *self.space], values) for name, values in members.items()
            }
        axes = self.space[::-1]
        coordinates = {
            "variable": list(self.case.flow.variables),
            **dict(zip(axes, self.twin.axes, strict=True)),
            **{f"sensor_{axis}": ("sensor", row) for axis, row in zip(axes, self.twin.sensors, strict=True)},
        }
        return xr.Dataset(arrays, coordinates)


def nonphysical(case: Case, analysis: np.ndarray) -> str | None:
    """Why the solver cannot start from this analysis, if it cannot."""
    causes = []
    for index in np.flatnonzero(case.flow.positive):
        lowest = analysis[:, index][:, ~case.solid].min(axis=1)
        if lowest.min() <= 0:
            causes.append(
                f"{case.flow.variables[index]} is not positive in {np.sum(lowest <= 0)} members "
                f"(down to {lowest.min():.3g} in member {lowest.argmin()})"
            )
    return "after the analysis, " + " and ".join(causes) if causes else None


def _apply_floors(case: Case, states: np.ndarray) -> int:
    touched = 0
    for name, floor in case.floors.items():
        field = states[:, case.flow.variables.index(name)]
        touched += int(np.count_nonzero(field < floor))
        np.maximum(field, floor, out=field)
    return touched


def _training_record(networks: Fits) -> Record:
    # Loss histories are thinned, evenly on a logarithmic axis. A fit of no steps has only its loss.
    curves = [np.append(fit.history, fit.loss) for fit in networks.fits[0]]
    steps = np.array([np.geomspace(1, curve.size, HISTORY_SAMPLES).round() - 1 for curve in curves], np.int32)
    return {
        "chain_order": networks.chain.order,
        "chain_parent": networks.chain.parents,
        "fit_loss": networks.losses,
        "fit_missed": networks.missed.astype(np.int8),
        "fit_steps": np.sum([[fit.history.size for fit in fits] for fits in networks.fits], axis=0),
        "fit_seconds": networks.per_member("seconds").sum(axis=0),
        "fit_restarts": networks.per_member("restarts").sum(axis=0),
        "history_step": steps,
        "history_loss": np.array([curve[at] for curve, at in zip(curves, steps, strict=True)], np.float32),
    }


def _score(record: Record, seed: int, cycle: int, threads: int) -> Record:
    states, truth = record["states"], record["truth"]

    def score(place: tuple[int, ...]) -> tuple[list[float], np.ndarray]:
        stage, variable = place
        mean = record["mean"][variable] if stage == 1 and "mean" in record else None
        members, random = states[stage, :, variable], generator(seed, f"ties {place}", cycle)
        return scores(members, truth[variable], mean), rank_histogram(members, truth[variable], random)

    table, ranks = zip(*thread_map(score, np.ndindex(2, len(truth)), threads), strict=True)
    return {
        "scores": np.reshape(table, (2, len(truth), -1)),
        "rank_histogram": np.reshape(ranks, (2, len(truth), -1)),
    }
