"""An ensemble on disk, in one file or in a file or a case per member, as one Dataset."""

import os
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from neural_enkf.ensembles.formats.conventions import (
    PACKING,
    RANGE,
    is_real,
    marks_members,
    member_dimension,
    unpacked,
)
from neural_enkf.ensembles.formats.limits import ONLY_READING, Demand, TooLarge, check_memory
from neural_enkf.ensembles.formats.protocol import format_of
from neural_enkf.ensembles.streaming.chunks import out_of_memory
from neural_enkf.ensembles.streaming.scratch import Scratch
from neural_enkf.errors import InputError
from neural_enkf.support.extras import MissingLibrary
from neural_enkf.support.units import conversion


@dataclass(frozen=True)
class LoadedEnsemble:
    dataset: xr.Dataset
    source: str = "forecast"  # its name in messages
    paths: Sequence[Path] = ()  # each member's file, if there are several files
    unread: Mapping[int, str] = field(default_factory=dict)  # the members that are only NaN here, and why
    recoded: Sequence[str] = ()  # the variables that the files pack differently, and that are unpacked here
    disposable: bool = False  # the analysis may overwrite the Dataset's values
    scratch: Scratch | None = None  # where the analysis keeps its arrays, if not in memory


def relative_names(paths: Sequence[Path]) -> list[Path]:
    """As short as keeps them apart: run1/state.nc beside run2/state.nc."""
    paths = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 - a link keeps its own name
    if len({path.name for path in paths}) == len(set(paths)):
        return [Path(path.name) for path in paths]
    return [path.relative_to(os.path.commonpath([path.parent for path in paths])) for path in paths]


def read_ensemble(
    paths: Sequence[Path], skip_failed: bool = False, demand: Demand = ONLY_READING
) -> LoadedEnsemble:
    path, times = Counter(path.resolve() for path in paths).most_common(1)[0]
    if times > 1:
        raise InputError(f"{path}: is given {times} times")
    if len(paths) == 1:
        return LoadedEnsemble(
            format_of(paths[0]).read(paths[0], demand), str(paths[0]), disposable=True, scratch=demand.scratch
        )

    outcomes: dict[Path, xr.Dataset | str] = {}
    pending = demand._replace(files=len(paths))
    for path in paths:
        try:
            member = format_of(path).read(path, pending)
            check_memory(member, path, pending)
            outcomes[path] = out_of_memory(member, demand.scratch) if demand.scratch else member
            pending = Demand(scratch=demand.scratch)  # the first file has spoken for all
        except InputError as error:
            if not skip_failed or isinstance(error, MissingLibrary | TooLarge) or not path.exists():
                raise
            outcomes[path] = str(error)
    return replace(join_members(outcomes, skip_failed), disposable=True, scratch=demand.scratch)


def join_members(
    outcomes: Mapping[Path, xr.Dataset | str], skip_failed: bool = False, fields_apart: bool = False
) -> LoadedEnsemble:
    """From each file's content, or why it has none. `fields_apart` gives even equal fields to each member."""
    paths = list(outcomes)
    faults = {path: outcome for path, outcome in outcomes.items() if isinstance(outcome, str)}
    members = {
        path: _with_time(outcome) for path, outcome in outcomes.items() if not isinstance(outcome, str)
    }
    if not members:
        raise InputError(faults[paths[0]])

    # The odd one out is to blame, even if it comes first.
    outlines = {path: _outline(member, path) for path, member in members.items()}
    usual = Counter(outlines.values()).most_common(1)[0][0]
    model = next(path for path, outline in outlines.items() if outline == usual)
    dimension = member_dimension(members[model], model)
    for path, member in members.items():
        if difference := _difference(members[model], member, dimension):
            faults[path] = f"{path}: is not on the same grid as {model}: {difference}"
        elif difference := _unit_difference(members[model], member):
            faults[path] = f"{path}: {difference} as in {model}; write all members in the same units"
        if difference and not skip_failed:
            raise InputError(faults[path])

    sound = [None if path in faults else members[path] for path in paths]
    counts = [member.sizes[dimension] if dimension and member is not None else 1 for member in sound]
    dataset, recoded = _joined(sound, members[model], dimension, fields_apart)
    each = [path for path, count in zip(paths, counts, strict=True) for _ in range(count)]
    unread = {index: faults[path] for index, path in enumerate(each) if path in faults}
    return LoadedEnsemble(dataset, f"{paths[0]} to {paths[-1]}", each, unread, recoded)


def _with_time(member: xr.Dataset) -> xr.Dataset:
    """Only variables are joined, so a time that is an attribute becomes one."""
    time = member.attrs.get("time")
    is_new = "time" not in member.variables and "time" not in member.dims
    return member.assign_coords(time=time) if is_new and isinstance(time, float | np.floating) else member


def _outline(member: xr.Dataset, path: Path) -> str:
    along = member_dimension(member, path)
    return repr([
        (name, [size for d, size in v.sizes.items() if d != along], v.attrs.get("units"))
        for name, v in sorted(member.variables.items(), key=lambda item: str(item[0]))
    ])  # fmt: skip


def _difference(model: xr.Dataset, other: xr.Dataset, member: str | None) -> str | None:
    if odd := set(model.variables) ^ set(other.variables):
        return f"only one of them has {', '.join(sorted(map(str, odd)))}"
    for name, ours in model.variables.items():
        theirs = other.variables[name]
        shape, found = (
            [(d, n if d != member else "any") for d, n in v.sizes.items()] for v in (ours, theirs)
        )
        if shape != found:
            return f"{name} has the shape {dict(found)}, not {dict(shape)}"
        is_place = name in model.coords and member not in ours.dims and ours.size > 1
        if is_place and not _nearly_equal(ours.values, theirs.values) and not ours.equals(theirs):
            return f"its coordinate {name} differs"
    return None


def _nearly_equal(first: np.ndarray, second: np.ndarray) -> bool:
    numeric = first.dtype.kind == second.dtype.kind == "f"
    return numeric and bool(np.abs(first - second).max() <= 1e-6 * np.ptp(first))


def _unit_difference(model: xr.Dataset, other: xr.Dataset) -> str | None:
    for name, variable in model.variables.items():
        ours, theirs = (str(v.attrs.get("units", "")) for v in (variable, other.variables[name]))
        if ours and theirs and not np.allclose(conversion(theirs, ours) or (0, 0), (1, 0), atol=0):
            return f"{name} is in {theirs}, and not in {ours}"
    return None


def _joined(
    members: list[xr.Dataset | None], model: xr.Dataset, dimension: str | None, fields_apart: bool
) -> tuple[xr.Dataset, list[str]]:
    labels = [str(name) for name, v in model.variables.items() if marks_members(model, name) and not v.ndim]
    dimension = dimension or (labels[0] if labels else "member")
    variables, recoded = dict[Hashable, xr.Variable](), []
    for name, first in model.variables.items():
        parts = [None if member is None else member.variables[name] for member in members]
        present = [part for part in parts if part is not None]
        codes = {
            repr([part.dtype.kind, *(part.attrs.get(key) for key in (*PACKING, *RANGE))]) for part in present
        }
        is_grid = name in model.coords and first.size > 1
        is_field = fields_apart and first.size > 1 and is_real(first)
        is_shared = is_grid or (not is_field and len(codes) == 1 and all(map(first.equals, present)))
        if is_shared and dimension not in (name, *first.dims):
            variables[name] = first
            continue
        if len(codes) > 1 and any(map(is_real, present)):
            parts, first = [None if part is None else unpacked(part) for part in parts], unpacked(first)
            recoded.append(str(name))
        blank = first.isel({dimension: [0]}, missing_dims="ignore")
        blank = xr.full_like(blank, np.nan) if blank.dtype.kind == "f" else blank
        variables[name] = xr.Variable.concat([blank if part is None else part for part in parts], dimension)
        variables[name].attrs = first.attrs
    joined = xr.Dataset(variables, attrs=model.attrs).set_coords(list(model.coords))
    if dimension not in joined.dims:
        joined = joined.assign_coords({dimension: np.arange(len(members))})
    return joined, recoded
