"""`neural-enkf analyse` reads netCDF files and tables as people save them, and refuses wrong ones."""

import foreign_flows as flows
import netCDF4
import numpy as np
import pytest
import xarray as xr
from conftest import cli

from neural_enkf import analyse

FORECAST, TABLE, _ = flows.twin(flows.dam_break, members=12)
TABLE = TABLE.round(6)
CSV = TABLE.to_csv(index=False)


@pytest.fixture(autouse=True)
def clean_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FORECAST.to_netcdf("forecast.nc")
    (tmp_path / "sensors.csv").write_text(CSV)


def command(*options, forecast=("forecast.nc",), output="analysis.nc"):
    return cli("analyse", *forecast, "sensors.csv", "-o", output, "--method", "log", *options)


def assert_clean_result(result, undo=lambda dataset: dataset, table=TABLE, tolerance=1e-9):
    assert result.exit_code == 0, result.stderr
    written = undo(xr.load_dataset("analysis.nc"))
    np.testing.assert_allclose(written.depth, analyse(FORECAST, table, method="log").depth, rtol=tolerance)


def assert_refused(tmp_path, words, *options, **arguments):
    (tmp_path / "analysis.nc").write_text("an earlier result")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = command(*options, **arguments)
    assert result.exit_code == 2
    for word in words:
        assert word in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "saved",
    [
        CSV.encode("utf-8-sig"),
        CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CSV.replace(",", ";").replace(".", ",").encode(),
        CSV.upper().replace(",", " , ").encode(),
        CSV.replace(",", "   ").encode(),
        ("Pegelstände, Mai\n\n" + CSV.replace("\n", "\n,,,\n\n")).encode("cp1252"),
        ("# " + CSV).encode(),
        TABLE.to_csv().encode(),
        TABLE.assign(time=25, note="a, b").to_csv(index=False).encode(),
    ],
    ids=["bom", "utf16", "semicolons", "case", "spaces", "title", "savetxt", "index", "extra"],
)
def test_tables_as_people_save_them_give_the_clean_result(tmp_path, saved):
    (tmp_path / "sensors.csv").write_bytes(saved)
    assert_clean_result(command())


def test_dead_sensors_are_skipped_and_counted(tmp_path):
    (tmp_path / "sensors.csv").write_text(CSV + "500100,depth,,0.1\n500100,depth,NaN,\n")
    result = command()
    assert_clean_result(result)
    assert "12 used, 2 missing" in result.stdout and "positive: depth (chosen" in result.stdout


@pytest.mark.parametrize("name", ["realization", "ensemble", "ens"])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_ensembles_as_people_save_them_give_the_clean_result(name, form):
    saved = FORECAST.rename(member=name).isel(x=slice(None, None, -1)).transpose().expand_dims(time=[1.5])
    saved.to_netcdf("forecast.nc", format=form, unlimited_dims=["time"])
    assert_clean_result(command(), lambda dataset: dataset.squeeze().transpose().sortby("x"))


@pytest.mark.parametrize(
    "packing",
    [{"dtype": "f4"}, {"dtype": "i2", "scale_factor": 2e-4, "add_offset": 6.0, "_FillValue": -32768}],
)
def test_float32_and_packed_integers_are_read(packing):
    FORECAST.to_netcdf("forecast.nc", encoding={"depth": packing})
    assert_clean_result(command(), tolerance=3e-3)


def write_members(change=lambda member, dataset: dataset):
    for member in range(12):
        change(member, FORECAST.isel(member=member).assign(gravity=9.81)).to_netcdf(f"member{member}.nc")
    return [f"member{member}.nc" for member in range(12)]


@pytest.mark.parametrize(
    "change", [lambda m, d: d, lambda m, d: d.assign_coords(member=m), lambda m, d: d.expand_dims(ens=[m])]
)
def test_one_file_per_member_gives_the_clean_result(change):
    assert_clean_result(command(forecast=write_members(change)))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("500100,depth,5,0", ["sigma '0'", "above zero"]),
        ("500100,depth,5,-1", ["sigma '-1'"]),
        ("500100,depth,5,", ["sigma ''"]),
        ("500100,heat,5,1", ["'heat'", "depth, velocity"]),
        ("400000,depth,5,1", ["outside the domain"]),
        ("500100,depth,five,1", ["'five' is not a number"]),
        ("500100,depth,inf,1", ["infinite"]),
        ("500100,depth,5,2,1", ["5 cells"]),
        ("#DIV/0!,depth,5,1", ["'#DIV/0!' is not a number"]),
        ("500100,dep", ["truncated"]),
    ],
)
def test_a_wrong_row_is_refused_with_its_line(tmp_path, row, words):
    (tmp_path / "sensors.csv").write_text(CSV + row)
    assert_refused(tmp_path, ["sensors.csv, line 14", *words])


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("", "empty"),
        ("x,variable,value\n1,depth,2", "sigma"),
        ("y,variable,value,sigma\n1,depth,2,1", "no column 'x'"),
        ('x,variable,value,sigma\n500100,depth,"1,234",1', "ambiguous"),
        (TABLE.assign(time=[1, 2] * 6).to_csv(), "--time"),
    ],
)
def test_a_wrong_table_is_refused(tmp_path, text, word):
    (tmp_path / "sensors.csv").write_text(text)
    assert_refused(tmp_path, ["sensors.csv", word])


@pytest.mark.parametrize(
    ("dataset", "words"),
    [
        (FORECAST.where(FORECAST.member != 7), ["NaN", "member 7"]),
        (FORECAST.where(FORECAST.member != 3, np.inf), ["infinite", "member 3"]),
        (FORECAST.isel(member=[0]), ["two members"]),
        (FORECAST.rename(member="run"), ["realization"]),
        (FORECAST.drop_vars("x"), ["no coordinates"]),
        (FORECAST.expand_dims(time=[1, 2]), ["time"]),
    ],
)
def test_a_wrong_ensemble_is_refused(tmp_path, dataset, words):
    dataset.to_netcdf("forecast.nc")
    assert_refused(tmp_path, ["forecast.nc", *words])


@pytest.mark.parametrize(
    ("change", "word"),
    [
        (lambda d: d.assign_coords(x=d.x + 1), "same grid"),
        (lambda d: d.isel(x=slice(9)), "same grid"),
        (lambda d: d * np.nan, "NaN"),
    ],
)
def test_a_wrong_member_file_is_named(tmp_path, change, word):
    files = write_members(lambda member, dataset: change(dataset) if member == 4 else dataset)
    assert_refused(tmp_path, ["member4.nc", word], forecast=files)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("unlimited", [[], ["member"]])
@pytest.mark.parametrize("kept", [0, 50, -8])
def test_a_truncated_file_is_refused(tmp_path, form, unlimited, kept):
    path = tmp_path / "forecast.nc"
    FORECAST.to_netcdf(path, format=form, engine="netcdf4", unlimited_dims=unlimited)
    path.write_bytes(path.read_bytes()[:kept])
    assert_refused(tmp_path, ["forecast.nc", "truncated" if kept else "empty"])


@pytest.mark.parametrize(("members", "points"), [(10**6, 10), (30, 10**10)])
def test_a_huge_ensemble_is_refused_from_its_header(tmp_path, members, points):
    with netCDF4.Dataset("forecast.nc", "w") as file:
        file.createDimension("member", members)
        file.createDimension("x", points)
        file.createVariable("x", "f8", ["x"], chunksizes=[10])
        file.createVariable("depth", "f8", ["member", "x"], chunksizes=[1, 10])
    assert_refused(tmp_path, ["forecast.nc", "over the limit"])


@pytest.mark.parametrize("output", ["forecast.nc", "./sensors.csv", "link.nc"])
def test_an_output_that_is_an_input_is_refused(tmp_path, output):
    (tmp_path / "link.nc").symlink_to("forecast.nc")
    assert_refused(tmp_path, ["one of the inputs"], output=output)


@pytest.mark.parametrize("flow", [flows.dam_break, flows.bore_2d, flows.bore_on_points, flows.bubble_3d])
def test_the_plot_is_drawn_in_any_dimension(tmp_path, flow):
    forecast, table, _ = flows.twin(flow, members=5)
    forecast.to_netcdf("forecast.nc")
    table.to_csv("sensors.csv")
    assert command("--plot", "plot.png").exit_code == 0
    assert (tmp_path / "plot.png").stat().st_size > 20_000


def test_identical_member_files_and_a_field_called_z_work():
    result = command(forecast=write_members(lambda member, dataset: FORECAST.isel(member=0)))
    assert result.exit_code == 0 and "identical" in result.stderr
    assert_clean_result(command(forecast=write_members(lambda member, dataset: dataset.rename(velocity="z"))))


def test_a_config_that_tunes_the_networks_keeps_the_neural_filter(tmp_path):
    (tmp_path / "mine.yaml").write_text("methods: {chain: {training: {loss_target: 1e-3}}}")
    plain = ["analyse", "forecast.nc", "sensors.csv", "-o", "analysis.nc"]
    assert "method: morphing" in cli(*plain).stdout
    assert "method: tempered" in cli(*plain, "--config", "mine.yaml").stdout
