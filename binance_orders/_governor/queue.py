"""The asyncio side of the governor: who goes next, and one timer for when."""

from __future__ import annotations

import asyncio
import heapq
import math
from collections import Counter

from binance_orders._governor.bucket import ENTRY, Bucket
from binance_orders._governor.budget import AccountBudget, Permit
from binance_orders._governor.fifo import Fifo, QueuedRequest, Spender
from binance_orders._governor.turns import Turns
from binance_orders._wire.endpoints import TEN, Cost
from binance_orders.errors import BudgetTimeout, NotSent, QueueFull

_LINGER = 0.01  # how long, under pressure, an order waits for four more to share its request
_LONG_LINGER = 0.2  # once single orders would run the minute dry
_LAST_LINGER = 1.0  # if they still would: several flows each take longer to fill a batch


class Queue:
    """Serves requests by lane, then by turn. It has no task: replies, arrivals and one timer drive it."""

    def __init__(self, cap: int) -> None:
        self.size = 0
        self._cap = cap
        self._sizes: Counter[tuple[Spender, int]] = Counter()
        self._fifos: dict[object, Fifo] = {}
        self._turns = Turns()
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
        earliest = budget.earliest(
            now, cost, request.lane, None if request.seq[1] else self._turns.ahead(spender, request)
        )
        if self._sizes[spender, request.lane] >= self._cap:
            text = f"not sent: {self._cap} requests are already queued"
            request.refused(QueueFull(text, retry_after=earliest - now))
        elif earliest > max(now, request.deadline) or earliest == math.inf:
            request.refused(budget_timeout(budget, cost, now, earliest))
        else:
            request.active = True
            self.restore(spender, request)
            if spender.on_throttled is not None:
                self._newcomers.append(request)

    def restore(self, spender: Spender, request: QueuedRequest) -> None:
        """Put an active request in its fifo."""
        key = (spender, request.lane, request.endpoint.cost, request.batch, request.kind)
        fifo = self._fifos.get(key)
        if fifo is None:
            fifo = self._fifos[key] = Fifo(spender, request)
        self._turns.add(spender, request)
        fifo.add(request)
        self.size += 1
        self._sizes[spender, request.lane] += 1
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
        self._sizes = +self._sizes
        self._pump()

    def wake(self) -> None:
        """Look at the queue once this turn of the event loop is over, so that concurrent calls meet."""
        if self._soon is None:
            self._soon = asyncio.get_running_loop().call_soon(self._pump)

    def _unlink(self, fifo: Fifo, request: QueuedRequest, *, served: bool = False) -> QueuedRequest:
        fifo.remove(request)
        self._turns.remove(fifo.spender, request, served=served)
        self.size -= 1
        self._sizes[fifo.spender, request.lane] -= 1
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
        if head.rests and not budget.could_cancel_another(now):
            return budget.weight.retry_at(now)
        if (batch := head.batch) is not None:
            if not batch.cost.worst[TEN]:  # cancels: any number weigh what one does
                count = min(fifo.size, batch.batch_size)
            elif (head.eager or budget.pressed() or budget.short_of_singles(now)) and budget.spares_weight(
                now
            ):
                count = batch.batch_size if fifo.size >= batch.batch_size else 0
                if not count and now < (company_until := self._company_until(fifo, now)):
                    return company_until
            else:
                count = 0
            if count > 1 and not (
                _touches(budget, batch.cost, blocked) or budget.lacking(now, batch.cost, lane, False)
            ):
                self._grant(fifo, count, budget.charge(now, batch.cost, lane))
                return None
        if lacking := budget.lacking(now, fifo.cost, lane, True):
            blocked.update(lacking)
            return min(bucket.retry_at(now) for bucket in lacking)
        self._grant(fifo, 1, budget.charge(now, fifo.cost, lane))
        return None

    def _company_until(self, fifo: Fifo, now: float) -> float:
        """Until when too few entries for a batch wait for more. A lone one, with none just before it, does not."""
        head, ten = fifo.head(), fifo.budget.buckets[TEN]
        if fifo.lane != ENTRY or not head.lingers_from:
            return 0.0
        if fifo.budget.short_of_singles(now) and ten.asked_at > head.lingers_from - _LONG_LINGER:
            linger = _LAST_LINGER if fifo.budget.short_of_singles(now, 1.15) else _LONG_LINGER
            return min(head.lingers_from + linger, fifo.next_deadline())
        # A reply that is due may bring company.
        return min(head.lingers_from + _LINGER, fifo.next_deadline()) if ten.flying else 0.0

    def _grant(self, fifo: Fifo, count: int, permit: Permit) -> None:
        fifo.spender.admit([self._unlink(fifo, fifo.head(), served=True) for _ in range(count)], permit)

    def _expire(self, fifo: Fifo, now: float) -> None:
        earliest = fifo.budget.earliest(now, fifo.cost, fifo.lane)
        while fifo.size and (fifo.next_deadline() <= now or fifo.next_deadline() < earliest):
            self._refuse(fifo, fifo.most_urgent(), budget_timeout(fifo.budget, fifo.cost, now, earliest))

    def _set_timer(self, loop: asyncio.AbstractEventLoop, when: float) -> None:
        if when != self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = None if when == math.inf else loop.call_at(when, self._ring)
            self._timer_at = when


def _touches(budget: AccountBudget, cost: Cost, blocked: set[Bucket]) -> bool:
    return any(worst and bucket in blocked for bucket, worst in zip(budget.buckets, cost.worst, strict=True))


def budget_timeout(budget: AccountBudget, cost: Cost, now: float, earliest: float) -> BudgetTimeout:
    """The error for a request that is out of time."""
    pause = budget.pause_for(cost)
    if earliest == math.inf:
        cause = "it costs more than this governor may spend in a whole window"
    elif pause.until > now:
        cause = f"paused for {pause.until - now:.1f} s more ({pause.reason})"
    elif earliest > now:
        cause = f"the rate budget has no room for {earliest - now:.1f} s"
    elif cost.worst[TEN] and not budget.could_cancel_another(now):
        cause, earliest = "the weight that is left could not cancel it", budget.weight.turn_at
    else:
        cause = "it was waiting for replies to earlier requests"
    return BudgetTimeout(f"not sent within max_wait: {cause}", retry_after=earliest - now)
