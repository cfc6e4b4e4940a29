"""The asyncio side of the governor: who goes next, and one timer for when."""

from __future__ import annotations

import asyncio
import heapq
import itertools
import math

from binance_orders._governor.bucket import ENTRY, Bucket
from binance_orders._governor.budget import AccountBudget, Permit
from binance_orders._governor.fifo import Fifo, QueuedRequest, Spender
from binance_orders._wire.endpoints import BATCH_SIZE, TEN, Cost
from binance_orders.errors import BudgetTimeout, NotSent, QueueFull


class Queue:
    """Serves requests by lane, then by arrival. It has no task: replies, arrivals and one timer drive it."""

    def __init__(self, cap: int) -> None:
        self.size = 0
        self._cap = cap
        self._sizes = [0, 0, 0]
        self._fifos: dict[object, Fifo] = {}
        self._seq = itertools.count(1)
        self._newcomers: list[QueuedRequest] = []
        self.reset()

    def reset(self) -> None:
        """Forget the callbacks that were scheduled on an event loop that has since closed."""
        self._soon: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    def enqueue(self, spender: Spender, request: QueuedRequest) -> None:
        """Queue a request, or refuse it at once if it is known not to make its deadline."""
        now, budget, cost = asyncio.get_running_loop().time(), spender.budget, request.endpoint.cost
        budget.turn(now)
        earliest = budget.earliest(now, cost, request.lane, queued=not request.seq)
        if self._sizes[request.lane] >= self._cap:
            text = f"not sent: {self._cap} requests are already queued"
            request.refused(QueueFull(text, retry_after=earliest - now))
        elif earliest > max(now, request.deadline) or earliest == math.inf:
            request.refused(_timeout(budget, cost, now, earliest))
        else:
            request.seq = request.seq or next(self._seq)
            request.active = True
            self.restore(spender, request)
            if spender.on_throttled is not None:
                self._newcomers.append(request)

    def restore(self, spender: Spender, request: QueuedRequest) -> None:
        """Put an active request in its fifo."""
        key = (spender, request.lane, request.endpoint.cost, request.batch)
        fifo = self._fifos.get(key)
        if fifo is None:
            fifo = self._fifos[key] = Fifo(spender, request)
        fifo.add(request)
        self.size += 1
        self._sizes[request.lane] += 1
        self.wake()

    def discard(self, request: QueuedRequest) -> None:
        """Forget a request without telling it."""
        request.active = False
        if request.fifo is not None:
            self._unlink(request.fifo, request)
            self.wake()

    def evict(self, spender: Spender, error: type[NotSent], text: str) -> None:
        """Refuse everything that one client has queued."""
        for fifo in [fifo for fifo in self._fifos.values() if fifo.spender is spender]:
            while fifo.size:
                self._refuse(fifo, fifo.head(), error(text))
        self._pump()

    def wake(self) -> None:
        """Look at the queue once this turn of the event loop is over, so that concurrent calls meet."""
        if self._soon is None:
            self._soon = asyncio.get_running_loop().call_soon(self._pump)

    def _unlink(self, fifo: Fifo, request: QueuedRequest) -> QueuedRequest:
        fifo.remove(request)
        self.size -= 1
        self._sizes[request.lane] -= 1
        return request

    def _refuse(self, fifo: Fifo, request: QueuedRequest, error: NotSent) -> None:
        self._unlink(fifo, request).active = False
        request.refused(error)

    def _ring(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self._pump()

    def _pump(self) -> None:
        if self._soon is not None:
            self._soon.cancel()
            self._soon = None
        loop = asyncio.get_running_loop()
        now, wake_at = loop.time(), math.inf
        blocked: set[Bucket] = set()  # buckets that an earlier request lacks, which nobody may drain
        heads = [(fifo.lane, fifo.head().seq, fifo) for fifo in self._fifos.values() if fifo.size]
        heapq.heapify(heads)
        while heads:
            fifo = heapq.heappop(heads)[2]
            if not fifo.size:
                continue
            fifo.budget.turn(now)
            retry_at = self._serve(fifo, now, blocked)
            if retry_at is not None:
                self._expire(fifo, now)
                wake_at = min(wake_at, retry_at, fifo.next_deadline())
            elif fifo.size:
                heapq.heappush(heads, (fifo.lane, fifo.head().seq, fifo))
        self._fifos = {key: fifo for key, fifo in self._fifos.items() if fifo.size}
        self._set_timer(loop, wake_at if self.size else math.inf)
        newcomers, self._newcomers = self._newcomers, []
        for request in newcomers:
            if request.fifo is not None and request.fifo.spender.on_throttled is not None:
                request.fifo.spender.on_throttled(request)

    def _serve(self, fifo: Fifo, now: float, blocked: set[Bucket]) -> float | None:
        """Grant the head of a fifo, or say when to look again."""
        spender, budget, lane, head = fifo.spender, fifo.budget, fifo.lane, fifo.head()
        held_until = max(budget.pause_for(fifo.cost).until, spender.held_until(fifo))
        if now < held_until:
            return held_until
        if spender.is_full(lane) or _touches(budget, fifo.cost, blocked):
            return math.inf
        if head.batch is not None and (head.eager or budget.pressed()) and budget.spares_weight():
            cost = head.batch.cost
            if fifo.size >= BATCH_SIZE:
                if not _touches(budget, cost, blocked) and not budget.lacking(now, cost, lane, False):
                    self._grant(fifo, BATCH_SIZE, budget.charge(now, cost))
                    return None
            elif lane == ENTRY and budget.buckets[TEN].flying:  # a reply is due, and may bring company
                company_until = min(head.linger_until, fifo.next_deadline())
                if now < company_until:
                    return company_until
        if lacking := budget.lacking(now, fifo.cost, lane, True):
            blocked.update(lacking)
            return min(bucket.retry_at(now) for bucket in lacking)
        self._grant(fifo, 1, budget.charge(now, fifo.cost))
        return None

    def _grant(self, fifo: Fifo, count: int, permit: Permit) -> None:
        fifo.spender.admit([self._unlink(fifo, fifo.head()) for _ in range(count)], permit)

    def _expire(self, fifo: Fifo, now: float) -> None:
        earliest = fifo.budget.earliest(now, fifo.cost, fifo.lane, queued=False)
        while fifo.size and (fifo.next_deadline() <= now or fifo.next_deadline() < earliest):
            self._refuse(fifo, fifo.most_urgent(), _timeout(fifo.budget, fifo.cost, now, earliest))

    def _set_timer(self, loop: asyncio.AbstractEventLoop, when: float) -> None:
        if when != self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = None if when == math.inf else loop.call_at(when, self._ring)
            self._timer_at = when


def _touches(budget: AccountBudget, cost: Cost, blocked: set[Bucket]) -> bool:
    return any(worst and bucket in blocked for bucket, worst in zip(budget.buckets, cost.worst, strict=True))


def _timeout(budget: AccountBudget, cost: Cost, now: float, earliest: float) -> BudgetTimeout:
    pause = budget.pause_for(cost)
    if earliest == math.inf:
        cause = "it costs more than this governor may spend in a whole window"
    elif pause.until > now:
        cause = f"paused for {pause.until - now:.1f} s more ({pause.reason})"
    elif earliest > now:
        cause = f"the rate budget has no room for {earliest - now:.1f} s"
    else:
        cause = "it was waiting for replies to earlier requests"
    return BudgetTimeout(f"not sent within max_wait: {cause}", retry_after=earliest - now)
