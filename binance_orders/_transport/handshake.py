"""Opening a WebSocket connection, directly or through the proxy."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import logging
import socket
import ssl
from collections.abc import Callable
from typing import Any

import aiohappyeyeballs
import picows

from binance_orders._transport.channel import Channel
from binance_orders._transport.pool import Abandoned
from binance_orders._transport.request import MAX_REPLY_BYTES, Request

# Its messages can quote the address, and so a listen key.
_QUIET = logging.Logger("picows", logging.CRITICAL + 1)


@functools.cache
def _default_tls() -> ssl.SSLContext:
    return ssl.create_default_context()


async def shake_hands(
    request: Request,
    url: str,
    channel: Channel,
    *,
    timeout: float,
    proxy: str | None,
    tls: ssl.SSLContext | None,
    paused: Callable[[], bool],
) -> None:
    """Open `channel`, and record the result in `request`, as a transport does."""
    loop, raw = asyncio.get_running_loop(), list[socket.socket]()

    async def connect(address: Any) -> socket.socket:
        found = await _resolve(address.host, address.port)
        raw.append(sock := await aiohappyeyeballs.start_connection(found, happy_eyeballs_delay=0.25))
        if paused():
            sock.close()
            raise Abandoned("the exchange asked for a pause")
        request.sent_at = loop.time()
        return sock

    try:
        async with asyncio.timeout(timeout):
            await picows.ws_connect(
                lambda: channel,
                url,
                ssl_context=(tls or _default_tls()) if url.startswith("wss") else None,
                websocket_handshake_timeout=None,
                logger_name=_QUIET,
                enable_auto_pong=False,
                max_frame_size=MAX_REPLY_BYTES,
                max_redirects=0,
                proxy=proxy,
                proxy_ssl_context=tls if proxy and proxy.startswith("https") else None,
                socket_factory=connect,
            )
        if channel.is_open:
            request.status = 200
        else:
            request.fault = "the connection closed before a reply came"
    except picows.WSHandshakeError as error:
        if error.response is not None and int(error.response.status) not in (101, 200):
            request.status, request.body = int(error.response.status), error.raw_body or b""
            request.retry_after = error.response.headers.get("Retry-After")
        else:
            request.fault = "the server does not speak WebSocket here"
    except Exception as error:
        request.fault = _describe(error)
    finally:
        request.ended_at = loop.time()
        if request.status != 200:  # picows leaves the connection open if it is cancelled
            channel.end("it could not be opened")
            for sock in raw:
                with contextlib.suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)


async def _resolve(host: str, port: int) -> Any:
    try:
        return socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        return await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)


def _describe(error: Exception) -> str:
    """Only texts that cannot hold the address or a proxy's password."""
    if isinstance(error, Abandoned) or type(error).__name__ == "ProxyError":
        return str(error)
    if isinstance(error, TimeoutError):
        return "timed out while connecting"
    if isinstance(error, ssl.SSLCertVerificationError):
        return "the server's TLS certificate is not trusted"
    if isinstance(error, OSError):
        return f"cannot connect: {error.strerror or type(error).__name__}"
    return f"the handshake failed with {type(error).__name__}"
