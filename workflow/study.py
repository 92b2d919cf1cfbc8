"""The commands behind the workflow's studies, as `python workflow/study.py`.

As a script it finds the package `studies` beside it in any environment, a conda job's too.

Their arguments have the same meaning throughout: `changes` is the JSON of the workflow's changes to the
config, `settings` is the JSON of one experiment, and `page` is the file that is made from `template`.
Each command imports its own study, so that a job loads only what it needs.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from string import Template

import pandas as pd
import typer

from neural_enkf.runs.cases.config import Config
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.results import Result
from neural_enkf.support.atomic import write_text
from neural_enkf.support.console import command
from neural_enkf.support.parallel import serial_blas
from studies.twin import Twin

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


def _config(changes: str) -> Config:
    return Config(Path("config"), json.loads(changes))


def _results(config: Config, *groups: str) -> list[Result]:
    """Open the runs of these groups of the matrix."""
    return [Result(run.folder) for run in config.runs(*groups)]


def _twin(settings: str) -> Twin:
    experiment = Experiment.from_json(settings)
    return Twin(experiment.case, experiment.seed)


def _read_tables(paths: list[Path]) -> pd.DataFrame:
    """Return the rows of all these CSV files as one table."""
    return pd.concat([pd.read_csv(path) for path in paths])


def _write_page(template: Path, page: Path, tables: dict[str, str]) -> None:
    """Write the template's text with each table in the place of its $name."""
    text = Template(template.read_text(encoding="utf-8")).substitute(tables)
    write_text(page, text)


@app.command()
def parameter_update(settings: str, output: Path) -> None:
    """Filter the parameters of one twin experiment, and write the scores as CSV."""
    from studies.parameter_update import parameter_update_scores

    scores = parameter_update_scores(_twin(settings))
    write_text(output, scores.to_csv(index=False))


@app.command()
def parameter_update_table(output: Path, parameter_scores: list[Path]) -> None:
    """Write a table of the scores that `parameter-update` wrote for each seed."""
    from studies.parameter_update import seeds_table

    write_text(output, seeds_table(_read_tables(parameter_scores)))


@app.command()
def reproduction(changes: str, template: Path, page: Path, parameter_scores: list[Path]) -> None:
    """Judge the paper's claims by the runs and the scores of `parameter-update`, and write their page."""
    from studies.claims.page import reproduction_tables

    config = _config(changes)
    results = _results(config, "reproduction", "more-seeds", "strategies")
    _write_page(template, page, reproduction_tables(results, _read_tables(parameter_scores), config))


@app.command()
def posterior(settings: str, output: Path) -> None:
    """Sample the Bayesian posterior of one shock tube, and write its scores as CSV."""
    from studies.posterior import posterior_scores

    scores = posterior_scores(_twin(settings))
    write_text(output, scores.to_csv(index=False))


@app.command()
def figure(changes: str, name: str, outputs: list[Path]) -> None:
    """Draw the catalogue's figure of this name, and save it as each of the outputs."""
    from neural_enkf.reports.pictures.style import save
    from studies.figures.catalogue import FIGURES

    entry = FIGURES[name]
    config = _config(changes)
    sources: list[Twin | Result] = []
    for source in entry.sources:
        if isinstance(source, str):
            sources.append(Twin(config.case(source), seed=0))
        else:
            sources.append(Result(source.folder))
    save(lambda: entry.draw(*sources), *outputs)


@app.command()
def tables(changes: str, networks: Path, variants: Path) -> None:
    """Write the paper's table of the networks, and its table of the shock tube's variants."""
    from studies.tables import networks_table, variants_table

    write_text(networks, networks_table(_config(changes)))
    write_text(variants, variants_table(_config(changes)))


@app.command()
def summary(changes: str, output: Path) -> None:
    """Write the scores of all runs of the matrix as CSV."""
    from studies.tables import summarise

    # A generator, so that the runs are not all open at once.
    results = (Result(run.folder) for run in _config(changes).runs())
    write_text(output, summarise(results).to_csv(index=False, float_format="%.4g"))


@app.command()
def compare(changes: str, template: Path, page: Path, png: Path, pdf: Path, posteriors: list[Path]) -> None:
    """Write the page and the figure that compare the methods, with the scores of `posterior` as the limit."""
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
    results = _results(config, "compare")
    limits = _read_tables(posteriors)
    finest_limit = limits[limits.particles == limits.particles.max()]
    save(lambda: comparison(results, finest_limit), png, pdf)
    tables = {
        "overview": overview_table(results),
        "ablation": ablation_table(_results(config, "ablation")),
        "traces": traces_table(_results(config, "traces")),
        "methods": methods_table(results),
        "limit": limit_table(results, limits),
    }
    _write_page(template, page, tables)


@app.command()
def fourier(changes: str, template: Path, page: Path) -> None:
    """Write the page that compares a network with Fourier features to the paper's."""
    from studies.comparison import variables_table

    results = _results(_config(changes), "fourier")
    _write_page(template, page, {"scores": variables_table(results)})


@app.command()
def flume(changes: str, template: Path, page: Path) -> None:
    """Write the page on the measured dam break."""
    from studies.flume import coverage_table, errors_table

    results = _results(_config(changes), "flume")
    _write_page(template, page, {"errors": errors_table(results), "coverage": coverage_table(results)})


@app.command()
def tube(changes: str, template: Path, page: Path) -> None:
    """Write the page on the measured shock tube."""
    from studies.tube import shots_table

    results = _results(_config(changes), "stanford-tube")
    _write_page(template, page, {"shots": shots_table(results)})


@app.command()
def proving_batch(changes: str, method: str, batch: int, output: Path) -> None:
    """Run a method on one batch of the proving ground's problems, and write their scores as CSV."""
    from studies.proving.catalogue import BATCHES, PROBLEMS
    from studies.proving.scoring import scores_of

    scores = scores_of(_config(changes), method, range(batch, PROBLEMS, BATCHES))
    write_text(output, scores.to_csv(index=False))


@app.command()
def proving_page(template: Path, page: Path, table: Path, batches: list[Path]) -> None:
    """Join the batches of the proving ground into one table, and write its page."""
    from studies.proving.page import proving_tables

    rows = _read_tables(batches).sort_values("problem", kind="stable")
    write_text(table, rows.to_csv(index=False, float_format="%.4g"))
    _write_page(template, page, proving_tables(rows))


@app.command()
def proving_log(table: Path) -> None:
    """Mirror the proving ground's table in MLflow, with a run for each problem and method."""
    from neural_enkf.reports.tracking.tracker import Tracker

    rows = pd.read_csv(table)
    names = rows.method + "/problem-" + rows.problem.astype(str)
    settings = ["problem", "kind", "part", "model", "faults", "method"]
    Tracker(Path("results")).log_table("proving-ground", rows.set_index(names), settings)


def _rows_of_problems(rows_of: Callable[..., list[dict[str, object]]], part: str, most: int) -> pd.DataFrame:
    """Return the rows of the proving ground's first problems with a wrong model, in one part."""
    from studies.proving.catalogue import PROBLEMS
    from studies.proving.problems import problem

    config = _config("{}")
    tasks = [task for task in map(problem, range(PROBLEMS)) if task.part == part and task.nature]
    with serial_blas():
        return pd.DataFrame([row for task in tasks[:most] for row in rows_of(config, task)])


@app.command()
def ablation(problems: int = 90) -> None:
    """Print what each of the smoother's rules is worth, on the proving ground's tuning part."""
    from studies.proving.ablation import ablation_rows, ablation_table

    print(ablation_table(_rows_of_problems(ablation_rows, "tuning", problems)))


@app.command()
def accidents(problems: int = 90) -> None:
    """Print how far a seed, the windows or sigma move the smoother's estimates, on the reporting part."""
    from studies.proving.accidents import accident_rows, accidents_table

    print(accidents_table(_rows_of_problems(accident_rows, "reporting", problems)))


if __name__ == "__main__":
    with command():
        sys.exit(app(standalone_mode=False))  # typer returns Ctrl-C's status, and does not raise it
