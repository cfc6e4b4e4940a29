"""Quote freshness under Binance's real limits, 20 to 30 ms away."""

from __future__ import annotations

import asyncio
from functools import partial

from binance_orders._bench import lag
from binance_orders._bench.harness import Bench, Contender, Row, count_down, percentile
from binance_orders.sim import SimLimits, Simulator

_SYMBOLS, _QUOTES = 10, 2


async def freshness(bench: Bench) -> list[Row]:
    """Ten symbols, each with a bid and an ask that follow the best bid from another point of one market."""
    moves = lag.generated() if bench.recording is None else lag.recorded(bench.recording)
    seconds = bench.scaled(120, 3)
    ticking = asyncio.create_task(count_down(bench, seconds))
    try:
        # They share nothing but this process, which they keep far from busy.
        runs = await asyncio.gather(
            *(_run(bench, it, moves, seconds) for it in bench.contenders if it.has_limiter)
        )
    finally:
        ticking.cancel()
    return [row for rows in runs for row in rows]


async def _run(bench: Bench, contender: Contender, moves: lag.Moves, seconds: float) -> list[Row]:
    logs = {f"S{number}USDT": lag.Quoted() for number in range(_SYMBOLS)}
    async with Simulator(
        limits=SimLimits(ban_after=None), latency=(0.02, 0.03), tls=bench.certificate or False
    ) as sim:  # here, to see its book
        for symbol in logs:
            sim.list_symbol(symbol, price=60_000, tick=lag.TICK, step="0.001")
        async with contender.connect(sim.url, True) as calls:
            if "quotes" not in calls:
                return []
            want = await calls["quotes"](list(logs))
            await asyncio.gather(
                lag.sample(
                    logs, seconds, lambda symbol: [(it.side, it.price) for it in sim.open_orders(symbol)]
                ),
                *(
                    lag.replay(moves, number / _SYMBOLS, _QUOTES, seconds, log, partial(want, symbol))
                    for number, (symbol, log) in enumerate(logs.items())
                ),
            )
    bench.traces[contender.name], found = logs["S0USDT"], lag.judge(logs.values())
    row = partial(Row, "freshness", contender.name)
    return [
        *(row(f"p{it} lag", percentile(found.lags or [0.0], it / 100) * 1e3, "ms") for it in (50, 99)),
        row("quoted", 100 * found.quoted, "%"),
        row("429s", sim.stats.throttled, "replies"),
    ]
