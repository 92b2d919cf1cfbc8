"""The commands behind the workflow's studies, as `python -m studies`."""

import json
import sys
from pathlib import Path
from string import Template

import pandas as pd
import typer

from neural_enkf.runs.cases.config import Config
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.results import Result
from neural_enkf.support.atomic import write_text
from neural_enkf.support.console import command
from studies.twin import Twin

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


@app.command()
def posterior(settings: str, output: Path) -> None:
    from studies.posterior import posterior_scores

    experiment = Experiment.from_json(settings)
    write_text(output, posterior_scores(Twin(experiment.case, experiment.seed)).to_csv(index=False))


@app.command()
def figure(changes: str, name: str, outputs: list[Path]) -> None:
    from neural_enkf.reports.pictures.style import save
    from studies.figures.catalogue import FIGURES

    entry, config = FIGURES[name], _config(changes)
    sources = [
        Twin(config.case(s), seed=0) if isinstance(s, str) else Result(s.folder) for s in entry.sources
    ]
    save(lambda: entry.draw(*sources), *outputs)


@app.command()
def tables(changes: str, networks: Path, variants: Path) -> None:
    from studies.tables import networks_table, variants_table

    write_text(networks, networks_table(_config(changes)))
    write_text(variants, variants_table(_config(changes)))


@app.command()
def summary(changes: str, output: Path) -> None:
    from studies.tables import summarise

    results = (Result(run.folder) for run in _config(changes).runs())
    write_text(output, summarise(results).to_csv(index=False, float_format="%.4g"))


@app.command()
def compare(changes: str, template: Path, page: Path, png: Path, pdf: Path, posteriors: list[Path]) -> None:
    from neural_enkf.reports.pictures.style import save
    from studies.comparison import (
        ablation_table,
        limit_table,
        methods_table,
        overview_table,
        traces_table,
    )
    from studies.figures.beyond import comparison

    config = _config(changes)
    results, limit = _results(config, "compare"), pd.concat(map(pd.read_csv, posteriors))
    save(lambda: comparison(results, limit[limit.particles == limit.particles.max()]), png, pdf)
    tables = {
        "overview": overview_table(results),
        "ablation": ablation_table(_results(config, "ablation")),
        "traces": traces_table(_results(config, "traces")),
        "methods": methods_table(results),
        "limit": limit_table(results, limit),
    }
    _fill(template, page, **tables)


@app.command()
def fourier(changes: str, template: Path, page: Path) -> None:
    from studies.comparison import variables_table

    _fill(template, page, scores=variables_table(_results(_config(changes), "fourier")))


@app.command()
def flume(changes: str, template: Path, page: Path) -> None:
    from studies.flume import coverage_table, errors_table

    results = [Result(run.folder) for run in _config(changes).runs("flume")]
    _fill(template, page, errors=errors_table(results), coverage=coverage_table(results))


@app.command()
def tube(changes: str, template: Path, page: Path) -> None:
    from studies.tube import shots_table

    _fill(template, page, shots=shots_table(_results(_config(changes), "stanford-tube")))


if __name__ == "__main__":
    with command():
        sys.exit(app(standalone_mode=False))  # typer returns Ctrl-C's status, and does not raise it
