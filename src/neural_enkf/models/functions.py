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
from neural_enkf.sensors.snapshots import Snapshots
from neural_enkf.support.user_code import load

BYTES_AT_ONCE = 1 << 25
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
    has_clock = False

    def __init__(self, settings: Functions, folder: Path, source: object, logs: Path | None) -> None:
        super().__init__(logs, settings.retries)
        self.file = folder / settings.python if settings.python else None
        self._placed: Snapshots | None = None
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
        return state

    def advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        # Copies, because the functions may change a state, and may use its arrays again for the next member.
        now = (state.dataset if state else self._call("start", dict(step.parameters))).copy(deep=True)
        if on_start:
            on_start(lambda: now)
        times, samples, waiting = [step.start, *(step.stops or [step.end])], [], []
        for index, time in enumerate(times):
            if index:
                now = self._call("advance", now, times[index - 1], time, dict(step.parameters))
            if step.stops and (index or state):  # a first state may lack what the sensors read
                sensors = self._sensors(now, step._replace(end=time) if index else None)
                waiting.append(
                    {name: now.variables[name].values.copy() for name in sensors.problem.layout.sites}
                )
                if len(waiting) * now.nbytes > BYTES_AT_ONCE or time == step.end:
                    samples.append(sensors.read_series(waiting))
                    waiting = []
        judge(now, step)
        if samples and not np.isfinite(np.concatenate(samples)).all():
            raise Failure("its state was NaN or infinite at a sensor")
        return State(
            now.copy(deep=True),
            samples=(np.array(times[not state :]), np.concatenate(samples)) if samples else None,
        )

    def _sensors(self, state: xr.Dataset, unjudged: Step | None) -> Snapshots:
        if self._placed is None:
            if unjudged:
                judge(state, unjudged)
            self._placed = self.sensors_in(state)
        return self._placed

    def prepare(self, first: Step) -> str:
        """A function's source does not show the values that it uses, as a notebook's globals. A step does."""
        if self.file or isinstance(state := self.attempt(first, None), str):
            return ""
        values = (
            np.asarray(array).astype(str if array.dtype == object else array.dtype)
            for array in state.dataset.values()
        )
        return hashlib.sha256(b"".join(array.tobytes() for array in values)).hexdigest()[:16]
