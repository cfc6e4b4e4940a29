"""What brackets, flattening and recovery need of an open client."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from typing import Protocol

from binance_orders._account.calls import Account
from binance_orders._account.feed import Feed
from binance_orders._account.reconciler import Reconciler
from binance_orders._model.order import Order
from binance_orders._model.rules import SymbolRules
from binance_orders._model.values import EXACT
from binance_orders._orders.cancelling import Cancelling
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.placing import Placing
from binance_orders._orders.queries import Queries
from binance_orders._orders.record import OrderRecord, Write
from binance_orders._orders.sender import Sender
from binance_orders._orders.store import OrderStore
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._trading.quotes.quoting import Quoting


class OnSymbol(Protocol):
    @property
    def symbol(self) -> str: ...


class Desk(Protocol):
    """The parts of a client."""

    session: Session
    store: OrderStore
    rulebook: Rulebook
    sender: Sender
    placing: Placing
    cancelling: Cancelling
    queries: Queries
    account: Account
    feed: Feed
    reconciler: Reconciler
    quoting: Quoting

    def open_brackets(self) -> Sequence[OnSymbol]: ...

    def handle_for(self, placement: Write) -> OrderHandle: ...

    def handle_of(self, record: OrderRecord) -> OrderHandle: ...

    async def cancel_all(self, symbol: str, conditional: bool | None, max_wait: float) -> None: ...


def closing_orders(
    rules: SymbolRules, side: str, position_side: str | None, quantity: Decimal
) -> list[Order]:
    """Market orders that can only shrink a position, each within the market lot size."""
    hedged, sizes = position_side in ("LONG", "SHORT"), []
    while quantity > 0:
        sizes.append(min(quantity, rules.market_max_qty or quantity))
        quantity = EXACT.subtract(quantity, sizes[-1])
    return [
        Order.market(
            rules.symbol,
            side,
            quantity=it,
            reduce_only=not hedged,
            position_side=position_side if hedged else None,
            response_type="RESULT",
        )
        for it in sizes
    ]
