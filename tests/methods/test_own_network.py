"""A user's torch module in the place of the built-in network."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from conftest import ROOT, bits, cli
from lightning.pytorch import Trainer

import neural_enkf
from neural_enkf.network.fourier import FourierFeatures
from neural_enkf.runs.cases.config import Config
from neural_enkf.runs.results import Result

SOURCE = """
import torch

class Small(torch.nn.Sequential):
    def __init__(self, inputs, outputs, width=8):
        first, last = torch.nn.Linear(inputs, width), torch.nn.Linear(width, outputs)
        super().__init__(first, torch.nn.Tanh(), torch.nn.Dropout(), last)

def too_wide(inputs, outputs):
    return Small(inputs, outputs + 1)

def untrainable(inputs, outputs):
    return Small(inputs, outputs).requires_grad_(False)

def no_module(inputs, outputs):
    return 3
"""
HURRIED = "training: {max_steps: 20, first_max_steps: 300, first_learning_rate: 0.05}"


@pytest.fixture
def run(tmp_path, small_case):
    folder = tmp_path / "it's mine"
    folder.mkdir()
    (folder / "net.py").write_text(SOURCE)

    def with_module(keys, output="run", *options):
        (folder / "mine.yaml").write_text(f"methods:\n  mine: {{based_on: chain, {HURRIED}, {keys}}}")
        case = small_case(members=4, solver__end_time=0.05)
        method = ["--config", folder / "mine.yaml", "--method", "mine"]
        return cli("run", case, *method, "-o", tmp_path / output, *options)

    return with_module


@pytest.mark.slow
def test_a_file_beside_the_config_is_fitted_and_its_content_decides_the_run(run, tmp_path):
    keys = "module: net.py:Small, module_arguments: {width: 12}"
    torch_state = torch.random.get_rng_state()
    assert run(keys, "one").exit_code == run(keys, "two", "--threads", 2).exit_code == 0
    first = bits(tmp_path / "one")
    xr.testing.assert_identical(first, bits(tmp_path / "two"))
    assert first.fit_loss.max() < 0.02
    assert first.p.min() > 0
    assert torch.equal(torch_state, torch.random.get_rng_state())

    source = tmp_path / "it's mine/net.py"
    source.write_text(SOURCE.replace("Tanh", "ReLU"))
    assert run(keys, "two").exit_code == 0
    second = bits(tmp_path / "two")
    assert second.fingerprint != first.fingerprint and not second.p.equals(first.p)
    source.unlink()
    assert Result(tmp_path / "one").experiment.method.module_arguments == {"width": 12}


@pytest.mark.parametrize(
    "keys, cause",
    [
        ("module: other.py:Small", "methods.mine.module: there is no file or module"),
        ("module: Small", "must be like network.py:MyNetwork"),
        ("module: net:Large", "net.py:Large: AttributeError"),
        ("module: net.py:Small, module_arguments: {depth: 3}", "unexpected keyword argument 'depth'"),
        ("module: net.py:too_wide", "gave the shape (7, 4) for 7 points, and not (7, 3)"),
        ("module: net.py:untrainable", "has no parameter to train"),
        ("module: net.py:no_module", "is no torch.nn.Module"),
        ("module: net.py:Small, representation: log", "needs representation: network"),
    ],
)
def test_a_module_that_cannot_serve_is_named(run, keys, cause):
    result = run(keys)
    assert result.exit_code == 2 and cause in result.stderr


def example():
    forecast = xr.load_dataset(ROOT / "examples/forecast.nc").isel(member=slice(5))
    return forecast, pd.read_csv(ROOT / "examples/observations.csv")


def test_the_lightning_module_owns_the_network_and_takes_every_step_with_its_optimiser(monkeypatch):
    trainers = []
    fit = Trainer.fit

    def record_and_fit(trainer, *arguments):
        trainers.append(trainer)
        fit(trainer, *arguments)

    monkeypatch.setattr(Trainer, "fit", record_and_fit)
    settings = {"module": FourierFeatures, "training": {"max_steps": 7, "first_max_steps": 150}}
    with pytest.warns(UserWarning, match="missed the loss target"):
        neural_enkf.analyse(*example(), settings=settings)
    (trainer,) = trainers
    (network,) = [part for part in trainer.lightning_module.modules() if isinstance(part, FourierFeatures)]
    assert set(trainer.optimizers[0].param_groups[0]["params"]) == set(network.parameters())
    assert trainer.global_step == 150 + 4 * 7


def test_a_stray_checkpoint_is_not_loaded_inside_a_slurm_job(tmp_path, monkeypatch):
    outside = neural_enkf.analyse(*example(), method="chain")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    Path("hpc_ckpt_1.ckpt").write_text("another program's")
    np.testing.assert_array_equal(neural_enkf.analyse(*example(), method="chain").depth, outside.depth)


def test_the_manuals_network_and_config_work_together(tmp_path, small_case):
    page = (ROOT / "workflow/templates/your-network.md").read_text()
    (tmp_path / "network.py").write_text(re.search("```py\n(.*?)```", page, re.S)[1])
    method = re.search("mine: {(.*)}", page)[1]
    config = tmp_path / "mine.yaml"
    config.write_text(f"methods:\n  mine: {{{method}, {HURRIED}}}")
    case = small_case(members=4, solver__end_time=0.05)
    assert cli("run", case, "--config", config, "--method", "mine", "-o", tmp_path / "run").exit_code == 0
    assert bits(tmp_path / "run").fit_loss.max() < 0.05


def test_an_argument_with_an_exponent_is_a_number(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text("methods: {chain-fourier: {module_arguments: {scale: 1e1, rates: [2.5E-3], kind: e1}}}")
    arguments = Config.with_file(path).method("chain-fourier").module_arguments
    assert arguments == {"scale": 10, "rates": [0.0025], "kind": "e1"}
