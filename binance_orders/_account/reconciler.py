"""Keeps the store true where the stream alone cannot: at the start, after a gap, and when it may be mute."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator

import msgspec

from binance_orders._account.calls import Account
from binance_orders._account.feed import Feed
from binance_orders._account.history import History
from binance_orders._account.positions import Positions
from binance_orders._governor.lanes import UPKEEP
from binance_orders._model import events, from_events
from binance_orders._model.hooks import log
from binance_orders._model.replies import Trade
from binance_orders._orders.queries import Queries
from binance_orders._orders.record import OrderRecord, Source
from binance_orders._orders.store import OrderStore
from binance_orders._session import retry
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import all_of, stop
from binance_orders.errors import ClientClosed, OrderError, Rejected

Scope = frozenset[str] | None  # a tracker's symbols; `None` is all of them

# Reads can lag behind the books, and a new order can stay invisible. So there are two looks after a connection.
_USUAL_LAG, _LONGEST_LAG = 1.0, 10.0
_LONGEST_INVISIBLE = 60.0
_AUDIT_AFTER = 3.0  # of silence on the stream while orders rest
_AUDIT_WEIGHT = 3  # of a book, and now and then the positions
_OVERLAP_MS = 5000  # how far before a gap's start the history is read
_FEW_LOOKUPS = 5  # beyond which a page of history weighs less
_FEW_SYMBOLS = 4  # beyond which a gap's history is read only for those that have traded
BAD_SYMBOL = (-1121, -1122, -4108, -4141, -4144)


class _Doubt(msgspec.Struct):
    """An order whose record is known to lack something."""

    since: float
    due: float
    serial: int


class Reconciler:
    """Follows the symbols of each tracker, and every order that has a handle or is a quote."""

    def __init__(
        self,
        session: Session,
        store: OrderStore,
        feed: Feed,
        rulebook: Rulebook,
        queries: Queries,
        account: Account,
    ) -> None:
        self.positions = Positions(session.clock, _LONGEST_LAG)
        self.refused: dict[str, Rejected] = {}  # symbols that the exchange will not answer for
        self.changed = asyncio.Event()
        self.closed = False
        self._session = session
        self._store = store
        self._feed = feed
        self._queries = queries
        self._rulebook = rulebook
        self._history = History(session, UPKEEP)
        self._account = account
        self._scopes: list[Scope] = []
        self._follows_own = False
        self._task: asyncio.Task[None] | None = None
        self._wake = asyncio.Event()
        self._looks: list[float] = []  # when they are due
        self._mended_by: float | None = None  # after a gap: when a look may begin that mends it
        self._gap_ms: int | None = None
        self._doubts: dict[OrderRecord, _Doubt] = {}
        self._missing: set[OrderRecord] = set()  # neither listed nor found, and so perhaps open
        self._seen: set[str] = set()
        self._last_fill_ms: dict[tuple[str, str], int] = {}
        self._began_ms = math.inf  # a tracker needs every fill of the orders created after this
        self._audits = itertools.count()
        self._audited_at = self._positions_at = 0.0

    async def follow(self, scope: Scope) -> None:
        """Start to follow a tracker's symbols, and return once they are loaded."""
        self._session.check_loop()
        self._start()
        self._scopes.append(scope)
        try:
            await self._feed.ready()
            if not await self.look():
                self._mended_by = self._mended_by or self._session.now()
        except BaseException:
            await self.unfollow(scope)
            raise
        self._look_in(_USUAL_LAG, _LONGEST_LAG)

    async def unfollow(self, scope: Scope) -> None:
        """Stop following them."""
        self._scopes.remove(scope)
        if not (self._scopes or self._follows_own):
            task = self._stop()
            await self._feed.detach(self._on_event)
            await stop(task)

    def follow_own(self) -> None:
        """Follow handles and quotes from now until the client closes."""
        self._start()
        self._follows_own = True

    async def until_done(self, record: OrderRecord, *, fills: bool, live: Callable[[], bool]) -> None:
        """Wait until a followed order's record is complete. Raises `ClientClosed` once `live` is false."""
        if record.heard_serial <= self._feed.connected_serial:
            self._doubt(record, 0.0)  # the stream may have come too late for its ending
        self._on_change(record)
        while not record.is_complete(fills=fills):
            if self.closed or not live():
                raise ClientClosed("it was closed while the order was being followed")
            self.changed.clear()
            await self.changed.wait()

    def is_synced(self, scope: Scope) -> bool:
        """Whether the store is true of these symbols."""
        feed = self._feed
        return (
            feed.connected
            and self._mended_by is None
            and self._session.now() >= feed.late_until
            and not any(scope is None or it.symbol in scope for it in self._missing)
        )

    def has_seen(self, symbol: str) -> bool:
        """Whether there has been word of an order or a position on a symbol."""
        return symbol in self._seen or any(it.symbol == symbol for it in self.positions.open())

    async def look(self) -> bool:
        """Read what is followed, and any gap's history. Returns false if the reads were seen to lag."""
        asked, since = self._store.serial, self._gap_ms
        tracked = None if None in self._scopes else {it for scope in self._scopes for it in scope or ()}
        await all_of(*(self._read_open(tracked, it) for it in self._queries.books(None)))
        current = True
        if self._scopes:
            if since is not None:
                await self._read_gap(tracked, since, asked)
                current = not any(self._is_tracked(it) and self._lacks_fills(it) for it in self._doubts)
            current &= await self._read_positions()  # after the fills, so that it is no older than they are
        self._check_unlisted(asked)
        await self._resolve_doubts()
        return current

    # Running

    def _start(self) -> None:
        if self._task is None:
            self._feed.listen(self._on_event)
            self._feed.on_connect = self._on_connect
            self._store.observers.append(self._on_change)
            self._store.fill_observers.append(self._on_fill)
            self.positions, self._began_ms = Positions(self._session.clock, _LONGEST_LAG), math.inf
            self._task = self._session.tasks.spawn(self._run())
            if self._feed.connected:
                self._on_connect()

    def _stop(self) -> asyncio.Task[None] | None:
        task, self._task = self._task, None
        if task is not None:
            task.cancel()
            self._feed.on_connect = self._mended_by = self._gap_ms = None
            self._store.observers.remove(self._on_change)
            self._store.fill_observers.remove(self._on_fill)
            self._looks, self._doubts, self._missing = [], {}, set()
        return task

    async def _run(self) -> None:
        now, pacer = self._session.now, retry.Pacer()
        while True:
            look_at = min(self._looks, default=math.inf)
            doubt_at = min((it.due for it in self._doubts.values()), default=math.inf)
            interval = self._session.permits.check_interval(self, _AUDIT_WEIGHT, _AUDIT_AFTER)
            audit_at = max(self._feed.heard_at, self._audited_at) + interval
            late_until = self._feed.late_until if self._feed.late_until > now() else math.inf
            try:
                if look_at <= now():
                    await self._look_as_due()
                elif doubt_at <= now():
                    await self._resolve_doubts()
                elif audit_at <= now():
                    await self._audit(interval)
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
            it for it in self._looks if not any(0 <= new - it < _USUAL_LAG / 2 for new in times)
        ] + times
        self._wake.set()

    async def _look_as_due(self) -> None:
        began, gap_ms = self._session.now(), self._gap_ms
        current = await self.look()
        self._looks = [it for it in self._looks if it > began]
        if not current:
            self._mended_by = self._mended_by or began
            self._look_in(_USUAL_LAG)
        elif self._mended_by is not None and self._mended_by <= began:
            self._mended_by = None
        if not self._looks and self._feed.suspect:  # until it shows life, reads stand in for the stream
            self._look_in(_LONGEST_LAG)
        elif not self._looks and self._gap_ms == gap_ms:
            self._gap_ms = None

    async def _audit(self, interval: float) -> None:
        """Check one book of one symbol. A change that the stream has not told of then fails to be echoed."""
        store, asked, self._audited_at = self._store, self._store.serial, self._session.now()
        recently = self._audited_at - _LONGEST_INVISIBLE
        unknown = [it.record for it in store.writes if it.lost and it.arrives_by > recently]
        if books := sorted(
            {(it.symbol, it.algo) for it in [*store.all_resting(), *unknown] if self._follows(it)}
        ):
            symbol, algo = books[next(self._audits) % len(books)]
            with self.unless_refused(symbol):
                await self._queries.open(symbol, algo, _AUDIT_AFTER, UPKEEP)
                for record in list(store.resting[symbol]):
                    if record.algo == algo and record.heard_serial <= asked and self._follows(record):
                        self._doubt(record, 0.0)
        silence = _LONGEST_LAG * interval / _AUDIT_AFTER
        if self._scopes and self._audited_at >= max(self._feed.heard_at, self._positions_at) + silence:
            rows = await self._account.positions(None, _AUDIT_AFTER, UPKEEP)  # for what other programs do
            self._positions_at = self._session.now()
            if self.positions.differ_from(rows):
                self._feed.expect_an_event()

    # Word from the stream and the store

    def _on_connect(self) -> None:
        self.positions.reconnect()
        self._positions_at = 0.0  # they have not been read on this connection
        self._began_ms = min(self._began_ms, self._session.clock.ms() + 1000 * self._session.clock.error + 1)
        self._look_in(_USUAL_LAG, _LONGEST_LAG)

    def _on_event(self, event: events.Event | None) -> None:
        if event is None:
            self.closed = True
            self._stop()
        elif isinstance(event, events.AccountUpdate):
            for change in event.positions:
                self.positions.stream(from_events.position(change, event.time))
        elif isinstance(event, events.StreamGap):
            self._gap_ms = min(event.since - _OVERLAP_MS, self._gap_ms or event.since)
            self._mended_by = self._session.now() + _USUAL_LAG
            self._on_connect()
        self.changed.set()

    def _on_fill(self, record: OrderRecord, trade: Trade, source: Source) -> None:
        if trade.position_side is not None:
            key = trade.symbol, trade.position_side
            self._last_fill_ms[key] = max(trade.time, self._last_fill_ms.get(key, 0))

    def _on_change(self, record: OrderRecord) -> None:
        self._seen.add(record.symbol)
        if self._lacks_word(record) and self._follows(record):
            told = record.heard_serial > self._feed.connected_serial and self._feed.connected
            self._doubt(record, _USUAL_LAG if told else 0.0)  # as a rule, the stream is about to tell
        elif record in self._doubts and not (
            record.rests and record.heard_serial <= self._doubts[record].serial
        ):
            del self._doubts[record]
            self._missing.discard(record)
        self.changed.set()

    # Doubts

    def _is_own(self, record: OrderRecord) -> bool:
        return record.quoted or record.has_handle

    def _follows(self, record: OrderRecord) -> bool:
        return self._is_tracked(record) or self._is_own(record)

    def _is_tracked(self, record: OrderRecord) -> bool:
        return any(scope is None or record.symbol in scope for scope in self._scopes)

    def _lacks_word(self, record: OrderRecord) -> bool:
        """Whether it is known to have changed in a way that its record does not show."""
        if record.exhausted or record.order_id is None:
            return False
        last = record.child or record
        if self._lacks_fills(record):
            return True
        if last.ended or record.ended:
            return not record.is_complete(fills=record.has_handle)
        return last.gone or last.unsure or (last.parent is not None and last.info is None)

    def _lacks_fills(self, record: OrderRecord) -> bool:
        last = record.child or record
        if last.info is None or not last.info.executed_qty or last.exhausted:
            return False
        if record.has_handle and last.ended:
            return not last.is_complete(fills=True)
        tracked = last.created_ms > self._began_ms and self._is_tracked(last) and self._store.holds(last)
        return (tracked or record.has_handle) and last.filled < last.info.executed_qty

    def _doubt(self, record: OrderRecord, delay: float) -> None:
        if record not in self._doubts:
            now = self._session.now()
            self._doubts[record] = _Doubt(now, now + delay, self._store.serial)
            self._wake.set()

    def _check_unlisted(self, asked: int) -> None:
        """Doubt the resting orders of which there has been no word since the lists were asked for."""
        store, feed = self._store, self._feed
        for record in list(store.all_resting()):
            if record.heard_serial > asked or record.streamed_serial > feed.connected_serial:
                continue
            if record.heard_at < feed.began_at - _LONGEST_LAG and not self._is_own(record):
                if self._follows(record):  # it ended before anyone followed it
                    store.mark(record, unlisted=True)
            elif self._follows(record):
                self._doubt(record, 0.0)

    async def _resolve_doubts(self) -> None:
        now, asked = self._session.now(), self._store.serial
        due = [record for record, doubt in self._doubts.items() if doubt.due <= now]
        by_symbol: defaultdict[str, list[OrderRecord]] = defaultdict(list)
        for record in due:
            by_symbol[record.symbol].append(record)
        await all_of(*(self._resolve(symbol, records, asked) for symbol, records in by_symbol.items()))

    async def _resolve(self, symbol: str, records: list[OrderRecord], asked: int) -> None:
        with self.unless_refused(symbol):
            await self._fetch(symbol, records, asked)
        for record in records:
            self._judge(record, asked)

    async def _fetch(self, symbol: str, records: list[OrderRecord], asked: int) -> None:
        ordinary = [it.created_ms for it in records if not it.algo and it.created_ms]
        if len(ordinary) > _FEW_LOOKUPS:
            await self._read_orders(symbol, min(ordinary))
        for record in records:
            if record.child is None:
                await self._look_up(record, asked)
            if record.child is not None:  # which that lookup may just have revealed
                await self._look_up(record.child, asked)
        unfilled = [(it.child or it).created_ms for it in records if self._lacks_fills(it)]
        if unfilled:
            await self._read_trades(symbol, min(unfilled) - _OVERLAP_MS)

    async def _look_up(self, record: OrderRecord, asked: int) -> None:
        if record.heard_serial <= asked and not record.is_complete(fills=False):
            await self._queries.find(
                record.symbol, record.order_id, None, record.algo, DEFAULT_MAX_WAIT, UPKEEP
            )

    def _judge(self, record: OrderRecord, asked: int) -> None:
        """After a lookup: drop the doubt, keep it for another, or accept that no more will be learnt."""
        doubt, now, last = self._doubts.get(record), self._session.now(), record.child or record
        if doubt is None:
            return
        found = last.heard_serial > asked
        missing = not found and last.rests and last.streamed_serial <= self._feed.connected_serial
        # An order that a read has shown before is not just slow to appear: Binance forgets old unfilled ones.
        patience = _LONGEST_LAG if last.was_read and not found else _LONGEST_INVISIBLE
        if self._follows(record) and (missing or self._lacks_word(record)):
            if now < doubt.since + patience and record.symbol not in self.refused:
                doubt.due = min(now + max(_USUAL_LAG, (now - doubt.since) / 2), doubt.since + patience)
                if missing:
                    self._missing.add(record)
                return
            self._store.exhaust(last, left_the_book=missing or not last.rests)
        self._doubts.pop(record, None)
        self._missing.discard(record)

    # Reading

    async def _read_open(self, tracked: set[str] | None, algo: bool) -> None:
        own = {it.symbol for it in self._store.all_resting() if it.algo == algo and self._is_own(it)}
        symbols = None if tracked is None else tracked | own
        await self._queries.open_on(symbols, algo, DEFAULT_MAX_WAIT, UPKEEP, self._answered_for)
        if symbols is not None and not algo:  # only a read by name says why a symbol is not listed
            unlisted = {it for it in symbols - self.refused.keys() if not self._rulebook.lists(it)}
            await self._queries.open_on(unlisted, algo, DEFAULT_MAX_WAIT, UPKEEP, self.unless_refused)

    async def _read_gap(self, tracked: set[str] | None, since_ms: int, asked: int) -> None:
        """The orders and fills that the stream may have missed."""
        everywhere = self._session.settings.market == "usdm"  # its order history needs no symbol
        if tracked is not None and len(tracked) <= _FEW_SYMBOLS:
            symbols, everywhere = tracked, False
        else:
            symbols = await self._symbols_with_fills(since_ms, asked, everywhere)
            symbols = set(filter(self._rulebook.lists, symbols)) if tracked is None else symbols & tracked

        async def read(symbol: str) -> None:
            with self.unless_refused(symbol):
                if not everywhere:
                    await self._read_orders(symbol, since_ms)
                await self._read_trades(symbol, since_ms)

        await all_of(*map(read, sorted(symbols)))

    async def _symbols_with_fills(self, since_ms: int, asked: int, everywhere: bool) -> set[str]:
        """Those that may have fills since then which the store lacks, by reads of the whole account."""
        if everywhere:
            symbols = await self._read_orders(None, since_ms)
        else:
            symbols = await self._history.traded(self._recent(since_ms), DEFAULT_MAX_WAIT)
        self._check_unlisted(asked)
        await self._resolve_doubts()  # which shows the older orders that have filled
        return symbols | {it.symbol for it in self._store.short_of_fills(since_ms)}

    async def _read_positions(self) -> bool:
        """Returns false if the read may lag. A change since the last read on this connection must be echoed."""
        rows = await self._account.positions(None, DEFAULT_MAX_WAIT, UPKEEP)
        before, read_before = self.positions.open(), bool(self._positions_at)
        current, self._positions_at = self.positions.read(rows, self._last_fill_ms), self._session.now()
        if read_before and self.positions.differ_from(before):
            self._feed.expect_an_event()
        return current

    async def _read_orders(self, symbol: str | None, since_ms: int) -> set[str]:
        """Returns the symbols on which they have traded more than is known."""
        short = set()
        for info in await self._history.orders(symbol, self._recent(since_ms), None, False, DEFAULT_MAX_WAIT):
            if symbol or self._rulebook.lists(info.symbol):  # either host may return both markets' rows
                record = self._store.apply(info, Source.READ)
                short |= {info.symbol} if record.filled < (info.executed_qty or 0) else set()
        return short

    async def _read_trades(self, symbol: str, since_ms: int) -> None:
        for trade in await self._history.trades(symbol, self._recent(since_ms), None, DEFAULT_MAX_WAIT):
            self._store.add_fill(trade, Source.READ)

    def _recent(self, since_ms: int) -> int:
        """Within what Binance keeps, and not ahead of a clock that has stepped back."""
        now_ms = self._session.clock.ms()
        return min(max(since_ms, now_ms - 88 * 86_400_000), now_ms)

    @contextlib.contextmanager
    def _answered_for(self, symbol: str) -> Iterator[None]:
        with self.unless_refused(symbol):
            yield
            self.refused.pop(symbol, None)

    @contextlib.contextmanager
    def unless_refused(self, symbol: str) -> Iterator[None]:
        """A symbol that has expired, or is the other market's, must not keep the rest from being read."""
        try:
            yield
        except Rejected as error:
            if error.code not in BAD_SYMBOL:
                raise
            if symbol not in self.refused:
                log.warning("%s cannot be followed: %s", symbol, error)
            self.refused[symbol] = error
