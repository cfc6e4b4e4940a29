"""What brackets, flattening and recovery need of an open client."""

from __future__ import annotations

from typing import Protocol

from binance_orders._account.calls import Account
from binance_orders._account.feed import Feed
from binance_orders._account.reconciler import Reconciler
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


class OnSymbols(Protocol):
    def symbols(self) -> set[str]: ...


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

    @property
    def brackets(self) -> OnSymbols: ...

    def handle_for(self, placement: Write) -> OrderHandle: ...

    def handle_of(self, record: OrderRecord) -> OrderHandle: ...

    async def cancel_all(self, symbol: str, conditional: bool | None, max_wait: float) -> None: ...
