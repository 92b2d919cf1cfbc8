"""The tables of docs/comparison.md."""

import numpy as np
import pandas as pd

from neural_enkf.runs.results import Result
from studies.tables import figure, markdown, summarise

COLUMNS = {
    "rmse": "RMSE",
    "rmse_first": "First RMSE",
    "rmse_last": "Last RMSE",
    "crps": "CRPS",
    "ratio": "Last RMSE / spread",
    "roughness": "Roughness",
    "overshoot": "Overshoot",
}
LOWER_IS_BETTER = ("rmse", "rmse_first", "rmse_last", "crps")
COLLAPSED = 1000  # an RMSE this many times the spread means that the members are copies of one


def _cell(values: pd.Series, column: str) -> str:
    def show(value: float) -> str:
        if column == "ratio" and value > COLLAPSED:
            return f">{COLLAPSED}"
        return f"{value:.2f}" if column in ("roughness", "overshoot") else figure(value)

    return f"{show(values.median())} ({show(values.min())} to {show(values.max())})" if len(values) else "-"


def _headline_runs(results: list[Result]) -> pd.DataFrame:
    headline = {result.experiment.case_name: result.case.flow.headline for result in results}
    runs = summarise(results)
    runs = runs[runs.variable == runs.case.map(headline)]
    return runs.assign(ratio=runs.rmse_last / runs.spread_last, mean_ratio=runs.rmse / runs.spread)


def _medians(runs: pd.DataFrame, column: str) -> pd.DataFrame:
    """Case by method. A method that lost a run has none, as it would be scored on the easier seeds."""
    groups = runs.groupby(["case", "method"])
    medians = groups[column].median().where(groups.status.agg(lambda status: (status == "complete").all()))
    return medians.unstack().reindex(index=runs.case.unique(), columns=runs.method.unique())


def _shown(value: float, form: str = "") -> str:
    return "-" if np.isnan(value) else format(value, form) if form else figure(value)


def overview_table(results: list[Result]) -> str:
    """A row per case, with the methods that every case has. The first is set against the second."""
    runs = _headline_runs(results)
    everywhere = runs.groupby("method").case.transform("nunique") == runs.case.nunique()
    runs = runs[everywhere] if everywhere.any() else runs
    rmse, ratio, *shape = (_medians(runs, name) for name in ("rmse", "mean_ratio", "roughness", "overshoot"))
    ours, rival = rmse.columns[0], rmse.columns[:2][-1]
    rows = []
    for case, errors in rmse.iterrows():
        cells = [f"**{_shown(error)}**" if error == errors.min() else _shown(error) for error in errors]
        scores = [errors[ours] / errors[rival], ratio[ours][case], ratio[rival][case]]
        scores += [own[ours][case] for own in shape]
        rows.append([case, *cells, *(_shown(score, ".2f") for score in scores)])
    judged = [
        f"`{ours}` over `{rival}`",
        f"Trust of `{ours}`",
        f"Trust of `{rival}`",
        f"Roughness of `{ours}`",
        "Its overshoot",
    ]
    return markdown(["Case", *(f"`{method}`" for method in rmse), *judged], rows)


def traces_table(results: list[Result]) -> str:
    """A row per case. The first method is set against the second."""
    runs = _headline_runs(results)
    spent = {
        result.folder: result.states.attrs.get("solver_runs", np.nan) / result.case.members
        for result in results
    }
    runs["spent"] = list(spent.values())
    rmse, last, trust, spent_runs = (
        _medians(runs, name) for name in ("rmse", "rmse_last", "mean_ratio", "spent")
    )
    ours, rival = rmse.columns[0], rmse.columns[:2][-1]
    rows = [
        [
            case,
            *map(_shown, errors),
            *(_shown(scores[ours][case] / scores[rival][case], ".2f") for scores in (rmse, last)),
            *(_shown(trust[method][case]) for method in (ours, rival)),
            _shown(spent_runs[ours][case]),
        ]
        for case, errors in rmse.iterrows()
    ]
    judged = [f"Over `{rival}`", "At the last time", "Trust", f"Trust of `{rival}`", "Runs per member"]
    return markdown(["Case", *(f"`{method}`" for method in rmse), *judged], rows)


def ablation_table(results: list[Result]) -> str:
    """A row per method: its RMSE over the first method's, and its RMSE over its spread."""
    runs = _headline_runs(results)
    rmse, ratio = _medians(runs, "rmse"), _medians(runs, "mean_ratio")
    rows = []
    for method in rmse:
        relative = rmse[method] / rmse.iloc[:, 0]
        cells = [f"{_shown(a, '.2f')} ({_shown(b)})" for a, b in zip(relative, ratio[method], strict=True)]
        rows.append([f"`{method}`", *cells, _shown(np.exp(np.log(relative).mean(skipna=False)), ".2f")])
    return markdown(["Method", *rmse.index, "Geometric mean"], rows)


def methods_table(results: list[Result]) -> str:
    runs = _headline_runs(results)
    rows = []
    for case, of_case in runs.groupby("case", sort=False):
        complete = of_case[of_case.status == "complete"]
        # A method that lost runs is scored on the easier seeds, so it cannot be the winner.
        whole = of_case.groupby("method").filter(lambda runs: (runs.status == "complete").all())
        best = whole.groupby("method")[list(LOWER_IS_BETTER)].median().min()
        for method, of_method in of_case.groupby("method", sort=False):
            scored, cells = complete[complete.method == method], []
            for column in COLUMNS:
                values = (of_method if column == "rmse_first" else scored)[column]
                wins = column in best and values.median() == best[column]
                cells.append(f"**{_cell(values, column)}**" if wins else _cell(values, column))
            diverged = f"{len(of_method) - len(scored)} of {len(of_method)}"
            rows.append(
                [
                    f"{case} ({of_case.variable.iloc[0]})",
                    f"`{method}`",
                    *cells,
                    diverged,
                    _cell(scored.seconds, "seconds"),
                ]
            )
    return markdown(["Case", "Method", *COLUMNS.values(), "Diverged", "Seconds"], rows)


def variables_table(results: list[Result]) -> str:
    """A row per method of one case, with every variable."""
    rows, names = [], results[0].variables
    for method, runs in summarise(results).groupby("method", sort=False):
        scored = runs[runs.status == "complete"]
        errors = [_cell(scored.rmse[scored.variable == name], "rmse") for name in names]
        last = scored[scored.variable == names[-1]]
        others = [_cell(last[column], column) for column in ("roughness", "seconds")]
        rows.append(
            [f"`{method}`", *errors, *others, f"{runs.seed.nunique() - len(last)} of {runs.seed.nunique()}"]
        )
    return markdown(
        [
            "Method",
            *(f"RMSE of {name}" for name in names),
            f"Roughness of {names[-1]}",
            "Seconds",
            "Diverged",
        ],
        rows,
    )


def limit_table(results: list[Result], posterior: pd.DataFrame) -> str:
    """Sod's RMSE in every variable, beside the posterior's at each number of particles."""
    limits = (
        posterior.groupby(["particles", "variable", "seed"])
        .rmse.mean()
        .groupby(["particles", "variable"])
        .median()
    )
    limit = limits[posterior.particles.max()]
    variables = list(posterior.variable.unique())
    rows = [
        [f"posterior, {count:,} particles", *(figure(limits[count, name], 3) for name in variables), "-"]
        for count in sorted(posterior.particles.unique())
    ]
    runs = summarise(result for result in results if result.experiment.case_name == "sod")
    for method, of_method in runs.groupby("method", sort=False):
        if (of_method.status == "complete").all():
            medians = of_method.groupby("variable")[["rmse", "roughness"]].median()
            cells = [
                f"{figure(medians.rmse[name], 3)} ({medians.rmse[name] / limit[name]:.2f})"
                for name in variables
            ]
            rows.append(
                [f"`{method}`", *cells, ", ".join(f"{medians.roughness[name]:.2f}" for name in variables)]
            )
    return markdown(["", *(f"RMSE of {name} (over the limit)" for name in variables), "Roughness"], rows)
