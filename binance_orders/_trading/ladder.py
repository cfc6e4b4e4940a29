"""Resting quotes, and the cheapest way from them to a desired ladder. Synchronous."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal

import msgspec

from binance_orders._model.modification import Modification
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._model.values import EXACT
from binance_orders._orders.job import Job
from binance_orders.errors import NotOpen, OrderNotFound, OutcomeUnknown, Rejected

_ZERO = Decimal(0)
_UNCHANGED = (-5027, -4197)


class Quote(msgspec.Struct, eq=False):
    """One order that `requote` placed. `job` is the write on it that has not been taken in yet."""

    name: str
    order: Order
    job: Job | None
    info: OrderInfo | None = None
    executed: Decimal = _ZERO
    gone: bool = False
    unsure: bool = False  # its terms or its existence are in doubt, so it is cancelled and replaced
    may_arrive_until: float = 0.0

    def terms(self) -> tuple[Decimal, Decimal]:
        """The price and the unfilled quantity that it has, or will have once its write succeeds."""
        if self.job is not None and self.job.terms is not None:
            price, quantity = self.job.terms.price, self.job.terms.quantity
        else:
            price, quantity = (self.info.price, self.info.orig_qty) if self.info else (None, None)
        return price or _ZERO, EXACT.subtract(quantity or _ZERO, self.executed)

    def is_as(self, order: Order) -> bool:
        """Whether it can be kept for this level."""
        return self.terms() == (order.price, order.quantity)

    def change_to(self, order: Order) -> Modification:
        """The modification that leaves this level resting. Its quantity includes what has filled."""
        return Modification(
            order.symbol,
            order.side,
            quantity=EXACT.add(order.quantity or _ZERO, self.executed),
            price=order.price,
            client_order_id=self.name,
        )

    def see(self, info: OrderInfo) -> None:
        """Take in fills and endings from any source."""
        self.executed = max(self.executed, info.executed_qty or _ZERO)
        self.gone |= not info.is_open

    def take_in(self, recv_window: float) -> None:
        """Apply the result of its write, if there is one yet."""
        job = self.job
        if job is None or job.result is None:
            return
        self.job, result = None, job.result
        if isinstance(result, OrderInfo):
            self.info = result
            self.see(result)
        elif isinstance(result, OutcomeUnknown):
            self.unsure = True
            if job.action == "place" and job.request is not None:
                self.may_arrive_until = job.request.sent_at + recv_window + 1
        elif job.action == "place" or (isinstance(result, NotOpen) and job.asked_at >= self.may_arrive_until):
            self.gone = True
        elif isinstance(result, OrderNotFound) or (
            isinstance(result, Rejected) and result.code in _UNCHANGED
        ):
            self.unsure = True


Step = tuple[Quote | None, Order | None]  # keep or modify; with no quote, place; with no order, cancel


def plan(quotes: Iterable[Quote], desired: Iterable[Order]) -> list[Step]:
    """Keeping is free, and a modification costs what a placement does but saves the cancel."""
    steps: list[Step] = []
    spare: defaultdict[object, list[Quote]] = defaultdict(list)
    wanted: defaultdict[object, list[Order]] = defaultdict(list)
    for quote in quotes:
        if quote.unsure or (quote.job is not None and quote.job.action == "cancel"):
            steps.append((quote, None))
        else:
            spare[_kind(quote.order)].append(quote)
    for order in desired:
        alike = spare[_kind(order)]
        if (kept := next((quote for quote in alike if quote.is_as(order)), None)) is not None:
            alike.remove(kept)
            steps.append((kept, order))
        else:
            wanted[_kind(order)].append(order)
    for kind, alike in spare.items():
        by_price = sorted(wanted[kind], key=lambda order: order.price or _ZERO)
        alike.sort(key=Quote.terms)
        steps += itertools.zip_longest(alike, by_price)
    return steps


def crosses(order: Order, quotes: Iterable[Quote]) -> bool:
    """Whether a level would meet one of our own quotes on the other side."""
    price, sign = order.price or _ZERO, 1 if order.side == "BUY" else -1
    return any(
        quote.order.side != order.side and price.compare(quote.terms()[0]) * sign >= 0 for quote in quotes
    )


def _kind(order: Order) -> object:
    """What a modification cannot change."""
    return (
        order.side,
        order.time_in_force,
        order.position_side or "BOTH",
        order.reduce_only,
        order.self_trade_prevention_mode,
        order.good_till_date,
    )
