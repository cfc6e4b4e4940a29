"""Requests that wait, and the first-come, first-served line of those that are alike."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import msgspec

from binance_orders._governor.ledger import Ledger, Ticket
from binance_orders._wire.endpoints import Cost, Endpoint
from binance_orders.errors import NotSent

if TYPE_CHECKING:
    from binance_orders._governor.seat import Seat


class Waiter(msgspec.Struct, eq=False):
    """A request that wants a ticket. Five that name the same `batch` endpoint may be granted one together."""

    endpoint: Endpoint
    lane: int
    deadline: float
    batch: Endpoint | None = None
    eager: bool = False  # form batches even without pressure
    linger_until: float = 0.0  # under pressure, wait for company until then
    seq: int = 0  # place in the queue; a retry keeps it
    line: Line | None = None  # set while it waits there
    active: bool = False  # enqueued, and not yet granted, refused or removed

    def granted(self, group: Sequence[Self], ticket: Ticket) -> None:
        """Called on the first of a group, which must then settle or refund the ticket."""
        raise NotImplementedError

    def refused(self, error: NotSent) -> None:
        """Called instead of `granted`."""
        raise NotImplementedError


class Line:
    """The waiters of one client with one lane and cost. Removal is lazy, so every step is O(log n)."""

    def __init__(self, seat: Seat, ledger: Ledger, first: Waiter) -> None:
        self.seat = seat
        self.ledger = ledger
        self.lane = first.lane
        self.cost: Cost = first.endpoint.cost
        self.size = 0
        self._by_arrival: list[tuple[float, int, Waiter]] = []
        self._by_deadline: list[tuple[float, int, Waiter]] = []

    def add(self, waiter: Waiter) -> None:
        """Put a waiter in its place."""
        waiter.line = self
        self._count(1)
        heapq.heappush(self._by_arrival, (waiter.seq, id(waiter), waiter))
        heapq.heappush(self._by_deadline, (waiter.deadline, id(waiter), waiter))

    def remove(self, waiter: Waiter) -> None:
        """Take a waiter out."""
        waiter.line = None
        self._count(-1)
        for heap in (self._by_arrival, self._by_deadline):
            if len(heap) > 2 * self.size + 64:
                heap[:] = sorted({entry for entry in heap if entry[2].line is self})

    def head(self) -> Waiter:
        """The first to have come. The line must not be empty."""
        return self._top(self._by_arrival)

    def most_urgent(self) -> Waiter:
        """The one with the nearest deadline. The line must not be empty."""
        return self._top(self._by_deadline)

    def next_deadline(self) -> float:
        """When the next waiter runs out of time."""
        return self.most_urgent().deadline if self.size else math.inf

    def _top(self, heap: list[tuple[float, int, Waiter]]) -> Waiter:
        while heap[0][2].line is not self:
            heapq.heappop(heap)
        return heap[0][2]

    def _count(self, change: int) -> None:
        self.size += change
        for bucket, cost in zip(self.ledger.buckets, self.cost.documented, strict=True):
            bucket.queued[self.lane] += change * cost
