"""One consumer's view of the user stream: a bounded buffer that says what it had to drop."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Self

import msgspec

from binance_orders._account.feed import Feed
from binance_orders._model.events import Event, StreamGap
from binance_orders.errors import ConfigurationError


class UserStream:
    """The account's events, for `async with` and then `async for`. Get one from `Client.user_stream`.

    Iteration ends when the stream or the client is closed.
    """

    def __init__(self, feed: Feed, max_buffer: int, now_ms: Callable[[], int]) -> None:
        self._feed = feed
        self._max_buffer = max_buffer
        self._now_ms = now_ms
        self._buffer: deque[Event] = deque()
        self._news = asyncio.Event()
        self._entered = self._live = False

    @property
    def connected(self) -> bool:
        """Whether events are flowing."""
        return self._live and self._feed.connected

    async def __aenter__(self) -> Self:
        if self._entered:
            raise ConfigurationError("a user stream can be entered once; ask the client for another")
        self._entered = True
        await self._feed.attach(self._on_event)
        self._live = True
        return self

    async def __aexit__(self, *_: object) -> None:
        self._on_event(None)
        await self._feed.detach(self._on_event)

    def __aiter__(self) -> Self:
        if not self._entered:
            raise ConfigurationError("enter the stream first: `async with client.user_stream() as events`")
        return self

    async def __anext__(self) -> Event:
        while not self._buffer:
            if not self._live:
                raise StopAsyncIteration
            self._news.clear()
            await self._news.wait()
        return self._buffer.popleft()

    def _on_event(self, event: Event | None) -> None:
        buffer = self._buffer
        if event is None:
            self._live = False
        elif len(buffer) < self._max_buffer:
            buffer.append(event)
        elif isinstance(last := buffer[-1], StreamGap) and last.dropped:
            buffer[-1] = msgspec.structs.replace(last, dropped=last.dropped + 1)
        else:
            since = event.since if isinstance(event, StreamGap) else getattr(event, "event_time", None)
            buffer.append(
                StreamGap(f"the consumer fell {self._max_buffer} events behind", since or self._now_ms(), 1)
            )
        self._news.set()
