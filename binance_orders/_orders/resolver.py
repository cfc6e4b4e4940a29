"""Finds out what became of a write whose reply was lost. It never sends a placement or a modification."""

from __future__ import annotations

import asyncio

from binance_orders._governor.lanes import ENTRY, EXIT
from binance_orders._model.replies import OrderInfo
from binance_orders._orders import proof, unknown
from binance_orders._orders.record import OrderRecord, Sign, Source, Write
from binance_orders._orders.store import OrderStore
from binance_orders._session.session import Session
from binance_orders._transport.request import Request
from binance_orders._wire import decode, encode
from binance_orders._wire.outcome import Failure
from binance_orders.errors import NotSent, OutcomeUnknown

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_STREAM_HEAD_START = 0.25
_NOT_OPEN, _NO_SUCH_ORDER = -2011, -2013


class Resolver:
    """Looks orders up through the governor. The store judges whether what it finds is proof."""

    def __init__(self, session: Session, store: OrderStore) -> None:
        self._session = session
        self._store = store

    async def resolve(self, error: OutcomeUnknown, timeout: float) -> OrderInfo:
        """Look again for the effect of a write that was declared unknown, by this client or another."""
        market = self._session.settings.market
        write = unknown.restore(error, market, self._store)
        try:
            cause = await self.search(write, timeout)
        finally:
            self._store.drop(write)
        if isinstance(write.result, OrderInfo):
            return write.result
        raise unknown.error_for(write, market, cause)

    async def search(self, write: Write, timeout: float, *, cancel_again: bool = True) -> str:
        """Look until the write has a result, or for `timeout` seconds. Returns why it may have none."""
        now, store = self._session.now, self._store
        deadline, cause = now() + timeout, "it was not looked up"
        patient = store.streaming and write.action != "cancel" and write.reports_to != "resolve"
        pause = _STREAM_HEAD_START if patient else 0.0
        while write.result is None and (left := deadline - now()) > 0:
            due = now() + min(pause, left / 2 if left > 2 * _FIRST_PAUSE else left)
            while write.result is None and now() < due:
                await write.record.wait(due - now())
            pause = min(max(2 * pause, _FIRST_PAUSE), _LONGEST_PAUSE)
            if write.result is not None or now() >= deadline:
                break
            try:
                async with asyncio.timeout_at(deadline):
                    found, cause = await self._look(write, deadline)
                    if not store.settle(write) and write.action == "cancel" and cancel_again:
                        cause = await self._cancel_again(write, found, deadline) or cause
            except TimeoutError:
                break
            except NotSent as error:
                cause = f"the lookup was {error}"
                if not store.streaming:
                    break
        return cause

    async def _look(self, write: Write, deadline: float) -> tuple[OrderRecord | None, str]:
        """One lookup. Returns the order that the write was for if it shows, and what was seen."""
        session, store, record = self._session, self._store, write.record
        params = encode.target_params(record.symbol, write.order_id, write.client_order_id, record.algo)
        request = Request(
            session.api.get_algo if record.algo else session.api.get, params, deadline, session.now()
        )
        lane = EXIT if write.lane <= EXIT else ENTRY
        info = await session.attempt(
            request, decode.order, self._to_cancel(record) if write.action == "cancel" else lane
        )
        if isinstance(info, Failure):
            if info.code != _NO_SUCH_ORDER:
                return None, f"the lookup failed ({info.describe()})"
            if record.algo:  # this lookup has been seen to miss a stop that the open list shows
                request = Request(session.api.open_algo, {"symbol": record.symbol}, deadline, session.now())
                listed = await session.attempt(request, decode.orders, lane)
                for info in () if isinstance(listed, Failure) else listed:
                    store.apply(info, Source.READ)
            return None, "the exchange does not show it, which proves nothing"
        found = store.apply(info, Source.READ)
        holder = store.holder(record.symbol, record.algo, write.client_order_id)
        if write.action == "place" or not proof.is_about(write, found, holder):
            return None, "the exchange shows only another order with this client id"
        return found, "the exchange still shows it open on the old terms"

    async def _cancel_again(self, write: Write, found: OrderRecord | None, deadline: float) -> str | None:
        """Send a lost cancel again. By an id that no other order has, that is harmless whatever a lookup says."""
        session, record = self._session, found or write.record
        holder = self._store.holder(record.symbol, record.algo, write.client_order_id)
        named = (record.order_id or record.unique) and proof.is_about(write, record, holder)
        if write.result is not None:
            return None
        if named and not (record.gone or record.ended):
            order_id, name = record.order_id, record.client_order_id
        elif not (proof.is_exact(write) or write.none_open) and session.now() < write.arrives_by:
            # While the first could still arrive, a second by client id can hit nothing that it could not.
            order_id, name, write.arrives_by = None, write.client_order_id, session.now() + session.stamp_life
        else:
            write.none_open |= session.now() >= write.arrives_by
            return None
        params = encode.target_params(record.symbol, order_id, name, record.algo)
        api = session.api
        request = Request(api.cancel_algo if record.algo else api.cancel, params, deadline, session.now())
        known = record.info
        decoder = decode.algo_cancelled if record.algo else decode.order
        result = await session.attempt(request, decoder, self._to_cancel(record))
        if isinstance(result, Failure):
            if result.code == _NOT_OPEN:
                write.none_open |= order_id is None
                if known is not None:
                    self._store.mark(record, Sign.PROVED_GONE)
            return f"a second cancel failed ({result.describe()}), and no lookup shows how the order ended"
        write.proof = self._store.apply(self._store.completed(result, record), Source.REPLY)
        self._store.settle(write)
        return None

    def _to_cancel(self, record: OrderRecord) -> int:
        """The lane of a request that follows a lost cancel up. The order's deposit pays, while it lasts."""
        return self._session.permits.deposits.draw(record.book) if record.deposited else EXIT
