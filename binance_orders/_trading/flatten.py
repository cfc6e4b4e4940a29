"""`flatten`: no orders and no position afterwards, or an error that lists what is left."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import Iterator

from binance_orders._governor.lanes import EXIT
from binance_orders._model.replies import OrderInfo, Position
from binance_orders._model.values import plain
from binance_orders._orders.record import OrderRecord
from binance_orders._session.tasks import all_of, stop
from binance_orders._trading.desk import Desk, closing_orders
from binance_orders._wire import decode, encode
from binance_orders.errors import (
    AuthenticationFailed,
    ClientClosed,
    NoReply,
    NotFlat,
    OrderError,
    OrderNotFound,
    ReduceOnlyRejected,
    RegionBlocked,
)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0
_LONGEST_LAG, _LAST_REPLIES = 15.0, 2.0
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
        self._errors: list[OrderError] = []
        self._closing: asyncio.Task[None] | None = None
        self._closed_at: dict[object, float] = {}
        self._orders: list[OrderInfo] | None = None
        self._positions: list[Position] | None = None

    async def run(self) -> list[OrderInfo]:
        """Sweep, close and read back, until flat. Returns the orders that closed the positions."""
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
        pause, first = _FIRST_PAUSE, True
        while True:
            # Closing waits for nothing else: a sweep may have to wait out an order, and a list of orders may fail.
            if self._closing is None or self._closing.done():
                self._closing = asyncio.create_task(self._keep_closing())
            await self._sweep(first)
            await asyncio.wait([self._closing], timeout=_LONGEST_PAUSE)
            if await self._read_back() and self._closing.done():
                return True
            if self._is_over():
                return False
            await asyncio.sleep(min(pause, self._wait))
            first, pause = False, min(2 * pause, _LONGEST_PAUSE)

    def _is_over(self) -> bool:
        return not self._wait or any(isinstance(it, _HOPELESS) for it in self._errors)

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

    async def _keep_closing(self) -> None:
        """Until every position that a read shows has been closed."""
        pause = _FIRST_PAUSE
        while True:
            with self._noting_errors():
                self._positions = await self._desk.account.positions(self._symbol, self._wait, EXIT)
                if all(await all_of(*map(self._close, self._positions))):
                    return
            if self._is_over():
                return
            await asyncio.sleep(min(pause, self._wait))
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _close(self, position: Position) -> bool:
        desk, state = (
            self._desk,
            (position.symbol, position.position_side, position.position_amt, position.update_time),
        )
        if self._closed_at.get(state, -math.inf) > self._now() - _LONGEST_PAUSE:  # the read lags
            return True
        await desk.rulebook.require([position.symbol])
        side, size = "SELL" if position.position_amt > 0 else "BUY", position.position_amt.copy_abs()
        orders = closing_orders(desk.rulebook.rules(position.symbol), side, position.position_side, size)
        results = await desk.sender.results(desk.placing.closing(orders, self._wait))
        self._closes += (it for it in results if isinstance(it, OrderInfo))
        self._errors += (errors := [it for it in results if isinstance(it, OrderError)])
        if done := all(isinstance(it, ReduceOnlyRejected) for it in errors):
            self._closed_at[state] = self._now()
        return done

    async def _read_back(self) -> bool:
        """Whether all is flat. The positions are read last, so that they show whatever the orders filled."""
        desk, orders, positions, lagging = self._desk, None, None, True
        with self._noting_errors():
            lagging = await self._reads_lag()
        with self._noting_errors():
            orders = await desk.queries.open(self._symbol, None, self._wait, EXIT, as_listed=True)
        self._orders = orders
        with self._noting_errors():
            positions = await desk.account.positions(self._symbol, self._wait, EXIT)
        self._positions = positions
        pending = {it.record.symbol for it in desk.store.writes if it.action == "place"}
        unswept = ({self._symbol} if self._symbol else pending) - self._swept
        return orders == [] and positions == [] and not (unswept or lagging)

    async def _reads_lag(self) -> bool:
        """Reads that do not yet show how our latest orders ended cannot show what they filled."""
        desk, recently = self._desk, self._now() - _LONGEST_LAG
        for write in [it for it in desk.store.writes if it.action == "place" and it.lost]:
            record, name = write.record, write.client_order_id
            unseen = (
                self._symbol in (None, record.symbol) and record.info is None and write.asked_at > recently
            )
            if unseen and not await desk.queries.find(
                record.symbol, None, name, record.algo, self._wait, EXIT
            ):
                return True
        for algo in desk.queries.books(None):
            latest = desk.store.latest_placed(self._symbol, algo)
            if latest is not None and latest.heard_at > recently and not await self._shows_ended(latest):
                return True
        return False

    async def _shows_ended(self, record: OrderRecord) -> bool:
        session = self._desk.session
        params = encode.target_params(record.symbol, record.order_id, None, record.algo)
        endpoint = session.api.get_algo if record.algo else session.api.get
        try:
            return not (
                await session.call(endpoint, params, decode.order, max_wait=self._wait, lane=EXIT)
            ).is_open
        except OrderNotFound:
            return False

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
        if self._positions is None or self._orders is None or not left:
            left.append("what is left could not be confirmed")
        causes = "".join(f" ({it})" for it in list(dict.fromkeys(map(str, reversed(self._errors))))[:3])
        return NotFlat(f"not flat: {', '.join(left)}{causes}", orders=self._orders, positions=self._positions)
