"""The market streams: who has subscribed to what, and the events' forms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import partial

import msgspec

from binance_orders import _host
from binance_orders.sim._state.candles import LENGTHS, Volume, period
from binance_orders.sim._state.clock import ExchangeClock
from binance_orders.sim._state.depth import Level
from binance_orders.sim._state.records import ZERO, Stats
from binance_orders.sim._state.render import Json
from binance_orders.sim._state.symbols import Instrument

_KINDS = {  # a stream's suffix: its kind, and its route on USD-M
    "bookTicker": ("bookTicker", "/public"),
    **{f"depth{pace}": ("depthUpdate", "/public") for pace in ("", "@0ms", "@100ms", "@250ms", "@500ms")},
    "trade": ("trade", "/public"),
    "aggTrade": ("aggTrade", "/market"),
    "markPrice": ("markPriceUpdate", "/market"),
    "markPrice@1s": ("markPriceUpdate", "/market"),
    **{f"kline_{it}": (f"kline_{it}", "/market") for it in LENGTHS},
}
_CANDLE_EVERY_MS, _CLOSE_TOLD_AFTER = 250, 0.001
_FUNDING_EVERY_MS = 8 * 3_600_000

Send = Callable[[str, bytes], None]  # a stream's name, and an event


class Feed:
    """Each change goes out as it happens, whatever pace a stream's name asks for. Marks go each second.

    In a backtest without faults, a mark is sent only if one has moved, and a candle only once it has closed.
    """

    def __init__(
        self,
        clock: ExchangeClock,
        stats: Stats,
        instruments: dict[str, Instrument],
        set_timer: Callable[[object, float | None, Callable[[], None]], None],
    ) -> None:
        self._clock = clock
        self._stats = stats
        self._instruments = instruments
        self._set_timer = set_timer
        self._readers: defaultdict[tuple[str, str, str], dict[tuple[str, Send], None]] = defaultdict(dict)
        self._marks_due = False  # within a second
        self._is_calm = _host.current.get().calm > 1
        # When each interval was last sent.
        self._charted: defaultdict[str, dict[str, int]] = defaultdict(dict)

    def subscribe(self, route: str, stream: str, send: Send, *, wanted: bool) -> None:
        """Add a reader, or take it off. A stream that is unknown, or on the wrong route, is silent."""
        name, _, suffix = stream.partition("@")
        kind, home = _KINDS.get(suffix, ("", None))
        if kind and route in (home, "") and name == name.lower():
            readers = self._readers["fapi" if route else "dapi", name.upper(), kind]
            readers.pop((stream, send), None)
            if not wanted:
                return
            readers[stream, send] = None
            if kind == "markPriceUpdate":
                self._send_marks_soon()
            elif (interval := kind.partition("kline_")[2]) and interval not in self._charted[name.upper()]:
                self._charted[name.upper()][interval] = 0
                self._await_close(name.upper(), interval)

    def wants_depth(self, instrument: Instrument) -> bool:
        return self._is_read(instrument, "depthUpdate")

    def ticker(self, instrument: Instrument, update_id: int) -> None:
        instrument.ticker_id = update_id
        if not self._is_read(instrument, "bookTicker"):
            return
        (bid, bids), (ask, asks) = instrument.best("BUY"), instrument.best("SELL")
        fields = {"u": update_id, "b": f"{bid:f}", "B": f"{bids:f}", "a": f"{ask:f}", "A": f"{asks:f}"}
        self._send(instrument, "bookTicker", fields)

    def depth(
        self, instrument: Instrument, ids: tuple[int, int, int], bids: Sequence[Level], asks: Sequence[Level]
    ) -> None:
        """`ids` are the last of the event before, and this one's first and last."""
        instrument.depth_id = ids[2]
        if self.wants_depth(instrument):
            fields = {"U": ids[1], "u": ids[2], "pu": ids[0], "b": as_text(bids), "a": as_text(asks)}
            self._send(instrument, "depthUpdate", fields)

    def trade(self, instrument: Instrument, quantity: Decimal, buyer_is_maker: bool) -> None:
        """Publish a trade at the last price, under the instrument's `trade_id`."""
        value = round(instrument.value(quantity, instrument.last), 8)
        bought = (ZERO, ZERO) if buyer_is_maker else (quantity, value)
        self.announce_trade(instrument, quantity, buyer_is_maker)
        self.chart(instrument, Volume(quantity, value, 1, *bought))

    def announce_trade(self, instrument: Instrument, quantity: Decimal, buyer_is_maker: bool) -> None:
        """Tell the streams of trades, and leave the candles as they are."""
        instrument.traded_ms, number = self._clock.ms(), instrument.trade_id
        if self._is_read(instrument, "aggTrade") or self._is_read(instrument, "trade"):
            fields = {"p": f"{instrument.last:f}", "q": f"{quantity:f}", "m": buyer_is_maker}
            self._send(instrument, "aggTrade", fields | {"a": number, "f": number, "l": number})
            self._send(instrument, "trade", fields | {"t": number, "X": "MARKET"})

    def chart(self, instrument: Instrument, volume: Volume | None) -> None:
        """Add the last price to the candles."""
        now, sent = self._clock.ms(), self._charted.get(instrument.symbol)
        instrument.candles.add(now, instrument.last, volume)
        for interval in sent if sent and not self._is_calm else ():
            assert sent is not None
            # None goes between the end of a candle and the event that closes it.
            if now >= sent[interval] + _CANDLE_EVERY_MS and now > period(interval, now)[0] + _CANDLE_EVERY_MS:
                sent[interval] = now
                self._send_candle(instrument, interval, now, closed=False)

    def mark_moved(self) -> None:
        if self._is_calm and not self._marks_due and self._has_mark_readers():
            self._send_marks_soon()

    def stop(self) -> None:
        """The timers have been stopped."""
        self._marks_due = False
        self._charted.clear()

    def _await_close(self, symbol: str, interval: str) -> None:
        ends_ms = period(interval, self._clock.ms())[1]
        wait = ends_ms / 1000 + _CLOSE_TOLD_AFTER - self._clock.seconds()
        self._set_timer(("candle", symbol, interval), wait, partial(self._close, symbol, interval, ends_ms))

    def _close(self, symbol: str, interval: str, ends_ms: int) -> None:
        if not any(self._readers.get((it, symbol, f"kline_{interval}")) for it in ("fapi", "dapi")):
            del self._charted[symbol][interval]
            return
        if symbol in self._instruments and self._clock.ms() >= ends_ms:  # unless the clock was stepped back
            self._send_candle(self._instruments[symbol], interval, ends_ms - 1, closed=True)
        self._await_close(symbol, interval)

    def _send_candle(self, instrument: Instrument, interval: str, ms: int, *, closed: bool) -> None:
        if (candle := instrument.candles.at(interval, ms)) is not None:
            fields = dict(zip("tohlcvTqnVQB", candle.row(), strict=True))
            fields |= {"s": instrument.symbol, "i": interval, "x": closed}
            self._send(instrument, f"kline_{interval}", {"e": "kline", "k": fields})

    def _has_mark_readers(self) -> bool:
        return any(readers for key, readers in self._readers.items() if key[2] == "markPriceUpdate")

    def _send_marks_soon(self) -> None:
        if not self._marks_due:
            self._marks_due = True
            self._set_timer("marks", 1 - self._clock.seconds() % 1, self._send_marks)

    def _send_marks(self) -> None:
        is_read, now = self._has_mark_readers(), self._clock.ms()
        self._marks_due = is_read and not self._is_calm
        self._set_timer("marks", _host.routine(1.0) if is_read else None, self._send_marks)
        for it in self._instruments.values():
            if self._is_read(it, "markPriceUpdate"):
                funding = {"r": f"{it.funding_rate:f}", "T": next_funding(it, now)}
                self._send(it, "markPriceUpdate", dict.fromkeys("piP", f"{it.mark:f}") | funding)

    def _is_read(self, instrument: Instrument, kind: str) -> bool:
        return bool(self._readers.get((instrument.market, instrument.symbol, kind)))

    def _send(self, instrument: Instrument, kind: str, fields: Json) -> None:
        if (
            readers := self._readers.get((instrument.market, instrument.symbol, kind))
        ) and not instrument.has_ended:
            now = self._clock.ms()
            head = {"e": kind, "E": now, "T": now, "s": instrument.symbol, "ps": instrument.pair}
            event = msgspec.json.encode(head | fields)
            self._stats.market_events += len(readers)
            for stream, send in list(readers):
                send(stream, event)


def next_funding(instrument: Instrument, now_ms: int) -> int:
    """When funding is next due."""
    if instrument.next_funding_ms > now_ms:
        return instrument.next_funding_ms
    return (now_ms // _FUNDING_EVERY_MS + 1) * _FUNDING_EVERY_MS


def as_text(levels: Sequence[Level]) -> list[tuple[str, str]]:
    return [(f"{price:f}", f"{quantity:f}") for price, quantity in levels]
