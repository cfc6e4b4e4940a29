"""What every market stream has in common: its life, and saying so when it is dead or late."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import partial
from typing import ClassVar, Self

import msgspec

from binance_orders._market.health import EARLY, LATE, Health
from binance_orders._market.hub import Hub
from binance_orders._market.watch import Watch
from binance_orders._model.hooks import fire, log
from binance_orders._model.market import MarkPrice
from binance_orders._session import retry
from binance_orders._session.rulebook import Rulebook
from binance_orders._session.session import Session
from binance_orders.errors import ConfigurationError, OrderError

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
    _SUFFIX: str

    def __init__(
        self, market: Market, symbols: list[str], on_status: Callable[[str | None], object] | None
    ) -> None:
        self._market = market
        self._clock = market.session.clock
        self._symbols = {f"{it.lower()}@{self._SUFFIX}": it for it in symbols}  # by stream
        self._on_status = on_status
        self._health = Health(symbols)
        self._told: set[str] = set()  # the symbols that were stale at the last report
        self._entered = self._open = self._started = False
        self._news = asyncio.Event()

    @property
    def problem(self) -> str | None:
        """Why the feed, or one of its symbols, cannot be relied on; or `None` if all can."""
        return self._checked().problem() if self._open else "it is not open"

    @property
    def live(self) -> bool:
        """False while any of its symbols is cut off, runs over 2 s late, or lacks what the exchange has."""
        health = self._checked()
        return self._open and not (health.down or health.doubted)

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
            market.watch.add(self._check, list(self._symbols.values()))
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
        await self._market.watch.remove(self._check)

    # For each kind to fill in

    def _on_event(self, symbol: str, data: msgspec.Raw) -> None:
        raise NotImplementedError

    def _on_gap(self, symbol: str, reason: str) -> None:
        """Events of a symbol may be missing."""

    async def _start(self) -> None:
        """Events flow. Do what entering still needs."""

    async def _are_behind(self, symbols: list[str]) -> dict[str, bool | None]:
        """After a quiet spell: whether the exchange has an event of each that has not come.

        It is `None` where that cannot be told yet. A symbol that the exchange no longer shows is left out.
        """
        raise NotImplementedError

    async def _fill_in(self) -> None:
        """Read what a quiet stream will not bring."""

    # The hub calls these

    def _on_connection(self, problem: str | None, streams: Iterable[str]) -> None:
        """The connection that carries these streams is up, or down for this reason."""
        for stream in streams:
            symbol = self._symbols[stream]
            if problem is None:
                self._health.down.pop(symbol, None)
            else:
                self._health.down[symbol] = problem
                self._on_gap(symbol, problem)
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

    def _checked(self) -> Health:
        """The stream's health by the clock, which after a stall of the event loop is ahead of every timer."""
        if self._health.note_stall(self._market.hub.stalled_at()):
            self._market.session.loop.call_soon(self._tell)
        return self._health

    def _is_live(self, symbol: str) -> bool:
        return self._open and self._checked().is_live(symbol)

    def _age(self, symbol: str, event_ms: int) -> float:
        """The age of an event that has just come."""
        clock, health = self._clock, self._health
        now = health.heard_at[symbol] = clock.now()
        age = now + clock.offset - event_ms / 1000
        if not EARLY < age <= LATE:
            self._market.session.timekeeper.check()
        if age > LATE or symbol in health.doubted:
            health.judge_event(symbol, age)
            if not (self._told and health.doubted):  # or else the next check tells, once for all
                self._tell()
        return age if age > 0 else 0.0

    def _age_now(self, event_ms: int | None) -> float:
        return max(0.0, (self._clock.ms() - (event_ms or 0)) / 1000)

    def _tell(self) -> None:
        """Report when a symbol has turned stale, and when all are live again."""
        if self._open and self._started:
            problem, stale, told = self.problem, self._health.stale(), self._told
            is_news = not told if problem and not stale else bool(stale - told)
            self._told = stale or ({*self._health.heard_at} if problem else set())
            if is_news or (told and problem is None):
                log.warning(
                    "the %s feed %s", self._SUFFIX, f"is stale: {problem}" if problem else "is live again"
                )
                fire(self._on_status, problem)
        self._news.set()

    async def _check(self, since: float, asked_at: float) -> None:
        """A stream can stop on a connection that is well. When one is quiet, ask the exchange whether it should be."""
        if quiet := self._checked().quiet(since):
            await self._judge(quiet, since, asked_at)
        self._tell()
        with contextlib.suppress(OrderError, TimeoutError):
            # The next round waits for it.
            async with asyncio.timeout_at(asked_at + _CHECK_WITHIN + _ECHO_WITHIN):
                await self._fill_in()

    async def _judge(self, quiet: list[str], since: float, asked_at: float) -> None:
        health, silence = self._health, "it has carried nothing of what the exchange has"
        try:
            async with asyncio.timeout(_CHECK_WITHIN):
                behind = await self._are_behind(quiet)
        except (OrderError, TimeoutError):
            unknown = {*quiet} & {*health.quiet(since)}
            health.doubted |= dict.fromkeys(unknown, "it is quiet, and the exchange could not be asked why")
            return
        if any(behind.values()):
            await asyncio.sleep(_ECHO_WITHIN)
        silent, is_recent = [], asked_at > self._checked().stalled_at
        for symbol in sorted({*quiet} & {*health.quiet(since)}):
            if symbol not in behind:
                health.doubted[symbol] = "the exchange no longer shows it"
            elif behind[symbol] and is_recent:
                health.doubted[symbol] = silence
                silent += [symbol] * health.may_move(symbol, self._clock.now())
            elif behind[symbol] is False and is_recent:
                health.doubted.pop(symbol, None)
        if silent:
            self._tell()
            await asyncio.sleep(retry.backoff(1))  # as before any reconnection
            still = {*silent} & {*health.quiet(since)} if self._open else set()
            streams = [name for name, it in self._symbols.items() if it in still]
            self._market.hub.move(streams, max((health.heard_at[it] for it in still), default=0.0), silence)

    async def _wait_for_news(self) -> None:
        if not self._entered:
            raise ConfigurationError("enter the stream first, with `async with`")
        if not self._open:
            raise StopAsyncIteration
        self._news.clear()
        await self._news.wait()
