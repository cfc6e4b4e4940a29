"""The connection pool, with aiohttp's silent resend closed off and the moment of sending made visible."""

from __future__ import annotations

import select
import ssl
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.connector import Connection
from yarl import URL

from binance_orders import _forks
from binance_orders._transport.request import Request
from binance_orders._transport.route import Pipe, Route

KEEP_ALIVE = 60.0  # seconds idle, after which a connection is not used again

# aiohttp offers no way to hand its connector something that belongs to one request.
current_request: ContextVar[Request] = ContextVar("current_request")


class Abandoned(Exception):
    """The request must not be written. The text says why."""


class Pool(aiohttp.TCPConnector):
    """Calls `depart` between getting a connection and writing to it, once per request at most."""

    def __init__(
        self,
        depart: Callable[[Request, aiohttp.ClientRequest, Connection], None],
        tls: ssl.SSLContext | None,
        keep_alive: float = KEEP_ALIVE,
        **proxy: Any,
    ) -> None:
        # The system's resolver is named, as aiohttp would take aiodns if it is installed, however broken.
        resolver = aiohttp.ThreadedResolver()
        super().__init__(
            limit=0,
            keepalive_timeout=keep_alive,
            ttl_dns_cache=60,
            resolver=resolver,
            ssl=tls or True,
            **proxy,
        )
        _forks.in_child(self, Pool._sever)
        self._depart = depart
        # For each connection that has been used, what tells whether it must not be again.
        self._is_spoilt: WeakKeyDictionary[Any, Callable[[], object]] = WeakKeyDictionary()

    def discredit(self) -> None:
        """A connection went silent. What did that, such as a NAT's failover, has likely hit the others too."""
        self._is_spoilt.update(dict.fromkeys(self._is_spoilt, lambda: True))

    def _sever(self) -> None:
        for protocol in self._is_spoilt:
            _forks.sever_transport(protocol.transport)

    async def connect(
        self, req: aiohttp.ClientRequest, traces: list[Any], timeout: aiohttp.ClientTimeout
    ) -> Connection:
        request = current_request.get()
        if request.sent_at:  # aiohttp repeats a GET, PUT or DELETE whose connection was closed
            raise Abandoned("the connection closed before a reply came")
        request.pooled = True
        connection = await super().connect(req, traces, timeout)
        while (is_spoilt := self._is_spoilt.get(connection.protocol)) is not None and is_spoilt():
            connection.close()
            connection = await super().connect(req, traces, timeout)
        if is_spoilt is None:  # it is new, and TLS may still have session tickets to read
            if _watch(connection, "POLLRDHUP")():
                connection.close()
                raise Abandoned("the connection closed before the request was written")
            self._is_spoilt[connection.protocol] = _watch(connection, "POLLIN")
        try:
            self._depart(request, req, connection)
        except Abandoned:
            connection.release()
            raise
        return connection


class _PipePool(Pool):
    """A pool whose connections never grow old. aiohttp ages them by the real clock, which no two backtests share."""

    def __init__(
        self, depart: Callable[[Request, aiohttp.ClientRequest, Connection], None], pipe: Pipe
    ) -> None:
        super().__init__(depart, None, keep_alive=1e9)
        self._pipe = pipe

    async def _create_connection(
        self, req: aiohttp.ClientRequest, traces: list[Any], timeout: aiohttp.ClientTimeout
    ) -> ResponseHandler:
        self._pipe(protocol := self._factory())
        return protocol


def pool_for(
    route: Route, base_url: str, depart: Callable[[Request, aiohttp.ClientRequest, Connection], None]
) -> Pool:
    """A pool of connections to one host. An HTTP proxy is the session's business, and a SOCKS one the pool's."""
    if route.pipe is not None:
        return _PipePool(depart, route.pipe)
    tls = route.tls_for(URL(base_url))
    if not route.by_socks:
        return Pool(depart, tls)
    from aiohttp_socks import ProxyConnector
    from python_socks import parse_proxy_url

    class SocksPool(Pool, ProxyConnector):
        pass

    kind, host, port, user, password = parse_proxy_url(str(route.proxy))
    return SocksPool(depart, tls, proxy_type=kind, host=host, port=port, username=user, password=password)


def _watch(connection: Connection, event: str) -> Callable[[], object]:
    """Asks the system, as a busy event loop may not have seen the server close. Windows has no `poll`.

    Between requests, anything to read is the end of the stream or TLS's notice of it. Only Linux has `POLLRDHUP`.
    """
    sock = connection.transport and connection.transport.get_extra_info("socket")
    if not sock or not hasattr(select, event):
        return bool
    poller = select.poll()
    poller.register(sock.fileno(), getattr(select, event))
    return partial(poller.poll, 0)


def describe(error: BaseException) -> str:
    """The cause of a network failure. A library's own texts can hold the URL, the key or a proxy's password."""
    if isinstance(error, Abandoned):
        return str(error)
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"the proxy answered HTTP {error.status}"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return f"the TLS certificate of {error.host} is not trusted"
    # Through a SOCKS proxy, the failure to close such a connection comes on top.
    if any(isinstance(it, ssl.SSLCertVerificationError) for it in (error, error.__context__)):
        return "the server's TLS certificate is not trusted"
    if type(error).__name__ in ("ProxyError", "ProxyConnectionError", "ProxyTimeoutError"):
        return f"the SOCKS proxy failed: {error}"
    if isinstance(error, aiohttp.ClientConnectorError):
        return (
            f"cannot connect to {error.host}:{error.port}: {error.strerror or type(error.os_error).__name__}"
        )
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {getattr(error, 'reason', None) or type(error).__name__}"
    if isinstance(error, TimeoutError):
        return "timed out while connecting"
    if isinstance(error, aiohttp.ClientPayloadError):
        return "the reply was cut off"
    if isinstance(error, aiohttp.ClientResponseError):
        return "the reply was not valid HTTP"
    if isinstance(error, aiohttp.ClientConnectionError | OSError):
        return "the connection closed before a reply came"
    return f"the request failed with {type(error).__name__}"
