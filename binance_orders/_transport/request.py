"""One request on its way, and the single timer that gives up on those that take too long."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

import msgspec

from binance_orders._wire.decode import Body
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import Endpoint

MAX_REPLY_BYTES = 16 * 1024 * 1024
# Even with `max_wait=0` a connection takes time to make, so a request may overrun its deadline by this much.
DEADLINE_GRACE = 0.5


class Request(msgspec.Struct, eq=False, gc=False):
    """A request and what became of it. Transports fill it in, and raise nothing but cancellation.

    `sent_at` is set just before the first byte is written: while it is 0, the request provably has not
    left. `fault` says why there is no whole reply. `payload` is parameters, or a finished query string.
    """

    endpoint: Endpoint
    payload: Params | str
    deadline: float
    stamp_ms: int = 0
    sent_at: float = 0.0
    ended_at: float = 0.0
    status: int = 0
    body: Body = b""
    readings: tuple[int, int, int] = (-1, -1, -1)
    retry_after: str | None = None
    fault: str | None = None
    by_socket: bool = False
    pooled: bool = False  # it reached the connection pool

    @property
    def left_at(self) -> float:
        """When it was sent, or else when it was given up."""
        return self.sent_at or self.ended_at

    def __repr__(self) -> str:
        return f"<Request {self.endpoint.method} {self.endpoint.path}>"


class Watchdog:
    """Times requests out. All get the same time, so the oldest is always the next to be due."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.watched: dict[Request, Callable[[], None]] = {}
        self._timer: asyncio.TimerHandle | None = None

    def watch(self, request: Request, abort: Callable[[], None]) -> None:
        """Call `abort` unless the request has been taken out of `watched` in time."""
        self.watched[request] = abort
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_at(request.sent_at + self.timeout, self._ring)

    def abort_all(self, fault: str) -> None:
        """End every request now."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        for request in list(self.watched):
            self._abort(request, fault)

    def _abort(self, request: Request, fault: str) -> None:
        if (abort := self.watched.pop(request, None)) is not None and not request.ended_at:
            request.fault = fault
            abort()

    def _ring(self) -> None:
        loop = asyncio.get_running_loop()
        self._timer = None
        for request in list(self.watched):
            due = request.sent_at + self.timeout
            if due > loop.time():
                self._timer = loop.call_at(due, self._ring)
                return
            self._abort(request, f"timed out: no reply within {self.timeout:g} s")
