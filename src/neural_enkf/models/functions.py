"""A model that is two Python functions, `start` and `advance`."""

import hashlib
import inspect
import sys
import traceback
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.models.protocol import Failure, Model, OnStart, State, Step, judge
from neural_enkf.models.settings import Functions
from neural_enkf.network.naming import load

ARGUMENTS = {"start": ("parameters",), "advance": ("state", "t0", "t1", "parameters")}


def _from_file(path: Path, name: str) -> Any:
    """As a script may, it can import the files beside it."""
    sys.path.insert(0, folder := str(path.parent))
    try:
        return load(f"{path}:{name}")
    except Exception as error:  # the user's code may raise anything
        cause = "".join(traceback.format_exception_only(error)).strip()
        raise InputError(f"{path}: the function {name} cannot be loaded: {cause}") from error
    finally:
        sys.path.remove(folder)


class PythonModel(Model):
    def __init__(self, settings: Functions, folder: Path, source: object, logs: Path | None) -> None:
        super().__init__(logs, settings.retries)
        self.file = folder / settings.python if settings.python else None
        self.place = self.file or f"{source}: model"
        self.functions = {
            name: _from_file(self.file, name) if self.file else getattr(settings, name) for name in ARGUMENTS
        }
        for name, arguments in ARGUMENTS.items():
            try:
                inspect.signature(self.functions[name]).bind(*arguments)
            except TypeError:
                raise InputError(f"{self.place}: {name} must take ({', '.join(arguments)})") from None

    def _call(self, name: str, *arguments: Any) -> xr.Dataset:
        try:
            state = self.functions[name](*arguments)
        except Exception as error:
            raise Failure(f"{name} raised {type(error).__name__}: {error}", traceback.format_exc()) from error
        if not isinstance(state, xr.Dataset):
            raise InputError(f"{self.place}: {name} must return a Dataset, and gave a {type(state).__name__}")
        return state.copy(deep=True)  # it may use its arrays again, for the next member

    def advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        first = state.dataset.copy(deep=True) if state else self._call("start", dict(step.parameters))
        if on_start:
            on_start(lambda: first)
        last = self._call("advance", first, step.start, step.end, dict(step.parameters))
        judge(last, step)
        return State(last)

    def prepare(self, first: Step) -> str:
        """A function's source does not show the values that it uses, as a notebook's globals. A step does."""
        if self.file or isinstance(state := self.attempt(first, None), str):
            return ""
        values = (
            np.asarray(array).astype(str if array.dtype == object else array.dtype)
            for array in state.dataset.values()
        )
        return hashlib.sha256(b"".join(array.tobytes() for array in values)).hexdigest()[:16]
