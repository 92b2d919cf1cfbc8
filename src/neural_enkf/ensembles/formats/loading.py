"""Read an ensemble into one Dataset, from one file or from a file or a case folder per member."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.comparing import grid_difference, most_typical, unit_difference
from neural_enkf.ensembles.formats.concatenating import concatenate_members
from neural_enkf.ensembles.formats.conventions import member_dimension
from neural_enkf.ensembles.formats.limits import ONLY_READING, MemoryDemand, TooLarge, check_memory
from neural_enkf.ensembles.formats.protocol import format_of
from neural_enkf.ensembles.streaming.chunks import out_of_memory
from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.errors import InputError
from neural_enkf.support.extras import MissingLibrary


@dataclass(frozen=True)
class LoadedEnsemble:
    """An ensemble's Dataset, and where it came from.

    Attributes:
        dataset: All members, with their values as they are stored.
        source: The ensemble's name in messages.
        paths: Each member's file. It is empty unless there are several files.
        unread: For the index of each member that could not be used, the reason. Its fields are only NaN.
        recoded: The variables that the files pack differently, and that are therefore unpacked here.
        disposable: Whether the analysis may overwrite the Dataset's values.
        scratch: Where the analysis keeps its arrays on disk, or None if it keeps them in memory.
    """

    dataset: xr.Dataset
    source: str = "forecast"
    paths: Sequence[Path] = ()
    unread: Mapping[int, str] = field(default_factory=dict)
    recoded: Sequence[str] = ()
    disposable: bool = False
    scratch: Scratch | None = None


def relative_names(paths: Sequence[Path]) -> list[Path]:
    """Return a short name for each path: its file name if those all differ, or else one like run1/state.nc.

    In the second case, the names start below the deepest folder that holds all of the paths.
    """
    paths = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 - a link keeps its own name
    file_names = [path.name for path in paths]
    if len(set(file_names)) == len(set(paths)):
        return [Path(name) for name in file_names]
    common_folder = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(common_folder) for path in paths]


def read_ensemble(
    paths: Sequence[Path], skip_failed: bool = False, demand: MemoryDemand = ONLY_READING
) -> LoadedEnsemble:
    """Read an ensemble from files of any known format.

    Args:
        paths: One file with all members, or several files or case folders with one or more members each.
        skip_failed: Whether a file that is damaged or unlike the others is noted as unread, and not refused.
        demand: What is to be done with the ensemble. It is checked against the free memory.
    """
    _refuse_repeats(paths)
    if len(paths) == 1:
        dataset = format_of(paths[0]).read(paths[0], demand)
        return LoadedEnsemble(dataset, str(paths[0]), disposable=True, scratch=demand.scratch)

    outcomes: dict[Path, xr.Dataset | str] = {}
    file_demand = demand._replace(files=len(paths))
    for path in paths:
        try:
            outcomes[path] = _read_member(path, file_demand)
            # The first sound file has been checked for all, so each of the others need only fit by itself.
            file_demand = MemoryDemand(scratch=demand.scratch)
        except (MissingLibrary, TooLarge):
            raise
        except InputError as error:
            if not skip_failed or not path.exists():
                raise
            outcomes[path] = str(error)
    ensemble = join_members(outcomes, skip_failed)
    return replace(ensemble, disposable=True, scratch=demand.scratch)


def _refuse_repeats(paths: Sequence[Path]) -> None:
    counts = Counter(path.resolve() for path in paths)
    path, count = counts.most_common(1)[0]
    if count > 1:
        raise InputError(f"{path}: is given {count} times")


def _read_member(path: Path, demand: MemoryDemand) -> xr.Dataset:
    member = format_of(path).read(path, demand)
    check_memory(member, path, demand)  # a format without a header has not checked it yet
    if demand.scratch:
        return out_of_memory(member, demand.scratch)
    return member


def join_members(
    outcomes: Mapping[Path, xr.Dataset | str], skip_failed: bool = False, fields_apart: bool = False
) -> LoadedEnsemble:
    """Join the Datasets of several files into one ensemble.

    Args:
        outcomes: For each file, its Dataset or the reason why it has none.
        skip_failed: Whether a file on another grid or in other units is noted as unread, and not refused.
        fields_apart: Whether each member gets its own copy even of a field that is equal in all of them.
    """
    paths = list(outcomes)
    faults: dict[Path, str] = {}
    members: dict[Path, xr.Dataset] = {}
    for path, outcome in outcomes.items():
        if isinstance(outcome, str):
            faults[path] = outcome
        else:
            members[path] = _with_time_coordinate(outcome)
    if not members:
        raise InputError(faults[paths[0]])

    # All are compared with a typical member, so that the odd one out is blamed even if it comes first.
    reference_path = most_typical(members)
    reference = members[reference_path]
    dimension = member_dimension(reference, reference_path)
    for path, member in members.items():
        mismatch = _mismatch(member, reference, reference_path, dimension)
        if mismatch is not None:
            faults[path] = f"{path}: {mismatch}"
            if not skip_failed:
                raise InputError(faults[path])

    usable = [None if path in faults else members[path] for path in paths]
    dataset, recoded = concatenate_members(usable, reference, dimension, fields_apart)

    member_paths = []
    for path, usable_member in zip(paths, usable, strict=True):
        if dimension and usable_member is not None:
            member_paths += [path] * usable_member.sizes[dimension]
        else:
            member_paths.append(path)
    unread = {index: faults[path] for index, path in enumerate(member_paths) if path in faults}
    return LoadedEnsemble(dataset, f"{paths[0]} to {paths[-1]}", member_paths, unread, recoded)


def _with_time_coordinate(member: xr.Dataset) -> xr.Dataset:
    """Turn a time that is only an attribute into a coordinate, as only variables are joined."""
    if "time" in member.variables or "time" in member.dims:
        return member
    time = member.attrs.get("time")
    if isinstance(time, float | np.floating):
        return member.assign_coords(time=time)
    return member


def _mismatch(
    member: xr.Dataset, reference: xr.Dataset, reference_path: Path, dimension: str | None
) -> str | None:
    """Say why a member cannot be joined with the reference, or return None if it can."""
    difference = grid_difference(reference, member, dimension)
    if difference is not None:
        return f"is not on the same grid as {reference_path}: {difference}"
    difference = unit_difference(reference, member)
    if difference is not None:
        return f"{difference} as in {reference_path}; write all members in the same units"
    return None
