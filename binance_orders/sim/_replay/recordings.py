"""The lines of a recording: the time of receipt in nanoseconds, a space, and a message of the market streams."""

from __future__ import annotations

import itertools
import re
from typing import Any

import msgspec

from binance_orders.sim._replay import recorded
from binance_orders.sim._replay.recorded import Change, Event, Mark, Snapshot, levels, number, seconds

_DEEPEST = 200
_SOON_MS = 60_000  # after a match, its event is sent


class Recording:
    """With `as_matched`, events have the exchange's times."""

    def __init__(self, *, as_matched: bool = False) -> None:
        self._as_matched = as_matched
        self._ahead = 0.0  # the exchange's time less the recorder's, for a message that has none
        self._symbol = ""  # of the last depth event, since USD-M's snapshot does not name its own

    def parse(self, line: str) -> Event | None:
        stamp, _, text = line.partition(" ")
        return self.event(seconds(stamp), _decode(text))

    def event(self, received: float, message: Any) -> Event | None:
        """`None` for a message of another kind."""
        it = message.get("data", message)
        if not isinstance(it, dict):
            return None
        kind, time = it.get("e"), self._matched(received, it) if self._as_matched else received
        if kind == "bookTicker":
            return recorded.ticker(time, it["s"].upper(), it["u"], it["b"], it["B"], it["a"], it["A"])
        if kind == "depthUpdate":
            self._symbol, ids = it["s"].upper(), (int(it["pu"]), int(it["U"]), int(it["u"]))
            return Change(time, self._symbol, ids, levels(it["b"]), levels(it["a"]))
        if kind == "aggTrade" or (kind == "trade" and it.get("X", "MARKET") == "MARKET"):
            trade_id = int(it["a" if kind == "aggTrade" else "t"])
            return recorded.trade(time, it["s"].upper(), trade_id, it["p"], it["q"], it["m"] is True)
        if kind == "markPriceUpdate":
            rate, sent_ms = recorded.rate(it.get("r") or 0), _ms(it.get("E")) or round(1000 * received)
            return Mark(time, it["s"].upper(), number(it["p"]), rate, sent_ms, _ms(it.get("T")))
        if "lastUpdateId" in message:
            symbol = message.get("symbol", self._symbol).upper()
            return Snapshot(time, symbol, int(it["lastUpdateId"]), levels(it["bids"]), levels(it["asks"]))
        return None

    def _matched(self, received: float, it: dict[str, Any]) -> float:
        """A mark's `T` is that of the next funding, which is later than its `E`."""
        sent, matched = _ms(it.get("E")), _ms(it.get("T"))
        if matched and (sent - _SOON_MS < matched <= sent or not (sent or "r" in it)):
            sent = matched
        if not sent:
            return received + self._ahead
        self._ahead = sent / 1000 - received
        return sent / 1000


def _ms(value: object) -> int:
    """A time in epoch milliseconds, or 0."""
    return value if type(value) is int and 10**12 <= value < 10**13 else 0


def _decode(text: str) -> Any:
    if text.count("[") + text.count("{") > _DEEPEST:
        # A list of levels is the usual cause, and adds no depth.
        steps = (1 if it[0] in "[{" else -1 for it in re.finditer(r"[][{}]", text.replace("],[", "")))
        if any(it > _DEEPEST for it in itertools.accumulate(steps)):
            raise ValueError(f"it is nested too deeply; the limit is {_DEEPEST} levels")
    return msgspec.json.decode(text)
