"""What a run ends with: tables and pictures."""

import pandas as pd

from neural_enkf.files.atomic import write_text
from neural_enkf.runs.results import Result


def scores_table(result: Result) -> pd.DataFrame:
    """Fields are scored on the analyses, and sensors on the forecasts, which have not seen them yet."""
    columns: dict[str, pd.Series] = {}
    for run in filter(None, [result, result.baseline()]):
        rows = run.metrics[(run.metrics.stage == "forecast") == run.metrics.variable.str.endswith(" sensors")]
        by_variable, method = rows.groupby("variable", sort=False).rmse, run.experiment.method_name
        columns |= {f"{method}: mean": by_variable.mean(), f"{method}: last": by_variable.last()}
    table = pd.DataFrame(columns).rename_axis("RMSE of")
    return table[(table.max(axis=1) > 0) & table.index.isin(result.reported)]


def parameters_table(result: Result) -> pd.DataFrame:
    rows = {}
    for name in result.estimated:
        prior, posterior = result.states[name][0, 0], result.states[name][-1, 1]
        rows[name] = {
            "prior": float(prior.mean()),
            "prior spread": float(prior.std(ddof=1)),
            "posterior": float(posterior.mean()),
            "posterior spread": float(posterior.std(ddof=1)),
        }
        if (truth := result.true_value(name)) is not None:
            rows[name]["truth"] = truth
    return pd.DataFrame(rows).T.rename_axis("parameter")


def report_run(result: Result) -> str:
    """The tables as text. They and the pictures go into the run's folder, unless it is a plain benchmark."""
    tables = {"scores": scores_table(result), "parameters": parameters_table(result)}
    tables = {name: table for name, table in tables.items() if len(table)}
    texts = [
        table.reset_index().to_string(index=False, float_format="{:.4g}".format) for table in tables.values()
    ]
    if result.has_files and (result.estimated or not result.case.is_benchmark):
        from neural_enkf.reporting.run_pictures import draw_run  # slow to load

        for name, table in tables.items():
            write_text(result.folder / f"{name}.csv", table.to_csv())
        draw_run(result, result.folder / "figures")
        texts.append(f"pictures: {result.folder / 'figures'}")
    return "\n\n".join(texts)
