"""One client's WebSocket connection."""

from __future__ import annotations

import asyncio
import contextlib
import struct
from collections import deque
from collections.abc import AsyncIterator, Callable

import msgspec
from aiohttp import WSCloseCode, WSMsgType, web

from binance_orders import _host
from binance_orders.sim._state.render import Json

_PING_EVERY, _PONG_WITHIN, _LIFETIME = 180.0, 600.0, 86_400.0
_MOST_UNREAD = 64 << 20  # bytes that a client may leave unread before it is cut off
_NO_TIME, _USUAL_FRAME = 1e-6, 200
_TEXT, _CLOSE = 0x81, 0x88  # the first byte of a whole frame


class Peer:
    """Frames leave in the order in which they were sent.

    They are written here, since aiohttp's writer needs a task for each connection, and a turn of the loop for each
    frame. That was a fifth of a backtest's time.
    """

    def __init__(self, request: web.BaseRequest) -> None:
        self.silent = False  # it neither sends nor answers, but stays open
        self.mute = False  # it answers pings, and carries nothing else
        self.frozen: set[str] = set()  # in lower case: the symbols whose market streams it does not carry
        self.lag = 0.0
        self.on_message: Callable[[], None] = lambda: None
        self.socket = web.WebSocketResponse(autoping=False, compress=False)
        self._request = request
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[tuple[float, bytes]] = deque()  # for their time, or for the handshake
        self._timer: asyncio.TimerHandle | None = None
        self._is_open = False
        self._ponged_at = self._opened_at = self._loop.time()

    @property
    def backlog(self) -> int:
        """Roughly, the bytes that wait to be written."""
        return _USUAL_FRAME * len(self._waiting) + self._unread()

    def _unread(self) -> int:
        transport = self._request.transport
        return 0 if transport is None or transport.is_closing() else transport.get_write_buffer_size()

    async def open(self) -> None:
        """Finish the handshake."""
        await self.socket.prepare(self._request)
        self._is_open = True
        self._write()

    def close(self) -> None:
        """Write nothing more."""
        self._is_open = False
        if self._timer is not None:
            self._timer.cancel()
        if self._unread():  # or aiohttp would wait for a reader that may never come
            self.cut()

    def send(self, message: Json | bytes) -> None:
        if not (self.silent or self.mute):
            self._queue(_TEXT, message if isinstance(message, bytes) else msgspec.json.encode(message))

    def cut(self) -> None:
        if self._request.transport is not None:
            self._request.transport.abort()

    def refuse(self, reason: str) -> None:
        """Close with the code for a breach of policy, once what is queued has been written."""
        if not self.mute:
            self._queue(_CLOSE, WSCloseCode.POLICY_VIOLATION.to_bytes(2) + reason.encode())
        self.mute = True

    async def frames(self) -> AsyncIterator[str]:
        """The client's text frames, until it goes."""
        async for message in self.socket:
            if self.silent:
                continue
            self.on_message()
            if message.type is WSMsgType.TEXT:
                yield message.data
            elif message.type is WSMsgType.PING:
                await self.socket.pong(message.data)
            elif message.type is WSMsgType.PONG:
                self._ponged_at = self._loop.time()

    async def supervise(self) -> None:
        with contextlib.suppress(ConnectionError):
            while self._loop.time() < min(
                self._ponged_at + _host.routine(_PONG_WITHIN), self._opened_at + _LIFETIME
            ):
                await asyncio.sleep(_host.routine(_PING_EVERY))
                if not self.silent:
                    await self.socket.ping(b"sim")
        self.cut()

    def _queue(self, kind: int, payload: bytes) -> None:
        if (size := len(payload)) < 126:
            head = bytes((kind, size))
        else:
            head = (
                struct.pack("!BBH", kind, 126, size)
                if size < 65_536
                else struct.pack("!BBQ", kind, 127, size)
            )
        self._waiting.append((self._loop.time() + self.lag, head + payload))
        if self._timer is None:
            self._write()
        elif not len(self._waiting) % 1000 and self.backlog > _MOST_UNREAD:
            self.cut()

    def _write(self) -> None:
        self._timer, waiting, transport = None, self._waiting, self._request.transport
        until = self._loop.time() + _NO_TIME
        while waiting and self._is_open and transport is not None:
            if waiting[0][0] > until:
                self._timer = self._loop.call_at(waiting[0][0], self._write)
                return
            frame = waiting.popleft()[1]
            if self._unread() > _MOST_UNREAD:
                self.cut()
            elif not (self.silent or self.socket.closed or transport.is_closing()):
                transport.write(frame)
                if frame[0] == _CLOSE:
                    self._is_open, self._timer = False, self._loop.call_later(1.0, self.cut)
