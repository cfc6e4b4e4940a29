"""The asyncio side of the governor: who goes next, and one timer for when."""

from __future__ import annotations

import asyncio
import heapq
import itertools
import math
from typing import TYPE_CHECKING

from binance_orders._governor.bucket import ENTRY, Bucket
from binance_orders._governor.ledger import Ledger, Ticket
from binance_orders._governor.line import Line, Waiter
from binance_orders._wire.endpoints import BATCH_SIZE, TEN, Cost
from binance_orders.errors import BudgetTimeout, NotSent, QueueFull

if TYPE_CHECKING:
    from binance_orders._governor.seat import Seat


class Queue:
    """Serves waiters by lane, then by arrival. It has no task: replies, arrivals and one timer drive it."""

    def __init__(self, cap: int) -> None:
        self.size = 0
        self._cap = cap
        self._sizes = [0, 0, 0]
        self._lines: dict[object, Line] = {}
        self._seq = itertools.count(1)
        self._newcomers: list[Waiter] = []
        self.reset()

    def reset(self) -> None:
        """Forget the callbacks that were scheduled on an event loop that has since closed."""
        self._soon: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    def enqueue(self, seat: Seat, waiter: Waiter) -> None:
        """Queue a waiter, or refuse it at once if it is known not to make its deadline."""
        now, ledger, cost = seat.now(), seat.ledger, waiter.endpoint.cost
        ledger.turn(now)
        earliest = ledger.earliest(now, cost, waiter.lane, queued=not waiter.seq)
        if self._sizes[waiter.lane] >= self._cap:
            text = f"not sent: {self._cap} requests are already queued"
            waiter.refused(QueueFull(text, retry_after=earliest - now))
        elif earliest > max(now, waiter.deadline) or earliest == math.inf:
            waiter.refused(_timeout(ledger, cost, now, earliest))
        else:
            waiter.seq = waiter.seq or next(self._seq)
            waiter.active = True
            self.restore(seat, waiter)
            if seat.on_throttled is not None:
                self._newcomers.append(waiter)

    def restore(self, seat: Seat, waiter: Waiter) -> None:
        """Put an active waiter in its line."""
        key = (seat, waiter.lane, waiter.endpoint.cost, waiter.batch)
        line = self._lines.get(key)
        if line is None:
            line = self._lines[key] = Line(seat, seat.ledger, waiter)
        line.add(waiter)
        self.size += 1
        self._sizes[waiter.lane] += 1
        self.wake()

    def discard(self, waiter: Waiter) -> None:
        """Forget a waiter without telling it."""
        waiter.active = False
        if waiter.line is not None:
            self._unlink(waiter.line, waiter)
            self.wake()

    def evict(self, seat: Seat, error: type[NotSent], text: str) -> None:
        """Refuse everything that one client has queued."""
        for line in [line for line in self._lines.values() if line.seat is seat]:
            while line.size:
                self._refuse(line, line.head(), error(text))
        self._pump()

    def wake(self) -> None:
        """Look at the queue once this turn of the event loop is over, so that concurrent calls meet."""
        if self._soon is None:
            self._soon = asyncio.get_running_loop().call_soon(self._pump)

    def _unlink(self, line: Line, waiter: Waiter) -> Waiter:
        line.remove(waiter)
        self.size -= 1
        self._sizes[waiter.lane] -= 1
        return waiter

    def _refuse(self, line: Line, waiter: Waiter, error: NotSent) -> None:
        self._unlink(line, waiter).active = False
        waiter.refused(error)

    def _ring(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._pump()

    def _pump(self) -> None:
        if self._soon is not None:
            self._soon.cancel()
            self._soon = None
        loop = asyncio.get_running_loop()
        now, wake_at = loop.time(), math.inf
        blocked: set[Bucket] = set()  # buckets that an earlier waiter lacks, which nobody may drain
        heads = [(line.lane, line.head().seq, line) for line in self._lines.values() if line.size]
        heapq.heapify(heads)
        while heads:
            line = heapq.heappop(heads)[2]
            if not line.size:
                continue
            line.ledger.turn(now)
            retry_at = self._serve(line, now, blocked)
            if retry_at is not None:
                self._expire(line, now)
                wake_at = min(wake_at, retry_at, line.next_deadline())
            elif line.size:
                heapq.heappush(heads, (line.lane, line.head().seq, line))
        self._lines = {key: line for key, line in self._lines.items() if line.size}
        self._set_timer(loop, wake_at if self.size else math.inf)
        newcomers, self._newcomers = self._newcomers, []
        for waiter in newcomers:
            if waiter.line is not None and waiter.line.seat.on_throttled is not None:
                waiter.line.seat.on_throttled(waiter)

    def _serve(self, line: Line, now: float, blocked: set[Bucket]) -> float | None:
        """Grant the head of a line, or say when to look again."""
        seat, ledger, lane, head = line.seat, line.ledger, line.lane, line.head()
        held_until = max(ledger.pause_for(line.cost).until, seat.held_until(line))
        if now < held_until:
            return held_until
        if seat.is_full(lane) or _touches(ledger, line.cost, blocked):
            return math.inf
        if head.batch is not None and (head.eager or ledger.pressed()) and ledger.spares_weight():
            cost = head.batch.cost
            if line.size >= BATCH_SIZE:
                if not _touches(ledger, cost, blocked) and not ledger.lacking(now, cost, lane, False):
                    self._grant(line, BATCH_SIZE, ledger.charge(now, cost))
                    return None
            elif lane == ENTRY and ledger.buckets[TEN].flying:  # a reply is due, and may bring company
                company_until = min(head.linger_until, line.next_deadline())
                if now < company_until:
                    return company_until
        if lacking := ledger.lacking(now, line.cost, lane, True):
            blocked.update(lacking)
            return min(bucket.retry_at(now) for bucket in lacking)
        self._grant(line, 1, ledger.charge(now, line.cost))
        return None

    def _grant(self, line: Line, count: int, ticket: Ticket) -> None:
        line.seat.admit([self._unlink(line, line.head()) for _ in range(count)], ticket)

    def _expire(self, line: Line, now: float) -> None:
        earliest = line.ledger.earliest(now, line.cost, line.lane, queued=False)
        while line.size and (line.next_deadline() <= now or line.next_deadline() < earliest):
            self._refuse(line, line.most_urgent(), _timeout(line.ledger, line.cost, now, earliest))

    def _set_timer(self, loop: asyncio.AbstractEventLoop, when: float) -> None:
        if when != self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = None if when == math.inf else loop.call_at(when, self._ring)
            self._timer_at = when


def _touches(ledger: Ledger, cost: Cost, blocked: set[Bucket]) -> bool:
    return any(worst and bucket in blocked for bucket, worst in zip(ledger.buckets, cost.worst, strict=True))


def _timeout(ledger: Ledger, cost: Cost, now: float, earliest: float) -> BudgetTimeout:
    pause = ledger.pause_for(cost)
    if earliest == math.inf:
        cause = "it costs more than this governor may spend in a whole window"
    elif pause.until > now:
        cause = f"paused for {pause.until - now:.1f} s more ({pause.reason})"
    elif earliest > now:
        cause = f"the rate budget has no room for {earliest - now:.1f} s"
    else:
        cause = "it was waiting for replies to earlier requests"
    return BudgetTimeout(f"not sent within max_wait: {cause}", retry_after=earliest - now)
