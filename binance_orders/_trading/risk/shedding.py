"""A position makes room for orders on its other side. When that room goes, so do the orders that needed it."""

from __future__ import annotations

from decimal import Decimal
from functools import partial

from binance_orders._model.hooks import log
from binance_orders._model.risk import Risk
from binance_orders._model.values import EXACT
from binance_orders._orders.record import ZERO, OrderRecord
from binance_orders._session import retry
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading.closing import cancel_records
from binance_orders._trading.open_client import Desk
from binance_orders._trading.risk import checks
from binance_orders._trading.risk.book import Book, Line
from binance_orders._trading.risk.own import has_fired, may_guard, own_orders
from binance_orders.errors import OrderError


class Shedding:
    """Cancels the newest entries when a shrinking position no longer makes room for them."""

    def __init__(self, desk: Desk, book: Book, risk: Risk) -> None:
        self._desk = desk
        self._book = book
        self._risk = risk
        self._rooms: dict[
            Line, tuple[bool, Decimal, Decimal]
        ] = {}  # its side, the position, and what no exit takes
        self._due: dict[Line, bool] = {}  # with the side that has lost room

    def note(self, line: Line) -> None:
        """A symbol has changed."""
        sides = line.sides
        if (before := self._rooms.pop(line, None)) is not None:
            buys, held, room = before
            if sides.against(buys) < held or sides.room(buys) < room:
                self._due[line] = buys
        if sides.net:
            self._rooms[line] = (buys := sides.net < 0), sides.against(buys), sides.room(buys)
        if line in self._due:
            self._desk.session.loop.call_soon(self._shed, line)

    def _shed(self, line: Line) -> None:
        book = self._book
        if line not in self._due or line.symbol in book.untrue or self._desk.sender.closing:
            return
        if not line.unit(line.mark):
            line.follow_marks()  # it is noted again when they come
            return
        buys, now, doomed = self._due.pop(line), self._desk.session.now(), list[OrderRecord]()
        if not checks.too_much(line, book, self._risk, buys, change := ZERO):
            return
        orders = own_orders(self._desk, line.symbol)
        claims = {it: claim for it in reversed(orders) if (claim := book.claim(it)) and claim.buys == buys}
        for record in [it for it in claims if it.unique and has_fired(self._desk, it)]:
            claim = claims.pop(record)  # its order is counted too
            change = change if claim.reduces else EXACT.subtract(change, claim.quantity)
        for record, claim in sorted(claims.items(), key=lambda it: not it[0].cancels(now)):
            guards = may_guard(record, orders[record]) and line.sides.against(buys)
            if not (claim.reduces or guards) and checks.too_much(line, book, self._risk, buys, change):
                doomed.append(record)
                change = EXACT.subtract(change, claim.quantity)
        fresh = [it for it in doomed if not it.cancels(now)]
        for record in fresh:
            log.warning(
                "%s %s could now break a risk limit, and is cancelled", line.symbol, record.client_order_id
            )
        for records in filter(None, (fresh, [it for it in doomed if it not in fresh])):
            self._desk.session.tasks.keep(partial(self._cancel, records))

    async def _cancel(self, records: list[OrderRecord]) -> None:
        """Cancels that are already under way may fail, so they are waited for."""
        pacer = retry.Pacer()
        while not self._desk.sender.closing:
            for write in [it for record in records for it in record.cancels(self._desk.session.now())]:
                await write.finished()
            records = list(filter(self._book.claim, records))
            try:
                return await cancel_records(self._desk, records, DEFAULT_MAX_WAIT)
            except OrderError as error:
                log.error("an order that could break a risk limit was not cancelled, and will be: %s", error)
            await pacer.wait()
