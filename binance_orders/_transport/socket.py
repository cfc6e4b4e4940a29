"""The WebSocket API on one connection: requests out, replies matched by id."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Awaitable, Callable

import aiohttp

from binance_orders._transport.channel import Channel
from binance_orders._transport.clock import Clock
from binance_orders._transport.request import DEADLINE_GRACE, Request, Watchdog
from binance_orders._wire import encode, frames
from binance_orders._wire.credentials import Credentials

_AFTER_A_STRAY = 1.0  # how long other replies get once one has come that matches no request


class ApiSocket:
    """Takes requests until `retired` is done; then it closes, as soon as those in flight have ended.

    `on_stray` gets each error reply that names no request.
    """

    def __init__(
        self,
        socket: aiohttp.ClientWebSocketResponse,
        credentials: Credentials,
        clock: Clock,
        watchdog: Watchdog,
        recv_window_ms: int,
        on_stray: Callable[[frames.Reply], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.retired: asyncio.Future[str] = self._loop.create_future()
        self.logged_on = False
        self._credentials = credentials
        self._clock = clock
        self._watchdog = watchdog
        self._recv_window_ms = recv_window_ms
        self._on_stray = on_stray
        self._serial = itertools.count(1)
        self._pending: dict[str | int | None, tuple[Request, asyncio.Future[None]]] = {}
        self._last_call: asyncio.TimerHandle | None = None
        self.channel = Channel(socket, self._on_frame, clock.ms, lambda: bool(self._pending))
        self.channel.ended.add_done_callback(self._on_end)

    def carry(self, request: Request) -> Awaitable[None] | None:
        """What to await to make the request, once. `None` if it cannot go on this socket now."""
        method, now = request.endpoint.socket_method, self._clock.now()
        if method is None or isinstance(request.payload, str) or now > request.deadline + DEADLINE_GRACE:
            return None
        if self.retired.done() or self.channel.ended.done() or self.channel.socket.closed:
            return None
        request.stamp_ms = int((now + self._clock.offset) * 1000)
        params = {**request.payload, "recvWindow": self._recv_window_ms, "timestamp": request.stamp_ms}
        if not self.logged_on:
            params["apiKey"] = self._credentials._api_key
            payload = encode.socket_payload(params)
            if encode.is_ambiguous(payload):
                return None
            params["signature"] = self._credentials._sign(payload)
        request_id = str(next(self._serial))
        request.by_socket, request.sent_at = True, now
        return self._send(request, request_id, frames.request(request_id, method, params))

    async def log_on(self, request: Request) -> None:
        """Carry a `session.logon`, which can go nowhere else."""
        if (sending := self.carry(request)) is not None:
            await sending
        else:
            request.fault = "the socket closed before the logon"

    async def _send(self, request: Request, request_id: str, frame: bytes) -> None:
        answered = self._loop.create_future()
        self._pending[request_id] = request, answered
        self._watchdog.watch(request, self._on_timeout)
        try:
            await self.channel.socket.send_frame(frame, aiohttp.WSMsgType.TEXT)
            await answered
        except (OSError, aiohttp.ClientError):
            request.fault = "the connection closed before a reply came"
            self.channel.end("the connection closed")
        finally:
            del self._pending[request_id]
            self._watchdog.watched.pop(request, None)
            request.ended_at = self._clock.now()
            if not self._pending and self.retired.done():
                self.channel.end(self.retired.result())

    def retire(self, reason: str) -> None:
        """Take no more requests."""
        if not self.retired.done():
            self.retired.set_result(reason)
        if not self._pending:
            self.channel.end(reason)

    def _on_frame(self, frame: str | bytes) -> None:
        reply = frames.reply(frame)
        if reply is not None and (entry := self._pending.get(reply.id)) is not None:
            request, answered = entry
            if not answered.done():
                request.status, request.readings = reply.status, reply.readings()
                request.body = reply.result if reply.status == 200 else reply.error
                answered.set_result(None)
            return
        if reply is not None and reply.status != 200:
            self._on_stray(reply)
        if reply is None or (reply.id is None and reply.status != 200):
            # Some request will never be answered, and there is no telling which.
            reason = (
                "an unreadable frame came"
                if reply is None
                else f"a {reply.status} came that names no request"
            )
            self.retire(reason)
            if self._last_call is None and not self.channel.ended.done():
                self._last_call = self._loop.call_later(_AFTER_A_STRAY, self.channel.end, reason)

    def _on_timeout(self) -> None:
        self.retire("a request timed out")
        self._release(None)

    def _on_end(self, ended: asyncio.Future[str]) -> None:
        if self._last_call is not None:
            self._last_call.cancel()
        self.retire(ended.result())
        self._release(f"no reply on the socket: {ended.result()}")

    def _release(self, fault: str | None) -> None:
        """Wake the requests that have a fault already, or give `fault` to all."""
        for request, answered in self._pending.values():
            if not answered.done() and (request.fault or fault):
                request.fault = request.fault or fault
                answered.set_result(None)
