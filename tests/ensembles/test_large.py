"""What a large ensemble relies on: blends in place of values, float32, pieces, and a count of the memory."""

import subprocess
import sys
import tracemalloc

import foreign_flows as flows
import netCDF4
import numpy as np
import pytest
import xarray as xr
from conftest import ROOT, cli

import neural_enkf
from neural_enkf.ensembles.datasets import fields as dataset_fields
from neural_enkf.ensembles.ensemble import Ensemble
from neural_enkf.ensembles.formats import limits, netcdf
from neural_enkf.ensembles.space.geometry import Geometry
from neural_enkf.ensembles.space.meshes import Stencils
from neural_enkf.methods.building import filter_of
from neural_enkf.methods.context import Context
from neural_enkf.methods.representations.spans import Blends, LocalBlends, Values
from neural_enkf.methods.settings import MethodSettings
from neural_enkf.methods.updates.localisation import Lattice, LocalUpdate
from neural_enkf.sensors.observations import Observations, Probes, grid_neighbours, weighted_sensors

EXAMPLE = [ROOT / "examples/forecast.nc", ROOT / "examples/observations.csv"]


def test_blends_read_as_the_values_that_they_stand_for():
    random = np.random.default_rng(0)
    table = random.normal(size=(6, 2, 5000))
    blends = random.dirichlet(np.ones(6), 40)
    stencils = Stencils(random.integers(5000, size=(40, 7, 4)), random.dirichlet(np.ones(4), (40, 7)))
    probes = Probes(random.integers(2, size=7), stencils)
    values = blends @ table.reshape(6, -1)
    line = Geometry.of_grid([np.arange(5000.0)])
    lattice = Lattice(line, 900)
    local = LocalBlends(table, lattice, lambda points: line.nodes[:, points])
    for span, rows in ((Blends(table), blends), (local, np.tile(blends, lattice.size))):
        np.testing.assert_allclose(span.at(rows, slice(None)).reshape(40, -1), values, atol=1e-12)
        np.testing.assert_allclose(span.probe(rows, probes), Values(table).probe(values, probes), atol=1e-12)


@pytest.mark.parametrize("relaxation", [0, 1])
def test_a_local_update_of_blends_is_that_of_the_values(relaxation):
    random = np.random.default_rng(0)
    geometry = Geometry.of_grid([np.linspace(0, 1, 90)] * 2)
    forecast = Ensemble(random.normal(size=(5, 1, 90**2)), geometry, (False,))
    places = random.random((2, 12))
    operator = weighted_sensors(np.zeros(12, int), *grid_neighbours(geometry, places))
    seen = Observations(random.normal(size=12), np.full(12, 0.3), operator, places)
    method = MethodSettings(representation="identity", update="etkf", localisation=0.2, relaxation=relaxation)
    found = filter_of(method).analyse(forecast, seen, Context()).fields[:, 0]
    update = LocalUpdate(Lattice(geometry, 0.2), geometry.nodes, places)
    wanted = update(forecast.fields[:, 0], operator(forecast.fields), seen.values, seen.sigma, random)
    np.testing.assert_allclose(found.mean(axis=0), wanted.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(
        found.std(axis=0), (forecast.fields[:, 0] if relaxation else wanted).std(axis=0), atol=1e-7
    )


def test_a_local_update_of_a_warp_moves_two_fronts_apart_with_three_members():
    x = np.linspace(0, 1, 400)
    geometry = Geometry.of_grid([x])

    def fronts(shift, other):
        return 3 - np.tanh((x - 0.25 - shift) / 0.03) + np.tanh((x - 0.75 - other) / 0.03)

    fields = np.array([[fronts(shift, shift)] for shift in (-0.02, 0, 0.02)])
    places = np.array([[0.24, 0.26, 0.74, 0.76]])
    truth = fronts(0.015, -0.015)
    operator = weighted_sensors(np.zeros(4, int), *grid_neighbours(geometry, places))
    seen = Observations(operator(truth[None, None])[0], np.full(4, 0.02), operator, places)
    method = MethodSettings(
        representation="identity", warp=True, update="etkf", tempering_steps=12, localisation=0.06
    )
    analysis = filter_of(method).analyse(Ensemble(fields, geometry, (True,), np.eye(3)), seen, Context())
    assert (
        np.abs(analysis.fields.mean(axis=0) - truth).max() < 0.2 * np.abs(fields.mean(axis=0) - truth).max()
    )


@pytest.mark.parametrize("method", ["morphing", "enkf", "log", "normal-score"])
def test_float32_keeps_ripples_on_a_large_value(monkeypatch, method):
    forecast, table, _ = flows.twin(flows.bore_2d)
    name = table.variable[0]
    forecast[name] = forecast[name] + 1e4
    forecast = forecast.astype(np.float32)
    table = table.assign(value=table.value + 1e4)
    settings = {"update": "etkf"}  # the sampled one would take other turns
    precise = neural_enkf.analyse(forecast, table, method=method, settings=settings)[name]
    monkeypatch.setattr(dataset_fields, "LARGE_ENSEMBLE", 0)
    lean = neural_enkf.analyse(forecast, table, method=method, settings=settings)[name]
    assert (
        lean.dtype == np.float32 and abs(lean - precise).mean() < 0.02 * abs(forecast[name] - precise).mean()
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["morphing", "log"])
def test_a_cube_takes_three_times_its_size_and_has_the_same_bits_on_two_threads(tmp_path, method):
    x = np.linspace(0, 1, 96, dtype=np.float32)
    random = np.random.default_rng(0)
    radii = []
    for _ in range(12):
        centre = random.normal(0.5, 0.04, 3).tolist()
        squares = [(axis - middle) ** 2 for axis, middle in zip(np.ix_(x, x, x), centre, strict=True)]
        radii.append(np.sqrt(sum(squares)))
    p = xr.DataArray(2 - np.tanh((np.array(radii) - 0.3) / 0.03), dict.fromkeys("zyx", x), ["member", *"zyx"])
    cube = xr.Dataset({"p": p, "rho": p**0.5, "u": p - 2, "v": 2.5 - p})
    cube.to_netcdf(tmp_path / "cube.nc")
    (tmp_path / "taps.csv").write_text(
        "x,y,z,variable,value,sigma\n0.2,0.5,0.5,p,2,0.05\n0.5,0.8,0.5,p,2,0.05\n"
    )

    def analysed(threads):
        files = [tmp_path / "cube.nc", tmp_path / "taps.csv", "-o", tmp_path / "new.nc"]
        assert cli("analyse", *files, "--method", method, "--threads", threads).exit_code == 0

    analysed(2)
    first = xr.load_dataset(tmp_path / "new.nc")
    tracemalloc.start()
    analysed(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * cube.nbytes + limits.BYTES_PER_GRID_POINT * x.size**3
    assert first.identical(xr.load_dataset(tmp_path / "new.nc")) and not first.p.equals(cube.p)


def test_the_library_leaves_the_forecast_as_it_was_and_shares_nothing_with_it():
    forecast, table, _ = flows.twin(flows.dam_break)
    forecast["label"] = ("member", np.arange(forecast.sizes["member"]))
    before = forecast.copy(deep=True)
    analysis = neural_enkf.analyse(forecast, table, method="log")
    for variable in analysis.data_vars.values():
        variable.values[...] = 0
    xr.testing.assert_identical(forecast, before)


@pytest.mark.parametrize("files", [1, 30])
def test_what_cannot_fit_is_refused_from_its_header_with_the_size_that_it_needs(tmp_path, monkeypatch, files):
    monkeypatch.setattr(limits, "free_memory", lambda: 8e9)
    paths = [tmp_path / f"cube{number}.nc" for number in range(files)]
    sizes = dict.fromkeys("xyz", 256)
    if files == 1:
        sizes["member"] = 30
    for path in paths:
        with netCDF4.Dataset(path, "w") as file:
            for name, size in sizes.items():
                file.createDimension(name, size)
            for name in "puv":
                file.createVariable(name, "f4", sorted(file.dimensions))
    monkeypatch.setattr(netcdf, "_loaded", lambda *_: pytest.fail("values were read"))
    monkeypatch.setitem(sys.modules, "dask.array", None)  # or it would stream
    for options, need in (([], "20.8"), (["--variables", "p", "--skip-failed"], "12.8")):
        result = cli("analyse", *paths, EXAMPLE[1], "-o", tmp_path / "new.nc", *options)
        assert result.exit_code == 2 and f"cube0.nc: needs about {need} GB of memory" in result.stderr


def test_a_limit_on_the_process_counts_as_memory_that_is_not_free():
    code = "from neural_enkf.ensembles.formats.limits import *"
    code += "; resource.setrlimit(resource.RLIMIT_AS, (8 << 30,) * 2)"
    assert 0 < int(subprocess.check_output([sys.executable, "-c", f"{code}; print(free_memory())"])) < 8 << 30


def test_a_method_without_networks_never_loads_torch(tmp_path):
    commands = [
        ["analyse", *map(str, EXAMPLE), "-o", "new.nc", "--threads", "2"],
        *(
            ["run", "tanh", "--method", method, "-o", method]
            for method in ("morphing", "enkf", "normal-score")
        ),
    ]
    code = f"import sys; from neural_enkf.cli import app; [app(c, standalone_mode=False) for c in {commands}]"
    output = subprocess.check_output(
        [sys.executable, "-c", f"{code}; print('torch' in sys.modules)"], cwd=tmp_path
    )
    assert output.split()[-1] == b"False"
