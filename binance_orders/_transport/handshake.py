"""Opening a WebSocket connection, directly or through the proxy.

picows gets the connection only once the server has agreed. It would drop a refusal at its first piece, and the rest
can say how long a ban lasts.
"""

from __future__ import annotations

import asyncio
import base64
import contextlib
import http.client
import io
import logging
import socket
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import aiofastnet
import aiohappyeyeballs
import picows
from yarl import URL

from binance_orders import _forks
from binance_orders._transport.channel import Channel
from binance_orders._transport.pool import Abandoned, describe
from binance_orders._transport.request import MAX_REPLY_BYTES, Request
from binance_orders._transport.route import Route, is_plain

# Its messages can quote the address, and so a listen key.
_QUIET = logging.Logger("picows", logging.CRITICAL + 1)
_LARGEST_REFUSAL, _REST_WITHIN = 64 * 1024, 2.0
_END_OF_HEAD = b"\r\n\r\n"


async def shake_hands(
    request: Request, url: str, channel: Channel, *, timeout: float, route: Route, paused: Callable[[], bool]
) -> None:
    """Open `channel`, and record the result in `request`, as a transport does."""
    loop, opening, address = asyncio.get_running_loop(), _Opening(), URL(url, encoded=True)
    try:
        async with asyncio.timeout(timeout):
            transport = await opening.connect(address, route)
            if paused():
                raise Abandoned("the exchange asked for a pause")
            framing = _framing(address, channel)
            request.sent_at = loop.time()
            framing.connection_made(transport)  # which writes the request
            reply = await opening.head()
            if reply.status == 101:
                await opening.hand_over(framing)
                request.status = 200
            elif reply.status < 300:
                raise Abandoned("the server does not speak WebSocket here")
            else:
                request.status, request.retry_after = reply.status, reply.getheader("Retry-After")
                request.body = await opening.body()
    except picows.WSHandshakeError:
        request.fault = "the server does not speak WebSocket here"
    except Exception as error:
        request.fault = describe(error)
    finally:
        request.ended_at = loop.time()
        if request.status != 200:
            channel.end("it could not be opened")
            opening.abort()


def _framing(address: URL, channel: Channel) -> Any:
    """picows's protocol. It has no public constructor, so pyproject.toml keeps picows to one minor version."""
    return cast(Any, picows).picows.WSProtocol(
        host_port=address.raw_authority,
        ws_path=address.raw_path_qs,
        is_client_side=True,
        ws_listener_factory=lambda *_: channel,
        logger=_QUIET,
        disconnect_on_exception=True,
        websocket_handshake_timeout=None,
        enable_auto_ping=False,
        auto_ping_idle_timeout=0,
        auto_ping_reply_timeout=0,
        auto_ping_strategy=picows.WSAutoPingStrategy.PING_WHEN_IDLE,
        enable_auto_pong=False,
        max_frame_size=MAX_REPLY_BYTES,
        extra_headers=None,
        read_buffer_init_size=16 * 1024,
    )


class _Opening(asyncio.Protocol):
    """A connection for as long as it speaks HTTP."""

    def __init__(self) -> None:
        self._transport: Any = None
        self._received = b""
        self._ended = False
        self._news = asyncio.Event()
        _forks.in_child(self, lambda it: _forks.sever_transport(it._transport))

    def data_received(self, data: bytes) -> None:
        self._received += data
        self._news.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._ended = True
        self._news.set()

    async def connect(self, address: URL, route: Route) -> Any:
        """A transport to the server, with TLS if its address asks for that."""
        if route.pipe is not None:
            self._transport = route.pipe(self)
            return self._transport
        loop, tls = asyncio.get_running_loop(), route.tls_for(address)
        create: Callable[..., Any] = loop.create_connection
        start_tls: Callable[..., Any] = loop.start_tls
        if tls is None or is_plain(tls):  # aiofastnet calls OpenSSL itself, and so skips any check in Python
            create, start_tls = (
                partial(aiofastnet.create_connection, loop),
                partial(aiofastnet.start_tls, loop),
            )
        tunnel = None if route.by_socks else route.proxy
        first = tunnel or address
        secure = {"ssl": tls, "server_hostname": first.raw_host} if first.scheme in ("https", "wss") else {}
        sock = await (_by_socks(route.proxy, address) if route.by_socks else _directly(first))
        self._transport, _ = await create(lambda: self, sock=sock, **secure)
        if tunnel is not None:
            await self._tunnel(tunnel, address)
            if address.scheme == "wss":
                self._transport = await start_tls(
                    self._transport, self, tls, server_hostname=address.raw_host
                )
        if self._ended or self._transport is None:
            raise Abandoned("the connection closed before the request was written")
        return self._transport

    async def head(self) -> http.client.HTTPResponse:
        """The reply, once its headers are in."""
        while _END_OF_HEAD not in self._received:
            if not await self._more():
                raise Abandoned("the connection closed before a reply came")
        try:
            return self._reply()
        except http.client.HTTPException:
            raise Abandoned("the reply was not valid HTTP") from None

    async def body(self) -> bytes:
        """A refusal's body, or as much of it as comes soon."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_REST_WITHIN):
                while not self._body()[1] and await self._more():
                    pass
        return self._body()[0]

    async def hand_over(self, framing: Any) -> None:
        """Give the connection to picows, with all that has come."""
        # It takes no status line that lacks a reason phrase.
        data = b"HTTP/1.1 101 Switching Protocols\r\n" + self._received.partition(b"\r\n")[2]
        self._require_open()
        self._transport.set_protocol(framing)
        while data and not self._transport.is_closing():
            size = min(len(buffer := framing.get_buffer(-1)), len(data))
            buffer[:size], data = data[:size], data[size:]
            framing.buffer_updated(size)
        await framing.wait_until_handshake_complete()

    def _require_open(self) -> None:
        if self._ended or self._transport.is_closing():  # with TLS, a close is noticed a little later
            raise Abandoned("the connection closed as soon as it had opened")

    def abort(self) -> None:
        """Drop the connection, if there is one."""
        if self._transport is not None and not self._ended:
            self._transport.abort()

    async def _tunnel(self, proxy: URL, address: URL) -> None:
        target = f"{address.host_subcomponent}:{address.port}"
        lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
        if proxy.user or proxy.password:
            login = base64.b64encode(f"{proxy.user or ''}:{proxy.password or ''}".encode()).decode()
            lines.append(f"Proxy-Authorization: Basic {login}")
        self._transport.write("\r\n".join(lines).encode() + _END_OF_HEAD)
        if not 200 <= (status := (await self.head()).status) < 300:
            raise Abandoned(f"the proxy answered HTTP {status}")
        self._received = b""

    async def _more(self) -> bool:
        """Wait for news, unless there can be none that is worth reading."""
        if self._ended or len(self._received) > _LARGEST_REFUSAL:
            return False
        self._news.clear()
        await self._news.wait()
        return True

    def makefile(self, _mode: str) -> io.BytesIO:
        """What `http.client` reads a reply from."""
        return io.BytesIO(self._received)

    def _reply(self) -> http.client.HTTPResponse:
        reply = http.client.HTTPResponse(cast(socket.socket, self))
        reply.begin()
        return reply

    def _body(self) -> tuple[bytes, bool]:
        """The reply's body as far as it has come, and whether that is known to be all."""
        reply = self._reply()
        is_framed = reply.chunked or reply.length is not None
        try:
            return reply.read(), is_framed
        except (http.client.HTTPException, ArithmeticError, MemoryError) as error:
            return getattr(error, "partial", b""), False


async def _directly(address: URL) -> socket.socket:
    host, port = address.raw_host, address.port
    found: Any
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = None
    try:
        found = found or await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        return await aiohappyeyeballs.start_connection(found, happy_eyeballs_delay=0.25)
    except OSError as error:
        raise Abandoned(
            f"cannot connect to {host}:{port}: {error.strerror or type(error).__name__}"
        ) from None


async def _by_socks(proxy: URL | None, address: URL) -> socket.socket:
    from python_socks.async_.asyncio import Proxy

    sock: socket.socket = await Proxy.from_url(str(proxy)).connect(address.raw_host or "", address.port or 0)
    return sock
