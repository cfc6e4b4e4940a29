"""Takes jobs through the governor and over the wire, and acts on each one's verdict."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from functools import partial
from operator import attrgetter

import msgspec

from binance_orders._governor.budget import Permit
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.job import Job, Parcel, Result
from binance_orders._orders.register import Register
from binance_orders._orders.resolver import Resolver
from binance_orders._session import retry
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._transport.request import Request
from binance_orders._wire import decode, encode, rejections
from binance_orders._wire.endpoints import Endpoint
from binance_orders._wire.outcome import Failure, Verdict
from binance_orders.errors import BudgetTimeout, NotSent, Withdrawn

_LINGER = 0.01  # how long, under pressure, an order waits for four more to share its request
_SHED_LOOKUP = 0.5

_Outcome = OrderInfo | Failure | list[OrderInfo | Failure]
_lane, _params, _deadline = map(attrgetter, ("lane", "params", "deadline"))


class Dispatcher:
    """A lone order with room runs in its caller's task. What had to queue gets a task per request."""

    def __init__(self, session: Session, register: Register, resolver: Resolver, rulebook: Rulebook) -> None:
        self._session = session
        self._permits = session.permits
        self._register = register
        self._resolver = resolver
        self._rulebook = rulebook

    def single(self, job: Job, endpoint: Endpoint, batch: Endpoint | None, deadline: float) -> Parcel:
        """A parcel of one job, which the governor may merge into a request to `batch`."""
        return Parcel(endpoint, job.lane, deadline, batch, jobs=[job], courier=self)

    def several(self, jobs: list[Job], endpoint: Endpoint, deadline: float) -> Parcel:
        """A parcel of jobs that travel in one request. It is an exit only if they all are."""
        return Parcel(endpoint, max(map(_lane, jobs)), deadline, jobs=jobs, courier=self, several=True)

    async def deliver(self, parcel: Parcel) -> None:
        """Return once every job in the parcel has its result."""
        try:
            if self._register.add(parcel):
                permit = self._permits.try_take(parcel.endpoint, parcel.lane, parcel.batch is not None)
                if permit is not None:
                    await self._carry((parcel,), parcel.jobs, permit)
                else:
                    parcel.linger_until = self._session.now() + _LINGER
                    self._permits.enqueue(parcel)
            for job in parcel.jobs:
                if job.result is None:
                    await job.finished()
        except asyncio.CancelledError:
            self._register.abandon(parcel.jobs)
            raise

    def submit(self, parcels: Sequence[Parcel]) -> None:
        """Queue several parcels together, for the governor to pack."""
        for parcel in parcels:
            if self._register.add(parcel):
                self._permits.enqueue(parcel)

    async def collect(self, jobs: Sequence[Job]) -> list[Result]:
        """The results of submitted jobs, in their order."""
        try:
            return [await job.finished() for job in jobs]
        except asyncio.CancelledError:
            self._register.abandon(jobs)
            raise

    def granted(self, group: Sequence[Parcel], permit: Permit) -> None:
        """The governor lets queued parcels go."""
        self._session.tasks.spawn(self._carry_queued(group, permit))

    def refused(self, parcel: Parcel, error: NotSent) -> None:
        """The governor gives up on a parcel. If it is a retry that ran out of time, its cause is reported."""
        if parcel.retrying is None or not isinstance(error, BudgetTimeout):
            self._register.fail(parcel.unsent(), error)
        parcel.retried(None)

    async def _carry_queued(self, group: Sequence[Parcel], permit: Permit) -> None:
        if jobs := [job for parcel in group for job in parcel.unsent()]:
            await self._carry(group, jobs, permit)
        else:
            self._permits.refund(permit)

    async def _carry(self, group: Sequence[Parcel], jobs: list[Job], permit: Permit) -> None:
        head = group[0]
        decoder: decode.Decoder[_Outcome]
        outcome: _Outcome
        if head.several or len(group) > 1:
            endpoint = head.batch or head.endpoint
            payload = encode.batch_query(endpoint.method, list(map(_params, jobs)))
            request = Request(endpoint, payload, min(map(_deadline, group)))
            decoder = partial(decode.batch, size=len(jobs))
        else:
            request = Request(head.endpoint, jobs[0].params, head.deadline)
            decoder = (
                decode.algo_cancelled if head.endpoint is self._session.api.cancel_algo else decode.order
            )
        for job in jobs:
            job.request = request
        try:
            outcome = await self._session.send(
                request, permit, decoder, jobs[0].asked_at, (it.client_order_id for it in jobs)
            )
        except BaseException as error:  # cancellation, as a rule; whatever it is, the jobs must still end
            verdict = Verdict.UNKNOWN if request.sent_at else Verdict.UNSENT
            self._sort(group, jobs, Failure(verdict, f"interrupted by {type(error).__name__}"), request)
            raise
        if isinstance(outcome, OrderInfo) and head.retrying is None:
            self._register.finish(jobs[0], outcome)
        else:
            self._sort(group, jobs, outcome, request)

    def _sort(self, group: Sequence[Parcel], jobs: list[Job], outcome: _Outcome, request: Request) -> None:
        """Finish each job, or start its retry or its lookup."""
        itemised = isinstance(outcome, list)
        again: dict[Parcel, Failure] = {}
        items = outcome if isinstance(outcome, list) else [outcome] * len(jobs)
        for job, item in zip(jobs, items, strict=True):
            parcel = job.parcel
            if isinstance(item, OrderInfo):
                self._register.finish(job, item)
                continue
            if itemised:
                self._session.heed(item, request)
            if parcel is None:
                continue
            if item.verdict in (Verdict.UNKNOWN, Verdict.SHED):
                self._session.tasks.spawn(self._look_up(job, item, request.endpoint))
            elif not item.repeatable or (itemised and parcel.several):  # a caller's batch is one request
                if item.code in rejections.STALE_RULES:
                    self._rulebook.doubt()
                self._register.finish(job, self._session.error_for(item, request.endpoint))
            else:
                job.request = None
                if job.doomed:
                    self._register.finish(
                        job, Withdrawn(f"not executed ({item.describe()}), and no longer wanted")
                    )
                else:
                    again[parcel] = item
        for parcel in group:
            if parcel.retrying is not None:
                parcel.retried(again.get(parcel))
            elif parcel in again:
                self._session.tasks.spawn(self._retry(parcel, again[parcel]))

    async def _retry(self, parcel: Parcel, first: Failure) -> None:
        last = first

        async def again(failure: Failure) -> Failure | None:
            nonlocal last
            last = failure
            await self._session.timekeeper.settled(failure, parcel.deadline)
            if not parcel.unsent() or self._session.now() >= parcel.deadline:
                return None
            parcel.retrying = asyncio.get_running_loop().create_future()
            self._permits.enqueue(parcel)
            return await parcel.retrying

        final = await retry.persist(first, again, parcel.deadline, harmless=False)
        self._register.fail(parcel.unsent(), self._session.error_for(final or last, parcel.endpoint))

    async def _look_up(self, job: Job, failure: Failure, endpoint: Endpoint) -> None:
        claim, timeout = self._resolver.claim(job), self._session.settings.resolve_timeout
        shed = failure.verdict is Verdict.SHED
        if shed:  # it is reported as a refusal unless a quick look finds its effect
            claim, timeout = (
                msgspec.structs.replace(claim, may_cancel_again=False),
                min(timeout, _SHED_LOOKUP),
            )
        found = await self._resolver.resolve(claim, timeout, job)
        if isinstance(found, OrderInfo):
            self._register.finish(job, found)
        elif shed:
            self._register.finish(job, self._session.error_for(failure, endpoint))
        else:
            self._register.finish(job, claim.unknown(f"{failure.describe()}; {found}"))
