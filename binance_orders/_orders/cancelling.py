"""Cancels, wherever the order is: in our own queue, on its way, or in either of the exchange's books."""

from __future__ import annotations

import asyncio
import contextlib
from collections import Counter
from collections.abc import Sequence

import msgspec

from binance_orders._governor.lanes import EXIT
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.queries import Queries
from binance_orders._orders.record import ZERO, OrderRecord, Result, Write, can_rest
from binance_orders._orders.sender import Sender
from binance_orders._orders.store import OrderStore
from binance_orders._session.session import Session
from binance_orders._session.tasks import all_of
from binance_orders._wire import encode
from binance_orders.errors import NoReply, NotOpen, OrderError, OrderNotFound, Withdrawn

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 1.0  # between cancels for an order that has not turned up
_TRIGGER_LOOKUPS = 5


class Cancel(msgspec.Struct, eq=False):
    """One order to cancel. It can take several writes, as the order may be in either book or not yet in any."""

    symbol: str
    order_id: int | None
    name: str | None
    books: list[bool]  # in which it is yet to be sought
    max_wait: float
    follows_trigger: bool  # a stop's child is meant too
    placements: list[Write] = []  # that may create it
    writes: list[Write] = []
    barrier: Write | None = None  # keeps later orders with its client id back
    every_book: bool = False  # each is known to have an order with its client id
    record: OrderRecord | None = None  # the order that it is expected to find
    lane: int = EXIT  # of its next write


class Cancelling:
    """Making a `Cancel` withdraws what has not left. `start` sends first requests, and `finish` does the rest."""

    def __init__(self, session: Session, store: OrderStore, sender: Sender, queries: Queries) -> None:
        self._session = session
        self._api = session.api
        self._store = store
        self._sender = sender
        self._queries = queries

    def by_id(
        self, symbol: str, order_id: int | None, name: str | None, conditional: bool | None, max_wait: float
    ) -> Cancel:
        """A cancel by a caller's id. A client id means every order that has it, resting or being placed."""
        store = self._store
        books = self._queries.books_for(symbol, order_id, name, conditional)
        cancel = Cancel(symbol, order_id, name, books, max_wait, bool(name) and conditional is None)
        cancel.record = store.get(symbol, books[0], order_id) or store.holder(symbol, books[0], name)
        if name is not None and not store.is_unique(symbol, name):
            cancel.barrier = self._sender.hold_back(symbol, False, name)
            holders = (store.holder(symbol, algo, name) for algo in books)
            cancel.every_book = all(it is not None and it.rests for it in holders)
        # Only now, as a hook may answer a withdrawal with a new order.
        for record in list(store.with_client_id(symbol, name)):
            if record.algo in books and self._add_placement(cancel, record) and record.unique:
                cancel.books = []
        return cancel

    def of(self, record: OrderRecord, max_wait: float) -> Cancel:
        """A cancel of one order, and of no other that has its client id."""
        record = record.child or record
        name = record.client_order_id if record.unique else None
        books = [record.algo] if record.order_id or name else []
        cancel = Cancel(record.symbol, record.order_id, name, books, max_wait, True, record=record)
        if self._add_placement(cancel, record):
            cancel.books = []
        return cancel

    def start(self, cancels: Sequence[Cancel]) -> None:
        """Send the requests that need no lookup. The governor merges a symbol's, ten to a request."""
        records = {it.record for it in cancels if it.record is not None and it.record.deposited}
        for book, count in Counter(it.book for it in records).items():
            lane = self._session.permits.deposits.draw(book, count)
            # Others can ride in the same requests, unless they would make more than the deposit pays for.
            ride = not book[1] and len(cancels) <= count * self._api.cancel_batch.batch_size
            for cancel in cancels:
                meant = cancel.record is not None and cancel.record.deposited and cancel.record.book == book
                if meant or (ride and cancel.books[:1] == [False]):
                    cancel.lane = lane
        for cancel in cancels:
            if cancel.books[:1] == [False]:
                del cancel.books[0]
                self._write(cancel, False, cancel.order_id, cancel.name, alone=len(cancels) == 1)

    async def run(self, cancels: Sequence[Cancel]) -> list[Result]:
        """`start` and `finish`, for a caller that may be cancelled."""
        self.start(cancels)
        try:
            with self._session.operation():
                if len(cancels) == 1:
                    return [await self.finish(cancels[0])]
                return await all_of(*map(self.finish, cancels))
        except asyncio.CancelledError:
            self._sender.abandon(it for cancel in cancels for it in cancel.writes)
            raise
        finally:
            for cancel in cancels:
                if cancel.barrier is not None:
                    self._sender.let_go(cancel.barrier)

    async def finish(self, cancel: Cancel) -> Result:
        """The result. Unless it is an error other than `NotOpen`, no such order is open or can still arrive."""
        first = cancel.writes[0] if cancel.writes else None
        if not cancel.placements:
            return await self._search(cancel, cancel.books, first) or self._not_open(cancel)
        *pursued, found = await all_of(
            *(self.pursue(cancel, it) for it in cancel.placements), self._search(cancel, cancel.books, first)
        )
        results = [it for it in (*pursued, found) if it is not None and not _absent(it)]
        return min(results, key=_precedence, default=None) or self._not_open(cancel)

    async def pursue(self, cancel: Cancel, placement: Write) -> Result | None:
        """Cancel what a placement creates, as soon as it turns up. `None` means that nothing of it is open."""
        pause, now, result = _FIRST_PAUSE, self._session.now, None
        while (record := placement.record).info is None:
            if placement not in record.writes:  # it did not execute
                return _never_sent(placement) if isinstance(placement.result, Withdrawn) else result
            if self._sender.closed:
                return self._sender.unknown(placement, "the client was closed before it could be cancelled")
            left = placement.arrives_by - now()
            if left > 0 and await record.wait(min(pause, left)):
                continue
            pause, last = min(2 * pause, _LONGEST_PAUSE), now() >= placement.arrives_by
            # Only a cancel that leaves after the last moment of arrival shows that nothing rests.
            # An earlier one does not queue for long, as the order may turn up meanwhile.
            if named := cancel.name is not None:
                wait = cancel.max_wait if last else min(pause, cancel.max_wait)
                lane = self._lane(cancel, record) if last else EXIT
                trial = msgspec.structs.replace(cancel, max_wait=wait, lane=lane)
                found = await self._search(trial, [record.algo], None)
            else:
                found = await self._look_for(cancel, placement)
            result = found if isinstance(found, OrderInfo) or (last and not _absent(found)) else result
            if last and placement.record.info is None:
                if result is None and not (named and (record.unique or not record.algo)):
                    if isinstance(await placement.finished(), OrderInfo) or placement not in record.writes:
                        continue
                    return self._sender.unknown(placement, "it was not found, so it could not be cancelled")
                return result
        record = (record.child or record) if cancel.follows_trigger else record
        if (
            record.ended
            or (record.gone and not record.algo)
            or (record.info and not can_rest(record.info.type, record.info.time_in_force))
        ):
            return result
        exact = Cancel(record.symbol, record.order_id, None, [], cancel.max_wait, cancel.follows_trigger)
        exact.writes, exact.lane = cancel.writes, self._lane(cancel, record)
        found = await self._search(exact, [record.algo], None)
        return result if _absent(found) else found

    def _lane(self, cancel: Cancel, record: OrderRecord) -> int:
        """That of one more write. The order's deposit pays, unless it has paid for a write that was not made."""
        lane, cancel.lane = cancel.lane, EXIT
        return self._session.permits.deposits.draw(record.book) if lane == EXIT and record.deposited else lane

    async def _look_for(self, cancel: Cancel, placement: Write) -> Result | None:
        """Look for a lost placement before cancelling it, as another order may have its client id."""
        with contextlib.suppress(OrderError):
            name, algo = placement.client_order_id, placement.record.algo
            await self._queries.find(cancel.symbol, None, name, algo, cancel.max_wait, EXIT)
            self._store.settle(placement)
        return None

    def _add_placement(self, cancel: Cancel, record: OrderRecord) -> bool:
        """Note an order's placement if that is not confirmed. Returns whether it could be withdrawn."""
        for write in record.writes if record.info is None else ():
            if write.action == "place" and write.reports_to != "resolve":
                if write.result is None or write.arrives_by > self._session.now() or cancel.name is None:
                    cancel.placements.append(write)
                return self._sender.withdraw(write, Withdrawn("not sent: it was cancelled while it waited"))
        return False

    async def _search(self, cancel: Cancel, books: list[bool], first: Write | None) -> Result | None:
        """Try each book until one has the order."""
        result = None if first is None else await first.finished()
        for algo in books:
            if not (_absent(result) or (cancel.every_book and isinstance(result, OrderInfo))):
                break
            if algo:
                found = await self._in_algo_book(cancel, child_sought=False in books[1:])
            else:
                found = await self._send(cancel, False, cancel.order_id, cancel.name)
            result = result if _absent(found) and result is not None else found
        return result

    async def _in_algo_book(self, cancel: Cancel, *, child_sought: bool) -> Result | None:
        # That book's cancel takes no symbol, so an id is used only once it is known to be this symbol's.
        store, symbol, order_id, name = self._store, cancel.symbol, cancel.order_id, cancel.name
        known = store.get(symbol, True, order_id) or store.holder(symbol, True, name)
        result: Result | None = None
        if known is not None and known.info is not None and not (known.ended or known.child):
            result = await self._send(cancel, True, known.order_id, name)
        elif known is None and store.ids.made_for(name, True) and store.with_client_id(symbol, name):
            result = await self._send(cancel, True, None, name)
        if _absent(result):
            try:
                known = await self._queries.find(symbol, order_id, name, True, cancel.max_wait, EXIT) or known
            except OrderError as error:
                error.client_order_id = name
                return error
            if known is not None and known.rests:
                result = await self._send(cancel, True, known.order_id, name)
        if isinstance(result, OrderInfo) and result.actual_order_id is not None and result.is_open:
            result = None  # it triggered before the cancel could take effect
        if _absent(result) and cancel.follows_trigger and not child_sought:
            return await self._in_its_place(cancel, known) or result
        return result

    async def _in_its_place(self, cancel: Cancel, stop: OrderRecord | None) -> Result | None:
        """Cancel the order that a stop may have become."""
        name = cancel.name or (stop.client_order_id if stop is not None and stop.unique else None)
        for _ in range(_TRIGGER_LOOKUPS):
            if stop is not None and stop.child is not None:
                return await self._send(cancel, False, stop.child.order_id, name)
            if name is not None and (stop or cancel.placements):
                return await self._send(cancel, False, None, name)  # its child has its client id
            if stop is None or stop.ended:
                return None
            await stop.wait(_LONGEST_PAUSE)
            with contextlib.suppress(OrderError):
                await self._queries.find(cancel.symbol, stop.order_id, None, True, cancel.max_wait, EXIT)
        return NoReply("the stop has left its book, but no lookup shows whether it became an order")

    async def _send(self, cancel: Cancel, algo: bool, order_id: int | None, name: str | None) -> Result:
        return await self._write(cancel, algo, order_id, name, alone=not cancel.placements).finished()

    def _write(
        self, cancel: Cancel, algo: bool, order_id: int | None, name: str | None, *, alone: bool
    ) -> Write:
        api, now = self._api, self._session.now()
        record = self._store.target(cancel.symbol, algo, order_id, name)
        params = encode.target_params(cancel.symbol, order_id, name, algo)
        write = Write("cancel", record, order_id, name, params, cancel.lane, now)
        cancel.lane = EXIT  # a deposit pays for one
        self._store.add(write)
        cancel.writes.append(write)
        endpoint, batch = (api.cancel_algo, None) if algo else (api.cancel, api.cancel_batch)
        self._sender.dispatch(
            self._sender.single(write, endpoint, batch, now + cancel.max_wait), at_once=alone
        )
        return write

    def _not_open(self, cancel: Cancel) -> OrderError:
        refusals = (it.result for it in reversed(cancel.writes) if isinstance(it.result, NotOpen))
        return next(refusals, None) or self._queries.absent(-2011, "Unknown order sent.", cancel.name)


def _absent(result: Result | None) -> bool:
    return result is None or isinstance(result, NotOpen | OrderNotFound)


def _precedence(result: Result) -> int:
    """Ranks results under one client id: first an order that may be open, then one that was in the book."""
    if isinstance(result, OrderError):
        return 0
    return 1 if result.order_id is not None else 2


def _never_sent(placement: Write) -> OrderInfo:
    order = placement.terms
    assert isinstance(order, Order)
    return OrderInfo(
        None,
        placement.client_order_id or "",
        order.symbol,
        "CANCELED",
        side=order.side,
        type=order.type,
        price=order.price,
        orig_qty=order.quantity,
        executed_qty=ZERO,
        queue_time=0.0,
        wire_time=0.0,
    )
