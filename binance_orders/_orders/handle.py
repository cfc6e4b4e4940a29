"""An order, from the call that submits it to its last fill."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable
from decimal import Decimal
from typing import Protocol

from binance_orders._model import times
from binance_orders._model.replies import OrderInfo, Trade
from binance_orders._orders.cancelling import Cancelling
from binance_orders._orders.orphans import Orphans
from binance_orders._orders.record import ZERO, OrderRecord, Write
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders.errors import ClientClosed, NoReply, OrderError


class OpenClient(Protocol):
    """What a handle needs of its client."""

    cancelling: Cancelling

    async def until_done(self, record: OrderRecord) -> None: ...


class OrderHandle:
    """Follows one order. Get one from `Client.submit`.

    Its properties make no request. They move on after the acknowledgement only while the user stream runs,
    which `done` sees to. Once a stop has triggered, they describe the order that it created.
    """

    __slots__ = ("__weakref__", "_client", "_orphans", "_placement", "_waiting")

    def __init__(self, placement: Write, orphans: Orphans, client: Callable[[], OpenClient]) -> None:
        self._placement = placement
        self._orphans = orphans
        self._client = client
        self._waiting = 0
        placement.told, placement.record.handle = "handle", weakref.ref(self)

    def __repr__(self) -> str:
        info, result = self.info, self._placement.result
        state = info.status if info else type(result).__name__ if result else "pending"
        return f"<OrderHandle {self._record.symbol} {self.client_order_id} {state}>"

    @property
    def client_order_id(self) -> str:
        """The order's client id, known from the start."""
        return self._placement.client_order_id or ""

    @property
    def info(self) -> OrderInfo | None:
        """The latest that the exchange has said of the order, or `None` if it has said nothing."""
        return self._record.view() or self._placement.record.view()

    @property
    def fills(self) -> list[Trade]:
        """The fills heard of so far, oldest first."""
        return sorted((self._record.fills or {}).values(), key=lambda it: (it.time, it.id))

    @property
    def filled_qty(self) -> Decimal:
        """How much is known to have filled."""
        info = self.info
        return max(self._record.filled, (info.executed_qty if info else None) or ZERO)

    @property
    def avg_price(self) -> Decimal | None:
        """The average price of `filled_qty`, or `None` while the exchange has not given it."""
        info = self.info
        return (info.avg_price or None) if info else None

    async def accepted(self) -> OrderInfo:
        """The acknowledgement, or an `OrderError`, as from `place`. Cancelling the wait leaves the order alone."""
        placement = self._placement
        if placement.result is None:
            with contextlib.suppress(ClientClosed):
                self._client()  # which refuses another event loop
        self._waiting += 1
        placement.told = "caller"
        try:
            result = await placement.finished()
        except BaseException:
            if isinstance(placement.result, OrderError):  # it came in the same turn as the cancellation
                self._orphans.add(placement.result)
            raise
        finally:
            self._waiting -= 1
            placement.told = "caller" if self._waiting else "handle"
        if isinstance(result, OrderInfo):
            return result
        self._orphans.discard(result)
        if (found := placement.record.view()) is not None:  # it was unknown, and has turned up since
            return found
        raise result

    async def done(self) -> OrderInfo:
        """Wait until the order has ended and its fills are in, and return its final state.

        It starts the user stream if need be. It raises as `accepted` does, and `NoReply` if the client is
        closed first.
        """
        await self.accepted()
        record = self._placement.record
        try:
            if not record.is_complete(fills=True):
                await self._client().until_done(record)
        except ClientClosed:
            text = "the client was closed before the order was seen to end; it may still be open"
            raise NoReply(text, client_order_id=self.client_order_id) from None
        info = self.info
        assert info is not None
        return info

    async def cancel(self, *, max_wait: times.Duration = DEFAULT_MAX_WAIT) -> OrderInfo:
        """Cancel this order wherever it is, as `Client.cancel` does, and no other that has its client id."""
        cancelling = self._client().cancelling
        [result] = await cancelling.run([cancelling.of(self._placement.record, times.max_wait(max_wait))])
        if isinstance(result, OrderError):
            result.client_order_id = self.client_order_id
            raise result
        return result

    @property
    def _record(self) -> OrderRecord:
        record = self._placement.record
        return record.child or record
