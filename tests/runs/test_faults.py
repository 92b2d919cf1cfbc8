"""Faults, with real processes."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
import tomllib

import pytest
import xarray as xr
from conftest import COMMAND, ROOT, bits, cli, edit_yaml, heed_ctrl_c, wait_for

from neural_enkf.runs.checkpoints import Checkpoints


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    case = edit_yaml(ROOT / "config/cases/sod.yaml", folder / "sod.yaml", members=10, solver__end_time=0.15)
    assert cli("run", case, "-o", folder).exit_code == 0
    return case, folder


@pytest.mark.parametrize(("fault", "threads"), [(signal.SIGKILL, 1), (signal.SIGTERM, 1), (signal.SIGINT, 2)])
@pytest.mark.slow
def test_an_interrupted_run_fails_and_resumes_to_the_same_bits(undisturbed, tmp_path, fault, threads):
    case, reference = undisturbed
    process = subprocess.Popen(
        [*COMMAND, "run", case, "-o", tmp_path, "--threads", str(threads)],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=heed_ctrl_c,
    )
    wait_for(tmp_path / "checkpoints/cycle-0001.npz", process)
    time.sleep(0.05)  # into Lightning's loop, which has signal handlers of its own
    process.send_signal(fault)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode in (-fault, 128 + fault)
    assert not (tmp_path / "states.nc").exists()

    assert "resuming after cycle" in cli("run", case, "-o", tmp_path).stderr
    xr.testing.assert_identical(bits(tmp_path), bits(reference))
    assert (tmp_path / "metrics.csv").read_bytes() == (reference / "metrics.csv").read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["metrics.csv", "report.html", "states.nc"]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["flipped", "cut", "other seed"])
def test_an_unusable_checkpoint_is_set_aside(small_case, tmp_path, monkeypatch, fault):
    case, folder = small_case(), tmp_path / "run"
    cli("run", case, "-o", tmp_path / "reference")
    monkeypatch.setattr(Checkpoints, "clear", lambda self: None)
    cli("run", case, "-o", folder, "--seed", int(fault == "other seed"))
    path = folder / "checkpoints/cycle-0002.npz"
    raw = path.read_bytes()
    path.write_bytes(
        {"flipped": raw[:5000] + bytes([raw[5000] ^ 1]) + raw[5001:], "cut": raw[:999]}.get(fault, raw)
    )

    message = cli("run", case, "-o", folder).stderr
    assert ("other settings" if fault == "other seed" else "cycle-0002.npz is damaged") in message
    assert (folder / "checkpoints-set-aside-1/cycle-0003.npz").exists()
    xr.testing.assert_identical(bits(folder), bits(tmp_path / "reference"))


@pytest.mark.parametrize("room", [1_000, 60_000], ids=["checkpoint", "result"])
def test_a_write_that_runs_out_of_room_leaves_the_earlier_result(small_case, tmp_path, room):
    folder = tmp_path / "run"
    arguments = ["run", small_case(), "--method", "particle", "-o", folder]
    cli(*arguments)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = subprocess.run(
        [*COMMAND, *arguments, "--seed", "1"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert done.returncode == 1 and "cannot be written" in done.stderr and "Traceback" not in done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir() if path.is_file()} == before


@pytest.mark.slow
def test_two_processes_share_an_empty_compile_cache(small_case, tmp_path):
    case, environment = (
        small_case("burgers", solver__end_time=0.02),
        os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
    )
    processes = [
        subprocess.Popen([*COMMAND, "run", case, "--method", "enkf", "-o", tmp_path / n], env=environment)
        for n in "ab"
    ]
    assert [process.wait(200) for process in processes] == [0, 0]
    xr.testing.assert_equal(*(xr.load_dataset(tmp_path / n / "states.nc").u for n in "ab"))


def test_a_built_wheel_runs_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")
    script = (
        "import sys; sys.modules['mlflow'] = sys.modules['snakemake'] = None\n"
        "from neural_enkf.runs.cases.config import SHIPPED_CONFIG; print(SHIPPED_CONFIG)\n"
        "from neural_enkf.cli import app; app()"
    )
    for words in ("run tanh --method enkf -o out", "example openfoam-dambreak dam"):
        said = subprocess.check_output(
            [sys.executable, "-c", script, *words.split()],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
            text=True,
        )
        assert said.startswith(str(tmp_path / "site"))
    assert (tmp_path / "out/report.html").exists()
    assert not list((tmp_path / "site").rglob("claims"))  # the paper's studies belong to the workflow
    copied, shipped = (
        {path.relative_to(folder) for path in folder.rglob("*")}
        for folder in (tmp_path / "dam", ROOT / "examples/openfoam-dambreak")
    )
    assert copied == shipped


def test_a_read_only_install_with_no_home_works_without_a_cache(tmp_path):
    # A file in each folder's place stops root too, which permissions would not.
    package = shutil.copytree(ROOT / "src", tmp_path / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path for path in package.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    environment = {"PYTHONPATH": str(package), "HOME": str(home), "PATH": os.environ["PATH"]}
    code = "import neural_enkf.api, neural_enkf.ensembles.space.kernels as k; k.wake(); print(k.__file__)"
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).startswith(
        str(package)
    )


def test_the_command_says_its_version():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert cli("--version").stdout == f"neural-enkf {declared}\n"
