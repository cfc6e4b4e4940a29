"""Everything that an open client consists of, wired together."""

from __future__ import annotations

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Callable

from msgspec.structs import replace

from binance_orders._account.calls import Account
from binance_orders._account.feed import Feed
from binance_orders._account.fills import Fills
from binance_orders._account.history import History
from binance_orders._account.ledger import Ledger
from binance_orders._account.reconciler import Reconciler
from binance_orders._governor.governor import Governor
from binance_orders._governor.lanes import ENTRY, UPKEEP
from binance_orders._market.hub import Hub
from binance_orders._market.subscription import Market
from binance_orders._market.watch import Watch
from binance_orders._orders.cancelling import Cancelling
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.orphans import Orphans
from binance_orders._orders.placing import Placing
from binance_orders._orders.queries import Queries
from binance_orders._orders.record import ZERO, OrderRecord, Write
from binance_orders._orders.resolver import Resolver
from binance_orders._orders.sender import Sender
from binance_orders._orders.store import OrderStore
from binance_orders._orders.sweeping import Sweep
from binance_orders._session import retry
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT, Settings
from binance_orders._session.sockets import SocketKeeper
from binance_orders._session.tasks import all_of
from binance_orders._trading import probe
from binance_orders._trading.brackets.registry import Brackets
from binance_orders._trading.quotes.call import Wanted
from binance_orders._trading.quotes.quoting import Ladders, Quoting
from binance_orders._trading.quotes.sending import Sending
from binance_orders._trading.risk.gate import Gate
from binance_orders._trading.risk.halting import Halt
from binance_orders.errors import ClientClosed, NoReply, OrderError

_PULL_WITHIN = 30.0


class Lasting:
    """What a client keeps from one opening to the next."""

    def __init__(self, settings: Settings, name: str | None, halted: str | None) -> None:
        self.store = store = OrderStore(name)
        self.orphans = Orphans(store, settings.hooks)
        self.ladders: Ladders = defaultdict(list)
        self.ledger = Ledger(store)
        self.halt = Halt(halted)
        self.brackets = Brackets(store, self.ledger, settings.hooks.unprotected)
        self.fills = settings.hooks.filled and Fills(settings.hooks.filled)
        if self.fills:
            store.fill_observers.append(self.fills.note)


class Parts:
    """The parts of one client, from `open` to `close`. Given `prices`, its market data is that exchange's."""

    def __init__(
        self,
        settings: Settings,
        governor: Governor,
        client: Callable[[], Parts],
        lasting: Lasting,
        prices: Market | None,
    ) -> None:
        self.opened_at = asyncio.get_running_loop().time()
        self.store = store = lasting.store
        self.brackets = lasting.brackets
        self._fills = lasting.fills
        self._client = client
        self.session = session = Session(settings, governor)
        self.rulebook = rulebook = Rulebook(session)
        self.resolver = Resolver(session, store)
        self.sender = sender = Sender(session, store, lasting.orphans, self.resolver, rulebook)
        self.queries = Queries(session, store)
        self.placing = Placing(session, store, sender, rulebook)
        self.cancelling = Cancelling(session, store, sender, self.queries)
        self.history = History(session)
        self.account = Account(session, rulebook)
        self.feed = feed = Feed(session, store)
        self.reconciler = Reconciler(
            session, store, feed, rulebook, self.queries, self.account, lasting.ledger
        )
        sending = Sending(session, sender, self.placing, self.cancelling, rulebook)
        self.quoting = Quoting(sending, store, self.placing, rulebook, feed, self.reconciler, lasting.ladders)
        self.market = (
            replace(prices, marks=[]) if prices else Market(session, rulebook, Hub(session), Watch(session))
        )
        self.market_reads = Account(self.market.session, self.market.rulebook)
        self.gate = Gate(self, self.market, lasting.halt)
        self.closed = asyncio.Event()
        self._closing = False
        self._opening: asyncio.Task[None] | None = None

    async def open(self) -> None:
        """Set the clock, load rules and limits, and warm the pool; or raise, with everything closed again."""
        self._opening = opening = asyncio.create_task(self._open())
        try:
            await asyncio.wait([opening])
            if self.sender.closing:
                raise ClientClosed("the client was closed while it opened")
            opening.result()
        except BaseException:
            await self.close(0.0)
            raise

    async def _open(self) -> None:
        session = self.session
        await session.permits.join()
        await session.timekeeper.sync(DEFAULT_MAX_WAIT)  # alone, so that a ban meets only one request
        await all_of(self.rulebook.load_symbols(DEFAULT_MAX_WAIT), session.timekeeper.warm())
        await self.rulebook.load_limits(DEFAULT_MAX_WAIT)
        if session.settings.websocket and session.settings.credentials is not None:
            await SocketKeeper(session, session.settings.credentials).start()
        for work in (session.timekeeper.run, self.rulebook.run, self.queries.keep_deposits_true):
            session.tasks.keep(work)
        self.brackets.attach(self)
        probe.remove_leftovers(self)
        if self._fills and session.settings.credentials is not None:
            self._fills.since_ms, self._fills.clock = (
                self._fills.since_ms or session.clock.ms(),
                session.clock,
            )
            self.reconciler.follow_everything()
            with contextlib.suppress(OrderError):  # it keeps trying, and fetches what it missed
                await self.reconciler.load([], UPKEEP)
        await self.gate.open()

    async def close(self, grace: float) -> None:
        """Account for every write, then release every task and connection. A second call waits for the first."""
        if self._closing:
            await self.closed.wait()
            return
        self._closing = True
        try:
            try:
                await self.brackets.leave(self, grace)
            finally:
                await self._close_orders(grace)
        finally:
            try:
                self.brackets.attach(None)
                self.quoting.detach()
                self.gate.close()
                self.feed.close()
                self._close_streams()
                await asyncio.gather(*filter(None, [self._opening]), return_exceptions=True)
                await self.session.close()
            finally:
                self.closed.set()

    def _close_streams(self) -> None:
        if self.market.session is self.session:
            self.market.hub.close()
        else:
            self.market.hub.dismiss(lambda it: getattr(it, "_market", None) is self.market)

    async def _close_orders(self, grace: float) -> None:
        self.quoting.close()
        if self._opening is not None:
            self._opening.cancel()
        await self.sender.close(grace)

    async def pull_quotes(self) -> None:
        """Cancel every symbol's, or raise `NoReply`. A signal may come meanwhile, so one cancellation waits for it."""
        deadline = self.session.now() + _PULL_WITHIN
        try:
            await self._pull_quotes(deadline)
        except asyncio.CancelledError:
            await self._pull_quotes(deadline)
            raise

    async def _pull_quotes(self, deadline: float) -> None:
        symbols, pacer = sorted(self.quoting.symbols()), retry.Pacer()
        while True:
            nothing = Wanted([], ZERO, max(0.0, deadline - self.session.now()))
            reports = await all_of(*(self.quoting.requote(it, nothing) for it in symbols))
            failed = {symbol: it.errors[0] for symbol, it in zip(symbols, reports, strict=True) if it.errors}
            if not (symbols := list(failed)):
                return
            if self.session.now() >= deadline:
                raise NoReply(f"quotes may still rest on {', '.join(symbols)}: {failed[symbols[0]]}")
            await pacer.wait()

    async def cancel_all(self, symbol: str, conditional: bool | None, max_wait: float) -> None:
        """Stop the symbol's ladders and brackets, and sweep its books."""
        books = self.queries.books(conditional)
        if False in books:
            self.quoting.stop(symbol)
        sweep = Sweep(self.session, self.store, self.sender, self.cancelling, symbol, books, max_wait)
        whole = books == self.queries.books(None)
        with self.brackets.swept(self, symbol, lambda: whole and books[-1] in sweep.swept):
            await sweep.run()

    def handle_for(self, placement: Write) -> OrderHandle:
        """A handle on an order that is being placed."""
        return OrderHandle(placement, self.sender.orphans, self._client)

    def handle_of(self, record: OrderRecord) -> OrderHandle:
        """A handle on an order that the exchange has shown."""
        if isinstance(handle := record.handle and record.handle(), OrderHandle):
            return handle
        return self.handle_for(
            Write("place", record, None, record.client_order_id, {}, ENTRY, 0.0, result=record.view())
        )

    async def until_done(self, record: OrderRecord) -> None:
        """Follow a handle's order to its end."""
        self.reconciler.follow_own()
        await self.reconciler.until_done(record, fills=True, live=lambda: True)
