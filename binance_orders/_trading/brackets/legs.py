"""A bracket's orders, and what their records say of them. Synchronous."""

from __future__ import annotations

import enum
import math
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

import msgspec

from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._model.values import EXACT, exact
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.ids import ENTRY, STOP, TARGET, Id
from binance_orders._orders.record import ZERO, OrderRecord, can_rest

EXITS = STOP + TARGET
_UNFIRED = ("NEW", "CANCELED", "CLOSED", "EXPIRED")
_UNSEEN_ATTEMPTS = 16  # that an earlier process may have made, and reads do not show yet


class Trigger(msgspec.Struct, frozen=True):
    """When an exit fires: at a price, or once the price has turned back by a percentage."""

    price: Decimal | None
    callback_rate: Decimal | None = None
    working_type: str | None = None

    @staticmethod
    def of(info: OrderInfo) -> Trigger:
        """The trigger of an order on the exchange."""
        working_type = None if info.working_type == "CONTRACT_PRICE" else info.working_type
        if (info.orig_type or info.type) == "TRAILING_STOP_MARKET":
            return Trigger(None, info.callback_rate, working_type)
        return Trigger(info.trigger_price, None, working_type)


class Status(enum.Enum):
    """Where one of a bracket's orders is."""

    SENT = enum.auto()  # queued or on its way
    LOST = enum.auto()  # it may exist, and nothing has been heard of it
    RESTING = enum.auto()
    BUSY = enum.auto()  # it is trading, or has left its book, and the result is not in
    OVER = enum.auto()


@dataclass(slots=True, eq=False)
class Leg:
    """One order. It has no `handle` if an earlier process may have sent it, and it has not shown."""

    role: str
    name: str
    quantity: Decimal
    trigger: Trigger | None = None
    handle: OrderHandle | None = None
    arrives_by_ms: int = 0  # of one with no handle
    absent: bool = False  # it is known never to have existed
    dropped: bool = False  # the bracket has no more use for it, so its ending means nothing

    @property
    def record(self) -> OrderRecord | None:
        """What the store has."""
        return self.handle._placement.record if self.handle else None

    @property
    def info(self) -> OrderInfo | None:
        """The latest update of the order itself, and not of one that its trigger created."""
        return self.handle._placement.record.info if self.handle else None

    @property
    def status(self) -> Status:
        """How the order stands, by its latest update."""
        record, info = self.record, self.info
        if record is None or info is None:
            unanswered = self.handle is not None and self.handle._placement.result is None
            return Status.SENT if unanswered else Status.OVER if self.absent else Status.LOST
        if info.status == "CLOSED" and self.role not in EXITS and not (record.was_read or self.absent):
            return Status.LOST  # no read has ever shown it, so they may only lag
        last = record.child or record
        if last.ended or (record.ended and last.lookups_given_up):
            return Status.OVER
        rests = record.rests and not record.needs_lookup and can_rest(info.type, info.time_in_force)
        return Status.RESTING if rests and not self.has_fired else Status.BUSY

    @property
    def has_fired(self) -> bool:
        """Whether an exit has left its book by its trigger, whatever came of that."""
        info = self.info
        if info is None or self.role not in EXITS:
            return False
        return info.status not in _UNFIRED or info.type == "MARKET" or bool(info.trigger_time)

    @property
    def filled(self) -> Decimal:
        """How much it is known to have traded."""
        return self.handle.filled_qty if self.handle else ZERO

    @property
    def left(self) -> Decimal:
        """How much it can still trade."""
        if self.status is Status.OVER:
            return ZERO
        return max(ZERO, EXACT.subtract((self.info and self.info.orig_qty) or self.quantity, self.filled))

    @property
    def last_fill_ms(self) -> int:
        """When it is last known to have traded."""
        if self.handle is None or self.info is None:
            return 0
        filled_ms = self.info.update_time if self.info.status == "FILLED" else None
        return filled_ms or max((it.time for it in self.handle.fills), default=0)


class Legs:
    """All of a bracket's orders, oldest first. An exit is placed again to change it, and may take several."""

    def __init__(
        self, key: Id, symbol: str, exit_side: str, position_side: str | None, began_ms: int
    ) -> None:
        self.key = key
        self.symbol = symbol
        self.exit_side = exit_side
        self.position_side = position_side if position_side in ("LONG", "SHORT") else None
        self.began_ms = began_ms
        self.entry = Leg(ENTRY, key.leg(ENTRY), ZERO, absent=True)
        self.others: list[Leg] = []
        self._attempts: Counter[str] = Counter()

    def of(self, roles: str) -> list[Leg]:
        """The exits or closing orders that have one of these roles."""
        return [it for it in self.others if it.role in roles]

    def live(self, roles: str) -> list[Leg]:
        """The orders in these roles that are not over."""
        return [it for it in self.of(roles) if it.status is not Status.OVER]

    @exact
    def cover(self) -> Decimal:
        """How much its stops would sell, or are selling."""
        in_use = (it for it in self.of(STOP) if it.status is Status.RESTING or not it.dropped)
        stops = (it for it in in_use if it.status in (Status.RESTING, Status.BUSY))
        return sum((it.quantity for it in stops), ZERO)

    @exact
    def exceed(self, share: Decimal) -> bool:
        """Whether an exit is for more than this share and what the entry can still fill."""
        return any(sum(it.quantity for it in self.live(role)) > share + self.entry.left for role in EXITS)

    def are_settled(self) -> bool:
        """Whether every order rests or is over."""
        return all(it.status in (Status.RESTING, Status.OVER) for it in (self.entry, *self.others))

    def shown(self, role: str) -> OrderHandle | None:
        """The order that users see for a role: one that has fired, or else the newest that is in use."""
        taken = (it for it in reversed(self.of(role)) if it.info is not None)
        best = min(
            taken, key=lambda it: (not it.has_fired, it.dropped, it.status is Status.OVER), default=None
        )
        return best.handle if best else None

    def next_name(self, role: str) -> str:
        """The client id of a new order."""
        self._attempts[role] += 1
        return self.key.leg(role, self._attempts[role] - 1)

    def add(self, leg: Leg) -> None:
        """A new order. The endings of those before it no longer matter."""
        for old in self.of(leg.role):
            old.dropped |= old.status is Status.OVER
        spent = [
            it for it in self.of(leg.role) if it.dropped and it.status is Status.OVER and not it.has_fired
        ]
        shown = self.shown(leg.role)
        self.others = [it for it in self.others if it not in spent or it.filled or it.handle is shown] + [leg]

    def drop_replaced(self) -> None:
        """The ending of an exit means nothing while another of its kind rests, or if one was placed after it."""
        for leg in [it for it in self.others if not it.dropped and it.status is Status.OVER]:
            ended_ms = (leg.info and leg.info.update_time) or math.inf
            leg.dropped = any(
                (it.status is Status.RESTING and not it.dropped)
                or ((it.info and it.info.time) or 0) > ended_ms
                for it in self.of(leg.role)
            )

    def take_up(self, parts: Id, handle: OrderHandle) -> Leg:
        """An order that an earlier process placed."""
        info = handle._placement.record.info
        assert info is not None
        trigger = Trigger.of(info) if parts.role in EXITS else None
        leg = Leg(parts.role, info.client_order_id, info.orig_qty or ZERO, trigger, handle)
        if parts.role == ENTRY:
            self.entry = leg
        else:
            self.others.append(leg)
            self.others.sort(key=lambda it: (it.info is None, (it.info and it.info.order_id) or 0))
            self._attempts[parts.role] = max(self._attempts[parts.role], parts.attempt + _UNSEEN_ATTEMPTS)
        return leg

    def exit_order(self, role: str, trigger: Trigger, quantity: Decimal) -> Order:
        """A stop or a target. It can only shrink the position."""
        kind = (
            "TAKE_PROFIT_MARKET"
            if role == TARGET
            else "STOP_MARKET"
            if trigger.price
            else "TRAILING_STOP_MARKET"
        )
        return Order(
            self.symbol,
            self.exit_side,
            kind,
            quantity,
            position_side=self.position_side,
            reduce_only=self.position_side is None,
            trigger_price=trigger.price,
            callback_rate=trigger.callback_rate,
            working_type=trigger.working_type,
        )

    def is_beyond(self, price: Decimal, than: Decimal) -> bool:
        """Whether a price is strictly further in the trade's favour than another."""
        return price > than if self.exit_side == "SELL" else price < than
