"""The user stream's one connection and its listen key. It feeds the store, and then the client's listeners."""

from __future__ import annotations

import asyncio
import copy
from collections.abc import Callable
from urllib.parse import quote

from binance_orders._governor.lanes import RENEWAL
from binance_orders._model import from_events
from binance_orders._model.events import (
    AlgoUpdate,
    Event,
    OrderUpdate,
    StreamGap,
    StreamInterrupted,
    TradeLite,
    UnknownEvent,
)
from binance_orders._model.hooks import log
from binance_orders._model.replies import OrderInfo
from binance_orders._orders.lag import LONG_LAG
from binance_orders._orders.record import OrderRecord, Sign, Source, Write
from binance_orders._orders.store import OrderStore
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.streaming import keep_streaming
from binance_orders._session.tasks import Kept, stop
from binance_orders._transport.channel import Channel
from binance_orders._transport.timeouts import Timeouts
from binance_orders._wire import decode, frames
from binance_orders.errors import ClientClosed, OrderError, Rejected

_RENEW_EVERY, _RENEW_AGAIN = 1200.0, 5.0  # a listen key lasts an hour
_NO_SUCH_KEY = -1125
_ECHO_WITHIN = 2.0
_ECHO_SLACK_MS = 250  # by which a reply and its event may disagree on the time

Listener = Callable[[Event | None], None]  # `None` means that the client has closed


class Feed:
    """Runs while it has listeners. It never deletes the listen key, which the account's other processes share.

    Pongs do not show that events flow. So each change to an order that a reply or a read reveals must have its
    echo here, or the connection is given up.
    """

    def __init__(self, session: Session, store: OrderStore) -> None:
        self.began_at = self.heard_at = self.late_until = 0.0
        self.connected_serial = 0  # the store's, when the present connection was made
        self.suspect = False  # an echo failed to come, and no event has come since
        self.on_connect: Callable[[], None] | None = None
        self._session = session
        self._store = store
        self._listeners: list[Listener] = []
        self._task: Kept | None = None
        self.channel: Channel | None = None
        self._attempt: asyncio.Future[OrderError | None] = asyncio.get_running_loop().create_future()
        self._closed = False
        self._gap: StreamGap | None = None
        self._asked_ms = self._connected_ms = self._complete_until_ms = 0
        self._awaited: dict[OrderRecord, int] = {}  # the time of the earliest change that has had no echo
        self._echoes: Timeouts[OrderRecord | None] = Timeouts(_ECHO_WITHIN, self._on_no_echo)

    @property
    def connected(self) -> bool:
        """Whether events are flowing."""
        return self.channel is not None and self.channel.is_open

    @property
    def gap_ms(self) -> int | None:
        """While it is down: since when events may be missing."""
        return self._gap.since if self._gap else None

    @property
    def is_current(self) -> bool:
        """Whether the user stream is connected and on time, as far as can be told."""
        return self.channel is not None and self.channel.is_current and self._session.now() >= self.late_until

    def listen(self, listener: Listener) -> None:
        """Add a listener, and start connecting if it is the first."""
        self._session.check_loop()
        if self._closed:
            raise ClientClosed("the client is closed")
        self._listeners = [*self._listeners, listener]
        if self._task is None:
            self.began_at = self._session.now()
            self._gap, self._task = None, self._session.tasks.keep(lambda: keep_streaming(self))

    async def ready(self) -> None:
        """Return once events flow, or raise why the next attempt to connect failed."""
        if self._closed:
            raise ClientClosed("the client is closed")
        if not self.connected and (error := await asyncio.shield(self._attempt)) is not None:
            raise copy.copy(error)

    async def attach(self, listener: Listener) -> None:
        """`listen` and `ready`, or neither."""
        self.listen(listener)
        try:
            await self.ready()
        except BaseException:
            await self.detach(listener)
            raise

    async def detach(self, listener: Listener) -> None:
        """Remove a listener; the last one out closes the connection."""
        self._listeners = [other for other in self._listeners if other != listener]
        if not self._listeners and not self._closed:
            task, self._task = self._task, None
            self._use(None)
            await stop(task)

    def expect_an_event(self) -> None:
        """A read has shown a change that is no known order's. Some event must follow."""
        if self.connected:
            self._echoes.start(None, self._session.now())

    def close(self) -> None:
        """Tell the listeners that no more will come."""
        self._closed = True
        if self._task is not None:
            self._task.cancel()
        self._use(None)
        self._report(ClientClosed("the client was closed"))
        self._publish(None)
        self._listeners = []

    # The connection

    async def connect(self, on_frame: Callable[[bytes], None]) -> Channel:
        """A connection on the account's listen key, which is renewed for as long as it lasts."""
        session = self._session
        key = await session.call(session.api.start_stream, {}, decode.listen_key, lane=RENEWAL)
        self._asked_ms, url = session.clock.ms(), session.settings.addresses.stream + quote(key, safe="")
        channel = await session.open_socket(session.api.open_stream, url, on_frame, DEFAULT_MAX_WAIT)
        renewing = session.tasks.spawn(self._keep_key(key, channel))
        channel.ended.add_done_callback(lambda _: renewing.cancel())
        return channel

    def on_up(self, channel: Channel, *, seamless: bool) -> None:
        """Events now come from this channel."""
        if seamless:
            self.channel = channel
            return
        self._use(channel)
        self._complete_until_ms, gap, self._gap = self._asked_ms, self._gap, None
        self._report(None)
        if gap is not None:
            self._publish(gap)

    def on_down(self, reason: str) -> None:
        """The connection is lost."""
        self._use(None)
        self._gap = StreamGap(reason, self._complete_until_ms)
        log.warning("the user stream is down: %s", reason)
        self._publish(StreamInterrupted(reason))

    def on_failure(self, error: OrderError) -> None:
        """An attempt to connect has failed."""
        log.warning("the user stream could not be opened: %s", error)
        self._report(error)

    async def _keep_key(self, key: str, channel: Channel) -> None:
        """The first renewal is at once: a key that died before its socket was up fails by silence."""
        session, pause = self._session, 0.0
        while channel.is_open:
            await asyncio.sleep(pause)
            try:
                reply = await session.call(
                    session.api.renew_stream, {}, decode.done, max_wait=5.0, lane=RENEWAL
                )
                gone, pause = reply.get("listenKey", key) != key, _RENEW_EVERY
            except OrderError as error:
                log.warning("the listen key was not renewed: %s", error)
                gone, pause = isinstance(error, Rejected) and error.code == _NO_SUCH_KEY, _RENEW_AGAIN
            if gone:
                channel.end("the listen key was replaced")

    def on_frame(self, frame: bytes) -> None:
        """Take in one event."""
        event = frames.event(frame)
        if isinstance(event, UnknownEvent):
            if event.name != "listenKeyExpired":
                self._publish(event)
                if event.name in frames.EVENTS or not event.data:
                    self._publish(StreamGap("an event was unreadable", self._complete_until_ms))
            elif self.channel is not None:  # the socket may stay open, but it is dead
                self.channel.end("the listen key expired")
            return
        self.heard_at, self.suspect = self._session.now(), False
        self._echoes.stop(None)
        if isinstance(event, OrderUpdate | AlgoUpdate | TradeLite):
            self._record(event)
        self._publish(event)

    def _record(self, event: OrderUpdate | AlgoUpdate | TradeLite) -> None:
        store, time = self._store, event.time or event.event_time or 0
        lag = (self._session.clock.ms() - (event.event_time or time)) / 1000
        if time and lag > _ECHO_WITHIN:  # what has happened since will be this late too
            self.late_until = self.heard_at + min(lag, LONG_LAG)
        if not isinstance(event, AlgoUpdate) and (trade := from_events.trade(event)) is not None:
            store.add_fill(trade, Source.STREAM, event.client_order_id)
        if isinstance(event, TradeLite):
            return
        if isinstance(event, OrderUpdate):  # only events of one type are in order
            self._complete_until_ms = max(self._complete_until_ms, time)
            if from_events.may_be_a_trigger(event):
                store.mark(store.target(event.symbol, False, event.order_id, None), Sign.HINT)
                return
        record = store.apply(from_events.order(event), Source.STREAM)
        if record in self._awaited and time >= self._awaited[record] - _ECHO_SLACK_MS:
            del self._awaited[record]
            self._echoes.stop(record)

    def _await_echo(self, record: OrderRecord, info: OrderInfo, write: Write | None) -> None:
        session, time = self._session, info.update_time or 0
        if write is not None:
            due = write.departure.serial > self.connected_serial
            echoed = (
                record.streamed_serial > write.departure.serial
                and record.streamed_ms >= time - _ECHO_SLACK_MS
            )
        else:
            due = record.streamed_serial > self.connected_serial and time >= record.streamed_ms
            due, echoed = (
                due or time > self._connected_ms + 1000 * session.clock.error + _ECHO_SLACK_MS,
                False,
            )
        # Whether COIN-M announces conditional orders at all is unconfirmed.
        if due and not echoed and not (record.algo and session.settings.market == "coinm"):
            self._awaited.setdefault(record, time)
            self._echoes.start(record, session.now())

    def _on_no_echo(self, record: OrderRecord | None) -> None:
        self.suspect = True
        if self.channel is not None:
            self.channel.end(f"it did not report a change within {_ECHO_WITHIN:g} s")

    def _use(self, channel: Channel | None) -> None:
        self.channel, store = channel, self._store
        store.streaming = self._task is not None and not self._closed
        store.on_unstreamed = None if channel is None else self._await_echo
        self._complete_until_ms = min([self._complete_until_ms, *filter(None, self._awaited.values())])
        self._echoes.clear()
        self._awaited.clear()
        if channel is not None:
            self.connected_serial, self._connected_ms = store.serial, self._session.clock.ms()
            self.heard_at, self.late_until = self._session.now(), 0.0
            if self.on_connect is not None:
                self.on_connect()

    def _report(self, error: OrderError | None) -> None:
        """Wake those who wait for an attempt to connect."""
        attempt, self._attempt = self._attempt, asyncio.get_running_loop().create_future()
        attempt.set_result(error)

    def _publish(self, event: Event | None) -> None:
        for listener in self._listeners:
            listener(event)
