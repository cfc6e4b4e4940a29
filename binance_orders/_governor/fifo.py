"""Requests that wait, and the first-in, first-out list of those that are alike."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import msgspec

from binance_orders._governor.budget import AccountBudget, Permit
from binance_orders._governor.deposits import Book, Deposits
from binance_orders._wire.endpoints import Cost, Endpoint
from binance_orders.errors import NotSent


class QueuedRequest(msgspec.Struct, eq=False):
    """A request that wants a permit. Those with the same `batch` and `kind` may be granted one together."""

    endpoint: Endpoint
    lane: int
    deadline: float
    batch: Endpoint | None = None
    eager: bool = False  # form batches even without pressure
    lingers_from: float = 0.0  # if set, under pressure it waits a moment for company
    symbol: str | None = None  # a client's symbols take turns
    kind: object = None
    books: tuple[Book, ...] = ()  # one for each order that it places and that can rest
    seq: tuple[float, int] = (0, 0)  # its turn, then its arrival; a retry keeps them
    fifo: Fifo | None = None  # set while it waits there
    active: bool = False  # enqueued, and not yet granted, refused or removed

    def granted(self, group: Sequence[Self], permit: Permit) -> None:
        """Called on the first of a group, which must then settle or refund the permit."""
        raise NotImplementedError

    def refused(self, error: NotSent) -> None:
        """Called instead of `granted`."""
        raise NotImplementedError


class Spender(Protocol):
    """What the queue needs of the client whose request waits."""

    budget: AccountBudget
    deposits: Deposits
    on_throttled: Callable[[QueuedRequest], None] | None

    def is_full(self, lane: int) -> bool: ...

    def held_until(self, fifo: Fifo) -> float: ...

    def staler_elsewhere(self, request: QueuedRequest) -> int: ...

    def admit(self, group: list[QueuedRequest], permit: Permit) -> None: ...


class Fifo:
    """The requests of one client with one lane and cost. Removal is lazy, so every step is O(log n)."""

    def __init__(self, spender: Spender, first: QueuedRequest) -> None:
        self.spender = spender
        self.budget = spender.budget
        self.lane = first.lane
        self.cost: Cost = first.endpoint.cost
        self.size = 0
        self._by_arrival: list[tuple[Any, int, QueuedRequest]] = []
        self._by_deadline: list[tuple[float, int, QueuedRequest]] = []

    def add(self, request: QueuedRequest) -> None:
        """Put a request in its place."""
        request.fifo = self
        self._count(1)
        heapq.heappush(self._by_arrival, (request.seq, id(request), request))
        heapq.heappush(self._by_deadline, (request.deadline, id(request), request))

    def remove(self, request: QueuedRequest) -> None:
        """Take a request out."""
        request.fifo = None
        self._count(-1)
        for heap in (self._by_arrival, self._by_deadline):
            if len(heap) > 2 * self.size + 64:
                heap[:] = sorted({entry for entry in heap if entry[2].fifo is self})

    def head(self) -> QueuedRequest:
        """The one whose turn is first. The fifo must not be empty."""
        return self._top(self._by_arrival)

    def first(self, count: int) -> list[QueuedRequest]:
        """Up to this many, in turn."""
        heap, entries = self._by_arrival, dict[int, tuple[Any, int, QueuedRequest]]()
        while len(entries) < min(count, self.size):
            self._top(heap)
            entry = heapq.heappop(heap)
            entries[entry[1]] = entry  # one that left and came back is there twice
        for entry in entries.values():
            heapq.heappush(heap, entry)
        return [entry[2] for entry in entries.values()]

    def most_urgent(self) -> QueuedRequest:
        """The one with the nearest deadline. The fifo must not be empty."""
        return self._top(self._by_deadline)

    def next_deadline(self) -> float:
        """When the next request runs out of time."""
        return self.most_urgent().deadline if self.size else math.inf

    def _top(self, heap: list[tuple[Any, int, QueuedRequest]]) -> QueuedRequest:
        while heap[0][2].fifo is not self:
            heapq.heappop(heap)
        return heap[0][2]

    def _count(self, change: int) -> None:
        self.size += change
        for bucket, cost in zip(self.budget.buckets, self.cost.documented, strict=True):
            bucket.queued[self.lane] += change * cost
