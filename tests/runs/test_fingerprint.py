"""A run's fingerprint covers all the code that can change its result, and little else."""

import inspect
import shutil
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import each_model
import pandas as pd
import pytest
from conftest import ROOT
from numba.core.registry import CPUDispatcher

from neural_enkf.runs.cases import fingerprint, source_digests
from neural_enkf.runs.cases.config import Config, RunName
from neural_enkf.runs.cases.fingerprint import PACKAGE, counted_files, is_listed
from neural_enkf.runs.cases.source_digests import digest_of_source, digest_of_sources, syntax_digest
from neural_enkf.runs.running import run_experiment

# The only files that a run may execute although they do not count.
HARMLESS = {
    "runs/cost.py",
    "runs/progress.py",
    "runs/unfinished.py",
    "runs/cases/fingerprint.py",
    "runs/cases/source_digests.py",
    "support/console.py",
}


@contextmanager
def executed_files():
    """Collect the package's files in which a function is called, in any thread that starts meanwhile."""
    files = set()
    modules = {}

    def note_call(frame, event, argument):
        if frame.f_code.co_flags & inspect.CO_NEWLOCALS:  # a function, and not the body of a module or class
            modules[frame.f_code.co_filename] = frame.f_globals

    old_hook = sys.gettrace()
    old_thread_hook = threading.gettrace()
    sys.settrace(note_call)
    threading.settrace(note_call)
    try:
        yield files
    finally:
        sys.settrace(old_hook)
        threading.settrace(old_thread_hook)

    paths = set(modules)
    for names in modules.values():
        # The hook cannot see a compiled kernel, so every one that such a file imports is taken to have run.
        kernels = [value for value in names.values() if type(value) is CPUDispatcher]
        paths.update(kernel.py_func.__code__.co_filename for kernel in kernels)
    for path in map(Path, paths):
        if path.is_relative_to(PACKAGE):
            files.add(path.relative_to(PACKAGE).as_posix())


def small_twin(model, folder, **observations):
    """Return a twin experiment with few members, for one of the models of each_model."""
    case, true, variable, places, times, sigma = model(folder)
    sensors = pd.DataFrame(places, columns=list("xy")[: len(places[0])])
    sensors = sensors.assign(name=[f"S{index}" for index in sensors.index], variable=variable, sigma=sigma)
    observations = {"sensors": sensors, "times": times} | observations
    return case | {"members": 4, "truth": true, "observations": observations}


def gas_with_networks(folder):
    few_steps = {"training": {"max_steps": 20, "first_max_steps": 20}}
    return small_twin(each_model.gas, folder) | {"methods": {"tempered": few_steps}}


def gas_with_model_error(folder):
    noise = {"model_error": {"length": 0.3, "std": {"p": 0.001}, "displacement": 0.01}}
    return small_twin(each_model.gas, folder) | {"methods": {"log": noise}}


def gas_with_traces(folder):
    return small_twin(each_model.gas, folder, sampling=0.01)


def burgers(folder):
    two_cycles = {"time_step": 1e-3, "end_time": 0.02}
    return each_model.shipped("config/cases/burgers.yaml", members=4, solver=two_cycles)


def tanh(folder):
    return each_model.shipped("config/cases/tanh.yaml", members=4)


def measured_tube(folder):
    shutil.copytree(ROOT / "examples/oscilloscope", folder, dirs_exist_ok=True)
    return each_model.shipped("examples/oscilloscope/shot.yaml", members=4)


def water(folder):
    return small_twin(each_model.water, folder)


def python(folder):
    return small_twin(each_model.python, folder)


def command(folder):
    return small_twin(each_model.command, folder) | {"members": 2, "check": False}


@pytest.mark.parametrize(
    ("case", "method"),
    [
        (tanh, "particle"),
        (burgers, "normal-score"),
        (gas_with_model_error, "log"),
        (gas_with_traces, "none"),
        (gas_with_traces, "es-mda"),
        (gas_with_traces, "least-squares"),
        (measured_tube, "none"),
        (water, "enkf"),
        (python, "morphing"),
        pytest.param(gas_with_traces, "smoother", marks=pytest.mark.slow),
        pytest.param(gas_with_networks, "tempered", marks=pytest.mark.slow),
        pytest.param(command, "enkf", marks=pytest.mark.slow),
    ],
)
def test_every_file_that_a_run_executes_counts_for_it(case, method, tmp_path):
    config = Config()
    name = config.add(case(tmp_path), tmp_path / "case.yaml")
    with executed_files() as executed:
        experiment = config.experiment(RunName(name, method=method))
        run_experiment(experiment, tmp_path / "run", threads=2).states.close()

    counted = counted_files(experiment.case.model, experiment.method)
    assert "methods/settings.py" in executed and len(executed) > 30
    assert executed - set(counted) - HARMLESS == set()


def test_every_rule_matches_a_file():
    files = [path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py")]
    patterns = [*fingerprint.NEVER_COUNTED, *fingerprint.ALWAYS_COUNTED]
    for part in fingerprint.OPTIONAL_PARTS.values():
        patterns += part
    assert [pattern for pattern in patterns if not any(is_listed(file, [pattern]) for file in files)] == []


@pytest.fixture(scope="module")
def experiments():
    config = Config()
    runs = {
        "sod": RunName("sod", method="enkf"),
        "sod with networks": RunName("sod", method="chain"),
        "burgers with warp": RunName("burgers", method="morphing"),
        "water with smoother": RunName("flume", method="es-mda"),
        "python": RunName(str(ROOT / "examples/python-tube/tube.yaml"), method="enkf"),
        "command": RunName(str(ROOT / "examples/openfoam-tube/tube.yaml"), method="enkf"),
    }
    return {name: config.experiment(run) for name, run in runs.items()}


@pytest.fixture
def outdated_by(experiments, tmp_path, monkeypatch):
    """Return a function that edits a copy of the package, and returns the experiments that this outdates."""

    def edit_and_compare(pattern, edit):
        before = {name: experiment.fingerprint for name, experiment in experiments.items()}
        copy = shutil.copytree(PACKAGE, tmp_path / "copy", ignore=shutil.ignore_patterns("*.nb?", "*.pyc"))
        for path in list(copy.glob(pattern)) or [copy / pattern]:
            path.write_text(edit(path.read_text() if path.exists() else ""))
        monkeypatch.setattr(fingerprint, "PACKAGE", copy)
        return {name for name, experiment in experiments.items() if experiment.fingerprint != before[name]}

    return edit_and_compare


def add_statement(text):
    return f"{text}\nCHANGED = True\n"


@pytest.mark.parametrize(
    ("pattern", "outdated"),
    [
        ("ensembles/formats/vtk.py", {"command"}),
        ("models/slurm.py", {"command"}),
        ("models/functions.py", {"python"}),
        ("models/flows/euler.py", {"sod", "sod with networks"}),
        ("models/flows/shallow_water.py", {"water with smoother"}),
        ("methods/network/kernel.py", {"sod with networks"}),
        ("methods/warp/*.py", {"burgers with warp"}),
        ("methods/chains/*.py", {"sod with networks", "burgers with warp"}),
        ("methods/smoothers/*.py", {"water with smoother"}),
        ("reports/**/*.py", set()),
        ("cli.py", set()),
    ],
)
def test_an_edit_outdates_only_the_runs_that_use_the_file(outdated_by, pattern, outdated):
    assert outdated_by(pattern, add_statement) == outdated


@pytest.mark.parametrize("file", ["ensembles/formats/loading.py", "ensembles/formats/new.py", "new.py"])
def test_a_shared_file_or_a_new_one_outdates_every_run(outdated_by, experiments, file):
    assert outdated_by(file, add_statement) == set(experiments)


def test_a_comment_anywhere_outdates_no_run(outdated_by):
    assert outdated_by("**/*.py", lambda text: f"# A remark.\n\n{text}") == set()


def test_a_run_keeps_its_fingerprint_when_it_moves_to_a_cluster(experiments):
    here = experiments["command"]
    model = here.case.model.model_copy(update={"slurm": {"time": 5}, "retries": 3})
    there = here.model_copy(update={"case": here.case.model_copy(update={"model": model, "check": False})})
    assert there.fingerprint == here.fingerprint


CODE = b"""
class Speed:
    def of(self, x, *, scale=None):
        return f"{x:>{scale}.2f} m/s", {**x, 1: [2, "\\xe9"]}
"""
REFORMATTED = b'''"""A module."""
class Speed:  # a remark
    """A class."""

    def of(
        self, x, *, scale = None,
    ):
        """A method."""
        return (f'{x:>{scale}.2f}' ' m/s', {**x, 0x1: [2, u'\\u00e9']})
'''


def test_docstrings_and_formatting_do_not_count():
    assert syntax_digest(REFORMATTED) == syntax_digest(CODE)


def test_a_digest_is_the_same_in_every_version_of_python():
    assert syntax_digest(CODE) == "ef79b933ed1ff236"


@pytest.mark.parametrize(
    ("old", "new"),
    [(b"[2,", b"[2.0,"), (b"1:", b"True:"), (b"None", b"0"), (b"=None", b""), (b"m/s", b"m"), (b"*, ", b"")],
)
def test_any_change_of_meaning_counts(old, new):
    assert syntax_digest(CODE.replace(old, new)) != syntax_digest(CODE)


def test_the_cache_spares_the_parsing_and_is_never_trusted_for_other_code(tmp_path, monkeypatch):
    def digest_in_a_new_process():
        source_digests._cached_syntax_digest.cache_clear()
        return digest_of_source(path)

    path = tmp_path / "study.py"
    path.write_text("x = 1")
    first = digest_in_a_new_process()
    with monkeypatch.context() as patch:
        patch.delattr(source_digests, "syntax_digest")
        assert digest_in_a_new_process() == first

    path.write_text("x = 2")
    second = digest_in_a_new_process()
    assert second != first

    cache_file = tmp_path / "__pycache__/study.digest"
    for damaged in (b"", b"\xff\xfe", cache_file.read_bytes()[:-3]):
        cache_file.write_bytes(damaged)
        assert digest_in_a_new_process() == second

    shutil.rmtree(cache_file.parent)
    cache_file.parent.touch()  # so that no cache can be written
    assert digest_in_a_new_process() == second


@pytest.mark.parametrize("name", ["broken.py", "page.md"])
def test_every_byte_counts_in_a_file_that_is_not_python(tmp_path, name):
    path = tmp_path / name
    path.write_text("def ( # one")
    first = digest_of_sources([path])
    path.write_text("def ( # two")
    assert digest_of_sources([path]) != first
