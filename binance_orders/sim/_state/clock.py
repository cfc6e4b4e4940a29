"""The simulated exchange's clock."""

from __future__ import annotations

import asyncio

from binance_orders import _host


class ExchangeClock:
    """Runs on the event loop's clock, so a loop with fake time drives it too."""

    def __init__(self, offset: float) -> None:
        self.offset = offset
        self._source = _host.current.get().time
        self._origin = 0.0

    def start(self) -> None:
        """Follow the running loop from here on."""
        loop = asyncio.get_running_loop()
        self._source, self._origin = loop.time, self._source() + self._origin - loop.time()

    def seconds(self) -> float:
        """Epoch seconds."""
        return self._source() + self._origin + self.offset

    def ms(self) -> int:
        """Epoch milliseconds."""
        return int(self.seconds() * 1000)
