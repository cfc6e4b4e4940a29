"""Buys a lot at each step below a centre price, and sells it a step higher. It keeps no file.

The position alone says which orders should rest, so a restart only has to take up the old ones.
"""

import asyncio
from decimal import Decimal
from typing import Any

from binance_orders import Client, Credentials, Order, Risk, run
from binance_orders.sim import Simulator

SYMBOL, LOT = "BTCUSDT", Decimal("0.002")
CENTRE, STEP, LEVELS = Decimal(60000), Decimal(100), 3
CLIENT_OPTIONS: dict[str, Any] = {"name": "grid", "recv_window": 2, "risk": Risk(max_position=500)}


def ladder(position: Decimal) -> list[Order]:
    """An order for each number of lots that it may hold, at the price at which it should hold that many."""
    held = round(position / LOT)
    return [
        Order.limit(SYMBOL, "BUY" if lots > held else "SELL", quantity=LOT, price=CENTRE - lots * STEP)
        for lots in range(-LEVELS, LEVELS + 1)
        if lots != held
    ]


async def main(client: Client) -> None:
    found = await client.recover(SYMBOL)
    print(f"Took up {sum(1 for it in found if it.info and it.info.is_open)} open orders")
    async with client.tracker(SYMBOL) as tracker:
        while True:
            await tracker.wait_synced()
            for error in (await client.requote(SYMBOL, ladder(tracker.position(SYMBOL)))).errors:
                print(f"Failed: {error}")
            await asyncio.sleep(1)


async def try_out() -> None:
    async with Simulator() as sim:
        credentials = Credentials(sim.api_key, sim.secret)
        for price in (59850, 60000):
            async with Client(credentials, base_url=sim.url, **CLIENT_OPTIONS) as client:
                bot = asyncio.create_task(main(client))
                while len(sim.open_orders()) < 2 * LEVELS and not bot.done():
                    await asyncio.sleep(0.1)
                bot.cancel()  # as in a crash, its orders stay
                await asyncio.wait([bot])
            print("Resting:", *sorted(f"{it.price:.0f}-{it.side}" for it in sim.open_orders()))
            sim.set_price(SYMBOL, price)  # one fills while no bot runs


if __name__ == "__main__":
    run(try_out())
