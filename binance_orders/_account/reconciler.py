"""Keeps the store true where the stream alone cannot: at the start, after a gap, and when it may be mute."""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Set

import msgspec

from binance_orders._account.auditor import Auditor
from binance_orders._account.calls import Account
from binance_orders._account.feed import Feed
from binance_orders._account.history import History
from binance_orders._account.ledger import Ledger
from binance_orders._governor.lanes import UPKEEP
from binance_orders._model import events, from_events
from binance_orders._model.hooks import log
from binance_orders._orders.queries import Queries
from binance_orders._orders.record import OrderRecord, Source
from binance_orders._orders.store import OrderStore
from binance_orders._session import retry
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import Kept, all_of, stop
from binance_orders._wire.rejections import is_bad_symbol
from binance_orders.errors import ClientClosed, OrderError, Rejected

Scope = Set[str] | None  # a tracker's symbols; `None` is all of them

# Reads can lag behind the books, and a new order can stay invisible. So there are two looks after a connection.
_USUAL_LAG, _LONGEST_LAG = 1.0, 10.0
_LONGEST_INVISIBLE, _LONGEST_BEHIND = 60.0, 600.0
# However busy the stream is: one book is read at each audit, the positions at some, and all that is followed at a few.
_AUDIT_AFTER, _POSITIONS_EVERY, _LOOK_EVERY = 3.0, 3, 10
_OVERLAP_MS = 5000  # how far before a gap's start the history is read
_FEW_LOOKUPS = 5  # beyond which a page of history weighs less
_FEW_SYMBOLS = 4  # beyond which a gap's history is read only for those that have traded


class _Doubt(msgspec.Struct):
    """An order whose record is known to lack something."""

    since: float
    due: float
    serial: int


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
        self.refused: dict[str, Rejected] = {}  # symbols that the exchange will not answer for
        self.changed = asyncio.Event()
        self.closed = False
        self._session = session
        self._store = store
        self._feed = feed
        self._queries = queries
        self._rulebook = rulebook
        self._history = History(session, UPKEEP)
        self._scopes: list[Scope] = []
        self._follows_own = False
        self._task: Kept | None = None
        self._wake = asyncio.Event()
        self._looks: list[float] = []  # when they are due
        self._mended_by: float | None = None  # after a gap: when a look may begin that mends it
        self._gap_ms: int | None = None
        self._missed_serial = 0  # the store's, when the stream was last found to have missed a fill
        self._doubts: dict[OrderRecord, _Doubt] = {}
        self._missing: set[OrderRecord] = set()  # neither listed nor found, and so perhaps open
        self._seen: set[str] = set()
        self._began_ms = math.inf  # a tracker needs every fill of the orders created after this
        self._audits = itertools.count()
        self._audited_at, self._looked_at = 0.0, session.now()
        self._interval = _AUDIT_AFTER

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
        self._look_in(_USUAL_LAG, _LONGEST_LAG)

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
        """Return once the stream is up and the positions have been read, if they never have."""
        if self.ledger.last_read is None:
            await self._feed.ready()
            await self.auditor.read(lane)
            await self.auditor.settle(symbols, lane)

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
        ledger, read = self.ledger, self.ledger.last_read
        return (
            self._feed.is_current
            and self._mended_by is None
            and read is not None
            and self._session.now() < read.at + 2 * _LOOK_EVERY * self._interval
            and not any(scope is None or it.symbol in scope for it in self._missing)
            and not (ledger.lacks_a_fill() and (scope is None or any(map(ledger.lacks_a_fill, scope))))
            and all(it.is_true for name in scope or [None] for it in ledger.holdings(name))
        )

    def has_seen(self, symbol: str) -> bool:
        """Whether there has been word of an order or a position on a symbol."""
        return symbol in self._seen or bool(self.ledger.holdings(symbol))

    async def look(self) -> bool:
        """Read what is followed, and any gap's history. Returns false if the reads were seen to lag."""
        asked, since, self._looked_at = self._store.serial, self._gap_ms, self._session.now()
        tracked = None if None in self._scopes else {it for scope in self._scopes for it in scope or ()}
        await all_of(*(self._read_open(tracked, it) for it in self._queries.books(None)))
        current = True
        try:
            if self._scopes and since is not None:
                await self._read_gap(tracked, since, asked)
                current = not any(self._is_tracked(it) and self._lacks_fills(it) for it in self._doubts)
        except OrderError:  # a bracket can do without the history
            await self._read_the_rest(asked)
            raise
        return await self._read_the_rest(asked) and current

    async def _read_the_rest(self, asked: int) -> bool:
        current = not self._scopes or await self._read_positions()  # after the fills, so that it is no older
        self._check_unlisted(asked)
        await self._resolve_doubts()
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
            self._store.observers.append(self._on_change)
            self._began_ms = math.inf
            self._task = self._session.tasks.keep(self._run)
            if self._feed.connected:
                self._on_connect()

    def _stop(self) -> Kept | None:
        task, self._task = self._task, None
        if task is not None:
            task.cancel()
            self._feed.on_connect = self._mended_by = self._gap_ms = None
            self._store.observers.remove(self._on_change)
            self._looks, self._doubts, self._missing = [], {}, set()
        return task

    async def _run(self) -> None:
        now, pacer = self._session.now, retry.Pacer()
        while True:
            look_at = min(self._looks, default=math.inf)
            doubt_at = min((it.due for it in self._doubts.values()), default=math.inf)
            self._interval = self._session.permits.check_interval(self, self._audit_weight(), _AUDIT_AFTER)
            audit_at = self._audited_at + self._interval
            late_until = self._feed.late_until if self._feed.late_until > now() else math.inf
            try:
                if look_at <= now():
                    await self._look_as_due()
                elif doubt_at <= now():
                    await self._resolve_doubts()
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

    def _audit_weight(self) -> float:
        """On average."""
        symbols = math.inf if None in self._scopes else sum(len(it or ()) for it in self._scopes)
        return 1 + bool(self._scopes) * (5 / _POSITIONS_EVERY + min(2 * symbols, 80) / _LOOK_EVERY)

    async def _audit(self) -> None:
        """A change that the stream has not told of then fails to be echoed."""
        store, asked, self._audited_at = self._store, self._store.serial, self._session.now()
        recently = self._audited_at - _LONGEST_INVISIBLE
        if self._scopes and self._audited_at >= self._looked_at + (_LOOK_EVERY - 0.5) * self._interval:
            await self.look()
            return
        read, due = self.ledger.last_read, self._audited_at - (_POSITIONS_EVERY - 0.5) * self._interval
        if self._scopes and read is not None and read.at < due:
            await self._read_positions()
        unknown = [it.record for it in store.writes if it.lost and it.arrives_by > recently]
        if books := sorted({it.book for it in [*store.all_resting(), *unknown] if self._follows(it)}):
            symbol, algo = books[next(self._audits) % len(books)]
            with self.unless_refused(symbol):
                await self._queries.open(symbol, algo, _AUDIT_AFTER, UPKEEP)
                for record in list(store.resting[symbol]):
                    if record.algo == algo and record.heard_serial <= asked and self._follows(record):
                        self._doubt(record, 0.0)

    # Word from the stream and the store

    def _on_connect(self) -> None:
        self.auditor.whole_since = self._session.now()
        for holding in self.ledger.holdings():
            holding.reconnect()
        if (
            read := self.ledger.last_read
        ) is not None and self._feed.is_first:  # it was kept without a stream
            self._open_gap(read.ms - int(1000 * _LONGEST_LAG))
        self._began_ms = min(self._began_ms, self._session.clock.ms() + 1000 * self._session.clock.error + 1)
        self._look_in(_USUAL_LAG, _LONGEST_LAG)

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
        since_ms -= _OVERLAP_MS + int(1000 * self._session.clock.step_back)
        self._gap_ms = min(since_ms, self._gap_ms or since_ms)
        self._mended_by = self.auditor.whole_since = self._session.now() + _USUAL_LAG

    def _on_missed(self, time: int) -> None:
        """A stream that has missed a fill may have missed more."""
        if time > self._began_ms and self._task is not None and self._mended_by is None:
            self._gap_ms = min(time - int(1000 * _LONGEST_LAG) - _OVERLAP_MS, self._gap_ms or time)
            self._mended_by, self._missed_serial = self._session.now(), self._store.serial
            self._look_in(0.0)

    def _on_position(self, symbol: str) -> None:
        self.auditor.notice(symbol)
        self.changed.set()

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
        return self._is_in_scope(record.symbol)

    def _is_in_scope(self, symbol: str) -> bool:
        return any(scope is None or symbol in scope for scope in self._scopes)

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
        store, feed, recently = self._store, self._feed, self._session.clock.ms() - 1000 * _LONGEST_LAG
        for record in list(store.all_resting()):
            streamed = record.streamed_serial > max(feed.connected_serial, self._missed_serial)
            if record.heard_serial > asked or (streamed and record.streamed_ms > recently):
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
        if not last.was_read and self._store.read_until_ms < last.created_ms:  # they may only be far behind
            patience = _LONGEST_BEHIND
        if self._follows(record) and (missing or self._lacks_word(record)):
            if now < doubt.since + patience and record.symbol not in self.refused:
                pause = min(max(_USUAL_LAG, (now - doubt.since) / 2), 2 * _LONGEST_LAG)
                doubt.due = min(now + pause, doubt.since + patience)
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
        read, heard_at = self.ledger.last_read, self._feed.heard_at
        before = {it: it.size for it in self.ledger.holdings()}
        current = await self.auditor.read(UPKEEP)
        changed = any(
            it.size != before.get(it, 0) for it in self.ledger.holdings() if self._is_in_scope(it.symbol)
        )
        if changed and read and read.at >= self.auditor.whole_since and self._feed.heard_at == heard_at:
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
        return min(max(since_ms, self._history.oldest_ms()), self._session.clock.ms())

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
            if not is_bad_symbol(error):
                raise
            if symbol not in self.refused:
                log.warning("%s cannot be followed: %s", symbol, error)
            self.refused[symbol] = error
