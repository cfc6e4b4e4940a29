"""What every scenario uses: contenders, result rows and a simulator process."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import itertools
import os
import ssl
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any

import aiohttp
import msgspec

from binance_orders import BinanceOrdersError
from binance_orders._bench.lag import Quoted

US, FLOOR = "binance_orders", "aiohttp + json"
TICKING = "ETHUSDT"
PRICES = [f"{59000 + step / 10:.1f}" for step in range(997)]

# By name: "single", "batch" and "socket" each take a price and send IOC orders for 0.01 BTCUSDT. "rest" places
# one that stays open and returns its id, and "cancel" takes such an id. "quotes" takes the symbols to
# quote, and returns a plain function that is given a symbol and its latest (side, price) pairs. A contender offers
# what it can.
Calls = dict[str, Callable[[Any], Awaitable[Any]]]
# Given the simulator's URL, a symbol and a callback, it passes on each best bid until it is cancelled.
Reader = Callable[[str, str, Callable[[Any], None]], Coroutine[Any, Any, None]]
# Given the simulator's URL, it answers each best bid of `TICKING` on the socket API until it is cancelled: with an
# IOC order to buy 0.01 at that price.
Trader = Callable[[str], Coroutine[Any, Any, None]]


@dataclass(frozen=True)
class Contender:
    """A client under test. `connect` takes the simulator's URL, and whether to keep its own limiter on."""

    name: str
    module: str
    connect: Callable[[str, bool], AbstractAsyncContextManager[Calls]]
    has_limiter: bool = False
    blocking: bool = False  # its REST calls block, so concurrency means threads
    readers: dict[str, Reader] = field(default_factory=dict)  # "best prices" and "book"
    trader: Trader | None = None
    tls: bool = False  # it trusts the certificate that SSL_CERT_FILE names


class Row(msgspec.Struct, frozen=True, omit_defaults=True):
    """One figure. `ratio` is to the scenario's baseline in the same run, where it has one.

    `spread` is the range of the middle half of the rounds' own ratios.
    """

    scenario: str
    contender: str
    metric: str
    value: float
    unit: str
    ratio: float | None = None
    spread: tuple[float, float] | None = None

    def against(self, rounds: Sequence[float], baseline: Sequence[float]) -> Row:
        """With the median of the rounds' ratios to a baseline, and their spread."""
        ratios = [it / base for it, base in zip(rounds, baseline, strict=True)]
        spread = (percentile(ratios, 0.25), percentile(ratios, 0.75)) if len(ratios) > 1 else None
        return msgspec.structs.replace(self, ratio=median(ratios), spread=spread)


@dataclass
class Bench:
    """One run. `scale` multiplies the number of calls."""

    contenders: Sequence[Contender]
    scale: float
    progress: Callable[[str], None]
    recording: Path | None = None
    traces: dict[str, Quoted] = field(default_factory=dict)  # for the plot: one symbol's quotes, by contender
    certificate: Path | None = None  # the simulators', with its key; `None` for no TLS
    prices: itertools.cycle[str] = field(default_factory=lambda: itertools.cycle(PRICES))

    def scaled(self, full: int, least: int = 1) -> int:
        """How many of something to do."""
        return max(least, round(full * self.scale))

    @contextlib.asynccontextmanager
    async def simulator(self, *options: str) -> AsyncIterator[str]:
        """The URL of a simulator in its own process, so that its CPU time is not counted."""
        tls = [] if self.certificate is None else ["--tls", str(self.certificate)]
        async with server("binance_orders", "sim", "--port", "0", *tls, *options) as (url, _):
            yield url

    def named(self, *names: str) -> list[Contender]:
        """Some of the contenders."""
        return [contender for contender in self.contenders if contender.name in names]


@contextlib.asynccontextmanager
async def server(*command: str) -> AsyncIterator[tuple[str, asyncio.subprocess.Process]]:
    """Runs a module whose first line ends with its URL."""
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", *command, stdin=pipe, stdout=pipe, limit=1 << 24
    )
    try:
        assert process.stdout is not None
        line = (await process.stdout.readline()).decode()
        if "://127.0.0.1:" not in line:
            raise BinanceOrdersError("the simulator did not start")
        yield line.split()[-1], process
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


def trusting() -> ssl.SSLContext:
    """A context that trusts this run's simulators."""
    return _context(os.environ.get("SSL_CERT_FILE"))


@functools.cache
def _context(file: str | None) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=file)


async def stats(url: str) -> dict[str, Any]:
    """The simulator's own totals."""
    async with (
        aiohttp.ClientSession() as session,
        session.get(f"{url}/sim/stats", ssl=trusting()) as response,
    ):
        totals: dict[str, Any] = await response.json()
        return totals


async def check_none_refused(url: str) -> None:
    """A refusal is cheaper than an order, and would flatter whoever drew it."""
    if refusals := (await stats(url))["refusals"]:
        raise BinanceOrdersError(f"the simulator refused orders, so the figures are void: {refusals}")


@contextlib.asynccontextmanager
async def all_connected(contenders: Sequence[Contender], url: str) -> AsyncIterator[dict[str, Calls]]:
    """Every contender's calls, warmed up, with peers' limiters off. It fails if the simulator refuses any."""
    async with contextlib.AsyncExitStack() as stack:
        connected = {it.name: await stack.enter_async_context(it.connect(url, False)) for it in contenders}
        for calls in connected.values():
            for kind in calls.keys() & {"single", "batch", "socket"}:
                for price in PRICES[:50]:
                    await calls[kind](price)
        yield connected
        await check_none_refused(url)


async def in_thread(call: Callable[[Any], Awaitable[Any]], argument: object) -> Any:
    """Run a blocking contender's call, a coroutine that never suspends, on the loop's thread pool."""

    def run() -> Any:
        try:
            next(call(argument).__await__())
        except StopIteration as done:
            return done.value

    return await asyncio.to_thread(run)


async def count_down(bench: Bench, seconds: int) -> None:
    """Show how long is left."""
    for left in range(seconds, 0, -1):
        bench.progress(f"{left} s left")
        await asyncio.sleep(1)


def percentile(values: Sequence[float], fraction: float) -> float:
    """The nearest-rank percentile."""
    return sorted(values)[min(len(values) - 1, int(len(values) * fraction))]


async def stop_contender(task: asyncio.Task[Any], others: set[asyncio.Task[Any]]) -> None:
    """End a task, and any that it has left behind, which are all but `others`. Some swallow a cancellation."""
    left = {task}
    while left:
        for it in left:
            it.cancel()
        await asyncio.gather(*(await asyncio.wait(left, timeout=2))[0], return_exceptions=True)
        left = {task} if not task.done() else asyncio.all_tasks() - others
