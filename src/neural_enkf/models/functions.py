"""A model that is two Python functions, `start` and `advance`."""

import hashlib
import inspect
import traceback
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from neural_enkf.errors import InputError
from neural_enkf.models.protocol import Failure, Model, OnStart, State, Step, judge
from neural_enkf.models.settings import Functions
from neural_enkf.sensors.sampler import Sampler, ShapeChanged
from neural_enkf.sensors.tables.probe_files import Samples
from neural_enkf.support.user_code import load_as_script

ARGUMENTS = {"start": ("parameters",), "advance": ("state", "t0", "t1", "parameters")}


def _from_file(path: Path, name: str) -> Any:
    """Load a function, and word whatever goes wrong."""
    try:
        return load_as_script(f"{path}:{name}")
    except Exception as error:  # the user's code may raise anything
        cause = "".join(traceback.format_exception_only(error)).strip()
        raise InputError(f"{path}: the function {name} cannot be loaded: {cause}") from error


class PythonModel(Model):
    """Calls the user's `advance` once for each span between two readings.

    Args:
        settings: They hold the two functions, or name their file.
        folder: The folder from which that file's path starts.
        source: Where the model was named, for messages.
        logs: The folder of the members' logs, or None in a run without files.
    """

    has_clock = False

    def __init__(self, settings: Functions, folder: Path, source: object, logs: Path | None) -> None:
        super().__init__(logs, settings.retries)
        self.file = folder / settings.python if settings.python else None
        self.place = self.file or f"{source}: model"
        self._has_placed_sensors = False
        self.functions = {}
        for name, arguments in ARGUMENTS.items():
            function = _from_file(self.file, name) if self.file else getattr(settings, name)
            try:
                inspect.signature(function).bind(*arguments)
            except TypeError:
                raise InputError(f"{self.place}: {name} must take ({', '.join(arguments)})") from None
            self.functions[name] = function

    def advance(self, step: Step, state: State | None, on_start: OnStart | None = None) -> State:
        first = state.dataset if state else self._call("start", dict(step.parameters))
        # Copies, because the functions may change a state, and may use its arrays again for the next member.
        now = first.copy(deep=True)
        if on_start:
            on_start(lambda: now)
        if not step.stops:
            now = self._call("advance", now, step.start, step.end, dict(step.parameters))
            judge(now, step)
            return State(now.copy(deep=True))
        if state is None and self.must_read_start:
            self._check_start(now)
        try:
            now, samples = self._advance_by_stops(now, step, state is not None or self.must_read_start)
        except ShapeChanged as error:
            raise Failure(str(error)) from error
        judge(now, step)
        if not np.isfinite(samples[1]).all():
            raise Failure("its state was NaN or infinite at a sensor")
        return State(now.copy(deep=True), samples=samples)

    def prepare(self, first: Step) -> str:
        """A function's source does not show the values that it uses, as a notebook's globals. A step does."""
        if self.file:
            return ""
        state = self.attempt(first, None)
        if isinstance(state, str):
            return ""
        digest = hashlib.sha256()
        for array in state.dataset.values():
            values = np.asarray(array)
            digest.update((values.astype(str) if values.dtype == object else values).tobytes())
        return digest.hexdigest()[:16]

    def _check_start(self, first: xr.Dataset) -> None:
        """Refuse a first state that lacks what the sensors read, since a decay counts from their values."""
        try:
            self.sensors_in(first)
        except InputError as error:
            raise InputError(f"{error}. With a decay_time, start must give all that is observed") from error

    def _advance_by_stops(self, now: xr.Dataset, step: Step, reads_start: bool) -> tuple[xr.Dataset, Samples]:
        """Go from stop to stop. The state from `start` may lack what is observed, so it is seldom read."""
        sampler = None
        times = list(step.stops)
        if reads_start:
            sampler = self._new_sampler(step, now)
            sampler.add(now)
            times.insert(0, step.start)
        for start, end in pairwise([step.start, *step.stops]):
            now = self._call("advance", now, start, end, dict(step.parameters))
            if sampler is None:
                if not self._has_placed_sensors:  # a broken state must not decide where the sensors stand
                    judge(now, step._replace(end=end))
                sampler = self._new_sampler(step, now)
            sampler.add(now)
        assert sampler is not None
        return now, (np.array(times), sampler.samples())

    def _new_sampler(self, step: Step, state: xr.Dataset) -> Sampler:
        sampler = Sampler(self.reader_for(step, state))
        self._has_placed_sensors = True
        return sampler

    def _call(self, name: str, *arguments: Any) -> xr.Dataset:
        try:
            state = self.functions[name](*arguments)
        except Exception as error:
            raise Failure(f"{name} raised {type(error).__name__}: {error}", traceback.format_exc()) from error
        if not isinstance(state, xr.Dataset):
            raise InputError(f"{self.place}: {name} must return a Dataset, and gave a {type(state).__name__}")
        return state
