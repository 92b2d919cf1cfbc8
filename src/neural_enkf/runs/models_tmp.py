"""Temporary."""

from pathlib import Path

from neural_enkf.errors import InputError
from neural_enkf.models.built_in import FlowModel, WaterModel
from neural_enkf.models.command import CommandModel, Workplace
from neural_enkf.models.flow_settings import Flow
from neural_enkf.models.functions import PythonModel
from neural_enkf.models.protocol import Model
from neural_enkf.models.settings import Functions
from neural_enkf.models.tube import TubeModel
from neural_enkf.models.tube_settings import Tube
from neural_enkf.models.water_settings import Water
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.sensors.tables.table import Table


def model_of(experiment: Experiment, sensors: Table, folder: Path | None) -> Model:
    case, settings = experiment.case, experiment.case.model
    if isinstance(settings, Flow):
        exact = case.truth is not None and case.truth.solution == "exact"
        return FlowModel(settings, exact, case.observations.interval)
    if isinstance(settings, Water):
        return WaterModel(settings, experiment.place)
    if isinstance(settings, Tube):
        return TubeModel(settings)
    if isinstance(settings, Functions):
        return PythonModel(settings, experiment.folder, experiment.place, folder and folder / "logs")
    if folder is None:
        raise InputError("output: is missing, and a model's commands need a folder to run in")
    place = Workplace(
        experiment.folder, folder.resolve(), experiment.fingerprint, experiment.seed, case.members
    )
    return CommandModel(settings, place, sensors, experiment.place)
