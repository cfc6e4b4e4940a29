"""`flatten`: no orders and no position afterwards, or an error that lists what is left.

Entries and whatever could block a close go first, then the position, and only then its stops.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import Iterator

from binance_orders._governor.lanes import EXIT
from binance_orders._model.order import Order, only_reduces
from binance_orders._model.replies import OrderInfo, Position
from binance_orders._model.values import plain
from binance_orders._orders.record import OrderRecord, Role, Write, can_rest
from binance_orders._session.tasks import all_of, stop
from binance_orders._trading import closing, probe
from binance_orders._trading.open_client import Desk
from binance_orders._wire import decode, encode
from binance_orders._wire.rejections import is_bad_symbol
from binance_orders.errors import (
    AuthenticationFailed,
    ClientClosed,
    NoReply,
    NotFlat,
    OrderError,
    OrderNotFound,
    RegionBlocked,
    Withdrawn,
)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_RECENT, _LAST_REPLIES = 300.0, 2.0
_MOST_LOOKUPS, _REPLY_TAKES_MS = 10, 500
_PLAIN = ("LIMIT", "MARKET")
_HOPELESS = (AuthenticationFailed, RegionBlocked, ClientClosed)


class Flatten:
    """One call of `flatten`. `symbol` is `None` for the whole market."""

    def __init__(self, desk: Desk, symbol: str | None, max_wait: float) -> None:
        self._desk = desk
        self._symbol = symbol
        self._now = desk.session.now
        self._deadline = self._now() + max_wait
        self._known: set[str] = {symbol} if symbol else set()  # those that have, or may have, orders
        self._pulled: set[str] = set()  # only their stops are left
        self._swept: set[str] = set()
        self._outside_the_band: set[str] = set()
        self._sought: set[Write] = set()
        self._closes: list[OrderInfo] = []
        self._errors: list[OrderError] = []
        self._closing: asyncio.Task[None] | None = None
        self._closed_at: dict[object, float] = {}
        self._orders: list[OrderInfo] | None = None
        self._positions: list[Position] | None = None

    async def run(self) -> list[OrderInfo]:
        """Cancel, close and read back, until flat. Returns the orders that closed the positions."""
        desk = self._desk
        with desk.sender.refusing_orders(self._symbol), desk.session.operation():
            await desk.rulebook.require([self._symbol] if self._symbol else [])
            try:
                async with asyncio.timeout(self._wait + _LAST_REPLIES):
                    if await self._repeat():
                        return self._closes
            except TimeoutError:
                self._errors.append(NoReply("requests were still unanswered"))
            finally:
                await stop(self._closing)
        raise self._not_flat()

    async def _repeat(self) -> bool:
        pause = _FIRST_PAUSE
        self._withdraw()
        while True:
            # Closing waits for nothing else: a sweep may have to wait out an order, and a list of orders may fail.
            if self._closing is None or self._closing.done():
                self._closing = asyncio.create_task(self._keep_closing())
            await self._pull_entries()
            await asyncio.wait([self._closing], timeout=_LONGEST_PAUSE)
            if await self._read_positions():
                held = {it.symbol for it in self._positions or ()}
                await all_of(*map(self._sweep_stops, sorted(self._pulled - self._swept - held)))
            if await self._read_back() and self._closing.done():
                return True
            if self._is_over():
                return False
            await asyncio.sleep(min(pause, self._wait))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _is_over(self) -> bool:
        return not self._wait or any(isinstance(it, _HOPELESS) for it in self._errors)

    @property
    def _wait(self) -> float:
        return max(0.0, self._deadline - self._now())

    def _is_meant(self, symbol: str) -> bool:
        return self._symbol in (None, symbol)

    # Orders

    def _withdraw(self) -> None:
        """What this client has queued, except for stops."""
        desk, store = self._desk, self._desk.store
        known = {it.record.symbol for it in store.writes if it.action != "cancel"}
        known |= {it.symbol for it in store.all_resting()} | desk.quoting.symbols() | desk.brackets.symbols()
        self._known |= set(filter(self._is_meant, known))
        for write in list(store.writes):
            is_stop = isinstance(order := write.terms, Order) and order.is_conditional and order.is_exit
            if (
                write.action != "cancel"
                and self._is_meant(write.record.symbol)
                and not (is_stop or write.role is Role.FLATTENS)
            ):
                desk.sender.withdraw(write, Withdrawn("not sent: flatten is under way"))

    async def _pull_entries(self) -> None:
        """Cancel the entries: the known ones at once, and then any that a list shows."""

        async def pull_listed(started: set[str]) -> None:
            if self._orders is None:
                await self._read_orders()
            await all_of(*map(self._pull, sorted(self._known - self._pulled - started)))
            with self._noting_errors():
                await closing.cancel_each(self._desk, self._entries(), self._wait)

        due = self._known - self._pulled
        await all_of(*map(self._pull, sorted(due)), pull_listed(due))

    async def _pull(self, symbol: str) -> None:
        """Empty the ordinary book. With legacy stops, they are in it, so its orders go one by one."""
        with self._noting_errors(symbol):
            if self._desk.session.settings.algo_book:
                await self._desk.cancel_all(symbol, False, self._wait)
            else:
                self._desk.quoting.stop(symbol)
            self._pulled.add(symbol)

    def _entries(self) -> list[OrderInfo]:
        """The orders that a sweep of the ordinary book has left, and that protect no position."""
        held = {(it.symbol, "BUY" if it.position_amt > 0 else "SELL") for it in self._positions or ()}
        listed = {it.order_id for it in self._orders or ()}

        def may_protect(it: OrderInfo) -> bool:
            adds = it.position_side in ("LONG", "SHORT") or (it.symbol, it.side) in held
            return it.type not in _PLAIN and (only_reduces(it) or not adds)

        swept = self._desk.session.settings.algo_book  # so an ordinary order that no list shows is gone
        records = (it for it in self._desk.store.all_resting() if it.symbol in self._pulled)
        infos = (it.info for it in records if it.info and (it.algo or it.order_id in listed or not swept))
        return [it for it in infos if can_rest(it.type, it.time_in_force) and not may_protect(it)]

    async def _sweep_stops(self, symbol: str) -> None:
        """A stop that opens a position may have fired unseen. Cancelling it tells, so those go a round earlier."""
        resting = [
            it.info for it in self._desk.store.resting[symbol] if it.info and it.info.type not in _PLAIN
        ]
        opening = [it for it in resting if not only_reduces(it)]
        with self._noting_errors(symbol):
            if 0 < len(opening) < len(resting):
                await closing.cancel_each(self._desk, opening, self._wait)
                return
            await self._desk.cancel_all(symbol, True, self._wait)
            self._swept.add(symbol)

    # Positions

    async def _keep_closing(self) -> None:
        """Until every position that is known of has been closed."""
        pause = _FIRST_PAUSE
        while True:
            read = None
            with self._noting_errors():
                read = await self._desk.account.positions(self._symbol, self._wait, EXIT)
                self._positions = self._with_ledger(read)
            with self._noting_errors():
                if all(await all_of(*map(self._close, self._with_ledger(read or [])))) and read is not None:
                    return
            if self._is_over():
                return
            await asyncio.sleep(min(pause, self._wait))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _with_ledger(self, read: list[Position]) -> list[Position]:
        """Reads can lag behind the ledger, if one is kept. Closing what is not there does no harm."""
        rows = {(it.symbol, it.position_side): it for it in read}
        ledger = self._desk.reconciler.ledger
        for it in ledger.open() if ledger.is_kept else ():
            row = rows.get(key := (it.symbol, it.position_side))
            if self._is_meant(it.symbol) and (
                row is None or (row.update_time or 0) < (it.update_time or math.inf)
            ):
                rows[key] = it
        return list(rows.values())

    async def _close(self, position: Position) -> bool:
        desk, symbol, size = self._desk, position.symbol, position.position_amt.copy_abs()
        state = symbol, position.position_side, position.position_amt, position.update_time
        if self._closed_at.get(state, -math.inf) > self._now() - _LONGEST_PAUSE:  # the read lags
            return True
        await desk.rulebook.require([symbol])
        mark = (
            await desk.account.mark_price(symbol, self._wait, EXIT)
            if symbol in self._outside_the_band
            else None
        )
        side = "SELL" if position.position_amt > 0 else "BUY"
        orders = closing.closing_orders(desk.rulebook.rules(symbol), side, position.position_side, size, mark)
        results = await desk.sender.results(desk.placing.closing(orders, self._wait))
        self._closes += (
            it for it in results if isinstance(it, OrderInfo) and (it.executed_qty or it.is_open)
        )
        self._errors += (errors := [it for it in results if isinstance(it, OrderError)])
        if any(getattr(it, "code", 0) == closing.OUTSIDE_THE_BAND for it in errors):
            self._outside_the_band.add(symbol)
        if done := all(isinstance(it, OrderInfo) and it.status != "EXPIRED" for it in results):
            self._closed_at[state] = self._now()
        return done

    # Evidence

    async def _read_orders(self) -> None:
        self._orders = None
        with self._noting_errors():
            self._orders = await self._desk.queries.open(self._symbol, None, self._wait, EXIT, as_listed=True)
            self._known |= (listed := {it.symbol for it in self._orders})
            self._swept -= listed

    async def _read_positions(self) -> bool:
        """Returns whether the read shows whatever the orders have filled."""
        positions, lagging = None, True
        with self._noting_errors():
            lagging = await self._reads_lag()
        with self._noting_errors():
            positions = self._with_ledger(await self._desk.account.positions(self._symbol, self._wait, EXIT))
        self._positions = positions
        return positions is not None and not lagging

    async def _read_back(self) -> bool:
        """Whether all is flat. The positions are read last, so that they show whatever the orders filled."""
        await self._read_orders()
        is_empty = self._orders == [] and self._known <= self._swept
        return is_empty and await self._read_positions() and not self._positions

    async def _reads_lag(self) -> bool:
        """Reads that do not yet show what last became of an order cannot show what it filled."""
        desk, recently = self._desk, self._now() - _RECENT
        for write in [it for it in desk.store.writes if it.lost and it.asked_at > recently]:
            if write not in self._sought:
                await self._seek(write)
                self._sought.add(write)
        for algo in desk.queries.books(None):
            if not await self._show_the_last(desk.store.changed_lately(self._symbol, algo, recently)):
                return True
        return False

    async def _show_the_last(self, records: list[OrderRecord]) -> bool:
        """An order that was found gone may have ended long before, so it speaks only for the time that reads give."""
        orders = {it: it.info for it in records if it.info and it.gone and not it.ended}
        gone = [it for it, info in orders.items() if can_rest(info.type, info.time_in_force)]
        gone.sort(key=lambda it: (it.gone_ms, it.created_ms), reverse=True)
        reached_ms = 0
        for record in gone[:_MOST_LOOKUPS]:
            if record.gone_ms > reached_ms + _REPLY_TAKES_MS:
                if (time := await self._shown_at(record)) is None:
                    return False
                reached_ms = max(reached_ms, time)
        rest = (it for it in reversed(gone[_MOST_LOOKUPS:]) if it.gone_ms > reached_ms + _REPLY_TAKES_MS)
        latest = {(it.symbol, orders[it].side, orders[it].position_side): it.gone_ms for it in rest}
        for (symbol, side, position_side), gone_ms in latest.items():
            if self._desk.rulebook.lists(symbol):
                exit_side = "SELL" if side == "BUY" else "BUY"
                await probe.until_reads_reach(
                    self._desk, gone_ms, symbol, exit_side, position_side, lambda: False
                )
        times = {it: it.info.update_time or 0 for it in records if it.info}
        last = max(times, key=times.__getitem__, default=None)
        return last is None or times[last] < reached_ms or await self._shown_at(last) is not None

    async def _seek(self, write: Write) -> None:
        """Wait until an entry with no reply has shown, or reads have passed the last moment at which it could."""
        desk, record, order = self._desk, write.record, write.terms
        if not isinstance(order, Order) or order.is_exit or not self._is_meant(order.symbol):
            return

        async def find() -> None:
            if record.info is None:
                await desk.queries.find(
                    order.symbol, None, write.client_order_id, record.algo, self._wait, EXIT
                )

        await find()
        side = "SELL" if order.side == "BUY" else "BUY"
        await probe.until_reads_reach(
            desk,
            write.departure.latest_ms,
            order.symbol,
            side,
            order.position_side,
            lambda: record.info is not None,
        )
        await find()

    async def _shown_at(self, record: OrderRecord) -> int | None:
        """The time of an order's last change as reads give it, or 0 if they give none; `None` if they are behind."""
        session, info = self._desk.session, record.info
        assert info is not None
        rests, filled = record.rests and can_rest(info.type, info.time_in_force), info.executed_qty or 0
        params = encode.target_params(record.symbol, record.order_id, None, record.algo)
        endpoint = session.api.get_algo if record.algo else session.api.get
        try:
            try:
                shown = await session.call(endpoint, params, decode.order, max_wait=self._wait, lane=EXIT)
            except OrderNotFound:  # that book's lookup can miss a stop that its list shows
                listed = await self._desk.queries.open(
                    record.symbol, record.algo, self._wait, EXIT, as_listed=True
                )
                if any(it.order_id == record.order_id for it in listed):
                    return 0 if rests else None
                # Reads that lag would show an older order as open. So Binance has forgotten it.
                return (
                    0 if record.was_read or record.created_ms < session.clock.ms() - 1000 * _RECENT else None
                )
        except OrderError as error:
            if is_bad_symbol(error):
                return 0
            raise
        is_current = (rests or not shown.is_open) and (shown.executed_qty or 0) >= filled
        return shown.update_time or 0 if is_current else None

    @contextlib.contextmanager
    def _noting_errors(self, sweeping: str | None = None) -> Iterator[None]:
        try:
            yield
        except OrderError as error:
            self._errors.append(error)
            if sweeping is not None and is_bad_symbol(error):  # it is delisted, and its orders with it
                self._pulled.add(sweeping)
                self._swept.add(sweeping)

    def _not_flat(self) -> NotFlat:
        left = [
            f"{it.symbol} {it.position_side} position {plain(it.position_amt)}"
            for it in self._positions or ()
        ]
        left += [f"{it.symbol} order {it.client_order_id}" for it in self._orders or ()]
        if self._positions is None or self._orders is None or not left:
            left.append("what is left could not be confirmed")
        causes = "".join(f" ({it})" for it in list(dict.fromkeys(map(str, reversed(self._errors))))[:3])
        return NotFlat(f"not flat: {', '.join(left)}{causes}", orders=self._orders, positions=self._positions)
