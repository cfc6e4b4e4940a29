"""One client's connection to the market streams."""

from __future__ import annotations

import asyncio
import re
from collections import deque
from collections.abc import Callable, Container, Iterable

import msgspec

from binance_orders.sim._state.feed import Feed
from binance_orders.sim._state.render import Json

_PATH = re.compile(r"(/public|/market|)/(?:(stream)/?|ws(?:/(.*@.*|\d{0,9}))?)")
_MOST_STREAMS, _MOST_MESSAGES, _LONGEST_MESSAGE = 1024, 10, 4096


class _Request(msgspec.Struct):
    method: str
    params: list[str] = []
    id: int | str | None = None


def serves(path: str) -> bool:
    """Whether a path is that of a market stream."""
    return _PATH.fullmatch(path) is not None


class MarketSocket:
    """It is `cut` off beyond 1,024 streams, or 10 messages in a second. The `frozen` symbols' streams are silent."""

    def __init__(
        self,
        feed: Feed,
        path: str,
        streams: str,
        send: Callable[[Json | bytes], None],
        cut: Callable[[str], None],
        frozen: Container[str],
    ) -> None:
        parts = _PATH.fullmatch(path)
        assert parts is not None
        self._route, self._wrapped = parts[1], bool(parts[2])
        self._feed = feed
        self._send = send
        self._cut = cut
        self._frozen = frozen
        self._streams: set[str] = set()
        self._messages: deque[float] = deque(maxlen=_MOST_MESSAGES + 1)
        self._change((it for it in (parts[3] or streams).split("/") if "@" in it), wanted=True)

    def count_message(self) -> None:
        """Pings and pongs count too."""
        self._messages.append(now := asyncio.get_running_loop().time())
        if len(self._messages) > _MOST_MESSAGES and now - self._messages[0] < 1:
            self._cut("Too many requests")

    def answer(self, frame: str) -> None:
        if not self._route and len(frame.encode()) > _LONGEST_MESSAGE:  # only USD-M is known to answer these
            return
        try:
            request = msgspec.json.decode(frame, type=_Request)
        except msgspec.DecodeError as error:
            self._send({"error": {"code": 3, "msg": f"Invalid JSON: {error}"}})
            return
        if request.method in ("SUBSCRIBE", "UNSUBSCRIBE"):
            self._send({"result": None, "id": request.id})
            self._change(request.params, wanted=request.method == "SUBSCRIBE")
        elif request.method == "LIST_SUBSCRIPTIONS":
            self._send({"result": sorted(self._streams), "id": request.id})
        else:
            self._send({"error": {"code": 2, "msg": "Invalid request: unknown method"}, "id": request.id})

    def close(self) -> None:
        self._change(list(self._streams), wanted=False)

    def _change(self, streams: Iterable[str], *, wanted: bool) -> None:
        for stream in streams:
            (self._streams.add if wanted else self._streams.discard)(stream)
            self._feed.subscribe(self._route, stream, self._deliver, wanted=wanted)
        if len(self._streams) > _MOST_STREAMS:
            self._cut("Too many streams")

    def _deliver(self, stream: str, event: bytes) -> None:
        if self._frozen and stream.partition("@")[0] in self._frozen:
            return
        self._send(b'{"stream":"%s","data":%s}' % (stream.encode(), event) if self._wrapped else event)
