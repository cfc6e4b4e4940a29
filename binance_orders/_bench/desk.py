"""A whole desk on one budget, under Binance's real limits and 20 to 30 ms away."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from functools import partial

from binance_orders import Client, Credentials, Governor, NotSent, Order
from binance_orders._bench import lag
from binance_orders._bench.harness import US, Bench, Row, count_down, percentile
from binance_orders.sim import SimLimits, Simulator

_SYMBOLS, _QUOTES, _FLOODERS, _POLLERS = 5, 2, 30, 5
_FLOOD = Order.limit("ETHUSDT", "BUY", quantity="0.01", price=2900, time_in_force="IOC")
_HEDGE = Order.market("BTCUSDT", "BUY", quantity="0.01")
_EXIT = Order.market("BTCUSDT", "SELL", quantity="0.01", reduce_only=True)


async def mixed_desk(bench: Bench) -> list[Row]:
    """Quotes, a hedge and an exit each second, books and a tracker, beside a flood of orders and one of reads."""
    moves = lag.generated() if bench.recording is None else lag.recorded(bench.recording)
    seconds, logs = bench.scaled(90, 3), {f"S{number}USDT": lag.Quoted() for number in range(_SYMBOLS)}
    waits: dict[str, list[float]] = {"hedge": [], "exit": []}
    async with contextlib.AsyncExitStack() as stack:
        sim = Simulator(
            limits=SimLimits(ban_after=None), latency=(0.02, 0.03), tls=bench.certificate or False
        )
        await stack.enter_async_context(sim)  # here, to see its book
        for symbol in logs:
            sim.list_symbol(symbol, price=60_000, tick=lag.TICK, step="0.001")
        client = Client(
            Credentials(sim.api_key, sim.secret), base_url=sim.url, ssl=sim.ssl, governor=Governor()
        )
        await stack.enter_async_context(client)
        await stack.enter_async_context(client.tracker(logs))
        for symbol in logs:
            await stack.enter_async_context(client.order_book(symbol))
        await client.place(Order.market("BTCUSDT", "BUY", quantity=1))
        work = [
            count_down(bench, seconds),
            *(
                lag.replay(moves, number / _SYMBOLS, _QUOTES, seconds, log, partial(_quote, client, symbol))
                for number, (symbol, log) in enumerate(logs.items())
            ),
            _each_second(partial(client.place, _HEDGE), waits["hedge"]),
            _each_second(partial(client.place, _EXIT), waits["exit"]),
            *(_flood(partial(client.place, _FLOOD)) for _ in range(_FLOODERS)),
            *(_flood(client.balances) for _ in range(_POLLERS)),
        ]
        tasks = list(map(asyncio.create_task, work))
        try:
            await lag.sample(
                logs, seconds, lambda symbol: [(it.side, it.price) for it in sim.open_orders(symbol)]
            )
            writes = sim.stats.accepted + sim.stats.modified
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        pull = await _timed(asyncio.gather(*map(client.cancel_all, logs)))
    row = partial(Row, "desk", US)
    return [
        row("p99 lag", percentile(lag.judge(logs.values()).lags or [0.0], 0.99) * 1e3, "ms"),
        *(row(f"slowest {kind}", max(each, default=0.0) * 1e3, "ms") for kind, each in waits.items()),
        row("pulling all", pull * 1e3, "ms"),
        row("writes", writes * 60 / seconds, "a minute"),
        row("429s", sim.stats.throttled, "replies"),
    ]


def _quote(client: Client, symbol: str, ladder: lag.Ladder) -> None:
    client.submit_quotes(
        symbol, [Order.limit(symbol, side, quantity=lag.SIZE, price=price) for side, price in ladder]
    )


async def _flood(call: Callable[[], Awaitable[object]]) -> None:
    await asyncio.sleep(1)  # by when the other classes are in use
    while True:
        with contextlib.suppress(NotSent):
            await call()
        await asyncio.sleep(0)


async def _each_second(call: Callable[[], Awaitable[object]], waits: list[float]) -> None:
    while True:
        waits.append(await _timed(call()))
        await asyncio.sleep(1 - waits[-1])


async def _timed(call: Awaitable[object]) -> float:
    now = asyncio.get_running_loop().time
    began = now()
    await call
    return now() - began
