"""What a run ends with: tables, pictures and a page."""

from neural_enkf.reports.run_tables import NOTE, parameters_table, scores_table
from neural_enkf.reports.verdict import verdict
from neural_enkf.runs.results import Result
from neural_enkf.support.atomic import write_text
from neural_enkf.support.importing import slow_import


def verdict_lines(result: Result) -> str:
    return "\n".join(finding.headline for finding in verdict(result))


def report_run(result: Result, with_page: bool = True) -> str:
    """The tables and the verdict as text. A plain benchmark's folder gets the page alone."""
    tables = {"scores": scores_table(result), "parameters": parameters_table(result)}
    tables = {name: table for name, table in tables.items() if len(table)}
    texts = [
        table.reset_index().to_string(index=False, float_format="{:.4g}".format)
        + f"\n{NOTE}" * any(label.endswith(" sensors") for label in table.index)
        for table in tables.values()
    ]
    texts.append(verdict_lines(result))
    is_plain, figures = result.case.is_benchmark and not result.estimated, result.folder / "figures"
    if not result.has_files or (is_plain and not with_page):
        return "\n\n".join(texts)
    with slow_import():
        from neural_enkf.reports.page import REPORT, write_page
        from neural_enkf.reports.pictures.run_pictures import draw_run
    if not is_plain:
        for name, table in tables.items():
            write_text(result.folder / f"{name}.csv", table.to_csv())
        draw_run(result, figures)
        texts.append(f"pictures: {figures}")
    write_page(result, result.folder / REPORT, None if result.case.is_benchmark else figures)
    return "\n\n".join([*texts, f"report: {result.folder / REPORT}"])
