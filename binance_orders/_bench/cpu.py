"""Client CPU time per call. Contenders take turns in short rounds, so that drift in the machine hits all alike."""

from __future__ import annotations

import asyncio
import dataclasses
import importlib.util
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from functools import partial
from statistics import median

from binance_orders._bench.harness import (
    FLOOR,
    US,
    Bench,
    Row,
    all_connected,
    in_thread,
)

_KINDS = ("single", "batch", "socket")


async def one_at_a_time(bench: Bench) -> list[Row]:
    """Each call is awaited before the next."""
    async with bench.simulator("--no-limits") as url:
        return await _measure(bench, url, "cpu", bench.scaled(40, 2), 1, min(60, bench.scaled(600, 5)))


async def many_at_once(bench: Bench) -> list[Row]:
    """64 tasks each loop on the call."""
    async with bench.simulator("--no-limits") as url:
        return await _measure(bench, url, "cpu-64", bench.scaled(12, 2), 64, min(3, bench.scaled(30)))


async def on_uvloop(bench: Bench) -> list[Row]:
    """As `one_at_a_time`, with this SDK and the floor both on uvloop. Skipped if that is not installed."""
    if importlib.util.find_spec("uvloop") is None:
        return []
    uvloop = importlib.import_module("uvloop")
    pair = dataclasses.replace(bench, contenders=bench.named(FLOOR, US))
    async with bench.simulator("--no-limits") as url:
        measuring = _measure(pair, url, "cpu-uvloop", bench.scaled(40, 2), 1, 60)
        rows: list[Row] = await asyncio.to_thread(uvloop.run, measuring)
        return rows


async def _measure(
    bench: Bench, url: str, scenario: str, rounds: int, tasks: int, calls_each: int
) -> list[Row]:
    samples: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
    async with all_connected(bench.contenders, url) as connected:
        entries = [
            (
                contender.name,
                kind,
                partial(in_thread, call) if contender.blocking and tasks > 1 and kind != "socket" else call,
            )
            for kind in _KINDS
            for contender in bench.contenders
            if (call := connected[contender.name].get(kind)) is not None
        ]
        for number in range(rounds + 1):
            bench.progress(f"round {number} of {rounds}")
            for name, kind, call in entries if number % 2 else entries[::-1]:
                start = time.process_time()
                await asyncio.gather(*(_repeat(bench, call, calls_each) for _ in range(tasks)))
                if number:  # the first round opens connections
                    samples[name, kind].append((time.process_time() - start) / (tasks * calls_each) * 1e6)
    rows = []
    for name, kind, _ in entries:
        ours, floor = samples[name, kind], samples[FLOOR, kind]
        row = Row(scenario, name, kind, median(ours), "us")
        rows.append(row.against(ours, floor) if floor and name != FLOOR else row)
    return rows


async def _repeat(bench: Bench, call: Callable[[str], Awaitable[object]], times: int) -> None:
    for _ in range(times):
        await call(next(bench.prices))
