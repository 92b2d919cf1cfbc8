"""The params and metrics of a run, under their names in MLflow."""

import re
from collections.abc import Iterator
from typing import Any

from neural_enkf.models.flow_settings import Flow
from neural_enkf.runs.metrics import SCORES
from neural_enkf.runs.results import Result


def headline(result: Result) -> str:
    """What runs are ranked by: the pressure, or else the error at the withheld sensors."""
    if isinstance(flow := result.case.model, Flow) and result.case.truth:
        return flow.headline
    return min(
        result.reported, key=lambda name: (name != "p", " withheld " not in name, " later " not in name)
    )


def _flatten(prefix: str, settings: Any) -> dict[str, Any]:
    if not isinstance(settings, dict):
        return {prefix: settings}
    return {
        k: v
        for key, value in settings.items()
        for k, v in _flatten(f"{prefix}.{key_of(str(key))}", value).items()
    }


def params_of(result: Result) -> dict[str, Any]:
    experiment, method = result.experiment, result.experiment.method
    training = method.training.for_dimensions(sum(f"sensor_{axis}" in result.states for axis in "xyz"))
    unused = set() if method.representation == "network" else {"training", "network"}
    return {
        "case": experiment.case_name,
        "variant": experiment.variant,
        "method": experiment.method_name,
        "strategy": method.strategy,
        "seed": experiment.seed,
        "members": experiment.case.members,
        **_flatten(
            "observations", experiment.case.observations.model_dump(mode="json", exclude_defaults=True)
        ),
        **_flatten("filter", method.model_copy(update={"training": training}).model_dump(exclude=unused)),
    }


def key_of(variable: str) -> str:
    """With only the letters that MLflow allows."""
    return re.sub(r"[^\w -]", "_", variable)


def metrics_of(result: Result) -> Iterator[tuple[str, int, float]]:
    states = result.states
    for variable in result.variables:
        for score in SCORES:
            yield from (
                (f"{score}/{key_of(variable)}", cycle, value)
                for cycle, value in result.series(score, variable).items()
            )
        for score in ("rmse", "spread"):
            yield f"mean_{score}/{key_of(variable)}", int(states.cycle[-1]), result.average(score, variable)
    for name in result.estimated:
        after = states[name].sel(stage="analysis")
        for key, values in (
            ("estimate", after.mean("member")),
            ("estimate_spread", after.std("member", ddof=1)),
        ):
            yield from (
                (f"{key}/{name}", int(cycle), float(value))
                for cycle, value in zip(states.cycle, values, strict=True)
            )
    trained = "fit_seconds" in states
    training = (
        states.fit_seconds.sum("member") if trained else states.get("training_seconds", 0 * states.seconds)
    )
    by_cycle = {
        # Running totals, because the runs table shows a metric's last value.
        "seconds": states.seconds.cumsum(),
        "training_seconds": training.cumsum(),
        "innovation/mean": states.innovation.mean("sensor"),
        "innovation/mean_square": (states.innovation**2).mean("sensor"),
        "collapsed": states.collapsed,
        "floored_cells": states.get("floored_cells", 0 * states.seconds),
    }
    if "solver_runs" in states.attrs:
        yield "solver_runs", int(states.cycle[-1]), states.attrs["solver_runs"]
    if "model_error" in states:
        by_cycle["model_error"] = states.model_error
    if trained:
        by_cycle |= {
            "fit/worst_loss": states.fit_loss.max("member"),
            "fit/missed": states.fit_missed.sum("member").cumsum(),
        }
    for key, values in by_cycle.items():
        yield from (
            (key, cycle, value) for cycle, value in zip(states.cycle.values, values.values, strict=True)
        )
