"""Resting quotes, and the cheapest way from them to a wanted ladder. Synchronous."""

from __future__ import annotations

import asyncio
import itertools
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal

import msgspec

from binance_orders._model.modification import Modification
from binance_orders._model.order import Order
from binance_orders._model.replies import OrderInfo
from binance_orders._model.values import EXACT
from binance_orders._orders.record import ZERO, OrderRecord, Result, Write

_BEST = {"BUY": max, "SELL": min}


class Quote(msgspec.Struct, eq=False):
    """One order that `requote` placed. Its state is in its record."""

    record: OrderRecord
    order: Order  # as first placed
    unwanted: bool = False  # it is to be cancelled, whatever its terms
    pull: asyncio.Task[Result] | None = None
    pulled_at: float = 0.0
    pulled: bool = False  # it is not in the book, and cannot arrive
    wanted: Decimal | None = None  # the price that the last ladder had for it
    wrong_since: float | None = None  # since when it has been due to move
    move: Write | None = None  # the last that was to move it

    @property
    def gone(self) -> bool:
        """Whether it has left the book, or never reached it."""
        record = self.record
        return self.pulled or record.gone or record.ended or (record.info is None and not record.writes)

    def pending(self, now: float) -> list[Write]:
        """The writes that may yet change it."""
        record = self.record
        return [it for it in record.writes if it.result is None or it.arrives_by > now or record.info is None]

    def confirmed(self) -> tuple[Decimal, Decimal] | None:
        """Its price and unfilled quantity, as the exchange last gave them."""
        info = self.record.info
        return (
            None
            if info is None
            else (info.price or ZERO, EXACT.subtract(info.orig_qty or ZERO, self._filled))
        )

    def expected(self) -> tuple[Decimal, Decimal]:
        """The same, once the writes under way have succeeded."""
        for write in reversed(self.record.writes):
            if write.terms is not None and write.result is None:
                return write.terms.price or ZERO, EXACT.subtract(write.terms.quantity or ZERO, self._filled)
        return self.confirmed() or (self.order.price or ZERO, self.order.quantity or ZERO)

    def change_to(self, order: Order, least_notional: Decimal) -> Modification:
        """The modification that leaves this level resting. Its quantity includes what has filled."""
        quantity = EXACT.add(order.quantity or ZERO, self._filled)
        # The flag waives the notional minimum, but keeps a modification out of batches.
        waiver = order.is_exit and EXACT.multiply(quantity, order.price or ZERO) < least_notional
        name = self.record.client_order_id
        return Modification(
            order.symbol,
            order.side,
            quantity=quantity,
            price=order.price,
            client_order_id=name,
            reduce_only=waiver,
        )

    @property
    def _filled(self) -> Decimal:
        info = self.record.info
        return max(self.record.filled, (info.executed_qty if info else None) or ZERO)


Pair = tuple[Quote | None, Order | None]  # keep or modify; with no quote, place; with no order, cancel


def plan(quotes: Iterable[Quote], wanted: list[Order], tolerance: Decimal) -> list[Pair]:
    """Keeping is free, and a modification costs what a placement does but saves the cancel.

    A level that no good quote is left for takes the place of an unwanted one, so that the two never rest together.
    """
    pairs: list[Pair] = []
    spare: defaultdict[object, list[Quote]] = defaultdict(list)
    levels: defaultdict[object, list[Order]] = defaultdict(list)
    exact: defaultdict[object, list[Quote]] = defaultdict(list)
    for quote in quotes:
        exact[_kind(quote.order), quote.unwanted or quote.expected()].append(quote)
    for order in wanted:
        if same := exact.get((_kind(order), (order.price, order.quantity))):
            pairs.append((same.pop(0), order))
        else:
            levels[_kind(order)].append(order)
            spare.setdefault(_kind(order), [])
    for quote in itertools.chain.from_iterable(exact.values()):
        spare[_kind(quote.order)].append(quote)
    best = best_levels(wanted) if tolerance else []
    for kind, alike in spare.items():
        for order in list(levels[kind]) if tolerance else ():
            near = [
                (distance(it.expected()[0], order), index)
                for index, it in enumerate(alike)
                if not it.unwanted
                and is_good(it.expected(), order, tolerance)
                and not any(crosses(other, it) for other in best)
            ]
            if near:
                kept = alike.pop(min(near)[1])
                levels[kind].remove(order)
                pairs.append((kept, order))
        alike.sort(key=lambda quote: (quote.unwanted, quote.expected()))
        levels[kind].sort(key=lambda order: order.price or ZERO)
        pairs += itertools.zip_longest(alike, levels[kind])
    return pairs


def ladder_order(info: OrderInfo) -> Order:
    """The order that a resting quote was placed as."""
    return Order(
        info.symbol,
        info.side or "",
        "LIMIT",
        info.orig_qty,
        info.price,
        info.time_in_force,
        position_side=info.position_side,
        reduce_only=bool(info.reduce_only) and info.position_side in (None, "BOTH"),
        self_trade_prevention_mode=info.self_trade_prevention_mode,
        good_till_date=info.good_till_date or None,
    )


def is_good(terms: tuple[Decimal, Decimal] | None, order: Order, tolerance: Decimal) -> bool:
    """Whether a quote's price and unfilled quantity will do for a level."""
    return terms is not None and terms[1] == order.quantity and distance(terms[0], order) <= tolerance


def distance(price: Decimal, order: Order) -> Decimal:
    """How far a price is from a level's."""
    return EXACT.abs(EXACT.subtract(price, order.price or ZERO))


def crosses(order: Order, quote: Quote) -> bool:
    """Whether a level would meet one of our own quotes on the other side."""
    if quote.order.side == order.side:
        return False
    price = order.price or ZERO
    return price >= _nearest(quote) if order.side == "BUY" else price <= _nearest(quote)


def best_quotes(quotes: list[Quote]) -> list[Quote]:
    """Each side's: a level that meets any quote meets one of these."""
    sides = [([it for it in quotes if it.order.side == side], pick) for side, pick in _BEST.items()]
    return [pick(alike, key=_nearest) for alike, pick in sides if alike]


def best_levels(orders: list[Order]) -> list[Order]:
    """The same for levels."""
    sides = [([it for it in orders if it.side == side], pick) for side, pick in _BEST.items()]
    return [pick(alike, key=lambda it: it.price or ZERO) for alike, pick in sides if alike]


def _nearest(quote: Quote) -> Decimal:
    """Of the price that it has and the one that it is moving to, that which is nearer to the other side."""
    expected = quote.expected()
    return _BEST[quote.order.side](expected[0], (quote.confirmed() or expected)[0])


def _kind(order: Order) -> object:
    """What a modification cannot change."""
    return (
        order.side,
        order.time_in_force,
        order.position_side or "BOTH",
        order.reduce_only,
        order.self_trade_prevention_mode or "EXPIRE_MAKER",
        (order.good_till_date or 0) // 1000,  # the exchange keeps whole seconds
    )
