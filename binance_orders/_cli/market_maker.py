"""Run the example market maker on a generated market, or on a recorded one.

It starts its own simulator with Binance's real limits, unless --port names one that is running.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import math
import random
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Literal

import aiohttp

from binance_orders import Client, ConfigurationError, ConnectionFailed, Credentials
from binance_orders._bench.strategy import RISK, make_market
from binance_orders._cli import options
from binance_orders._cli.monitor import Monitor
from binance_orders._cli.options import count, positive
from binance_orders.sim import Simulator

Market = Callable[[], Awaitable[object]]  # moves the prices


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    add = parser.add_argument
    add("--seconds", type=positive, default=math.inf, help="how long to run (default: to the market's end)")
    add("--symbols", nargs="+", type=str.upper, help="(default: the replay's, or BTCUSDT and ETHUSDT)")
    add("--ticks", type=positive, default=100.0, help="the generated market's, per second (default: 100)")
    add("--transport", choices=("websocket", "rest"), default="websocket", help="(default: %(default)s)")
    add("--port", type=count, help="the loopback port of a running `binance-orders sim`")
    add("--plot", metavar="FILE", help="draw the market, quotes, fills and position")
    options.add_replay(parser)


async def run(arguments: argparse.Namespace) -> int:
    """Quote, then report from the simulator's books. It fails on a 429, or an order left open."""
    options.check_outputs(plot=arguments.plot)
    if arguments.port and arguments.replay:
        raise ConfigurationError("with --port, give --replay to `binance-orders sim` instead")
    async with contextlib.AsyncExitStack() as stack:
        sim, url, symbols = None, f"http://127.0.0.1:{arguments.port}", ["BTCUSDT"]
        if arguments.port is None:
            sim = await stack.enter_async_context(Simulator(latency=(0.02, 0.03)))
            url, symbols = sim.url, ["BTCUSDT", "ETHUSDT"]
            if arguments.replay:
                symbols = sim.prepare_replay(*arguments.replay, symbol=arguments.symbol)
        symbols = list(dict.fromkeys(arguments.symbols or symbols))
        market: Literal["usdm", "coinm"] = "coinm" if "USD_" in symbols[0] else "usdm"
        if len({"USD_" in it for it in symbols}) > 1:
            raise ConfigurationError(
                f"{', '.join(symbols)} are on both markets; choose one market's with --symbols"
            )
        credentials = Credentials(Simulator.api_key, Simulator.secret)
        client = await stack.enter_async_context(
            Client(credentials, base_url=url, market=market, transport=arguments.transport, risk=RISK)
        )
        try:
            moving = _move_market(sim, symbols, arguments)
            await quote_while(client, symbols, moving, arguments.seconds, arguments.plot)
        finally:
            clean = await report(url)
    return 0 if clean else 1


async def quote_while(
    client: Client, symbols: list[str], market: Market, seconds: float, plot: str | None = None
) -> None:
    """Run the market maker, with its table, until the market ends, the time is up, or Ctrl-C."""
    monitor = None
    try:
        async with make_market(client, symbols) as (tracker, prices):
            monitor = Monitor(client, symbols, tracker, prices)
            tasks = [asyncio.ensure_future(it) for it in (market(), monitor.watch())]
            try:
                await asyncio.wait(tasks, timeout=min(seconds, 1e9), return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
    finally:
        if monitor is not None and plot:
            monitor.plot(Path(plot))
    for task in tasks:
        if not task.cancelled():
            task.result()


def _move_market(sim: Simulator | None, symbols: list[str], arguments: argparse.Namespace) -> Market:
    async def move() -> None:
        if sim is None:
            await asyncio.Event().wait()
        elif arguments.replay:
            await options.replay(sim, arguments)
        else:
            await generate(sim, symbols, arguments.ticks)

    return move


async def generate(sim: Simulator, symbols: list[str], ticks_per_second: float) -> None:
    """Quiet markets with a burst every few seconds, until cancelled."""
    await asyncio.gather(*(_walk_in_bursts(sim, it, ticks_per_second) for it in symbols))


async def _walk_in_bursts(sim: Simulator, symbol: str, ticks_per_second: float) -> None:
    chance = random.Random(symbol)
    while True:
        for seconds, volatility in ((chance.uniform(1, 4), 4e-5), (chance.uniform(0.2, 0.6), 6e-4)):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(seconds, 1.5 / ticks_per_second)):
                    await sim.walk(symbol, ticks_per_second=ticks_per_second, volatility=volatility)


async def report(url: str) -> bool:
    """Print the simulator's totals. Returns whether it sent no 429, and has nothing open."""
    try:
        async with aiohttp.ClientSession(url, raise_for_status=True) as control:
            stats = await (await control.get("/sim/stats")).json()
            left = len(await (await control.get("/sim/orders?open=true")).json())
    except aiohttp.ClientError:
        raise ConnectionFailed(f"no simulator answers at {url}") from None
    print(
        f"{stats['accepted']} placed, {stats['modified']} modified, {stats['cancelled']} cancelled, "
        f"{stats['trades']} fills; {stats['throttled']} 429s, {left} left open"
    )
    return not (stats["throttled"] or left)
