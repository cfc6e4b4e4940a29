"""The listening socket, and every connection and handler that hangs off it."""

from __future__ import annotations

import asyncio
import contextlib
import ipaddress
import ssl
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from aiohttp import web

from binance_orders.errors import ConfigurationError
from binance_orders.sim._api import pipe, rest
from binance_orders.sim._api.gateway import Gateway
from binance_orders.sim._api.sockets import Sockets

HOST = "127.0.0.1"
_IDLE_TIMEOUT = 300.0


def checked_host(given: object) -> str:
    """An IP address to listen on. A name could stand for several, each with a port of its own."""
    text = str(given).strip()
    try:
        return HOST if text.lower() == "localhost" else str(ipaddress.ip_address(text.strip("[]")))
    except ValueError:
        raise ConfigurationError(
            f"host must be an IP address, such as {HOST} or 0.0.0.0; got {given!r}"
        ) from None


def reachable(host: str) -> str:
    """An address at which this machine reaches a server that listens on `host`."""
    return {"0.0.0.0": HOST, "::": "::1"}.get(host, host)


class Server:
    """Can be stopped and started again on the same port. `control` serves the `/sim/` routes."""

    def __init__(
        self, gateway: Gateway, host: str, port: int, control: Callable[[web.BaseRequest], web.Response]
    ) -> None:
        self.host = host
        self.port = port
        self.tls: ssl.SSLContext | None = None
        self.sockets = Sockets(gateway)
        self._gateway = gateway
        self._control = control
        self._listener: asyncio.Server | None = None
        self._web: web.Server | None = None
        self.connect_delay = 0.0
        self._greeted: WeakSet[asyncio.Transport] = WeakSet()
        self._silenced: WeakSet[asyncio.Transport] = WeakSet()
        self._handlers: set[asyncio.Task[Any]] = set()

    @property
    def connections(self) -> list[asyncio.Transport]:
        return [
            it.transport for it in (self._web.connections if self._web else ()) if it.transport is not None
        ]

    def silence(self) -> None:
        """Let nothing more pass on the connections that are open."""
        self._silenced.update(self.connections)
        for peer in self.sockets.api_peers | self.sockets.stream_peers:
            peer.silent = True

    async def start(self) -> None:
        if self._listener is not None:
            raise ConfigurationError("the simulator is already running")
        self._web = web.Server(self._handle, access_log=None, keepalive_timeout=_IDLE_TIMEOUT)
        try:
            self._listener = await asyncio.get_running_loop().create_server(
                self._web, self.host, self.port, backlog=1024, ssl=self.tls
            )
        except (OSError, OverflowError) as error:
            raise ConfigurationError(f"cannot listen on port {self.port} of {self.host}: {error}") from None
        self.port = self._listener.sockets[0].getsockname()[1]

    def connect(self, client: asyncio.BaseProtocol) -> asyncio.Transport:
        """A connection from within this event loop, in place of `start`. It is never closed for being idle."""
        self._web = self._web or web.Server(self._handle, access_log=None, keepalive_timeout=1e9)
        return pipe.connect(client, self._web())

    async def stop(self) -> None:
        listener, self._listener = self._listener, None
        with contextlib.suppress(NotImplementedError):  # Windows
            for sock in listener.sockets if listener else ():
                asyncio.get_running_loop().remove_reader(sock.fileno())
        # A connection that was just accepted takes a few turns of the loop to show up, and needs its listener.
        for _ in range(3):
            await asyncio.sleep(0)
        if listener is not None:
            listener.close()
        for transport in self.connections:
            transport.abort()
        await asyncio.sleep(0)
        for task in self._handlers:
            task.cancel()
        await asyncio.gather(*self._handlers, return_exceptions=True)
        if listener is not None:
            await listener.wait_closed()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        task = asyncio.current_task()
        assert task is not None
        self._handlers.add(task)
        try:
            if request.path.startswith("/sim/"):
                return self._control(request)
            return await self._serve(request)
        finally:
            self._handlers.discard(task)

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        transport, response = request.transport, web.StreamResponse()
        if transport is not None and transport not in self._greeted:
            self._greeted.add(transport)
            if self.connect_delay:
                await asyncio.sleep(self.connect_delay)
        if transport not in self._silenced:
            if request.headers.get("Upgrade", "").lower() == "websocket":
                return await self.sockets.handle(request)
            response = await rest.handle(self._gateway, request)
        if transport is not None and transport in self._silenced:
            await rest.hang(transport)
        return response
