"""The asyncio side of the governor: who goes next, and one timer for when."""

from __future__ import annotations

import asyncio
import heapq
import math
from collections import Counter, defaultdict

from binance_orders._governor.bucket import Bucket
from binance_orders._governor.budget import AccountBudget, Need, Permit
from binance_orders._governor.fifo import Fifo, QueuedRequest, Spender
from binance_orders._governor.lanes import ENTRY, LANES, QUOTE
from binance_orders._governor.quotas import Quota
from binance_orders._governor.turns import Turns
from binance_orders._wire.endpoints import TEN, WEIGHT, Endpoint
from binance_orders.errors import BudgetTimeout, NotSent, QueueFull

_Lacked = dict[Bucket, set[int]]  # the lanes in which a request waits for each bucket


class Queue:
    """Serves requests by lane, then by turn. It has no task: replies, arrivals and one timer drive it."""

    def __init__(self, cap: int) -> None:
        self.size = 0
        self.checks: dict[object, tuple[float, float]] = {}  # each one's weight a second, and until when
        self.coverers: dict[object, Spender] = {}  # by book: who has deposits for other programs' orders
        self.quotas: defaultdict[str, Quota] = defaultdict(Quota)
        self.by_lane = [0] * len(LANES)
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
        if not spender.deposits.can_hold(request.books):
            text = "not sent: orders rest on so many symbols that the weight limit could not cancel them on one more"
            request.refused(BudgetTimeout(text, retry_after=math.inf))
        elif self._sizes[spender, request.lane] >= self._cap and request.lane != QUOTE:  # ladders bound those
            text = f"not sent: {self._cap} requests are already queued"
            request.refused(QueueFull(text, retry_after=earliest - now))
        elif earliest > max(now, request.deadline) or earliest == math.inf:
            request.refused(_timeout(budget, request, now, earliest, {}))
        else:
            request.active = True
            self.restore(spender, request)
            if spender.on_throttled is not None:
                self._newcomers.append(request)

    def restore(self, spender: Spender, request: QueuedRequest) -> None:
        """Put an active request in its fifo."""
        deposits = spender.deposits.needed(request.books) > 0
        key = (spender, request.lane, request.endpoint.cost, request.batch, request.kind, deposits)
        fifo = self._fifos.get(key)
        if fifo is None:
            fifo = self._fifos[key] = Fifo(spender, request)
        self._turns.add(spender, request)
        fifo.add(request)
        self.size += 1
        self.by_lane[request.lane] += 1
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

    def first(self, budget: AccountBudget, lane: int, count: int) -> list[QueuedRequest]:
        """Up to this many of an account's requests in one lane, in turn."""
        fifos = [it for it in self._fifos.values() if it.budget is budget and it.lane == lane]
        return sorted((it for fifo in fifos for it in fifo.first(count)), key=lambda it: it.seq)[:count]

    def wake(self) -> None:
        """Look at the queue once this turn of the event loop is over, so that concurrent calls meet."""
        if self._soon is None:
            self._soon = asyncio.get_running_loop().call_soon(self._pump)

    def _unlink(self, fifo: Fifo, request: QueuedRequest, *, served: bool = False) -> QueuedRequest:
        fifo.remove(request)
        self._turns.remove(fifo.spender, request, served=served)
        self.size -= 1
        self.by_lane[request.lane] -= 1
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
        lacked: _Lacked = {}
        heads = [(fifo.lane, fifo.head().seq, id(fifo), fifo) for fifo in self._fifos.values() if fifo.size]
        heapq.heapify(heads)
        while heads:
            fifo = heapq.heappop(heads)[-1]
            if not fifo.size:
                continue
            fifo.budget.turn(now)
            retry_at = self._serve(fifo, now, lacked)
            if retry_at is not None:
                self._expire(fifo, now, lacked)
                wake_at = min(wake_at, retry_at, fifo.next_deadline())
            elif fifo.size:
                heapq.heappush(heads, (fifo.lane, fifo.head().seq, id(fifo), fifo))
        self._fifos = {key: fifo for key, fifo in self._fifos.items() if fifo.size}
        self._set_timer(loop, wake_at if self.size else math.inf)
        newcomers, self._newcomers = self._newcomers, []
        for request in newcomers:
            if request.fifo is not None and request.fifo.spender.on_throttled is not None:
                request.fifo.spender.on_throttled(request)

    def _serve(self, fifo: Fifo, now: float, lacked: _Lacked) -> float | None:
        """Grant the head of a fifo, or say when to look again.

        Where an earlier request waits for a bucket, those of its own lane wait too, and other lanes may not borrow.
        """
        spender, budget, lane, head = fifo.spender, fifo.budget, fifo.lane, fifo.head()
        held_until = max(budget.pause_for(fifo.cost).until, spender.held_until(fifo))
        if now < held_until:
            return held_until
        need = _need(spender, head.endpoint, [head])
        if spender.is_full(lane) or _is_behind(budget, need, lacked):
            return math.inf
        lacks, batching, ten, deadline = None, budget.batching, budget.buckets[TEN], fifo.next_deadline()
        if (batch := head.batch) is not None and batching.packs(
            now, batch.cost, head.eager, need.deposit > 0
        ):
            # Any cancels weigh what one does.
            if fifo.size >= (batch.batch_size if batch.cost.worst[TEN] else 2):
                whole = _need(spender, batch, group := fifo.first(batch.batch_size))
                if not _is_behind(budget, whole, lacked):
                    if not (short := budget.lacking(now, whole, False, lacked)):
                        self._grant(fifo, len(group), budget.charge(now, whole))
                        return None
                    if lane != QUOTE and [*short] == [ten] and batching.waits_for_room(now, lane):
                        lacks = short if now < deadline else None
            elif lane == ENTRY and now < min(
                until := batching.company_until(now, head.lingers_from), deadline
            ):
                return until
        if lacks := lacks or budget.lacking(now, need, True, lacked):
            for bucket in lacks:
                lacked.setdefault(bucket, set()).add(lane)
            return min(lacks.values())
        self._grant(fifo, 1, budget.charge(now, need))
        return None

    def _grant(self, fifo: Fifo, count: int, permit: Permit) -> None:
        fifo.spender.admit([self._unlink(fifo, fifo.head(), served=True) for _ in range(count)], permit)

    def _expire(self, fifo: Fifo, now: float, lacked: _Lacked) -> None:
        earliest = fifo.budget.earliest(now, fifo.cost, fifo.lane)
        while fifo.size and (fifo.next_deadline() <= now or fifo.next_deadline() < earliest):
            request = fifo.most_urgent()
            self._refuse(fifo, request, _timeout(fifo.budget, request, now, earliest, lacked))

    def _set_timer(self, loop: asyncio.AbstractEventLoop, when: float) -> None:
        if when != self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = None if when == math.inf else loop.call_at(when, self._ring)
            self._timer_at = when


def _need(spender: Spender, endpoint: Endpoint, group: list[QueuedRequest]) -> Need:
    deposit = spender.deposits.needed([book for it in group for book in it.books])
    return Need(endpoint.cost, group[0].lane, deposit, spender.staler_elsewhere(group[0]))


def _is_behind(budget: AccountBudget, need: Need, lacked: _Lacked) -> bool:
    """Whether it needs a bucket that an earlier request of its lane waits for."""
    return any(
        need.lane in lacked.get(bucket, ()) and (need.cost.worst[index] or (index == WEIGHT and need.deposit))
        for index, bucket in enumerate(budget.buckets)
    )


def _timeout(
    budget: AccountBudget, request: QueuedRequest, now: float, earliest: float, lacked: _Lacked
) -> BudgetTimeout:
    pause, lane = budget.pause_for(request.endpoint.cost), request.lane
    short = [it for it in budget.buckets if lane in lacked.get(it, ()) and it.confirmed]
    if earliest == math.inf:
        cause = "it costs more than this governor may spend in a whole window"
    elif pause.until > now:
        cause = f"paused for {pause.until - now:.1f} s more ({pause.reason})"
    elif earliest > now:
        cause = f"the rate budget has no room for {earliest - now:.1f} s"
    elif request.books and budget.weight in short:
        cause, earliest = "the weight that is left could not cancel it", budget.weight.turn_at
    elif short and lane == QUOTE:
        cause = "the rate budget went to quotes that were more wrong, or is kept for other work"
    elif short:
        cause, earliest = (
            "what is left of the rate budget is kept for other work",
            min(it.turn_at for it in short),
        )
    else:
        cause = "it was waiting for replies to earlier requests"
    return BudgetTimeout(f"not sent within max_wait: {cause}", retry_after=earliest - now)
