"""Keeps three post-only quotes on each side of the market, and leans against its position."""

import asyncio
import contextlib
from decimal import Decimal
from typing import Any

from binance_orders import BookTicker, Client, Credentials, Order, Risk, run
from binance_orders.sim import Simulator

SYMBOL, LOT = "BTCUSDT", Decimal("0.002")
LEVELS, SPACING = 3, Decimal(3)  # the spacing is in USDT
CLIENT_OPTIONS: dict[str, Any] = {"transport": "websocket", "risk": Risk(max_position=1500)}


def ladder(best: BookTicker, position: Decimal) -> list[Order]:
    """A long position moves the bids away from the market, and a short one the asks."""
    lots = round(position / LOT)
    bids = [best.bid_price - (level + max(lots, 0)) * SPACING for level in range(1, LEVELS + 1)]
    asks = [best.ask_price + (level + max(-lots, 0)) * SPACING for level in range(1, LEVELS + 1)]
    return [
        Order.limit(SYMBOL, side, quantity=LOT, price=price, time_in_force="GTX")
        for side, prices in (("BUY", bids), ("SELL", asks))
        for price in prices
    ]


async def main(client: Client) -> None:
    def quote(best: BookTicker | None) -> None:
        """With a stale price, an unsure position or no safety net, quote nothing."""
        orders = ladder(best, tracker.position(SYMBOL)) if best and tracker.synced and switch.healthy else []
        client.submit_quotes(SYMBOL, orders, tolerance=SPACING / 2, max_wait=1)

    async with (
        client.dead_man_switch(SYMBOL, countdown=10, heartbeat=True) as switch,
        client.tracker(SYMBOL) as tracker,
        client.book_tickers(SYMBOL, on_update=quote) as prices,
    ):
        print(f"Quoting {SYMBOL}")
        while True:  # replaces what has filled, and notices when the prices have stopped
            quote(prices.latest(SYMBOL))
            switch.beat()
            await asyncio.sleep(0.25)


async def try_out() -> None:
    async with Simulator() as sim:
        market = asyncio.create_task(sim.walk(SYMBOL))
        async with Client(Credentials(sim.api_key, sim.secret), base_url=sim.url, **CLIENT_OPTIONS) as client:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(main(client), 5)
            await client.close(pull_quotes=True)
        market.cancel()
        print(f"{sim.stats.modified} moves, {len(sim.trades())} fills, {len(sim.open_orders())} orders left")


if __name__ == "__main__":
    run(try_out())
