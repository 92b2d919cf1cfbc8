"""Fit the chain as the tree that it is: any member whose parent is done may start."""

import heapq
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Lock
from typing import Generic, TypeVar

from neural_enkf.methods.chains.chain import NO_PARENT, Chain

Result = TypeVar("Result")


class Tree(Generic[Result]):
    """With several threads, works ahead from the moment that it is made.

    A result depends only on its member and its parent's result, and so not on the threads.
    """

    def __init__(self, chain: Chain, work: Callable[[int, Result | None], Result], threads: int) -> None:
        self.parent_of = dict(zip(chain.order.tolist(), chain.parents.tolist(), strict=True))
        self.work = work
        self.results: dict[int, Future[Result]] = {member: Future() for member in self.parent_of}
        self.height = dict.fromkeys([NO_PARENT, *self.parent_of], 0)
        for member, parent in reversed(self.parent_of.items()):
            self.height[parent] = max(self.height[parent], self.height[member] + 1)
        self.ready: list[tuple[int, int]] = []
        self.lock = Lock()
        self.pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self._release_children(NO_PARENT)

    def result(self, member: int) -> Result:
        """Ask in the chain's order."""
        if not self.pool:
            self._do(member)
        return self.results[member].result()

    def close(self) -> None:
        with self.lock:
            if self.pool:
                self.pool.shutdown(wait=False, cancel_futures=True)
            self.pool = None

    def _release_children(self, parent: int) -> None:
        with self.lock:
            for child, its_parent in self.parent_of.items():
                if self.pool and its_parent == parent:
                    # Long branches go first, or one thread would finish them while the others idle.
                    heapq.heappush(self.ready, (-self.height[child], child))
                    self.pool.submit(self._do_most_urgent)

    def _do_most_urgent(self) -> None:
        with self.lock:
            _, member = heapq.heappop(self.ready)
        self._do(member)

    def _do(self, member: int) -> None:
        parent = self.parent_of[member]
        try:
            start = None if parent == NO_PARENT else self.results[parent].result()
            self.results[member].set_result(self.work(member, start))
        except Exception as error:
            self.results[member].set_exception(error)
        self._release_children(member)
