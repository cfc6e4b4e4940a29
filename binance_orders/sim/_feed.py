"""The market streams: who has subscribed to what, and the events' forms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from decimal import Decimal

import msgspec

from binance_orders.sim._clock import ExchangeClock
from binance_orders.sim._depth import Level
from binance_orders.sim._instruments import Instrument
from binance_orders.sim._records import Stats
from binance_orders.sim._render import Json

_KINDS = {  # a stream's suffix: its kind, and its route on USD-M
    "bookTicker": ("bookTicker", "/public"),
    **{f"depth{pace}": ("depthUpdate", "/public") for pace in ("", "@0ms", "@100ms", "@250ms", "@500ms")},
    "trade": ("trade", "/public"),
    "aggTrade": ("aggTrade", "/market"),
    "markPrice": ("markPriceUpdate", "/market"),
    "markPrice@1s": ("markPriceUpdate", "/market"),
}
_FUNDING_EVERY_MS = 8 * 3_600_000

Send = Callable[[str, bytes], None]  # a stream's name, and an event


class Feed:
    """Each change goes out as it happens, whatever pace a stream's name asks for. Marks go each second."""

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
        self._readers: defaultdict[tuple[str, str, str], set[tuple[str, Send]]] = defaultdict(set)
        self._marking = False

    def subscribe(self, route: str, stream: str, send: Send, *, wanted: bool) -> None:
        """Add a reader, or take it off. A stream that is unknown, or on the wrong route, is silent."""
        name, _, suffix = stream.partition("@")
        kind, home = _KINDS.get(suffix, ("", None))
        if kind and route in (home, "") and name == name.lower():
            readers = self._readers["fapi" if route else "dapi", name.upper(), kind]
            (readers.add if wanted else readers.discard)((stream, send))
            if kind == "markPriceUpdate" and not self._marking:
                self._marking = True
                self._set_timer("marks", 1 - self._clock.seconds() % 1, self._send_marks)

    def wants_depth(self, instrument: Instrument) -> bool:
        return bool(self._readers.get((instrument.market, instrument.symbol, "depthUpdate")))

    def ticker(self, instrument: Instrument, update_id: int) -> None:
        instrument.ticker_id = update_id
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
        """One at the last price, under the instrument's `trade_id`."""
        instrument.traded_ms = self._clock.ms()
        number = instrument.trade_id
        fields = {"p": f"{instrument.last:f}", "q": f"{quantity:f}", "m": buyer_is_maker}
        self._send(instrument, "aggTrade", fields | {"a": number, "f": number, "l": number})
        self._send(instrument, "trade", fields | {"t": number, "X": "MARKET"})

    def stop(self) -> None:
        """The timers have been stopped."""
        self._marking = False

    def _send_marks(self) -> None:
        self._marking = any(readers for key, readers in self._readers.items() if key[2] == "markPriceUpdate")
        self._set_timer("marks", 1.0 if self._marking else None, self._send_marks)
        funding_at = next_funding(self._clock.ms())
        for it in self._instruments.values():
            prices = dict.fromkeys("piP", f"{it.mark:f}")
            self._send(it, "markPriceUpdate", prices | {"r": f"{it.funding_rate:f}", "T": funding_at})

    def _send(self, instrument: Instrument, kind: str, fields: Json) -> None:
        if (
            readers := self._readers.get((instrument.market, instrument.symbol, kind))
        ) and not instrument.has_ended:
            now = self._clock.ms()
            head = {"e": kind, "E": now, "T": now, "s": instrument.symbol, "ps": instrument.pair}
            event = msgspec.json.encode(head | fields)
            self._stats.market_events += len(readers)
            for stream, send in readers:
                send(stream, event)


def next_funding(now_ms: int) -> int:
    """When funding is next due."""
    return (now_ms // _FUNDING_EVERY_MS + 1) * _FUNDING_EVERY_MS


def as_text(levels: Sequence[Level]) -> list[tuple[str, str]]:
    return [(f"{price:f}", f"{quantity:f}") for price, quantity in levels]
