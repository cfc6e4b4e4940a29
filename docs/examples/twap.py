"""Buys a quantity in equal slices over time. It buys nothing more while it is unsure what it has bought."""

import asyncio
from decimal import Decimal

from binance_orders import Client, Credentials, NotSent, Order, Rejected, run
from binance_orders.sim import Simulator

SYMBOL, TOTAL, SLICES = "BTCUSDT", Decimal("0.05"), 4


async def main(client: Client, interval: float = 60) -> None:
    rules, bought, cost = client.rules(SYMBOL), Decimal(0), Decimal(0)
    for left in range(SLICES, 0, -1):
        quantity = rules.round_quantity((TOTAL - bought) / left, market=True)
        order = client.submit(Order.market(SYMBOL, "BUY", quantity=quantity), max_wait=interval)
        try:
            await order.done()  # `OutcomeUnknown` is not caught, and ends the bot
        except (NotSent, Rejected) as error:  # nothing was bought, so the later slices grow
            print(f"Skipped a slice: {error}")
        else:
            bought += order.filled_qty
            cost += order.filled_qty * (order.avg_price or 0)
            print(f"Bought {bought:.3f} of {TOTAL}")
        if left > 1:
            await asyncio.sleep(interval)
    if bought:
        print(f"Average price {cost / bought:.1f}")


async def try_out() -> None:
    async with Simulator() as sim, Client(Credentials(sim.api_key, sim.secret), base_url=sim.url) as client:
        await main(client, interval=0.2)


if __name__ == "__main__":
    run(try_out())
