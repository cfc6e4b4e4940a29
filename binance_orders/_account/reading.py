"""The reads of orders and fills that the SDK makes for itself. What they show goes into the store."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from binance_orders._account.history import History
from binance_orders._governor.lanes import UPKEEP
from binance_orders._model.hooks import log
from binance_orders._orders.queries import Queries
from binance_orders._orders.record import OrderRecord, Source
from binance_orders._orders.store import OrderStore
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._wire.rejections import is_bad_symbol
from binance_orders.errors import Rejected

OVERLAP_MS = 5000  # how far before the time in question the history is read
FEW_LOOKUPS = 5  # beyond which a page of history weighs less


class Reader:
    """Reads orders, fills and positions into the store, at the priority of upkeep."""

    def __init__(self, session: Session, store: OrderStore, rulebook: Rulebook, queries: Queries) -> None:
        self.refused: dict[str, Rejected] = {}  # symbols that the exchange will not answer for
        self._session = session
        self._store = store
        self._rulebook = rulebook
        self._queries = queries
        self._history = History(session, UPKEEP)

    async def open(self, symbols: set[str] | None, algo: bool) -> None:
        """Read the open orders in one book, on these symbols or on all."""
        await self._queries.open_on(symbols, algo, DEFAULT_MAX_WAIT, UPKEEP, self._answered_for)
        if symbols is not None and not algo:  # only a read by name says why a symbol is not listed
            unlisted = {it for it in symbols - self.refused.keys() if not self._rulebook.lists(it)}
            await self._queries.open_on(unlisted, algo, DEFAULT_MAX_WAIT, UPKEEP, self.unless_refused)

    async def order(self, record: OrderRecord) -> None:
        """Look one order up."""
        await self._queries.find(record.symbol, record.order_id, None, record.algo, DEFAULT_MAX_WAIT, UPKEEP)

    async def orders(self, symbol: str | None, since_ms: int) -> set[str]:
        """Read the history of orders. Returns the symbols on which they have traded more than is known."""
        short = set()
        for info in await self._history.orders(symbol, self._recent(since_ms), None, False, DEFAULT_MAX_WAIT):
            if symbol or self._rulebook.lists(info.symbol):  # either host may return both markets' rows
                record = self._store.apply(info, Source.READ)
                short |= {info.symbol} if record.filled < (info.executed_qty or 0) else set()
        return short

    async def trades(self, symbol: str, since_ms: int) -> None:
        """Read a symbol's fills."""
        for trade in await self._history.trades(symbol, self._recent(since_ms), None, DEFAULT_MAX_WAIT):
            self._store.add_fill(trade, Source.READ)

    async def traded(self, since_ms: int) -> set[str]:
        """The symbols that have had a fill, by the account's income."""
        return await self._history.traded(self._recent(since_ms), DEFAULT_MAX_WAIT, self._rulebook.symbols())

    @contextlib.contextmanager
    def unless_refused(self, symbol: str) -> Iterator[None]:
        """A symbol that has expired, or is the other market's, must not keep the rest from being read."""
        try:
            yield
        except Rejected as error:
            if not is_bad_symbol(error):
                raise
            if symbol not in self.refused:
                log.warning("%s cannot be followed: %s", symbol, error)
            self.refused[symbol] = error

    @contextlib.contextmanager
    def _answered_for(self, symbol: str) -> Iterator[None]:
        with self.unless_refused(symbol):
            yield
            self.refused.pop(symbol, None)

    def _recent(self, since_ms: int) -> int:
        """Within what Binance keeps, and not ahead of a clock that has stepped back."""
        return min(max(since_ms, self._history.oldest_ms()), self._session.clock.ms())
