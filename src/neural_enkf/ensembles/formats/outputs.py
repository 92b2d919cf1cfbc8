"""Write an analysis as a copy of its forecast, in which only the analysed variables differ."""

import os
import shutil
import stat
import tempfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from neural_enkf.ensembles.formats import netcdf, netcdf_copies, vtk, zarr_stores
from neural_enkf.ensembles.formats.conventions import member_dimension, physical, with_values
from neural_enkf.ensembles.formats.loading import LoadedEnsemble, relative_names
from neural_enkf.ensembles.formats.output_checks import check_outside, check_target, is_inside, targets_in
from neural_enkf.ensembles.formats.protocol import TABLE_SUFFIXES, format_of
from neural_enkf.errors import InputError
from neural_enkf.support.atomic import atomic_path
from neural_enkf.support.extras import DASK, require

FILE_NAMES = "member_file"  # the variable of a joined file that says which file each member came from
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Output:
    """Where an analysis goes: one netCDF file, one Zarr store, or a folder with a copy of each input.

    The place is checked when the object is made. That is before any work, so a refusal writes nothing.

    Args:
        name: The output as the user typed it. With a slash at its end, it is a folder.
        paths: The forecast's files or folders.
        other_inputs: Further files that must not be overwritten, such as the observations.

    Attributes:
        path: The output's path.
        is_store: Whether it is a Zarr store. This counts before `is_folder`, as a store is a folder too.
        is_folder: Whether it is a folder.
    """

    def __init__(self, name: str, paths: Sequence[Path], other_inputs: Sequence[Path]) -> None:
        self.path = Path(name)
        self.paths = paths
        self.is_folder = _means_folder(name, paths[0])
        is_new_store = self.path.suffix == ".zarr" and not self.is_folder
        self.is_store = zarr_stores.is_store(self.path) or is_new_store

        inputs = [*paths, *other_inputs]
        if self.is_store:
            self._check_store(name, inputs)
        elif self.is_folder:
            for target in targets_in(self.path, paths).values():
                check_target(target, inputs, may_be_folder=True)
        else:
            self._check_file(name, inputs)

    def _check_store(self, name: str, inputs: Sequence[Path]) -> None:
        require("zarr", DASK, name)
        check_outside(self.path, self.paths)
        check_target(self.path, inputs, may_be_folder=True)
        for given in inputs:
            if is_inside(given, self.path):
                raise InputError(f"{given}: would be lost, as it is inside {name}; choose another name")

    def _check_file(self, name: str, inputs: Sequence[Path]) -> None:
        check_target(self.path, inputs)
        if self.path.suffix.lower() in (*vtk.SUFFIXES, *TABLE_SUFFIXES):
            raise InputError(
                f"{name}: one file for all members is netCDF; for a file per member, give a FOLDER/"
            )

    def write(
        self,
        forecast: LoadedEnsemble,
        analysis: xr.Dataset,
        changed: Collection[str],
        skipped: Collection[int],
    ) -> None:
        """Write the analysis.

        Args:
            forecast: The ensemble as it was read.
            analysis: Its Dataset with the new values.
            changed: The names of the variables that have new values.
            skipped: The indices of the members that were left out. In a folder, their files are only copied.
        """
        if self.is_store:
            self._write_store(forecast, analysis, changed)
        elif self.is_folder:
            self._write_folder(forecast, analysis, changed, skipped)
        else:
            self._write_file(forecast, analysis, changed)

    def _write_store(self, forecast: LoadedEnsemble, analysis: xr.Dataset, changed: Collection[str]) -> None:
        """Write one Zarr store, which is a copy of the forecast if that is one store too."""
        with _hidden_folder(self.path.parent, self.path) as hidden:
            store = hidden / "store"
            if not forecast.paths and zarr_stores.is_store(self.paths[0]):
                copy_writable(self.paths[0], store)
                zarr_stores.rewrite(store, _variables_named(analysis, changed))
            else:
                zarr_stores.create(store, _without_groups(analysis))
            _move_into_place(store, self.path)

    def _write_folder(
        self,
        forecast: LoadedEnsemble,
        analysis: xr.Dataset,
        changed: Collection[str],
        skipped: Collection[int],
    ) -> None:
        """Write a copy of each input. All are finished in a hidden folder before the first is moved."""
        targets = targets_in(self.path, self.paths)
        with _hidden_folder(self.path, self.path) as hidden:
            copies = {}
            for number, path in enumerate(self.paths):
                copy = hidden / str(number) / (path.name or "case")  # the folder "." has no name
                copy_writable(path, copy)
                copies[path] = copy
                if not changed:
                    continue
                if not forecast.paths:  # this one file holds all members
                    format_of(copy).rewrite(copy, _variables_named(analysis, changed))
                    continue
                members = [index for index, source in enumerate(forecast.paths) if source == path]
                all_are_skipped = len(members) > 0 and set(members) <= set(skipped)
                if not all_are_skipped:
                    _rewrite_members(copy, members, analysis, changed, forecast.source)
            for path, copy in copies.items():
                _move_into_place(copy, targets[path])

    def _write_file(self, forecast: LoadedEnsemble, analysis: xr.Dataset, changed: Collection[str]) -> None:
        """Write one netCDF file. If the forecast is netCDF too, the file keeps its groups and its types."""
        member = member_dimension(analysis, forecast.source)
        assert member is not None
        usable_paths = [None if _is_unread(path, forecast) else path for path in self.paths]
        with atomic_path(self.path) as partial:
            are_netcdf = all(format_of(path) is netcdf for path in usable_paths if path is not None)
            if not are_netcdf:
                _without_groups(analysis).to_netcdf(partial)
            elif forecast.paths:
                names = [name for name in (*changed, *forecast.recoded) if name in analysis.variables]
                netcdf_copies.join_files(usable_paths, partial, _variables_named(analysis, names), member)
            else:
                shutil.copyfile(self.paths[0], partial)
                netcdf.rewrite(partial, _variables_named(analysis, changed))
            if forecast.paths:
                file_names = [str(name) for name in relative_names(forecast.paths)]
                netcdf.add_labels(partial, FILE_NAMES, member, file_names)


def check_plot(plot: Path, output: Output, inputs: Sequence[Path]) -> None:
    """Raise an InputError unless `plot` names a picture that is not the `output` or one of the `inputs`."""
    if plot.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"{plot}: a plot must end in .png, .pdf, .svg or .jpg")
    if plot.resolve() == output.path.resolve():
        raise InputError(f"{plot}: the plot and the analysis need a file each")
    check_target(plot, inputs)


def copy_writable(path: Path, copy: Path) -> None:
    """Copy the file or the folder at `path` to `copy`, and let its owner write to all of the copy.

    Links are followed, so that nothing is ever written through one into an input.
    """
    copy.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        shutil.copytree(path, copy, ignore_dangling_symlinks=True)
    else:
        shutil.copy(path, copy)
    for file in [copy, *copy.rglob("*")]:
        file.chmod(file.stat().st_mode | stat.S_IWUSR)


def _means_folder(name: str, first_input: Path) -> bool:
    """Return whether the output's name stands for a folder."""
    path = Path(name)
    # A new name without a suffix is a folder, unless the forecast is netCDF.
    if not path.suffix and not path.exists() and format_of(first_input) is not netcdf:
        return True
    return name.endswith(("/", os.sep)) or path.is_dir()


def _is_unread(path: Path, forecast: LoadedEnsemble) -> bool:
    """Return whether this is a member's file that could not be used."""
    if not forecast.paths:
        return False
    return forecast.paths.index(path) in forecast.unread


def _variables_named(dataset: xr.Dataset, names: Iterable[str]) -> dict[str, xr.Variable]:
    return {name: dataset.variables[name] for name in names}


def _without_groups(dataset: xr.Dataset) -> xr.Dataset:
    """Prepare a Dataset for xarray's writers, which take no slash in a name: "flow/p" becomes "flow_p"."""
    new_names = {name: str(name).replace("/", "_") for name in dataset.variables}
    return dataset.drop_encoding().rename(new_names)


def _rewrite_members(
    copy: Path, members: list[int], analysis: xr.Dataset, changed: Collection[str], source: str
) -> None:
    """Put the analysis of some members into the copy of the file that they came from."""
    dimension = member_dimension(analysis, source)
    file_format = format_of(copy)
    stored = file_format.read(copy)
    changes = {}
    for name in changed:
        old = stored.variables[name]
        selection = members if dimension in old.dims else members[0]
        new = analysis.variables[name].isel({dimension: selection})
        # Each file keeps its own attributes and its own marks of missing cells.
        changes[name] = with_values(old, physical(new))
    file_format.rewrite(copy, changes)


@contextmanager
def _hidden_folder(parent: Path, output: Path) -> Iterator[Path]:
    """Yield a temporary folder in `parent`. A failure to write in the block is blamed on the `output`."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(suffix=".partial", prefix=".", dir=parent) as hidden:
            yield Path(hidden)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise OSError(f"{output}: cannot be written: {cause}") from error


def _move_into_place(copy: Path, target: Path) -> None:
    """Move a finished copy out of the hidden folder, over whatever is at the target."""
    target.parent.mkdir(parents=True, exist_ok=True)
    # Only files replace each other in one step. Any other target first moves away into the hidden folder.
    if target.is_dir() or (target.exists() and copy.is_dir()):
        target.rename(copy.with_name(copy.name + ".replaced"))
    copy.replace(target)
