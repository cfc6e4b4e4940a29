"""Merges files of market data by time, and plays them at a speed."""

from __future__ import annotations

import asyncio
import heapq
import itertools
import logging
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from msgspec.structs import replace

from binance_orders.errors import ConfigurationError
from binance_orders.sim._replay.files import File
from binance_orders.sim._replay.market import LOOK_AHEAD, Market
from binance_orders.sim._replay.recorded import Event, Funding, Trade
from binance_orders.sim._state.exchange import Exchange

_AT_ONCE = 20  # events between turns of the loop
_MOST_UNREAD = 1 << 16
_SLACK = 60.0  # by which a file may begin before its first lines, and a symbol after the others


@dataclass(slots=True, frozen=True)
class Replayed:
    """What was played. `seconds` is recorded time. `cut_off` says where a file broke off, if one did."""

    events: int
    seconds: float
    symbols: list[str]
    cut_off: str | None


class Replay:
    """Making one sets the scene: the files' symbols are listed, with the prices and books of their start.

    With `as_matched`, events have the exchange's own times, and a symbol cannot be traded before its first.
    """

    def __init__(
        self,
        exchange: Exchange,
        paths: Sequence[str | PathLike[str]],
        symbol: str | None,
        *,
        as_matched: bool = False,
    ) -> None:
        self._exchange = exchange
        self._files = [File(Path(it), symbol, as_matched=as_matched) for it in paths]
        self.markets: dict[str, Market] = {}
        self.on_progress: Callable[[], None] | None = None
        self._sources: list[Generator[Event, None, None]] = []
        later: dict[str, list[Event]] = {}  # each symbol's earliest opening
        for file in self._files:
            opening = file.opening() if len(paths) > 1 else []
            self._sources.append(_when_due(file, opening[0].time - _SLACK if opening else -math.inf))
            for name in dict.fromkeys(it.symbol for it in opening if it.symbol and type(it) is not Funding):
                own = [it for it in opening if it.symbol == name]
                later[name] = min(later.get(name, own), own, key=lambda it: it[0].time)
        try:
            merged = heapq.merge(*self._sources, key=lambda it: (it.time, type(it) is not Trade, it.symbol))
            self._rest = _while_priced(merged)
            self._start = list(itertools.islice(self._rest, LOOK_AHEAD))
            if not self._start:
                raise ConfigurationError("the files hold funding rates, and no prices")
        except BaseException:
            self.close()
            raise
        self.begins = self._start[0].time
        first = next((it.symbol for it in self._start if it.symbol), "")
        self._start = [it if it.symbol else replace(it, symbol=first) for it in self._start]
        for name in dict.fromkeys([*(it.symbol for it in self._start), *later]):
            events = [it for it in self._start if it.symbol == name and type(it) is not Funding] or later.get(
                name
            )
            market = self._market_of(events) if events else None
            if events and market and as_matched and events[0].time > self.begins + _SLACK:
                market.wait_for_data()

    def close(self) -> None:
        for source in self._sources:
            source.close()

    @property
    def cut_off(self) -> str | None:
        """Where files have been found to break off."""
        return "; ".join(it.cut_off for it in self._files if it.cut_off) or None

    def fraction_played(self) -> float:
        """The fraction of the files' bytes that has been played."""
        sizes = [it.lines.path.stat().st_size if it.lines.path.exists() else 0 for it in self._files]
        return min(1.0, sum(it.bytes_played for it in self._files) / (sum(sizes) or 1))

    async def play(self, speed: float, backlog: Callable[[], int]) -> Replayed:
        """At infinite speed it waits only for readers that have a `backlog` of bytes."""
        loop = asyncio.get_running_loop()
        ended: asyncio.Future[Replayed] = loop.create_future()
        steps = self._steps(speed, backlog, loop.time)

        def step() -> None:  # on timers, since a sleep would take two turns of the loop for each event
            try:
                if not ended.done():
                    loop.call_at(next(steps), step)
            except StopIteration as end:
                ended.set_result(end.value)
            except Exception as error:
                ended.set_exception(error)

        step()
        return await ended

    def _steps(
        self, speed: float, backlog: Callable[[], int], now: Callable[[], float]
    ) -> Generator[float, None, Replayed]:
        """Plays the events, and yields each time until which it must wait."""
        began, latest, count, played = now(), 0.0, 0, 0
        events, self._start = itertools.chain(self._start, self._rest), []
        for count, event in enumerate(events, 1):
            latest = max(latest, event.time - self.begins)
            if (due := began + latest / speed) > now() + 0.0005 or count > played + _AT_ONCE:
                yield due if due > now() + 0.0005 else now()
                played = count
                while speed == math.inf and backlog() > _MOST_UNREAD:
                    yield now() + 0.001
                if self.on_progress is not None:
                    self.on_progress()
            if (market := self.markets.get(event.symbol) or self._market_of([event])) is not None:
                market.play(event)
        if cut_off := self.cut_off:
            logging.getLogger("binance_orders.sim").warning("%s", cut_off)
        return Replayed(count, latest, list(self.markets), cut_off)

    def _market_of(self, events: list[Event]) -> Market | None:
        if (market := Market.of(self._exchange, events)) is not None:
            self.markets[events[0].symbol] = market
        return market


def _when_due(file: File, time: float) -> Generator[Event, None, None]:
    """A bare event comes first, so that of a year of daily files, only the present ones are open."""
    yield Event(time, "")
    yield from file.events()


def _while_priced(events: Iterable[Event]) -> Iterator[Event]:
    """Without the bare events, or funding from before the first price or after the last."""
    waiting: list[Event] | None = None
    for event in events:
        if type(event) is Funding:
            waiting = waiting if waiting is None else [*waiting[-LOOK_AHEAD:], event]
        elif type(event) is not Event:
            yield from waiting or ()
            waiting = []
            yield event
