"""The exchange's clock, kept as an offset from the monotonic one so that the host's may jump freely."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable

from binance_orders import _host

DRIFT = 1e-4  # seconds per second; a bad crystal


def loop_clock() -> Callable[[], float]:
    """The running loop's `time`. The standard one only wraps the system's clock, which is quicker to call."""
    now = asyncio.get_running_loop().time
    return time.monotonic if getattr(now, "__func__", None) is asyncio.BaseEventLoop.time else now


class Clock:
    """The exchange's time is `now() + offset`, give or take `error`."""

    def __init__(self) -> None:
        self.now = loop_clock()
        self.offset = _host.current.get().time() - self.now()
        self.error = math.inf
        self.step_back = 0.0  # the furthest that the exchange's clock has been seen to jump backwards
        self._sampled_at = self.now()

    def ms(self) -> int:
        """The exchange's time in epoch milliseconds."""
        return int((self.now() + self.offset) * 1000)

    def observe(self, sent_at: float, answered_at: float, server_ms: int) -> bool:
        """Adopt a sample if it is sharper than the estimate or contradicts it. A slow one does neither."""
        error = (answered_at - sent_at) / 2 + 0.001
        offset = server_ms / 1000 - (sent_at + answered_at) / 2
        held = self.error + DRIFT * (answered_at - self._sampled_at)
        if error > held and abs(offset - self.offset) <= error + held:
            return False
        if self.offset - offset > error + held:
            self.step_back = max(self.step_back, self.offset - offset + error + held)
        self.offset, self.error, self._sampled_at = offset, error, answered_at
        return True
