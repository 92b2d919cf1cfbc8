"""Read the traces that the members' own solver wrote, in any of the forms that `predicted` takes."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from neural_enkf.ensembles.formats import netcdf
from neural_enkf.ensembles.formats.conventions import member_dimension
from neural_enkf.errors import InputError
from neural_enkf.sensors.tables.probe_files import trace_table
from neural_enkf.sensors.tables.sensor_columns import with_time_column
from neural_enkf.sensors.tables.table import Table

MemberTraces: TypeAlias = pd.DataFrame | Path | str  # one member's table, or its file
Predicted = xr.Dataset | xr.DataArray | Sequence[MemberTraces]


def for_each_member(predicted: Predicted) -> list[MemberTraces]:
    """Return each member's traces, in the members' order."""
    if not isinstance(predicted, xr.Dataset | xr.DataArray):
        return list(predicted)
    as_dataset = predicted.to_dataset(name="traces") if isinstance(predicted, xr.DataArray) else predicted
    member = member_dimension(as_dataset, "predicted")
    others = [str(name) for name in predicted.dims if name not in (member, "sensor")]
    if not member or len(others) != 1 or others[0] not in predicted.coords:
        raise InputError("predicted: needs the dimensions member and time, with the times as a coordinate")
    traces = _with_variable_per_sensor(predicted).reset_coords(drop=True).rename({others[0]: "time"})
    return [traces.isel({member: index}, drop=True).to_dataframe() for index in range(traces.sizes[member])]


def as_table(traces: MemberTraces, member: int, sensors: Table) -> Table:
    """Return the traces of the member with this index as a table with a column for each of the `sensors`."""
    if not isinstance(traces, pd.DataFrame):
        return with_time_column(trace_table(Path(traces), sensors))
    frame = traces.reset_index() if traces.index.name else traces
    return with_time_column(Table.of(frame, source=f"predicted, member {member}"))


def read_all_members(path: Path) -> xr.Dataset:
    """Read a netCDF file that holds the traces of all members."""
    return xr.decode_cf(netcdf.read(path), decode_times=False)


def _with_variable_per_sensor(predicted: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(predicted, xr.Dataset):
        if "sensor" not in predicted.dims:
            return predicted
        if len(predicted.data_vars) != 1:
            raise InputError("predicted: with a dimension sensor, it must have one variable")
        (predicted,) = predicted.data_vars.values()
    if "sensor" not in predicted.coords:
        raise InputError("predicted: needs a coordinate sensor with their names, or a variable for each")
    return predicted.to_dataset("sensor")
