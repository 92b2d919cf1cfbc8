"""The Markdown tables of docs/comparison.md and docs/your-network.md.

Unless a table says otherwise, a score is that of the case's headline variable, as the median over the seeds.
A method's trust is its RMSE over its spread: 1 is right, and more is too sure of itself.
"""

import numpy as np
import pandas as pd

from neural_enkf.runs.results import Result
from studies.tables import markdown, significant_digits, summarise

# These are the scores in the table of all methods, with their headings.
COLUMNS = {
    "rmse": "RMSE",
    "rmse_first": "First RMSE",
    "rmse_last": "Last RMSE",
    "crps": "CRPS",
    "trust_last": "Last RMSE / spread",
    "roughness": "Roughness",
    "overshoot": "Overshoot",
}
LOWER_IS_BETTER = ("rmse", "rmse_first", "rmse_last", "crps")
COLLAPSED = 1000  # an RMSE this many times the spread means that the members are copies of one


def overview_table(results: list[Result]) -> str:
    """Return a row per case, with the methods that every case has. The first is set against the second."""
    runs = _headline_scores(results)
    cases_of_method = runs.groupby("method").case.transform("nunique")
    is_in_every_case = cases_of_method == runs.case.nunique()
    if is_in_every_case.any():
        runs = runs[is_in_every_case]
    rmse = _medians(runs, "rmse")
    trust = _medians(runs, "trust")
    roughness = _medians(runs, "roughness")
    overshoot = _medians(runs, "overshoot")
    ours, rival = _first_two_methods(rmse)

    rows = []
    for case, errors in rmse.iterrows():
        row = [case]
        for error in errors:
            cell = _two_digits(error)
            row.append(f"**{cell}**" if error == errors.min() else cell)
        row += [
            _two_decimals(errors[ours] / errors[rival]),
            _two_decimals(trust.loc[case, ours]),
            _two_decimals(trust.loc[case, rival]),
            _two_decimals(roughness.loc[case, ours]),
            _two_decimals(overshoot.loc[case, ours]),
        ]
        rows.append(row)

    header = ["Case"] + [f"`{method}`" for method in rmse.columns]
    header += [
        f"`{ours}` over `{rival}`",
        f"Trust of `{ours}`",
        f"Trust of `{rival}`",
        f"Roughness of `{ours}`",
        "Its overshoot",
    ]
    return markdown(header, rows)


def traces_table(results: list[Result]) -> str:
    """Return a row per case, for runs on whole traces. The first method is set against the second.

    Every smoother has its trust and its solver runs shown.
    """
    runs = _headline_scores(results)
    runs["runs_per_member"] = [_solver_runs_per_member(result) for result in results]
    rmse = _medians(runs, "rmse")
    last_rmse = _medians(runs, "rmse_last")
    trust = _medians(runs, "trust")
    runs_per_member = _medians(runs, "runs_per_member")
    ours, rival = _first_two_methods(rmse)
    smoothers = list(runs.method[runs.runs_per_member.notna()].unique())

    rows = []
    for case, errors in rmse.iterrows():
        row = [case] + [_two_digits(error) for error in errors]
        row += [
            _two_decimals(errors[ours] / errors[rival]),
            _two_decimals(last_rmse.loc[case, ours] / last_rmse.loc[case, rival]),
        ]
        for method in smoothers:
            row.append(
                f"{_two_digits(trust.loc[case, method])} ({_two_digits(runs_per_member.loc[case, method])})"
            )
        rows.append(row)

    header = ["Case"] + [f"`{method}`" for method in rmse.columns]
    header += [f"Over `{rival}`", "At the last time"]
    header += [f"Trust (runs) of `{method}`" for method in smoothers]
    return markdown(header, rows)


def ablation_table(results: list[Result]) -> str:
    """Return a row per method, with its RMSE over the first method's and its trust, in each case."""
    runs = _headline_scores(results)
    rmse = _medians(runs, "rmse")
    trust = _medians(runs, "trust")
    first_method = rmse.columns[0]

    rows = []
    for method in rmse.columns:
        relative_rmse = rmse[method] / rmse[first_method]
        row = [f"`{method}`"]
        for case in rmse.index:
            row.append(f"{_two_decimals(relative_rmse[case])} ({_two_digits(trust.loc[case, method])})")
        geometric_mean = np.exp(np.log(relative_rmse).mean(skipna=False))
        row.append(_two_decimals(geometric_mean))
        rows.append(row)
    return markdown(["Method", *rmse.index, "Geometric mean"], rows)


def methods_table(results: list[Result]) -> str:
    """Return a row per case and method, with each score's median and range. A case's best are in bold."""
    rows = []
    for case, case_runs in _headline_scores(results).groupby("case", sort=False):
        # A method that lost runs is scored on the easier seeds, so it cannot be the winner.
        contenders = case_runs.groupby("method").filter(lambda runs: _all_complete(runs.status))
        best = contenders.groupby("method")[list(LOWER_IS_BETTER)].median().min()
        case_label = f"{case} ({case_runs.variable.iloc[0]})"
        for method, runs in case_runs.groupby("method", sort=False):
            rows.append([case_label, f"`{method}`", *_method_cells(runs, best)])
    return markdown(["Case", "Method", *COLUMNS.values(), "Diverged", "Seconds"], rows)


def _method_cells(runs: pd.DataFrame, best: pd.Series) -> list[str]:
    """Return the cells for one method's runs of one case, where `best` holds the winning medians."""
    complete = runs[runs.status == "complete"]
    cells = []
    for score in COLUMNS:
        # A run that diverged still has a first analysis.
        values = runs[score] if score == "rmse_first" else complete[score]
        cell = _median_and_range(values, score)
        if score in best and values.median() == best[score]:
            cell = f"**{cell}**"
        cells.append(cell)
    cells.append(f"{len(runs) - len(complete)} of {len(runs)}")
    cells.append(_median_and_range(complete.seconds, "seconds"))
    return cells


def variables_table(results: list[Result]) -> str:
    """Return a row per method, for runs of one case, with the RMSE of every variable."""
    variables = results[0].variables
    rows = []
    for method, runs in summarise(results).groupby("method", sort=False):
        complete = runs[runs.status == "complete"]
        row = [f"`{method}`"]
        for variable in variables:
            row.append(_median_and_range(complete.rmse[complete.variable == variable], "rmse"))
        of_last_variable = complete[complete.variable == variables[-1]]
        row.append(_median_and_range(of_last_variable.roughness, "roughness"))
        row.append(_median_and_range(of_last_variable.seconds, "seconds"))
        seeds = runs.seed.nunique()
        row.append(f"{seeds - len(of_last_variable)} of {seeds}")
        rows.append(row)

    header = ["Method"] + [f"RMSE of {variable}" for variable in variables]
    header += [f"Roughness of {variables[-1]}", "Seconds", "Diverged"]
    return markdown(header, rows)


def limit_table(results: list[Result], posterior: pd.DataFrame) -> str:
    """Return each method's RMSE in every variable of the shock tube, beside the Bayesian posterior's.

    Args:
        results: The runs, of which only those of `sod` are used.
        posterior: The scores from `studies.posterior`. Those with the most particles are the limit.
    """
    variables = list(posterior.variable.unique())
    by_seed = posterior.groupby(["particles", "variable", "seed"]).rmse.mean()
    posterior_rmse = by_seed.groupby(["particles", "variable"]).median()
    limit = posterior_rmse[posterior.particles.max()]

    rows = []
    for count in sorted(posterior.particles.unique()):
        cells = [significant_digits(posterior_rmse[count, variable], 3) for variable in variables]
        rows.append([f"posterior, {count:,} particles", *cells, "-"])

    sod_results = [result for result in results if result.experiment.case_name == "sod"]
    for method, runs in summarise(sod_results).groupby("method", sort=False):
        if not _all_complete(runs.status):
            continue
        medians = runs.groupby("variable")[["rmse", "roughness"]].median()
        row = [f"`{method}`"]
        for variable in variables:
            rmse = medians.rmse[variable]
            row.append(f"{significant_digits(rmse, 3)} ({rmse / limit[variable]:.2f})")
        row.append(", ".join(f"{medians.roughness[variable]:.2f}" for variable in variables))
        rows.append(row)

    headings = [f"RMSE of {variable} (over the limit)" for variable in variables]
    return markdown(["", *headings, "Roughness"], rows)


def _headline_scores(results: list[Result]) -> pd.DataFrame:
    """Return a row per run: the summary of its headline variable, with its mean and its last trust."""
    headlines = {result.experiment.case_name: result.case.flow.headline for result in results}
    runs = summarise(results)
    runs = runs[runs.variable == runs.case.map(headlines)]
    return runs.assign(trust=runs.rmse / runs.spread, trust_last=runs.rmse_last / runs.spread_last)


def _solver_runs_per_member(result: Result) -> float:
    return result.states.attrs.get("solver_runs", np.nan) / result.case.members


def _all_complete(statuses: pd.Series) -> bool:
    return (statuses == "complete").all()


def _medians(runs: pd.DataFrame, score: str) -> pd.DataFrame:
    """Return a score's medians, with a row per case and a column per method, both in the runs' order.

    A method that lost a run has NaN, as it would be scored on the easier seeds.
    """
    groups = runs.groupby(["case", "method"])
    lost_no_run = groups.status.agg(_all_complete)
    medians = groups[score].median().where(lost_no_run)
    return medians.unstack().reindex(index=runs.case.unique(), columns=runs.method.unique())


def _first_two_methods(medians: pd.DataFrame) -> tuple[str, str]:
    """Return the methods of the first two columns. If there is only one, it is its own rival."""
    methods = medians.columns
    if len(methods) == 1:
        return methods[0], methods[0]
    return methods[0], methods[1]


def _two_digits(value: float) -> str:
    return "-" if np.isnan(value) else significant_digits(value)


def _two_decimals(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.2f}"


def _median_and_range(values: pd.Series, score: str) -> str:
    if values.empty:
        return "-"
    median = _format_score(values.median(), score)
    lowest = _format_score(values.min(), score)
    highest = _format_score(values.max(), score)
    return f"{median} ({lowest} to {highest})"


def _format_score(value: float, score: str) -> str:
    if score == "trust_last" and value > COLLAPSED:
        return f">{COLLAPSED}"
    if score in ("roughness", "overshoot"):
        return f"{value:.2f}"
    return significant_digits(value)
