"""A user's own strategy, representation and update, as the tutorial writes them and as they can go wrong."""

import pickle
import re
import shutil
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import ring
import xarray as xr
from conftest import ROOT, bits, cli, edit_yaml

import neural_enkf
from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.errors import InputError
from neural_enkf.methods.building import encoder_of, filter_of
from neural_enkf.methods.catalogue import Methods
from neural_enkf.methods.context import Context
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.methods.updates.kalman import stochastic
from neural_enkf.reports.tracking.values import params_of
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.cases.experiment import Experiment
from neural_enkf.runs.results import Result
from neural_enkf.sensors.observations import Observations, grid_neighbours, weighted_sensors

TUTORIAL = (ROOT / "docs/your-idea.md").read_text()
*IDEA_BLOCKS, PYTHON_FORM = re.findall("```py\n(.*?)```", TUTORIAL, re.S)
IDEAS = "\n\n".join(IDEA_BLOCKS)
FIRST_CONFIG, MORE_METHODS = re.findall("```YAML\n(.*?)```", TUTORIAL, re.S)
CONFIG = FIRST_CONFIG.replace("methods:\n", f"methods:\n{MORE_METHODS}", 1)
HURRIED = {"max_steps": 20, "first_max_steps": 300, "loss_target": 1e-2}


def defined(name, source=IDEAS):
    names = {}
    exec(source, names)
    return names[name]


Pca = defined("Pca")
half_step = defined("half_step")
random_order = defined("random_order")
whole_step = defined("half_step", IDEAS.replace("0.5 * innovations", "innovations"))


def write_tutorial(folder):
    folder.mkdir(exist_ok=True)
    (folder / "ideas.py").write_text(IDEAS)
    (folder / "mine.yaml").write_text(CONFIG)
    return folder / "mine.yaml"


@pytest.fixture
def config(tmp_path):
    return write_tutorial(tmp_path / "it's mine")


def fronts():
    """Return eight members with a front, a bed that they share and a parameter, and four observations."""
    x = np.linspace(0, 1, 60)
    geometry = Geometry.of_grid([x])
    places = np.random.default_rng(0).normal(0.5, 0.05, (8, 1))
    fields = np.stack([2 - np.tanh((x - places) / 0.04), np.tile(np.sin(x), (8, 1))], axis=1)
    positions = np.array([[0.4, 0.47, 0.53, 0.6]])
    operator = weighted_sensors(np.zeros(4, int), *grid_neighbours(geometry, positions))
    observed = 2 - np.tanh((positions[0] - 0.52) / 0.04)
    forecast = Ensemble(fields, geometry, (True, False), parameters=places)
    return forecast, Observations(observed, np.full(4, 0.1), operator, positions)


def analysed(context=None, **keys):
    settings = MethodSettings(**{"representation": "identity"} | keys)
    return filter_of(settings).analyse(*fronts(), context or Context())


def assert_alike(first, second):
    np.testing.assert_allclose(first.fields, second.fields, atol=1e-7)
    np.testing.assert_allclose(first.report.parameters, second.report.parameters, atol=1e-7)


COMBINATIONS = [
    {},
    {"warp": True},
    {"tempering_steps": 4, "inflation": 1.1, "rotation": True},
    {"warp": True, "tempering_steps": 4, "adaptive_inflation": True, "representation_error": True},
    {"observation_inflation": 2, "mean": "encoded"},
]


@pytest.mark.parametrize("keys", [*COMBINATIONS, {"update": "etkf"}, {"update": "sampled", "warp": True}])
def test_a_pca_with_all_components_is_the_identity(keys):
    assert_alike(analysed(Context(threads=2), representation=Pca, **keys), analysed(**keys))


@pytest.mark.parametrize(
    "keys",
    [
        *COMBINATIONS,
        {"relaxation": 0.5},
        {"representation": "log"},
        {"representation": Pca},
        {"localisation": "auto"},
    ],
)
def test_a_copy_of_the_stochastic_update_is_that_update(keys):
    assert_alike(analysed(update=whole_step, **keys), analysed(**keys))


def test_an_update_sees_the_values_themselves_after_the_parameters():
    def capped(rows, *_):
        return np.minimum(rows, 2.5)

    forecast, _ = fronts()
    analysis = analysed(update=capped)
    np.testing.assert_array_equal(analysis.fields, np.minimum(forecast.fields, 2.5))
    np.testing.assert_array_equal(analysis.report.parameters, forecast.parameters)


@pytest.mark.parametrize("warp", [False, True])
def test_a_smoother_blends_the_rows_of_a_representation(warp):
    forecast, _ = fronts()
    blends = np.random.default_rng(1).dirichlet(np.ones(8), 8)

    def blended(representation):
        settings = MethodSettings(representation=representation, update="smoother", warp=warp)
        return encoder_of(settings).blend(forecast, blends, Context())

    assert_alike(blended(Pca), blended("identity"))


def test_a_lossy_representation_leaves_a_shared_variable_alone():
    class Rounded(Pca):
        def decode(self, rows):
            return super().decode(rows).round(1)

    forecast, _ = fronts()
    np.testing.assert_array_equal(analysed(representation=Rounded).fields[:, 1], forecast.fields[:, 1])


def no_parents(distances, random):
    return list(range(len(distances))), [-1] * len(distances)


@pytest.mark.parametrize(("mine", "ours"), [(random_order, "random"), (no_parents, "independent")])
def test_a_copy_of_a_strategy_has_its_bits_in_every_cycle(mine, ours):
    def second_cycle(strategy):
        keys = {"representation": "network", "training": HURRIED | {"strategy": strategy}}
        first = analysed(Context(seed=3), **keys)
        return analysed(Context(seed=3, cycle=1, earlier_weights=first.report.weights), **keys)

    np.testing.assert_array_equal(second_cycle(mine).fields, second_cycle(ours).fields)


def test_parts_that_overwrite_their_arguments_spoil_nothing():
    class Scribbling(Pca):
        def __init__(self, fields):
            super().__init__(fields)
            fields[:] = np.nan

        def decode(self, rows):
            fields = super().decode(rows)
            rows[:] = np.nan
            self.rows[:] = np.nan
            return fields

    def scribbling(*arguments):
        new_rows = stochastic(*arguments)
        for array in arguments[:4]:
            array[:] = np.nan
        return new_rows

    found = analysed(representation=Scribbling, update=scribbling, tempering_steps=3, relaxation=0.5)
    wanted = analysed(representation=Pca, tempering_steps=3, relaxation=0.5)
    assert_alike(found, wanted)
    np.testing.assert_array_equal(found.innovations, wanted.innovations)


def giving(value):
    def mistaken(*_):
        return value

    return mistaken


def pca_with(**attributes):
    class Mistaken(Pca):
        def __init__(self, fields):
            super().__init__(fields)
            vars(self).update(attributes)

    return Mistaken


def failing(*_):
    return 1 / 0


ORDER = list(range(8))
PARENTS = list(range(-1, 7))


@pytest.mark.parametrize(
    ("key", "part", "cause"),
    [
        ("update", giving(None), "the new rows must be an array of real numbers, not None"),
        ("update", giving([[1], [1, 2]]), "must be an array of real numbers"),
        ("update", giving(np.zeros((8, 121), complex)), "not an array of complex128"),
        ("update", giving(np.zeros((8, 3))), "the shape (member, column) = (8, 121), not (8, 3)"),
        ("update", giving(np.full((8, 121), np.nan)), "there is NaN at [0, 0]"),
        ("update", giving(np.full((8, 121), np.inf)), "there is infinity at [0, 0]"),
        ("update", giving(np.ma.masked_all((8, 121))), "there is NaN at [0, 0]"),
        ("update", failing, "ZeroDivisionError: division by zero"),
        ("update", lambda rows: rows, "takes 1 positional argument but 5 were given"),
        ("update", lambda *_: sys.exit(0), "SystemExit"),
        ("representation", failing, "ZeroDivisionError"),
        ("representation", pca_with(rows=None), "must set self.rows"),
        ("representation", pca_with(rows=np.zeros(8)), "(member, column) = (8, any), not (8,)"),
        ("representation", pca_with(rows=np.full((8, 2), np.nan)), "self.rows must be finite"),
        ("representation", pca_with(decode=None), "must have a method decode"),
        ("representation", pca_with(decode=failing), "ZeroDivisionError"),
        ("representation", pca_with(decode=giving(np.zeros((8, 120)))), "= (8, 2, 60), not (8, 120)"),
        ("representation", pca_with(decode=giving(np.full((8, 2, 60), np.nan))), "there is NaN"),
        ("training.strategy", failing, "ZeroDivisionError"),
        ("training.strategy", giving(ORDER), "must return the pair (order, parents)"),
        ("training.strategy", giving((ORDER[1:], PARENTS)), "the order must have the shape"),
        ("training.strategy", giving(([0] * 8, PARENTS)), "but member 1 is not in it"),
        ("training.strategy", giving((ORDER, [0.5] * 8)), "the parents must be whole numbers"),
        ("training.strategy", giving((ORDER, [None] * 8)), "the parents must be an array of real numbers"),
        ("training.strategy", giving((ORDER, ORDER)), "member 0 has the parent 0, which is not trained"),
        ("training.strategy", giving((ORDER[::-1], PARENTS)), "member 6 has the parent 0, which is not"),
    ],
)
def test_a_mistake_is_named_with_its_part_and_its_file(key, part, cause):
    keys = {key: part}
    if key == "training.strategy":
        keys = {"representation": "network", "training": {"strategy": part}}
    with pytest.raises(InputError) as raised:
        analysed(**keys)
    message = str(raised.value)
    assert message.startswith(f"{key}: ")
    assert f":{part.__name__} in {__file__}: " in message
    assert cause in message


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"representation": Pca, "update": "etkf", "localisation": 0.2}, "Pca have no place"),
        ({"update": half_step, "localisation": 0.2}, "localisation: needs update: etkf"),
        ({"representation": "Pca"}, "or your own, such as ideas.py:Pca"),
        ({"update": 3}, "or your own, such as ideas.py:half_step"),
        ({"update": "ideas.py:"}, "must be like ideas.py:half_step"),
        ({"training": {"strategy": "absent.py:order"}}, "training.strategy: there is no file or module"),
        ({"update": "no_such_package.ideas:step"}, "there is no file or module no_such_package.ideas"),
    ],
)
def test_settings_that_cannot_work_are_refused(changes, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        Methods.shipped().resolve("enkf", changes)


def test_a_part_may_come_from_a_package_or_be_any_callable():
    wanted = analysed()
    assert_alike(analysed(update="neural_enkf.methods.updates.kalman:stochastic"), wanted)
    assert_alike(analysed(update=partial(stochastic)), wanted)


def test_the_digest_covers_the_file_of_a_part_however_it_is_given():
    by_name = MethodSettings(representation="log", update="ring:advance")
    as_object = MethodSettings(representation="log", update=ring.advance)
    assert by_name.code == as_object.code != ""
    ours = MethodSettings(representation="log", update="neural_enkf.methods.updates.kalman:stochastic")
    assert ours.code == ""  # the fingerprint has the package's own code, without its comments
    assert by_name.model_dump_json() == as_object.model_dump_json()


def test_the_tutorials_python_form_runs(config, monkeypatch):
    shutil.copytree(ROOT / "examples", config.parent / "examples")
    monkeypatch.chdir(config.parent)
    monkeypatch.syspath_prepend(config.parent)
    names = {}
    exec(PYTHON_FORM, names)
    del sys.modules["ideas"]
    assert names["analysis"].depth.std("member").mean() < names["forecast"].depth.std("member").mean()

    by_name = {"representation": "ideas.py:Pca", "update": "ideas:half_step", "localisation": None}
    again = neural_enkf.analyse(names["forecast"], names["observations"], settings=by_name)
    xr.testing.assert_equal(again, names["analysis"])


def test_a_part_is_the_reason_why_an_analysis_cannot_stream(tmp_path):
    forecast = xr.load_dataset(ROOT / "examples/forecast.nc")
    table = pd.read_csv(ROOT / "examples/observations.csv")
    with pytest.raises(InputError, match=r"with representation: \S*Pca, the ensemble must be in memory"):
        neural_enkf.analyse(forecast, table, settings={"representation": Pca}, scratch=tmp_path)


def test_the_tutorials_methods_run_from_the_command_and_open_without_their_file(config, tmp_path):
    case = edit_yaml(ROOT / "config/cases/tanh.yaml", tmp_path / "small.yaml", members=6)
    for method in ("shuffled", "random-order-unaligned", "pca", "damped", "enkf"):
        assert (
            cli("run", case, "--config", config, "--method", method, "-o", tmp_path / method).exit_code == 0
        )
    np.testing.assert_array_equal(bits(tmp_path / "shuffled").h, bits(tmp_path / "random-order-unaligned").h)
    enkf = bits(tmp_path / "enkf").h
    np.testing.assert_allclose(bits(tmp_path / "pca").h, enkf, atol=1e-6)
    np.testing.assert_allclose(
        bits(tmp_path / "damped").h.sel(stage="analysis"), enkf.mean("stage"), atol=1e-6
    )

    shutil.rmtree(config.parent)
    shuffled = params_of(Result(tmp_path / "shuffled"))
    assert shuffled["strategy"] == shuffled["filter.training.strategy"] == "ideas.py:random_order"
    assert params_of(Result(tmp_path / "pca"))["filter.representation"] == "ideas.py:Pca"
    assert params_of(Result(tmp_path / "damped"))["filter.update"] == "ideas.py:half_step"


LATE_NAN = """
calls = []

def half_step(rows, *_):
    calls.append(1)
    return rows if len(calls) == 1 else rows * float("nan")
"""


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (LATE_NAN, "the new rows must be finite"),
        ("def half_step(*_):\n    return {}['gain']", "line 2: KeyError: 'gain'"),
        ("def other(): pass", "cannot be loaded: the file defines no 'half_step'"),
        ("import no_such_package", "cannot be loaded: line 1: ModuleNotFoundError"),
        ("def half_step(:", "cannot be loaded: SyntaxError"),
        ("half_step = 3", "must be a function or a class, not a value of type int"),
    ],
)
def test_a_fault_stops_a_run_and_is_no_divergence(config, small_case, tmp_path, source, cause):
    ideas = config.with_name("ideas.py")
    ideas.write_text(source)
    result = cli(
        "run", small_case(members=4), "--config", config, "--method", "damped", "-o", tmp_path / "run"
    )
    assert result.exit_code == 2
    assert f"update: {ideas}:half_step: {cause}" in result.stderr
    assert not (tmp_path / "run/states.nc").exists()


def test_a_change_of_the_file_outdates_only_the_runs_that_use_it(config):
    def fingerprints():
        loaded = Config.with_file(config)
        runs = [*loaded.runs("order"), RunName("tanh", method="pca"), RunName("tanh", method="damped")]
        return {run: loaded.experiment(run).fingerprint for run in runs}

    before = fingerprints()
    config.with_name("ideas.py").write_text(IDEAS + "\n# changed\n")
    after = fingerprints()
    assert len(before) == 12
    assert {run.method for run in before if before[run] == after[run]} == {"paper-order"}


def test_the_settings_read_alike_in_every_checkout_and_a_job_still_finds_the_file(config, tmp_path):
    run = RunName("tanh", method="damped")
    here = Config.with_file(config).experiment(run)
    there = Config.with_file(write_tutorial(tmp_path / "elsewhere")).experiment(run)
    assert here.method.model_dump() == there.method.model_dump()
    portable = {"portable": True}
    assert here.model_dump_json(context=portable) == there.model_dump_json(context=portable)

    for sent in (Experiment.from_json(here.model_dump_json()), pickle.loads(pickle.dumps(here))):
        assert sent.fingerprint == here.fingerprint
        assert filter_of(sent.method) == filter_of(here.method)


def test_a_cases_part_is_found_beside_the_case_and_may_import_its_neighbours(tmp_path):
    (tmp_path / "my_constants.py").write_text("OFFSET = 7")
    (tmp_path / "mine.py").write_text(
        "from my_constants import OFFSET\nstep = lambda rows, *_: rows + OFFSET"
    )
    case = edit_yaml(
        ROOT / "config/cases/tanh.yaml", tmp_path / "case.yaml", methods__enkf__update="mine.py:step"
    )
    settings = Config().experiment(RunName(str(case), method="enkf")).method
    forecast, observations = fronts()
    analysis = filter_of(settings).analyse(forecast, observations, Context())
    np.testing.assert_allclose(analysis.fields, forecast.fields + 7)
