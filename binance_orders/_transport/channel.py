"""One WebSocket connection: hands over each frame inside the read, and notices when it goes silent."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable

from picows import WSCloseCode, WSFrame, WSListener, WSMsgType, WSTransport

from binance_orders import _forks, _host
from binance_orders._model.hooks import log
from binance_orders._text import printable
from binance_orders._transport.request import MAX_REPLY_BYTES

MAX_AGE = 23 * 3600.0  # Binance ends a connection after 24 hours
SILENT = "the connection went silent"
_TOO_BIG = "a frame was larger than the cap"
_TICK = 1.0
_PONG_TICKS = 3
_STALL = 1.5  # by which a tick is late if the event loop has been held up
_TEXT = WSMsgType.TEXT


class Channel(WSListener):
    """Calls `on_frame` for each message, until `ended` has its reason.

    After `idle_ticks` seconds of silence it sends a ping; after one, while `reply_due` is true.
    """

    def __init__(
        self, on_frame: Callable[[bytes], None], *, idle_ticks: int = 10, reply_due: Callable[[], bool] = bool
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        self.on_frame = on_frame
        self.reply_due = reply_due
        self.is_open = False
        self._idle_ticks = idle_ticks
        self._tick_every = _host.routine(_TICK)
        self._transport: WSTransport | None = None
        self._parts = bytearray()
        self._quiet_ticks = self._pinged_at = 0
        self._heard_since_stall = True
        self._stalled_at = 0.0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_current(self) -> bool:
        """Whether it is open, and has been heard from since the event loop was last held up."""
        return self.is_open and self._heard_since_stall and not self._is_late()

    @property
    def stalled_at(self) -> float:
        """A moment at which the event loop was last held up. What was heard before it may be long out of date."""
        return (
            self._timer.when() + _STALL if self._timer is not None and self._is_late() else self._stalled_at
        )

    def _is_late(self) -> bool:
        return self.is_open and self._timer is not None and self._loop.time() > self._timer.when() + _STALL

    @property
    def can_send(self) -> bool:
        """False once the connection is known to have ended."""
        # A failed write closes the transport at once, but `on_ws_disconnected` comes a turn later.
        return (
            self.is_open
            and self._transport is not None
            and not self._transport.underlying_transport.is_closing()
        )

    def send(self, frame: bytes) -> bool:
        """Write a text frame before returning, if it `can_send`."""
        if not self.can_send or self._transport is None:
            return False
        self._transport.send(_TEXT, frame)
        return True

    def end(self, reason: str) -> None:
        """Give the connection up."""
        was_open, self.is_open = self.is_open, False
        if self._timer is not None:
            self._timer.cancel()
        if self._transport is not None and was_open:
            self._transport.send_close(WSCloseCode.OK)
            self._transport.disconnect(graceful=False)
        if not self.ended.done():
            self.ended.set_result(reason)

    async def closed(self) -> None:
        """Wait until the connection has ended and is released. Cancelling ends it."""
        try:
            await asyncio.wait([self.ended])
        finally:
            self.end("it is no longer needed")
            if self._transport is not None:
                with contextlib.suppress(Exception):  # a breach of the protocol, which `ended` has told of
                    await self._transport.wait_disconnected()

    # picows calls these

    def on_ws_connected(self, transport: WSTransport) -> None:
        self._transport, self.is_open = transport, True
        _forks.in_child(self, Channel._sever)
        self._timer = self._loop.call_later(self._tick_every, self._tick)

    def on_ws_frame(self, transport: WSTransport, frame: WSFrame) -> None:
        self._quiet_ticks = self._pinged_at = 0
        self._heard_since_stall = True
        kind = frame.msg_type
        if kind == _TEXT and frame.fin:
            message = frame.get_payload_as_bytes()
        elif kind in (_TEXT, WSMsgType.BINARY, WSMsgType.CONTINUATION):
            self._parts += frame.get_payload_as_bytes()
            if len(self._parts) > MAX_REPLY_BYTES:
                self.end(_TOO_BIG)
            if not frame.fin:
                return
            message, self._parts = bytes(self._parts), bytearray()
        else:
            if kind == WSMsgType.PING:
                transport.send_pong(frame.get_payload_as_bytes())
            elif kind == WSMsgType.CLOSE:
                self.end(_why_closed(frame))
            return
        try:
            if self.is_open:
                self.on_frame(message)
        except Exception:
            log.exception("the handling of a frame crashed")
            self.end("a frame could not be handled")

    def on_ws_disconnected(self, transport: WSTransport) -> None:
        sent, self.is_open = transport.close_handshake and transport.close_handshake.sent, False
        self.end(_TOO_BIG if sent and sent.code == WSCloseCode.MESSAGE_TOO_BIG else "the connection closed")

    def _sever(self) -> None:
        self.is_open = False
        if self._transport is not None:
            _forks.sever_transport(self._transport.underlying_transport)

    def _tick(self) -> None:
        quiet = self._quiet_ticks = self._quiet_ticks + 1  # the first follows a frame by less than a tick
        if self._pinged_at and quiet >= self._pinged_at + _PONG_TICKS:
            self.end(SILENT)
            return
        if self._is_late():
            self._stalled_at, self._heard_since_stall = self.stalled_at, False
        if not self._pinged_at and (
            not self._heard_since_stall or quiet > self._idle_ticks or (quiet > 1 and self.reply_due())
        ):
            self._pinged_at = quiet
            if self._transport is not None:
                self._transport.send_ping()
        self._timer = self._loop.call_later(self._tick_every, self._tick)


def _why_closed(frame: WSFrame) -> str:
    payload = frame.get_payload_as_bytes()
    if len(payload) < 2:
        return "the connection closed"
    code, reason = int.from_bytes(payload[:2]), printable(payload[2:].decode(errors="replace"))
    return f"the connection closed with code {code}" + (f": {reason}" if reason else "")
