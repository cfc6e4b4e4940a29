"""Run the example market maker on the simulator's moving price.

It starts its own simulator with Binance's real limits, unless --port names one that is running.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import math
from collections.abc import AsyncIterator
from decimal import Decimal

import aiohttp

from binance_orders import Client, ConnectionFailed, Credentials
from binance_orders._cli.strategy import SYMBOL, make_market
from binance_orders._cli.terminal import Progress, count, positive
from binance_orders.sim import Simulator


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    add = parser.add_argument
    add("--seconds", type=positive, default=math.inf, help="how long to run (default: until interrupted)")
    add("--ticks", type=positive, default=100.0, help="requotes per second (default: 100)")
    add("--transport", choices=("websocket", "rest"), default="websocket", help="(default: %(default)s)")
    add("--port", type=count, help="the loopback port of a running `binance-orders sim --walk N`")


async def run(arguments: argparse.Namespace) -> int:
    """Quote, then report from the simulator's books. It fails on a 429, or an order left open."""
    async with contextlib.AsyncExitStack() as stack:
        url = f"http://127.0.0.1:{arguments.port}"
        if arguments.port is None:
            sim = await stack.enter_async_context(Simulator(latency=(0.02, 0.03)))
            stack.callback(asyncio.create_task(sim.walk(SYMBOL, ticks_per_second=arguments.ticks)).cancel)
            url = sim.url
        credentials = Credentials(Simulator.api_key, Simulator.secret)
        client = await stack.enter_async_context(
            Client(credentials, base_url=url, transport=arguments.transport)
        )
        control = await stack.enter_async_context(aiohttp.ClientSession(url, raise_for_status=True))
        ticker = _Ticker(control, client, arguments.ticks, arguments.seconds)
        try:
            try:
                await make_market(client, ticker.prices())
            finally:
                ticker.progress.clear()
                stats = await (await control.get("/sim/stats")).json()
                left = len(await (await control.get("/sim/orders?open=true")).json())
                print(
                    f"{ticker.ticks} ticks: {stats['accepted']} placed, {stats['modified']} modified, "
                    f"{stats['cancelled']} cancelled, {stats['trades']} fills; "
                    f"{stats['throttled']} 429s, {left} left open"
                )
        except* aiohttp.ClientError:
            raise ConnectionFailed(f"no simulator answers at {url}") from None
        return 1 if stats["throttled"] or left else 0


class _Ticker:
    """Stands in for a market-data feed, by asking the simulator for its price."""

    def __init__(
        self, control: aiohttp.ClientSession, client: Client, per_second: float, seconds: float
    ) -> None:
        self.ticks = 0
        self.progress = Progress()
        self._control = control
        self._client = client
        self._interval = 1 / per_second
        self._seconds = seconds

    async def prices(self) -> AsyncIterator[Decimal]:
        now = asyncio.get_running_loop().time
        start = now()
        while now() - start < self._seconds:
            price = Decimal((await (await self._control.get(f"/sim/price?symbol={SYMBOL}")).json())["last"])
            yield price
            self.ticks += 1
            if self.ticks % 10 == 0:
                ten = self._client.budget().orders_10s
                self.progress.show(
                    f"{now() - start:4.0f} s  {SYMBOL} {price}  orders in this window {ten.used}/{ten.limit}"
                )
            await asyncio.sleep(start + self.ticks * self._interval - now())
