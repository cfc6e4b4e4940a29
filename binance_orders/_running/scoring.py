"""Keeps a backtest's score from the simulator's own books, in memory that grows only with the fills."""

from __future__ import annotations

import asyncio
from decimal import Decimal

import msgspec

from binance_orders._model.hooks import Answered, Hooks, fire
from binance_orders._model.replies import OrderInfo, Trade
from binance_orders._running.private import PrivateExchange
from binance_orders._running.result import Backtest, EquityPoint
from binance_orders.errors import BudgetTimeout, OrderError
from binance_orders.sim import SimTrade
from binance_orders.sim._replay.player import Replay
from binance_orders.sim._state import margins, render
from binance_orders.sim._state.symbols import Instrument

_ZERO = Decimal(0)
_MOST_SPANS = 1_000
_NO_WAIT = 0.0005  # seconds


class _Series:
    """A curve in bounded memory: each span's lowest and highest point. The spans double as the run goes on."""

    def __init__(self, time: int, value: Decimal) -> None:
        self._first = self._last = time, value
        self._span_ms = 1
        self._spans: dict[int, tuple[tuple[int, Decimal], tuple[int, Decimal]]] = {}

    def add(self, time: int, value: Decimal) -> None:
        self._last = point = time, value
        self._keep(point)
        while len(self._spans) > _MOST_SPANS:
            old, self._spans, self._span_ms = self._spans, {}, 2 * self._span_ms
            for low, high in old.values():
                self._keep(low)
                self._keep(high)

    def points(self) -> list[tuple[int, Decimal]]:
        kept = sorted({it for pair in self._spans.values() for it in pair} - {self._first, self._last})
        return [self._first, *kept, self._last]

    def _keep(self, point: tuple[int, Decimal]) -> None:
        low, high = self._spans.get(key := point[0] // self._span_ms) or (point, point)
        self._spans[key] = point if point[1] < low[1] else low, point if point[1] > high[1] else high


class Score:
    """Adds up a backtest's fills, fees and equity, from `begin` on."""

    def __init__(self, exchange: PrivateExchange) -> None:
        self._exchange = exchange
        self._account, self._instruments = exchange.account, exchange.state.engine.instruments
        self._now_ms = exchange.state.clock.ms
        self._fills: list[Trade] = []
        self._requests = self._delayed = self._timed_out = 0
        self._longest_delay = 0.0

    def hooks(self, own: object) -> object:
        """The caller's, which then also count what the rate limit delays."""
        if not isinstance(hooks := Hooks() if own is None else own, Hooks):
            return own  # for the client to refuse

        def on_answered(event: Answered) -> None:
            self._requests += 1
            if event.queue_time > _NO_WAIT:
                self._delayed, self._longest_delay = (
                    self._delayed + 1,
                    max(self._longest_delay, event.queue_time),
                )
            fire(hooks.answered, event)

        def on_placed(result: OrderInfo | OrderError) -> None:
            self._timed_out += isinstance(result, BudgetTimeout)
            fire(hooks.placed, result)

        return msgspec.structs.replace(hooks, answered=on_answered, placed=on_placed)

    def begin(self) -> None:
        self._began_ms = now = self._now_ms()
        self._priced_by = {it.margin_asset: it for it in self._instruments.values()}
        self._opening = {it: self._account.wallets[it] for it in self._priced_by}
        self._start = self._peak = self._in_one_asset(self._opening)
        self._drawdown = _ZERO
        self._equity = _Series(now, self._start)
        self._prices = {name: _Series(now, it.mark) for name, it in self._instruments.items()}
        self._exchange.state.on_mark, self._account.on_fill = self._note, self._on_fill

    def result(self, replay: Replay) -> Backtest:
        for instrument in self._instruments.values():
            self._note(instrument)
        fees, equity = dict.fromkeys(self._opening, _ZERO), self._equity.points()
        for fill in self._fills:
            fees[fill.commission_asset or ""] += fill.commission or _ZERO
        funding = {it: self._account.funded[it] for it in self._opening}
        held = ((f"{symbol} {side}", it.amount) for (symbol, side), it in self._account.holdings.items())
        positions = {name.removesuffix(" BOTH"): amount for name, amount in held if amount}
        return Backtest(
            fills=self._fills,
            profit=equity[-1][1] - self._start,
            fees=self._in_one_asset(fees),
            funding=self._in_one_asset(funding),
            max_drawdown=self._drawdown,
            equity=[EquityPoint(*it) for it in equity],
            asset=next(iter(self._opening)) if len(self._opening) == 1 else "USD",
            positions=positions,
            liquidations=self._exchange.state.stats.liquidations,
            requests=self._requests,
            delayed=self._delayed,
            longest_delay=round(self._longest_delay, 3),
            timed_out=self._timed_out,
            throttled=self._exchange.state.stats.throttled,
            start_time=self._began_ms,
            end_time=self._now_ms(),
            from_candles=any(it.has_played_bars for it in replay.markets.values()),
            longest_gap=round(max(it.longest_gap for it in replay.markets.values())),
            cut_off=replay.cut_off,
            _prices={name: it.points() for name, it in self._prices.items()},
        )

    def _on_fill(self, fill: SimTrade) -> None:
        instrument = self._instruments[fill.symbol]
        self._fills.append(msgspec.convert(render.trade(fill, instrument), Trade, strict=False))
        # Not before a liquidation's loss has been capped.
        asyncio.get_running_loop().call_soon(self._note, instrument)

    def _note(self, instrument: Instrument) -> None:
        account, now = self._account, self._now_ms()
        gains = {
            asset: account.wallets[asset] + margins.standing(account, asset, self._instruments)[0] - opening
            for asset, opening in self._opening.items()
        }
        equity = self._start + self._in_one_asset(gains)
        self._peak = max(self._peak, equity)
        self._drawdown = max(self._drawdown, self._peak - equity)
        self._equity.add(now, equity)
        if (prices := self._prices.get(instrument.symbol)) is not None:
            prices.add(now, instrument.mark)

    def _in_one_asset(self, amounts: dict[str, Decimal]) -> Decimal:
        if len(amounts) == 1:
            return next(iter(amounts.values()))
        priced = ((it, self._priced_by[asset]) for asset, it in amounts.items())
        return round(sum((it * (by.mark if by.contract_size else 1) for it, by in priced), _ZERO), 8)
