"""`flatten`: no orders and no position afterwards, or an error that lists what is left."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Iterator

from binance_orders._governor.bucket import EXIT
from binance_orders._model.replies import OrderInfo, Position
from binance_orders._model.values import plain
from binance_orders._session.tasks import all_of
from binance_orders._trading.desk import Desk, closing_orders
from binance_orders._wire import decode, encode
from binance_orders.errors import (
    AuthenticationFailed,
    ClientClosed,
    NotFlat,
    OrderError,
    OrderNotFound,
    RegionBlocked,
)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_LONGEST_LAG = 15.0
_HOPELESS = (AuthenticationFailed, RegionBlocked, ClientClosed)


class Flatten:
    """One call. `symbol` is `None` for the whole market."""

    def __init__(self, desk: Desk, symbol: str | None, max_wait: float) -> None:
        self._desk = desk
        self._symbol = symbol
        self._now = desk.session.now
        self._deadline = self._now() + max_wait
        self._swept: set[str] = set()
        self._closes: list[OrderInfo] = []
        self._errors: list[OrderError] = []  # of the latest round
        self._orders: list[OrderInfo] | None = None
        self._positions: list[Position] | None = None

    async def run(self) -> list[OrderInfo]:
        """Sweep, close and read back, until flat. Returns the orders that closed the positions."""
        desk, pause, first = self._desk, _FIRST_PAUSE, True
        with desk.sender.refusing_orders(self._symbol), desk.session.operation():
            await desk.rulebook.require([self._symbol] if self._symbol else [])
            while True:
                self._errors, closes = [], len(self._closes)
                # Closing waits for no sweep, since a sweep may have to wait out an order that is on its way.
                await all_of(self._sweep(first), self._close(first))
                if await self._read_back():
                    return self._closes
                hopeless = any(isinstance(it, _HOPELESS) for it in self._errors)
                if hopeless or self._now() >= self._deadline:
                    raise self._not_flat()
                first, pause = (
                    False,
                    _FIRST_PAUSE if len(self._closes) > closes else min(2 * pause, _LONGEST_PAUSE),
                )
                await asyncio.sleep(min(pause, self._wait))

    @property
    def _wait(self) -> float:
        return max(0.0, self._deadline - self._now())

    async def _sweep(self, first: bool) -> None:
        store = self._desk.store
        known = {it.record.symbol for it in store.writes if it.action != "cancel"}
        known |= {it.symbol for it in store.all_resting()} | self._desk.quoting.symbols()
        known |= {it.symbol for it in self._desk.open_brackets()}
        due = ({self._symbol} if self._symbol else known) - self._swept
        due |= {it.symbol for it in self._orders or ()}
        await all_of(*map(self._sweep_one, sorted(due)), *([self._sweep_others(due)] if first else []))

    async def _sweep_others(self, known: set[str]) -> None:
        """Those on which only other programs have orders."""
        if self._symbol is None:
            with self._noting_errors():
                listed = await self._desk.queries.open(None, None, self._wait, EXIT)
                await all_of(*map(self._sweep_one, {it.symbol for it in listed} - known))

    async def _sweep_one(self, symbol: str) -> None:
        self._swept.discard(symbol)
        with self._noting_errors():
            if self._desk.rulebook.lists(symbol):
                await self._desk.cancel_all(symbol, None, self._wait)
            self._swept.add(symbol)

    async def _close(self, first: bool) -> None:
        desk, writes = self._desk, []
        with self._noting_errors():
            if first:
                self._positions = await desk.account.positions(self._symbol, self._wait, EXIT)
        for it in self._positions or ():
            with self._noting_errors():
                await desk.rulebook.require([it.symbol])
                side, size = "SELL" if it.position_amt > 0 else "BUY", it.position_amt.copy_abs()
                orders = closing_orders(desk.rulebook.rules(it.symbol), side, it.position_side, size)
                writes += desk.placing.closing(orders, self._wait)
        for result in await desk.sender.results(writes):
            if isinstance(result, OrderInfo):
                self._closes.append(result)
            else:
                self._errors.append(result)

    async def _read_back(self) -> bool:
        """Whether all is flat."""
        desk, self._orders, self._positions = self._desk, None, None
        with self._noting_errors():
            if await self._reads_lag() and self._wait:
                return False
            self._orders = await desk.queries.open(self._symbol, None, self._wait, EXIT)
            self._positions = await desk.account.positions(self._symbol, self._wait, EXIT)
        pending = {it.record.symbol for it in desk.store.writes if it.action == "place"}
        unswept = ({self._symbol} if self._symbol else pending) - self._swept
        return self._orders == [] and self._positions == [] and not unswept

    async def _reads_lag(self) -> bool:
        """Reads that do not yet show how our latest order ended cannot show what it filled."""
        session, record = self._desk.session, self._desk.store.latest_placed(self._symbol)
        if record is None or record.heard_at < self._now() - _LONGEST_LAG:
            return False
        params = encode.target_params(record.symbol, record.order_id, None)
        try:
            info = await session.call(session.api.get, params, decode.order, max_wait=self._wait, lane=EXIT)
        except OrderNotFound:
            return True
        return info.is_open

    @contextlib.contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except OrderError as error:
            self._errors.append(error)

    def _not_flat(self) -> NotFlat:
        left = [
            f"{it.symbol} {it.position_side} position {plain(it.position_amt)}"
            for it in self._positions or ()
        ]
        left += [f"{it.symbol} order {it.client_order_id}" for it in self._orders or ()]
        if self._positions is None or not left:
            left.append("what is left could not be confirmed")
        causes = "".join(f" ({it})" for it in list(dict.fromkeys(map(str, self._errors)))[:3])
        return NotFlat(f"not flat: {', '.join(left)}{causes}", orders=self._orders, positions=self._positions)
