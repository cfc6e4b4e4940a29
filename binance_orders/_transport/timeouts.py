"""Many timeouts of one length on a single timer."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

K = TypeVar("K")


class Timeouts(Generic[K]):
    """Calls `on_due` for each key that is not stopped in time. The oldest is always the next to be due."""

    def __init__(self, seconds: float, on_due: Callable[[K], object]) -> None:
        self._seconds = seconds
        self._on_due = on_due
        self._loop = asyncio.get_running_loop()
        self._due: dict[K, float] = {}
        self._timer: asyncio.TimerHandle | None = None

    def start(self, key: K, now: float) -> None:
        """Start a key's time, unless it is running."""
        self._due.setdefault(key, now + self._seconds)
        if self._timer is None:
            self._timer = self._loop.call_at(now + self._seconds, self._ring)

    def stop(self, key: K) -> None:
        """Forget a key."""
        self._due.pop(key, None)

    def clear(self) -> list[K]:
        """Forget every key, and return them."""
        if self._timer is not None:
            self._timer.cancel()
        keys, self._due, self._timer = list(self._due), {}, None
        return keys

    def _ring(self) -> None:
        while self._due:
            key, due = next(iter(self._due.items()))
            if due > self._loop.time():
                self._timer = self._loop.call_at(due, self._ring)
                return
            del self._due[key]
            self._on_due(key)
        self._timer = None
