"""A filter as an object on arrays, and the settings that it is built from."""

import re

import numpy as np
import pytest
from conftest import ROOT

from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.methods.building import encoder_of, filter_of
from neural_enkf.methods.catalogue import Methods
from neural_enkf.methods.context import Context
from neural_enkf.methods.filter import Encoder, Filter
from neural_enkf.methods.representations.neural import NeuralEncoding
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.methods.updates.kalman import etkf
from neural_enkf.methods.updates.sampled import Sampling
from neural_enkf.methods.updates.tempering import Tempering
from neural_enkf.methods.updates.updater import Updater
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.sensors.observations import Observations, weighted_sensors

POINTS = 6


def advance(fields):
    """A linear model: the fields drift around a ring."""
    return 0.7 * fields + 0.3 * np.roll(fields, 1, axis=-1)


@pytest.mark.parametrize(
    ("method", "members", "tolerance"),
    [
        (Filter(updater=Updater(step=etkf)), 10, 1e-10),
        (Filter(updater=Updater(step=etkf, tempering=Tempering(most_steps=5))), 10, 1e-10),
        (Filter(updater=Updater(sampling=Sampling(tail=np.inf))), 10, 0.01),
        (Filter(), 2000, 0.03),
    ],
    ids=["etkf", "tempered", "sampled", "stochastic"],
)
def test_a_filter_made_in_python_follows_the_kalman_filter(method, members, tolerance):
    random = np.random.default_rng(0)
    geometry = Geometry.of_grid([np.arange(float(POINTS))])
    sensors = weighted_sensors(np.zeros(2, int), np.array([[1], [4]]), np.ones((2, 1)))
    sigma = np.array([0.3, 0.5])
    truth = random.normal(size=POINTS)
    fields = random.normal(size=(members, 1, POINTS))

    model = advance(np.eye(POINTS)).T
    operator = np.eye(POINTS)[[1, 4]]
    mean = fields[:, 0].mean(axis=0)
    covariance = np.cov(fields[:, 0].T)
    for cycle in range(4):
        truth = advance(truth)
        observed = random.normal(operator @ truth, sigma)
        forecast = Ensemble(advance(fields), geometry, positive=(False,))
        fields = method.analyse(forecast, Observations(observed, sigma, sensors), Context(cycle=cycle)).fields

        mean = model @ mean
        covariance = model @ covariance @ model.T
        gain = covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + np.diag(sigma**2))
        mean = mean + gain @ (observed - operator @ mean)
        covariance = covariance - gain @ operator @ covariance
        np.testing.assert_allclose(fields[:, 0].mean(axis=0), mean, atol=tolerance)
        np.testing.assert_allclose(np.cov(fields[:, 0].T), covariance, atol=tolerance)


def test_the_objects_and_the_config_have_the_same_defaults():
    assert filter_of(Methods.shipped()["enkf"]) == Filter()
    assert filter_of(Methods.shipped()["chain"]) == Filter(Encoder(NeuralEncoding()))


def test_the_manuals_filter_is_the_tempered_one_with_shorter_steps():
    (block,) = re.findall("```py\n(.*?)```", (ROOT / "docs/method.md").read_text(), re.S)
    names = {}
    exec(block.replace("misfit_per_step=1.0", "misfit_per_step=3.0"), names)
    assert names["mine"] == filter_of(Methods.shipped()["tempered"])


def unused_keys(settings):
    return [sentence.split()[2] for sentence in settings.unused_settings(with_network=True)]


SHAPE = {"hidden_layers": 2, "width": 5}


@pytest.mark.parametrize(
    ("method", "changes", "keys"),
    [
        (
            "enkf",
            {"training": {"max_steps": 5}, "keep_residual": True},
            ["keep_residual", "training.max_steps"],
        ),
        ("morphing", {"network": SHAPE}, ["network"]),
        ("morphing", {"representation": "log"}, ["representation"]),
        ("morphing", {"representation": "network"}, ["localisation"]),
        (
            "published",
            {"training": {"align": False, "batch_size": 9}},
            ["training.align", "training.batch_size"],
        ),
        ("independent", {"training": {"max_steps": 5, "first_max_steps": 5}}, ["training.max_steps"]),
        ("chain-fourier", {"network": SHAPE}, ["network"]),
        ("none", {"inflation": 1.1, "warp": True}, ["warp", "inflation"]),
        ("smoother", {"representation_error": True, "mean": "encoded"}, ["representation_error", "mean"]),
        ("smoother", {"representation": "network", "keep_residual": True}, []),
        ("es-mda", {"representation": "log", "warp": True}, ["representation", "warp"]),
    ],
)
def test_a_setting_that_has_no_effect_is_accepted_and_named(method, changes, keys):
    _, settings = Methods.shipped().resolve(method, changes)
    assert unused_keys(settings) == keys


def test_an_unused_setting_is_told_in_a_sentence_with_its_reason():
    settings = MethodSettings(representation="log", keep_residual=True)
    assert settings.unused_settings() == [
        "The setting keep_residual has no effect, because representation: log has no networks."
    ]


CHANGES = [
    {"warp": True},
    {"tempering_steps": 3},
    {"localisation": "auto"},
    {"adaptive_inflation": True},
    {"rotation": True},
    {"inflation": 1.3},
    {"relaxation": 0.3},
    {"observation_inflation": 3},
    {"representation_error": True},
    {"keep_residual": True},
    {"network": SHAPE},
    {"network_per_variable": True},
    {"mean": "encoded"},
    {"training": {"strategy": "random"}},
    {"training": {"recipe": "published"}},
    {"training": {"align": False}},
    {"training": {"loss_target": 0.1}},
    {"training": {"learning_rate": 0.1}},
    {"training": {"first_learning_rate": 0.1}},
    {"training": {"max_steps": 7}},
    {"training": {"first_max_steps": 7}},
    {"training": {"batch_size": 7}},
    {"training": {"engine": "torch"}},
]


@pytest.mark.parametrize("method", Methods.shipped().blocks)
def test_every_change_of_a_setting_changes_the_objects_or_is_refused_or_named(method):
    methods = Methods.shipped()
    before = methods[method]
    build = encoder_of if before.reruns else filter_of
    for change in CHANGES:
        try:
            _, after = methods.resolve(method, change)
        except ValueError:
            continue
        if after != before and build(after) == build(before):
            assert unused_keys(after), change


def test_no_shipped_method_has_an_unused_setting_on_any_shipped_case():
    config = Config()
    for case in config.case_files:
        for method in config.file.methods:
            experiment = config.experiment(RunName(case, method=method))
            assert experiment.method.unused_settings() == [], (case, method)
    assert experiment.without_assimilation().method.unused_settings() == []
