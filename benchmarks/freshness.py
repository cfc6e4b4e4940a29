"""Quote freshness under the real limits, in virtual time: `python benchmarks/freshness.py [RECORDING]`."""

import asyncio
import sys
from functools import partial
from pathlib import Path

from binance_orders import Client, Credentials, Order
from binance_orders._bench import lag
from binance_orders._bench.harness import percentile
from binance_orders.sim import Simulator
from binance_orders.testing import VirtualTime


async def measure(sim, clients, moves, symbols, quotes, seconds, **options):
    """The p99 lag in seconds, and the share of the time that quotes were in the book."""
    logs = {f"S{number}USDT": lag.Quoted() for number in range(symbols)}
    for symbol in logs:
        sim.list_symbol(symbol, price=60000, tick="0.1", step="0.001")
    for client in clients:
        await client.reload_rules()
    sim.set_latency((0.02, 0.03))

    def want(client, symbol, ladder):
        orders = [Order.limit(symbol, side, quantity=lag.SIZE, price=price) for side, price in ladder]
        client.submit_quotes(symbol, orders, **options)

    await asyncio.gather(
        lag.sample(logs, seconds, lambda symbol: [(it.side, it.price) for it in sim.open_orders(symbol)]),
        *(
            lag.replay(
                moves, n / symbols, quotes, seconds, log, partial(want, clients[n % len(clients)], symbol)
            )
            for n, (symbol, log) in enumerate(logs.items())
        ),
    )
    found = lag.judge(logs.values())
    return percentile(found.lags, 0.99), found.quoted


async def main(moves):
    with VirtualTime(asyncio.get_running_loop()):
        await print_table(moves)


async def print_table(moves):
    for transport in ("rest", "websocket"):
        for symbols, quotes in ((1, 6), (10, 2), (30, 2)):
            async with Simulator(seed=1) as sim:
                sim.step_clock(61 - sim.time() % 60)
                async with Client(
                    Credentials(sim.api_key, sim.secret), base_url=sim.url, transport=transport
                ) as client:
                    p99, quoted = await measure(sim, [client], moves, symbols, quotes, 300)
                print(
                    f"{transport:9} {symbols:2} x {quotes}: p99 lag {p99:.2f} s, quoted {quoted:.2%}, "
                    f"{sim.stats.modified / 300:.1f} moves a second, {sim.stats.throttled} 429s"
                )


if __name__ == "__main__":
    asyncio.run(main(lag.recorded(Path(sys.argv[1])) if sys.argv[1:] else lag.generated()))
