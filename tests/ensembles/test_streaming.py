"""An ensemble that streams from disk gives the analysis that it gives in memory."""

import gc
import os
import signal
import sys
import tracemalloc
from pathlib import Path

import dask
import foreign_flows as flows
import numpy as np
import pytest
import sharp_flows
import xarray as xr
from conftest import cli
from distributed import Client, LocalCluster, WorkerPlugin
from fronts import gas, taps

import neural_enkf
from neural_enkf import InputError, api
from neural_enkf.ensembles.formats import limits
from neural_enkf.ensembles.streaming import arrays, chunks, columns, stored
from neural_enkf.ensembles.streaming.scratch import Scratch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch, tmp_path):
    monkeypatch.setattr(chunks, "SMALL", 50)
    monkeypatch.setattr(arrays, "VALUES_READ_AT_ONCE", 20_000)
    monkeypatch.setattr(columns, "KEPT_BYTES", 100_000)
    monkeypatch.setattr(stored.StoredArray, "__array__", lambda *_, **__: pytest.fail("all was loaded"))
    monkeypatch.chdir(tmp_path)
    taps().to_csv("taps.csv", index=False)
    with dask.config.set({"temporary-directory": str(tmp_path / "temporary")}):
        yield


def left_in(folder):
    gc.collect()
    return list(Path(folder).glob(".neural-enkf*"))


def assert_same(first, second):
    xr.testing.assert_allclose(first, second, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("flow", "options"),
    [
        *((flow, {}) for flow in (flows.strong_shock, flows.bore_2d, flows.bore_on_points)),
        (flows.bore_2d, {"settings": {"localisation": 0.3}, "threads": 2}),
        *((flows.dam_break, {"method": method}) for method in ("enkf", "log", "normal-score", "particle")),
    ],
)
def test_the_result_is_that_in_memory(flow, options):
    forecast, table, _ = flows.twin(flow, members=12)
    streamed = neural_enkf.analyse(forecast, table, scratch="scratch", **options)
    assert_same(streamed, neural_enkf.analyse(forecast, table, **options))
    assert not streamed.equals(forecast) and not streamed.chunks and not left_in("scratch")


@pytest.mark.parametrize("sizes", [{"member": 1}, {"member": 5, "x": 30}, {"x": 40}])
def test_a_chunked_dataset_streams_and_its_analysis_stays_on_disk_while_it_is_held(monkeypatch, sizes):
    monkeypatch.setattr(api, "RETURNED_IN_MEMORY", 0)
    forecast = gas().transpose("x", "member")
    analysis = neural_enkf.analyse(forecast.chunk(sizes), taps())
    assert analysis.p.chunks and left_in("temporary")
    assert_same(analysis.compute(), neural_enkf.analyse(forecast, taps()))
    del analysis
    assert not left_in("temporary")


def write(dataset, path, **options):
    (dataset.to_zarr if path.endswith(".zarr") else dataset.to_netcdf)(path, **options)
    return path


PACKED = {"encoding": {"p": {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -99}}}


@pytest.mark.parametrize("output", ["new.nc", "new.zarr", "new/"])
@pytest.mark.parametrize(
    ("name", "apart", "options"),
    [
        ("old.nc", False, {}),
        ("old.nc", False, PACKED),
        ("old.nc", True, PACKED),
        ("old.zarr", False, {"zarr_format": 2, **PACKED}),
        ("old.zarr", False, {"zarr_format": 3}),
        ("old.zarr", True, {}),
    ],
)
def test_files_stream_into_every_kind_of_output(name, apart, options, output):
    forecast = gas().assign(bed=("x", np.arange(100.0))).assign_attrs(title="shot 7")
    forecast.p.attrs["units"] = "bar"
    parts = [forecast.isel(member=index) for index in range(14)] if apart else [forecast]
    paths = [write(part, f"{index:02}-{name}", **options) for index, part in enumerate(parts)]

    def opened(paths):
        each = [xr.load_dataset(path) for path in paths]
        return xr.concat(each, "member", ["rho", "u", "p"]) if len(each) > 1 else each[0]

    before = opened(paths)
    for streams in ([], ["--scratch", "scratch"]):  # the second replaces the first one's output
        result = cli("analyse", *paths, "taps.csv", "-o", output, *streams)
        assert result.exit_code == 0, result.stderr
        analysis = opened(sorted(Path(output).iterdir()) if output == "new/" else [output])
        assert_same(analysis[list(forecast)], neural_enkf.analyse(before, taps()))
        assert analysis.title == "shot 7" and analysis.p.units == "bar"
    assert opened(paths).identical(before) and not left_in("scratch")


def test_a_store_is_not_written_over_an_input_and_a_damaged_one_is_named():
    store = write(gas(), "old.zarr")
    assert "is one of the inputs" in cli("analyse", store, "taps.csv", "-o", store).stderr
    Path("taps.csv").rename(table := f"{write(gas(), 'new.zarr')}/taps.csv")
    assert "would be lost" in cli("analyse", store, table, "-o", "new.zarr").stderr
    Path(store, "p/c/0/0").write_bytes(b"damaged")
    for streams in ([], ["--scratch", "scratch"]):
        result = cli("analyse", store, table, "-o", "new.nc", *streams)
        assert result.exit_code == 2 and "old.zarr" in result.stderr and "cannot be read" in result.stderr


def test_it_streams_by_itself_when_memory_is_short_or_says_why_it_cannot(monkeypatch):
    path = write(xr.concat([gas()] * 4, "member"), "old.nc")
    monkeypatch.setattr(limits, "free_memory", lambda: 300_000)
    command = ["analyse", path, "taps.csv", "-o", "out/new.nc"]
    assert "streaming through out" in cli(*command, "--plot", "new.png").stdout and not left_in("out")
    assert "Without representation: network, it could stream" in cli(*command, "--method", "chain").stderr
    with pytest.raises(InputError, match="scratch: with an operator of your own"):
        neural_enkf.analyse(gas(), taps(), operator=lambda member: member.p[:8], scratch="scratch")
    monkeypatch.setitem(sys.modules, "dask.array", None)
    assert "To stream from disk instead: needs neural-enkf[dask]" in cli(*command).stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's full device")
@pytest.mark.parametrize("room", [0, 50, 120, 200])  # writes, so that it fills in each stage
def test_a_full_scratch_disk_is_a_clear_error_and_nothing_is_lost(monkeypatch, room):
    Path("new.nc").write_text("an earlier analysis")
    before, writes, real = Path(write(gas(), "old.nc")).read_bytes(), iter(range(room)), os.open

    def filling(path, flags, *rest, **options):
        is_full = "scratch" in str(path) and flags & os.O_CREAT and next(writes, None) is None
        return real("/dev/full", os.O_WRONLY) if is_full else real(path, flags, *rest, **options)

    monkeypatch.setattr(os, "open", filling)
    result = cli("analyse", "old.nc", "taps.csv", "-o", "new.nc", "--scratch", "scratch")
    assert result.exit_code == 1 and "scratch: the scratch disk is full" in result.stderr
    assert Path("old.nc").read_bytes() == before and Path("new.nc").read_text() == "an earlier analysis"
    del result
    assert not left_in("scratch")


def test_the_folder_of_a_killed_process_is_removed_and_a_living_ones_is_not(monkeypatch):
    living = Scratch(Path("scratch"))
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: 2**22 + 1)  # above Linux's highest
        killed = Scratch(Path("scratch"))
    Scratch(Path("scratch"))
    assert living.folder.exists() and not killed.folder.exists()


class KilledOnce(WorkerPlugin):
    """The first worker to finish a second member dies, before it has told the scheduler."""

    def __init__(self, mark):
        self.mark, self.count = mark, 0

    def transition(self, key, start, finish, **_):
        self.count += finish == "memory" and "on_a_worker" in str(key)
        if self.count == 2:
            try:
                self.mark.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["library", "command"])
def test_a_cluster_survives_the_loss_of_a_worker(tmp_path, monkeypatch, through):
    forecast, table, _ = flows.twin(flows.bore_2d, members=12)
    expected, mark = neural_enkf.analyse(forecast, table), tmp_path / "killed"
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=through == "library") as client,
    ):
        client.register_plugin(KilledOnce(mark))
        if through == "library":
            analysis = neural_enkf.analyse(forecast.chunk(member=1), table)
        else:
            monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", cluster.scheduler_address)
            table.to_csv("taps.csv", index=False)
            options = ["-o", "new.nc", "--scratch", "scratch"]
            assert cli("analyse", write(forecast, "old.nc"), "taps.csv", *options).exit_code == 0
            analysis = xr.load_dataset("new.nc")
    assert mark.exists()
    assert_same(analysis, expected)


@pytest.mark.slow
def test_more_members_take_no_more_memory(monkeypatch):
    # Buffers of a fixed size, which so small an ensemble would not fill.
    monkeypatch.setattr(arrays, "VALUES_READ_AT_ONCE", 1 << 19)
    monkeypatch.setattr("neural_enkf.ensembles.streaming.columns.KEPT_BYTES", 4_000_000)
    monkeypatch.setattr(
        "neural_enkf.methods.representations.warped.PLACES_AT_ONCE", 2000
    )  # or one request outgrows those

    def peak(members):
        forecast, table, _ = sharp_flows.waves(700, 1, 0, members=members)
        table[::9].to_csv("taps.csv", index=False)
        options = ["-o", "new.nc", "--scratch", "scratch"]
        path = write(forecast, "old.nc")
        tracemalloc.start()
        assert cli("analyse", path, "taps.csv", *options).exit_code == 0
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(32)  # imports and compiles
    assert peak(32) < 1.2 * peak(16)
