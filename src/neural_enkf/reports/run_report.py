"""What a run ends with: a text for the terminal, and tables, pictures and a page in its folder."""

import pandas as pd

from neural_enkf.reports.checks.estimates import estimates_table
from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.run_tables import STAGES_NOTE, parameters_as_text, scores_table, scores_with_units
from neural_enkf.reports.verdict import verdict, write_verdict
from neural_enkf.reports.worth import worth_lines, worth_table
from neural_enkf.runs.results import Result
from neural_enkf.support.atomic import write_text
from neural_enkf.support.importing import slow_import


def verdict_lines(findings: list[Finding]) -> str:
    """Return the headlines of a verdict, one to a line."""
    return "\n".join(finding.headline for finding in findings)


def report_run(result: Result, with_page: bool = True) -> str:
    """Write the tables, the pictures and the page into a run's folder, if it has one.

    A plain benchmark, which is one that estimates no parameter, gets the page alone.

    Args:
        result: The run.
        with_page: If False, a plain benchmark gets no file at all. Any other run still gets all of them.

    Returns:
        The tables, the verdict and the places of the files, as text.
    """
    findings = verdict(result)
    tables = [scores_with_units(result), parameters_as_text(result)]
    paragraphs = [_table_text(table) for table in tables if len(table) > 0]
    paragraphs.append(verdict_lines(findings))
    paragraphs.append(worth_lines(result))
    if result.has_files:
        paragraphs += _write_files(result, findings, with_page)
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def _table_text(table: pd.DataFrame) -> str:
    text = table.reset_index().to_string(index=False, float_format="{:.4g}".format)
    if any(" sensors" in label for label in table.index):
        text += f"\n{STAGES_NOTE}"
    return text


def _write_files(result: Result, findings: list[Finding], with_page: bool) -> list[str]:
    """Write the files that the run gets, and return lines that say where they are."""
    is_plain_benchmark = result.case.is_benchmark and not result.estimated
    if is_plain_benchmark and not with_page:
        return []
    with slow_import():
        from neural_enkf.reports.page import REPORT, write_page
        from neural_enkf.reports.pictures.run_pictures import draw_run

    lines = []
    pictures_folder = result.folder / "figures"
    if not is_plain_benchmark:
        for name, table in (("scores", scores_table(result)), ("parameters", estimates_table(result))):
            if len(table) > 0:
                write_text(result.folder / f"{name}.csv", table.to_csv())
        write_verdict(findings, result.folder)
        draw_run(result, pictures_folder)
        lines.append(f"pictures: {pictures_folder}")

    worth = worth_table(result)
    if len(worth) > 0:
        write_text(result.folder / "sensor_worth.csv", worth.to_csv())

    page = result.folder / REPORT
    if result.case.is_benchmark:
        write_page(result, page, findings=findings)
    else:
        write_page(result, page, pictures_folder, findings)
    lines.append(f"report: {page}")
    return lines
