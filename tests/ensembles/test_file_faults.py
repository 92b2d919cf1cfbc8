"""OpenFOAM's and VTK's less usual files, layouts that are not read, and other traps of real set-ups."""

import os
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import vtk
import xarray as xr
from conftest import cli
from foam_cases import write_tube
from fronts import PLACES, TAPS, X, analysed, assert_at_truth, gas, profile, taps

from neural_enkf.ensembles.formats import openfoam
from neural_enkf.ensembles.formats.protocol import format_of
from neural_enkf.support.yaml_files import read_yaml

EDGES, PRESSURE = np.arange(101) / 100, "1 -1 -2 0 0 0 0"
needs_openfoam = pytest.mark.skipif(not shutil.which("blockMesh"), reason="needs OpenFOAM")
BLOCK = """vertices ((0 0 0) (1 0 0) (1 0.1 -0.004) (0 0.1 -0.004) (1 0.1 0.004) (0 0.1 0.004));
blocks (hex (0 1 2 3 0 1 4 5) (CELLS 1) simpleGrading (1 1 1));
boundary (a {type wedge; faces ((0 1 4 5));} b {type wedge; faces ((0 3 2 1));}
          rim {type patch; faces ((3 5 4 2) (0 5 3 0) (1 2 4 1));});"""
CONTROL = """startFrom latestTime; stopAt endTime; endTime 0.001; deltaT 0.001;
writeControl timeStep; writeInterval 1; writePrecision 12;"""
SCHEMES = """ddtSchemes {default Euler;} gradSchemes {default Gauss linear;}
divSchemes {default Gauss upwind;}
laplacianSchemes {default Gauss linear corrected;}"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    taps(y=0, z=0).to_csv("taps.csv", index=False)


def run(inputs, *options, status=0):
    result = cli("analyse", *inputs, "taps.csv", "-o", "next/", *options)
    assert result.exit_code == status, result.stderr
    return result.stdout + result.stderr


def foam_file(path, body, kind="dictionary"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(
        f"FoamFile {{version 2.0; format ascii; class {kind}; object {Path(path).name};}}\n{body}\n"
    )


def foam(program, case):
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    result = subprocess.run([program], cwd=case, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def wedge(cells, values="uniform 1"):
    """A case of laplacianFoam, whose rim takes its value from the inner field."""
    foam_file("wedge/system/blockMeshDict", BLOCK.replace("CELLS", cells))
    foam_file("wedge/system/controlDict", CONTROL)
    foam_file("wedge/system/fvSchemes", SCHEMES)
    foam_file(
        "wedge/system/fvSolution", "solvers {T {solver PCG; preconditioner DIC; tolerance 1e-9;}} SIMPLE {}"
    )
    foam_file("wedge/constant/transportProperties", "DT DT [0 2 -1 0 0 0 0] 1e-12;")
    patches = "a {type wedge;} b {type wedge;} rim {type fixedValue; value $internalField;}"
    body = f"dimensions [0 0 0 1 0 0 0]; internalField {values}; boundaryField {{{patches}}}"
    foam_file("wedge/0/T", body, "volScalarField")
    foam("blockMesh", "wedge")
    return Path("wedge")


def tubes(form="ascii", **more):
    for k, place in enumerate(PLACES):
        fields = {"p": (PRESSURE, profile(X, 4, 1, place))}
        write_tube(Path(f"m{k}"), EDGES, fields | {name: own(place) for name, own in more.items()}, form)
    return [Path(f"m{k}") for k in range(14)]


def edit(paths, old, new):
    for path in paths:
        assert old in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(old, new))


@needs_openfoam
@pytest.mark.parametrize("cells", [3, 6, 9, 20])
def test_openfoam_restarts_from_what_is_written(cells):
    case, values = wedge(f"{cells} 1"), 2.0 + np.arange(cells)
    openfoam.rewrite(case, {"T": xr.Variable("cell", values)})
    foam("laplacianFoam", case)
    np.testing.assert_allclose(openfoam.read(case)["T"], values, rtol=1e-6)


@needs_openfoam
def test_sensors_may_stand_on_a_wedges_axis():
    x = openfoam.read(case := wedge("100 5")).x.values
    for k, place in enumerate(PLACES):
        openfoam.rewrite(
            shutil.copytree(case, Path(f"m{k}")), {"T": xr.Variable("cell", profile(x, 4, 1, place))}
        )
    taps("T", y=0, z=0).to_csv("taps.csv")
    run([f"m{k}" for k in range(14)])
    assert_at_truth(openfoam.read(Path("next/m3"))["T"].values[None, :100])


def test_binary_files_may_have_short_scalars_and_long_labels():
    for case, place in zip(cases := tubes("binary"), PLACES, strict=True):
        fields = {"p": (PRESSURE, profile(X, 4, 1, place))}
        write_tube(case, EDGES, fields, "binary", types=("<i8", "<f4"))
    run(cases)
    assert Path("next/m3/0.2/p").stat().st_size == Path("m3/0.2/p").stat().st_size
    assert_at_truth(openfoam.read(Path("next/m3")).p.values[None])


def test_a_mesh_in_an_earlier_times_folder_is_the_one_that_counts():
    for case in (cases := tubes()):
        (case / "0.1").mkdir()
        (case / "constant/polyMesh").rename(case / "0.1/polyMesh")
        write_tube(case, 1 - EDGES, {})
    run(cases)
    assert_at_truth(openfoam.read(Path("next/m3")).p.values[None])


def test_an_internal_field_is_analysed():
    cases = tubes(source=lambda place: (PRESSURE, profile(X, 2, 1, place) ** 2))
    edit([case / "0.2/source" for case in cases], b"volScalarField", b"volScalarField::Internal")
    edit([case / "0.2/source" for case in cases], b"internalField", b"value")
    run(cases)
    assert_at_truth(openfoam.read(Path("next/m3")).source.values[None])


def test_a_flux_that_goes_stale_is_named():
    cases = tubes(
        U=lambda place: ("0 1 -1 0 0 0 0", np.outer(profile(X, 1, 0, place), [1, 0, 0])),
        phi=lambda place: ("0 3 -1 0 0 0 0", profile(EDGES[1:-1], 1, 0, place)),
    )
    edit([case / "0.2/phi" for case in cases], b"volScalar", b"surfaceScalar")
    assert "phi keeps the forecast's fluxes; delete it" in run(cases)
    assert "keeps the forecast's fluxes" not in run(cases, "--variables", "p")


def several_regions(case):
    write_tube(case, EDGES, {"p": (PRESSURE, X)})
    (case / "constant/air").mkdir()
    (case / "constant/polyMesh").rename(case / "constant/air/polyMesh")


def blocks_in_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_group("patch1")["q"] = np.ones((3, 100))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m{}", several_regions),
        ("m{}.vtm", lambda path: path.write_text('<VTKFile type="vtkMultiBlockDataSet"/>')),
        ("m{}.hdf", blocks_in_hdf5),
        ("fort.q000{}", lambda path: path.write_text("1 patch_number\n1 AMR_level\n100 mx\n\n0.5 0.1\n")),
    ],
)
def test_a_layout_that_is_not_read_is_not_called_damaged(name, write):
    for path in (paths := [Path(name.format(k)) for k in range(3)]):
        write(path)
    said = run(paths, status=2)
    assert "Other layouts" in said and "damaged" not in said


def write_vtk(path, place, blanked=(), **options):
    grid = vtk.vtkRectilinearGridToPointSet()(
        vtk.vtkRectilinearGrid(
            dimensions=(101, 2, 1),
            x_coordinates=EDGES,
            y_coordinates=np.array([0, 0.1]),
            z_coordinates=np.zeros(1),
        )
    )
    grid.cell_data["p"] = np.where(np.isin(np.arange(100), blanked), -5, profile(X, 4, 1, place))
    for cell in blanked:
        grid.BlankCell(cell)
    writer = (vtk.vtkDataSetWriter if options else vtk.vtkXMLDataSetWriter)(file_name=str(path), **options)
    writer.SetInputData(grid)
    writer.Write()
    return path


def test_blanked_cells_are_solid_and_keep_their_values():
    run([write_vtk(Path(f"m{k}.vts"), place, [0, 1, 2]) for k, place in enumerate(PLACES)])
    (reader := vtk.vtkXMLStructuredGridReader(file_name="next/m3.vts")).Update()
    pressure = np.array(reader.GetOutput().cell_data["p"])
    assert list(pressure[:3]) == [-5] * 3
    assert_at_truth(pressure[None, 3:], X[3:])


@pytest.mark.parametrize(("title", "time"), [("inlet T=300", None), ("step 7, t = 0.25", 0.25)])
def test_a_temperature_in_a_title_is_no_time(title, time):
    path = write_vtk(Path("m.vtk"), 0.5, header=title)
    assert format_of(path).read(path).attrs.get("time") == time


def test_the_highest_packed_byte_is_a_value():
    packed = np.round(profile(X, 255, 0)).astype("u1")
    gas().assign(p=(("member", "x"), packed, {"scale_factor": 3 / 255, "add_offset": 1.0})).to_netcdf("m.nc")
    assert "solid" not in run(["m.nc"])
    assert_at_truth(xr.load_dataset("next/m.nc").p)


def test_a_time_limit_with_colons_stays_as_it_is_written():
    Path("case.yaml").write_text("slurm: {time: 1:30:00}\nshort: 30:00")
    assert read_yaml(Path("case.yaml")) == {"slurm": {"time": "1:30:00"}, "short": "30:00"}


def test_a_local_update_reaches_every_sensor_of_a_long_channel():
    x, offsets = np.arange(400) / 4, np.linspace(-1, 1, 14)[:, None, None]
    forecast = xr.Dataset({"p": (("member", "y", "x"), offsets + np.zeros((8, 400)))}, {"x": x, "y": x[:8]})
    table = taps(y=1).assign(x=np.round(TAPS * 100) + 1.25, value=0.5, sigma=0.02)
    analysis, _ = analysed(forecast, table, settings={"localisation": 0.25})
    np.testing.assert_allclose(analysis.p.sel(y=1, x=table.x.values).mean("member"), 0.5, atol=0.03)


def test_a_number_in_a_vtk_files_field_data_is_estimated(tmp_path):
    points = np.linspace(0, 1, 20)
    heights = np.linspace(1, 2, 8)
    for member, height in enumerate(heights):
        (tmp_path / f"m{member}.vtk").write_text(
            "# vtk DataFile Version 3.0\nramp\nASCII\nDATASET STRUCTURED_POINTS\n"
            f"FIELD FieldData 1\nheight 1 1 double\n{height}\n"
            f"DIMENSIONS 20 1 1\nORIGIN 0 0 0\nSPACING {points[1]} 1 1\nPOINT_DATA 20\n"
            f"SCALARS p double\nLOOKUP_TABLE default\n{' '.join(map(str, height * (1 + points)))}\n"
        )
    (tmp_path / "table.csv").write_text("x,variable,value,sigma\n0.5,p,2.7,0.01\n")
    files = [*sorted(tmp_path.glob("m*.vtk")), tmp_path / "table.csv"]
    result = cli("analyse", *files, "-o", f"{tmp_path}/out/", "--parameters", "height", "--method", "enkf")
    assert result.exit_code == 0, result.stderr
    texts = [path.read_text() for path in tmp_path.glob("out/m*.vtk")]
    estimates = [float(text.split("height 1 1 double")[1].split()[0]) for text in texts]
    assert np.mean(estimates) == pytest.approx(2.7 / 1.5, abs=0.06)
