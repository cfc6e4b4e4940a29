"""One order: what the exchange has confirmed of it, and apart from that the writes that are pending."""

from __future__ import annotations

import asyncio
import enum
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Literal, TypeAlias

import msgspec
from msgspec.structs import replace

from binance_orders._governor.deposits import Book
from binance_orders._governor.fifo import QueuedRequest
from binance_orders._model.modification import Modification
from binance_orders._model.order import Order
from binance_orders._model.replies import ENDED, OrderInfo, Trade
from binance_orders._model.values import EXACT
from binance_orders._transport.request import Request
from binance_orders._wire.encode import Params
from binance_orders.errors import OrderError

Result: TypeAlias = OrderInfo | OrderError
Action: TypeAlias = Literal["place", "modify", "cancel"]
Listener: TypeAlias = Literal["caller", "orphans", "handle", "resolve"]

ZERO = Decimal(0)
_STAGES = {"TRIGGERING": 1, "TRIGGERED": 2}


class Source(enum.Enum):
    """Where an update of an order comes from."""

    REPLY = enum.auto()  # the answer to a write
    STREAM = enum.auto()  # in order with itself, but it can be late
    READ = enum.auto()  # a lookup, a list or history, any of which can lag


class Delivery(enum.Enum):
    """How far a write has got. Its `result` is apart from this: a lost write has one once it is given up."""

    UNSENT = enum.auto()  # waiting for a permit, a connection or a retry
    LEFT = enum.auto()  # its bytes were handed to a connection, so it may have executed
    LOST = enum.auto()  # it left, and no reply will say what became of it


class Presence(enum.Enum):
    """Whether an order is in its book, where that is known from something other than its own status."""

    AS_SHOWN = enum.auto()
    IN_DOUBT = enum.auto()  # it counts as resting, but needs a lookup
    UNLISTED = enum.auto()  # it does not count as resting, and needs no lookup
    UNVERIFIED = enum.auto()  # it does not count as resting, and needs a lookup
    GONE = enum.auto()  # it has left, and a lookup must tell how
    SWEPT = enum.auto()  # likewise, and `cancel_all` is the likely cause


class Sign(enum.Enum):
    """What can change an order's `Presence`."""

    HINT = enum.auto()  # the stream suggests a change, and does not say which
    NOT_LISTED = enum.auto()  # the list of open orders lacks it
    OLD_UPDATE = enum.auto()  # a reply or an event shows it, but is no newer than what is held
    FRESH_UPDATE = enum.auto()  # a newer one does, or a lookup
    PROVED_GONE = enum.auto()  # a cancel was refused, or the like
    SWEEP = enum.auto()  # it rested when a sweep of its book left, and the sweep has run


class Scored(enum.Enum):
    """What the quantitative rules have counted of an order."""

    NOTHING = enum.auto()
    PLACEMENT = enum.auto()
    ALL = enum.auto()


class Role(enum.Enum):
    """What a placement is for, where `flatten` must know."""

    ORDINARY = enum.auto()
    GUARDS = enum.auto()  # the stop of what a bracket holds, which `flatten` lets through
    FLATTENS = enum.auto()  # one of `flatten`'s own, which in addition no sweep withdraws


# A member of an enum is slow to look up, and these are needed for every order.
REPLY, STREAM, READ = Source
UNSENT, LEFT, LOST = Delivery
AS_SHOWN, IN_DOUBT, UNLISTED, UNVERIFIED, GONE, SWEPT = Presence
NOTHING_SCORED, PLACEMENT_SCORED, ALL_SCORED = Scored

DELIVERIES = {
    UNSENT: (UNSENT, LEFT, LOST),  # its connection failed; it was written; a mock of HTTP took it
    LEFT: (UNSENT, LEFT, LOST),  # it provably did not execute; its socket died as it was written; no reply
    LOST: (LOST,),
}
# A presence that a sign does not mention stays as it is.
PRESENCES = {
    Sign.HINT: {AS_SHOWN: IN_DOUBT, UNLISTED: UNVERIFIED},
    Sign.NOT_LISTED: {AS_SHOWN: UNLISTED, IN_DOUBT: UNVERIFIED},
    Sign.OLD_UPDATE: {UNLISTED: AS_SHOWN, UNVERIFIED: IN_DOUBT},
    Sign.FRESH_UPDATE: dict.fromkeys((IN_DOUBT, UNLISTED, UNVERIFIED), AS_SHOWN),
    Sign.PROVED_GONE: dict.fromkeys((AS_SHOWN, IN_DOUBT, UNLISTED, UNVERIFIED), GONE),
    Sign.SWEEP: dict.fromkeys(Presence, SWEPT),
}


class Departure(msgspec.Struct, frozen=True, gc=False):
    """When a request left, which its writes share: by the store's serial, and as the exchange will date its effect."""

    serial: int = 0
    earliest_ms: int = 0
    latest_ms: int = 0


class Before(msgspec.Struct, frozen=True, gc=False):
    """What was known as a write left. A placement under a new id has nothing to remember."""

    version: int = 0  # of the order's record
    terms: tuple[Decimal | None, Decimal | None] | None = None  # the order's price and quantity
    holder: int | None = None  # the order that last had its client id


class Terms(msgspec.Struct, frozen=True):
    """What a stored `OutcomeUnknown` keeps of its `Order` or `Modification`."""

    side: str | None = None
    quantity: Decimal | None = None
    price: Decimal | None = None
    price_match: str | None = None
    trigger_price: Decimal | None = None


class Write(msgspec.Struct, eq=False):
    """A placement, modification or cancel, from the call until it has a result and can no longer arrive.

    `order_id` or else `client_order_id` is how its request names the order.
    """

    action: Action
    record: OrderRecord
    order_id: int | None
    client_order_id: str | None
    params: Params
    lane: int
    asked_at: float
    terms: Order | Modification | Terms | None = None
    can_rest: bool = False  # it places an order that stays in its book
    serial: int = 0
    role: Role = Role.ORDINARY
    reports_to: Listener = "caller"
    result: Result | None = None
    # On its way.
    delivery: Delivery = UNSENT
    queued: QueuedRequest | None = None
    request: Request | None = None
    departure: Departure = Departure()
    before: Before = Before()
    arrives_by: float = 0.0  # 0 once it is known to be over
    may_retry: bool = True
    # Without a reply.
    proof: OrderRecord | None = None  # the order that shows its effect, or that it can have none
    none_open: bool = False  # no order that had its client id then can be open and yet unseen
    # Under risk limits.
    cleared_at: float = 0.0  # when it last passed them
    strays: bool = False  # it may enlarge another order than `record`, which has the same client id

    def __repr__(self) -> str:
        return f"<Write {self.action} {self.client_order_id or self.order_id} {self.delivery.name}>"

    def enter(self, delivery: Delivery) -> None:
        """Change `delivery`, by the table."""
        assert delivery in DELIVERIES[self.delivery], f"{self!r} cannot become {delivery.name}"
        self.delivery = delivery

    @property
    def left(self) -> bool:
        """Whether it may have executed."""
        return self.delivery is not UNSENT

    @property
    def lost(self) -> bool:
        """Whether it left, and no reply will say what became of it."""
        return self.delivery is LOST

    @property
    def unsent(self) -> bool:
        """Whether it is yet to leave."""
        return self.result is None and self.delivery is UNSENT

    def in_the_way_until(self) -> float:
        """Until when a later write could overtake it."""
        return math.inf if self.unsent else self.arrives_by

    async def finished(self) -> Result:
        """The result, once there is one."""
        while self.result is None:
            await self.record.news()
        return self.result


class OrderRecord(msgspec.Struct, eq=False):
    """Only `OrderStore` changes it. `info` is `None` until the exchange has reported the order."""

    symbol: str
    algo: bool
    order_id: int | None
    client_order_id: str | None
    unique: bool = False  # no other order has, or will have, its client id
    writes: tuple[Write, ...] = ()
    info: OrderInfo | None = None
    version: int = 0  # how many newer states it has been given
    fills: dict[int, Trade] | None = None
    filled: Decimal = ZERO  # by `fills`, which can be ahead of `info` or behind it
    child: OrderRecord | None = None  # the order that a stop's trigger created
    parent: OrderRecord | None = None
    created_ms: int = 0
    placed_serial: int = 0  # of this client's placement, if it made one
    placed_ms: int = 0  # that placement's `earliest_ms`, once the two are known to belong together
    cancel_asked: bool = False  # by this client
    # Whether `info` is out of date.
    presence: Presence = AS_SHOWN
    gone_ms: int = 0
    lookups_given_up: bool = False  # the exchange has no more to show of it
    # When it was last heard of.
    heard_serial: int = 0
    heard_at: float = 0.0
    streamed_serial: int = 0
    streamed_ms: int = 0
    was_read: bool = False
    # Who follows it.
    handle: Callable[[], object] | None = None  # a weak reference
    quoted: bool = False
    deposited: bool = False  # the governor counts it among the orders that may have to be cancelled
    scored: Scored = NOTHING_SCORED
    waiters: list[asyncio.Future[None]] | None = None
    # For updates that bear the same time: the terms that it went through, and how many of them the stream has shown.
    _trail: list[object] | None = None
    _echoed: int = 0

    def __repr__(self) -> str:
        return f"<OrderRecord {self.symbol} {self.client_order_id or self.order_id}>"

    @property
    def gone(self) -> bool:
        """Whether it has left the book, although its status may not show that yet."""
        return self.presence is GONE or self.presence is SWEPT

    @property
    def needs_lookup(self) -> bool:
        """Whether it may have changed in a way that only a lookup can tell."""
        return self.presence is not AS_SHOWN and self.presence is not UNLISTED

    @property
    def unlisted(self) -> bool:
        """Whether the list of open orders lacked it, and nothing has shown it since."""
        return self.presence is UNLISTED or self.presence is UNVERIFIED

    @property
    def ended(self) -> bool:
        """Whether the exchange has given its final status."""
        return self.info is not None and not self.info.is_open

    @property
    def rests(self) -> bool:
        """Whether it is in its book, as far as is known. A triggered stop is not: its child is."""
        info = self.info
        if info is None or self.child or not (self.presence is AS_SHOWN or self.presence is IN_DOUBT):
            return False
        return info.status not in ENDED

    @property
    def book(self) -> Book:
        """Where it rests."""
        return self.symbol, self.algo

    @property
    def has_handle(self) -> bool:
        """Whether someone still holds a handle on it, or on the stop that created it."""
        handle = (self.parent or self).handle
        return handle is not None and handle() is not None

    def note(self, sign: Sign) -> None:
        """Change `presence`, by the table."""
        self.presence = PRESENCES[sign].get(self.presence, self.presence)

    def cancels(self, now: float) -> list[Write]:
        """This client's cancels that may yet end it."""
        return [
            it for it in self.writes if it.action == "cancel" and (it.result is None or it.arrives_by > now)
        ]

    def is_complete(self, *, fills: bool) -> bool:
        """Whether it has ended, and all that will be known of its execution is: the price, and perhaps the fills."""
        last = self.child or self
        info = last.info
        if self.lookups_given_up or last.lookups_given_up:
            return last.ended or self.ended
        if info is None or info.is_open:
            return False
        if last.algo or not info.executed_qty:
            return info.status != "FINISHED" or info.actual_qty is not None
        fees = all(it.commission is not None for it in (last.fills or {}).values())
        return bool(info.avg_price) and (not fills or (last.filled >= info.executed_qty and fees))

    def view(self) -> OrderInfo | None:
        """`info` with the fills that are ahead of it; for a stop, with what its child has done."""
        info = self.info
        if info is None:
            return None
        if self.child is not None and (child := self.child.view()) is not None:
            quantity, price = child.executed_qty, child.avg_price
            status = "TRIGGERED" if child.is_open else "FINISHED"
            return replace(
                info,
                status=status,
                executed_qty=quantity,
                avg_price=price,
                actual_qty=quantity,
                actual_price=price,
            )
        if self.algo and not info.is_open and info.executed_qty is None:
            quantity = info.actual_qty if info.status == "FINISHED" else ZERO
            return replace(info, executed_qty=quantity, avg_price=info.actual_price)
        if self.filled > (info.executed_qty or ZERO):
            status = "PARTIALLY_FILLED" if info.status == "NEW" else info.status
            return replace(info, executed_qty=self.filled, status=status, avg_price=None)
        return info

    def take(self, info: OrderInfo, source: Source, write: Write | None) -> bool:
        """Adopt an update from a reply, an event or a query, unless it is older than `info`. Returns whether it did."""
        old = self.info
        if old is None or self._is_later(old, info, source, write):
            self._trail, self._echoed = None, source is STREAM
        elif _progress(info) != _progress(old) or not self._comes_next(old, info, source, write):
            self.info = _completed(old, info)  # it may still know what the newer one left out
            return False
        self.info = info if old is None else _completed(info, old)
        self.version += 1
        return True

    def add_fill(self, trade: Trade) -> bool:
        """Count a fill once. A later report of it may add the fee. Returns whether it was new."""
        fills = self.fills = self.fills or {}
        old = fills.get(trade.id)
        if old is None:
            self.filled = EXACT.add(self.filled, trade.qty)
        if old is None or old.commission is None:
            fills[trade.id] = trade
        return old is None

    def news(self) -> asyncio.Future[None]:
        """A future that is done when the order, or a write to it, next changes."""
        future = asyncio.get_running_loop().create_future()
        self.waiters = [*(it for it in self.waiters if not it.done()), future] if self.waiters else [future]
        return future

    async def wait(self, seconds: float) -> bool:
        """Wait for `news`, at most this long. Returns whether there was any."""
        news = self.news()
        await asyncio.wait([news], timeout=None if seconds == math.inf else seconds)
        return not news.cancel()

    def wake(self) -> None:
        """Tell those who wait for `news`."""
        waiters, self.waiters = self.waiters, None
        for future in waiters or ():
            if not future.done():
                future.set_result(None)
        if self.parent is not None:
            self.parent.wake()

    def _is_later(self, old: OrderInfo, info: OrderInfo, source: Source, write: Write | None) -> bool:
        new, held = _progress(info), _progress(old)
        if new >= held or new[:-1] != held[:-1]:
            return new > held
        # Only its time is earlier. If it must have followed all the same, the exchange's clock has stepped back.
        if source is STREAM:
            return info.time is None and self._echoed == len(self._trail or (old,))
        return write is not None and write.action == "modify" and write.before.version == self.version

    def _comes_next(self, old: OrderInfo, info: OrderInfo, source: Source, write: Write | None) -> bool:
        """Whether the second of two updates with one time is the newer. Terms that it has had before are not."""
        trail, terms, start = self._trail or [_terms(old)], _terms(info), 0
        if source is STREAM:
            start = self._echoed
        elif write is not None and write.record is self:  # a reply is newer than all from before its write
            start = max(0, len(trail) - (self.version - write.before.version))
        if terms in trail[start:]:
            if source is STREAM:
                self._echoed = trail.index(terms, start) + 1
            return False
        if (source is STREAM and info.time is not None) or (write and write.action == "place"):
            return False  # an order's first state
        self._trail = [*trail, terms]
        if source is STREAM:
            self._echoed = len(self._trail)
        return True


def can_rest(kind: str | None, time_in_force: str | None) -> bool:
    """Whether an order of this type stays in a book."""
    return not (kind == "MARKET" or (kind == "LIMIT" and time_in_force in ("IOC", "FOK")))


def state_of(info: OrderInfo) -> object:
    """What a change to an order changes, whichever source reports it."""
    return info.status, info.executed_qty or info.actual_qty or ZERO, info.price, info.orig_qty


def _progress(info: OrderInfo) -> tuple[bool, Decimal, int, int]:
    """The key by which two updates of one order are sorted."""
    return not info.is_open, info.executed_qty or ZERO, _STAGES.get(info.status, 0), info.update_time or 0


def _terms(info: OrderInfo) -> object:
    return info.price, info.orig_qty, info.type, info.price_match, bool(info.is_activated)


def _completed(info: OrderInfo, other: OrderInfo) -> OrderInfo:
    """`info` with what only `other` says: acknowledgements have no fill price, and few updates a creation time."""
    if info.time is None and other.time is not None:
        info = replace(info, time=other.time)
    if info.price_rate is None and other.price_rate is not None:  # the algo book's events leave it out
        info = replace(
            info, price_rate=other.price_rate, activate_price=info.activate_price or other.activate_price
        )
    if info.avg_price is None and other.avg_price is not None and info.executed_qty == other.executed_qty:
        info = replace(info, avg_price=other.avg_price)
    return info
