"""The day's realised profit, fees and funding: from the exchange's income, and at once from each fill."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections import defaultdict
from collections.abc import Callable
from decimal import Decimal

from binance_orders import _host
from binance_orders._account.history import History
from binance_orders._governor.lanes import UPKEEP
from binance_orders._model import events
from binance_orders._model.hooks import log
from binance_orders._model.replies import Trade
from binance_orders._model.values import EXACT
from binance_orders._orders.lag import LONG_LAG, LONGEST_LAG, LONGEST_LAG_MS, USUAL_LAG
from binance_orders._orders.record import ZERO, OrderRecord, Source
from binance_orders._session import retry
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._trading.open_client import Desk
from binance_orders.errors import OrderError

_DAY_MS = 86_400_000
_READ_EVERY = 600.0
_PROFIT, _FEE = _OF_A_FILL = "REALIZED_PNL", "COMMISSION"
_COUNTED = (*_OF_A_FILL, "FUNDING_FEE", "SPECIAL_FUNDING_FEE", "INSURANCE_CLEAR", "DELIVERED_SETTELMENT")


class Realised:
    """Each amount counts once, whichever way it comes first. `on_change` is called when one has."""

    def __init__(self, desk: Desk, on_change: Callable[[], None]) -> None:
        self.is_loaded = False
        self._desk = desk
        self._on_change = on_change
        self._history = History(desk.session, UPKEEP)
        self._days: defaultdict[int, dict[str, Decimal]] = defaultdict(dict)  # by asset
        self._counted: dict[object, int] = {}  # with their times
        self._since_ms = 0  # what is older is all counted
        self._reads: list[float] = []  # when they are due
        self._wake = asyncio.Event()

    def open(self) -> None:
        """Start to count."""
        self._since_ms = self._desk.session.clock.ms() // _DAY_MS * _DAY_MS
        self._desk.store.fill_observers.append(self._on_fill)
        self._desk.feed.listen(self._on_event)
        self._read_in(0.0, LONG_LAG, LONGEST_LAG)
        self._desk.session.tasks.keep(self._run)

    def close(self) -> None:
        """Stop."""
        with contextlib.suppress(ValueError):  # it never started
            self._desk.store.fill_observers.remove(self._on_fill)

    def today(self) -> dict[str, Decimal]:
        """Today's realised profit by asset; negative for a loss."""
        return self._days[self._desk.session.clock.ms() // _DAY_MS]

    def _count(self, key: object, time: int, asset: str | None, amount: Decimal | None) -> None:
        if amount and asset and time >= self._since_ms and key not in self._counted:
            self._counted[key], sums = time, self._days[time // _DAY_MS]
            sums[asset] = EXACT.add(sums.get(asset, ZERO), amount)

    def _count_fill(self, trade: Trade) -> None:
        rulebook, symbol, fee = self._desk.rulebook, trade.symbol, trade.commission
        if rulebook.lists(symbol):
            asset = trade.margin_asset or rulebook.rules(symbol).margin_asset
            self._count((_PROFIT, symbol, trade.id), trade.time, asset, trade.realized_pnl)
            self._count(
                (_FEE, symbol, trade.id), trade.time, trade.commission_asset, fee and fee.copy_negate()
            )

    def _on_fill(self, record: OrderRecord, trade: Trade, source: Source) -> None:
        self._count_fill(trade)
        self._on_change()

    def _on_event(self, event: events.Event | None) -> None:
        if (isinstance(event, events.AccountUpdate) and event.reason in _COUNTED) or isinstance(
            event, events.StreamGap
        ):
            self._read_in(USUAL_LAG, LONG_LAG, LONGEST_LAG)

    def _read_in(self, *delays: float) -> None:
        """Income can lag, so one read is not enough. Those that fall due at about the same time are one."""
        now = self._desk.session.now()
        for delay in delays:
            if not any(now + delay / 2 <= it <= now + delay for it in self._reads):
                self._reads.append(now + delay)
        self._wake.set()

    async def _run(self) -> None:
        now, pacer = self._desk.session.now, retry.Pacer()
        while True:
            if (due := min(self._reads, default=math.inf)) > (began := now()):
                self._wake.clear()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout_at(due):
                        await self._wake.wait()
                continue
            try:
                await self._read()
            except OrderError as error:
                log.warning("the day's income could not be read, and will be again: %s", error)
                await pacer.wait()
            else:
                self._reads = [it for it in self._reads if it > began] or [began + _host.routine(_READ_EVERY)]
                self.is_loaded = True
                self._on_change()
                await asyncio.sleep(USUAL_LAG)

    async def _read(self) -> None:
        history, asked_ms = self._history, self._desk.session.clock.ms()
        since_ms = min(max(self._since_ms, asked_ms // _DAY_MS * _DAY_MS), asked_ms)
        rows, crowded = await history.readable_income(since_ms, DEFAULT_MAX_WAIT)
        for second in crowded:  # fills can be paged where income cannot
            for symbol in sorted(
                {it.symbol for it in rows if it.time == second and it.symbol and it.trade_id}
            ):
                for trade in await history.trades(symbol, second, second + 999, DEFAULT_MAX_WAIT):
                    self._count_fill(trade)
        for row in (it for it in rows if it.income_type in _COUNTED):
            key = (
                (row.income_type, row.symbol, row.trade_id)
                if row.income_type in _OF_A_FILL and row.trade_id
                else row
            )
            self._count(key, row.time, row.asset, row.income)
        self._since_ms = max(self._since_ms, (asked_ms - 2 * LONGEST_LAG_MS) // 1000 * 1000)
        self._counted = {key: time for key, time in self._counted.items() if time >= self._since_ms}
        for day in [it for it in self._days if it < asked_ms // _DAY_MS - 1]:
            del self._days[day]
