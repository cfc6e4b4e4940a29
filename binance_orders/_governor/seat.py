"""One client's handle on a governor."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from typing import Self

from binance_orders._governor.bucket import WeightBucket
from binance_orders._governor.ledger import Ledger, Readings, Ticket
from binance_orders._governor.line import Line, Waiter
from binance_orders._governor.queue import Queue
from binance_orders._model.limits import Budget
from binance_orders._wire.endpoints import WEIGHT, Endpoint
from binance_orders.errors import ClientClosed, NotSent

# Requests in flight per client, by lane. The connection pool has no limit of its own, so that every
# wait happens in the queue, where it is measured and where exits go first.
MAX_IN_FLIGHT = (400, 300, 200)


class _Acquirer(Waiter, kw_only=True, eq=False):
    future: asyncio.Future[Ticket | NotSent]
    seat: Seat

    def granted(self, group: Sequence[Self], ticket: Ticket) -> None:
        if self.future.done():
            self.seat.refund(ticket)
        else:
            self.future.set_result(ticket)

    def refused(self, error: NotSent) -> None:
        if not self.future.done():
            self.future.set_result(error)


class Seat:
    """Takes and returns tickets against an in-memory ledger."""

    def __init__(self, queue: Queue, ledger: Ledger) -> None:
        self.queue = queue
        self.ledger = ledger
        self.now = asyncio.get_running_loop().time
        self.on_throttled: Callable[[Waiter], None] | None = None
        self._in_flight = 0
        self._vital = (0, 0.0)  # our part of what the weight bucket sets aside
        self._closed = False

    def try_take(self, endpoint: Endpoint, lane: int, packable: bool) -> Ticket | None:
        """A ticket, if there is room and no reason to queue."""
        if self.queue.size or self._closed or self._in_flight >= MAX_IN_FLIGHT[lane]:
            return None
        ticket = self.ledger.take(self.now(), endpoint.cost, lane, packable)
        if ticket is not None:
            self._in_flight += 1
        return ticket

    def enqueue(self, waiter: Waiter) -> None:
        """Wait for a ticket. The waiter is called back exactly once, unless it is discarded."""
        if self._closed:
            waiter.refused(ClientClosed("not sent: the client is closed"))
        else:
            self.queue.enqueue(self, waiter)

    async def acquire(self, endpoint: Endpoint, lane: int, deadline: float) -> Ticket:
        """A ticket, or `NotSent`. Cancelling the wait leaks no tokens."""
        if (ticket := self.try_take(endpoint, lane, False)) is not None:
            return ticket
        future: asyncio.Future[Ticket | NotSent] = asyncio.get_running_loop().create_future()
        waiter = _Acquirer(endpoint, lane, deadline, future=future, seat=self)
        self.enqueue(waiter)
        try:
            result = await future
        except asyncio.CancelledError:
            self.queue.discard(waiter)
            if not future.cancelled() and isinstance(late := future.result(), Ticket):
                self.refund(late)
            raise
        if isinstance(result, NotSent):
            raise result
        return result

    def is_full(self, lane: int) -> bool:
        """Whether the client has as many requests in flight as `lane` may."""
        return self._in_flight >= MAX_IN_FLIGHT[lane]

    def held_until(self, line: Line) -> float:
        """When something other than the ledger lets this line move again."""
        return 0.0

    def admit(self, group: list[Waiter], ticket: Ticket) -> None:
        """The queue has charged `ticket` for these waiters."""
        self._in_flight += 1
        self._hand_over(group, ticket)

    def _hand_over(self, group: list[Waiter], ticket: Ticket) -> None:
        for waiter in group:
            waiter.active = False
        group[0].granted(group, ticket)

    def settle(self, ticket: Ticket, readings: Readings, status: int) -> None:
        """The request left. `status` is 0 if no reply came."""
        self._in_flight -= 1
        self.ledger.settle(self.now(), ticket, readings, status)
        if self.queue.size:
            self.queue.wake()

    def refund(self, ticket: Ticket) -> None:
        """The request never left."""
        self._in_flight -= 1
        self.ledger.refund(ticket)
        if self.queue.size:
            self.queue.wake()

    def pause(self, until: float, reason: str, *, orders_only: bool) -> None:
        """Stop this account's orders, or everything from this address."""
        (self.ledger.order_pause if orders_only else self.ledger.silence).extend(until, reason)
        self.queue.wake()

    def align(self, offset: float, guard: float) -> None:
        """The exchange's clock reads `now() + offset`, give or take `guard`."""
        for bucket in self.ledger.buckets:
            bucket.align(self.now(), offset, guard)
        self.queue.wake()

    def set_aside(self, weight: int, every: float) -> None:
        """Keep `weight` each `every` seconds for the vital lane; a negative weight gives it back."""
        bucket = self.ledger.buckets[WEIGHT]
        assert isinstance(bucket, WeightBucket)
        bucket.vital_burst += weight
        bucket.vital_rate += weight / every
        self._vital = (self._vital[0] + weight, self._vital[1] + weight / every)
        self.queue.wake()

    def budget(self) -> Budget:
        """The ledger as callers see it."""
        now, ledger = self.now(), self.ledger
        ledger.turn(now)
        ten, minute, weight = (bucket.usage(now) for bucket in ledger.buckets)
        longest = max(ledger.silence, ledger.order_pause, key=lambda pause: pause.until)
        return Budget(
            ten,
            minute,
            weight,
            queued=self.queue.size,
            paused_for=max(0.0, ledger.silence.until - now),
            orders_paused_for=max(0.0, longest.until - now),
            pause_reason=longest.reason if longest.until > now else None,
            degraded=False,
        )

    async def join(self) -> None:
        """Get ready to hand out tickets."""

    async def leave(self) -> None:
        """Let go of what `join` took, once every ticket has come back."""

    def close(self) -> None:
        """Refuse what is queued, and whatever comes later."""
        self._closed = True
        self.queue.evict(self, ClientClosed, "not sent: the client was closed")
