"""Reads recordings, and Binance's `bookTicker` and `aggTrades` archives, a line at a time."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
from collections.abc import Generator
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from binance_orders.errors import ConfigurationError
from binance_orders.sim._depth import Level
from binance_orders.sim._replay.lines import Lines
from binance_orders.sim._replay.ordering import in_order
from binance_orders.sim._replay.recorded import Change, Event, Mark, Snapshot, Ticker, Trade, number, seconds

_TICKERS = [
    "update_id",
    "best_bid_price",
    "best_bid_qty",
    "best_ask_price",
    "best_ask_qty",
    "transaction_time",
    "event_time",
]
_TRADES = [
    "agg_trade_id",
    "price",
    "quantity",
    "first_trade_id",
    "last_trade_id",
    "transact_time",
    "is_buyer_maker",
]
_MOST_SKIPPED, _MOST_SKIPPED_LINES, _DEEPEST = 16_000_000, 100_000, 200
_BAD_LINE = (ValueError, LookupError, TypeError, ArithmeticError, AttributeError, csv.Error)
_FLAGS = {"true": True, "false": False, "1": True, "0": False}
_ARCHIVE_NAME = re.compile(r"(\w+)-(?:bookTicker|aggTrades)", re.IGNORECASE)


class File:
    """One file's events. Once they have all been read, `cut_off` says where it broke off, if it did."""

    def __init__(self, path: Path, symbol: str | None) -> None:
        self.cut_off: str | None = None
        self._lines = Lines(path)
        self._symbol = symbol
        self._format: _Recording | _Archive | None = None

    def events(self) -> Generator[Event, None, None]:
        """A recording's as they were received, and an archive's by time."""
        with contextlib.closing(self._numbered()) as rest:
            numbered = itertools.chain([next(rest)], rest)
            if isinstance(self._format, _Archive):
                yield from in_order(self._lines.path, numbered)
            else:
                yield from (event for _, event in numbered)

    def _numbered(self) -> Generator[tuple[int, Event], None, None]:
        path, whole, latest, skipped, rest = self._lines.path, 0, 0, 0, ""
        with contextlib.closing(self._lines.read()) as lines:
            for index, line in enumerate(lines, 1):
                try:
                    event, whole = self._parse(line.strip()), index
                except ConfigurationError:
                    raise
                except _BAD_LINE as error:
                    cause = f"it lacks {error}" if isinstance(error, KeyError) else error
                    if line.endswith("\n") or not latest:
                        raise ConfigurationError(f"{path}, line {index}: {cause}") from None
                    self._lines.cut_off, rest = True, f"; line {index} has no end, and {cause}"
                    break
                if event is not None:
                    latest, skipped = index, 0
                    yield index, event
                elif (skipped := skipped + len(line)) > _MOST_SKIPPED or index - latest > _MOST_SKIPPED_LINES:
                    raise ConfigurationError(
                        f"{path} has no market data from line {latest + 1} to {index}; the limit is "
                        f"{_MOST_SKIPPED_LINES:,} lines in a row, or {_MOST_SKIPPED:,} characters"
                    )
        if not latest:
            raise ConfigurationError(f"{path} holds no market data")
        if self._lines.cut_off:
            self.cut_off = f"{path} is cut off after line {whole}{rest}"

    def _parse(self, text: str) -> Event | None:
        if not text.strip(',;" \t\x1a') or text.startswith(("#", "sep=")):
            return None
        self._format = self._format or (_Recording() if "{" in text else self._archive())
        return self._format.parse(text)

    def _archive(self) -> _Archive:
        named = _ARCHIVE_NAME.search(self._lines.path.name) or _ARCHIVE_NAME.search(self._lines.name)
        if not (symbol := self._symbol or (named and named[1])):
            raise ConfigurationError(
                f"{self._lines.path} is no recording, and its name is not an archive's, "
                "such as BTCUSDT-aggTrades-2024-08-08.zip; if it is an archive, give its symbol"
            )
        return _Archive(symbol.strip().upper())


class _Recording:
    """The time of receipt in nanoseconds, a space, and a message."""

    def __init__(self) -> None:
        self._symbol = ""  # of the last depth event, since USD-M's snapshot does not name its own

    def parse(self, line: str) -> Event | None:
        stamp, _, text = line.partition(" ")
        time, message = seconds(stamp), _decode(text)
        it = message.get("data", message)
        kind = it.get("e") if isinstance(it, dict) else None
        if kind == "bookTicker":
            return _ticker(time, it["s"].upper(), it["u"], it["b"], it["B"], it["a"], it["A"])
        if kind == "depthUpdate":
            self._symbol, ids = it["s"].upper(), (int(it["pu"]), int(it["U"]), int(it["u"]))
            return Change(time, self._symbol, ids, _levels(it["b"]), _levels(it["a"]))
        if kind == "aggTrade" or (kind == "trade" and it.get("X", "MARKET") == "MARKET"):
            trade_id = int(it["a" if kind == "aggTrade" else "t"])
            return _trade(time, it["s"].upper(), trade_id, it["p"], it["q"], it["m"] is True)
        if kind == "markPriceUpdate":
            return Mark(time, it["s"].upper(), number(it["p"]), _rate(it.get("r") or 0))
        if "lastUpdateId" in message:
            symbol = message.get("symbol", self._symbol).upper()
            return Snapshot(time, symbol, int(it["lastUpdateId"]), _levels(it["bids"]), _levels(it["asks"]))
        return None


class _Archive:
    """Without a header, the columns are in Binance's order."""

    def __init__(self, symbol: str) -> None:
        self._symbol = symbol
        self._delimiter = ""
        self._columns: list[str] = []

    def parse(self, line: str) -> Event | None:
        delimiter = self._delimiter or max(";\t|,", key=lambda it: min(line.count(it), len(_TRADES) - 1))
        cells = [it.strip() for it in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        if not cells[0][:1].isdigit():
            names = [re.sub(r"[\s-]+", "_", it.lower()) for it in cells]
            if set(names) >= set(_TICKERS) or set(names) >= set(_TRADES):
                self._columns, self._delimiter = names, delimiter
                return None
            if not self._columns and sum(map(bool, cells)) <= 2:
                return None  # a title
        if not self._columns:
            if len(cells) < len(_TRADES) or any(cells[len(_TRADES) :]) or not cells[0].isdigit():
                raise ValueError(f"expected the columns {','.join(_TICKERS)} or {','.join(_TRADES)}")
            self._columns, self._delimiter = (
                _TICKERS if cells[6].isdigit() and cells[6][1:] else _TRADES,
                delimiter,
            )
        if any(cells[len(self._columns) :]):
            raise ValueError(f"it has {len(cells)} columns, not {len(self._columns)}")
        if delimiter == ";":  # where a spreadsheet separates with semicolons, the comma is its decimal point
            cells = [it.replace(",", ".") for it in cells]
        return self._event(dict(zip(self._columns, cells, strict=False)))

    def _event(self, row: dict[str, str]) -> Event | None:
        if "best_bid_price" in self._columns:
            return _ticker(seconds(row["event_time"]), self._symbol, *(row[it] for it in _TICKERS[:5]))
        if (flag := _FLAGS.get(row["is_buyer_maker"].lower())) is None:
            raise ValueError(f"{row['is_buyer_maker'][:40]!r} is neither true nor false")
        time, trade_id = seconds(row["transact_time"]), _id(row["agg_trade_id"])
        return _trade(time, self._symbol, trade_id, row["price"], row["quantity"], flag)


def _decode(text: str) -> Any:
    if text.count("[") + text.count("{") > _DEEPEST:
        steps = (1 if it[0] in "[{" else -1 for it in re.finditer(r"[][{}]", text))
        if any(it > _DEEPEST for it in itertools.accumulate(steps)):
            raise ValueError(f"it is nested too deeply; the limit is {_DEEPEST} levels")
    return msgspec.json.decode(text)


def _trade(time: float, symbol: str, trade_id: int, *fields: Any) -> Trade | None:
    """`None` for a quantity of 0, at which nothing traded."""
    price, quantity, buyer_is_maker = fields
    size = number(quantity, zero=True)
    return Trade(time, symbol, trade_id, number(price), size, buyer_is_maker) if size else None


def _ticker(time: float, symbol: str, *fields: Any) -> Ticker | None:
    """`None` if a side of the book is empty, which a price of 0 stands for."""
    update_id, bid, bids, ask, asks = fields
    if not (number(bid, zero=True) and number(ask, zero=True)):
        return None
    return Ticker(time, symbol, _id(update_id), *_levels([(bid, bids), (ask, asks)]))


def _rate(text: object) -> Decimal:
    digits = str(text).removeprefix("-")
    return number(digits, zero=True).copy_sign(Decimal(1 if digits == str(text) else -1))


def _id(text: object) -> int:
    if not str(text).isdigit():
        raise ValueError(f"{str(text)[:40]!r} is not an id")
    return int(str(text))


def _levels(rows: list[Any]) -> list[Level]:
    return [(number(price), number(quantity, zero=True)) for price, quantity in rows]
