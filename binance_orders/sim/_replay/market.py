"""Plays one symbol's events into its book, its orders and its streams."""

from __future__ import annotations

import math
from collections import deque
from decimal import Decimal

from msgspec.structs import replace

from binance_orders.sim._replay import bars
from binance_orders.sim._replay.recorded import (
    Bar,
    BarEnd,
    Change,
    Event,
    Funding,
    Mark,
    Snapshot,
    Ticker,
    Trade,
)
from binance_orders.sim._state.candles import MINUTE_MS
from binance_orders.sim._state.depth import Depth, Level
from binance_orders.sim._state.exchange import Exchange
from binance_orders.sim._state.symbols import Instrument, places

LOOK_AHEAD = 5_000  # events, for the first snapshots, and for what kinds of event there are
_SAME_FUNDING_MS = 600_000  # a recording and an archive can both tell of it
_QUIET_FOR = 60.0  # after which a kind of data is taken to have ended, and is made up from the others
_NO_DATA_YET = "PENDING_TRADING"
_LARGEST_ORDER_USD, _HIGHEST_RISE = 5_000_000, 1000


def _grid_of(levels: list[Level]) -> tuple[Decimal, Decimal]:
    """The tick and the step. Archives pad their numbers, so trailing zeros say nothing."""
    tick, step = (
        Decimal(10) ** -max(places(it.normalize()) for it in each) for each in zip(*levels, strict=True)
    )
    return tick, step


def _priced(event: Event) -> list[Level]:
    if isinstance(event, Ticker):
        return [event.bid, event.ask]
    if isinstance(event, Snapshot):
        return event.bids[:1] + event.asks[:1]
    if isinstance(event, Bar):
        return [(it, event.volume.quantity) for it in (event.open, event.high, event.low, event.close)]
    return [(event.price, event.quantity)] if isinstance(event, Trade) else []


def _new_instrument(symbol: str, levels: list[Level]) -> Instrument:
    """The files do not give its filters, so they are as loose as its prices and quantities allow."""
    (tick, step), price = _grid_of(levels), levels[0][0]
    size = None if "USD_" not in symbol else 100 if symbol.startswith("BTC") else 10
    new = Instrument(symbol, price, price, tick, step, Decimal(0 if size else 5), size)
    new.min_notional *= "USD" in new.margin_asset
    most = math.ceil(_LARGEST_ORDER_USD / Decimal(size or price) / step) * step
    new.highest = max(new.max_price, _HIGHEST_RISE * price)
    new.lots = max(new.max_quantity(False), most), max(new.max_quantity(True), most)
    return new


class Market:
    """One symbol. What its files lack is made up from what they have."""

    def __init__(
        self, exchange: Exchange, instrument: Instrument, first: list[Event], *, is_new: bool
    ) -> None:
        self._exchange, self._engine, self._feed = exchange, exchange.engine, exchange.feed
        self._instrument = instrument
        self.has_played_bars = False
        self.longest_gap = 0.0  # in seconds, with no data
        self._seen = {type(it): it.time for it in reversed(first)}  # when each kind last came, or first will
        self._time = 0.0
        self._recent: deque[Change] = deque(maxlen=2_000)  # a snapshot is older than its place in the file
        self._joined = False
        self._bar: Bar | None = None  # the one that is being played
        self._covered_until = 0.0  # a bar that opens before this is skipped
        self._funding_due_ms = self._funded_ms = 0
        if first and self._seen.keys() <= {Bar, BarEnd}:
            instrument.candles.finest_ms = min(it.length_ms for it in first if isinstance(it, Bar))
        self._to_sample = LOOK_AHEAD if is_new else 0  # its first events may be too few to show its grid
        snapshot_id = next((it.update_id for it in first if isinstance(it, Snapshot)), math.inf)
        # Update ids are the recorded ones, unless they would run backwards, as when a file is played again.
        self._shift = instrument.depth_id + 1 if snapshot_id < instrument.depth_id else 0
        instrument.depth = None
        instrument.depth_id += 1  # so that readers of the book until now see a gap
        for kind in (Snapshot, Ticker):
            if (event := next((it for it in first if type(it) is kind), None)) is not None:
                self._set_book(event)

    @classmethod
    def of(cls, exchange: Exchange, events: list[Event]) -> Market | None:
        """Begin a symbol's, if its first events give it a price. It is listed if it is not."""
        symbol, levels = events[0].symbol, [level for it in events for level in _priced(it)]
        if not (symbol and levels):
            return None
        listed = exchange.engine.instruments
        if is_new := symbol not in listed:
            listed[symbol] = _new_instrument(symbol, levels)
        listed[symbol].last = listed[symbol].mark = levels[0][0]
        return cls(exchange, listed[symbol], events, is_new=is_new)

    def expect(self, *kinds: type[Event]) -> None:
        """Events of these kinds will always come, and so are never made up."""
        self._seen |= dict.fromkeys(kinds, math.inf)

    def wait_for_data(self) -> None:
        """Refuse orders until its first event."""
        self._instrument.status = _NO_DATA_YET

    def play(self, event: Event) -> None:
        instrument, mark = self._instrument, self._instrument.mark
        if isinstance(event, Funding):
            self._pay_funding(round(1000 * event.time), event.rate)
            instrument.next_funding_ms = round(self._exchange.clock.ms() + int(event.hours * 3_600_000), -3)
            return
        self._time = time = event.time
        if self._seen.get(type(event)) != math.inf:
            self._seen[type(event)] = time
        if instrument.status == _NO_DATA_YET:
            instrument.status = "TRADING"
        if self._to_sample and (levels := _priced(event)):
            self._to_sample, (tick, step) = self._to_sample - 1, _grid_of(levels)
            instrument.tick, instrument.step = min(instrument.tick, tick), min(instrument.step, step)
        if isinstance(event, Bar):
            self._open_bar(event)
        elif isinstance(event, BarEnd):
            # The finer data had ended.
            if self._bar is None and self._covered_until - _QUIET_FOR < event.bar.time:
                self._covered_until = event.bar.time
                self._open_bar(event.bar)
            if event.bar is self._bar:
                self._end_bar(event.bar)
        elif isinstance(event, Mark):
            self._play_mark(event)
        else:
            self._cover(None, event.time, event.time + _QUIET_FOR)
            self._play_trade(event) if isinstance(event, Trade) else self._play_book(event)
        if instrument.mark != mark:
            self._feed.mark_moved()
            self._exchange.revalue(instrument)

    def _lacks(self, kind: type[Event]) -> bool:
        """Whether the files have no events of a kind, or no more."""
        return self._time > self._seen.get(kind, -math.inf) + _QUIET_FOR

    def _has_book_ended(self, depth: Depth, traded_at: Decimal) -> bool:
        """Best prices alone are soon given up if a trade shows them to be wrong, as the next replaces them whole."""
        if (seen := max(self._seen.get(Ticker, 0.0), self._seen.get(Change, 0.0))) in (0.0, math.inf):
            return False
        is_wrong = not depth.whole and not depth.top["BUY"][0] <= traded_at <= depth.top["SELL"][0]
        return self._time > seen + (1.0 if is_wrong else _QUIET_FOR)

    def _play_trade(self, trade: Trade) -> None:
        instrument, side = self._instrument, "BUY" if trade.buyer_is_maker else "SELL"
        instrument.trade_id = trade.id
        if instrument.depth is not None and self._has_book_ended(instrument.depth, trade.price):
            self._exchange.centre_book(instrument, trade.price)
        self._set_last(trade.price)
        self._feed.trade(instrument, trade.quantity, trade.buyer_is_maker)
        self._engine.pass_by(instrument, {"BUY": trade.price, "SELL": trade.price}, side, trade.quantity)

    def _play_book(self, event: Event) -> None:
        instrument = self._instrument
        self._set_book(event)
        if isinstance(event, Ticker):
            self._feed.ticker(instrument, event.update_id + self._shift)
        self._engine.join_queues(instrument)
        if self._lacks(Trade):
            touches = {side: instrument.touch(side) for side in ("BUY", "SELL")}
            self._set_last(instrument.on_grid(sum(touches.values()) / Decimal(2)))
            self._feed.chart(instrument, None)
            self._engine.pass_by(instrument, touches)

    def _play_mark(self, mark: Mark) -> None:
        """Funding is paid at the last rate that was shown before it fell due."""
        instrument = self._instrument
        instrument.mark = mark.price
        if 0 < self._funding_due_ms <= mark.sent_ms:
            self._pay_funding(self._funding_due_ms, instrument.funding_rate)
        instrument.funding_rate = mark.funding_rate
        self._funding_due_ms = mark.next_funding_ms if mark.next_funding_ms > mark.sent_ms else 0
        if self._funding_due_ms:
            instrument.next_funding_ms = round(
                self._exchange.clock.ms() + self._funding_due_ms - mark.sent_ms, -3
            )
        self._engine.pass_by(instrument, {})

    def _pay_funding(self, due_ms: int, rate: Decimal) -> None:
        if abs(due_ms - self._funded_ms) > _SAME_FUNDING_MS:
            self._funded_ms, self._instrument.funding_rate = due_ms, rate
            self._engine.pay_funding(self._instrument, rate)
            self._exchange.revalue(self._instrument)

    def _open_bar(self, bar: Bar) -> None:
        """It is skipped where there is finer data: trades, best prices, or a shorter bar."""
        instrument, playing = self._instrument, self._bar
        is_finer = playing is not None and playing.time == bar.time and bar.length_ms < playing.length_ms
        if bar.time >= self._covered_until or is_finer:
            self._cover(bar, bar.time, bar.time + (bar.length_ms - 1) / 1000)
            self.has_played_bars = True
            self._trade_at(bar.open, instrument.last, bar.volume.quantity / 4)
            self._engine.pass_by(instrument, {"BUY": bar.open, "SELL": bar.open})

    def _end_bar(self, bar: Bar) -> None:
        """Play a bar in one instant. A bot that could react within it would trade at its very high and low."""
        instrument = self._instrument
        path = bars.worse_path(self._engine, instrument, bar)
        for price in path:
            before = instrument.last
            bars.walk(self._engine, instrument, price)
            self._trade_at(price, before, bar.volume.quantity * 3 / 4 / len(path))
            self._exchange.revalue(instrument)
        self._feed.chart(instrument, bar.volume)

    def _trade_at(self, price: Decimal, before: Decimal, quantity: Decimal) -> None:
        instrument = self._instrument
        instrument.last = before  # from which the streams tell of the change
        self._exchange.centre_book(instrument, price)
        instrument.mark, instrument.trade_id = price, instrument.trade_id + 1
        if quantity:
            self._feed.announce_trade(instrument, quantity, price < before)
        self._feed.chart(instrument, None)

    def _cover(self, bar: Bar | None, since: float, until: float) -> None:
        """The data tells of this span of time: by a bar, or else more finely."""
        self.longest_gap = max(self.longest_gap, since - (self._covered_until or since))
        self._bar, self._covered_until = bar, until
        self._instrument.candles.finest_ms = bar.length_ms if bar else MINUTE_MS

    def _set_last(self, price: Decimal) -> None:
        instrument = self._instrument
        if self._lacks(Mark):
            instrument.mark = price
        if instrument.depth is None:
            self._exchange.centre_book(instrument, price)
        instrument.last = price

    def _set_book(self, event: Event) -> None:
        instrument, old = self._instrument, self._instrument.depth
        if isinstance(event, Change) and self._shift:
            before, first, last = (it + self._shift for it in event.ids)
            event = replace(event, ids=(before, first, last))
        if isinstance(event, Snapshot):
            depth = instrument.depth = Depth({"BUY": dict(event.bids), "SELL": dict(event.asks)})
            # A snapshot can be older than the best prices that have come.
            is_behind = event.update_id + self._shift <= instrument.ticker_id
            depth.top = old.top if old is not None and is_behind else {}
            instrument.depth_id, self._joined = event.update_id + self._shift, False
            for change in self._recent:
                self._change(depth, change)
        elif isinstance(event, Change) and old is not None and old.whole:
            self._recent.append(event)
            if self._change(old, event):
                self._feed.depth(instrument, event.ids, event.bids, event.asks)
        elif isinstance(event, Change):
            self._recent.append(event)
        elif isinstance(event, Ticker) and old is not None and old.whole:
            old.top = {"BUY": event.bid, "SELL": event.ask}
        elif isinstance(event, Ticker):
            top = {"BUY": event.bid, "SELL": event.ask}
            depth = Depth({side: dict([level]) for side, level in top.items()}, top, whole=False)
            self._exchange.replace_book(instrument, depth, instrument.last)

    def _change(self, depth: Depth, change: Change) -> bool:
        """Returns whether it was news."""
        (before, first, last), known = change.ids, self._instrument.depth_id
        if last < known and not self._joined:
            return False
        depth.broken |= before != known and (self._joined or first > known)
        depth.change("BUY", change.bids)
        depth.change("SELL", change.asks)
        self._instrument.depth_id, self._joined = last, True
        return True
