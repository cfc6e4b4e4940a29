"""Every order that a client knows of, and the state machine that changes them. Synchronous; no I/O.

An update of an order enters by `apply`, or by `acknowledge` if it is a write's reply, and a fill by `add_fill`. A write
is `add`ed before its first await, `depart`s at the moment of writing, and gets one result: by `acknowledge`, by
`settle` if only an update of the order tells, or by `finish`. docs/internals.md draws it.
"""

from __future__ import annotations

import copy
import itertools
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator

from msgspec.structs import replace

from binance_orders._governor.deposits import Book
from binance_orders._model.replies import OrderInfo, Trade
from binance_orders._orders import ids, proof
from binance_orders._orders.record import (
    AS_SHOWN,
    LEFT,
    LOST,
    READ,
    REPLY,
    STREAM,
    UNSENT,
    Before,
    Departure,
    OrderRecord,
    Result,
    Sign,
    Source,
    Write,
    can_rest,
    state_of,
)
from binance_orders.errors import NotOpen, OrderError

_KEPT = 2_000  # records that nobody follows: over a minute's orders at the standard limits
_FORGOTTEN_AT_ONCE = 20


def _nothing(*_: object) -> None:
    pass


class OrderStore:
    """A client's orders. It outlives `close`, so a client that is opened again knows them."""

    def __init__(self, name: object = None) -> None:
        self.ids = ids.Ids(name)
        self.serial = 0  # counts writes and updates, which orders them where the clock cannot
        self.writes: dict[Write, None] = {}  # without a result, or still able to arrive
        self.resting: defaultdict[str, dict[OrderRecord, None]] = defaultdict(dict)  # by symbol
        # Orders that are placed only to be cancelled, which a close must not prevent for good.
        self.probes: set[Write] = set()
        self.extra_room = 0
        self.read_until_ms = 0  # the latest change that a read has shown
        self.streaming = False  # endings will be heard of, so resting orders are never forgotten
        # Set by the parts that do the I/O.
        self.now: Callable[[], float] = float
        self.now_ms: Callable[[], int] = int
        self.on_result: Callable[[Write], None] = _nothing
        self.on_proof: Callable[[Write], None] = _nothing
        self.on_unstreamed: Callable[[OrderRecord, OrderInfo, Write | None], None] | None = None
        self.on_rest: Callable[[OrderRecord], None] = _nothing  # it has no deposit
        self.on_vacate: Callable[[Book], None] = _nothing  # an order that had one is out of its book
        self.on_forget: Callable[[OrderRecord], None] | None = None
        self.observers: list[Callable[[OrderRecord], None]] = []
        self.fill_observers: list[Callable[[OrderRecord, Trade, Source], None]] = []
        self._trim_at = 0  # how many records there must be for another try, if the oldest were all needed
        self._records: OrderedDict[OrderRecord, None] = OrderedDict()
        self._by_id: dict[tuple[str, bool, int], OrderRecord] = {}
        self._by_name: dict[tuple[str, str], list[OrderRecord]] = {}

    # Finding orders

    def get(self, symbol: str, algo: bool, order_id: int | None) -> OrderRecord | None:
        """An order by its exchange id, which is unique only within a symbol and a book."""
        return self._by_id.get((symbol, algo, order_id or 0))

    def with_client_id(self, symbol: str, client_order_id: str | None) -> list[OrderRecord]:
        """The orders with a client id: the latest in each book, and any that writes are pending on."""
        return self._by_name.get((symbol, client_order_id or "")) or []

    def holder(self, symbol: str, algo: bool, client_order_id: str | None) -> OrderRecord | None:
        """The latest order known to have had a client id."""
        known = [it for it in self.with_client_id(symbol, client_order_id) if it.algo == algo and it.info]
        return max(known, key=lambda it: it.order_id or 0, default=None)

    def writes_on(self, record: OrderRecord) -> list[Write]:
        """The writes to an order, and to any other with its client id."""
        others = self.with_client_id(record.symbol, record.client_order_id)
        return [*record.writes, *(write for it in others if it is not record for write in it.writes)]

    def all_resting(self) -> Iterator[OrderRecord]:
        """The resting orders of every symbol."""
        return itertools.chain.from_iterable(self.resting.values())

    def short_of_fills(self, since_ms: int) -> list[OrderRecord]:
        """The orders that have changed since then, and have traded more than their known fills come to."""
        return [
            it
            for it in self._records
            if it.info and (it.info.executed_qty or 0) > it.filled and (it.info.update_time or 0) >= since_ms
        ]

    def deposited(self) -> list[OrderRecord]:
        """The orders for whose cancels the governor keeps weight."""
        return [it for it in self._records if it.deposited]

    def holds(self, record: OrderRecord) -> bool:
        """Whether a record has not been forgotten."""
        return record in self._records

    def records(self) -> list[OrderRecord]:
        """Every order that it knows of."""
        return list(self._records)

    def changed_lately(self, symbol: str | None, algo: bool, heard_since: float) -> list[OrderRecord]:
        """The orders in a book, on one symbol or on any, that have been heard of or found gone since then."""
        since_ms = self.now_ms() - 1000 * (self.now() - heard_since)
        return [
            it
            for it in self._records
            if it.info and it.algo == algo and symbol in (None, it.symbol) and not it.lookups_given_up
            if it.heard_at > heard_since or it.gone_ms > since_ms
        ]

    def new(self, symbol: str, algo: bool, name: str, *, unique: bool) -> OrderRecord:
        """The record of an order to be placed. Room is made for it later, so as not to hold the order up."""
        record = OrderRecord(symbol, algo, None, name, unique)
        self._records[record] = None
        self._by_name.setdefault((symbol, name), []).append(record)
        return record

    def target(self, symbol: str, algo: bool, order_id: int | None, name: str | None) -> OrderRecord:
        """The order that a modification or cancel names, with a blank record if it has never been seen."""
        if order_id is not None:
            return self.get(symbol, algo, order_id) or self._keep(OrderRecord(symbol, algo, order_id, None))
        holder = self.holder(symbol, algo, name)
        for record in () if holder is not None and holder.rests else self.with_client_id(symbol, name):
            if record.algo == algo and record.info is None:
                return record
        return holder or self._keep(self._blank(symbol, algo, None, name))

    def is_unique(self, symbol: str, name: str | None) -> bool:
        """Whether the id is one that `ids` makes, and no caller has taken it for another order."""
        return self.ids.parse(name) is not None and all(it.unique for it in self.with_client_id(symbol, name))

    # Updates from the exchange

    def apply(self, info: OrderInfo, source: Source) -> OrderRecord:
        """Update an order from a stream event or a query, unless that is older than what is held."""
        self._changed(record := self._take(info, source, None))
        return record

    def _take(self, info: OrderInfo, source: Source, write: Write | None) -> OrderRecord:
        """Update an order, and leave it to the caller to tell the observers. `write` is what a reply answers."""
        placement = write if write is not None and write.action == "place" else None
        record = self._identify(
            info.symbol, info.algo_id is not None, info.order_id or 0, info.client_order_id, placement
        )
        old = record.info
        newer = record.take(info, source, write)
        self.serial = record.heard_serial = self.serial + 1
        record.heard_at = self.now()
        if record.presence is not AS_SHOWN:
            record.note(Sign.FRESH_UPDATE if newer or source is READ else Sign.OLD_UPDATE)
        created_ms = info.time or info.update_time or 0
        if not 0 < record.created_ms < created_ms:
            record.created_ms = created_ms
        if source is STREAM:
            record.streamed_serial, record.streamed_ms = self.serial, info.update_time or 0
        elif self.on_unstreamed and (write or (newer and (old is None or state_of(old) != state_of(info)))):
            self.on_unstreamed(record, info, write)
        if source is READ:
            record.was_read, self.read_until_ms = True, max(self.read_until_ms, info.update_time or 0)
        if info.actual_order_id and record.child is None:
            record.child = self._identify(
                info.symbol, False, info.actual_order_id, info.client_order_id, None
            )
            record.child.parent = record
        if placement is None or not record.unique:
            self._retire_earlier_holders(record, first=old is None)
            self._look_for_proof(record, source, write)
        return record

    def remember(self, info: OrderInfo) -> OrderRecord:
        """The record of an order that a caller has seen, at some time and perhaps from another client."""
        record = self._identify(
            info.symbol, info.algo_id is not None, info.order_id or 0, info.client_order_id, None
        )
        if record.info is None or record.unlisted:
            record.take(info, READ, None)
            record.created_ms = record.created_ms or info.time or info.update_time or 0
            record.note(Sign.NOT_LISTED)
            self.mark(record, Sign.HINT)
        return record

    def add_fill(self, trade: Trade, source: Source, client_order_id: str | None = None) -> None:
        """Add a fill to its order, and tell the observers."""
        record = self._identify(trade.symbol, False, trade.order_id, client_order_id, None)
        record.add_fill(trade)
        for observer in self.fill_observers:
            observer(record, trade, source)
        self._changed(record)

    def mark(self, record: OrderRecord, sign: Sign) -> None:
        """Note a sign that an order's confirmed state is out of date."""
        was_gone = record.gone
        record.note(sign)
        if record.gone and not was_gone:
            record.gone_ms = self.now_ms()
        self._changed(record)

    def note_list(self, symbol: str | None, algo: bool, settled_by: float) -> None:
        """An open list has been taken in. Orders of which nothing has been heard since then need no deposit."""
        for record in self.deposited():
            meant = record.algo == algo and symbol in (None, record.symbol) and record.heard_at < settled_by
            if meant and all(it.in_the_way_until() < settled_by for it in record.writes):
                self._vacate(record)

    def give_up_lookups(self, record: OrderRecord, *, left_the_book: bool) -> None:
        """The exchange shows no more of an order. If it has left the book and nothing says how, it is `CLOSED`."""
        record.lookups_given_up = True
        for it in (record, record.parent) if left_the_book else ():
            if it is not None and it.info is not None and it.info.is_open:
                it.info = replace(it.info, status="CLOSED", update_time=None)
                self._changed(it)
        self._changed(record)

    # Writes

    def add(self, write: Write) -> None:
        """Register a write that has been asked for, and forget the finished ones before it."""
        record = write.record
        self.serial = write.serial = self.serial + 1
        for old in record.writes:
            if old.result is not None and old.action != "place" and old.arrives_by < write.asked_at:
                self.drop(old)
        record.writes += (write,)
        self.writes[write] = None
        if write.action == "place":
            record.placed_serial = write.serial
        elif write.action == "cancel":
            record.cancel_asked = True

    def depart(self, writes: list[Write], earliest_ms: int, latest_ms: int, arrives_by: float) -> None:
        """One request's writes are about to be handed to a connection."""
        self.serial += 1
        departure = Departure(self.serial, earliest_ms, latest_ms)
        for write in writes:
            write.enter(LEFT)
            write.departure, write.arrives_by = departure, arrives_by
            if (info := (record := write.record).info) is not None or not record.unique:
                holder = (
                    None if record.unique else self.holder(record.symbol, record.algo, record.client_order_id)
                )
                terms = None if info is None else (info.price, info.orig_qty)
                write.before = Before(
                    record.version, terms, holder.order_id if holder else write.before.holder
                )

    def recall(self, write: Write) -> None:
        """A write did not execute, and so counts as unsent again."""
        write.enter(UNSENT)
        write.request, write.arrives_by, write.proof = None, 0.0, None
        self._changed(write.record)

    def acknowledge(self, write: Write, info: OrderInfo) -> None:
        """The reply to a write has come."""
        if self._take_first(write, info):
            return
        info = info if info.symbol else self.completed(info, write.record)
        if (record := self._take(info, REPLY, write)) is not write.record:
            self._changed(record)  # `finish` tells of the write's own
        write.arrives_by = 0.0
        self.finish(write, info)

    def _take_first(self, write: Write, info: OrderInfo) -> bool:
        """The usual acknowledgement: that of an ordinary order under a new id, of which nothing else is known.

        Nothing has to be matched, compared or proved, so this gives what `_take` and `finish` would, in a third of
        the time. Returns false for any other.
        """
        record, key = write.record, (info.symbol, False, info.order_id or 0)
        if not record.unique or record.order_id is not None or record.info is not None or record.algo:
            return False
        if write.action != "place" or write.result is not None or len(record.writes) != 1:
            return False
        if info.symbol != record.symbol or info.algo_id or info.actual_order_id or key in self._by_id:
            return False
        if record.presence is not AS_SHOWN or record not in self._records:
            return False
        self._by_id[key] = record
        record.order_id, record.info, record.version, record.writes = key[2], info, 1, ()
        record.created_ms, record.placed_ms = info.time or info.update_time or 0, write.departure.earliest_ms
        record.heard_at = self.now()
        self.serial = record.heard_serial = self.serial + 1
        if self.on_unstreamed:
            self.on_unstreamed(record, info, write)
        write.result, write.arrives_by = info, 0.0
        del self.writes[write]
        self._changed(record)
        self.on_result(write)
        return True

    def refuse(self, write: Write, error: OrderError) -> None:
        """The reply says that a write did not execute, and will not."""
        if isinstance(error, NotOpen) and write.before.terms is not None:
            self.mark(write.record, Sign.PROVED_GONE)
        write.arrives_by = 0.0
        self.finish(write, error)

    @staticmethod
    def completed(reply: OrderInfo, record: OrderRecord) -> OrderInfo:
        """The reply to a cancel as a whole order. The algo book's has nothing but ids."""
        if reply.symbol:
            return reply
        name = reply.client_order_id or record.client_order_id or ""
        return replace(record.info or reply, symbol=record.symbol, client_order_id=name, status=reply.status)

    def lose(self, write: Write) -> bool:
        """No reply will tell what became of a write. Returns whether an update of the order already has."""
        write.enter(LOST)
        self._changed(write.record)
        return self.settle(write)

    def settle(self, write: Write) -> bool:
        """End a write on the update that proves it, if there is any."""
        record = write.proof
        if record is None or (view := record.view()) is None:
            return False
        if write.action == "place":
            if not self._may_claim(write, record):
                return False
            self._bind(write, record)
        if write.action == "place" or proof.is_exact(write) or view.is_open:
            write.arrives_by = 0.0  # otherwise it could yet reach a later order with the same client id
        self.finish(write, copy.copy(view))
        return True

    def finish(self, write: Write, result: Result) -> None:
        """Give a write its result, unless it has one."""
        first = write.result is None
        if first:
            write.result = result
        if not write.arrives_by or not write.left:
            self.drop(write)
        self._changed(write.record)
        if first:
            self.on_result(write)

    def drop(self, write: Write) -> None:
        """A write can have no more effect."""
        record, write.arrives_by = write.record, 0.0
        self.writes.pop(write, None)
        record.writes = (
            () if record.writes == (write,) else tuple(it for it in record.writes if it is not write)
        )
        if not record.writes and record.info is None and record.fills is None and record.parent is None:
            self._forget(record)

    # The rest keeps the indexes

    def _blank(self, symbol: str, algo: bool, order_id: int | None, name: str | None) -> OrderRecord:
        return OrderRecord(symbol, algo, order_id, name, self.is_unique(symbol, name))

    def _identify(
        self, symbol: str, algo: bool, order_id: int, name: str | None, placement: Write | None
    ) -> OrderRecord:
        """The record that an update is about. A client id that callers may reuse identifies nothing."""
        record = self._by_id.get((symbol, algo, order_id))
        if record is not None and record.client_order_id is None and record.fills and name:
            record = self._merge(record, name)
        if record is None:
            unnumbered = (
                (placement.record,)
                if placement
                else (it for it in self.with_client_id(symbol, name) if it.unique)
            )
            for record in unnumbered:
                if record.order_id is None and record.algo == algo and record in self._records:
                    record.order_id, self._by_id[symbol, algo, order_id] = order_id, record
                    break
            else:
                record = self._keep(self._blank(symbol, algo, order_id, name))
        elif record.client_order_id is None and name:
            record.client_order_id = name
            self._by_name.setdefault((symbol, name), []).append(record)
        if placement is not None:
            self._bind(placement, record)
        return record

    def _merge(self, nameless: OrderRecord, name: str) -> OrderRecord:
        """History gives fills without a client id. They may turn out to be those of a placement that had no reply."""
        for record in (
            self.with_client_id(nameless.symbol, name) if not (nameless.writes or nameless.parent) else ()
        ):
            if record.unique and record.order_id is None and not record.algo:
                self._forget(nameless)
                record.order_id, record.fills, record.filled = (
                    nameless.order_id,
                    nameless.fills,
                    nameless.filled,
                )
                self._by_id[record.symbol, False, record.order_id or 0] = record
                return record
        return nameless

    def _look_for_proof(self, record: OrderRecord, source: Source, answered: Write | None) -> None:
        writes = [it for it in self.writes_on(record) if it.left and it is not answered]
        if not writes:
            return
        holder = self.holder(record.symbol, record.algo, record.client_order_id)
        for write in writes:
            if proof.proves(write, record, holder, source):
                write.proof = record
                self.on_proof(write)

    def _may_claim(self, placement: Write, record: OrderRecord) -> bool:
        """Whether an order is this placement's. Among like ones under one id, a reply decides, or else the latest."""
        if record is placement.record:
            return True
        if record.placed_ms:
            return placement.reports_to == "resolve" and record.placed_ms == placement.departure.earliest_ms
        return not any(
            other.action == "place" and other.proof is record and other.record is not placement.record
            for other in self.writes_on(record)
            if not other.lost or other.serial > placement.serial
        )

    def _bind(self, placement: Write, record: OrderRecord) -> None:
        """The order is this placement's. If an update came first under a reused id, two records become one."""
        record.placed_ms, blank = placement.departure.earliest_ms, placement.record
        if blank is record:
            return
        placement.record = record
        if blank.order_id is not None:  # taken for another order on proof, and now the reply says otherwise
            return
        for write in blank.writes:
            write.record = record
        record.writes, blank.writes = record.writes + blank.writes, ()
        record.handle, record.placed_serial = record.handle or blank.handle, blank.placed_serial
        self._forget(blank)
        blank.wake()

    def _retire_earlier_holders(self, record: OrderRecord, *, first: bool) -> None:
        alike = self.with_client_id(record.symbol, record.client_order_id)
        if len(alike) < 2:
            return
        holder = self.holder(record.symbol, record.algo, record.client_order_id)
        for other in list(alike):
            if other.algo == record.algo and other is not holder and other.info is not None:
                if not other.writes:
                    alike.remove(other)
            elif first and other.algo and other.rests and not record.algo:
                self.mark(other, Sign.HINT)  # it may have triggered, which COIN-M may not announce

    def _changed(self, record: OrderRecord) -> None:
        if rests := record.rests:
            self.resting[record.symbol][record] = None
        else:
            self.resting[record.symbol].pop(record, None)
        if rests != record.deposited and (info := record.info) is not None:
            if not rests:
                self._vacate(record)
            elif can_rest(info.type, info.time_in_force):
                self.on_rest(record)
        if record.waiters or record.parent:
            record.wake()
        for observer in self.observers:
            observer(record)

    def _vacate(self, record: OrderRecord) -> None:
        record.deposited = False
        self.on_vacate(record.book)

    def trim(self) -> None:
        """Forget the oldest records that nobody needs, a few dozen at a time, which costs each of them less."""
        records = self._records
        excess = len(records) - _KEPT - self.extra_room
        if excess >= _FORGOTTEN_AT_ONCE and len(records) >= self._trim_at:
            for record in list(itertools.islice(records, min(2 * excess, 4 * _FORGOTTEN_AT_ONCE))):
                if self._is_needed(record):
                    records.move_to_end(record)
                elif excess:
                    self._forget(record)
                    excess -= 1
                else:
                    break
            self._trim_at = len(records) + _FORGOTTEN_AT_ONCE if excess else 0

    def _keep(self, record: OrderRecord) -> OrderRecord:
        self.trim()
        self._records[record] = None
        if record.order_id is not None:
            self._by_id[record.symbol, record.algo, record.order_id] = record
        if record.client_order_id:
            self._by_name.setdefault((record.symbol, record.client_order_id), []).append(record)
        return record

    def _is_needed(self, record: OrderRecord) -> bool:
        if record.writes and any(it.result is None or it.arrives_by > self.now() for it in record.writes):
            return True
        if (record.handle or record.parent) and record.has_handle:
            return not record.is_complete(fills=True)
        return record.quoted or (self.streaming and record.rests) or bool(record.waiters)

    def _forget(self, record: OrderRecord) -> None:
        symbol = record.symbol
        self._records.pop(record, None)
        self.resting[symbol].pop(record, None)
        if record.deposited:
            self._vacate(record)
        for write in record.writes:
            self.writes.pop(write, None)
        if self._by_id.get(number := (symbol, record.algo, record.order_id or 0)) is record:
            del self._by_id[number]
        if record in (alike := self._by_name.get(name := (symbol, record.client_order_id or ""), [])):
            alike.remove(record)
            if not alike:
                del self._by_name[name]
        if self.on_forget is not None:
            self.on_forget(record)
