"""Time from the call to its bytes leaving, and to its result, under a load that does not wait for replies."""

from __future__ import annotations

import asyncio
import contextlib
import socket
import ssl
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextvars import ContextVar
from typing import Any
from unittest import mock

from binance_orders._bench.harness import Bench, Row, all_connected, percentile

_INTERVAL = 0.01
_PER_ROUND = 50
_PERCENTILES = {"p50": 0.5, "p99": 0.99}

_writes: ContextVar[list[float]] = ContextVar("writes")


async def latency(bench: Bench) -> list[Row]:
    """100 calls a second. Each is timed from when it was due, so a stall counts against every call it delays."""
    samples: defaultdict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
    rounds = bench.scaled(10)
    async with bench.simulator("--no-limits") as url, all_connected(bench.contenders, url) as connected:
        entries = [
            (name, kind, calls[kind])
            for kind in ("single", "socket")
            for name, calls in connected.items()
            if kind in calls
        ]
        with _timed_writes():
            for number in range(rounds):
                bench.progress(f"round {number + 1} of {rounds}")
                for name, kind, call in entries:
                    samples[name, kind] += await _paced(bench, call)
    return [
        Row(
            scenario,
            name if kind == "single" else f"{name} (socket)",
            label,
            percentile(times, fraction) * 1e6,
            "us",
        )
        for (name, kind), pairs in samples.items()
        for scenario, times in zip(("call-to-wire", "round-trip"), zip(*pairs, strict=True), strict=True)
        for label, fraction in _PERCENTILES.items()
        if (scenario, kind)
        != ("call-to-wire", "socket")  # picows writes from C, unseen; tick to trade covers it
    ]


async def _paced(bench: Bench, call: Callable[[str], Awaitable[object]]) -> list[tuple[float, float]]:
    async def timed(due: float) -> tuple[float, float]:
        _writes.set(writes := [due])
        await call(next(bench.prices))
        return writes[-1] - due, time.perf_counter() - due

    start, tasks = time.perf_counter(), []
    for number in range(1, _PER_ROUND + 1):
        due = start + number * _INTERVAL
        while time.perf_counter() < due:  # the loop's timers are too coarse, so spin through it
            await asyncio.sleep(0)
        tasks.append(asyncio.create_task(timed(due)))
    return await asyncio.gather(*tasks)


@contextlib.contextmanager
def _timed_writes() -> Iterator[None]:
    """Note the moment of every write to a socket, for the call in whose context it happens."""

    def noting(original: Callable[..., Any]) -> Callable[..., Any]:
        def write(*arguments: Any) -> Any:
            _writes.get([]).append(time.perf_counter())
            return original(*arguments)

        return write

    with contextlib.ExitStack() as stack:
        for kind in (socket.socket, ssl.SSLSocket):  # a blocking client writes to the second
            for name in ("send", "sendall", "sendmsg"):
                if hasattr(kind, name):
                    stack.enter_context(mock.patch.object(kind, name, noting(getattr(kind, name))))
        yield
