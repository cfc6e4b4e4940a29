"""Where one client takes and returns its permits."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from typing import Self

import msgspec

from binance_orders._governor.budget import AccountBudget, Permit, Readings
from binance_orders._governor.deposits import Book, Deposits
from binance_orders._governor.fifo import Fifo, QueuedRequest
from binance_orders._governor.lanes import EXIT, UPKEEP, WEIGHT_FLOORS
from binance_orders._governor.queue import Queue
from binance_orders._governor.quotas import Quota
from binance_orders._model.limits import Budget, Limits
from binance_orders._wire.endpoints import QUOTAS, WEIGHT, Endpoint
from binance_orders.errors import BudgetTimeout, ClientClosed, ConfigurationError, NotSent

# Requests in flight per client, by lane. The connection pool has no limit of its own, so that every
# wait happens in the queue, where it is measured and where exits go first.
MAX_IN_FLIGHT = (400, 400, 300, 250, 200, 200, 200)
_WEIGHT_TO_PULL_A_SYMBOL = 5
_CLOSE_NOTICED_WITHIN = 0.5
_CHECKS_SHARE = 0.75 * WEIGHT_FLOORS[UPKEEP]  # the rest is for snapshots and history


class _Acquirer(QueuedRequest, kw_only=True, eq=False):
    future: asyncio.Future[Permit | NotSent]
    permits: Permits

    def granted(self, group: Sequence[Self], permit: Permit) -> None:
        if self.future.done():
            self.permits.refund(permit)
        else:
            self.future.set_result(permit)

    def refused(self, error: NotSent) -> None:
        if not self.future.done():
            self.future.set_result(error)


class Permits:
    """Takes and returns permits against an in-memory budget."""

    def __init__(self, queue: Queue, budget: AccountBudget) -> None:
        self.queue = queue
        self.budget = budget
        self.now = asyncio.get_running_loop().time
        self.on_throttled: Callable[[QueuedRequest], None] | None = None
        self._in_flight = 0
        self.deposits = Deposits(budget, queue.wake)
        self._closed = False

    @property
    def processes(self) -> int:
        """How many share the weight."""
        return 1

    def covers_others(self, book: Book) -> bool:
        """Whether this client has a book's deposits for other programs' orders. In a lone process, the first to ask."""
        return self.processes == 1 and self.queue.coverers.setdefault((self.budget.key, book), self) is self

    def try_take(
        self, endpoint: Endpoint, lane: int, packable: bool, books: Sequence[Book] = ()
    ) -> Permit | None:
        """A permit, if there is room and no reason to queue. While other lanes wait, only from the lane's floor."""
        queue = self.queue
        if queue.by_lane[lane] or self._closed or self._in_flight >= MAX_IN_FLIGHT[lane]:
            return None
        if books and not self.deposits.can_hold(books):
            return None
        deposit = self.deposits.needed(books) if books else 0
        permit = self.budget.take(self.now(), endpoint.cost, lane, deposit, packable, not queue.size)
        if permit is not None:
            self._in_flight += 1
        return permit

    def enqueue(self, request: QueuedRequest) -> None:
        """Wait for a permit. The request is called back exactly once, unless it is discarded."""
        if self._closed:
            request.refused(ClientClosed("not sent: the client is closed"))
        else:
            self.queue.enqueue(self, request)

    async def acquire(self, endpoint: Endpoint, lane: int, deadline: float) -> Permit:
        """A permit, or `NotSent`. Cancelling the wait leaks no tokens."""
        if (permit := self.try_take(endpoint, lane, False)) is not None:
            return permit
        future: asyncio.Future[Permit | NotSent] = asyncio.get_running_loop().create_future()
        request = _Acquirer(endpoint, lane, deadline, future=future, permits=self)
        if lane > EXIT:  # kinds of read take turns, as symbols do
            request.symbol = endpoint.path
        self.enqueue(request)
        try:
            result = await future
        except asyncio.CancelledError:
            self.queue.discard(request)
            if not future.cancelled() and isinstance(late := future.result(), Permit):
                self.refund(late)
            raise
        if isinstance(result, NotSent):
            raise result
        return result

    async def take_quota(self, endpoint: Endpoint, deadline: float) -> Quota | None:
        """Count a call against its five-minute quota, if it has one; or raise `NotSent`. The caller must `end` it."""
        if endpoint.quota is None:
            return None
        quota = self.queue.quotas[endpoint.quota]
        while not self._closed:
            now, limit = self.now(), max(1, int(QUOTAS[endpoint.quota] * self._part()))
            if (room_at := quota.take(now, limit)) <= now:
                return quota
            if room_at > deadline:
                text = f"not sent within max_wait: {endpoint.quota} may be read {limit} times in five minutes"
                raise BudgetTimeout(text, retry_after=room_at - now)
            await asyncio.sleep(min(room_at - now, _CLOSE_NOTICED_WITHIN))
        raise ClientClosed("not sent: the client is closed")

    def _part(self) -> float:
        """This process's fraction of what its IP address may do, if the others do alike."""
        return min(self.budget.weight.allowance[EXIT] / self.budget.weight.limit, 1 / self.processes)

    def is_full(self, lane: int) -> bool:
        """Whether the client has as many requests in flight as `lane` may."""
        return self._in_flight >= MAX_IN_FLIGHT[lane]

    def held_until(self, fifo: Fifo) -> float:
        """When something other than the budget lets this fifo move again."""
        return 0.0

    def staler_elsewhere(self, request: QueuedRequest) -> int:
        """How many quotes of other processes should go before this request."""
        return 0

    def check_interval(self, check: object, weight: float, seconds: float) -> float:
        """How long to wait between checks of this weight: over `seconds` if all checks would outgrow upkeep's floor.

        A check counts, and upkeep is in use, while this keeps being called. Other processes are taken to check alike.
        """
        now, checks, bucket = self.now(), self.queue.checks, self.budget.weight
        self.budget.expect(now, UPKEEP, orders=False)
        checks.pop(check, None)
        for key in [key for key, (_, until) in checks.items() if until < now]:
            del checks[key]
        wanted = (weight / seconds + sum(rate for rate, _ in checks.values())) * bucket.length
        room = _CHECKS_SHARE * min(bucket.allowance[UPKEEP], bucket.limit / self.processes)
        interval = seconds * max(1.0, wanted / room)
        checks[check] = weight / seconds, now + 2 * interval
        return interval

    def admit(self, group: list[QueuedRequest], permit: Permit) -> None:
        """The queue has charged `permit` for these requests."""
        self._in_flight += 1
        self._hand_over(group, permit)

    def _hand_over(self, group: list[QueuedRequest], permit: Permit) -> None:
        for request in group:
            request.active = False
        group[0].granted(group, permit)

    def settle(self, permit: Permit, readings: Readings, status: int) -> None:
        """The request left. `status` is 0 if no reply came."""
        self._in_flight -= 1
        self.budget.settle(self.now(), permit, readings, status)
        if self.queue.size:
            self.queue.wake()

    def refund(self, permit: Permit) -> None:
        """The request never left."""
        self._in_flight -= 1
        self.budget.refund(permit)
        if self.queue.size:
            self.queue.wake()

    def pause(self, until: float, reason: str, *, orders_only: bool) -> None:
        """Stop this account's orders, or everything from this address."""
        (self.budget.order_pause if orders_only else self.budget.silence).extend(until, reason)
        self.queue.wake()

    def align(self, offset: float, guard: float) -> None:
        """The exchange's clock reads `now() + offset`, give or take `guard`."""
        for bucket in self.budget.buckets:
            bucket.align(self.now(), offset, guard)
        self.queue.wake()

    def adopt(self, limits: Limits, *, stated: bool) -> None:
        """Take limits from the exchange: `stated` for this account and address, or else its standard ones."""
        self.budget.adopt(msgspec.structs.astuple(limits), stated=stated)
        self.queue.wake()

    def set_aside(self, weight: int, every: float, symbols: int) -> None:
        """Keep `weight` each `every` seconds for renewals; a negative weight gives it back.

        Raises `ConfigurationError` if that would leave too little to cancel on that many symbols.
        """
        bucket, aside = self.budget.weight, self.budget.floors[WEIGHT].scopes[-1].measure()[2]
        new, taken = weight * (1 + bucket.length / every), aside.total(bucket.length) - aside.pulls
        needed = 2 * bucket.reserve(bucket.limit) + _WEIGHT_TO_PULL_A_SYMBOL * symbols
        if weight > 0 and new + taken + needed > bucket.allowance[EXIT]:
            raise ConfigurationError(
                f"renewals would take up to {new:.0f} weight a minute, other switches take {taken:.0f}, and cancels "
                f"need {needed}, of {bucket.allowance[EXIT]}; use a longer countdown, or fewer symbols"
            )
        aside = bucket.set_aside
        aside.burst += weight
        aside.rate = aside.rate + weight / every if aside.burst else 0.0
        self.queue.wake()

    def snapshot(self) -> Budget:
        """The budget as callers see it."""
        now, budget = self.now(), self.budget
        budget.turn(now)
        ten, minute, weight = (bucket.usage(now) for bucket in budget.buckets)
        longest = max(budget.silence, budget.order_pause, key=lambda pause: pause.until)
        return Budget(
            ten,
            minute,
            weight,
            queued=self.queue.size,
            paused_for=max(0.0, budget.silence.until - now),
            orders_paused_for=max(0.0, longest.until - now),
            pause_reason=longest.reason if longest.until > now else None,
            degraded=False,
        )

    async def join(self) -> None:
        """Get ready to hand out permits."""

    async def leave(self) -> None:
        """Let go of what `join` took, once every permit has come back."""

    def disown(self) -> None:
        """In the child of a fork: grant nothing more, and tell nobody."""
        self._closed = True

    def close(self) -> None:
        """Refuse what is queued, and whatever comes later."""
        self.queue.coverers = {key: it for key, it in self.queue.coverers.items() if it is not self}
        self._closed = True
        self.deposits.close()
        self.queue.evict(self, ClientClosed, "not sent: the client was closed")
