"""What every market stream has in common: its life, and saying so when it is dead or late."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import partial
from itertools import chain
from typing import ClassVar, Self

import msgspec

from binance_orders._market.hub import Hub
from binance_orders._market.watch import Watch
from binance_orders._model.hooks import fire, log
from binance_orders._model.market import MarkPrice
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.tasks import all_of
from binance_orders.errors import ConfigurationError, OrderError

_LATE = 2.0
_CHECK_WITHIN, _ECHO_WITHIN = 2.0, 1.0


class Market(msgspec.Struct, frozen=True):
    """What a subscription needs of its client."""

    session: Session
    rulebook: Rulebook
    hub: Hub
    watch: Watch
    marks: list[Callable[[str], MarkPrice | None]] = []  # one for each stream of marks that is open

    def mark(self, symbol: str) -> Decimal | None:
        """A symbol's mark price, if a stream has a live one."""
        return next((it.mark_price for latest in self.marks if (it := latest(symbol))), None)


class Subscription:
    """Some symbols' events of one kind."""

    _ROUTE: ClassVar[str]
    _SUFFIX: ClassVar[str]

    def __init__(
        self, market: Market, symbols: list[str], on_status: Callable[[str | None], object] | None
    ) -> None:
        self._market = market
        self._clock = market.session.clock
        self._symbols = {f"{it.lower()}@{self._SUFFIX}": it for it in symbols}  # by stream
        self._on_status = on_status
        self._down = dict.fromkeys(self._symbols, "it is not connected")
        self._late: str | None = None
        self._mute: dict[str, str] = {}  # by symbol; a new connection alone does not clear it
        self._told: str | None = None
        self._heard_at = dict.fromkeys(symbols, 0.0)
        self._entered = self._open = self._started = False
        self._news = asyncio.Event()

    @property
    def problem(self) -> str | None:
        """Why the feed cannot be relied on, or `None` if it can."""
        return (
            next(chain(self._down.values(), self._mute.values()), self._late)
            if self._open
            else "it is not open"
        )

    @property
    def live(self) -> bool:
        """False while the feed is down, runs over 2 s late, or has stopped carrying what the exchange has."""
        return self._open and not (self._down or self._mute or self._late)

    async def __aenter__(self) -> Self:
        self._market.session.check_loop()
        if self._entered:
            raise ConfigurationError("a stream can be entered once; ask the client for another")
        self._entered, market = True, self._market
        await market.rulebook.require(self._symbols.values())  # an unlisted symbol's stream is silent
        try:
            handlers = {stream: partial(self._on_event, symbol) for stream, symbol in self._symbols.items()}
            await market.hub.subscribe(self, self._ROUTE, dict(handlers))
            self._open = True
            market.watch.add(self._check_all, list(self._symbols.values()))
            await self._start()
            self._started = True
            self._tell()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._on_close()
        await self._market.hub.unsubscribe(self)
        await self._market.watch.remove(self._check_all)

    # For each kind to fill in

    def _on_event(self, symbol: str, data: msgspec.Raw) -> None:
        raise NotImplementedError

    def _on_gap(self, symbol: str, reason: str) -> None:
        """Events of a symbol may be missing."""

    async def _start(self) -> None:
        """Events flow. Do what entering still needs."""

    async def _is_behind(self, symbols: list[str]) -> bool | None:
        """After a quiet spell: whether the exchange has an event that has not come, or `None` if it cannot yet tell."""
        raise NotImplementedError

    async def _fill_in(self) -> None:
        """Read what a quiet stream will not bring."""

    # The hub calls these

    def _on_connection(self, problem: str | None, streams: Iterable[str]) -> None:
        """The connection that carries these streams is up, or down for this reason."""
        for stream in streams:
            if problem is None:
                self._down.pop(stream, None)
            else:
                self._down[stream] = problem
                self._on_gap(self._symbols[stream], problem)
        self._tell()

    def _on_unreadable(self, stream: str | None) -> None:
        """An event could not be read."""
        for symbol in self._symbols.values() if stream is None else [self._symbols[stream]]:
            self._on_gap(symbol, "an event could not be read")

    def _on_close(self) -> None:
        """No more will come."""
        self._open = False
        self._news.set()

    # Health

    def _age(self, symbol: str, event_ms: int) -> float:
        """Of an event that has just come."""
        clock = self._clock
        now = self._heard_at[symbol] = clock.now()
        age = now + clock.offset - event_ms / 1000
        if (age > _LATE) is (self._late is None) or symbol in self._mute:
            self._late = f"it runs {age:.1f} s late" if age > _LATE else None
            self._unmute(next((it for it in self._by_connection() if symbol in it), []))
        return age if age > 0 else 0.0

    def _age_now(self, event_ms: int | None) -> float:
        return max(0.0, (self._clock.ms() - (event_ms or 0)) / 1000)

    def _tell(self) -> None:
        problem = self.problem
        if self._open and self._started and (problem is None) != (self._told is None):
            self._told = problem
            log.warning(
                "the %s feed %s", self._SUFFIX, "is live again" if problem is None else f"is stale: {problem}"
            )
            fire(self._on_status, problem)
        self._news.set()

    def _by_connection(self) -> list[list[str]]:
        return [[self._symbols[it] for it in each] for each in self._market.hub.by_connection(self._symbols)]

    def _unmute(self, symbols: list[str]) -> None:
        for symbol in symbols:
            self._mute.pop(symbol, None)
        self._tell()

    async def _check_all(self, since: float) -> None:
        """A connection can answer pings and carry nothing. When one is quiet, ask the exchange whether it should be."""
        if not self._down:
            await all_of(*(self._check(it, since) for it in self._by_connection()))
            with contextlib.suppress(OrderError):
                await self._fill_in()

    async def _check(self, symbols: list[str], since: float) -> None:
        def is_quiet() -> bool:
            return self._open and not self._down and all(self._heard_at[it] <= since for it in symbols)

        if not is_quiet():
            return
        try:
            async with asyncio.timeout(_CHECK_WITHIN):
                behind = await self._is_behind(symbols)
        except (OrderError, TimeoutError):
            if is_quiet():
                self._mute |= dict.fromkeys(symbols, "it is quiet, and the exchange could not be asked why")
                self._tell()
            return
        await asyncio.sleep(_ECHO_WITHIN if behind else 0)
        if behind and is_quiet():
            self._mute |= dict.fromkeys(symbols, reason := "it has carried nothing of what the exchange has")
            self._market.hub.reconnect(f"{symbols[0].lower()}@{self._SUFFIX}", reason)
            self._tell()
        elif behind is False and is_quiet():
            self._late = None  # it has caught up
            self._unmute(symbols)

    async def _wait_for_news(self) -> None:
        if not self._entered:
            raise ConfigurationError("enter the stream first, with `async with`")
        if not self._open:
            raise StopAsyncIteration
        self._news.clear()
        await self._news.wait()
