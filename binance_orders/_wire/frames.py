"""WebSocket frames: requests, their replies, and the user stream's events."""

from __future__ import annotations

from typing import Any

import msgspec

from binance_orders._model import events
from binance_orders._wire.decode import loads, tidy
from binance_orders._wire.encode import Params
from binance_orders._wire.endpoints import COUNTERS, MINUTE, TEN, WEIGHT
from binance_orders._wire.outcome import UNREADABLE

# For each event: its type, and the keys under which its fields are nested.
EVENTS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "ORDER_TRADE_UPDATE": (events.OrderUpdate, ("o",)),
    "ALGO_UPDATE": (events.AlgoUpdate, ("o",)),
    "TRADE_LITE": (events.TradeLite, ()),
    "ACCOUNT_UPDATE": (events.AccountUpdate, ("a",)),
    "ACCOUNT_CONFIG_UPDATE": (events.AccountConfigUpdate, ("ac", "ai")),
    "MARGIN_CALL": (events.MarginCall, ()),
}


class _Request(msgspec.Struct, gc=False):
    id: str
    method: str
    params: Params


class _Count(msgspec.Struct, gc=False, rename="camel"):
    rate_limit_type: str = ""
    interval: str = ""
    interval_num: int = 0
    count: int = -1


class Reply(msgspec.Struct, gc=False, rename="camel"):
    """A reply on the WebSocket API. `id` is null when the exchange cannot tell what it is answering."""

    status: int
    id: str | int | None = None
    result: msgspec.Raw = msgspec.Raw()
    error: msgspec.Raw = msgspec.Raw()
    rate_limits: list[_Count] | None = None

    def readings(self) -> tuple[int, int, int]:
        """The three counters, each -1 where the reply is silent."""
        found = [-1, -1, -1]
        for entry in self.rate_limits or ():
            index = COUNTERS.get((entry.rate_limit_type, entry.interval, entry.interval_num))
            if index is not None:
                found[index] = entry.count
        return found[TEN], found[MINUTE], found[WEIGHT]


_encode = msgspec.json.Encoder().encode
_reply = msgspec.json.Decoder(Reply).decode


def request(request_id: str, method: str, params: Params) -> bytes:
    """The frame of a request."""
    return _encode(_Request(request_id, method, params))


def reply(frame: str | bytes) -> Reply | None:
    """The reply in a frame, if it holds one."""
    try:
        return _reply(frame)
    except UNREADABLE:
        return None


def event(frame: str | bytes) -> events.Event:
    """The event in a frame. Whatever has no type, or does not fit its type, is an `UnknownEvent`."""
    try:
        data = msgspec.convert(loads(frame), dict[str, Any])
    except UNREADABLE:
        return events.UnknownEvent("", {})
    name = str(data.get("e", ""))
    try:
        kind, nests = EVENTS[name]
        fields = {key: data[key] for key in ("E", "T") if key in data} if nests else data
        for nest in nests:
            fields |= data.get(nest, {})
        typed: events.Event = msgspec.convert(tidy(fields), kind, strict=False)
    except UNREADABLE:
        return events.UnknownEvent(name, data)
    return typed
