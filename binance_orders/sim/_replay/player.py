"""Plays files of market data into the books and the streams."""

from __future__ import annotations

import asyncio
import heapq
import itertools
import logging
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from os import PathLike
from pathlib import Path

from msgspec.structs import replace

from binance_orders.sim._depth import Depth, Level
from binance_orders.sim._exchange import Exchange
from binance_orders.sim._instruments import Instrument, places
from binance_orders.sim._replay.formats import File
from binance_orders.sim._replay.recorded import Change, Event, Mark, Snapshot, Ticker, Trade

_LOOK_AHEAD = 5_000  # events, for the first snapshots, and for what kinds of event there are
_AT_ONCE = 20  # events between turns of the loop


@dataclass(slots=True, frozen=True)
class Replayed:
    """What was played. `seconds` is recorded time. `cut_off` says where a file broke off, if one did."""

    events: int
    seconds: float
    symbols: list[str]
    cut_off: str | None


class Replay:
    """Making one sets the scene: the files' symbols are listed, with the prices and books of their start."""

    def __init__(self, exchange: Exchange, paths: Sequence[str | PathLike[str]], symbol: str | None) -> None:
        self._exchange = exchange
        self._files = [File(Path(it), symbol) for it in paths]
        self._sources = [it.events() for it in self._files]
        self._rest = heapq.merge(*self._sources, key=lambda it: it.time)
        self._start = list(itertools.islice(self._rest, _LOOK_AHEAD))
        self.markets: dict[str, _Market] = {}
        first = next((it.symbol for it in self._start if it.symbol), "")
        self._start = [it if it.symbol else replace(it, symbol=first) for it in self._start]
        for name in dict.fromkeys(it.symbol for it in self._start):
            self._market_of([it for it in self._start if it.symbol == name])

    def close(self) -> None:
        for source in self._sources:
            source.close()

    async def play(self, speed: float, backlog: Callable[[], int]) -> Replayed:
        """At infinite speed it waits only for readers that have a `backlog` of frames."""
        now = asyncio.get_running_loop().time
        began, first, latest, count = now(), self._start[0].time, 0.0, 0
        for count, event in enumerate(itertools.chain(self._start, self._rest), 1):
            latest = max(latest, event.time - first)
            if (wait := began + latest / speed - now()) > 0.0005 or not count % _AT_ONCE:
                await asyncio.sleep(max(0, wait))
                while speed == math.inf and backlog() > 10 * _AT_ONCE:
                    await asyncio.sleep(0.001)
            if (market := self.markets.get(event.symbol) or self._market_of([event])) is not None:
                market.play(event)
        cut_off = "; ".join(it.cut_off for it in self._files if it.cut_off) or None
        if cut_off:
            logging.getLogger("binance_orders.sim").warning("%s", cut_off)
        return Replayed(count, latest, list(self.markets), cut_off)

    def _market_of(self, events: list[Event]) -> _Market | None:
        """Begin a symbol's, if these events give it a price."""
        symbol, levels = events[0].symbol, [level for it in events for level in _priced(it)]
        if not (symbol and levels):
            return None
        listed = self._exchange.engine.instruments
        if is_new := symbol not in listed:
            tick, step = _grid_of(levels)
            size = None if "USD_" not in symbol else 100 if symbol.startswith("BTC") else 10
            listed[symbol] = Instrument(symbol, tick, tick, tick, step, Decimal(0 if size else 5), size)
        listed[symbol].last = listed[symbol].mark = levels[0][0]
        self.markets[symbol] = _Market(self._exchange, listed[symbol], events, is_new=is_new)
        return self.markets[symbol]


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
    return [(event.price, event.quantity)] if isinstance(event, Trade) else []


class _Market:
    """One symbol. What its files lack is made up from what they have."""

    def __init__(
        self, exchange: Exchange, instrument: Instrument, first: list[Event], *, is_new: bool
    ) -> None:
        self._exchange, self._engine, self._feed = exchange, exchange.engine, exchange.feed
        self._instrument = instrument
        self._has = {type(it) for it in first}
        self._recent: deque[Change] = deque(maxlen=2_000)  # a snapshot is older than its place in the file
        self._joined = False
        self._to_sample = _LOOK_AHEAD if is_new else 0  # its first events may be too few to show its grid
        snapshot_id = next((it.update_id for it in first if isinstance(it, Snapshot)), math.inf)
        # Update ids are the recorded ones, unless they would run backwards, as when a file is played again.
        self._shift = instrument.depth_id + 1 if snapshot_id < instrument.depth_id else 0
        instrument.depth = None
        instrument.depth_id += 1  # so that readers of the book until now see a gap
        for kind in (Snapshot, Ticker):
            if (event := next((it for it in first if type(it) is kind), None)) is not None:
                self._set_book(event)

    def play(self, event: Event) -> None:
        instrument, has = self._instrument, self._has
        has.add(type(event))
        if self._to_sample and (levels := _priced(event)):
            self._to_sample, (tick, step) = self._to_sample - 1, _grid_of(levels)
            instrument.tick, instrument.step = min(instrument.tick, tick), min(instrument.step, step)
        if isinstance(event, Trade):
            instrument.trade_id = event.id
            self._set_last(event.price)
            self._feed.trade(instrument, event.quantity, event.buyer_is_maker)
            side = "BUY" if event.buyer_is_maker else "SELL"
            self._engine.pass_by(
                instrument, dict.fromkeys(("BUY", "SELL"), event.price), side, event.quantity
            )
        elif isinstance(event, Mark):
            instrument.mark, instrument.funding_rate = event.price, event.funding_rate
            self._engine.pass_by(instrument, {})
        else:
            self._set_book(event)
            if isinstance(event, Ticker):
                self._feed.ticker(instrument, event.update_id + self._shift)
            self._engine.join_queues(instrument)
            if Trade not in has:
                touches = {side: instrument.touch(side) for side in ("BUY", "SELL")}
                self._set_last(instrument.on_grid(sum(touches.values()) / Decimal(2)))
                self._engine.pass_by(instrument, touches)

    def _set_last(self, price: Decimal) -> None:
        instrument = self._instrument
        if Mark not in self._has:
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
            depth.top = old.top if old is not None else {}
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
