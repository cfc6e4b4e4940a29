"""Keeps the clock set. The same small requests keep the pool's connections warm."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable

from binance_orders import _host
from binance_orders._governor.permits import Permits
from binance_orders._model.hooks import log
from binance_orders._session.tasks import Tasks, all_of
from binance_orders._transport.clock import Clock
from binance_orders._wire.outcome import Failure, Verdict
from binance_orders.errors import OrderError

WARM_CONNECTIONS = 4
_INTERVAL, _CHECK_EVERY = 30.0, 5.0
_SAMPLES = 3
_SHARP = 0.25  # a round trip short enough to set a clock by
_MARGIN = 0.01  # for drift, and for gateways whose clocks differ


class Timekeeper:
    """`sample` makes one time request and returns when it left, when it ended and what it said."""

    def __init__(
        self,
        clock: Clock,
        permits: Permits,
        tasks: Tasks,
        sample: Callable[[float], Awaitable[tuple[float, float, int]]],
    ) -> None:
        self._clock = clock
        self._permits = permits
        self._tasks = tasks
        self._sample = sample
        self._resync: asyncio.Task[None] | None = None
        self._resynced_at = 0.0
        self._checked_at = -math.inf

    async def sync(self, max_wait: float) -> None:
        """Set the clock, asking again if the answer is slow."""
        for _ in range(_SAMPLES):
            if await self._observe(max_wait) <= _SHARP:
                return

    async def warm(self) -> None:
        """Use several connections at once, so that they stay open."""
        with contextlib.suppress(OrderError):
            await all_of(*(self._observe(0.0) for _ in range(WARM_CONNECTIONS)))

    async def run(self) -> None:
        """Keep the clock set and the pool warm until cancelled."""
        while True:
            await asyncio.sleep(_host.routine(_INTERVAL))
            await self.warm()

    def doubt(self, sent_at: float) -> None:
        """The timestamp of a request sent then was refused. All such requests share one resync."""
        if sent_at >= self._resynced_at and (self._resync is None or self._resync.done()):
            self._resync = self._tasks.spawn(self._resynchronise())

    def check(self) -> None:
        """An event's time is far from the clock's, and either may be wrong. This asks at most every few seconds."""
        if self._clock.now() >= self._checked_at + _CHECK_EVERY and not self._tasks.closed:
            self._checked_at = self._clock.now()
            self._tasks.spawn(self._check())

    async def _check(self) -> None:
        with contextlib.suppress(OrderError):
            await self._observe(_CHECK_EVERY)

    async def settled(self, failure: Failure, deadline: float) -> None:
        """Before a retry: wait for the resync that `failure` started, if it did."""
        if failure.verdict is Verdict.RESYNC and self._resync is not None:
            patience = None if deadline == math.inf else max(0.0, deadline - self._clock.now())
            await asyncio.wait([self._resync], timeout=patience)

    async def _resynchronise(self) -> None:
        before = self._clock.offset
        try:
            await self.sync(5.0)
            log.info("a timestamp was refused; the clock moved by %+.3f s", self._clock.offset - before)
        except OrderError as error:
            log.warning("a timestamp was refused, and the clock could not be set: %s", error)
        self._resynced_at = self._clock.now()

    async def _observe(self, max_wait: float) -> float:
        sent_at, answered_at, server_ms = await self._sample(max_wait)
        if self._clock.observe(sent_at, answered_at, server_ms):
            self._permits.align(self._clock.offset, self._clock.error + _MARGIN)
        return answered_at - sent_at
