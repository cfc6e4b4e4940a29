"""The connection pool, with aiohttp's silent resend closed off and the moment of sending made visible."""

from __future__ import annotations

import math
import select
import ssl
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

import aiohttp
from aiohttp.connector import Connection

from binance_orders._transport.request import Request

KEEP_ALIVE = 60.0  # seconds idle, after which a connection is not used again
_LULL = 0.1

# aiohttp offers no way to hand its connector something that belongs to one request.
current_request: ContextVar[Request] = ContextVar("current_request")


class Abandoned(Exception):
    """The request must not be written. The text says why."""


class Pool(aiohttp.TCPConnector):
    """Calls `depart` between getting a connection and writing to it, once per request at most."""

    def __init__(
        self,
        now: Callable[[], float],
        depart: Callable[[Request, aiohttp.ClientRequest, Connection], None],
        tls: ssl.SSLContext | None,
    ) -> None:
        resolver = (
            aiohttp.ThreadedResolver()
        )  # the system's; aiohttp would take aiodns, if installed, however broken
        super().__init__(
            limit=0, keepalive_timeout=KEEP_ALIVE, ttl_dns_cache=60, resolver=resolver, ssl=tls or True
        )
        self._now = now
        self._depart = depart
        self._used_at: WeakKeyDictionary[object, float] = WeakKeyDictionary()

    def discredit(self) -> None:
        """A connection went silent. What did that, such as a NAT's failover, has likely hit the others too."""
        self._used_at.update(dict.fromkeys(self._used_at, -math.inf))

    async def connect(
        self, req: aiohttp.ClientRequest, traces: list[Any], timeout: aiohttp.ClientTimeout
    ) -> Connection:
        request = current_request.get()
        if request.sent_at:  # aiohttp repeats a GET, PUT or DELETE whose connection was closed
            raise Abandoned("the connection closed before a reply came")
        request.pooled = True
        while True:
            connection, now = await super().connect(req, traces, timeout), self._now()
            idle = now - self._used_at.get(protocol := connection.protocol, now)
            # In a lull the event loop may have been blocked, and so not have seen the server close it.
            if idle <= _LULL or not (idle == math.inf or _hung_up(connection)):
                break
            connection.close()
        self._used_at[protocol] = now
        try:
            self._depart(request, req, connection)
        except Abandoned:
            connection.release()
            raise
        return connection


def _hung_up(connection: Connection) -> bool:
    sock = connection.transport and connection.transport.get_extra_info("socket")
    hangup = getattr(select, "POLLRDHUP", None)  # Linux; it works beneath TLS too
    if not sock or hangup is None:
        return False
    poller = select.poll()
    poller.register(sock.fileno(), hangup)
    return bool(poller.poll(0))


def describe(error: BaseException) -> str:
    """The cause of a network failure. aiohttp's own texts can hold the URL, the key or a proxy's password."""
    if isinstance(error, Abandoned):
        return str(error)
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"the proxy answered HTTP {error.status}"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return f"the TLS certificate of {error.host} is not trusted"
    if isinstance(error, aiohttp.ClientConnectorError):
        return (
            f"cannot connect to {error.host}:{error.port}: {error.strerror or type(error.os_error).__name__}"
        )
    if isinstance(error, TimeoutError):
        return "timed out while connecting"
    if isinstance(error, aiohttp.ClientPayloadError):
        return "the reply was cut off"
    if isinstance(error, aiohttp.ClientResponseError):
        return "the reply was not valid HTTP"
    if isinstance(error, aiohttp.ClientConnectionError | OSError):
        return "the connection closed before a reply came"
    return f"the request failed with {type(error).__name__}"
