"""What the settings of each kind of model tell the rest of the package, and the model built from them."""

from pathlib import Path

import pytest
from conftest import ROOT

from neural_enkf.errors import InputError
from neural_enkf.models.building import model_of
from neural_enkf.models.settings import Commands
from neural_enkf.runs.cases.config import Config

USUAL_ANSWERS = {
    "is_users_code": False,
    "is_remote": False,
    "can_be_benchmark": False,
    "has_exact_solution": False,
    "moves": True,
    "gives_traces": True,
    "writes_traces": False,
    "state_file": None,
    "time_unit": None,
    "default_parameters": {},
    "headline": None,
}


def answers(settings):
    return {question: getattr(settings, question) for question in USUAL_ANSWERS}


def build(settings, case_folder, run_folder=None):
    return model_of(
        settings,
        sensors=None,
        source="case",
        case_folder=case_folder,
        run_folder=run_folder,
        fingerprint="",
        seed=0,
        members=4,
        exact_truth=False,
        interval=None,
    )


@pytest.mark.parametrize(
    ("file", "model_class", "differences"),
    [
        (
            "config/cases/sod.yaml",
            "FlowModel",
            {
                "can_be_benchmark": True,
                "has_exact_solution": True,
                "default_parameters": {"gamma": 1.4},
                "headline": "p",
            },
        ),
        (
            "config/cases/tanh.yaml",
            "FlowModel",
            {"can_be_benchmark": True, "moves": False, "gives_traces": False, "headline": "h"},
        ),
        ("config/cases/flume.yaml", "WaterModel", {"time_unit": "s"}),
        ("examples/oscilloscope/shot.yaml", "TubeModel", {"time_unit": "s"}),
        ("examples/python-tube/tube.yaml", "PythonModel", {"is_users_code": True}),
    ],
)
def test_each_kind_of_model_answers_for_itself_and_is_built(file, model_class, differences):
    settings = Config().case(str(ROOT / file)).model
    assert answers(settings) == USUAL_ANSWERS | differences
    assert type(build(settings, (ROOT / file).parent)).__name__ == model_class


def test_commands_give_traces_only_from_their_probes_and_are_remote_only_with_slurm():
    plain = Commands(template="template", advance="true", state="state.nc")
    expected = USUAL_ANSWERS | {"is_users_code": True, "state_file": "state.nc"}
    assert answers(plain) == expected | {"gives_traces": False}

    on_cluster = plain.model_copy(update={"traces": "probes.csv", "slurm": {}})
    assert answers(on_cluster) == expected | {"writes_traces": True, "is_remote": True}


def test_commands_need_a_folder_to_run_in(tmp_path):
    settings = Commands(template="template", advance="true", state="state.nc")
    assert build(settings, Path(), tmp_path).logs == tmp_path / "logs"
    with pytest.raises(InputError, match="output: is missing"):
        build(settings, Path())


def test_half_of_the_members_are_needed_unless_the_case_says_otherwise():
    settings = Commands(template="template", advance="true", state="state.nc")
    assert [settings.members_needed(members) for members in (2, 9, 10)] == [2, 5, 5]
    assert settings.model_copy(update={"least_members": 8}).members_needed(10) == 8
