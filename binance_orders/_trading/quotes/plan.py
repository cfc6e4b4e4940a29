"""The cheapest way from a symbol's quotes to a wanted ladder. Synchronous."""

from __future__ import annotations

import operator
from collections import defaultdict
from decimal import Decimal

from binance_orders._model.order import Order
from binance_orders._model.values import EXACT
from binance_orders._orders.record import ZERO
from binance_orders._trading.quotes.quote import Quote, State, Terms, kind_of

_IDLE, _first, _price = State.IDLE, operator.itemgetter(0), operator.attrgetter("price")


def assign(quotes: list[Quote], levels: list[Order], tolerance: Decimal) -> None:
    """Give each level a quote, adding new ones as needed. Those that are left over have no level.

    Keeping is free, and a modification costs what a placement does but saves the cancel. A level that no good
    quote is left for takes the place of an unwanted one, so that the two never rest together.
    """
    exact: defaultdict[object, list[Quote]] = defaultdict(list)
    unmatched: defaultdict[object, list[Order]] = defaultdict(list)
    spare: defaultdict[object, list[tuple[Terms | None, Quote]]] = defaultdict(list)
    usable = {quote: quote.usable() for quote in quotes}
    for quote, terms in usable.items():
        quote.level, quote.tolerance, quote.in_its_way = None, ZERO, ()
        exact[quote.kind, terms].append(quote)
    for level in levels:
        if same := exact.get((kind := kind_of(level), (level.price, level.quantity))):
            same.pop(0).level = level
        else:
            unmatched[kind].append(level)
    for quote, terms in usable.items():
        if quote.level is None:
            spare[quote.kind].append((terms, quote))
    prices = {side: [it.price or ZERO for it in levels if it.side == side] for side in ("BUY", "SELL")}
    best = max(prices["BUY"], default=ZERO), min(prices["SELL"], default=Decimal("Infinity"))
    crossed = [it for it in quotes if _is_met(it, *best)]
    for kind, wanted in unmatched.items():
        alike = spare[kind]
        if tolerance:
            wanted = [it for it in wanted if not _keep_nearest(it, alike, tolerance, crossed)]
        # From the best price outwards, so that if a level must be left out, it is the furthest.
        is_bid = unmatched[kind][0].side == "BUY"
        alike.sort(key=lambda it: it[0] or (), reverse=is_bid)
        alike.sort(key=lambda it: (it[1].record is None, it[0] is None))
        wanted.sort(key=lambda it: it.price or ZERO, reverse=is_bid)
        for level, (_, quote) in zip(wanted, alike, strict=False):
            quote.level = level
        quotes += (Quote(it, kind, level=it) for it in wanted[len(alike) :])
    if crossed:
        _find_who_waits(quotes, crossed)


def most_urgent(quotes: list[Quote], levels: list[Order], tolerance: Decimal) -> tuple[Quote, Order] | None:
    """A move that `assign` would make too, and that is quick to find: a side's best quote, back to its best level.

    It can meet no quote of the other side. There is one only if every level has a quote that is at rest.
    """
    if len(quotes) != len(levels):
        return None
    bids: list[tuple[Decimal, Quote]] = []
    asks: list[tuple[Decimal, Quote]] = []
    for quote in quotes:
        record = quote.record
        if (
            quote.state is not _IDLE
            or quote.write
            or record is None
            or record.writes
            or not (record.rests and record.info)
        ):
            return None
        (bids if quote.placed_as.side == "BUY" else asks).append((record.info.price or ZERO, quote))
    for side, held in (("BUY", bids), ("SELL", asks)):
        wanted = [it for it in levels if it.side == side]
        if not (held and wanted):
            continue
        # Both lists run from the market outwards, and a gap is positive in that direction.
        held.sort(key=_first, reverse=side == "BUY")
        wanted.sort(key=_price, reverse=side == "BUY")
        (price, quote), level, outwards = held[0], wanted[0], -1 if side == "BUY" else 1
        if _gap(price, level, outwards) <= tolerance or kind_of(level) != quote.kind:
            continue
        # If the next quote is near the level, `assign` might keep that one there.
        if len(held) == 1 or _gap(held[1][0], level, -outwards) > tolerance:
            return quote, level
    return None


def _gap(price: Decimal, level: Order, sign: int) -> Decimal:
    return EXACT.multiply(EXACT.subtract(level.price or ZERO, price), sign)


def is_good(terms: Terms | None, level: Order, tolerance: Decimal) -> bool:
    """Whether a quote's terms will do for a level."""
    return terms is not None and terms[1] == level.quantity and distance(terms[0], level) <= tolerance


def distance(price: Decimal, level: Order) -> Decimal:
    """How far a price is from a level's."""
    return EXACT.abs(EXACT.subtract(price, level.price or ZERO))


def _keep_nearest(
    level: Order, spare: list[tuple[Terms | None, Quote]], tolerance: Decimal, crossed: list[Quote]
) -> bool:
    near = [
        (distance(terms[0], level), index)
        for index, (terms, quote) in enumerate(spare)
        if terms is not None and is_good(terms, level, tolerance) and quote not in crossed
    ]
    if near:
        quote = spare.pop(min(near)[1])[1]
        quote.level, quote.tolerance = level, tolerance
    return bool(near)


def _find_who_waits(quotes: list[Quote], crossed: list[Quote]) -> None:
    """A level waits for the quotes that it would meet, unless they wait too: then the ladder itself is crossed."""
    for quote in quotes:
        if (level := quote.level) is not None:
            price = level.price or ZERO
            quote.in_its_way = tuple(
                it for it in crossed if it.placed_as.side != level.side and _is_met(it, price, price)
            )
    for quote in quotes:
        quote.in_its_way = tuple(it for it in quote.in_its_way if not it.in_its_way)


def _is_met(quote: Quote, bid: Decimal, ask: Decimal) -> bool:
    """Whether a new bid or ask would meet it, at the price that it has or the one that it is moving to."""
    if (expected := quote.expected()) is None:
        return False
    prices = expected[0], (quote.confirmed() or expected)[0]
    return max(prices) >= ask if quote.placed_as.side == "BUY" else min(prices) <= bid
