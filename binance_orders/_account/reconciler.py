"""Keeps the store true where the stream alone cannot: at the start, after a gap, and when it may be mute."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import math
from collections.abc import Callable, Collection, Set

from binance_orders import _host
from binance_orders._account.auditor import Auditor
from binance_orders._account.calls import Account
from binance_orders._account.doubts import Doubts, is_own
from binance_orders._account.feed import Feed
from binance_orders._account.ledger import Ledger
from binance_orders._account.reading import OVERLAP_MS, Reader
from binance_orders._governor.lanes import UPKEEP
from binance_orders._model import events, from_events
from binance_orders._model.hooks import log
from binance_orders._orders.lag import LONG_LAG, LONG_LAG_MS, LONGEST_LAG, USUAL_LAG
from binance_orders._orders.queries import Queries
from binance_orders._orders.record import OrderRecord
from binance_orders._orders.store import OrderStore
from binance_orders._session import retry
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.tasks import Kept, all_of, stop
from binance_orders.errors import ClientClosed, OrderError

Scope = Set[str] | None  # a tracker's symbols; `None` is all of them

# However busy the stream is: one book is read at each audit, the positions at some, and all that is followed at a few.
_AUDIT_AFTER, _POSITIONS_EVERY, _LOOK_EVERY = 3.0, 3, 10
_FEW_SYMBOLS = 4  # beyond which a gap's history is read only for those that have traded


class Reconciler:
    """Follows the symbols of each tracker and bracket, and every order that has a handle or is a quote."""

    def __init__(
        self,
        session: Session,
        store: OrderStore,
        feed: Feed,
        rulebook: Rulebook,
        queries: Queries,
        account: Account,
        ledger: Ledger,
    ) -> None:
        self.ledger = ledger
        self.auditor = Auditor(
            session, store, ledger, feed, account, queries, self._is_in_scope, self._on_missed
        )
        self.guarded: set[str] = set()  # the symbols that have brackets
        self.reader = Reader(session, store, rulebook, queries)
        self.changed = asyncio.Event()
        self.closed = False
        self.looked_at = 0.0  # when the last look began that was not seen to lag
        self._session = session
        self._store = store
        self._feed = feed
        self._queries = queries
        self._rulebook = rulebook
        self._scopes: list[Scope] = []
        self._follows_own = False
        self._task: Kept | None = None
        self._wake = asyncio.Event()
        self._looks: list[float] = []  # when they are due
        self._mended_by: float | None = None  # after a gap: when a look may begin that mends it
        self._gap_ms: int | None = None
        self._doubts = Doubts(session, store, feed, self.reader, self._is_in_scope, self._wake.set)
        self._seen: set[str] = set()
        self._audits = itertools.count()
        self._audited_at, self._began_looking_at = 0.0, session.now()
        self._opened_at = session.now()
        self._interval = self._audit_after = _host.routine(_AUDIT_AFTER)

    async def follow(self, scope: Scope) -> None:
        """Start to follow a tracker's symbols, and return once they are loaded."""
        self._session.check_loop()
        self._add(scope)
        try:
            await self._feed.ready()
            current = await self.look()
            await self.auditor.settle(scope, UPKEEP)
            if not (current or await self.auditor.read(UPKEEP)):
                self._mended_by = self._mended_by or self._session.now()
        except BaseException:
            await self.unfollow(scope)
            raise
        self._look_in(USUAL_LAG, LONG_LAG)

    async def unfollow(self, scope: Scope) -> None:
        """Stop following them."""
        del self._scopes[next(index for index, it in enumerate(self._scopes) if it is scope)]
        if not self._scopes:
            self._leave_ledger()
        if not (self._scopes or self._follows_own):
            task = self._stop()
            await self._feed.detach(self._on_event)
            await stop(task)

    def guard(self, symbol: str) -> None:
        """Follow a bracket's symbol until it leaves `guarded`, and keep the ledger until the client closes."""
        if not any(it is self.guarded for it in self._scopes):
            self._add(self.guarded)
            self.follow_own()
        self.guarded.add(symbol)

    def follow_everything(self) -> None:
        """Follow the whole account until the client closes."""
        self._add(None)

    async def load(self, symbols: Collection[str], lane: int) -> None:
        """Return once the stream is up and the positions have been read, if they have not since `open`."""
        if not self.is_loaded:
            await self._feed.ready()
            await self.auditor.read(lane)
            await self.auditor.settle(symbols, lane)

    @property
    def is_loaded(self) -> bool:
        """Whether the positions have been read since the client was opened."""
        return self.ledger.last_read is not None and self.ledger.last_read.at >= self._opened_at

    def follow_own(self) -> None:
        """Follow handles and quotes from now until the client closes."""
        self._start()
        self._follows_own = True

    async def until_done(self, record: OrderRecord, *, fills: bool, live: Callable[[], bool]) -> None:
        """Wait until a followed order's record is complete. Raises `ClientClosed` once `live` is false."""
        if record.heard_serial <= self._feed.connected_serial:
            self._doubts.add(record)  # the stream may have come too late for its ending
        self.review(record)
        while not record.is_complete(fills=fills):
            if self.closed or not live():
                raise ClientClosed("it was closed while the order was being followed")
            self.changed.clear()
            await self.changed.wait()

    @property
    def is_current(self) -> bool:
        """Whether the stream is on time, any gap is mended, and the positions were read lately."""
        read = self.ledger.last_read
        return (
            self._feed.is_current
            and self._mended_by is None
            and read is not None
            and self._session.now() < read.at + 2 * _LOOK_EVERY * self._interval
        )

    def is_synced(self, scope: Scope) -> bool:
        """Whether the store is true of these symbols."""
        ledger = self.ledger
        return (
            self.is_current
            and not any(scope is None or it.symbol in scope for it in self._doubts.missing)
            and not (ledger.lacks_a_fill() and (scope is None or any(map(ledger.lacks_a_fill, scope))))
            and all(it.is_true for name in scope or [None] for it in ledger.holdings(name))
        )

    def in_doubt(self) -> list[OrderRecord]:
        """The orders of which something is yet to be fetched."""
        return self._doubts.records()

    def has_seen(self, symbol: str) -> bool:
        """Whether an order or a position on a symbol has been seen."""
        return symbol in self._seen or bool(self.ledger.holdings(symbol))

    async def look(self) -> bool:
        """Read what is followed, and any gap's history. Returns false if the reads were seen to lag."""
        asked, since = self._store.serial, self._gap_ms
        began = self._began_looking_at = self._session.now()
        tracked = None if None in self._scopes else {it for scope in self._scopes for it in scope or ()}
        await all_of(*(self._read_open(tracked, it) for it in self._queries.books(None)))
        current = True
        try:
            if self._scopes and since is not None:
                await self._read_gap(tracked, since, asked)
                current = not self._doubts.lack_tracked_fills()
        except OrderError:  # a bracket can do without the history
            await self._read_the_rest(asked)
            raise
        if current := await self._read_the_rest(asked) and current:
            self.looked_at = began
        return current

    async def _read_the_rest(self, asked: int) -> bool:
        current = not self._scopes or await self._read_positions()  # after the fills, so that it is no older
        self._doubts.add_unlisted(asked)
        await self._doubts.resolve()
        return current

    # Running

    def _add(self, scope: Scope) -> None:
        self._start()
        if not self._scopes:
            self.ledger.begin(self._session.clock.ms())
            self.ledger.observers.append(self._on_position)
        self._scopes.append(scope)

    def _leave_ledger(self) -> None:
        if self._on_position in self.ledger.observers:
            self.ledger.observers.remove(self._on_position)
            self.ledger.end()

    def _start(self) -> None:
        if self._task is None:
            self._feed.listen(self._on_event)
            self._feed.on_connect = self._on_connect
            self._store.observers.append(self.review)
            self._doubts.began_ms = math.inf
            self._task = self._session.tasks.keep(self._run)
            if self._feed.connected:
                self._on_connect()

    def _stop(self) -> Kept | None:
        task, self._task = self._task, None
        if task is not None:
            task.cancel()
            if (read := self.ledger.last_read) is not None:
                gaps = self.ledger.unheard_since_ms, self._gap_ms, self._feed.gap_ms, read.ms - LONG_LAG_MS
                self.ledger.unheard_since_ms = min(filter(None, gaps))
            self._feed.on_connect = self._mended_by = self._gap_ms = None
            self._store.observers.remove(self.review)
            self._looks = []
            self._doubts.clear()
        return task

    async def _run(self) -> None:
        now, pacer = self._session.now, retry.Pacer()
        while True:
            look_at = min(self._looks, default=math.inf)
            doubt_at = self._doubts.next_due()
            self._interval = self._session.permits.check_interval(
                self, self._audit_weight(), self._audit_after
            )
            audit_at = self._audited_at + self._interval
            late_until = self._feed.late_until if self._feed.late_until > now() else math.inf
            try:
                if look_at <= now():
                    await self._look_as_due()
                elif doubt_at <= now():
                    await self._doubts.resolve()
                elif audit_at <= now():
                    await self._audit()
                else:
                    self._wake.clear()
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout_at(min(look_at, doubt_at, audit_at, late_until)):
                            await self._wake.wait()
            except OrderError as error:
                log.warning(
                    "the orders could not be checked against the exchange, and will be again: %s", error
                )
                await pacer.wait()
            self.changed.set()

    def _look_in(self, *delays: float) -> None:
        times = [self._session.now() + it for it in delays]
        self._looks = [
            it for it in self._looks if not any(0 <= new - it < USUAL_LAG / 2 for new in times)
        ] + times
        self._wake.set()

    async def _look_as_due(self) -> None:
        began, gap_ms = self._session.now(), self._gap_ms
        current = await self.look()
        self._looks = [it for it in self._looks if it > began]
        if not current:
            self._mended_by = self._mended_by or began
            self._look_in(USUAL_LAG)
        elif self._mended_by is not None and self._mended_by <= began:
            self._mended_by = None
        if not self._looks and self._feed.suspect:  # until it shows life, reads stand in for the stream
            self._look_in(LONG_LAG)
        elif not self._looks and self._gap_ms == gap_ms:
            self._gap_ms = None

    def _audit_weight(self) -> float:
        """On average."""
        symbols = math.inf if None in self._scopes else sum(len(it or ()) for it in self._scopes)
        return 1 + bool(self._scopes) * (5 / _POSITIONS_EVERY + min(2 * symbols, 80) / _LOOK_EVERY)

    async def _audit(self) -> None:
        """A change that the stream has not told of then fails to be echoed."""
        store, asked, self._audited_at = self._store, self._store.serial, self._session.now()
        recently = self._audited_at - LONGEST_LAG
        if self._scopes and self._audited_at >= self._began_looking_at + (_LOOK_EVERY - 0.5) * self._interval:
            await self.look()
            return
        read, due = self.ledger.last_read, self._audited_at - (_POSITIONS_EVERY - 0.5) * self._interval
        if self._scopes and read is not None and read.at < due:
            await self._read_positions()
        unknown = [it.record for it in store.writes if it.lost and it.arrives_by > recently]
        if books := sorted({it.book for it in [*store.all_resting(), *unknown] if self._doubts.follows(it)}):
            symbol, algo = books[next(self._audits) % len(books)]
            with self.reader.unless_refused(symbol):
                await self._queries.open(symbol, algo, _AUDIT_AFTER, UPKEEP)
                for record in list(store.resting[symbol]):
                    if record.algo == algo and record.heard_serial <= asked and self._doubts.follows(record):
                        self._doubts.add(record)

    # Updates from the stream and the store

    def _on_connect(self) -> None:
        self.auditor.whole_since = self._session.now()
        for holding in self.ledger.holdings():
            holding.reconnect()
        if (since_ms := self.ledger.unheard_since_ms) is not None:
            self.ledger.unheard_since_ms = None
            self._open_gap(since_ms)
        clock = self._session.clock
        self._doubts.began_ms = min(self._doubts.began_ms, clock.ms() + 1000 * clock.error + 1)
        self._look_in(USUAL_LAG, LONG_LAG)

    def _on_event(self, event: events.Event | None) -> None:
        if event is None:
            self.closed = True
            self._stop()
            self._leave_ledger()
        elif isinstance(event, events.AccountUpdate):
            for change in event.positions if self._scopes else ():
                self.ledger.stream(from_events.position(change, event.time), self._session.clock.step_back)
        elif isinstance(event, events.StreamGap):
            self._on_connect()
            self._open_gap(event.since)
        self.changed.set()

    def _open_gap(self, since_ms: int) -> None:
        since_ms -= OVERLAP_MS + int(1000 * self._session.clock.step_back)
        self._gap_ms = min(since_ms, self._gap_ms or since_ms)
        self._mended_by = self.auditor.whole_since = self._session.now() + USUAL_LAG

    def _on_missed(self, time: int) -> None:
        """A stream that has missed a fill may have missed more."""
        if time > self._doubts.began_ms and self._task is not None and self._mended_by is None:
            self._gap_ms = min(time - LONG_LAG_MS - OVERLAP_MS, self._gap_ms or time)
            self._mended_by, self._doubts.missed_serial = self._session.now(), self._store.serial
            self._look_in(0.0)

    def _on_position(self, symbol: str) -> None:
        self.auditor.notice(symbol)
        self.changed.set()

    def review(self, record: OrderRecord) -> None:
        """An order has changed, or is followed from now on. What its record lacks is then fetched."""
        self._seen.add(record.symbol)
        self._doubts.review(record)
        self.changed.set()

    def _is_in_scope(self, symbol: str) -> bool:
        return any(scope is None or symbol in scope for scope in self._scopes)

    # Reading

    async def _read_open(self, tracked: set[str] | None, algo: bool) -> None:
        own = {it.symbol for it in self._store.all_resting() if it.algo == algo and is_own(it)}
        await self.reader.open(None if tracked is None else tracked | own, algo)

    async def _read_gap(self, tracked: set[str] | None, since_ms: int, asked: int) -> None:
        """The orders and fills that the stream may have missed."""
        everywhere = self._session.settings.market == "usdm"  # its order history needs no symbol
        if tracked is not None and len(tracked) <= _FEW_SYMBOLS:
            symbols, everywhere = tracked, False
        else:
            symbols = await self._symbols_with_fills(since_ms, asked, everywhere)
            symbols = set(filter(self._rulebook.lists, symbols)) if tracked is None else symbols & tracked

        async def read(symbol: str) -> None:
            with self.reader.unless_refused(symbol):
                if not everywhere:
                    await self.reader.orders(symbol, since_ms)
                await self.reader.trades(symbol, since_ms)

        await all_of(*map(read, sorted(symbols)))

    async def _symbols_with_fills(self, since_ms: int, asked: int, everywhere: bool) -> set[str]:
        """The symbols that may have fills since then which the store lacks, by reads of the whole account."""
        if everywhere:
            symbols = await self.reader.orders(None, since_ms)
        else:
            symbols = await self.reader.traded(since_ms)
        self._doubts.add_unlisted(asked)
        await self._doubts.resolve()  # which shows the older orders that have filled
        return symbols | {it.symbol for it in self._store.short_of_fills(since_ms)}

    async def _read_positions(self) -> bool:
        """Returns false if the read may lag. A change since the last read on this connection must be echoed."""
        read, heard_at = self.ledger.last_read, self._feed.heard_at
        before = {it: it.size for it in self.ledger.holdings()}
        current = await self.auditor.read(UPKEEP)
        changed = any(
            it.size != before.get(it, 0) for it in self.ledger.holdings() if self._is_in_scope(it.symbol)
        )
        if changed and read and read.at >= self.auditor.whole_since and self._feed.heard_at == heard_at:
            self._feed.expect_an_event()
        return current
