"""One symbol's candles, at every interval. As on Binance, a period with no trade is flat at the last close."""

from __future__ import annotations

import bisect
import calendar
import copy
import time
from dataclasses import dataclass
from decimal import Decimal

from binance_orders.sim._state.records import ZERO

MINUTE_MS, _DAY_MS = 60_000, 86_400_000
_UNITS = {"m": MINUTE_MS, "h": 60 * MINUTE_MS, "d": _DAY_MS, "w": 7 * _DAY_MS, "M": 31 * _DAY_MS}
_NAMES = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "6h", "8h", "12h", "1d", "3d", "1w", "1M")
LENGTHS = {it: int(it[:-1]) * _UNITS[it[-1]] for it in _NAMES}  # a month's is that of the longest
_FIRST_MONDAY_MS = 4 * _DAY_MS
_KEPT = 5_000  # of each interval


@dataclass(slots=True)
class Volume:
    """`value` is in the margin asset. The last two are the part that takers bought."""

    quantity: Decimal = ZERO
    value: Decimal = ZERO
    trades: int = 0
    bought: Decimal = ZERO
    bought_value: Decimal = ZERO

    def add(self, other: Volume) -> None:
        self.quantity += other.quantity
        self.value += other.value
        self.trades += other.trades
        self.bought += other.bought
        self.bought_value += other.bought_value


@dataclass(slots=True)
class Candle:
    """`ends_ms` is when the next one opens."""

    opens_ms: int
    ends_ms: int
    open: Decimal
    high: Decimal
    low: Decimal
    close: Decimal
    volume: Volume

    def row(self) -> list[object]:
        """The candle as `klines` gives it."""
        it = self.volume
        prices = [f"{price:f}" for price in (self.open, self.high, self.low, self.close)]
        totals = [f"{it.quantity:f}", self.ends_ms - 1, f"{it.value:f}", it.trades]
        return [self.opens_ms, *prices, *totals, f"{it.bought:f}", f"{it.bought_value:f}", "0"]


def period(interval: str, ms: int) -> tuple[int, int]:
    """When the candle that holds a moment opens, and when the next does."""
    if interval == "1M":
        year, month = time.gmtime(ms // 1000)[:2]
        opens = calendar.timegm((year, month, 1, 0, 0, 0)) * 1000
        return opens, opens + calendar.monthrange(year, month)[1] * _DAY_MS
    opens = ms - (ms - _FIRST_MONDAY_MS * (interval == "1w")) % LENGTHS[interval]
    return opens, opens + LENGTHS[interval]


class Candles:
    """They begin with the first trade. `finest_ms` is the length of the bars that they are built from, if any."""

    def __init__(self) -> None:
        self.finest_ms = MINUTE_MS
        self._series: dict[str, list[Candle]] = {it: [] for it in LENGTHS}
        self._minute: Candle | None = None  # trades that are yet to be added to each series

    def add(self, ms: int, price: Decimal, volume: Volume | None = None) -> None:
        """A trade; or without a `volume`, a price that the market passed."""
        if self._minute is None or ms >= self._minute.ends_ms:
            self._flush()
            self._minute = Candle(*period("1m", ms), price, price, price, price, Volume())
        minute = self._minute
        minute.high, minute.low, minute.close = max(minute.high, price), min(minute.low, price), price
        if volume is not None:
            minute.volume.add(volume)

    def at(self, interval: str, ms: int) -> Candle | None:
        """The one that holds a moment."""
        self._flush()
        series = self._series[interval]
        if not (count := bisect.bisect_right(series, ms, key=lambda it: it.opens_ms)):
            return None
        if ms < (known := series[count - 1]).ends_ms:
            return known
        return Candle(*period(interval, ms), known.close, known.close, known.close, known.close, Volume())

    def first(self, interval: str, since_ms: int, until_ms: int, most: int) -> list[Candle]:
        """The oldest of those that open within a span."""
        self._flush()
        found, ms = list[Candle](), max([since_ms, *(it.opens_ms for it in self._series[interval][:1])])
        while len(found) < most and ms <= until_ms and (candle := self.at(interval, ms)) is not None:
            found, ms = found + [candle] * (candle.opens_ms >= since_ms), candle.ends_ms
        return found

    def last(self, interval: str, since_ms: int, until_ms: int, most: int) -> list[Candle]:
        """The newest of those that open within a span, oldest first."""
        found = list[Candle]()
        while len(found) < most and (candle := self.at(interval, until_ms)) and candle.opens_ms >= since_ms:
            found.append(candle)
            until_ms = candle.opens_ms - 1
        return found[::-1]

    def _flush(self) -> None:
        minute, self._minute = self._minute, None
        for interval, series in self._series.items() if minute else ():
            assert minute is not None
            if series and minute.opens_ms < (last := series[-1]).ends_ms:
                last.high, last.low, last.close = (
                    max(last.high, minute.high),
                    min(last.low, minute.low),
                    minute.close,
                )
                last.volume.add(minute.volume)
                continue
            prices = minute.open, minute.high, minute.low, minute.close
            series.append(Candle(*period(interval, minute.opens_ms), *prices, copy.copy(minute.volume)))
            if len(series) > _KEPT + _KEPT // 10:
                del series[:-_KEPT]
