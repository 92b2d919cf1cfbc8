"""The neural-enkf command. Imports wait inside the commands, so that --help is quick."""

from pathlib import Path
from typing import Annotated

import typer

from neural_enkf.console import command, progress_bar
from neural_enkf.errors import InputError

app = typer.Typer(
    help="Ensemble Kalman filtering for flows with shocks.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Method = Annotated[str, typer.Option(help="A method of config.yaml, such as tempered, chain or enkf.")]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, metavar="N", show_default=False, help="Seeds every random draw.")]
Threads = Annotated[int, typer.Option(min=1, metavar="N", help="The result does not depend on it.")]
ConfigFile = Annotated[Path | None, typer.Option("--config", help="YAML to lay over the shipped config.yaml.")]


@app.command()
def run(
    case: Annotated[str, typer.Argument(help="tanh, burgers, sod, blast, toro, or a case's YAML file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for states.nc and metrics.csv.")],
    variant: Annotated[str, typer.Option(help="baseline, A1, A2, B1, B2, C1 or C2.")] = "baseline",
    method: Method = "chain",
    seed: Seed = 0,
    threads: Threads = 1,
    config: ConfigFile = None,
) -> None:
    """Run one twin experiment. After an interruption, the same command resumes it."""
    with command():
        from neural_enkf.experiments.config import Config, Run

        experiment = Config.with_file(config).experiment(Run(case, variant, method, seed))
        if any(path.is_file() for path in (output, *output.parents)):
            raise InputError(f"{output}: the output must be a folder, and a file is in its way")
        from neural_enkf.experiments.run import run_experiment

        with progress_bar(f"{experiment.case_name}, {method}", experiment.case.cycles) as advance:
            run_experiment(experiment, output, threads, advance)


@app.command()
def analyse() -> None:
    pass
