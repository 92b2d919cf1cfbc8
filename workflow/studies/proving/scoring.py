"""Run a method on problems of the proving ground, and score each as a row of a table."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from neural_enkf.reports.verdict import verdict
from neural_enkf.runs.cases.config import UNNAMED_NATURE, Config, RunName
from neural_enkf.runs.cases.experiment import BASELINE
from neural_enkf.runs.metrics import BAND
from neural_enkf.runs.results import Result
from neural_enkf.runs.trials.design import Design, Trial
from studies.proving.problems import RandomProblem, problem

Row = dict[str, object]


def design_of(config: Config, task: RandomProblem, method: str) -> Design:
    """Return the design whose first trial is this problem. All methods meet the same truth and readings."""
    experiment = config.experiment(RunName(config.add(task.case), method=method, seed=task.number))
    if task.nature is None:
        return Design(experiment)
    nature = config.add(task.nature, UNNAMED_NATURE)
    return Design(experiment, config.experiment(RunName(nature, method=BASELINE, seed=task.number)))


def scores_of(config: Config, method: str, numbers: Iterable[int]) -> pd.DataFrame:
    """Return a row for each of these problems. docs/proving-ground.md explains the columns."""
    return pd.DataFrame([_row(config, problem(number), method) for number in numbers])


def _row(config: Config, task: RandomProblem, method: str) -> Row:
    row: Row = {
        "problem": task.number,
        "kind": task.kind,
        "part": task.part,
        "model": "right" if task.nature is None else "wrong",
        "faults": " + ".join(task.faults),
        "fault_size": max(task.faults.values(), default=0.0),
        "method": method,
    }

    def note_verdict(result: Result) -> None:
        row["bad_verdict"] = any(finding.grade == "bad" for finding in verdict(result))
        row["model_error"] = "model_error" in result.states

    trial = design_of(config, task, method).run(0, on_result=note_verdict)
    row |= {"failure": trial.failure, "runs": trial.solver_runs, "seconds": trial.seconds}
    row |= _on_parameters(trial, list(task.case["prior"]))
    for scores in trial.readings:
        row[f"{scores.kind}_coverage"] = scores.coverage
        for name in ("crps", "rmse", "prior_crps"):
            row[f"{scores.kind}_{name}"] = getattr(scores, name) / task.sigma
    return row


def _on_parameters(trial: Trial, names: list[str]) -> Row:
    """Score the estimates of these parameters. A failed trial has covered none."""
    estimates = [each for each in trial.estimates if each.parameter in names]
    with np.errstate(divide="ignore"):
        errors = np.array([np.divide(abs(each.estimate - each.truth), each.spread) for each in estimates])
    return {"parameters": errors.size, "covered": int(np.sum(errors <= BAND)), "worst_error": errors.max()}
