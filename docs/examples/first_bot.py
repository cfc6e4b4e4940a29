"""Buys 1,000 USDT's worth of bitcoin with a stop and a target, waits for the trade to end, and does it again."""

import asyncio
from decimal import Decimal

from binance_orders import Client, Order

SYMBOL = "BTCUSDT"


async def main(client: Client) -> None:
    rules = client.rules(SYMBOL)
    while True:
        ask = (await client.book_ticker(SYMBOL)).ask_price
        trade = await client.bracket(
            Order.market(SYMBOL, "BUY", quantity=rules.round_quantity(1000 / ask)),
            stop_loss=rules.round_price(ask * Decimal("0.99")),
            take_profit=rules.round_price(ask * Decimal("1.02")),
        )
        print(f"Buying at {ask}")
        print(f"Ended by {await trade.done()}")
        await asyncio.sleep(60)
