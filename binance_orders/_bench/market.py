"""Client CPU time per message of a market stream."""

from __future__ import annotations

import asyncio
import time
from collections import defaultdict
from statistics import median

from binance_orders import BinanceOrdersError
from binance_orders._bench.harness import US, Bench, Reader, Row, stats, stop_contender
from binance_orders.sim import Simulator

_SPEED, _SECONDS = 10, 3


async def market_data(bench: Bench) -> list[Row]:
    """A recording at ten times its speed, or 2,000 generated ticks a second. Each contender reads its start."""
    market, symbol = ["--walk", "2000"], "BTCUSDT"
    if bench.recording is not None:
        market, symbol = (
            ["--replay", str(bench.recording), "--speed", str(_SPEED)],
            Simulator().prepare_replay(bench.recording)[0],
        )
    samples: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
    for _ in range(bench.scaled(3)):
        for kind in ("best prices", "book"):
            for contender in bench.contenders:
                if (reader := contender.readers.get(kind)) is not None:
                    bench.progress(f"{kind}, {contender.name}")
                    async with bench.simulator("--no-limits", *market) as url:
                        seconds = max(0.3, min(1, bench.scale) * _SECONDS)
                        samples[contender.name, kind].append(await _measure(reader, url, symbol, seconds))
    rows = {key: Row("market-data", *key, median(it), "us") for key, it in samples.items()}
    return [
        row if name == US else row.against(samples[name, kind], samples[US, kind])
        for (name, kind), row in rows.items()
    ]


async def _measure(reader: Reader, url: str, symbol: str, seconds: float) -> float:
    heard, others = asyncio.Event(), asyncio.all_tasks()
    reading = asyncio.create_task(reader(url, symbol, lambda best_bid: heard.set()))
    try:
        await asyncio.wait_for(heard.wait(), 30)
        sent, start = (await stats(url))["market_events"], time.process_time()
        await asyncio.wait([reading], timeout=seconds)
        spent, sent = time.process_time() - start, (await stats(url))["market_events"] - sent
        if reading.done() or not sent:
            raise BinanceOrdersError(
                f"a stream ended, so the figures are void: {reading.done() and reading.exception()!r}"
            )
        return float(spent / sent * 1e6)
    finally:
        await stop_contender(reading, others)
