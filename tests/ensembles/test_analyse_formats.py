"""A copy of each member's own file comes back, with the analysis in it and all else as it was."""

import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import vtk
import xarray as xr
from conftest import cli
from foam_cases import write_tube
from foamlib import FoamFieldFile
from fronts import PLACES, X, analysed, assert_at_truth, gas, profile, taps
from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy

EXPECTED = analysed(gas())[0]
EDGES = np.arange(101) / 100


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    taps().to_csv("taps.csv", index=False)


def run(inputs, output, *options, status=0):
    result = cli("analyse", *inputs, "taps.csv", "-o", output, *options)
    assert result.exit_code == status, result.stderr
    return result.stdout + result.stderr


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def netcdf_members(name="m{}.nc", change=lambda k, member: member, **options):
    paths = [Path(name.format(k)) for k in range(14)]
    for k, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        member = (
            gas()
            .isel(member=k)
            .assign(bed=("x", np.sin(X)))
            .assign_attrs(gamma=1.3 + k / 100, title=f"run {k}")
        )
        change(k, member).to_netcdf(path, **options)
    return paths


def add_solver_state(path, step):
    with netCDF4.Dataset(path, "a") as file:
        group = file.createGroup("solver/clock")
        kind = group.createCompoundType(np.dtype([("step", "i4"), ("dt", "f8")]), "tick")
        group.createDimension("one", 1)
        group.createVariable("last", kind, ["one"])[0] = (step, 0.5)
        group.createVariable("scheme", str)[...] = np.array("roe", object)
        group.note = "kept"


@pytest.mark.parametrize(
    "packing", [{}, {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 2.5, "_FillValue": -32767}]
)
def test_one_file_keeps_its_groups_and_types_and_its_range_stays_true(packing):
    forecast = gas()
    forecast.p.attrs["valid_range"] = np.array([-20000, 20000], "i2") if packing else np.array([0.5, 4.5])
    forecast.to_netcdf("forecast.nc", group="patch", encoding={"p": packing})
    add_solver_state("forecast.nc", 7)
    run(["forecast.nc"], "out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert not np.ma.is_masked(file["patch/p"][:]) and file["patch/p"].valid_range == pytest.approx(
            [0.5, 4.5]
        )
        assert_at_truth(file["patch/p"][:])
        clock = file["solver/clock"]
        assert (clock["last"][0].tolist(), clock["scheme"][...], clock.note) == ((7, 0.5), "roe", "kept")


def test_of_two_patches_the_observed_one_is_analysed_and_the_other_is_named():
    gas().to_netcdf("forecast.nc", group="near")
    gas().assign_coords(x=X + 1).to_netcdf("forecast.nc", mode="a", group="far")
    assert "near/p" in run(["forecast.nc"], "out.nc", status=2)
    taps("near/p").to_csv("taps.csv")
    assert "not analysed: far/rho, far/u, far/p" in run(["forecast.nc"], "out.nc")
    assert_at_truth(xr.load_dataset("out.nc", group="near").u)


def test_joined_files_lose_neither_names_nor_attributes_nor_groups():
    paths = sorted(netcdf_members())
    numbers = [int(path.stem[1:]) for path in paths]
    for path, number in zip(paths, numbers, strict=True):
        add_solver_state(path, number)
    run(paths, "out.nc")
    joined = xr.load_dataset("out.nc")
    assert list(joined.member_file) == list(map(str, paths)) and joined.bed.dims == ("x",)
    assert list(joined.title) == [f"run {k}" for k in numbers] and "gamma" not in joined.attrs
    np.testing.assert_allclose(joined.gamma, 1.3 + np.array(numbers) / 100)
    with netCDF4.Dataset("out.nc") as file:
        assert list(file["solver/clock/last"][:, 0]["step"]) == numbers


@pytest.mark.parametrize("name", ["m{}.nc", "run {}/state.nc"])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_folder_gets_each_members_own_file(name, form):
    paths = netcdf_members(name, format=form)
    run(paths, "next/")
    for k, path in enumerate(paths):
        old, new = xr.load_dataset(path), xr.load_dataset("next" / path)
        xr.testing.assert_identical(new, old.assign({v: old[v].copy(data=EXPECTED[v][k]) for v in EXPECTED}))
        assert path.read_bytes()[:4] == ("next" / path).read_bytes()[:4]
    assert "one of the inputs" in run(paths, "./", status=2)


def test_members_that_are_packed_each_in_its_own_way_are_unpacked():
    def packed(k, member):
        member.p.encoding = {
            "dtype": "i2",
            "scale_factor": 1e-4 + k * 1e-5,
            "add_offset": 2.5,
            "_FillValue": -32767,
        }
        return member.where(member.x > 0.1)

    paths = netcdf_members(change=packed)
    run(paths, "out.nc")
    run(paths, "next/")
    joined = xr.load_dataset("out.nc")
    assert_at_truth(joined.p)
    np.testing.assert_array_equal(joined.p, [xr.load_dataset("next" / path).p for path in paths])


def test_a_member_in_other_units_is_refused_by_name():
    def labelled(odd):
        return lambda k, member: member.assign(p=member.p.assign_attrs(units=odd if k == 0 else "Pa"))

    assert "m0.nc: p is in kPa, and not in Pa" in run(
        netcdf_members(change=labelled("kPa")), "out.nc", status=2
    )
    run(netcdf_members(change=labelled("N m-2")), "out.nc")


def test_a_broken_file_is_skipped_and_comes_back_as_it_was():
    paths = netcdf_members(change=lambda k, member: member.assign_coords(time=0.1 if k == 9 else 0.2))
    paths[0].write_bytes(paths[0].read_bytes()[:500])
    assert "m0.nc" in run(paths, "next/", status=2) and not Path("next").exists()
    assert "members left out: m0.nc, m9.nc" in run(paths, "next/", "--skip-failed")
    assert [path for path in paths if path.read_bytes() == ("next" / path).read_bytes()] == [
        paths[0],
        paths[9],
    ]
    run(paths, "out.nc", "--skip-failed")
    assert list(xr.load_dataset("out.nc").p.isnull().all("x")) == [True] + [False] * 13


def test_names_and_units_are_drawn_as_text():
    gas().rename(x="a$x_$").assign({r"a$\nonsense$": lambda d: d.p.assign_attrs(units="$^$")}).to_netcdf(
        "forecast.nc"
    )
    run(["forecast.nc"], "out.nc", "--plot", "plot.png")
    assert Path("plot.png").stat().st_size > 20_000


@pytest.mark.parametrize(("separator", "end"), [(",", ",\n"), ("\t", "\r\n"), ("   ", "\n")])
def test_a_table_of_points_keeps_its_text(separator, end):
    for k in range(14):
        member = gas().isel(member=k)
        rows = zip(range(100), X, member.rho.values, member.u.values, member.p.values, strict=True)
        lines = [
            separator.join([str(n), *(f"{v:.17e}" for v in (x, 0, *rest))]) + end for n, x, *rest in rows
        ]
        header = separator.join(f'"{name}"' for name in ("PointID", "x", "y", "rho", "u", "p"))
        Path(f"m{k}.csv").write_bytes((header + "\n" + "".join(lines[::-1]) + "AOA= 2\n").encode())
    run([f"m{k}.csv" for k in range(14)], "next/")
    old, new = (Path(folder, "m3.csv").read_bytes().decode().split(separator) for folder in (".", "next"))
    assert len(old) == len(new) and old[:8] == new[:8] and new[-1].endswith(end[-2:].lstrip(",") + "AOA= 2\n")
    table = pd.read_csv(
        "next/m3.csv",
        sep=separator.strip() or r"\s+",
        nrows=100,
        index_col=False,
        float_precision="round_trip",
    )
    np.testing.assert_allclose(table.p[::-1], EXPECTED.p[3], rtol=1e-14)


def vtk_member(suffix, place):
    if suffix == ".vti":
        grid = vtk.vtkImageData(dimensions=(101, 3, 1), spacing=(0.01, 0.05, 1))
    else:
        grid = vtk.vtkRectilinearGrid(dimensions=(101, 3, 1))
        grid.x_coordinates, grid.y_coordinates, grid.z_coordinates = (
            EDGES,
            np.array([0, 0.05, 0.1]),
            np.zeros(1),
        )
    cells, points = np.tile(X, 2), np.tile(EDGES, 3)
    grid.cell_data["p"], grid.cell_data["zone"] = profile(cells, 4, 1, place), np.arange(200)
    grid.point_data["flow speed"] = np.outer(profile(points, 0.7, 0, place), [1, -1 / 3, 0]).astype("f4")
    grid.cell_data["bed"] = np.sqrt(cells)
    grid.GetCellData().SetActiveScalars("p")
    grid.GetFieldData().AddArray(time := numpy_to_vtk(np.array([0.2]), deep=True))
    time.SetName("TimeValue")
    converter = {".vts": vtk.vtkRectilinearGridToPointSet, ".vtu": vtk.vtkAppendFilter}.get(suffix)
    return converter()(grid) if converter else grid


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("suffix", [".vtk", ".vti", ".vtr", ".vts", ".vtu"])
def test_vtk_files_come_back_with_their_point_and_cell_data(suffix, binary):
    legacy, paths = suffix == ".vtk", [Path(f"m{k}{suffix}") for k in range(14)]
    for path, place in zip(paths, PLACES, strict=True):
        writer = (
            vtk.vtkDataSetWriter(file_type=1 + binary)
            if legacy
            else vtk.vtkXMLDataSetWriter(data_mode=2 * binary)
        )
        writer.SetFileName(str(path))
        writer.SetInputData(vtk_member(suffix, place))
        writer.Write()
    taps(y=0.04).to_csv("taps.csv")
    assert "time: 0.2 in the forecast" in run(paths, "next/")
    run(paths, "out.nc")

    def load(path):
        reader = (vtk.vtkDataSetReader if legacy else vtk.vtkXMLGenericDataObjectReader)(file_name=str(path))
        reader.Update()
        return reader.GetOutput()

    old, new = load(paths[3]), load("next" / paths[3])
    pressure = vtk_to_numpy(new.GetCellData().GetScalars())
    np.testing.assert_array_equal(pressure, xr.load_dataset("out.nc").p[3].values.ravel())
    assert_at_truth(pressure[:100])
    assert_at_truth(new.point_data["flow speed"][101:202, 1], EDGES, within=0.021)
    assert all(np.array_equal(old.cell_data[name], new.cell_data[name]) for name in ("bed", "zone"))
    assert new.field_data["TimeValue"][0] == 0.2
    assert (b"ascii" in ("next" / paths[3]).read_bytes().lower()) != binary

    paths[3].write_bytes(paths[3].read_bytes()[:-300])
    assert f"m3{suffix}: cannot be read" in run(paths, "next/", status=2)


def foam_members(form="ascii", parts=1):
    for k, place in enumerate(PLACES):
        Path(f"case {k}/constant").mkdir(parents=True)
        for part, cells in enumerate(np.array_split(np.arange(100), parts)):
            fields = {
                "p": ("1 -1 -2 0 0 0 0", profile(X[cells], 4, 1, place)),
                "U": ("0 1 -1 0 0 0 0", np.outer(profile(X[cells], 0.7, 0, place), [1, 0, 0])),
                "T": ("0 0 0 1 0 0 0", 300 + 100 * float(place)),
                "nut": ("0 2 -1 0 0 0 0", 0.0),
            }
            folder = Path(f"case {k}", f"processor{part}" if parts > 1 else "")
            for time in ("0.05", "0.2"):
                write_tube(folder, EDGES[cells[0] : cells[-1] + 2], fields, form, time)
    return [f"case {k}" for k in range(14)]


@pytest.mark.parametrize(("form", "parts"), [("ascii", 1), ("gzip", 1), ("binary", 1), ("ascii", 3)])
def test_an_openfoam_case_comes_back_with_only_its_latest_fields_changed(form, parts):
    cases = foam_members(form, parts)
    taps("p", 0.004, 0.001, unit="kPa", y=0, z=0).to_csv("taps.csv")
    run(cases, "next/")
    run(cases, "out.nc")
    old, new = contents("case 3"), contents("next/case 3")
    changed = {"/".join(path.parts[-2:]).removesuffix(".gz") for path in old if old[path] != new[path]}
    assert set(old) == set(new) and changed == {"0.2/p", "0.2/U", "0.2/T"}
    files = [FoamFieldFile(path) for path in sorted(Path("next/case 3").glob("**/0.2/p*"))]
    pressure = np.concatenate([file.internal_field for file in files])
    np.testing.assert_array_equal(pressure, xr.load_dataset("out.nc").p[3])
    assert_at_truth(pressure)
    assert files[0].boundary_field["ends"].type == "zeroGradient"


def test_an_openfoam_folder_that_holds_later_times_is_not_overwritten():
    cases = foam_members()
    run(cases, "next/")
    run(cases, "next/")
    Path("next/case 2/0.3").mkdir()
    assert "next/case 2/0.3: would be lost" in run(cases, "next/", status=2)
    Path("case 5/0.2/p").write_bytes(Path("case 5/0.2/p").read_bytes()[:900])
    assert "case 5/0.2/p: cannot be read" in run(cases, "other/", status=2)


def test_a_missing_library_is_named_with_its_command(monkeypatch):
    cases = foam_members()
    monkeypatch.setitem(sys.modules, "foamlib", None)
    assert "pip install foamlib" in run(cases, "next/", "--skip-failed", status=2)
