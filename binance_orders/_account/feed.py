"""The user stream's one connection and its listen key, shared by all of a client's listeners."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from binance_orders._governor.bucket import EXIT
from binance_orders._model import sightings
from binance_orders._model.events import (
    AlgoUpdate,
    Event,
    OrderUpdate,
    StreamGap,
    StreamInterrupted,
    UnknownEvent,
)
from binance_orders._model.hooks import log
from binance_orders._orders.register import Register
from binance_orders._orders.resolver import Resolver
from binance_orders._session import retry
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.tasks import stop
from binance_orders._transport.channel import MAX_AGE, Channel
from binance_orders._wire import decode, frames
from binance_orders.errors import ClientClosed, OrderError, Rejected

_RENEW_EVERY, _RENEW_AGAIN = 1200.0, 5.0  # a listen key lasts an hour
_NO_SUCH_KEY = -1125

Listener = Callable[[Event | None], None]  # `None` means that the client has closed


class Feed:
    """Runs while it has listeners. It never deletes the listen key, which the account's other processes share."""

    def __init__(self, session: Session, register: Register, resolver: Resolver) -> None:
        self._session = session
        self._register = register
        self._resolver = resolver
        self._listeners: list[Listener] = []
        self._task: asyncio.Task[None] | None = None
        self._channel: Channel | None = None
        self._attempt: asyncio.Future[OrderError | None] = asyncio.get_running_loop().create_future()

    @property
    def connected(self) -> bool:
        """Whether events are flowing."""
        return self._channel is not None

    async def attach(self, listener: Listener) -> None:
        """Add a listener, and return once events flow; or raise why they do not."""
        if self._register.closed:
            raise ClientClosed("the client is closed")
        self._listeners = [*self._listeners, listener]
        if self._task is None:
            self._task = self._session.tasks.spawn(self._run())
        try:
            if not self.connected and (error := await asyncio.shield(self._attempt)) is not None:
                raise error
        except BaseException:
            await self.detach(listener)
            raise

    async def detach(self, listener: Listener) -> None:
        """Remove a listener; the last one out closes the connection."""
        self._listeners = [other for other in self._listeners if other != listener]
        if not self._listeners:
            task, self._task = self._task, None
            self._use(None)
            await stop(task)

    def close(self) -> None:
        """Tell the listeners that no more will come."""
        self._report(ClientClosed("the client was closed"))
        self._publish(None)
        self._listeners = []

    async def _run(self) -> None:
        session, pacer = self._session, retry.Pacer()
        gap: StreamGap | None = None
        while True:
            try:
                key = await session.call(session.api.start_stream, {}, decode.listen_key, lane=EXIT)
                socket = await session.open_socket(
                    session.api.open_stream, session.settings.addresses.stream + key, DEFAULT_MAX_WAIT
                )
            except OrderError as error:
                log.warning("the user stream could not be opened: %s", error)
                self._report(error)
            else:
                channel = Channel(socket, self._on_frame, session.clock.ms)
                session.tasks.spawn(channel.run())
                renewing = session.tasks.spawn(self._keep_key(key, channel))
                self._use(channel)
                try:
                    self._report(None)
                    if gap is not None:
                        self._publish(gap)
                    await asyncio.wait([channel.ended])
                finally:
                    renewing.cancel()
                    channel.end("it is no longer needed")
                self._use(None)
                gap = StreamGap(channel.ended.result(), channel.alive_at_ms)
                log.warning("the user stream is down: %s", gap.reason)
                self._publish(StreamInterrupted(gap.reason))
            await pacer.wait()

    async def _keep_key(self, key: str, channel: Channel) -> None:
        """Renew the key until the connection ends.

        The first renewal is at once: a key that died before its socket was up fails by silence.
        """
        session, pause = self._session, 0.0
        too_old_at = session.now() + MAX_AGE
        while not channel.ended.done():
            await asyncio.sleep(pause)
            try:
                reply = await session.call(session.api.renew_stream, {}, decode.done, max_wait=5.0, lane=EXIT)
                gone, pause = reply.get("listenKey", key) != key, _RENEW_EVERY
            except OrderError as error:
                log.warning("the listen key was not renewed: %s", error)
                gone, pause = isinstance(error, Rejected) and error.code == _NO_SUCH_KEY, _RENEW_AGAIN
            if gone:
                channel.end("the listen key was replaced")
            elif session.now() >= too_old_at:
                channel.end("the connection neared its 24 hours")

    def _on_frame(self, frame: str | bytes) -> None:
        event = frames.event(frame)
        if isinstance(event, OrderUpdate | AlgoUpdate) and self._register.pending:
            self._register.sight(sightings.order(event))
        if not isinstance(event, UnknownEvent):
            self._publish(event)
        elif event.name == "listenKeyExpired":  # the socket may stay open, but it is dead
            if self._channel is not None:
                self._channel.end("the listen key expired")
        else:
            self._publish(event)
            if event.name in frames.EVENTS or not event.data:
                self._publish(StreamGap("an event was unreadable", self._session.clock.ms()))

    def _use(self, channel: Channel | None) -> None:
        self._channel = channel
        self._resolver.streaming = channel is not None

    def _report(self, error: OrderError | None) -> None:
        """Wake those who wait for an attempt to connect."""
        attempt, self._attempt = self._attempt, asyncio.get_running_loop().create_future()
        attempt.set_result(error)

    def _publish(self, event: Event | None) -> None:
        for listener in self._listeners:
            listener(event)
