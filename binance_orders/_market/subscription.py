"""What every market stream has in common: its life, and saying so when it is dead or late."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import partial
from typing import ClassVar, Self

import msgspec

from binance_orders._market.hub import Hub
from binance_orders._model.hooks import fire, log
from binance_orders._model.market import MarkPrice
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders._session.tasks import stop
from binance_orders.errors import ConfigurationError, OrderError

_LATE = 2.0
_CHECK_AFTER, _ECHO_WITHIN = 3.0, 1.0


class Market(msgspec.Struct, frozen=True):
    """What a subscription needs of its client."""

    session: Session
    rulebook: Rulebook
    hub: Hub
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
        self._trouble: str | None = None  # with a connection that is up
        self._told: str | None = None
        self._heard_at = 0.0
        self._entered = self._open = False
        self._news = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def problem(self) -> str | None:
        """Why the feed cannot be relied on, or `None` if it can."""
        return next(iter(self._down.values()), self._trouble) if self._open else "it is not open"

    @property
    def live(self) -> bool:
        """False while the feed is down, runs over 2 s late, or has stopped carrying what the exchange has."""
        return self._open and not self._down and self._trouble is None

    async def __aenter__(self) -> Self:
        if self._entered:
            raise ConfigurationError("a stream can be entered once; ask the client for another")
        self._entered, market = True, self._market
        await market.rulebook.require(
            self._symbols.values()
        )  # the stream of a symbol that is not listed is silent
        try:
            handlers = {stream: partial(self._on_event, symbol) for stream, symbol in self._symbols.items()}
            await market.hub.subscribe(self, self._ROUTE, dict(handlers))
            self._open, self._task = True, market.session.tasks.spawn(self._watch())
            await self._start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._on_close()
        await self._market.hub.unsubscribe(self)
        await stop(self._task)

    # For each kind to fill in

    def _on_event(self, symbol: str, data: msgspec.Raw) -> None:
        raise NotImplementedError

    def _on_gap(self, symbol: str, reason: str) -> None:
        """Events of a symbol may be missing."""

    async def _start(self) -> None:
        """Events flow. Do what entering still needs."""

    async def _is_behind(self, symbol: str) -> bool:
        """After a quiet spell: whether the exchange has an event for the symbol that has not come."""
        return False

    # The hub calls these

    def _on_connection(self, problem: str | None, streams: Iterable[str]) -> None:
        """The connection that carries these streams is up, or down for this reason."""
        for stream in streams:
            if problem is None:
                self._down.pop(stream, None)
            else:
                self._down[stream] = problem
                self._on_gap(self._symbols[stream], problem)
            self._trouble, self._heard_at = None, self._clock.now()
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

    def _age(self, event_ms: int) -> float:
        """Of an event that has just come."""
        clock = self._clock
        now = self._heard_at = clock.now()
        age = now + clock.offset - event_ms / 1000
        if (age > _LATE) is (self._trouble is None):
            self._trouble = f"it runs {age:.1f} s late" if age > _LATE else None
            self._tell()
        return age if age > 0 else 0.0

    def _age_now(self, event_ms: int | None) -> float:
        return max(0.0, (self._clock.ms() - (event_ms or 0)) / 1000)

    def _tell(self) -> None:
        problem = self.problem
        if self._open and (problem is None) != (self._told is None):
            self._told = problem
            log.warning(
                "the %s feed %s", self._SUFFIX, "is live again" if problem is None else f"is stale: {problem}"
            )
            fire(self._on_status, problem)
        self._news.set()

    async def _watch(self) -> None:
        """A stream can answer pings and carry nothing. When it is quiet, ask the exchange whether it should be."""
        now, streams, turn = self._clock.now, list(self._symbols), 0
        while True:
            heard_at = self._heard_at
            await asyncio.sleep(_CHECK_AFTER)
            if self._heard_at != heard_at or self._down:
                continue
            stream, turn = streams[turn % len(streams)], turn + 1
            with contextlib.suppress(OrderError):
                behind = await self._is_behind(self._symbols[stream])
                await asyncio.sleep(_ECHO_WITHIN * behind)
                if self._heard_at == heard_at and behind:
                    self._market.hub.reconnect(stream, f"it has carried nothing for {now() - heard_at:.0f} s")
                elif self._heard_at == heard_at:  # a late one has caught up
                    self._trouble = None
                    self._tell()

    async def _wait_for_news(self) -> None:
        if not self._entered:
            raise ConfigurationError("enter the stream first, with `async with`")
        if not self._open:
            raise StopAsyncIteration
        self._news.clear()
        await self._news.wait()
