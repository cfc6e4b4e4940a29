"""Every write that has not ended, and the one place where each gets its result."""

from __future__ import annotations

import asyncio
import copy
from collections import deque
from collections.abc import Callable, Iterable

from msgspec.structs import force_setattr

from binance_orders._model.hooks import fire, log
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.job import Job, Parcel, Result
from binance_orders._orders.memory import Memory
from binance_orders._orders.resolver import Resolver
from binance_orders._session.session import Session
from binance_orders.errors import ClientClosed, NotSent, OrderError, OutcomeUnknown, Withdrawn

MAX_ORPHANS = 10_000


class Register:
    """Accounts for each job: it ends exactly once, and someone can learn how."""

    def __init__(self, session: Session, memory: Memory, resolver: Resolver) -> None:
        self.pending: set[Job] = set()
        self._by_id: dict[int | str | None, list[Job]] = {}  # by the id with which each names its order
        self.closed = False
        self.observers: list[Callable[[OrderInfo], None]] = []
        self._session = session
        self._hooks = session.settings.hooks
        self._memory = memory
        self._resolver = resolver
        self._orphans: deque[Result] = deque(maxlen=MAX_ORPHANS)

    def add(self, parcel: Parcel) -> bool:
        """A parcel's jobs begin. Returns false, having failed them, if the client is closed."""
        for job in parcel.jobs:
            job.parcel = parcel
            self.pending.add(job)
            self._by_id.setdefault(job.client_order_id or job.order_id, []).append(job)
        if self.closed:
            self.fail(parcel.jobs, ClientClosed("not sent: the client is closed"))
        return not self.closed

    def placements(self, symbol: str, client_order_id: str | None) -> list[Job]:
        """The unfinished placements that carry this client id."""
        return [
            job
            for job in self._by_id.get(client_order_id, ())
            if job.action == "place" and job.symbol == symbol
        ]

    def finish(self, job: Job, result: Result) -> None:
        """End a job, unless it has already ended."""
        if job.result is not None:
            return
        request = job.request
        if request is not None and request.sent_at:
            left_at, wire_time = request.sent_at, (request.ended_at or self._session.now()) - request.sent_at
        else:
            left_at, wire_time = self._session.now(), 0.0
        if isinstance(result, OrderInfo):
            force_setattr(result, "queue_time", left_at - job.asked_at)
            force_setattr(result, "wire_time", wire_time)
            if job.action == "place" and job.terms is not None:
                own_id = job.terms.client_order_id is not None
                if own_id or job.algo:
                    self._memory.note(result, own_id=own_id)
            if self.observers:
                self.announce(result)
        else:
            result.client_order_id = job.client_order_id
            result.queue_time, result.wire_time = left_at - job.asked_at, wire_time
            if isinstance(result, OutcomeUnknown):
                log.warning("%s %s: %s", job.symbol, job.client_order_id or job.order_id, result)
                fire(self._hooks.unknown, result)
        job.result = result
        job.parcel = None
        self.pending.remove(job)
        key = job.client_order_id or job.order_id
        namesakes = self._by_id.pop(key)
        if len(namesakes) > 1:
            self._by_id[key] = [other for other in namesakes if other is not job]
        if job.listeners:
            job.notify()
        if self._hooks.placed is not None and job.action == "place":
            fire(self._hooks.placed, result)
        if job.orphaned:
            self._adopt(result)

    def announce(self, info: OrderInfo) -> None:
        """Show an order's state to whoever keeps a record of orders."""
        if info.symbol:  # the algo book's reply to a cancel has none
            for observer in self.observers:
                observer(info)

    def fail(self, jobs: Iterable[Job], error: OrderError) -> None:
        """End several jobs for one reason, each with an error of its own."""
        for job in jobs:
            self.finish(job, copy.copy(error))

    def withdraw(self, job: Job, error: NotSent) -> bool:
        """End a job that has not left. One that has is at least never sent again."""
        job.doomed = True
        parcel = job.parcel
        if job.result is not None or job.request is not None:
            return False
        self.finish(job, error)
        if parcel is not None and not parcel.unsent():
            self._session.permits.queue.discard(parcel)
            parcel.retried(None)
        return True

    def abandon(self, jobs: Iterable[Job]) -> None:
        """The caller was cancelled. Drop what has not left, and keep the fate of the rest for `orphans`."""
        for job in jobs:
            if job.result is not None:
                self._adopt(job.result)
            elif not self.withdraw(job, Withdrawn("not sent: the calling task was cancelled")):
                job.orphaned = True

    def sight(self, info: OrderInfo) -> None:
        """The user stream shows this order. It settles a write whose reply is, or will be, lost."""
        for job in self._concerning(info):
            if job.request is None or not job.request.sent_at:
                continue
            claim = self._resolver.claim(job)
            if job.action == "place" and claim.reusable_id and info.time is None:
                # Only an order's first event shows that it is new.
                settles = job.sighting is not None and job.sighting.order_id == info.order_id
            else:
                settles = self._resolver.proves(claim, info)
            if settles:
                job.sighting = copy.copy(info)
                job.notify()

    async def orphans(self) -> list[Result]:
        """Hand over the results that no caller received, once those still being looked up are in."""
        for job in [job for job in self.pending if job.orphaned]:
            await job.finished()
        results = list(self._orphans)
        self._orphans.clear()
        return results

    def inherit(self, earlier: Register) -> None:
        """Keep the uncollected orphans of a client that is opened again."""
        self._orphans = earlier._orphans

    async def close(self, grace: float) -> None:
        """Refuse what has not left, give the rest `grace` seconds, then declare it unknown."""
        self.closed = True
        try:
            for job in list(self.pending):
                self.withdraw(job, ClientClosed("not sent: the client was closed"))
            async with asyncio.timeout(grace):
                while self.pending:
                    await next(iter(self.pending)).finished()
        except TimeoutError:
            pass
        finally:
            for job in list(self.pending):
                self.finish(
                    job, self._resolver.claim(job).unknown("the client was closed before a reply came")
                )

    def _concerning(self, info: OrderInfo) -> list[Job]:
        algo = info.algo_id is not None
        return [
            job
            for key in (info.client_order_id, info.order_id)
            for job in self._by_id.get(key, ())
            if job.symbol == info.symbol and job.algo == algo
        ]

    def _adopt(self, result: Result) -> None:
        if isinstance(result, NotSent):
            return
        if len(self._orphans) == MAX_ORPHANS:
            log.error("too many uncollected orphans; forgetting %r", self._orphans[0])
        self._orphans.append(result)
        fire(self._hooks.orphaned, result)
