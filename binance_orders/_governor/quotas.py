"""Some public endpoints also have a number of calls in five minutes, for each IP address."""

from __future__ import annotations

from collections import deque

from binance_orders._wire.endpoints import QUOTA_WINDOW


class Quota:
    """No header shows the count or the window's turn, so a call counts until five minutes after it has ended."""

    def __init__(self) -> None:
        self._under_way = 0
        self._expiries: deque[float] = deque()

    def take(self, now: float, limit: int) -> float:
        """Count a call and return `now`, or else return the earliest time at which there can be room."""
        while self._expiries and self._expiries[0] <= now:
            self._expiries.popleft()
        if (excess := self._under_way + len(self._expiries) - limit) < 0:
            self._under_way += 1
            return now
        return self._expiries[excess] if excess < len(self._expiries) else now + QUOTA_WINDOW

    def end(self, now: float, *, sent: bool) -> None:
        """A call that was counted is over."""
        self._under_way -= 1
        if sent:
            self._expiries.append(now + QUOTA_WINDOW)
