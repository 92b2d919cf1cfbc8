"""Write an analysis as a copy of its forecast, in which only the analysed variables differ."""

import os
import shutil
import stat
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from neural_enkf.ensembles.formats import netcdf, vtk, zarr_stores
from neural_enkf.ensembles.formats.conventions import member_dimension, physical, with_values
from neural_enkf.ensembles.formats.loading import LoadedEnsemble, relative_names
from neural_enkf.ensembles.formats.protocol import TABLE_SUFFIXES, format_of
from neural_enkf.errors import InputError
from neural_enkf.support.atomic import atomic_path
from neural_enkf.support.extras import DASK, require

FILE_NAMES = "member_file"


class Output:
    """A netCDF file, a Zarr store or a folder. It is checked before any work, so a refusal writes nothing."""

    def __init__(self, name: str, paths: Sequence[Path], other_inputs: Sequence[Path]) -> None:
        self.path, self.paths = Path(name), paths
        foreign = not self.path.suffix and not self.path.exists() and format_of(paths[0]) is not netcdf
        self.is_folder = name.endswith(("/", os.sep)) or self.path.is_dir() or foreign
        self.is_store = zarr_stores.is_store(self.path) or (
            self.path.suffix == ".zarr" and not self.is_folder
        )
        if self.is_store:
            require("zarr", DASK, name)
            _check_outside(self.path, paths)
            _check_file(self.path, [*paths, *other_inputs], may_be_folder=True)
            if held := [given for given in (*paths, *other_inputs) if _is_inside(given, self.path)]:
                raise InputError(f"{held[0]}: would be lost, as it is inside {name}; choose another name")
            return
        for target in _targets_in(self.path, paths).values() if self.is_folder else [self.path]:
            _check_file(target, [*paths, *other_inputs], may_be_folder=self.is_folder)
        if self.path.suffix.lower() in (*vtk.SUFFIXES, *TABLE_SUFFIXES) and not self.is_folder:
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
        if self.is_store:
            _write_store(self.path, self.paths, forecast, analysis, changed)
        elif self.is_folder:
            _write_folder(self.path, self.paths, forecast, analysis, changed, skipped)
        else:
            _write_file(self.path, self.paths, forecast, analysis, changed)


def check_plot(plot: Path, output: Output, inputs: Sequence[Path]) -> None:
    if plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise InputError(f"{plot}: a plot must end in .png, .pdf, .svg or .jpg")
    if plot.resolve() == output.path.resolve():
        raise InputError(f"{plot}: the plot and the analysis need a file each")
    _check_file(plot, inputs)


def _check_file(path: Path, inputs: Sequence[Path], may_be_folder: bool = False) -> None:
    is_odd = path.exists() and not path.is_file() and not (may_be_folder and path.is_dir())
    if is_odd or any(parent.is_file() for parent in path.parents):
        raise InputError(f"{path}: the output must be a plain file in a folder")
    if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
        raise InputError(f"{path}: the output is one of the inputs; choose another name")


def _is_inside(path: Path, folder: Path) -> bool:
    return path.resolve().is_relative_to(folder.resolve())


def _check_outside(target: Path, inputs: Sequence[Path]) -> None:
    if any(_is_inside(target, given) for given in inputs):
        raise InputError(f"{target}: the output is one of the inputs, or inside one; choose another folder")


def _targets_in(folder: Path, paths: Sequence[Path]) -> dict[Path, Path]:
    """Where each input's copy goes. A place that would lose something is refused."""
    targets = {path: folder / name for path, name in zip(paths, relative_names(paths), strict=True)}
    for path, target in targets.items():
        _check_outside(target, paths)
        if target.exists() and target.is_dir() != path.is_dir():
            raise InputError(f"{target}: is in the way of the copy of {path}; choose another folder")
        if target.is_dir():
            for held in target.rglob("*"):
                if not (path / held.relative_to(target)).exists():
                    raise InputError(
                        f"{held}: would be lost, as {path} has no such file; choose another folder"
                    )
    return targets


def _rewrite_member(
    path: Path, forecast: LoadedEnsemble, analysis: xr.Dataset, changed: Collection[str], own: Sequence[int]
) -> None:
    """Put the analysis of the members `own` into `path`, which is their file or a copy of it."""
    member, changes = member_dimension(analysis, forecast.source), {}
    stored = format_of(path).read(path) if forecast.paths else forecast.dataset
    for name in changed:
        new, old = analysis.variables[name], stored.variables[name]
        if forecast.paths:
            new = new.isel({member: list(own) if member in old.dims else own[0]})
        # Each file keeps its own attributes and its own marks of missing cells.
        changes[name] = with_values(old, physical(new)) if forecast.paths else new
    format_of(path).rewrite(path, changes)


def _write_folder(
    folder: Path,
    paths: Sequence[Path],
    forecast: LoadedEnsemble,
    analysis: xr.Dataset,
    changed: Collection[str],
    skipped: Collection[int],
) -> None:
    """All copies are finished under a hidden name, before the first takes its place."""
    targets = _targets_in(folder, paths)
    with _hidden_in(folder, folder) as hidden:
        copies = {path: hidden / str(number) / (path.name or "case") for number, path in enumerate(paths)}
        for path, copy in copies.items():
            copy_writable(path, copy)
            own = [index for index, each in enumerate(forecast.paths) if each == path]
            if changed and (not own or not set(own) <= set(skipped)):
                _rewrite_member(copy, forecast, analysis, changed, own)
        for path, copy in copies.items():
            _take_place(copy, targets[path])


@contextmanager
def _hidden_in(folder: Path, output: Path) -> Iterator[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".partial", ".", folder) as hidden:
            yield Path(hidden)
    except (OSError, RuntimeError) as error:
        raise OSError(f"{output}: cannot be written: {getattr(error, 'strerror', None) or error}") from error


def _take_place(copy: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.is_dir() or (target.exists() and copy.is_dir()):
        target.rename(copy.with_name(copy.name + ".replaced"))
    copy.replace(target)


def copy_writable(path: Path, copy: Path) -> None:
    """Links are followed, so that nothing is ever written through one into an input."""
    copy.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir():
        shutil.copytree(path, copy, ignore_dangling_symlinks=True)
    else:
        shutil.copy(path, copy)
    for each in [copy, *copy.rglob("*")]:
        each.chmod(each.stat().st_mode | stat.S_IWUSR)


def _without_groups(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.drop_encoding().rename({name: str(name).replace("/", "_") for name in dataset.variables})


def _write_store(
    output: Path,
    paths: Sequence[Path],
    forecast: LoadedEnsemble,
    analysis: xr.Dataset,
    changed: Collection[str],
) -> None:
    with _hidden_in(output.parent, output) as hidden:
        if forecast.paths or not zarr_stores.is_store(paths[0]):
            zarr_stores.create(hidden / "store", _without_groups(analysis))
        else:
            copy_writable(paths[0], hidden / "store")
            zarr_stores.rewrite(hidden / "store", {name: analysis.variables[name] for name in changed})
        _take_place(hidden / "store", output)


def _write_file(
    output: Path,
    paths: Sequence[Path],
    forecast: LoadedEnsemble,
    analysis: xr.Dataset,
    changed: Collection[str],
) -> None:
    member = member_dimension(analysis, forecast.source)
    assert member is not None
    sound = [
        None if forecast.paths and forecast.paths.index(path) in forecast.unread else path for path in paths
    ]
    with atomic_path(output) as partial:
        if any(path and format_of(path) is not netcdf for path in sound):
            _without_groups(analysis).to_netcdf(partial)
        elif forecast.paths:
            names = [name for name in (*changed, *forecast.recoded) if name in analysis.variables]
            netcdf.join(sound, partial, {name: analysis.variables[name] for name in names}, member)
        else:
            shutil.copyfile(paths[0], partial)
            netcdf.rewrite(partial, {name: analysis.variables[name] for name in changed})
        if forecast.paths:
            netcdf.add_labels(partial, FILE_NAMES, member, list(map(str, relative_names(forecast.paths))))
