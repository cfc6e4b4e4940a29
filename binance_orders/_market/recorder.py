"""Writes the market streams to a file that the simulator can replay. docs/internals.md has its layout."""

from __future__ import annotations

import asyncio
import contextlib
import gzip
from pathlib import Path
from typing import IO, cast

from binance_orders import _forks, _host
from binance_orders._market.subscription import Market
from binance_orders._market.tap import Tap
from binance_orders.errors import ClientClosed, ConfigurationError

_FLUSH_EVERY = 1.0  # so that a file that is cut off loses no more than this


class Recorder:
    """Writes one recording."""

    def __init__(self, market: Market, file: IO[bytes]) -> None:
        self.messages = 0
        self._market = market
        self._file = file
        self._origin_ns = int((_host.current.get().time() - market.session.now()) * 1e9)
        self._failure: Exception | None = None
        _forks.in_child(self, Recorder._let_go)

    async def run(self, symbols: list[str], seconds: float) -> None:
        """Record until the time is up."""
        now = self._market.session.now
        async with Tap(self._market, symbols, self._write) as tap:
            until = now() + seconds
            while now() < until and self._failure is None and not tap.has_ended:
                await asyncio.sleep(min(_FLUSH_EVERY, until - now()))
                self._file.flush()
        if self._failure is not None:
            raise self._failure
        if tap.has_ended:
            raise ClientClosed("the client was closed during the recording")

    def _let_go(self) -> None:
        """In the child of a fork, which would write what is buffered a second time."""
        with contextlib.suppress(ValueError):  # it is closed
            _forks.sever(self._file.fileno())

    def _write(self, message: bytes) -> None:
        received_ns = self._origin_ns + int(self._market.session.now() * 1e9)
        try:
            self._file.write(b"%d %s\n" % (received_ns, message))
            self.messages += 1
        except OSError as error:
            self._failure = error


async def record(market: Market, symbols: list[str], path: Path, seconds: float) -> int:
    """Returns how many messages were written. A file that exists is left alone."""
    await market.rulebook.require(symbols)
    recorder = None
    try:
        with cast("IO[bytes]", gzip.open(path, "xb") if path.suffix == ".gz" else path.open("xb")) as file:
            await (recorder := Recorder(market, file)).run(symbols, seconds)
    except OSError as error:
        raise ConfigurationError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if recorder is not None and not recorder.messages:
            path.unlink(missing_ok=True)
    return recorder.messages
