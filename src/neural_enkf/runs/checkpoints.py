"""What a run has done so far, so that an interrupted one resumes."""

import json
import logging
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from itertools import count
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
import xarray as xr
from numpy.lib.format import read_array, write_array

from neural_enkf.ensembles.formats.conventions import PACKING
from neural_enkf.errors import InputError
from neural_enkf.support.atomic import atomic_path

log = logging.getLogger(__name__)
# The files' names begin with these. Each kind leads to those after it, so they are removed in this order.
KINDS = ("points", "pass", "members", "cycle")
NOTICE = "run.json"  # with which another process can read them
BYTES_AT_ONCE = 1 << 22


class Checkpoints:
    """Values by name: plain data, arrays, xarray's Variables and Datasets, and some dataclasses.

    They are not pickled, since reading a pickle runs whatever its file says.

    Args:
        run_folder: They are kept in its folder `checkpoints`. With none, they are kept in memory.
        fingerprint: That of the run. A checkpoint with another is not read.
        types: The dataclasses that they may hold.
    """

    def __init__(self, run_folder: Path | None, fingerprint: str, types: tuple[type, ...]) -> None:
        self.folder = run_folder / "checkpoints" if run_folder else None
        self.fingerprint = fingerprint
        self.types = {kind.__name__: kind for kind in types}
        self._held: dict[str, Any] = {}

    def open(self, label: str) -> None:
        """Add `label` to the fingerprint. If one of the checkpoints cannot be used, set them all aside."""
        self.fingerprint += label
        for path in sorted(self._files()):
            try:
                self.read(path.stem)
            except Exception as error:  # damage can surface as almost any error of zipfile's or numpy's
                cause = error if isinstance(error, InputError) else "is damaged"
                self._set_aside(f"{path} {cause}")
                return

    def save(self, name: str, value: Any) -> None:
        """Store a value. Its file appears whole or not at all."""
        if not self.folder:
            self._held[name] = value
            return
        encoder = _Encoder(self.types)
        outline = json.dumps(value, default=encoder.outline)
        with atomic_path(self.folder / f"{name}.npz") as partial, ZipFile(partial, "w") as archive:
            archive.writestr("label", f"{self.fingerprint} {name}")
            archive.writestr("outline", outline)
            with archive.open("arrays", "w", force_zip64=True) as stream:
                for array in encoder.arrays:
                    if _is_plain(array):
                        stream.write(array.reshape(-1).view(np.uint8).data)
                    else:
                        write_array(stream, array, allow_pickle=False)

    def read(self, name: str) -> Any:
        """Return a stored value. The archive's checksums are verified as it is read."""
        if not self.folder:
            return self._held[name]
        with ZipFile(self.folder / f"{name}.npz") as archive, archive.open("arrays") as stream:
            if archive.read("label").decode() != f"{self.fingerprint} {name}":
                raise InputError("comes from other settings or other code")
            return json.loads(archive.read("outline"), object_hook=_Decoder(self.types, stream).build)

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.npz").exists() if self.folder else name in self._held

    def numbers(self, prefix: str) -> list[int]:
        """Return the numbers, in rising order, that follow the `prefix` in a checkpoint's name."""
        names = [*self._held, *(path.stem for path in self._files())]
        matches = [re.fullmatch(re.escape(prefix) + r"(\d+)", name) for name in names]
        return sorted(int(match[1]) for match in matches if match)

    @property
    def is_empty(self) -> bool:
        return not self._held and not self._files()

    def remove(self, name: str) -> None:
        self._held.pop(name, None)
        if self.folder:
            (self.folder / f"{name}.npz").unlink(missing_ok=True)

    def clear(self) -> None:
        """Remove all checkpoints, with the hidden files of any that were written by half."""
        for path in [*self._files(), *self._files(".")]:
            path.unlink(missing_ok=True)
        if self.folder:
            (self.folder / NOTICE).unlink(missing_ok=True)
            with suppress(OSError):
                self.folder.rmdir()

    def _files(self, prefix: str = "") -> list[Path]:
        """Return the files that runs wrote, and nothing else that the folder may hold."""
        if not self.folder:
            return []
        return [path for kind in KINDS for path in self.folder.glob(f"{prefix}{kind}-*.npz")]

    def _set_aside(self, cause: str) -> None:
        assert self.folder
        candidates = (self.folder.with_name(f"checkpoints-set-aside-{number}") for number in count(1))
        aside = next(folder for folder in candidates if not folder.exists())
        aside.mkdir()
        for path in self._files():
            shutil.move(path, aside)
        log.warning("%s; the checkpoints are set aside in %s", cause, aside)


def _is_plain(array: np.ndarray) -> bool:
    """Test whether its type's name, its shape and its bytes say all. numpy's own format is much slower."""
    return array.flags.c_contiguous and array.dtype.names is None


class _Encoder:
    """Outlines what JSON cannot hold, with its kind under "@". The arrays' bytes are kept apart, in order."""

    def __init__(self, types: dict[str, type]) -> None:
        self.types = types
        self.arrays: list[np.ndarray] = []
        self._datasets: set[int] = set()

    def outline(self, part: Any) -> dict[str, Any]:
        if isinstance(part, np.ndarray | np.generic | bytes):
            array = np.asarray(part)
            if array.dtype == object:
                array = np.array(array.tolist())  # text, as pandas holds it
            if array.dtype != object:
                self.arrays.append(array)
                kind = "array" if isinstance(part, np.ndarray) else "number"
                if not _is_plain(array):
                    return {"@": kind}
                return {"@": kind, "dtype": array.dtype.str, "shape": array.shape}
        if isinstance(part, xr.Variable):
            encoding = {key: value for key, value in part.encoding.items() if key in PACKING}
            if "dtype" in part.encoding:
                encoding["dtype"] = str(part.encoding["dtype"])
            return {
                "@": "Variable",
                "dims": part.dims,
                "data": part.values,
                "attrs": part.attrs,
                "encoding": encoding,
            }
        if isinstance(part, xr.Dataset):
            return self._outline_dataset(part)
        if is_dataclass(part) and type(part).__name__ in self.types:
            return {"@": type(part).__name__} | {
                field.name: getattr(part, field.name) for field in fields(part)
            }
        raise InputError(
            f"a state holds a {type(part).__name__}, which no checkpoint can; use numbers and text"
        )

    def _outline_dataset(self, dataset: xr.Dataset) -> dict[str, Any]:
        """All members of a built-in flow share one Dataset as their form, which is stored once."""
        if id(dataset) in self._datasets:
            return {"@": "Dataset", "id": id(dataset)}
        self._datasets.add(id(dataset))
        return {
            "@": "Dataset",
            "id": id(dataset),
            "data_vars": {name: dataset.variables[name] for name in dataset.data_vars},
            "coords": {name: dataset.variables[name] for name in dataset.coords},
            "attrs": dataset.attrs,
        }


class _Decoder:
    """Builds again what `_Encoder` has outlined, and takes each array's bytes from the stream."""

    def __init__(self, types: dict[str, type], stream: IO[bytes]) -> None:
        self.types = types | {"Variable": xr.Variable}
        self.stream = stream
        self._datasets: dict[int, xr.Dataset] = {}

    def build(self, keys: dict[str, Any]) -> Any:
        kind = keys.pop("@", None)
        if kind is None:
            return keys
        if kind == "array":
            return self._array(**keys)
        if kind == "number":
            return self._array(**keys)[()]
        if kind == "Dataset":
            identity = keys.pop("id")
            if keys:
                self._datasets[identity] = xr.Dataset(**keys)
            return self._datasets[identity]
        return self.types[kind](**keys)

    def _array(self, dtype: str | None = None, shape: Sequence[int] = ()) -> np.ndarray:
        if dtype is None:
            return read_array(self.stream)
        array = np.empty(shape, dtype)
        if array.dtype.hasobject:
            raise ValueError("an array of objects")
        raw = array.reshape(-1).view(np.uint8)
        for start in range(0, raw.size, BYTES_AT_ONCE):
            piece = raw[start : start + BYTES_AT_ONCE]
            piece[:] = np.frombuffer(self.stream.read(piece.size), np.uint8).reshape(piece.shape)
        return array
