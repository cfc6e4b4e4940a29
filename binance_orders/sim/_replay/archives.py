"""The rows of Binance's public archives: `bookTicker`, `aggTrades`, `klines` and `fundingRate`."""

from __future__ import annotations

import csv
import math
import re

from binance_orders.sim._replay import recorded
from binance_orders.sim._replay.recorded import Bar, Event, Funding, number, seconds
from binance_orders.sim._state.candles import MINUTE_MS, Volume

_TICKERS = (
    "update_id", "best_bid_price", "best_bid_qty", "best_ask_price", "best_ask_qty", "transaction_time", "event_time",
)  # fmt: skip
_TRADES = (
    "agg_trade_id", "price", "quantity", "first_trade_id", "last_trade_id", "transact_time", "is_buyer_maker",
)  # fmt: skip
_BARS = (
    "open_time", "open", "high", "low", "close", "volume", "close_time",
    "quote_volume", "count", "taker_buy_volume", "taker_buy_quote_volume", "ignore",
)  # fmt: skip
_FUNDING = ("calc_time", "funding_interval_hours", "last_funding_rate")
_NEEDED = 7  # of any layout's columns
_FLAGS = {"true": True, "false": False, "1": True, "0": False}
_LONGEST_BAR_MS = 31 * 86_400_000


class Archive:
    """CSV, with a header or none."""

    def __init__(self, symbol: str, *, as_matched: bool) -> None:
        self._symbol = symbol
        self._ticker_time = "transaction_time" if as_matched else "event_time"
        self._delimiter = ""
        self._layout: tuple[str, ...] = ()
        self._columns: tuple[str, ...] = ()

    def parse(self, line: str) -> Event | None:
        delimiter = self._delimiter or max(
            ";\t|,", key=lambda it: min(line.count(it), _NEEDED - 1) or -(it != ",")
        )
        if not self._delimiter and line.count(";") == 2:  # three columns, in which commas are decimal points
            delimiter = ";"
        if '"' in line:
            cells = [
                it.strip() for it in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
        else:
            cells = [it.strip() for it in line.split(delimiter)]
        if not cells[0][:1].isdigit():
            names = tuple(re.sub(r"[\s-]+", "_", it.lower()) for it in cells)
            for layout in (_TICKERS, _TRADES, _BARS, _FUNDING):
                if set(names) >= set(layout[:_NEEDED]):
                    self._layout, self._columns, self._delimiter = layout, names, delimiter
                    return None
            if not self._columns and sum(map(bool, cells)) <= 2:
                return None  # a title
        if not self._columns:
            self._layout = self._columns = _layout_of(cells)
            self._delimiter = delimiter
        if any(cells[len(self._columns) :]):
            raise ValueError(f"it has {len(cells)} columns, not {len(self._columns)}")
        if delimiter == ";":  # where a spreadsheet separates with semicolons, the comma is its decimal point
            cells = [it.replace(",", ".") for it in cells]
        return self._event(dict(zip(self._columns, cells, strict=False)))

    def _event(self, row: dict[str, str]) -> Event | None:
        if self._layout is _TICKERS:
            time = seconds(row[self._ticker_time])
            return recorded.ticker(time, self._symbol, *(row[it] for it in _TICKERS[:5]))
        if self._layout is _BARS:
            return self._bar(row)
        if self._layout is _FUNDING:
            rate, hours = recorded.rate(row["last_funding_rate"]), number(row["funding_interval_hours"] or 8)
            return Funding(seconds(row["calc_time"]), self._symbol, rate, hours)
        if (flag := _FLAGS.get(row["is_buyer_maker"].lower())) is None:
            raise ValueError(f"{row['is_buyer_maker'][:40]!r} is neither true nor false")
        time, trade_id = seconds(row["transact_time"]), recorded.whole(row["agg_trade_id"])
        return recorded.trade(time, self._symbol, trade_id, row["price"], row["quantity"], flag)

    def _bar(self, row: dict[str, str]) -> Bar:
        opens, closes = seconds(row["open_time"]), seconds(row["close_time"])
        first, high, low, last = (number(row[it]) for it in _BARS[1:5])
        if not low <= min(first, last) <= max(first, last) <= high:
            raise ValueError(f"its open and close are not between its low of {low} and its high of {high}")
        length_ms = round(1000 * (closes - opens))
        if not 1000 < length_ms <= _LONGEST_BAR_MS:
            raise ValueError("a candle must last from a minute to a month")
        # Only the columns that its header names are expected of a row, so that a line that is cut off shows.
        quantity, value, count, bought, bought_value = (
            row[it] if it in self._columns else "0" for it in (_BARS[5], *_BARS[7:11])
        )
        volume = Volume(
            number(quantity, zero=True),
            number(value, zero=True),
            int(number(count, zero=True)),
            number(bought, zero=True),
            number(bought_value, zero=True),
        )
        whole_ms = math.ceil(length_ms / MINUTE_MS) * MINUTE_MS
        return Bar(opens, self._symbol, whole_ms, first, high, low, last, volume)


def _layout_of(cells: list[str]) -> tuple[str, ...]:
    """The columns of a file with no header, by its first row."""
    count = max((index for index, it in enumerate(cells, 1) if it), default=0)
    if cells[0].isdigit():
        if count == len(_FUNDING):
            return _FUNDING
        if count in (len(_BARS) - 1, len(_BARS)):
            return _BARS
        if count == _NEEDED:
            return _TICKERS if cells[6].isdigit() and cells[6][1:] else _TRADES
    layouts = " or ".join(map(",".join, (_TICKERS, _TRADES, _BARS, _FUNDING)))
    raise ValueError(f"expected the columns {layouts}")
