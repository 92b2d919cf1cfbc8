"""From a model's settings to the object that advances the members."""

from pathlib import Path

from neural_enkf.errors import InputError
from neural_enkf.models.built_in import FlowModel, WaterModel
from neural_enkf.models.command import CommandModel, Workplace
from neural_enkf.models.flow_settings import Flow
from neural_enkf.models.functions import PythonModel
from neural_enkf.models.kinds import AnyModelSettings
from neural_enkf.models.protocol import Model
from neural_enkf.models.settings import Functions
from neural_enkf.models.tube import TubeModel
from neural_enkf.models.tube_settings import Tube
from neural_enkf.models.water_settings import Water
from neural_enkf.sensors.tables.table import Table


def model_of(
    settings: AnyModelSettings,
    *,
    sensors: Table,
    source: object,
    case_folder: Path,
    run_folder: Path | None,
    fingerprint: str,
    seed: int,
    members: int,
    exact_truth: bool,
    interval: float | None,
) -> Model:
    """Build the model that the settings describe. Each kind takes what it needs of the other arguments.

    Args:
        settings: The case's model.
        sensors: The table of the sensors, whose names head the columns of a solver's own traces.
        source: What messages call the case.
        case_folder: The folder from which the paths in the settings start.
        run_folder: The folder for the logs and the members' files, or None in a run without files.
        fingerprint: The run's fingerprint, which tells its restart files from those of another run.
        seed: The run's seed, from which a solver's own seeds are drawn.
        members: The size of the ensemble.
        exact_truth: Whether the true run is the exact solution, in place of the solver's.
        interval: The time between two analyses, if they are evenly spaced.
    """
    if isinstance(settings, Flow):
        return FlowModel(settings, exact_truth, interval)
    if isinstance(settings, Water):
        return WaterModel(settings, source)
    if isinstance(settings, Tube):
        return TubeModel(settings)
    if isinstance(settings, Functions):
        logs = None if run_folder is None else run_folder / "logs"
        return PythonModel(settings, case_folder, source, logs)

    if run_folder is None:
        raise InputError("output: is missing, and a model's commands need a folder to run in")
    workplace = Workplace(case_folder, run_folder.resolve(), fingerprint, seed, members)
    return CommandModel(settings, workplace, sensors, source)
