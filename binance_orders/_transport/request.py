"""One request, and what became of it."""

from __future__ import annotations

import math
from collections.abc import Callable

import msgspec

from binance_orders._wire.decode import Body
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import Endpoint

MAX_REPLY_BYTES = 16 * 1024 * 1024
# Even with `max_wait=0` a connection takes time to make, so a request may overrun its deadline by this much.
DEADLINE_GRACE = 0.5


class Request(msgspec.Struct, eq=False):
    """Transports fill it in, and raise nothing but cancellation.

    A request has left once its bytes are handed to a connection, and `sent_at` is 0 until then. Just before
    that, with no await between, the transport calls `prepare`. It may set the `payload`, which is parameters
    or a finished query string, and returns whether the request is still wanted. `fault` says why there is
    no whole reply.
    """

    endpoint: Endpoint
    payload: Params | str
    deadline: float
    asked_at: float = 0.0
    prepare: Callable[[Request], bool] | None = None
    permitted_until: float = math.inf
    stamp_ms: int = 0
    sent_at: float = 0.0
    ended_at: float = 0.0
    status: int = 0
    body: Body = b""
    readings: tuple[int, int, int] = (-1, -1, -1)
    retry_after: str | None = None
    fault: str | None = None
    settled: bool = False  # the reply says for certain whether it executed
    by_socket: bool = False
    pooled: bool = False  # it reached the connection pool
    abort: Callable[[], None] | None = None  # ends it while it is in flight

    @property
    def left_at(self) -> float:
        """When it was sent, or else when it was given up."""
        return self.sent_at or self.ended_at

    def give_up(self, fault: str) -> None:
        """Stop waiting for the reply."""
        if self.abort is not None:
            self.fault = fault
            self.abort()

    def __repr__(self) -> str:
        return f"<Request {self.endpoint.method} {self.endpoint.path}>"
