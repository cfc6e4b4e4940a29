"""Orders whose records are known to lack something. They are looked up until it is learnt, or never will be."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable

import msgspec

from binance_orders._account.feed import Feed
from binance_orders._account.reading import FEW_LOOKUPS, OVERLAP_MS, Reader
from binance_orders._orders.lag import LONG_LAG, LONG_LAG_MS, LONGEST_LAG, USUAL_LAG
from binance_orders._orders.record import OrderRecord, Sign
from binance_orders._orders.store import OrderStore
from binance_orders._session.session import Session
from binance_orders._session.tasks import all_of

_LONGEST_BEHIND = 600.0  # of reads that are seen not to have reached an order's time


class _Doubt(msgspec.Struct):
    since: float
    due: float
    serial: int


def is_own(record: OrderRecord) -> bool:
    """Whether an order is a quote or has a handle, and so is followed on any symbol."""
    return record.quoted or record.has_handle


class Doubts:
    """`is_tracked` says whether a tracker or a bracket follows a symbol. `on_doubt` is called for each new doubt."""

    def __init__(
        self,
        session: Session,
        store: OrderStore,
        feed: Feed,
        reader: Reader,
        is_tracked: Callable[[str], bool],
        on_doubt: Callable[[], None],
    ) -> None:
        self.missing: set[OrderRecord] = set()  # neither listed nor found, and so perhaps open
        self.began_ms = math.inf  # a tracker needs every fill of the orders created after this
        self.missed_serial = 0  # the store's, when the stream was last found to have missed a fill
        self._session = session
        self._store = store
        self._feed = feed
        self._reader = reader
        self._is_tracked = is_tracked
        self._on_doubt = on_doubt
        self._doubts: dict[OrderRecord, _Doubt] = {}

    def follows(self, record: OrderRecord) -> bool:
        """Whether anyone needs to know what becomes of an order."""
        return self._is_tracked(record.symbol) or is_own(record)

    def records(self) -> list[OrderRecord]:
        """The orders that are in doubt."""
        return list(self._doubts)

    def next_due(self) -> float:
        """When `resolve` next has work."""
        return min((it.due for it in self._doubts.values()), default=math.inf)

    def lack_tracked_fills(self) -> bool:
        """Whether an order on a tracked symbol has traded more than its known fills come to."""
        return any(self._is_tracked(it.symbol) and self._lacks_fills(it) for it in self._doubts)

    def add(self, record: OrderRecord, delay: float = 0.0) -> None:
        """Have an order looked up, unless an update of it comes within `delay`."""
        if record not in self._doubts:
            now = self._session.now()
            self._doubts[record] = _Doubt(now, now + delay, self._store.serial)
            self._on_doubt()

    def add_unlisted(self, asked: int) -> None:
        """Doubt the resting orders that have had no update since the lists were asked for."""
        store, feed, recently = self._store, self._feed, self._session.clock.ms() - LONG_LAG_MS
        for record in list(store.all_resting()):
            streamed = record.streamed_serial > max(feed.connected_serial, self.missed_serial)
            if record.heard_serial > asked or (streamed and record.streamed_ms > recently):
                continue
            if record.heard_at < feed.began_at - LONG_LAG and not is_own(record):
                if self.follows(record):  # it ended before anyone followed it
                    store.mark(record, Sign.NOT_LISTED)
            elif self.follows(record):
                self.add(record)

    def review(self, record: OrderRecord) -> None:
        """An order's record has changed, which may raise a doubt or end one."""
        if self._lacks_an_update(record) and self.follows(record):
            streamed = record.heard_serial > self._feed.connected_serial and self._feed.connected
            self.add(record, USUAL_LAG if streamed else 0.0)  # as a rule, the stream is about to tell
        elif record in self._doubts and not (
            record.rests and record.heard_serial <= self._doubts[record].serial
        ):
            self._drop(record)

    def clear(self) -> None:
        """Forget them all."""
        self._doubts, self.missing = {}, set()

    async def resolve(self) -> None:
        """Look up those that are due."""
        now, asked = self._session.now(), self._store.serial
        by_symbol: defaultdict[str, list[OrderRecord]] = defaultdict(list)
        for record, doubt in self._doubts.items():
            if doubt.due <= now:
                by_symbol[record.symbol].append(record)
        await all_of(*(self._resolve(symbol, records, asked) for symbol, records in by_symbol.items()))

    def _drop(self, record: OrderRecord) -> None:
        self._doubts.pop(record, None)
        self.missing.discard(record)

    def _lacks_an_update(self, record: OrderRecord) -> bool:
        """Whether it is known to have changed in a way that its record does not show."""
        if record.lookups_given_up or record.order_id is None:
            return False
        last = record.child or record
        if self._lacks_fills(record):
            return True
        if last.ended or record.ended:
            return not record.is_complete(fills=record.has_handle)
        return last.needs_lookup or (last.parent is not None and last.info is None)

    def _lacks_fills(self, record: OrderRecord) -> bool:
        last = record.child or record
        if last.info is None or not last.info.executed_qty or last.lookups_given_up:
            return False
        if record.has_handle and last.ended:
            return not last.is_complete(fills=True)
        tracked = (
            last.created_ms > self.began_ms and self._is_tracked(last.symbol) and self._store.holds(last)
        )
        return (tracked or record.has_handle) and last.filled < last.info.executed_qty

    async def _resolve(self, symbol: str, records: list[OrderRecord], asked: int) -> None:
        with self._reader.unless_refused(symbol):
            await self._fetch(symbol, records, asked)
        for record in records:
            self._judge(record, asked)

    async def _fetch(self, symbol: str, records: list[OrderRecord], asked: int) -> None:
        ordinary = [it.created_ms for it in records if not it.algo and it.created_ms]
        if len(ordinary) > FEW_LOOKUPS:
            await self._reader.orders(symbol, min(ordinary))
        for record in records:
            if record.child is None:
                await self._look_up(record, asked)
            if record.child is not None:  # which that lookup may just have revealed
                await self._look_up(record.child, asked)
        unfilled = [(it.child or it).created_ms for it in records if self._lacks_fills(it)]
        if unfilled:
            await self._reader.trades(symbol, min(unfilled) - OVERLAP_MS)

    async def _look_up(self, record: OrderRecord, asked: int) -> None:
        if record.heard_serial <= asked and not record.is_complete(fills=False):
            await self._reader.order(record)

    def _judge(self, record: OrderRecord, asked: int) -> None:
        """After a lookup: drop the doubt, keep it for another, or accept that no more will be learnt."""
        doubt, now, last = self._doubts.get(record), self._session.now(), record.child or record
        if doubt is None:
            return
        found = last.heard_serial > asked
        missing = not found and last.rests and last.streamed_serial <= self._feed.connected_serial
        # An order that a read has shown before is not just slow to appear: Binance forgets old unfilled ones.
        patience = LONG_LAG if last.was_read and not found else LONGEST_LAG
        if not last.was_read and self._store.read_until_ms < last.created_ms:
            patience = _LONGEST_BEHIND
        if self.follows(record) and (missing or self._lacks_an_update(record)):
            if now < doubt.since + patience and record.symbol not in self._reader.refused:
                pause = min(max(USUAL_LAG, (now - doubt.since) / 2), 2 * LONG_LAG)
                doubt.due = min(now + pause, doubt.since + patience)
                if missing:
                    self.missing.add(record)
                return
            self._store.give_up_lookups(last, left_the_book=missing or not last.rests)
        self._drop(record)
