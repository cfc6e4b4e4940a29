"""One client's permits on a shared budget: what the queue grants, Redis must confirm."""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import msgspec

from binance_orders._governor import redis_calls
from binance_orders._governor.budget import NO_READINGS, Need, Permit, Readings, Receipt
from binance_orders._governor.deposits import Book
from binance_orders._governor.fifo import Fifo, QueuedRequest
from binance_orders._governor.lanes import QUOTE
from binance_orders._governor.member import Member, Proposal
from binance_orders._governor.permits import Permits
from binance_orders._governor.queue import Queue
from binance_orders._model.limits import Budget, Limits
from binance_orders._wire.endpoints import COUNTER_NAMES, Endpoint
from binance_orders.errors import ClientClosed


class SharedPermits(Permits):
    """The clients of one account on one governor go through one `Member`."""

    def __init__(self, queue: Queue, member: Member) -> None:
        super().__init__(queue, member.budget)
        self._member = member

    @property
    def processes(self) -> int:
        return 1 + self._member.others

    async def join(self) -> None:
        await self._member.attach(self)

    async def leave(self) -> None:
        await self._member.detach(self)

    def try_take(
        self, endpoint: Endpoint, lane: int, packable: bool, books: Sequence[Book] = ()
    ) -> Permit | None:
        return None  # the queue knows when the member must hold back

    def enqueue(self, request: QueuedRequest) -> None:
        super().enqueue(request)
        self._member.announce(request.endpoint.cost)

    def held_until(self, fifo: Fifo) -> float:
        return self._member.held_until(fifo.lane, fifo.cost)

    def staler_elsewhere(self, request: QueuedRequest) -> int:
        return bisect.bisect(self._member.stale_since, request.seq[0]) if request.lane == QUOTE else 0

    def _hand_over(self, group: list[QueuedRequest], permit: Permit) -> None:
        if self._member.name is None:
            super()._hand_over(group, permit)
        else:
            for book in _books(group):  # Redis must hear of a deposit with the order that it is for
                self.deposits.add(book, paid=True)
            self._member.propose(Proposal(group, permit, self._on_verdict))

    def _on_verdict(
        self, group: list[QueuedRequest], permit: Permit, answer: int, receipt: Receipt | None
    ) -> None:
        for book in _books(group):
            self.deposits.remove(book)
        if answer == redis_calls.SINGLE_ONLY:
            self._requeue(group[1:], permit)
            group, permit = (
                group[:1],
                self.budget.charge(self.now(), Need(group[0].endpoint.cost, group[0].lane)),
            )
            self._in_flight += 1
        permit.receipt = receipt
        if receipt is not None and all(request.active for request in group) and not self._closed:
            super()._hand_over(group, permit)
        else:  # if one was withdrawn meanwhile, the others keep their places and are packed anew
            self._requeue(group, permit)

    def _requeue(self, group: list[QueuedRequest], permit: Permit) -> None:
        self.refund(permit)
        for request in group:
            if request.active and self._closed:
                request.active = False
                request.refused(ClientClosed("not sent: the client was closed"))
            elif request.active:
                self.queue.restore(self, request)

    def settle(self, permit: Permit, readings: Readings, status: int) -> None:
        super().settle(permit, readings, status)
        self._member.report(permit, readings, status)

    def refund(self, permit: Permit) -> None:
        super().refund(permit)
        self._member.report(permit, NO_READINGS, redis_calls.NEVER_LEFT)

    def pause(self, until: float, reason: str, *, orders_only: bool) -> None:
        super().pause(until, reason, orders_only=orders_only)
        self._member.call_soon()

    def align(self, offset: float, guard: float) -> None:
        super().align(offset, guard)
        self._member.clock = offset, guard
        self._member.call_soon()

    def adopt(self, limits: Limits, *, stated: bool) -> None:
        super().adopt(limits, stated=stated)
        if stated:
            self._member.learn(msgspec.structs.astuple(limits))

    def set_aside(self, weight: int, every: float, symbols: int) -> None:
        super().set_aside(weight, every, symbols)
        self._member.call_soon()

    def snapshot(self) -> Budget:
        snapshot, replace, usages = super().snapshot(), msgspec.structs.replace, {}
        for name, others in zip(COUNTER_NAMES, self._member.others_flying, strict=True):
            ours = getattr(snapshot, name)
            usages[name] = replace(
                ours, in_flight=ours.in_flight + others, remaining=max(0, ours.remaining - others)
            )
        return replace(snapshot, degraded=self._member.degraded, **usages)


def _books(group: list[QueuedRequest]) -> list[Book]:
    return [book for request in group for book in request.books]
