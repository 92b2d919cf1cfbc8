"""The commands behind the workflow's studies, as `python -m studies`."""

import json
import sys
from pathlib import Path
from string import Template

import pandas as pd
import typer

from neural_enkf.cases.config import Config
from neural_enkf.cases.experiment import Experiment
from neural_enkf.console import command
from neural_enkf.files.atomic import write_text
from neural_enkf.runs.results import Result
from neural_enkf.studies.twin import Twin

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


def _config(changes: str) -> Config:
    return Config(Path("config"), json.loads(changes))


def _results(config: Config, *groups: str) -> list[Result]:
    return [Result(run.folder) for run in config.runs(*groups)]


def _fill(template: Path, output: Path, **tables: str) -> None:
    write_text(output, Template(template.read_text(encoding="utf-8")).substitute(tables))


@app.command()
def parameter_update(settings: str, output: Path) -> None:
    from studies.parameter_update import parameter_update_scores

    experiment = Experiment.from_json(settings)
    scores = parameter_update_scores(Twin(experiment.case, experiment.seed))
    write_text(output, scores.to_csv(index=False))


@app.command()
def parameter_update_table(output: Path, parameter_scores: list[Path]) -> None:
    from studies.parameter_update import seeds_table

    write_text(output, seeds_table(pd.concat(map(pd.read_csv, parameter_scores))))


@app.command()
def reproduction(changes: str, template: Path, page: Path, parameter_scores: list[Path]) -> None:
    from studies.claims.page import reproduction_tables

    results = _results(_config(changes), "reproduction", "more-seeds", "strategies")
    _fill(template, page, **reproduction_tables(results, pd.concat(map(pd.read_csv, parameter_scores))))


if __name__ == "__main__":
    with command():
        sys.exit(app(standalone_mode=False))  # typer returns Ctrl-C's status, and does not raise it
