"""Behaviour under Binance's real limits, 20 to 30 ms away."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

from binance_orders._bench.harness import (
    FLOOR,
    US,
    Bench,
    Contender,
    Row,
    in_thread,
    percentile,
    stats,
)

_REAL = ("--latency", "0.02", "0.03", "--no-bans")
_TASKS = 60


async def limits(bench: Bench) -> list[Row]:
    """60 tasks loop on one call for a whole clock minute. Bans are off, so that every 429 is counted."""
    runs = [(it, "single") for it in bench.contenders if it.name != FLOOR]
    runs += [(it, "batch") for it in bench.contenders if it.has_limiter and it.name != US]
    rows = []
    async with contextlib.AsyncExitStack() as stack:
        urls = [await stack.enter_async_context(bench.simulator(*_REAL)) for _ in runs]
        calls = [
            await stack.enter_async_context(it.connect(url, True))
            for (it, _), url in zip(runs, urls, strict=True)
        ]
        first = int(time.time() // 60) + 1
        for minute, (contender, kind), url, offered in zip(
            range(first, first + len(runs)), runs, urls, calls, strict=True
        ):
            name = contender.name + (" (batches)" if kind == "batch" else "")
            await _until(bench, minute * 60, "waiting for the minute to turn")
            async with _saturating(bench, contender, offered[kind]):
                await _until(bench, minute * 60 + 60, name)
                totals = await stats(url)
            rows.append(
                Row("limits", name, "accepted", totals["accepted_by_minute"].get(str(minute), 0), "orders")
            )
            rows.append(Row("limits", name, "429s", totals["throttled"], "replies"))
    return rows


async def cancels(bench: Bench) -> list[Row]:
    """How long a cancel takes when idle, and while 60 tasks keep the order budget spent."""
    rows = []
    for contender in bench.contenders:
        if not contender.has_limiter:
            continue
        bench.progress(contender.name)
        async with bench.simulator(*_REAL) as url, contender.connect(url, True) as calls:
            count = bench.scaled(50, 2)
            ids = [await calls["rest"](next(bench.prices)) for _ in range(2 * count)]
            times = {"idle": await _timed_cancels(calls["cancel"], ids[:count])}
            async with _saturating(bench, contender, calls["single"]):
                await asyncio.sleep(1)
                times["saturated"] = await _timed_cancels(calls["cancel"], ids[count:])
        for state, taken in times.items():
            rows.append(Row("cancel", contender.name, f"{state} p50", percentile(taken, 0.5) * 1e3, "ms"))
            rows.append(Row("cancel", contender.name, f"{state} max", max(taken) * 1e3, "ms"))
    return rows


async def _timed_cancels(cancel: Callable[[object], Awaitable[object]], ids: list[object]) -> list[float]:
    async def timed(delay: float, order_id: object) -> float:
        await asyncio.sleep(delay)
        start = time.perf_counter()
        await cancel(order_id)
        return time.perf_counter() - start

    return await asyncio.gather(*(timed(0.25 * number, order_id) for number, order_id in enumerate(ids, 1)))


@contextlib.asynccontextmanager
async def _saturating(
    bench: Bench, contender: Contender, call: Callable[[str], Awaitable[object]]
) -> AsyncIterator[None]:
    call = partial(in_thread, call) if contender.blocking else call
    running = True

    async def loop() -> None:
        while running:
            with contextlib.suppress(Exception):  # each peer has its own error for a 429
                await call(next(bench.prices))
            await asyncio.sleep(0)

    tasks = [asyncio.create_task(loop()) for _ in range(_TASKS)]
    try:
        yield
    finally:
        running = False
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _until(bench: Bench, moment: float, text: str) -> None:
    while (left := moment - time.time()) > 0:
        bench.progress(f"{text}, {left:.0f} s left")
        await asyncio.sleep(min(left, 1))
