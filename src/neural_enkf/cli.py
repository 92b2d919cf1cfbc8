"""The neural-enkf command. Imports wait inside the commands, so that --help is quick."""

import logging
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
Seed = Annotated[
    int, typer.Option(min=0, max=2**32 - 1, metavar="N", show_default=False, help="Seeds every random draw.")
]
Threads = Annotated[int, typer.Option(min=1, metavar="N", help="The result does not depend on it.")]
ConfigFile = Annotated[
    Path | None, typer.Option("--config", help="YAML to lay over the shipped config.yaml.")
]


@app.command()
def run(
    case: Annotated[str, typer.Argument(help="A shipped case, such as sod or building, or a YAML file.")],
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
def analyse(
    forecast: Annotated[
        list[Path], typer.Argument(help="The ensemble in netCDF: one file, or one per member.")
    ],
    observations: Annotated[Path, typer.Argument(help="A table of x[,y[,z]],variable,value,sigma[,time].")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The netCDF file for the analysis.")],
    method: Method = "tempered",
    positive: Annotated[
        str | None,
        typer.Option(
            help="Variables to keep positive: rho,p or none. [default: those above zero throughout]"
        ),
    ] = None,
    variables: Annotated[
        str | None, typer.Option(help="Variables to analyse. [default: all real fields]")
    ] = None,
    time: Annotated[
        str | None, typer.Option(help="Which of the table's times. [default: the forecast's]")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw before and after to this PNG, PDF or SVG.")] = None,
    seed: Seed = 0,
    threads: Threads = 1,
    config: ConfigFile = None,
) -> None:
    """Update your own ensemble with a table of observations."""
    with command():
        _check_outputs(output, plot, inputs=[*forecast, observations, *filter(None, [config])])
        from neural_enkf.api import names_in
        from neural_enkf.experiments.config import Config
        from neural_enkf.files.ensembles import read_ensemble, write_ensemble
        from neural_enkf.files.tables import read_table
        from neural_enkf.filters.ensemble import Context
        from neural_enkf.offline.analysis import analyse_layout
        from neural_enkf.offline.layout import find_layout
        from neural_enkf.offline.sensors import read_sensors

        chosen, table = Config.with_file(config).method(method), read_table(observations)
        source = str(forecast[0]) if len(forecast) == 1 else f"{forecast[0]} to {forecast[-1]}"
        layout = find_layout(read_ensemble(forecast), source, names_in(variables), list(map(str, forecast)))
        sensors = read_sensors(table, layout, time, None)
        with progress_bar(method, 1) as advance:
            context = Context(seed, threads=threads, on_progress=advance)
            warn = logging.getLogger("neural_enkf").warning
            outcome = analyse_layout(layout, sensors, method, chosen, names_in(positive), context, warn)
        write_ensemble(output, outcome.dataset)
        print(f"{outcome.summary}\nwrote {output}")
        if plot:
            from neural_enkf.reporting.before_after import before_and_after
            from neural_enkf.reporting.style import save

            save(lambda: before_and_after(layout, sensors, outcome), plot)
            print(f"wrote {plot}")


def _check_outputs(output: Path, plot: Path | None, inputs: list[Path]) -> None:
    """Before any work, so that a refusal writes nothing."""
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"{plot}: a plot must end in .png, .pdf, .svg or .jpg")
    if plot and plot.resolve() == output.resolve():
        raise InputError(f"{plot}: the plot and the analysis need a file each")
    for path in filter(None, [output, plot]):
        if (path.exists() and not path.is_file()) or any(parent.is_file() for parent in path.parents):
            raise InputError(f"{path}: the output must be a plain file in a folder")
        if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
            raise InputError(f"{path}: the output is one of the inputs; choose another name")
