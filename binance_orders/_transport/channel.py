"""One WebSocket connection: reads it, answers its pings, and notices when it goes silent."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

import aiohttp
from aiohttp import WSMsgType

MAX_AGE = 23 * 3600.0  # Binance ends a connection after 24 hours
SILENT = "the connection went silent"
_TICK = 1.0
_IDLE_TICKS = 10  # of silence before a ping; one is enough while a reply is due
_PONG_TICKS = 3


class Channel:
    """Calls `on_frame` for each frame, from `run` until `ended` has its reason."""

    def __init__(
        self,
        socket: aiohttp.ClientWebSocketResponse,
        on_frame: Callable[[str | bytes], None],
        reply_due: Callable[[], bool] = bool,
    ) -> None:
        self.socket = socket
        self.ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._on_frame = on_frame
        self._reply_due = reply_due
        self._quiet_ticks = 0

    def send(self, frame: bytes) -> None:
        """Write a text frame before returning."""
        # aiohttp writes in its coroutine's first step, and awaits only to let a full buffer drain.
        sending = self.socket.send_frame(frame, WSMsgType.TEXT)
        try:
            sending.send(None)
        except StopIteration:
            pass
        except (OSError, aiohttp.ClientError):
            self.end("the connection closed")
        else:
            sending.close()

    def end(self, reason: str) -> None:
        """Give the connection up."""
        if not self.ended.done():
            self.ended.set_result(reason)

    async def run(self) -> None:
        """Serve the connection, and close it however that ends."""
        tasks = [asyncio.create_task(self._read()), asyncio.create_task(self._watch())]
        try:
            endings: list[asyncio.Future[Any]] = [self.ended, *tasks]
            await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self.end("the connection closed")
            for task in tasks:
                task.cancel()
            try:
                await asyncio.wait(tasks)
            finally:  # also if cancelled while it winds down
                await self.socket.close()
        for task in tasks:
            if not task.cancelled():
                task.result()

    async def _read(self) -> None:
        with contextlib.suppress(OSError, aiohttp.ClientError):
            while not self.ended.done():
                message = await self.socket.receive()
                kind = message.type
                if kind is WSMsgType.TEXT or kind is WSMsgType.BINARY:
                    self._on_frame(message.data)
                elif kind is WSMsgType.PING:
                    await self.socket.pong(message.data)
                elif kind is not WSMsgType.PONG:
                    if getattr(message.data, "code", None) == aiohttp.WSCloseCode.MESSAGE_TOO_BIG:
                        self.end("a frame was larger than the cap")
                    return
                self._quiet_ticks = 0

    async def _watch(self) -> None:
        pinged_at = 0  # the quiet tick on which a ping went out
        with contextlib.suppress(OSError, aiohttp.ClientError):
            while not pinged_at or self._quiet_ticks < pinged_at + _PONG_TICKS:
                before = self._quiet_ticks = self._quiet_ticks + 1
                await asyncio.sleep(_TICK)
                if self._quiet_ticks != before:
                    pinged_at = 0
                elif not pinged_at and (before >= _IDLE_TICKS or self._reply_due()):
                    pinged_at = before
                    await self.socket.ping()
            self.end(SILENT)
