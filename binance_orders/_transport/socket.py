"""The WebSocket API on one connection: requests out, replies matched by id."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Callable
from functools import partial

from binance_orders._transport.channel import Channel
from binance_orders._transport.clock import Clock
from binance_orders._transport.request import DEADLINE_GRACE, Request
from binance_orders._transport.timeouts import Timeouts
from binance_orders._wire import encode, frames
from binance_orders._wire.credentials import Credentials

Written = tuple[str, float, int]  # a frame's id, when it left, and its timestamp
_AFTER_A_STRAY = 1.0  # how long other replies get once one has come that matches no request


class ApiSocket:
    """Takes requests until `retired` is done; then it closes, as soon as those in flight have ended.

    `on_stray` gets each error reply that names no request.
    """

    def __init__(
        self,
        channel: Channel,
        credentials: Credentials,
        clock: Clock,
        timeouts: Timeouts[Request],
        recv_window_ms: int,
        on_stray: Callable[[frames.Reply], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.retired: asyncio.Future[str] = self._loop.create_future()
        self.logged_on = False
        self._credentials = credentials
        self._clock = clock
        self._timeouts = timeouts
        self._recv_window_ms = recv_window_ms
        self._on_stray = on_stray
        self._serial = itertools.count(1)
        self._pending: dict[str | int | None, tuple[Request, Callable[[], None]]] = {}
        self._last_call: asyncio.TimerHandle | None = None
        self.channel = channel
        channel.on_frame, channel.reply_due = self._on_frame, lambda: bool(self._pending)
        self.channel.ended.add_done_callback(self._on_end)

    def send(self, request: Request, on_end: Callable[[], None]) -> bool:
        """Write a request now, and call `on_end` when it has ended. False if it cannot go on this socket."""
        method, payload = request.endpoint.socket_method, request.payload
        if (
            method is None
            or isinstance(payload, str)
            or self._clock.now() > request.deadline + DEADLINE_GRACE
        ):
            return False
        if (written := self.write(method, payload, request)) is not None:
            self.expect(written, request, on_end)
        return written is not None

    def write(self, method: str, payload: encode.Params, request: Request | None = None) -> Written | None:
        """Stamp, sign and write, if this socket can. `expect` must follow before the event loop runs again.

        A `request` is prepared only once nothing else can keep it from leaving.
        """
        if self.retired.done():
            return None
        now = self._clock.now()
        stamp_ms = int((now + self._clock.offset) * 1000)
        params = {**payload, "recvWindow": self._recv_window_ms, "timestamp": stamp_ms}
        if not self.logged_on:
            params["apiKey"] = self._credentials._api_key
            signed = encode.socket_payload(params)
            if encode.is_ambiguous(signed):
                return None
            params["signature"] = self._credentials._sign(signed)
        if (
            request is not None
            and request.prepare
            and not (self.channel.can_send and request.prepare(request))
        ):
            return None
        request_id = str(next(self._serial))
        if not self.channel.send(frames.request(request_id, method, params)):
            return None
        return request_id, now, stamp_ms

    def expect(self, written: Written, request: Request, on_end: Callable[[], None]) -> None:
        """Await the reply to what has been written."""
        request_id, request.sent_at, request.stamp_ms = written
        request.by_socket, request.abort = True, partial(self._give_up, request_id)
        self._pending[request_id] = request, on_end
        self._timeouts.start(request, request.sent_at)

    async def log_on(self, request: Request) -> None:
        """Carry a `session.logon`, which can go nowhere else."""
        ended = asyncio.Event()
        if self.send(request, ended.set):
            await ended.wait()
        else:
            request.fault = "the socket closed before the logon"

    def retire(self, reason: str) -> None:
        """Take no more requests."""
        if not self.retired.done():
            self.retired.set_result(reason)
        if not self._pending:
            self.channel.end(reason)

    def _on_frame(self, frame: bytes) -> None:
        reply = frames.reply(frame)
        if reply is not None and (entry := self._pending.get(reply.id)) is not None:
            request = entry[0]
            request.status, request.readings = reply.status, reply.readings()
            request.body = reply.result if reply.status == 200 else reply.error
            self._end(reply.id)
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

    def _end(self, request_id: str | int | None) -> None:
        request, on_end = self._pending.pop(request_id)
        self._timeouts.stop(request)
        request.ended_at, request.abort = self._clock.now(), None
        if not self._pending and self.retired.done():
            self.channel.end(self.retired.result())
        on_end()

    def _give_up(self, request_id: str) -> None:
        self.retire("a request timed out")
        self._end(request_id)

    def _on_end(self, ended: asyncio.Future[str]) -> None:
        if self._last_call is not None:
            self._last_call.cancel()
        self.retire(ended.result())
        for request, _ in list(self._pending.values()):
            request.give_up(f"no reply on the socket: {ended.result()}")
