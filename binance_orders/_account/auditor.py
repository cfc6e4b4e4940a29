"""Reads positions into the ledger, and fetches the fills that it turns out to lack."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Collection

from binance_orders._account.calls import Account
from binance_orders._account.feed import Feed
from binance_orders._account.history import History
from binance_orders._account.holding import Asked, Holding, serials
from binance_orders._account.ledger import Ledger
from binance_orders._account.reading import FEW_LOOKUPS
from binance_orders._governor.lanes import EXIT, UPKEEP
from binance_orders._model.hooks import log
from binance_orders._orders.lag import LONGEST_LAG
from binance_orders._orders.queries import Queries
from binance_orders._orders.record import Source
from binance_orders._orders.store import OrderStore
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import all_of
from binance_orders._wire.rejections import is_bad_symbol
from binance_orders.errors import OrderError

_GRACE, _LONGEST_PAUSE = 1.0, 10.0  # as a rule, the stream is about to tell
_FRESH = 1.0  # for how long a read stands in for the stream
_TIE_MS = 2


class Auditor:
    """Fetches the fills and positions that the ledger lacks.

    It works only for the symbols that someone `follows`. `on_missed` gets the time of a fill that only it found.
    """

    def __init__(
        self,
        session: Session,
        store: OrderStore,
        ledger: Ledger,
        feed: Feed,
        account: Account,
        queries: Queries,
        follows: Callable[[str], bool],
        on_missed: Callable[[int], None],
    ) -> None:
        self.whole_since = math.inf  # the stream has missed nothing that a read asked for since then lacks
        self._session = session
        self._store = store
        self._ledger = ledger
        self._feed = feed
        self._account = account
        self._queries = queries
        self._follows = follows
        self._on_missed = on_missed
        self._troubled: dict[str, float] = {}  # since when, by symbol
        self._due: dict[str, float] = {}
        self._timer: asyncio.TimerHandle | None = None

    def is_sure(self, holding: Holding) -> bool:
        """Whether there is evidence of all its fills until now, and of whose they are."""
        streamed = holding.read_at >= self.whole_since and self._feed.is_current and not self._feed.suspect
        recent = streamed or self._session.now() < holding.read_at + _FRESH
        return recent and not (self._needs_work(holding) or self._ledger.lacks_a_fill(holding.symbol))

    async def read(self, lane: int, max_wait: float = DEFAULT_MAX_WAIT) -> bool:
        """Read the positions. Returns false if the read was seen to lag."""
        asked, first = self._ask(), self._ledger.last_read is None
        rows = await self._account.positions(None, max_wait, lane)
        if first and any(abs(self._session.clock.ms() - (it.update_time or 0)) <= _TIE_MS for it in rows):
            # A fill in that same millisecond would be taken as counted.
            await asyncio.sleep(2 * _TIE_MS / 1000)
        return self._ledger.read(rows, asked, self._follows)

    async def settle(self, symbols: Collection[str] | None, lane: int) -> None:
        """After a read: fetch what these symbols lack, if anything, and read again."""
        names = {it.symbol for it in self._ledger.holdings()} if symbols is None else symbols
        if troubled := sorted(filter(self._is_troubled, names)):
            await all_of(*(self._fetch(it, lane) for it in troubled))
            if any(map(self._is_troubled, troubled)):
                await self.read(lane)

    def notice(self, symbol: str) -> None:
        """A symbol has changed in the ledger."""
        if not self._is_troubled(symbol):
            self._troubled.pop(symbol, None)
            self._due.pop(symbol, None)
        elif symbol not in self._troubled:
            now = self._troubled[symbol] = self._session.now()
            self._due[symbol] = now + _GRACE
            self._arm()

    def _needs_work(self, holding: Holding) -> bool:
        return not holding.is_complete or bool(holding.unnamed and holding.nameless())

    def _is_troubled(self, symbol: str) -> bool:
        ledger = self._ledger
        return self._follows(symbol) and (
            ledger.lacks_a_fill(symbol) or any(map(self._needs_work, ledger.holdings(symbol)))
        )

    def _ask(self) -> Asked:
        return Asked(next(serials), self._session.now(), self._session.clock.ms())

    def _arm(self) -> None:
        if self._due and self._timer is None:
            self._timer = self._session.loop.call_later(_GRACE / 2, self._ring)

    def _ring(self) -> None:
        self._timer, now = None, self._session.now()
        if self._session.tasks.closed:
            return
        if due := [symbol for symbol, when in self._due.items() if when <= now]:
            for symbol in due:
                del self._due[symbol]
            self._session.tasks.spawn(self._check(due)).add_done_callback(lambda _: self._put_off(due))
        self._arm()

    async def _check(self, symbols: list[str]) -> None:
        guarded = any(it.kept_from is not None for name in symbols for it in self._ledger.holdings(name))
        try:
            await self.read(lane := EXIT if guarded else UPKEEP)
            await self.settle(symbols, lane)
        except OrderError as error:
            log.warning("a position could not be checked against the exchange, and will be again: %s", error)

    def _put_off(self, symbols: list[str]) -> None:
        now = self._session.now()
        for symbol in symbols:
            self.notice(symbol)
            if symbol in self._troubled:
                self._due[symbol] = now + min(_LONGEST_PAUSE, max(_GRACE, self._waited(symbol) / 4))
        self._arm()

    def _waited(self, symbol: str) -> float:
        return self._session.now() - self._troubled.get(symbol, self._session.now())

    async def _fetch(self, symbol: str, lane: int) -> None:
        ledger, history = self._ledger, History(self._session, lane)
        times = [it.unsure_since() for it in ledger.holdings(symbol)] or [ledger.last_begun(symbol)]
        since = min(max(min(times), history.oldest_ms()), self._session.clock.ms())
        try:
            if ledger.lacks_a_fill(symbol) or not all(it.is_complete for it in ledger.holdings(symbol)):
                await self._fetch_fills(symbol, since, history)
        except OrderError:
            await self._fetch_orders(symbol, since, history)  # they tell how much has filled, if not when
            for holding in ledger.holdings(symbol):
                holding.do_without_history()
            ledger.tell(symbol)
            raise
        await self._fetch_names(symbol, since, history, lane)

    async def _fetch_fills(self, symbol: str, since: int, history: History) -> None:
        asked = self._ask()
        try:
            trades = await history.trades(symbol, since, None, DEFAULT_MAX_WAIT)
        except OrderError as error:
            if not is_bad_symbol(error):
                raise
            trades, since = [], asked.ms  # it was settled, and the exchange will say no more
        waited, holding = self._waited(symbol), self._ledger.holding
        if missed := [it.time for it in trades if not holding(symbol, it.position_side).has_fill(it.id)]:
            self._on_missed(max(missed))
        for trade in trades:
            self._store.add_fill(trade, Source.READ)
        for side in self._ledger.holdings(symbol):
            side.conclude({it.id for it in trades}, since, asked, waited)
        self._ledger.tell(symbol)

    async def _fetch_orders(self, symbol: str, since: int, history: History) -> None:
        for info in await history.orders(symbol, since, None, False, DEFAULT_MAX_WAIT):
            if info.executed_qty:
                self._store.apply(info, Source.READ)

    async def _fetch_names(self, symbol: str, since: int, history: History, lane: int) -> None:
        """History gives a fill's order id alone, and a bracket knows its orders by their client ids."""
        for holding in self._ledger.holdings(symbol):
            if len(holding.nameless()) > FEW_LOOKUPS:
                await self._fetch_orders(symbol, since, history)
            for order_id in holding.nameless():
                found = await self._queries.find(symbol, order_id, None, False, DEFAULT_MAX_WAIT, lane)
                if found is None and self._waited(symbol) > LONGEST_LAG:
                    holding.name(order_id, "")
        self._ledger.tell(symbol)
