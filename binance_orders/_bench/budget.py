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
_Call = Callable[[str], Awaitable[object]]


async def limits(bench: Bench) -> list[Row]:
    """60 tasks loop on one call for a whole clock minute. Bans are off, so that every 429 is counted."""
    paced = [(it, "single") for it in bench.contenders if it.has_limiter]
    paced += [(it, "batch") for it in bench.contenders if it.has_limiter and it.name != US]
    unpaced = [(it, "single") for it in bench.contenders if not it.has_limiter and it.name != FLOOR]
    async with contextlib.AsyncExitStack() as stack:
        runs = []
        for contender, kind in paced + unpaced:
            url = await stack.enter_async_context(bench.simulator(*_REAL))
            calls = await stack.enter_async_context(contender.connect(url, True))
            name = contender.name + (" (batches)" if kind == "batch" else "")
            runs.append((name, contender, calls[kind], url))
        first = int(time.time() // 60) + 1
        # Each has a simulator of its own. Those without a limiter take all the CPU, so they get the next minute.
        minutes = (_minute(bench, *it, first + (not it[1].has_limiter)) for it in runs)
        return [row for rows in await asyncio.gather(*minutes) for row in rows]


async def _minute(
    bench: Bench, name: str, contender: Contender, call: _Call, url: str, minute: int
) -> list[Row]:
    await asyncio.sleep(minute * 60 - time.time())
    async with _saturating(bench, contender, call):
        await _until(bench, minute * 60 + 60, "the minute")
        totals = await stats(url)
    return [
        Row("limits", name, "accepted", totals["accepted_by_minute"].get(str(minute), 0), "orders"),
        Row("limits", name, "429s", totals["throttled"], "replies"),
    ]


async def cancels(bench: Bench) -> list[Row]:
    """How long a cancel takes when idle, and while 60 tasks keep the order budget spent."""
    rows = []
    for contender in bench.contenders:
        if not contender.has_limiter:
            continue
        bench.progress(contender.name)
        async with bench.simulator(*_REAL) as url, contender.connect(url, True) as calls:
            count = bench.scaled(30, 2)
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
async def _saturating(bench: Bench, contender: Contender, call: _Call) -> AsyncIterator[None]:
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
