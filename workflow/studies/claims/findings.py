"""What we found by ourselves. The paper claims none of it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from neural_enkf.runs.results import Result
from studies.claims.claim import Claim
from studies.claims.measures import LOW, average, last
from studies.claims.networks import CASE_NAMES, NEGLIGIBLE, fitting_error_in_sigmas
from studies.claims.runs import Runs, ratio
from studies.tables import markdown, significant_digits

STRATEGIES = {
    "chain-unaligned": ("the paper's chain", "no"),
    "chain": ("the paper's chain", "yes"),
    "random-order-unaligned": ("a chain in random order", "no"),
    "random-order": ("a chain in random order", "yes"),
    "independent": ("independent", "has no effect"),
}
STRATEGY_CASES = {"tanh": "h", "burgers": "u", "sod": "p"}  # and the variable that is scored


def checks(runs: Runs) -> Iterator[Claim]:
    """Yield our own tests of the blast's error bars, and of our faster training."""
    last_rmse = runs.measure(last("rmse"), "blast")
    yield Claim(
        "",
        "On the blast, the ensemble ends with a spread as large as its error.",
        "last RMSE over last spread",
        ratio(last_rmse, runs.measure(last("spread"), "blast")),
        low=0.5,
        high=2,
    )
    yield Claim(
        "",
        "On the blast, the filter ends better than no assimilation.",
        "last RMSE over that of `none`",
        ratio(last_rmse, runs.measure(last("rmse"), "blast", "none")),
        high=1,
    )
    for case in ("burgers", "blast"):
        yield Claim(
            "",
            f"With our training, the fitting error is negligible: on {CASE_NAMES[case]}.",
            "error of the fits at the sensors, over the noise's standard deviation",
            runs.measure(fitting_error_in_sigmas, case),
            high=NEGLIGIBLE,
        )
    for case in ("tanh", "sod"):
        yield Claim(
            "",
            f"Our `chain` agrees with `published`: on {CASE_NAMES[case]}.",
            "RMSE of one over the other",
            ratio(runs.measure(average("rmse"), case), runs.measure(average("rmse"), case, "published")),
            low=1 / 1.5,
            high=1.5,
        )


def _pressure_scores(runs: dict[int, Result]) -> pd.DataFrame:
    """Return the pressure's scores at each analysis, with the columns seed, cycle, rmse and spread."""
    frames = [run.metrics.assign(seed=seed) for seed, run in runs.items()]
    return pd.concat(frames).query("stage == 'analysis' and variable == 'p'")


def parameter_update_table(runs: Runs, parameter_scores: pd.DataFrame) -> str:
    """Compare the blast's networks with a perfect representation, under the same update.

    Args:
        runs: They include the blast with `chain` and with `none`.
        parameter_scores: The scores from `studies.parameter_update`, for the same seeds.
    """
    unobserved = _pressure_scores(runs.of("blast", "none")).groupby("seed").rmse.last()
    representations = {
        "the networks' weights (`chain`)": _pressure_scores(runs.of("blast")),
        "the five parameters": parameter_scores.query("variable == 'p'"),
    }
    rows = []
    for name, scores in representations.items():
        first = scores.groupby("seed").first()
        final = scores.groupby("seed").last()
        lost = final.rmse[final.rmse > LOW * unobserved[final.index]]
        kept = final.drop(lost.index)
        lost_runs = ", ".join(f"{significant_digits(rmse)} on seed {seed}" for seed, rmse in lost.items())
        rows.append(
            [
                name,
                significant_digits(first.rmse.median()),
                f"{len(lost)} of {len(final)}" + (f": {lost_runs}" if lost_runs else ""),
                _range(kept.rmse),
                _range(kept.spread),
            ]
        )
    header = [
        "What is updated",
        "RMSE after the first analysis",
        "Lost runs, and their last RMSE",
        "Others' last RMSE",
    ]
    return markdown([*header, "Others' last spread"], rows)


def _range(values: pd.Series) -> str:
    if values.empty:
        return "none"
    median, least, most = map(significant_digits, (values.median(), values.min(), values.max()))
    return f"{median} ({least} to {most})"


def strategies_table(runs: Runs) -> str:
    """Compare the training strategies by their RMSE, on the seeds that all of them have."""
    columns = {}
    for case, variable in STRATEGY_CASES.items():
        by_method = {method: runs.of(case, method) for method in STRATEGIES}
        seeds = set.intersection(*map(set, by_method.values()))
        heading = f"{CASE_NAMES[case]}, {variable} ({len(seeds)} seeds)"
        columns[heading] = [_rmse_cell([own[seed] for seed in seeds], variable) for own in by_method.values()]
    labels = [(f"`{method}`", *description) for method, description in STRATEGIES.items()]
    rows = [[*label, *cells] for label, *cells in zip(labels, *columns.values(), strict=True)]
    return markdown(["Method", "Training", "`align`", *columns], rows)


def _rmse_cell(results: list[Result], variable: str) -> str:
    """Return the median RMSE with the worst in brackets, and the number of runs that diverged."""
    errors = [run.average("rmse", variable) for run in results if not run.diverged]
    parts = []
    if errors:
        parts.append(f"{significant_digits(np.median(errors), 3)} ({significant_digits(max(errors), 3)})")
    if len(errors) < len(results):
        parts.append(f"{len(results) - len(errors)} diverged")
    return "; ".join(parts)
