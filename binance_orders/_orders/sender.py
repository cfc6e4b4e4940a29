"""Takes writes through the governor and over the wire, in their order, and acts on each one's verdict."""

from __future__ import annotations

import asyncio
import contextlib
import copy
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Protocol, Self

from msgspec.structs import force_setattr

from binance_orders._governor.budget import Permit
from binance_orders._governor.deposits import Book
from binance_orders._governor.fifo import QueuedRequest
from binance_orders._governor.lanes import EXIT
from binance_orders._model.hooks import fire, log
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._orders import unknown
from binance_orders._orders.orphans import Orphans
from binance_orders._orders.record import LOST, OrderRecord, Result, Role, Write, can_rest
from binance_orders._orders.resolver import Resolver
from binance_orders._orders.store import OrderStore
from binance_orders._session import retry
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._transport.request import Request
from binance_orders._transport.socket import Written
from binance_orders._transport.timeouts import Timeouts
from binance_orders._wire import decode, encode, rejections
from binance_orders._wire.endpoints import Endpoint
from binance_orders._wire.outcome import Failure, Verdict
from binance_orders.errors import (
    BudgetTimeout,
    ClientClosed,
    NotSent,
    OrderError,
    OutcomeUnknown,
    Withdrawn,
)

_SHED_LOOKUP = 0.5
_REPLY_GRACE = 0.5  # how long a write that the stream has proved still waits for its own reply
_CLOCK_SLACK_MS = 5

_result, _params, _lane = map(operator.attrgetter, ("result", "params", "lane"))
_Outcome = OrderInfo | Failure | list[OrderInfo | Failure]


class QueuedWrites(QueuedRequest, kw_only=True, eq=False):
    """One write, or with `several` those that must share a request."""

    writes: list[Write]
    sender: Sender
    several: bool = False
    retrying: asyncio.Future[Failure | None] | None = None  # gets what became of the current retry

    def granted(self, group: Sequence[Self], permit: Permit) -> None:
        (self.sender.send if self.sender.gate is None else self.sender.send_if_admitted)(group, permit)

    def refused(self, error: NotSent) -> None:
        # A retry that ran out of time reports its cause instead.
        if self.retrying is None or not isinstance(error, BudgetTimeout):
            self.sender.fail(self.unsent(), error)
        self.retried(None)

    def retried(self, failure: Failure | None) -> None:
        """Tell the retry loop, if one is waiting, why to try once more, or `None` for not to."""
        if self.retrying is not None and not self.retrying.done():
            self.retrying.set_result(failure)

    def unsent(self) -> list[Write]:
        """The writes that have neither ended nor left."""
        return [write for write in self.writes if write.unsent]


class Gate(Protocol):
    """The risk limits. `_trading/risk/gate.py` says what each of these does."""

    def passes(self, order: Order) -> bool: ...

    def clear(self, write: Write) -> None: ...

    def admit(self, queued: QueuedWrites) -> bool: ...

    def depart(self, writes: list[Write]) -> None: ...

    async def vet(self, order: Order, exits: int, deadline: float) -> None: ...


class Sender:
    """The only way by which a write leaves, is withdrawn, or is reported."""

    def __init__(
        self, session: Session, store: OrderStore, orphans: Orphans, resolver: Resolver, rulebook: Rulebook
    ) -> None:
        self.closing = self.closed = False
        self.gate: Gate | None = None
        self._session = session
        self._permits = session.permits
        self._hooks = session.settings.hooks
        self._store = store
        self.orphans = orphans
        self._resolver = resolver
        self._rulebook = rulebook
        self._refusing: list[str | None] = []
        self._barriers: dict[Write, None] = {}
        self._proved: Timeouts[Write] = Timeouts(_REPLY_GRACE, store.settle)
        store.now, store.on_result, store.on_proof = session.now, self._report, self._on_proof
        store.now_ms = session.clock.ms
        store.on_rest, store.on_vacate = self._on_rest, session.permits.deposits.remove
        for record in store.deposited():  # from before the client was last closed
            session.permits.deposits.add(record.book, paid=False)

    def single(
        self, write: Write, endpoint: Endpoint, batch: Endpoint | None, deadline: float
    ) -> QueuedWrites:
        """One write, which the governor may merge into a request to `batch`."""
        queued = QueuedWrites(endpoint, write.lane, deadline, batch, writes=[write], sender=self)
        queued.symbol, queued.books = write.record.symbol, _books(write.lane, (write,))
        if write.action == "cancel":  # their batches take one symbol, and one kind of id
            queued.kind = queued.symbol, write.order_id is None
        return queued

    def several(self, writes: list[Write], endpoint: Endpoint, deadline: float) -> QueuedWrites:
        """Writes that travel in one request. It is an exit only if they all are."""
        lane = max(map(_lane, writes))
        queued = QueuedWrites(endpoint, lane, deadline, writes=writes, sender=self, several=True)
        queued.symbol, queued.books = writes[0].record.symbol, _books(lane, writes)
        return queued

    def holds_orders_back(self) -> bool:
        """Whether a new order might have to wait for something other than the budget, or be refused."""
        return bool(self.closing or self._refusing or self._barriers)

    def dispatch(self, queued: QueuedWrites, *, at_once: bool = True) -> None:
        """Send writes that are in the store. Without `at_once`, they first meet the others of this turn."""
        if not self._lets_through(queued):
            return
        packable = queued.batch is not None
        if at_once and (
            permit := self._permits.try_take(queued.endpoint, queued.lane, packable, queued.books)
        ):
            self.send((queued,), permit)
        else:
            queued.lingers_from = self._session.now() if at_once else 0.0
            self._permits.enqueue(queued)

    def send_granted(self, group: list[QueuedWrites], permit: Permit) -> None:
        """Send writes that were made once their permit had come. One that must wait for another write loses it."""
        if ready := [it for it in group if self._lets_through(it)]:
            self.send(ready, permit)
        else:
            self._permits.refund(permit)

    def send_if_admitted(self, group: Sequence[QueuedWrites], permit: Permit) -> None:
        """Send writes that have waited for their permit, as far as the risk limits still allow."""
        if ready := [it for it in group if self._is_admitted(it)]:
            self.send(ready, permit)
        else:
            self._permits.refund(permit)

    def _is_admitted(self, queued: QueuedWrites) -> bool:
        return self.gate is None or queued.writes[0].action == "cancel" or self.gate.admit(queued)

    def _lets_through(self, queued: QueuedWrites) -> bool:
        """Whether writes lack only a permit. Otherwise they are refused, or held and queued later."""
        blocked = False
        for write in queued.writes:
            write.queued = queued
            if len(write.record.writes) > 1 or not write.record.unique or self._barriers:
                self._replace_older(write)
                blocked = blocked or self._in_the_way(write) is not None
        if self.closed or (self.closing and queued.writes[0].action != "cancel"):
            self.fail(queued.writes, ClientClosed("not sent: the client is closed"))
        elif self._refusing and not self._outlasts_flatten(queued):
            pass  # they are all refused
        elif self.gate is not None and not self._is_admitted(queued):
            pass  # it has refused them, or holds them
        else:
            if queued.several and (self._refusing or self.gate):  # perhaps only its exits are left
                queued.lane = max(map(_lane, left := queued.unsent()), default=queued.lane)
                queued.books = _books(queued.lane, left)
            if not blocked:
                return True
            self._session.tasks.keep(partial(self._hold, queued))
        return False

    async def results(self, writes: Sequence[Write]) -> list[Result]:
        """The results of writes, in their order, for a caller that may be cancelled."""
        try:
            return [write.result or await write.finished() for write in writes]
        except asyncio.CancelledError:
            self.abandon(writes)
            raise

    def withdraw(self, write: Write, error: NotSent) -> bool:
        """End a write that has not left. One that has is at least never sent again."""
        write.may_retry = False
        if not write.unsent:
            return False
        queued = write.queued
        self._store.finish(write, error)
        if isinstance(queued, QueuedWrites) and not queued.unsent():
            self._permits.queue.discard(queued)
            queued.retried(None)
        return True

    def abandon(self, writes: Iterable[Write]) -> None:
        """The caller was cancelled. Drop what has not left, and keep the fate of the rest for `orphans`."""
        for write in writes:
            self.withdraw(write, Withdrawn("not sent: the calling task was cancelled"))
            write.reports_to = "orphans"
            if write.result is not None and not isinstance(write.result, NotSent):
                self.orphans.add(write.result)

    def fail(self, writes: Iterable[Write], error: OrderError) -> None:
        """End several writes for one reason, each with an error of its own."""
        for write in writes:
            self._store.finish(write, copy.copy(error))

    def unknown(self, write: Write, cause: str) -> OutcomeUnknown:
        """The error that says a write is unsettled."""
        return unknown.error_for(write, self._session.settings.market, cause)

    async def close(self, grace: float) -> None:
        """Refuse new orders. Give cancels, and what has left, `grace` seconds; then declare them unknown."""
        self.closing, store = True, self._store
        try:
            for write in [it for it in store.writes if it.action != "cancel"]:
                self.withdraw(write, ClientClosed("not sent: the client was closed"))
            async with asyncio.timeout(grace):
                await self._session.idle()
                for write in [it for it in store.writes if it.reports_to != "resolve"]:
                    await write.finished()
        except TimeoutError:
            pass
        finally:
            self.closed = True
            self._proved.clear()
            for write in list(store.writes):
                self.withdraw(write, ClientClosed("not sent: the client was closed"))
                if write.result is None and not store.lose(write):
                    store.finish(write, self.unknown(write, "the client was closed before a reply came"))
                write.record.wake()

    @contextlib.contextmanager
    def refusing_orders(self, symbol: str | None) -> Iterator[None]:
        """Meanwhile, refuse placements and modifications on one symbol, or on all."""
        self._refusing.append(symbol)
        try:
            yield
        finally:
            self._refusing.remove(symbol)

    def _outlasts_flatten(self, queued: QueuedWrites) -> bool:
        """Refuse the writes for symbols that are being flattened. Returns whether any others are left."""
        ordinary = (it for it in queued.writes if it.action != "cancel" and it.role is Role.ORDINARY)
        refused = [it for it in ordinary if None in self._refusing or it.record.symbol in self._refusing]
        self.fail(refused, Withdrawn("not sent: flatten is under way"))
        return len(refused) < len(queued.writes)

    # Keeping the order of writes to one order

    def hold_back(self, symbol: str, algo: bool, name: str | None) -> Write:
        """A cancel that takes several requests begins: of one client id, or with none of a whole book.

        Until `let_go`, later orders that it could hit wait. It is returned as a write that is never sent.
        """
        record = OrderRecord(symbol, algo, None, name)
        barrier = Write("cancel", record, None, name, {}, EXIT, 0.0, serial=self._store.serial)
        self._barriers[barrier] = None
        return barrier

    def let_go(self, barrier: Write, arrives_by: float = 0.0) -> None:
        """End a `hold_back`. One of the cancel's requests may still arrive until `arrives_by`."""
        if barrier.result is None:
            barrier.result, barrier.arrives_by = Withdrawn("it is over"), arrives_by
            barrier.record.wake()
        now = self._session.now()
        self._barriers = {it: None for it in self._barriers if it.in_the_way_until() > now}

    def _replace_older(self, write: Write) -> None:
        if write.action != "place":
            for older in self._store.writes_on(write.record):
                if older.action == "modify" and older.serial < write.serial and _same_target(older, write):
                    self.withdraw(older, Withdrawn(f"not sent: a newer {write.action} replaced it"))

    def _in_the_way(self, write: Write) -> Write | None:
        """An earlier write that this one must not overtake. A cancel waits for nothing."""
        now = self._session.now()
        if write.action == "cancel":
            return None
        earlier = self._store.writes_on(write.record)
        if write.action == "place":
            earlier = [it for it in earlier if it.action != "place"]
            earlier += [it for it in self._barriers if _could_hit(it.record, write)]
        return next((it for it in earlier if it.serial < write.serial and it.in_the_way_until() > now), None)

    async def _hold(self, queued: QueuedWrites) -> None:
        while older := next(filter(None, map(self._in_the_way, queued.unsent())), None):
            now, until = self._session.now(), older.in_the_way_until()
            if now >= queued.deadline:
                text = f"not sent within max_wait: an earlier {older.action} that concerns this order may still arrive"
                queued.refused(BudgetTimeout(text, retry_after=0.0 if until == math.inf else until - now))
                return
            await older.record.wait(min(until, queued.deadline) - now)
        if queued.unsent():
            self._permits.enqueue(queued)

    # One request

    def send(self, group: Sequence[QueuedWrites], permit: Permit, written: Written | None = None) -> None:
        """Make the request that a permit was granted for."""
        head, session, writes = group[0], self._session, []
        for queued in group:
            for write in queued.writes:
                if write.result is None and write.delivery is not LOST:
                    writes.append(write)
                    if write.can_rest and not write.record.deposited:
                        self._deposit(write.record, paid=bool(queued.books))
            queued.books = ()  # a retry has paid
        if not writes:
            self._permits.refund(permit)
            return
        decoder: decode.Decoder[_Outcome]
        if head.several or len(group) > 1:
            deadline = min(queued.deadline for queued in group)
            request = Request(head.batch or head.endpoint, "", deadline, writes[0].asked_at)
            decoder = partial(_decode_batch, writes)
        else:
            request = Request(head.endpoint, writes[0].params, head.deadline, writes[0].asked_at)
            decoder = decode.algo_cancelled if head.endpoint is session.api.cancel_algo else decode.order
        for write in writes:
            write.request = request
        if written is None:
            request.prepare = partial(self._depart, writes)
        else:
            self._depart(writes, request, written[1])
        session.send(
            request,
            permit,
            decoder,
            partial(self._sort, group, writes),
            partial(_names, writes),
            None,
            written,
        )

    def _deposit(self, record: OrderRecord, *, paid: bool) -> None:
        record.deposited = True
        self._permits.deposits.add(record.book, paid=paid)

    def _on_rest(self, record: OrderRecord) -> None:
        first = record.parent or record
        if (
            first.placed_serial
            or self._store.ids.parse(record.client_order_id)
            or self._permits.covers_others(record.book)
        ):
            self._deposit(record, paid=False)

    def _depart(self, writes: list[Write], request: Request, at: float = 0.0) -> bool:
        """The moment of writing: leave out what has been withdrawn."""
        session = self._session
        if self.gate is not None and not at:
            self.gate.depart(writes)
        if any(map(_result, writes)):
            writes[:] = [write for write in writes if write.result is None]
        if not writes:
            return False
        clock, now = session.clock, at or session.now()
        stamp_ms, error_ms = int((now + clock.offset) * 1000), int(clock.error * 1000) + _CLOCK_SLACK_MS
        # A placement creates its order while its timestamp holds. Other writes are for one that exists.
        lead_ms = int(session.stamp_life * 1000) if writes[0].action == "place" else error_ms
        self._store.depart(writes, stamp_ms - error_ms, stamp_ms + lead_ms, now + session.stamp_life)
        if isinstance(request.payload, str):
            request.payload = encode.batch_query(request.endpoint.method, list(map(_params, writes)))
        return True

    def _sort(
        self, group: Sequence[QueuedWrites], writes: list[Write], request: Request, outcome: _Outcome
    ) -> None:
        """Finish each write, or start its retry or its lookup."""
        store, session = self._store, self._session
        again: dict[object, Failure] = {}
        itemised = isinstance(outcome, list)
        for write, item in zip(
            writes, outcome if isinstance(outcome, list) else [outcome] * len(writes), strict=True
        ):
            if write.proof is not None:
                self._proved.stop(write)
            if isinstance(item, OrderInfo):
                store.acknowledge(write, item)
                continue
            if itemised:
                session.heed(item, request)
            if item.may_have_run:
                if not store.lose(write) and write.result is None:
                    session.tasks.keep(partial(self._look_up, write, item, request.endpoint))
            elif write.result is not None:
                store.drop(write)
            elif not item.repeatable or (itemised and group[0].several):
                self._refuse(write, item, request.endpoint)  # a caller's batch is one request
            else:
                store.recall(write)
                if write.may_retry:
                    again[write.queued] = item
                else:
                    store.finish(write, Withdrawn(f"not executed ({item.describe()}), and no longer wanted"))
        for queued in group:
            if queued.retrying is not None:
                queued.retried(again.get(queued))
            elif queued in again:
                session.tasks.spawn(self._retry(queued, again[queued]), partial(self._give_up, queued))
        store.trim()

    def _refuse(self, write: Write, failure: Failure, endpoint: Endpoint) -> None:
        if failure.code in rejections.STALE_RULES:
            self._rulebook.doubt()
        self._store.refuse(write, self._session.error_for(failure, endpoint))

    async def _retry(self, queued: QueuedWrites, first: Failure) -> None:
        last = first

        async def again(failure: Failure) -> Failure | None:
            nonlocal last
            last = failure
            await self._session.timekeeper.settled(failure, queued.deadline)
            if not queued.unsent() or self._session.now() >= queued.deadline:
                return None
            queued.retrying = asyncio.get_running_loop().create_future()
            self._permits.enqueue(queued)
            return await queued.retrying

        final = await retry.persist(first, again, queued.deadline, harmless=False)
        self.fail(queued.unsent(), self._session.error_for(final or last, queued.endpoint))

    def _give_up(self, queued: QueuedWrites) -> None:
        """The task that was to send writes again has been cancelled."""
        queued.retrying = None
        for write in queued.unsent():
            self.withdraw(write, Withdrawn("not sent: its retry was cancelled"))

    async def _look_up(self, write: Write, failure: Failure, endpoint: Endpoint) -> None:
        timeout = self._session.settings.resolve_timeout
        # It is reported as a refusal unless a quick look finds its effect.
        if failure.verdict is Verdict.SHED:
            await self._resolver.search(write, min(timeout, _SHED_LOOKUP), cancel_again=False)
            self._refuse(write, failure, endpoint)
        else:
            cause = await self._resolver.search(write, timeout)
            self._store.finish(write, self.unknown(write, f"{failure.describe()}; {cause}"))

    def _on_proof(self, write: Write) -> None:
        if write.lost:  # once the events that came with this one are in
            asyncio.get_running_loop().call_soon(self._store.settle, write)
        elif write.result is None:
            self._proved.start(write, self._session.now())

    def _report(self, write: Write) -> None:
        """A write has its result."""
        result, request, dispatched, write.queued = (
            write.result,
            write.request,
            write.queued is not None,
            None,
        )
        if write.reports_to == "resolve" or result is None:
            return
        if request is not None and (sent_at := request.sent_at):
            queue_time, wire_time = (
                sent_at - write.asked_at,
                (request.ended_at or self._session.now()) - sent_at,
            )
        else:
            queue_time, wire_time, write.request = self._session.now() - write.asked_at, 0.0, None
        if isinstance(result, OrderInfo):
            force_setattr(result, "queue_time", queue_time)
            force_setattr(result, "wire_time", wire_time)
        else:
            result.client_order_id, result.queue_time, result.wire_time = (
                write.client_order_id,
                queue_time,
                wire_time,
            )
            unheard = write.reports_to == "handle" and not isinstance(result, Withdrawn)
            if unheard or isinstance(result, OutcomeUnknown):
                log.warning("%s %s: %s", write.record.symbol, write.client_order_id or write.order_id, result)
            if isinstance(result, OutcomeUnknown):
                fire(self._hooks.unknown, result)
            if unheard:
                self.orphans.add(result)
        if self._hooks.placed is not None and write.action == "place" and dispatched:
            fire(self._hooks.placed, result)
        if write.reports_to == "orphans" and not isinstance(result, NotSent):
            self.orphans.add(result)


def _decode_batch(writes: list[Write], body: decode.Body) -> _Outcome:
    return decode.batch(body, len(writes))  # fewer, if some were withdrawn at the last moment


def _books(lane: int, writes: Iterable[Write]) -> tuple[Book, ...]:
    """The books for whose deposits a request waits. An exit waits for none: an unprotected position is worse."""
    return tuple([it.record.book for it in writes if it.can_rest]) if lane > EXIT else ()


def _could_hit(target: OrderRecord, placement: Write) -> bool:
    order, record = placement.terms, placement.record
    if target.symbol != record.symbol or not isinstance(order, Order):
        return False
    if target.client_order_id is not None:
        return target.client_order_id == record.client_order_id
    return target.algo == record.algo and can_rest(order.type, order.time_in_force)


def _names(writes: list[Write]) -> tuple[str, ...]:
    return tuple(write.client_order_id for write in writes if write.client_order_id)


def _same_target(older: Write, newer: Write) -> bool:
    """Whether two writes are for one order, and not for two that have had the same client id."""
    return older.record is newer.record or older.order_id is newer.order_id is None
