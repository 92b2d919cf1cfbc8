"""The tables of docs/comparison.md."""

import pandas as pd

from neural_enkf.experiments.results import Result
from neural_enkf.reporting.tables import figure, markdown, summarise

COLUMNS = {
    "rmse": "RMSE",
    "rmse_first": "First RMSE",
    "rmse_last": "Last RMSE",
    "crps": "CRPS",
    "ratio": "Last RMSE / spread",
    "roughness": "Roughness",
}
LOWER_IS_BETTER = ("rmse", "rmse_first", "rmse_last", "crps")
COLLAPSED = 1000  # an RMSE this many times the spread means that the members are copies of one


def _cell(values: pd.Series, column: str) -> str:
    def show(value: float) -> str:
        if column == "ratio" and value > COLLAPSED:
            return f">{COLLAPSED}"
        return f"{value:.2f}" if column == "roughness" else figure(value)

    return f"{show(values.median())} ({show(values.min())} to {show(values.max())})" if len(values) else "-"


def methods_table(results: list[Result]) -> str:
    observed = {result.experiment.case_name: result.case.observations.variable for result in results}
    runs = summarise(results)
    runs = runs[runs.variable == runs.case.map(observed)].assign(
        ratio=lambda runs: runs.rmse_last / runs.spread_last
    )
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
                    f"{case} ({observed[case]})",
                    f"`{method}`",
                    *cells,
                    diverged,
                    _cell(scored.seconds, "seconds"),
                ]
            )
    return markdown(["Case", "Method", *COLUMNS.values(), "Diverged", "Seconds"], rows)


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
