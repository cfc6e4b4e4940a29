"""A bracket's orders, and what their records say of the trade. Synchronous."""

from __future__ import annotations

import math
from collections import defaultdict
from decimal import Decimal, localcontext
from typing import Literal

from binance_orders._model import values
from binance_orders._model.order import Order
from binance_orders._model.replies import Position
from binance_orders._orders import ids
from binance_orders._orders.handle import OrderHandle
from binance_orders._orders.record import ZERO
from binance_orders.errors import InvalidOrder

Outcome = Literal["stop_loss", "take_profit", "closed", "unfilled", "cancelled"]
_UNFIRED = ("NEW", "CANCELED", "CLOSED", "EXPIRED")
_EXITS: dict[str, Outcome] = {ids.STOP: "stop_loss", ids.TARGET: "take_profit"}


class Legs:
    """`triggers` has the price of each exit that is wanted. An exit is placed again to change its size."""

    def __init__(self, key: ids.Id, symbol: str, side: str, position_side: str | None) -> None:
        self.key = key
        self.symbol = symbol
        self.exit_side = side
        self.position_side = position_side if position_side in ("LONG", "SHORT") else None
        self.quantity = ZERO
        self.sold_by_others: dict[int, Decimal] = {}  # by trade id, as far as a recovery has found
        self.triggers: dict[str, Decimal] = {}
        self.handles: defaultdict[str, list[OrderHandle]] = defaultdict(list)  # by role, oldest first
        self.attempts: defaultdict[str, int] = defaultdict(int)

    @classmethod
    def around(cls, key: ids.Id, entry: Order, stop_loss: Decimal, take_profit: Decimal | None) -> Legs:
        """Those of a new bracket, or `InvalidOrder`."""
        if entry.is_conditional:
            raise InvalidOrder(
                "entry", "must be a limit or market order: a stop could fire before a conditional entry"
            )
        if entry.is_exit:
            raise InvalidOrder("entry", "only reduces a position, so there is nothing to protect")
        if entry.client_order_id is not None:
            raise InvalidOrder(
                "client_order_id", "a bracket names its own orders, so that it can be recovered"
            )
        buying = entry.side == "BUY"
        for field, price, than, other in (
            ("stop_loss", stop_loss, entry.price, "the entry's price"),
            ("take_profit", entry.price, take_profit, "the entry's price"),
            ("stop_loss", stop_loss, take_profit, "take_profit"),
        ):
            if price is not None and than is not None and not (price < than if buying else price > than):
                where = "below" if buying == (field == "stop_loss") else "above"
                raise InvalidOrder(field, f"must be {where} {other} for a {entry.side}")
        legs = cls(key, entry.symbol, "SELL" if buying else "BUY", entry.position_side)
        legs.quantity, legs.triggers[ids.STOP] = entry.quantity or ZERO, stop_loss
        if take_profit is not None:
            legs.triggers[ids.TARGET] = take_profit
        return legs

    def next_id(self, role: str) -> str:
        self.attempts[role] += 1
        return self.key.leg(role, (self.attempts[role] - 1) % ids.MOST_ATTEMPTS)

    def exit_order(self, role: str, quantity: Decimal) -> Order:
        """The stop or the target. It can only shrink the position."""
        build = Order.stop_market if role == ids.STOP else Order.take_profit_market
        return build(
            self.symbol,
            self.exit_side,
            trigger_price=self.triggers[role],
            quantity=quantity,
            reduce_only=self.position_side is None,
            position_side=self.position_side,
        )

    def latest(self, role: str) -> OrderHandle | None:
        """Of a role's orders that the exchange has taken: the newest that is open, or else the newest."""
        taken = (it for it in reversed(self.handles[role]) if it.info is not None)
        return min(taken, key=has_ended, default=None)

    def is_closed_by_exits(self, position: Position) -> bool:
        """Whether it is the position that the exits would reduce."""
        ours = (position.symbol, position.position_side) == (self.symbol, self.position_side or "BOTH")
        return ours and (position.position_amt > 0) == (self.exit_side == "SELL")

    def held(self) -> Decimal:
        """What the entry has filled, less what has been sold of that."""
        return self._count()[0]

    def own_sales(self) -> dict[float, Decimal]:
        """By trade id, how much of each sale was of what the entry had filled. The rest was another's position."""
        return self._count()[1]

    def _count(self) -> tuple[Decimal, dict[float, Decimal]]:
        """Go through the trades in order, as a sale takes nothing from a later fill."""
        with localcontext(values.EXACT):
            changes: list[tuple[float, Decimal]] = [(key, -qty) for key, qty in self.sold_by_others.items()]
            for role, each in self.handles.items():
                sign = 1 if role == ids.ENTRY else -1
                for handle in each:
                    changes += [(it.id, sign * it.qty) for it in handle.fills]
                    # Where the fills are not known yet, an entry's come first and an exit's last.
                    unlisted = handle.filled_qty - sum(it.qty for it in handle.fills)
                    changes.append((-sign * math.inf, sign * unlisted))
            held, sales = ZERO, {}
            for key, change in sorted(changes):
                if change < 0:
                    sales[key] = min(held, -change)
                held = max(ZERO, held + change)
            return held, sales

    def size(self) -> Decimal:
        """What the exits should be for: all that the entry has filled, or still can."""
        entry = self.latest(ids.ENTRY)
        if entry is None or entry.info is None:
            return self.quantity
        return entry.filled_qty if has_ended(entry) else entry.info.orig_qty or self.quantity

    def ending(self) -> Outcome | None:
        """Why the trade is over, if it is."""
        for role, outcome in _EXITS.items():
            if any(has_fired(it) for it in self.handles[role]):
                return outcome
        entry, stop = self.latest(ids.ENTRY), self.latest(ids.STOP)
        if self.handles[ids.CLOSE]:
            return "closed"
        if entry is not None and has_ended(entry) and not entry.filled_qty:
            return "unfilled"
        if stop is None or stop.info is None or stop.info.is_open:
            return None
        return "closed" if stop.info.status == "EXPIRED" else "cancelled"

    def filled_after_its_stop(self) -> bool:
        """Whether the entry has traded since the stop ended."""
        entry, stop = self.latest(ids.ENTRY), self.latest(ids.STOP)
        if entry is None or stop is None or stop.info is None or stop.info.is_open:
            return False
        return any(it.time > (stop.info.update_time or it.time) for it in entry.fills)

    def outcome(self, ending: Outcome) -> Outcome:
        """How it ended, by what has filled."""
        filled = {role for role, each in self.handles.items() if any(it.filled_qty for it in each)}
        if ids.ENTRY not in filled and ending != "cancelled":
            ending = "unfilled"
        return next((outcome for role, outcome in _EXITS.items() if role in filled), ending)


def has_ended(handle: OrderHandle) -> bool:
    """Whether the exchange has given an order's final state."""
    return handle.info is not None and not handle.info.is_open


def has_fired(handle: OrderHandle) -> bool:
    """Whether a conditional order has left its book by its trigger, whatever came of that."""
    info = handle.info
    return info is not None and (
        info.status not in _UNFIRED or info.type == "MARKET" or bool(info.trigger_time)
    )
