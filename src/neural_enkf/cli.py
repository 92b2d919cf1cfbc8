"""The neural-enkf command. Imports wait inside the commands, so that --help is quick."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from neural_enkf.support.console import command, progress_bar
from neural_enkf.support.importing import slow_import

if TYPE_CHECKING:
    from neural_enkf.ensembles.datasets.options import StateOptions
    from neural_enkf.ensembles.formats.loading import LoadedEnsemble
    from neural_enkf.methods.settings import MethodSettings
    from neural_enkf.runs.analysis.analyse import Outcome

app = typer.Typer(
    help="Ensemble Kalman filtering for flows with shocks.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Seed = Annotated[
    int, typer.Option(min=0, max=2**32 - 1, metavar="N", show_default=False, help="Seeds every random draw.")
]
Threads = Annotated[int, typer.Option(min=1, metavar="N", help="The result does not depend on it.")]
ConfigFile = Annotated[
    Path | None, typer.Option("--config", help="YAML to lay over the shipped config.yaml.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"neural-enkf {version('neural-enkf')}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    case: Annotated[str, typer.Argument(help="A shipped case, such as sod or building, or a YAML file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for states.nc and metrics.csv.")],
    variant: Annotated[str, typer.Option(help="baseline, A1, A2, B1, B2, C1 or C2.")] = "baseline",
    method: Annotated[
        str | None,
        typer.Option(help="A method of config.yaml. [default: smoother for traces; or chain, or morphing]"),
    ] = None,
    seed: Seed = 0,
    threads: Threads = 1,
    config: ConfigFile = None,
) -> None:
    """Run a case, built in or with your solver. After an interruption, the same command resumes it."""
    with command():
        with slow_import():
            from neural_enkf.reports.run_report import report_run
            from neural_enkf.runs.cases.config import Config, RunName
            from neural_enkf.runs.running import run_experiment

        cases = Config.with_file(config)
        method = method or cases.default_method(case)
        experiment = cases.experiment(RunName(case, variant, method, seed))
        with progress_bar() as bar:
            result = run_experiment(experiment, output, threads, bar)
        with result.states:
            print(report_run(result))


@app.command()
def simulate(
    case: Annotated[str, typer.Argument(help="A YAML file, or a shipped case.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="A .nc for the fields and traces, or a .csv for the traces."),
    ],
    parameters: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME=VALUE]...",
            help="Such as driver=6e5. [default: the truth, or the prior's mean]",
            show_default=False,
        ),
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Run a case's model once, with no noise and no assimilation."""
    with command():
        from neural_enkf.runs.cases.config import Config, RunName
        from neural_enkf.runs.cases.experiment import BASELINE
        from neural_enkf.runs.simulation import simulate_experiment
        from neural_enkf.runs.simulation_files import check_output, parse_values, write_simulation

        experiment = Config.with_file(config).experiment(RunName(case, method=BASELINE))
        check_output(output, experiment)
        write_simulation(simulate_experiment(experiment, parse_values(parameters or [])), output)
        print(f"wrote {output}")


@app.command()
def trial(
    case: Annotated[str, typer.Argument(help="A YAML file, or a shipped case.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="The folder for the report. [default: the case's name and -trials]"
        ),
    ] = None,
    count: Annotated[int, typer.Option(min=1, metavar="N", help="The number of trials.")] = 40,
    method: Annotated[
        str | None, typer.Option(help="A method of config.yaml. [default: that of run]")
    ] = None,
    nature: Annotated[
        str | None,
        typer.Option(metavar="CASE", help="Another case, whose model and sensors make the readings."),
    ] = None,
    seed: Seed = 0,
    threads: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="How many trials run at once. [default: one for each core]"),
    ] = None,
    slurm: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE", help="Run each trial as a job, with this option of sbatch: time=30."
        ),
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Test the error bars on a case, with truths from its prior. The same command resumes it."""
    with command():
        with slow_import():
            from neural_enkf.reports.trials.report import TrialReport
            from neural_enkf.runs.cases.config import Config, RunName
            from neural_enkf.runs.cases.experiment import BASELINE
            from neural_enkf.runs.trials.design import Design
            from neural_enkf.runs.trials.running import run_trials
            from neural_enkf.runs.trials.workers import core_count, sbatch_options

        cases = Config.with_file(config)
        experiment = cases.experiment(RunName(case, method=method or cases.default_method(case), seed=seed))
        maker = cases.experiment(RunName(nature, method=BASELINE, seed=seed)) if nature else None
        output = output or Path(f"{experiment.case_name}-trials")
        options = sbatch_options(slurm) if slurm else None
        design = Design(experiment, maker)
        with progress_bar() as bar:
            trials = run_trials(design, count, output, threads or core_count(), options, bar)
        outcome = TrialReport(design, trials)
        print(f"{outcome}\n\nreport: {outcome.write(output)}")


@app.command()
def check(
    case: Annotated[str, typer.Argument(help="A YAML file, or a shipped case.")],
    method: Annotated[
        str | None, typer.Option(help="A method of config.yaml. [default: that of run]")
    ] = None,
    seed: Seed = 0,
    threads: Annotated[int, typer.Option(min=1, metavar="N", help="Of the run whose time is estimated.")] = 1,
    config: ConfigFile = None,
) -> None:
    """Try with one member whether your solver uses the analysis, and estimate a run's time and disk."""
    with command():
        from neural_enkf.runs.cases.config import Config, RunName
        from neural_enkf.runs.running import check_experiment

        cases = Config.with_file(config)
        method = method or cases.default_method(case)
        experiment = cases.experiment(RunName(case, method=method, seed=seed))
        check_experiment(experiment, threads)
        print("the coupling is sound")


@app.command()
def report(folder: Annotated[Path, typer.Argument(help="The output of a run.")]) -> None:
    """Write report.html and verdict.csv for a run, even if it is still going or was interrupted."""
    with command():
        from neural_enkf.reports.page import REPORT, write_page
        from neural_enkf.reports.run_report import verdict_lines
        from neural_enkf.reports.verdict import verdict, write_verdict
        from neural_enkf.runs.unfinished import result_so_far

        result = result_so_far(folder)
        with result.states:
            findings = verdict(result)
            write_verdict(findings, folder)
            write_page(result, folder / REPORT, findings=findings)
            print(f"{verdict_lines(findings)}\n\nreport: {folder / REPORT}")


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="With none, they are listed.")] = None,
    folder: Annotated[Path | None, typer.Argument(help="A new folder. [default: the name]")] = None,
) -> None:
    """Copy an example, to run it or to start from it."""
    with command():
        from neural_enkf.support.examples import copy_example, example_names

        if name:
            next_steps = copy_example(name, folder or Path(name))
            print(f"copied; now try:\n{next_steps}")
        else:
            print("\n".join(example_names()))


def _option(help_text: str, metavar: str = "NAMES") -> Any:
    """Return an option whose help names its default itself, if it has one."""
    return typer.Option(help=help_text, metavar=metavar, show_default=False)


class _WithManyTraces(TyperCommand):
    """Lets a shell's pattern follow --predicted, as it may follow the command."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse `--predicted a b` as `--predicted a --predicted b`."""
        words: list[str] = []
        for word in args:
            follows_a_trace = len(words) >= 2 and words[-2] == "--predicted"
            if follows_a_trace and not word.startswith("-"):
                words.append("--predicted")
            words.append(word)
        return super().parse_args(ctx, words)


@app.command(cls=_WithManyTraces)
def analyse(
    forecast: Annotated[
        list[Path],
        typer.Argument(
            help="A netCDF file or Zarr store, or per member one of those, VTK, a table or an OpenFOAM case."
        ),
    ],
    observations: Annotated[
        Path, typer.Argument(help="A table of x[,y[,z]],variable,value,sigma[,time][,unit].")
    ],
    output: Annotated[
        str,
        typer.Option(
            "--output", "-o", metavar="PATH", help="A .nc or .zarr, or FOLDER/ for a copy of each input."
        ),
    ],
    method: Annotated[str | None, _option("A method of config.yaml. [default: morphing]", "NAME")] = None,
    positive: Annotated[
        str | None, _option("What must not become negative: rho,p or none. [default: all that never is]")
    ] = None,
    bounds: Annotated[
        list[str] | None, _option("Ranges to keep; either end may be left out.", "alpha=0:1,T=200:")
    ] = None,
    laws: Annotated[
        str | None,
        _option("Also keep what all members obey, or only what you declare. [default: found]", "found|none"),
    ] = None,
    variables: Annotated[str | None, _option("Variables to analyse. [default: all real fields]")] = None,
    periodic: Annotated[str | None, _option("Axes that are rings, with their lengths.", "x=1,y=2")] = None,
    parameters: Annotated[str | None, _option("Numbers per member, to update with the fields.")] = None,
    conserved: Annotated[
        str | None, _option("A gas's density, momenta and energy, to analyse as rho, u, v, w, p.")
    ] = None,
    gamma: Annotated[
        float | None, _option("That gas's ratio of specific heats. [default: 1.4]", "NUMBER")
    ] = None,
    skip_failed: Annotated[
        bool, typer.Option("--skip-failed", help="Leave broken members as they are.")
    ] = False,
    sensors: Annotated[
        Path | None, _option("name,x[,y[,z]],variable,sigma, for a table with a column per sensor.", "FILE")
    ] = None,
    time: Annotated[
        str | None, _option("Which of the table's times. [default: the forecast's]", "TIME")
    ] = None,
    predicted: Annotated[
        list[Path] | None,
        _option("Each member's traces, in the members' order; the method is then smoother.", "FILES"),
    ] = None,
    correlation_length: Annotated[
        float | None, _option("The distance over which the observations' errors are alike.", "LENGTH")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw before and after to this PNG, PDF or SVG.")] = None,
    scratch: Annotated[
        Path | None,
        _option("Stream through this folder. [default: beside the output, if memory is short]", "FOLDER"),
    ] = None,
    seed: Seed = 0,
    threads: Threads = 1,
    config: ConfigFile = None,
) -> None:
    """Update your own ensemble with a table of observations."""
    with command(), ExitStack() as cleanup:
        from neural_enkf.ensembles.datasets.options import StateOptions
        from neural_enkf.ensembles.formats.outputs import Output, check_plot
        from neural_enkf.methods.catalogue import SMOOTHER
        from neural_enkf.runs.cases.config import Config
        from neural_enkf.sensors.settings import checked_correlation_length
        from neural_enkf.sensors.tables.records import read_observations

        # All that is quick to check comes before the ensemble is read.
        other_inputs = [path for path in (observations, sensors, config, *(predicted or [])) if path]
        target = Output(output, forecast, other_inputs)
        if plot:
            check_plot(plot, target, [*forecast, *other_inputs])
        options = StateOptions.of(
            positive=positive,
            bounds=bounds,
            laws=laws,
            variables=variables,
            periodic=periodic,
            parameters=parameters,
            conserved=conserved,
            gamma=gamma,
            skip_failed=skip_failed,
        )
        if not method:
            method = SMOOTHER if predicted else None
        method_name, method_settings = Config.with_file(config).methods.resolve(method, {})
        warn = logging.getLogger("neural_enkf").warning
        table, sensor_table = read_observations(observations, sensors, warn)
        ensemble = _read_forecast(forecast, options, method_settings, scratch, target.path, threads, cleanup)

        # These were loaded while the forecast was read.
        from neural_enkf.methods.context import Context
        from neural_enkf.runs.analysis.analyse import Measurements, analyse_forecast
        from neural_enkf.runs.analysis.changes import Request

        measurements = Measurements(table, sensor_table, time)
        with progress_bar() as bar:
            context = Context(seed, threads=threads, on_progress=_progress_on(bar, method_name))
            request = Request(
                method_name, method_settings, context, warn, checked_correlation_length(correlation_length)
            )
            if predicted:
                from neural_enkf.runs.analysis.predicted import analyse_traces, traces_in

                outcome = analyse_traces(ensemble, measurements, traces_in(predicted), options, request)
            else:
                outcome = analyse_forecast(ensemble, measurements, options, request)

        change = outcome.change
        target.write(ensemble, change.dataset, change.variables, outcome.problem.members.failed)
        print(f"{outcome.summary}\nwrote {output}")
        if plot:
            _draw(outcome, plot)


def _read_forecast(
    paths: list[Path],
    options: "StateOptions",
    method: "MethodSettings",
    scratch: Path | None,
    output: Path,
    threads: int,
    cleanup: ExitStack,
) -> "LoadedEnsemble":
    """Return the ensemble in these files, in memory or streaming from disk.

    It streams through `scratch`, or beside the output if it must. `cleanup` removes what that needed.
    """
    from neural_enkf.ensembles.formats.limits import MemoryDemand
    from neural_enkf.ensembles.formats.loading import read_ensemble
    from neural_enkf.ensembles.memory import load_or_stream
    from neural_enkf.ensembles.streaming.tasks import check_shared, cluster_from_environment
    from neural_enkf.support.parallel import BackgroundTasks

    def read(demand: MemoryDemand) -> "LoadedEnsemble":
        if demand.scratch:
            print(f"streaming through {demand.scratch.parent}", flush=True)
            cleanup.callback(demand.scratch.remove)
            cleanup.enter_context(cluster_from_environment())
            check_shared(demand.scratch)
        return read_ensemble(paths, options.skip_failed, demand)

    with BackgroundTasks(threads) as background:
        background.submit(_load_the_filters)
        demand = MemoryDemand(method.copies, options.analysed)
        return load_or_stream(read, demand, method.held_in_memory_by, scratch, lambda: output.parent)


def _load_the_filters() -> None:
    """Import the filters and their kernels, which is seconds of work for a spare thread."""
    import_module("neural_enkf.runs.analysis.analyse")
    import_module("neural_enkf.ensembles.space.kernels").wake()


def _progress_on(bar: Callable[[float, str], None] | None, label: str) -> Callable[[float], None]:
    """Show the bar at zero, and return the function that adds a share of the work to it."""
    shares: list[float] = []  # a list, because several threads may add to it

    def advance(share: float) -> None:
        shares.append(share)
        if bar:
            bar(sum(shares), label)

    advance(0)
    return advance


def _draw(outcome: "Outcome", path: Path) -> None:
    from neural_enkf.reports.pictures.before_after import before_and_after
    from neural_enkf.reports.pictures.style import save

    save(lambda: before_and_after(outcome), path)
    print(f"wrote {path}")
