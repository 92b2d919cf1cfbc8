"""Work along a chain as the tree that it is: any member whose parent is done may start."""

import heapq
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Lock
from typing import Generic, TypeVar

from neural_enkf.methods.chains.chain import NO_PARENT, Chain

Result = TypeVar("Result")


class Tree(Generic[Result]):
    """A result for each member, computed from its parent's result.

    A result depends on nothing else, and so not on the number of threads.

    Args:
        chain: The members and their parents.
        work: Returns a member's result, given the member and its parent's result or None.
        threads: With several, the work begins as soon as the tree is made. With one, each result is
            computed when it is asked for.
    """

    def __init__(self, chain: Chain, work: Callable[[int, Result | None], Result], threads: int) -> None:
        self.parent_of = dict(zip(chain.order.tolist(), chain.parents.tolist(), strict=True))
        self.work = work
        self.results: dict[int, Future[Result]] = {member: Future() for member in self.parent_of}

        # A member's height is the length of its longest line of descendants.
        self.height = dict.fromkeys([NO_PARENT, *self.parent_of], 0)
        for member, parent in reversed(self.parent_of.items()):
            self.height[parent] = max(self.height[parent], self.height[member] + 1)

        self.ready: list[tuple[int, int]] = []  # a heap of (-height, member)
        self.lock = Lock()
        self.pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self._release_children(NO_PARENT)

    def result(self, member: int) -> Result:
        """Return a member's result, or raise what its work raised. Ask in the chain's order."""
        if self.pool is None:
            self._compute(member)
        return self.results[member].result()

    def close(self) -> None:
        """Cancel the work that has not begun."""
        with self.lock:
            if self.pool is not None:
                self.pool.shutdown(wait=False, cancel_futures=True)
            self.pool = None

    def _release_children(self, parent: int) -> None:
        with self.lock:
            if self.pool is None:
                return
            for child, its_parent in self.parent_of.items():
                if its_parent == parent:
                    # Long branches go first, or one thread would finish them while the others idle.
                    heapq.heappush(self.ready, (-self.height[child], child))
                    self.pool.submit(self._compute_most_urgent)

    def _compute_most_urgent(self) -> None:
        with self.lock:
            _, member = heapq.heappop(self.ready)
        self._compute(member)

    def _compute(self, member: int) -> None:
        parent = self.parent_of[member]
        try:
            parents_result = None if parent == NO_PARENT else self.results[parent].result()
            self.results[member].set_result(self.work(member, parents_result))
        except Exception as error:
            self.results[member].set_exception(error)
        self._release_children(member)
