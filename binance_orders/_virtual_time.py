"""A clock for an event loop that jumps to the next timer whenever nothing is ready to run."""

from __future__ import annotations

import asyncio
import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from binance_orders.errors import ConfigurationError

_PAST_THE_TIMER = 1e-7  # so that rounding never leaves the clock just short of it
_SLICE, _IDLE_FOR = 0.01, 5.0  # real seconds: of one wait, and of waits in which this process does no work
_MOST_TURNS = 500_000
# Linux hands what is written on loopback to its reader at once, unless it is very busy. Other systems take a moment.
_GRACE, _GRACE_FROM = (0.0001, 0.05) if sys.platform == "linux" else (0.002, 0.0)


class VirtualTime:
    """Inside `with`, `asyncio.sleep`, timeouts, simulators and clients take no real time on this event loop.

    Enter it before any simulator starts or client opens. Time stands still while code runs, and while a thread
    from `asyncio.to_thread` does. If that thread is blocked for 5 real seconds, or time can never pass because
    nothing is due or a task never sleeps, the loop stops with a `ConfigurationError`.

    `start` is the loop's time to begin at. Set `sockets` to false if nothing that matters comes by a socket.
    """

    def __init__(
        self, loop: asyncio.AbstractEventLoop, *, start: float | None = None, sockets: bool = True
    ) -> None:
        if not hasattr(loop, "_selector"):
            raise ConfigurationError(
                f"virtual time needs asyncio's own event loop, not {type(loop).__module__}'s"
            )
        self._loop: Any = loop
        self._now = loop.time() if start is None else start
        self._grace = _GRACE * sockets
        self._poll: Callable[[float], list[Any]] = self._loop._selector.select
        self._run_in_executor = loop.run_in_executor
        self._poll_every = 1 if sockets else 100
        self._holds = self._turns = self._selects = 0
        self._idle_for = 0.0
        self._on_stuck: Callable[[ConfigurationError], None] = _raise

    def __enter__(self) -> VirtualTime:
        loop = self._loop
        loop._selector.select, loop.time, loop.run_in_executor = self._select, self.now, self._in_thread
        return self

    def __exit__(self, *_: object) -> None:
        loop, ahead = self._loop, self._now - time.monotonic()
        loop.time, loop.run_in_executor = lambda: time.monotonic() + ahead, self._run_in_executor
        if loop._selector is not None:  # the loop may have closed
            loop._selector.select = self._poll

    def now(self) -> float:
        """The loop's time."""
        return self._now

    def skip(self, seconds: float) -> None:
        """Let time pass with nothing run, as it does while a slow callback blocks the loop."""
        self._now += seconds

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Time stands still inside `with`. Use it while awaiting another process, which takes real time."""
        self._holds += 1
        try:
            yield
        finally:
            self._release()

    def _release(self, _: object = None) -> None:
        self._holds, self._idle_for = self._holds - 1, 0.0

    def _in_thread(self, *arguments: Any) -> asyncio.Future[Any]:
        future = self._run_in_executor(*arguments)
        self._holds += 1
        future.add_done_callback(self._release)
        return future

    def _select(self, timeout: float | None = None) -> list[Any]:
        """Stands in for the loop's wait for sockets. `timeout` is the time until its next timer."""
        self._selects += 1
        events = [] if self._selects % self._poll_every else self._poll(0)
        if events or timeout == 0:
            self._turns += 1
            if self._turns > _MOST_TURNS:
                self._stuck("a task runs on without ever sleeping, so virtual time cannot pass")
            return events
        if self._holds or timeout is None:
            return self._wait()
        if self._grace and timeout > _GRACE_FROM and (events := self._poll(self._grace)):
            return events
        self._now += timeout + _PAST_THE_TIMER
        self._turns, self._idle_for = 0, 0.0
        return events

    def _wait(self) -> list[Any]:
        worked = time.process_time()
        events = self._poll(_SLICE)
        is_idle = not events and time.process_time() - worked < _SLICE / 10
        self._idle_for = self._idle_for + _SLICE if is_idle else 0.0
        if self._idle_for > _IDLE_FOR:
            cause = (
                "a blocked thread, or another process"
                if self._holds
                else "something that no timer will bring"
            )
            self._stuck(f"virtual time has stood still for {_IDLE_FOR:g} s, waiting for {cause}")
        return events

    def _stuck(self, reason: str) -> None:
        self._turns, self._idle_for = 0, 0.0
        self._on_stuck(ConfigurationError(reason))


def _raise(error: ConfigurationError) -> None:
    raise error
