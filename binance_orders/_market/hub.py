"""A client's market connections. Streams share them, on the right route and within Binance's limits."""

from __future__ import annotations

import asyncio
import copy
import itertools
from collections.abc import Callable, Collection, Iterable
from typing import Protocol
from urllib.parse import quote

import msgspec

from binance_orders._model.hooks import log
from binance_orders._session.session import Session
from binance_orders._session.settings import DEFAULT_MAX_WAIT
from binance_orders._session.streaming import keep_streaming
from binance_orders._session.tasks import Kept, stop
from binance_orders._transport.channel import Channel
from binance_orders._wire import market
from binance_orders._wire.outcome import UNREADABLE
from binance_orders.errors import ClientClosed, OrderError

_MOST_STREAMS = 200  # Binance's newer pages allow 1,024
_LONGEST_ADDRESS = 7000  # of all their names, as web servers often refuse over 8 KB
_LONGEST_MESSAGE = 3900  # likewise; one over 4,096 bytes can go unanswered
_MESSAGE_EVERY = 0.25  # it allows 10 a second, pings and pongs included
_IDLE_TICKS = 2

Handler = Callable[[msgspec.Raw], None]


class Reader(Protocol):
    """Whoever has subscribed."""

    def _on_connection(self, problem: str | None, streams: Iterable[str]) -> None:
        """The connection that carries these streams is up, or is down for this reason."""

    def _on_unreadable(self, stream: str | None) -> None:
        """An event is lost: of this stream, or with `None` of any."""

    def _on_close(self) -> None:
        """The client has closed."""


class Connection:
    """One connection, and who reads which stream on it."""

    def __init__(self, session: Session, route: str) -> None:
        self.route = route
        self.created_at = session.now()
        self.readers: dict[str, dict[Reader, Handler]] = {}  # each inner dict is replaced, never changed
        self.channel: Channel | None = None
        self._session = session
        self._asked: set[str] = set()  # of the present channel
        self._opening: set[str] = set()
        self._carried: set[str] = set()
        self._unanswered: list[set[str]] = []
        self._news = asyncio.Event()
        self._failure: OrderError | None = None
        self._numbers = itertools.count(1)
        self._message_at = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self.task = session.tasks.keep(lambda: keep_streaming(self))

    async def ready(self, streams: list[str]) -> None:
        """Return once the exchange sends these streams, or raise why the next attempt to connect failed."""
        self._failure = None
        while any(it in self.readers and it not in self._carried for it in streams):
            if self._failure is not None or self.task.done():
                raise copy.copy(self._failure or ClientClosed("the client was closed"))
            self._news.clear()
            await self._news.wait()

    def carries(self, stream: str) -> bool:
        """Whether the exchange is sending a stream."""
        return stream in self._carried

    def has_room_for(self, stream: str) -> bool:
        """Whether it can take one more stream, and still be opened with all of them in its address."""
        is_leaving = stream in self._asked and stream not in self._carried
        return (
            not is_leaving
            and len(self.readers) < _MOST_STREAMS
            and sum(map(_size, (*self.readers, stream))) <= _LONGEST_ADDRESS
        )

    def give_up(self, streams: set[str], reason: str) -> dict[str, dict[Reader, Handler]]:
        """Stop carrying these streams. Returns their readers."""
        self._carried -= streams
        self._tell(reason, streams)
        self.update_soon()
        return {it: self.readers.pop(it) for it in sorted(streams)}

    def update_soon(self) -> None:
        """Bring the subscriptions up to date, in as few messages as can be."""
        if self._timer is None and self.channel is not None:
            self._timer = asyncio.get_running_loop().call_at(self._message_at, self._update)

    def wake(self) -> None:
        """Tell those in `ready` that the client has closed."""
        self._failure = ClientClosed("the client was closed")
        self._news.set()

    def _update(self) -> None:
        self._timer, channel = None, self.channel
        added, removed = self.readers.keys() - self._asked, self._asked - self.readers.keys()
        if channel is None or not (added or removed):
            return
        # Removals first, so that the connection is never over its limit.
        names = sorted(removed or added)
        sizes = itertools.accumulate(map(_size, names))
        streams = {it for it, size in zip(names, sizes, strict=True) if size <= _LONGEST_MESSAGE}
        method = "UNSUBSCRIBE" if removed else "SUBSCRIBE"
        channel.send(market.subscription(method, sorted(streams), next(self._numbers)))
        self._asked ^= streams
        self._carried -= streams
        self._unanswered.append(set() if removed else streams)
        self._message_at = self._session.now() + _MESSAGE_EVERY
        asyncio.get_running_loop().call_later(
            self._session.settings.timeout, self._check, channel, self._unanswered[-1]
        )
        self.update_soon()

    def _check(self, channel: Channel, streams: set[str]) -> None:
        if any(it is streams for it in self._unanswered):
            channel.end("a subscription was not answered")

    # The stream's connection calls these

    async def connect(self, on_frame: Callable[[bytes], None]) -> Channel:
        session, self._opening = self._session, set(self.readers)
        url = f"{session.settings.addresses.market}{self.route}/stream?streams="
        url += "/".join(quote(it, safe="@") for it in sorted(self._opening))
        return await session.open_socket(
            session.api.open_market, url, on_frame, DEFAULT_MAX_WAIT, _IDLE_TICKS
        )

    def on_up(self, channel: Channel, *, seamless: bool) -> None:
        missed = self._carried - self._opening  # added while a replacement was being opened
        self._tell("its connection was replaced", missed)
        fresh = self._opening - self._carried
        self.channel, self._unanswered = channel, []
        self._asked, self._carried = set(self._opening), set(self._opening)
        self._tell(None, fresh)
        self.update_soon()

    def on_down(self, reason: str) -> None:
        log.warning("a market stream is down: %s", reason)
        lost, self.channel, self._carried = self._carried, None, set()
        self._tell(reason, lost)

    def on_failure(self, error: OrderError) -> None:
        log.warning("a market stream could not be opened: %s", error)
        self._failure = error
        self._news.set()

    def on_frame(self, frame: bytes) -> None:
        name = None
        try:
            event = market.envelope(frame)
            if name := event.stream:
                for handle in self.readers.get(name, {}).values():
                    handle(event.data)
            else:
                self._on_answer(event)
        except UNREADABLE as error:
            log.warning("a frame of %s could not be read: %s", name or "a market stream", error)
            for reader in self.readers.get(name, ()) if name else self._readers_of(self.readers):
                reader._on_unreadable(name)

    def _on_answer(self, answer: market.Envelope) -> None:
        if (answer.error or answer.msg) and self.channel is not None:
            self.channel.end(f"a subscription was refused: {str(answer.error or answer.msg)[:200]}")
        elif self._unanswered:
            self._carried |= (streams := self._unanswered.pop(0) & self._asked)
            self._tell(None, streams)

    def _tell(self, problem: str | None, streams: set[str]) -> None:
        for reader in self._readers_of(streams):
            reader._on_connection(problem, [it for it in streams if reader in self.readers.get(it, ())])
        self._news.set()

    def _readers_of(self, streams: Iterable[str]) -> list[Reader]:
        return list({reader: None for it in streams for reader in self.readers.get(it, ())})


class Hub:
    """Opens a connection when a route's are full, and closes one when its last reader has gone."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._connections: list[Connection] = []
        self._readers: dict[Reader, None] = {}
        self._closed = False

    async def subscribe(self, reader: Reader, route: str, handlers: dict[str, Handler]) -> None:
        """Return once events flow. A stream on the wrong one of USD-M's routes would be silent; COIN-M has none."""
        if self._closed:
            raise ClientClosed("the client is closed")
        route = f"/{route}" if self._session.settings.market == "usdm" else ""
        self._readers[reader] = None
        used: dict[Connection, list[str]] = {}
        for stream, handle in handlers.items():
            connection = self._connection_for(route, stream)
            connection.readers[stream] = {**connection.readers.get(stream, {}), reader: handle}
            used.setdefault(connection, []).append(stream)
        for connection, streams in used.items():
            reader._on_connection(None, filter(connection.carries, streams))
            connection.update_soon()
        for connection, streams in used.items():
            await connection.ready(streams)

    async def unsubscribe(self, reader: Reader) -> None:
        """Take a reader off every stream."""
        await stop(*self._remove(reader))

    def dismiss(self, is_meant: Callable[[Reader], bool]) -> None:
        """Tell some readers that no more will come. They belong to a paper client, which shares the connections."""
        for reader in list(filter(is_meant, self._readers)):
            self._remove(reader)
            reader._on_close()

    def _remove(self, reader: Reader) -> list[Kept]:
        self._readers.pop(reader, None)
        for connection in self._connections:
            for stream, readers in list(connection.readers.items()):
                if rest := {other: handle for other, handle in readers.items() if other is not reader}:
                    connection.readers[stream] = rest
                else:
                    del connection.readers[stream]
            connection.update_soon()
        return self._drop_idle()

    def stalled_at(self) -> float:
        """A moment at which the event loop was last held up, or 0."""
        return max([0.0, *(it.channel.stalled_at for it in self._connections if it.channel is not None)])

    def move(self, streams: Collection[str], heard_at: float, reason: str) -> None:
        """Take silent streams to a connection that was made since they were last heard. No other is disturbed."""
        for old, silent in [(it, it.readers.keys() & streams) for it in self._connections]:
            for stream, readers in old.give_up(silent, reason).items() if silent else ():
                later = self._connections[self._connections.index(old) + 1 :]
                new = self._room_for(
                    old.route, stream, [it for it in later[::-1] if it.created_at > heard_at]
                )
                new.readers[stream] = readers
                new.update_soon()
        self._drop_idle()

    def _drop_idle(self) -> list[Kept]:
        idle = [it.task for it in self._connections if not it.readers]
        self._connections = [it for it in self._connections if it.readers]
        for task in idle:
            task.cancel()
        return idle

    def close(self) -> None:
        """Tell the readers that no more will come."""
        self._closed = True
        for connection in self._connections:
            connection.task.cancel()
            connection.wake()
        for reader in list(self._readers):
            reader._on_close()

    def _connection_for(self, route: str, stream: str) -> Connection:
        carrier = next((it for it in self._connections if stream in it.readers), None)
        return carrier or self._room_for(route, stream, self._connections)

    def _room_for(self, route: str, stream: str, among: list[Connection]) -> Connection:
        found = next((it for it in among if it.route == route and it.has_room_for(stream)), None)
        if found is None:
            self._connections.append(found := Connection(self._session, route))
        return found


def _size(stream: str) -> int:
    """The most that a stream's name adds to an address or a message."""
    return (len(stream) if stream.isascii() else len(quote(stream))) + 3
