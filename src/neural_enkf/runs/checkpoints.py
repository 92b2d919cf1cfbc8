"""What a run has done so far, so that an interrupted one resumes."""

import json
import logging
import shutil
from contextlib import suppress
from dataclasses import is_dataclass
from itertools import count
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import xarray as xr
from numpy.lib.format import read_array, write_array

from neural_enkf.ensembles.formats.conventions import PACKING
from neural_enkf.errors import InputError
from neural_enkf.support.atomic import atomic_path

log = logging.getLogger(__name__)
KINDS = ("cycle", "members", "pass")  # with which the files' names begin
NOTICE = "run.json"  # with which another process can read them


class Checkpoints:
    """Values by name; in memory, with no folder. Besides plain data, they may hold xarray's and the `types`.

    They are not pickled, since reading a pickle runs whatever its file says.
    """

    def __init__(self, run_folder: Path | None, fingerprint: str, types: tuple[type, ...]) -> None:
        self.folder, self.fingerprint = run_folder and run_folder / "checkpoints", fingerprint
        self.types, self._held = (
            {kind.__name__: kind for kind in (*types, xr.Variable, xr.Dataset)},
            dict[str, Any](),
        )

    def save(self, name: str, value: Any) -> None:
        if not self.folder:
            self._held[name] = value
            return
        arrays: list[np.ndarray] = []
        outline = json.dumps(value, default=lambda part: self._outline(part, arrays))
        with atomic_path(self.folder / f"{name}.npz") as partial, ZipFile(partial, "w") as archive:
            archive.writestr("label", f"{self.fingerprint} {name}")
            archive.writestr("outline", outline)
            with archive.open("arrays", "w", force_zip64=True) as stream:
                for array in arrays:
                    write_array(stream, array, allow_pickle=False)

    def _outline(self, part: Any, arrays: list[np.ndarray]) -> dict[str, Any]:
        if isinstance(part, np.ndarray | np.generic | bytes):
            array = np.asarray(part)
            arrays.append(np.array(array.tolist()) if array.dtype == object else array)
            if arrays[-1].dtype != object:
                return {"@": "array" if isinstance(part, np.ndarray) else "number"}
        if isinstance(part, xr.Variable):
            encoding = {
                k: str(v) if k == "dtype" else v for k, v in part.encoding.items() if k in (*PACKING, "dtype")
            }
            return {
                "@": "Variable",
                "dims": part.dims,
                "data": part.values,
                "attrs": part.attrs,
                "encoding": encoding,
            }
        if isinstance(part, xr.Dataset):
            fields, coords = ({name: part.variables[name] for name in names} for names in (part, part.coords))
            return {"@": "Dataset", "data_vars": fields, "coords": coords, "attrs": part.attrs}
        if is_dataclass(part) and type(part).__name__ in self.types:
            return {"@": type(part).__name__, **vars(part)}
        raise InputError(
            f"a state holds a {type(part).__name__}, which no checkpoint can; use numbers and text"
        )

    def read(self, name: str) -> Any:
        if not self.folder:
            return self._held[name]
        # The archive's checksums are verified as it is read.
        with ZipFile(self.folder / f"{name}.npz") as archive, archive.open("arrays") as stream:
            if archive.read("label").decode() != f"{self.fingerprint} {name}":
                raise InputError("comes from other settings or other code")

            def built(keys: dict[str, Any]) -> Any:
                if (kind := keys.pop("@", None)) in ("array", "number"):
                    return read_array(stream)[... if kind == "array" else ()]
                return self.types[kind](**keys) if kind else keys

            return json.loads(archive.read("outline"), object_hook=built)

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.npz").exists() if self.folder else name in self._held

    @property
    def is_empty(self) -> bool:
        return not (self._held or self._files())

    def open(self, label: str) -> None:
        """`label` is a further part of the fingerprint. If one cannot be used, all are set aside."""
        self.fingerprint += label
        for path in sorted(self._files()):
            try:
                self.read(path.stem)
            except Exception as error:  # damage can surface as almost any error of zipfile's or numpy's
                self._set_aside(f"{path} {error if isinstance(error, InputError) else 'is damaged'}")
                return

    def _files(self, start: str = "") -> list[Path]:
        """What runs wrote, and nothing else that the folder may hold."""
        return (
            [path for kind in KINDS for path in self.folder.glob(f"{start}{kind}-*.npz")]
            if self.folder
            else []
        )

    def _set_aside(self, cause: str) -> None:
        assert self.folder
        folders = (self.folder.with_name(f"checkpoints-set-aside-{n}") for n in count(1))
        (aside := next(folder for folder in folders if not folder.exists())).mkdir()
        for path in self._files():
            shutil.move(path, aside)
        log.warning("%s; the checkpoints are set aside in %s", cause, aside)

    def remove(self, name: str) -> None:
        self._held.pop(name, None)
        if self.folder:
            (self.folder / f"{name}.npz").unlink(missing_ok=True)

    def clear(self) -> None:
        for path in [*self._files(), *self._files(".")]:
            path.unlink(missing_ok=True)
        if self.folder:
            (self.folder / NOTICE).unlink(missing_ok=True)
            with suppress(OSError):
                self.folder.rmdir()
