"""The commands behind the workflow's rules, as `python -m neural_enkf.jobs`. Not a public interface."""

import json
import logging
import socket
import sys
from importlib import import_module
from pathlib import Path
from string import Template

import pandas as pd
import typer

from neural_enkf.cases.config import Config
from neural_enkf.cases.experiment import Experiment
from neural_enkf.console import command
from neural_enkf.errors import InputError
from neural_enkf.files.atomic import write_text
from neural_enkf.runs.results import Result
from neural_enkf.studies.twin import Twin

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
RESULTS = Path("results")


def _config(changes: str) -> Config:
    return Config(Path("config"), json.loads(changes))


def _results(config: Config, *groups: str) -> list[Result]:
    return [Result(run.folder) for run in config.runs(*groups)]


def _fill(template: Path, output: Path, **tables: str) -> None:
    write_text(output, Template(template.read_text(encoding="utf-8")).substitute(tables))


@app.command()
def run(settings: str, folder: Path, threads: int = 1) -> None:
    from neural_enkf.reporting.run_report import report_run
    from neural_enkf.runs.running import run_experiment

    print(report_run(run_experiment(Experiment.from_json(settings), folder, threads), with_page=False))


@app.command()
def posterior(settings: str, output: Path) -> None:
    from neural_enkf.studies.posterior import posterior_scores

    experiment = Experiment.from_json(settings)
    write_text(output, posterior_scores(Twin(experiment.case, experiment.seed)).to_csv(index=False))


@app.command()
def figure(changes: str, name: str, outputs: list[Path]) -> None:
    from neural_enkf.reporting.catalogue import FIGURES
    from neural_enkf.reporting.style import save

    entry, config = FIGURES[name], _config(changes)
    module, _, function = entry.drawer.rpartition(".")
    draw = getattr(import_module(f"neural_enkf.reporting.{module}"), function)

    sources = [
        Twin(config.case(s), seed=0) if isinstance(s, str) else Result(s.folder) for s in entry.sources
    ]
    save(lambda: draw(*sources), *outputs)


@app.command()
def tables(changes: str, networks: Path, variants: Path) -> None:
    from neural_enkf.reporting.tables import networks_table, variants_table

    write_text(networks, networks_table(_config(changes)))
    write_text(variants, variants_table(_config(changes)))


@app.command()
def summary(changes: str, output: Path) -> None:
    from neural_enkf.reporting.tables import summarise

    results = (Result(run.folder) for run in _config(changes).runs())
    write_text(output, summarise(results).to_csv(index=False, float_format="%.4g"))


@app.command()
def compare(changes: str, template: Path, page: Path, png: Path, pdf: Path, posteriors: list[Path]) -> None:
    from neural_enkf.reporting.comparison import (
        ablation_table,
        limit_table,
        methods_table,
        overview_table,
        traces_table,
    )
    from neural_enkf.reporting.figures.beyond import comparison
    from neural_enkf.reporting.style import save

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
    from neural_enkf.reporting.comparison import variables_table

    _fill(template, page, scores=variables_table(_results(_config(changes), "fourier")))


@app.command()
def flume(changes: str, template: Path, page: Path) -> None:
    from neural_enkf.reporting.flume import coverage_table, errors_table

    results = [Result(run.folder) for run in _config(changes).runs("flume")]
    _fill(template, page, errors=errors_table(results), coverage=coverage_table(results))


@app.command()
def tube(changes: str, template: Path, page: Path) -> None:
    from neural_enkf.reporting.tube import shots_table

    _fill(template, page, shots=shots_table(_results(_config(changes), "stanford-tube")))


@app.command()
def log() -> None:
    from neural_enkf.reporting.tracking import Tracker

    Tracker(RESULTS).log_missing()


@app.command()
def ui(port: int) -> None:
    from neural_enkf.reporting.tracker_server import serve
    from neural_enkf.reporting.tracking import Tracker

    tracker = Tracker(RESULTS)
    try:
        tracker.log_missing()
    except InputError as error:  # the other runs are worth seeing
        logging.getLogger("neural_enkf").warning("%s", error)
    served = tracker.uri.startswith("http")
    with socket.socket() as probe:
        if not served and probe.connect_ex(("127.0.0.1", port)) == 0:
            raise InputError(f"port {port} is in use; choose another with: make ui PORT={port + 1}")
    address = tracker.uri if served else f"http://127.0.0.1:{port}"
    tables = [f"The runs of {case}: {link}" for case, link in tracker.runs_tables(address).items()]
    print("\n".join(tables) or f"There are no runs yet: {address}", flush=True)
    if not served:
        sys.exit(serve(tracker.uri, tracker.database.pictures, port))


if __name__ == "__main__":
    with command():
        sys.exit(app(standalone_mode=False))  # typer returns Ctrl-C's status, and does not raise it
