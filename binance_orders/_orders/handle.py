"""An order, from the call that submits it to its last fill."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable
from decimal import Decimal
from typing import Protocol

from binance_orders._governor.lanes import ENTRY
from binance_orders._model import times
from binance_orders._model.modification import Modification
from binance_orders._model.replies import OrderInfo, Trade
from binance_orders._model.values import Number
from binance_orders._orders.cancelling import Cancelling
from binance_orders._orders.orphans import Orphans
from binance_orders._orders.placing import STOPS_ARE_FIXED, Placing
from binance_orders._orders.queries import Queries
from binance_orders._orders.record import ZERO, OrderRecord, Write
from binance_orders._orders.sender import Sender
from binance_orders._orders.store import OrderStore
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders.errors import ClientClosed, InvalidOrder, NoReply, OrderError


class OpenClient(Protocol):
    """What a handle needs of its client."""

    cancelling: Cancelling
    placing: Placing
    queries: Queries
    sender: Sender
    store: OrderStore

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
        placement.reports_to, placement.record.handle = "handle", weakref.ref(self)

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
        placement.reports_to = "caller"
        try:
            result = await placement.finished()
        except BaseException:
            if isinstance(placement.result, OrderError):  # it came in the same turn as the cancellation
                self._orphans.add(placement.result)
            raise
        finally:
            self._waiting -= 1
            placement.reports_to = "caller" if self._waiting else "handle"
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

    async def modify(
        self,
        *,
        price: Number | None = None,
        quantity: Number | None = None,
        max_wait: times.Duration = DEFAULT_MAX_WAIT,
    ) -> OrderInfo:
        """Change this limit order's price or whole quantity, as `Client.modify` does. What is left out stays."""
        wait = times.max_wait(max_wait)
        if price is None and quantity is None:
            raise InvalidOrder("price", "give a price, a quantity or both")
        await self.accepted()
        client, record = self._client(), self._record
        if not (client.store.streaming or record.algo) and (price is None or quantity is None):
            # Without the stream, only a lookup tells whether someone else has changed it.
            await client.queries.find(record.symbol, record.order_id, None, False, wait, ENTRY)
        info = self.info
        assert info is not None
        if info.type != "LIMIT":
            cause = "a market order cannot be modified" if info.type == "MARKET" else STOPS_ARE_FIXED
            raise InvalidOrder("order", cause, client_order_id=self.client_order_id)
        pending = [
            it.terms for it in record.writes if it.action == "modify" and it.result is None and it.terms
        ]
        latest = (pending[-1].price, pending[-1].quantity) if pending else (None, None)
        change = Modification(
            info.symbol,
            info.side or "",
            price=latest[0] or info.price if price is None else price,
            quantity=latest[1] or info.orig_qty or ZERO if quantity is None else quantity,
            order_id=info.order_id,
        )
        change.reduce_only = bool(info.reduce_only) and client.placing.is_below_the_minimum(change)
        [result] = await client.sender.results([client.placing.start(change, wait, "caller")])
        if isinstance(result, OrderError):
            result.client_order_id = self.client_order_id
            raise result
        return result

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
