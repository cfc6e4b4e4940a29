"""The example market maker. docs/streams.md shows this file."""

import asyncio
from collections.abc import AsyncIterator
from decimal import Decimal

from binance_orders import Client, Order

SYMBOL, SIZE, MAX_POSITION = "BTCUSDT", Decimal("0.002"), Decimal("0.02")
GRID, LEVELS = 5, 3  # prices on a fixed grid, so that most ticks change nothing


def ladder(price: Decimal, position: Decimal) -> list[Order]:
    """Post-only quotes around the price, without the side that would take the position too far."""
    centre = round(price / GRID) * GRID
    sides = [("BUY", -1)] * (position < MAX_POSITION) + [("SELL", 1)] * (position > -MAX_POSITION)
    return [
        Order.limit(SYMBOL, side, quantity=SIZE, price=centre + sign * level * GRID, time_in_force="GTX")
        for side, sign in sides
        for level in range(1, LEVELS + 1)
    ]


async def make_market(client: Client, prices: AsyncIterator[Decimal]) -> None:
    """Quote until the prices end. If this process dies, the exchange pulls the quotes within 10 s."""
    async with client.dead_man_switch(SYMBOL, countdown=10) as switch, client.tracker(SYMBOL) as tracker:
        try:
            async with asyncio.TaskGroup() as requotes:
                async for price in prices:
                    safe = switch.healthy and tracker.synced
                    quotes = ladder(price, tracker.position(SYMBOL)) if safe else []
                    # Not awaited: the next ladder replaces whatever this one still has waiting.
                    requotes.create_task(client.requote(SYMBOL, quotes, max_wait=0.25))
        finally:
            await client.cancel_all(SYMBOL)
