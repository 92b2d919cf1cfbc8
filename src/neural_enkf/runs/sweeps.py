"""A sweep is some cycles in a row. Its checkpoints hold their records, and the members after the last."""

import time
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from neural_enkf.models.protocol import State
from neural_enkf.runs.checkpoints import Checkpoints
from neural_enkf.runs.members import Members
from neural_enkf.support.parallel import BackgroundTasks

MOST_UNSAVED_BYTES = 1 << 25  # of the members' states

Forget = Callable[[Iterable[State]], None]


class Sweep:
    """Picks up whatever an earlier try has saved under the same name.

    Records are saved in batches, each named after its last cycle.

    Args:
        checkpoints: Where it is saved.
        name: Tells its files from those of the run's other sweeps.
        first: Its first cycle.

    Attributes:
        done: The last cycle that need not be run again.
        members: The members after that cycle, or None if it has none yet.
        was_extended: Whether `extending` has been called, so that it is more than what an earlier try left.
    """

    def __init__(self, checkpoints: Checkpoints, name: str, first: int = 1) -> None:
        self.checkpoints = checkpoints
        self.name = name
        self.first = first
        self.done = first - 1
        self.members: Members | None = None
        self.was_extended = False
        self._batch_ends: list[int] = []
        self._is_broken = False
        self._last_read: tuple[int, list[Any]] = (0, [])
        for end in reversed(checkpoints.numbers(f"members-{name}")):
            saved = checkpoints.read(self._key("members", end))
            if all(checkpoints.has(self._key("cycle", batch)) for batch in saved["batch_ends"]):
                self.done = end
                self.members = saved["members"]
                self._batch_ends = saved["batch_ends"]
                break

    def record(self, cycle: int) -> Any:
        """Return the saved record of one cycle."""
        end = self._batch_ends[bisect_left(self._batch_ends, cycle)]
        if self._last_read[0] != end:
            self._last_read = (end, self.checkpoints.read(self._key("cycle", end)))
        return self._last_read[1][cycle - end - 1]

    def records(self) -> Iterator[Any]:
        """Yield all saved records. Only one batch is in memory at a time."""
        for end in self._batch_ends:
            yield from self.checkpoints.read(self._key("cycle", end))

    @contextmanager
    def extending(
        self, forget: Forget, threads: int = 1, seconds_unsaved: float = 0
    ) -> Iterator[Callable[[Any, Members, Iterable[State]], None]]:
        """Yield the function that adds a cycle. All that was added is saved at the end, after an error too.

        The function takes the cycle's record, the members after it, and states that are needed no longer.

        Args:
            forget: Is handed those states, once no checkpoint leads to them.
            threads: With more than one, checkpoints are written in the background.
            seconds_unsaved: Cycles that take less time than this are saved together.
        """
        unsaved = _Unsaved()
        self.was_extended = True

        def add(record: Any, members: Members, spent: Iterable[State]) -> None:
            self.done += 1
            self.members = members
            unsaved.records.append(record)
            unsaved.spent += spent
            unsaved.bytes += len(members.states) * members.states[0].nbytes
            if time.monotonic() - unsaved.since >= seconds_unsaved or unsaved.bytes > MOST_UNSAVED_BYTES:
                self._save(unsaved, forget, tasks)

        with BackgroundTasks(threads) as tasks:
            try:
                yield add
            finally:
                self._save(unsaved, forget, tasks)

    def discard(self, forget: Forget) -> None:
        """Remove a sweep that a later one has replaced, and hand its last states to `forget`."""
        if self.members:
            forget(self.members.states)
        for kind in ("members", "cycle"):
            for number in self.checkpoints.numbers(f"{kind}-{self.name}"):
                self.checkpoints.remove(self._key(kind, number))

    def _save(self, unsaved: "_Unsaved", forget: Forget, tasks: BackgroundTasks) -> None:
        records, spent = unsaved.take()
        if not records:
            return
        self._batch_ends = [*self._batch_ends, self.done]
        tasks.submit(self._write, records, self.members, self._batch_ends, partial(forget, spent))

    def _write(
        self, records: list[Any], members: Members, batch_ends: list[int], forget_spent: Callable[[], None]
    ) -> None:
        """Nothing that the last checkpoint needs is removed before the new one is whole."""
        if self._is_broken:  # an earlier write has failed, and this one was queued behind it
            return
        self._is_broken = True
        end = batch_ends[-1]
        self.checkpoints.save(self._key("cycle", end), records)
        self.checkpoints.save(self._key("members", end), {"members": members, "batch_ends": batch_ends})
        self._is_broken = False
        if len(batch_ends) > 1:
            self.checkpoints.remove(self._key("members", batch_ends[-2]))
        forget_spent()

    def _key(self, kind: str, cycle: int) -> str:
        return f"{kind}-{self.name}{cycle:04d}"


class _Unsaved:
    """The cycles since the last checkpoint."""

    def __init__(self) -> None:
        self.records: list[Any] = []
        self.spent: list[State] = []
        self.bytes = 0
        self.since = time.monotonic()

    def take(self) -> tuple[list[Any], list[State]]:
        """Return the records and the spent states, and start afresh."""
        taken = (self.records, self.spent)
        self.records = []
        self.spent = []
        self.bytes = 0
        self.since = time.monotonic()
        return taken
