"""One place in a ladder: the level that is wanted there, the order that holds it, and what is under way."""

from __future__ import annotations

import asyncio
import enum
from dataclasses import dataclass
from decimal import Decimal

from binance_orders._governor.fifo import QueuedRequest
from binance_orders._model.modification import Modification, to_level
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._model.values import EXACT
from binance_orders._orders.record import ZERO, OrderRecord, Result, Write
from binance_orders.errors import OrderError

Terms = tuple[Decimal, Decimal]  # a price, and the quantity that is unfilled


class State(enum.Enum):
    """What a quote is waiting for."""

    IDLE = enum.auto()  # the next ladder
    BLOCKED = enum.auto()  # an earlier write to its order, or a quote on the other side that is in its way
    QUEUED = enum.auto()  # budget
    SENT = enum.auto()  # the reply to its placement or move
    UNWANTED = enum.auto()  # a ladder to cancel its order, which must not be kept or moved
    PULLING = enum.auto()  # the reply to that cancel


_FREE = {State.IDLE, State.BLOCKED, State.QUEUED, State.UNWANTED}
TRANSITIONS = {
    State.IDLE: _FREE,
    State.BLOCKED: _FREE,
    State.QUEUED: _FREE | {State.SENT},
    State.SENT: {State.IDLE, State.UNWANTED},
    State.UNWANTED: {State.UNWANTED, State.PULLING, State.IDLE},
    State.PULLING: {State.UNWANTED, State.IDLE},
}


@dataclass(slots=True, eq=False, repr=False)
class Quote:
    """Without a `level` it is to be cancelled, and without a `record` it is to be placed."""

    placed_as: Order
    kind: object  # what a modification cannot change
    record: OrderRecord | None = None
    level: Order | None = None
    state: State = State.IDLE
    turn: QueuedRequest | None = None  # while it is QUEUED
    write: Write | None = None  # from SENT until a ladder, perhaps a later one, has acted on the result
    pull: asyncio.Task[Result] | None = None  # while it is PULLING
    pulled_at: float = 0.0
    wrong_since: float | None = None  # perhaps since before the latest ladder
    # Set by each ladder.
    deadline: float = 0.0
    tolerance: Decimal = ZERO
    in_its_way: tuple[Quote, ...] = ()
    attempts: int = 0

    def enter(self, state: State) -> None:
        """Change state, by the table."""
        assert state in TRANSITIONS[self.state], f"a quote cannot go from {self.state.name} to {state.name}"
        self.state = state

    @property
    def gone(self) -> bool:
        """Whether its order has left the book, or never reached it."""
        record = self.record
        return record is None or record.gone or record.ended or (record.info is None and not record.writes)

    @property
    def write_failed(self) -> bool:
        """Whether its latest write has failed. Its order may then rest at a stale price."""
        return self.write is not None and isinstance(self.write.result, OrderError)

    def vacate(self) -> None:
        """Let go of its order, which is gone."""
        if self.record is not None:
            self.record.quoted, self.record, self.write = False, None, None

    def pending(self, now: float) -> list[Write]:
        """The writes that may yet change its order."""
        if (record := self.record) is None:
            return []
        return [it for it in record.writes if it.result is None or it.arrives_by > now or record.info is None]

    def view(self) -> OrderInfo | None:
        """The latest that is known of its order."""
        return self.record.view() if self.record else None

    def confirmed(self) -> Terms | None:
        """Its order's terms, as the exchange last gave them."""
        if (record := self.record) is None or (info := record.info) is None:
            return None
        is_untouched = not (record.filled or info.executed_qty)
        return info.price or ZERO, (info.orig_qty or ZERO) if is_untouched else self._unfilled(info.orig_qty)

    def expected(self) -> Terms | None:
        """Its order's terms once the writes under way have succeeded; `None` if it has no order."""
        for write in reversed(self.record.writes) if self.record else ():
            if write.terms is not None and write.result is None:
                return write.terms.price or ZERO, self._unfilled(write.terms.quantity)
        if self.record is None:
            return None
        return self.confirmed() or (self.placed_as.price or ZERO, self.placed_as.quantity or ZERO)

    def usable(self) -> Terms | None:
        """The expected terms of an order that may be kept or moved."""
        return None if self.state is State.UNWANTED or self.state is State.PULLING else self.expected()

    def needs_waiver(self, level: Order, least_notional: Decimal) -> bool:
        """Whether moving to a level takes `reduceOnly`, which waives the notional minimum but rules out a batch."""
        return level.is_exit and EXACT.multiply(self._quantity(level), level.price or ZERO) < least_notional

    def change_to(self, level: Order, *, waiver: bool) -> Modification:
        """The modification that leaves a level resting. It goes by order id, which no other order can take over."""
        record = self.record
        assert record is not None
        return to_level(level, self._quantity(level), record.order_id, record.client_order_id, waiver)

    def _quantity(self, level: Order) -> Decimal:
        return EXACT.add(level.quantity or ZERO, self._filled())

    def _unfilled(self, quantity: Decimal | None) -> Decimal:
        filled = self._filled()
        return EXACT.subtract(quantity or ZERO, filled) if filled else quantity or ZERO

    def _filled(self) -> Decimal:
        record = self.record
        return max(record.filled, (record.info and record.info.executed_qty) or ZERO) if record else ZERO


def kind_of(order: Order) -> object:
    """What a modification cannot change."""
    return (
        order.side,
        order.time_in_force,
        order.position_side or "BOTH",
        order.reduce_only,
        order.self_trade_prevention_mode or "EXPIRE_MAKER",
        (order.good_till_date or 0) // 1000,  # the exchange keeps whole seconds
    )
