"""What a set of trials ends with: a text for the terminal, and tables and a page in its folder."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from neural_enkf.reports.checks.finding import Finding
from neural_enkf.reports.trials import tables
from neural_enkf.reports.trials.advice import advice
from neural_enkf.runs.trials.design import Design, Trial
from neural_enkf.support.atomic import write_text
from neural_enkf.support.importing import slow_import

MOST_DRAWN = 12  # parameters; those with the worst coverage are drawn


class TrialReport:
    """The tables and the findings of a set of trials.

    Attributes:
        estimates: A row for each trial and parameter.
        summary: A row for each parameter.
        readings: A row for each trial and kind of unused reading.
        bands: A row for each kind of unused reading.
        findings: What may be quoted.
    """

    def __init__(self, design: Design, trials: Sequence[Trial]) -> None:
        self.design = design
        self.trials = trials
        self.estimates = tables.estimates_table(trials)
        self.summary = tables.summary_table(self.estimates, design.plan.prior.gaussians)
        self.readings = tables.readings_table(trials)
        self.bands = tables.readings_summary(self.readings)
        self.findings = [*advice(trials, self.estimates, self.summary, self.bands), self._scope]

    @property
    def coverages(self) -> pd.DataFrame:
        """The summary's columns on the coverage. All of its columns would be too wide for a page."""
        return self.summary.loc[:, :"coverage high"].round(2)

    @property
    def errors(self) -> pd.DataFrame:
        """The summary's other columns, on the bias and the spread."""
        return self.summary.drop(columns=self.coverages.columns)

    @property
    def _scope(self) -> Finding:
        """Say what the trials have not tested."""
        if self.design.maker:
            headline = f"This holds if the experiment behaves as {self.design.maker.case_name} does."
            return Finding("open", headline, "A fault that it lacks has not been tried.")
        detail = "To try a fault of the model or the sensors, give another case as nature."
        return Finding("open", "This holds if the model and the sensors are as the case says.", detail)

    def __str__(self) -> str:
        return "\n".join(f"{finding.headline} {finding.detail}".strip() for finding in self.findings)

    def write(self, folder: Path) -> Path:
        """Write the tables and the page into a folder, and return the page's path."""
        write_text(folder / "trials.csv", self.estimates.to_csv(index=False))
        write_text(folder / "summary.csv", self.summary.to_csv())
        write_text(folder / "readings.csv", self.readings.to_csv(index=False))
        with slow_import():
            from neural_enkf.reports.page import REPORT, as_data_url, template
            from neural_enkf.reports.pictures import style
            from neural_enkf.reports.trials import pictures

        drawn = self._drawn_estimates()
        picture = None
        if len(drawn):
            with style.theme():
                picture = as_data_url(pictures.parameters(drawn, self.design.experiment.case.members))
        text = template("trials/page.html.jinja").render(report=self, picture=picture, most_drawn=MOST_DRAWN)
        write_text(folder / REPORT, text)
        return folder / REPORT

    def _drawn_estimates(self) -> pd.DataFrame:
        judged = self.estimates.dropna(subset=["truth", "estimate"])
        if judged.empty:
            return judged
        return judged[judged.parameter.isin(self.summary.coverage.nsmallest(MOST_DRAWN).index)]
