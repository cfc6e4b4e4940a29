"""The first bot, with risk limits. It survives a refused order, and a restart."""

import asyncio
from decimal import Decimal

from binance_orders import Client, Order, OrderError, Risk

SYMBOL = "BTCUSDT"
CLIENT_OPTIONS = {"name": "safe", "risk": Risk(max_position=1500, max_daily_loss=15)}


async def main(client: Client) -> None:
    await client.recover(SYMBOL)
    while client.brackets() or not client.halted:  # a halt stops new trades, and an open one runs on
        try:
            if not client.brackets():
                await buy(client)
            for trade in client.brackets():
                print("In a trade")
                print(f"Ended by {await trade.done()}")
        except OrderError as error:  # an entry that may have filled is in `brackets()` next time
            print(f"Failed: {error}")
        await asyncio.sleep(60)
    print(f"Halted: {client.halted}")


async def buy(client: Client) -> None:
    if await client.positions(SYMBOL):
        print("Waiting: there is a position that this bot does not manage")
        return
    rules, ask = client.rules(SYMBOL), (await client.book_ticker(SYMBOL)).ask_price
    await client.bracket(
        Order.market(SYMBOL, "BUY", quantity=rules.round_quantity(1000 / ask)),
        stop_loss=rules.round_price(ask * Decimal("0.99")),
        take_profit=rules.round_price(ask * Decimal("1.02")),
    )
    print(f"Buying at {ask}")
