"""Whether an entry fits the limits. It reads the book, and changes nothing."""

from __future__ import annotations

from decimal import Decimal
from typing import NamedTuple

from binance_orders._account.exposure import Claim, claim_of, presumed_claim
from binance_orders._model.order import Order
from binance_orders._model.risk import Risk
from binance_orders._model.values import EXACT, plain
from binance_orders._orders.proof import is_exact
from binance_orders._orders.record import ZERO, OrderRecord, Write, can_rest
from binance_orders._orders.store import OrderStore
from binance_orders._trading.risk.book import Book, Line
from binance_orders.errors import RiskRefused

_add, _subtract, _multiply = EXACT.add, EXACT.subtract, EXACT.multiply


class Entry(NamedTuple):
    """A placement or a modification, as the limits see it. It adds `growth` to its side, and so many open `orders`."""

    buys: bool
    quantity: Decimal
    growth: Decimal
    price: Decimal | None
    trigger: Decimal | None
    rests: bool
    orders: int


def entry_in(order: Order, line: Line) -> Entry | None:
    """`None` for an exit: an order that only reduces, or a stop that is for no more than the position it guards."""
    if order.is_exit:
        return None
    buys, quantity = order.side == "BUY", order.quantity or ZERO
    if order.type == "LIMIT" or order.type == "MARKET":
        rests = can_rest(order.type, order.time_in_force)
        return Entry(buys, quantity, quantity, order.price, None, rests, int(rests))
    if _add(line.sides.opening[buys], quantity) <= line.sides.against(buys):
        return None
    return Entry(buys, quantity, quantity, order.price, order.trigger_price or order.activate_price, True, 1)


def entry_of(write: Write, book: Book, store: OrderStore) -> Entry | None:
    """What a write that is not counted yet adds, or `None` for an exit or a modification that only shrinks."""
    terms = write.terms
    if isinstance(terms, Order):
        return entry_in(terms, book.line(write.record.symbol))
    if not (records := reached_by(write, store)):
        return _change_of(None, write, book)
    entries = filter(None, (_change_of(it, write, book) for it in records))
    return max(entries, key=lambda it: it.growth, default=None)


def reached_by(change: Write, store: OrderStore) -> list[OrderRecord]:
    """The orders that a modification can reach. A caller's own client id can pass from one to the next."""
    if is_exact(change):
        return [change.record]
    alike = [it for it in store.with_client_id(change.record.symbol, change.client_order_id) if not it.algo]
    resting = [it for it in alike if it.rests]
    placed = (write for it in alike if it.info is None for write in it.writes if write.action == "place")
    return resting + [it.record for it in placed if it.result is None or not resting]


def _change_of(record: OrderRecord | None, write: Write, book: Book) -> Entry | None:
    """What a modification would do to this order, or to an unknown one."""
    terms, info = write.terms, record.info if record else None
    assert terms is not None
    before, quantity = claim_of(record, book.counts) if record else None, terms.quantity or ZERO
    after: Claim | None = presumed_claim(write)
    if record is write.record:
        after = claim_of(write.record, lambda it: it is write or it.action == "place" or book.counts(it))
    elif record and (known := claim_of(record, lambda it: it.action == "place")):
        after = known._replace(quantity=quantity)
    if after is None or after.reduces:
        return None
    if info is not None and before and terms.price == info.price and quantity <= (info.orig_qty or ZERO):
        return None
    growth = _subtract(after.quantity, before.quantity if before else ZERO)
    return Entry(after.buys, quantity, growth, terms.price, None, True, 0)


def breach(entry: Entry, line: Line, book: Book, risk: Risk) -> RiskRefused | None:
    """The first limit that it would break. The marks and the positions must be current."""
    mark, price, buys = line.mark, entry.price, entry.buys
    market = entry.trigger or mark  # where it will be when the order reaches the book
    if line.price_band and price and _subtract(price, market).copy_abs() > _multiply(market, line.price_band):
        away, base = (
            EXACT.divide(_subtract(price, market).copy_abs(), market),
            "trigger" if entry.trigger else "mark",
        )
        text = f"the price {plain(price)} is {away:.2%} from {line.symbol}'s {base} of {plain(market)}"
        return _refusal("price_band", line.price_band, away, text)
    highest = (price if buys else max(price, market)) if price else market  # at which it can trade
    if line.max_order and (value := _multiply(entry.quantity, line.unit(highest))) > line.max_order:
        return _refusal(
            "max_order", line.max_order, value, f"this {line.symbol} order is worth {_usd(value)}"
        )
    if entry.orders and (most := line.max_open_orders or risk.max_open_orders):
        count, where = (
            (line.sides.orders, f" on {line.symbol}") if line.max_open_orders else (book.orders, "")
        )
        if (count := count + entry.orders) > most:
            return _refusal(
                "max_open_orders",
                Decimal(most),
                Decimal(count),
                f"this would make {count} open orders{where}",
            )
    if entry.growth <= 0 or _only_brings_down(entry, line):
        return None
    return too_much(line, book, risk, buys, entry.growth, highest)


def too_much(
    line: Line, book: Book, risk: Risk, buys: bool, more: Decimal, price: Decimal = ZERO
) -> RiskRefused | None:
    """Whether one side's worst case, with `more` on it, breaks `max_position`, or is what breaks `max_total`."""
    mark, reach = line.mark, _add(line.sides.reach(buys), more)
    if line.max_position and (value := _multiply(reach, line.unit(max(mark, price)))) > line.max_position:
        text = (
            f"{line.symbol} could become {'long' if buys else 'short'} by {_usd(value)}, with its open orders"
        )
        return _refusal("max_position", line.max_position, value, text)
    if risk.max_total and reach > 0 and (line.sides.hedged or reach > line.sides.reach(not buys)):
        total = _add(_subtract(book.total, line.value), _multiply(line.largest(buys, more), line.unit(mark)))
        if total > risk.max_total:
            text = f"the positions could come to {_usd(total)}, with their open orders"
            return _refusal("max_total", risk.max_total, total, text)
    return None


def loss_refusal(limit: Decimal, loss: Decimal) -> RiskRefused:
    """The refusal of an entry once the day's loss has reached its limit."""
    return _refusal("max_daily_loss", limit, loss, f"today's loss is {_usd(loss)}")


def _only_brings_down(entry: Entry, line: Line) -> bool:
    """An order that trades at once need not reckon with the stops and reducing orders that are still waiting."""
    sides, buys = line.sides, entry.buys
    held = sides.against(buys)
    return (
        bool(held)
        and not entry.rests
        and _add(_add(sides.opening[buys], sides.closing[buys]), entry.growth) <= held
    )


def _refusal(limit: str, value: Decimal, figure: Decimal, text: str) -> RiskRefused:
    return RiskRefused(
        f"not sent: {limit} is {plain(value)}, and {text}", limit=limit, value=value, figure=figure
    )


def _usd(value: Decimal) -> str:
    return f"{value:.2f} USD"
