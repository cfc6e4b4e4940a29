"""One backtest, from the first event of its files to its result."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import random
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from binance_orders import _host
from binance_orders._client import Client
from binance_orders._progress import Progress
from binance_orders._running.private import PrivateExchange, market_of
from binance_orders._running.result import Backtest
from binance_orders._running.scoring import Score
from binance_orders._running.sealed import SealedLoop
from binance_orders._session.tasks import stop
from binance_orders.errors import ConfigurationError
from binance_orders.sim import File
from binance_orders.sim._replay.player import Replay

_CALM = 1200.0  # so that a check that is due every 3 s comes hourly
_TO_OPEN = 60.0  # seconds that the client gets before the bot starts
_TO_STOP = 600.0  # and that the bot gets once it is cancelled
_WITHIN_THE_MS = 0.0001  # so that no event's time rounds down to the millisecond before
_REDRAW_EVERY = 0.2


@dataclass(frozen=True)
class Run:
    """The arguments of `backtest`."""

    bot: Callable[[Client], Awaitable[object]]
    files: Sequence[File]
    seed: int
    latency: object
    balance: object
    start_ms: int | None
    faults: float
    symbol: str | None
    shows_progress: bool
    options: Mapping[str, Any]

    async def main(self, loop: SealedLoop) -> Backtest:
        # The date is set once the files have been opened.
        _host.current.set(
            _host.Host(loop.time, random.Random(self.seed), 1.0 if self.faults else _CALM, loop.fail)
        )
        exchange = PrivateExchange(self.latency, self.seed, self.balance)
        with contextlib.closing(Replay(exchange.state, self.files, self.symbol, as_matched=True)) as replay:
            market = market_of(list(replay.markets), self.options.get("market"))
            exchange.trade_only([it for it in replay.markets if ("USD_" in it) == (market == "coinm")])
            for instrument in exchange.state.engine.instruments.values():
                instrument.funding_rate *= 0  # until the files give one
            clock = exchange.state.clock
            clock.offset = replay.begins + _WITHIN_THE_MS - _TO_OPEN - loop.time()
            _host.current.set(_host.current.get()._replace(time=clock.seconds))
            score = Score(exchange)
            client = exchange.client(
                {**self.options, "market": market, "hooks": score.hooks(self.options.get("hooks"))}
            )
            try:
                with Progress() if self.shows_progress else contextlib.nullcontext() as bar:
                    replay.on_progress = _Shower(bar, replay, clock.seconds).show if bar else None
                    return await self._trade(loop, exchange, replay, client, score)
            finally:
                await client.close(0)
                await exchange.sim.stop()

    async def _trade(
        self, loop: SealedLoop, exchange: PrivateExchange, replay: Replay, client: Client, score: Score
    ) -> Backtest:
        now = exchange.state.clock.seconds
        begins = max(replay.begins, (self.start_ms or 0) / 1000) + _WITHIN_THE_MS

        async def play() -> None:
            await asyncio.sleep(replay.begins + _WITHIN_THE_MS - now())
            await replay.play(1.0, lambda: 0)
            await asyncio.sleep(2 * exchange.state.latency[1] + 0.005)  # for the last event to reach the bot

        async def trade() -> None:
            await asyncio.sleep(begins - _TO_OPEN - now())
            await client.open()
            await asyncio.sleep(begins + _WITHIN_THE_MS - now())
            if self.faults:
                exchange.sim.chaos(self.faults)
            score.begin()
            began.set()
            if not inspect.isawaitable(running := self.bot(client)):
                raise ConfigurationError("the bot must be an `async def` function that takes the client")
            await running

        began = asyncio.Event()
        playing, trading, failing = map(asyncio.create_task, (play(), trade(), loop.failed.wait()))
        try:
            await asyncio.wait([playing, trading, failing], return_when=asyncio.FIRST_COMPLETED)
        finally:
            trading.cancel()
            await asyncio.wait([trading], timeout=_TO_STOP)
            await stop(playing, failing)
        errors = [
            loop.failure,
            *(it.exception() for it in (playing, trading) if it.done() and not it.cancelled()),
        ]
        if error := next(filter(None, errors), None):
            raise error
        if not trading.done():
            raise ConfigurationError(
                f"the bot was cancelled as the files ended, and {_TO_STOP:g} s later it still waits for something"
            )
        if not began.is_set():
            raise ConfigurationError(f"the files end before `start`, at {_date(now())}")
        await client.close()
        return score.result(replay)


class _Shower:
    """Shows how far a replay has come, a few times in each real second."""

    def __init__(self, bar: Progress, replay: Replay, now: Callable[[], float]) -> None:
        self._bar, self._replay, self._now = bar, replay, now
        self._began = self._shown_at = time.monotonic()

    def show(self) -> None:
        if (now := time.monotonic()) > self._shown_at + _REDRAW_EVERY:
            self._shown_at, speed = now, (self._now() - self._replay.begins) / (now - self._began)
            done = self._replay.fraction_played()
            self._bar.show(
                f"Backtest at {_date(self._now())}: {done:.0%} done, {speed:,.0f} times real speed", done
            )


def _date(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"
