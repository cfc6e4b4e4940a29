"""The market maker that the command `market-maker` and the benchmarks run."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from decimal import Decimal

from binance_orders import BookTicker, BookTickers, Client, Order, Risk, SymbolRules, Tracker

RISK = Risk(max_order=1000, max_position=1500, price_band="0.02")  # for the client that runs it
SIZE_USD, LEVELS = Decimal(120), 3
SPACING = Decimal("0.00005")  # between levels, as a fraction of the price


def ladder(rules: SymbolRules, ticker: BookTicker) -> list[Order]:
    """Post-only quotes behind the best prices. The client's `RISK` leaves out any that would go too far."""
    lot = rules.round_quantity(SIZE_USD / (rules.contract_size or ticker.bid_price), "up")
    step = max(rules.tick_size, rules.round_price(ticker.bid_price * SPACING))
    return [
        Order.limit(rules.symbol, side, quantity=lot, price=best + level * away, time_in_force="GTX")
        for side, best, away in (("BUY", ticker.bid_price, -step), ("SELL", ticker.ask_price, step))
        for level in range(1, LEVELS + 1)
    ]


@asynccontextmanager
async def make_market(client: Client, symbols: list[str]) -> AsyncIterator[tuple[Tracker, BookTickers]]:
    """Quote inside `async with`. If this process dies or sticks, the exchange pulls the quotes within 10 s."""
    quoted: dict[str, tuple[Decimal, Decimal]] = {}
    prices = client.book_tickers(symbols, on_update=lambda ticker: on_price(ticker))

    def quote(symbol: str) -> None:
        if (ticker := prices.latest(symbol)) is None or not (tracker.synced and switch.healthy):
            client.submit_quotes(symbol, [])
        else:
            orders = ladder(client.rules(symbol), ticker)
            client.submit_quotes(symbol, orders, tolerance=ticker.bid_price * SPACING / 2, max_wait=1)

    def on_price(ticker: BookTicker) -> None:
        if quoted.get(ticker.symbol) != (best := (ticker.bid_price, ticker.ask_price)):
            quoted[ticker.symbol] = best
            quote(ticker.symbol)

    async def keep_up() -> None:
        """Replace what has filled, and pull the quotes of any symbol that has turned stale."""
        while True:
            for symbol in symbols:
                quote(symbol)
            switch.beat()
            await asyncio.sleep(0.25)

    async with (
        client.dead_man_switch(symbols, countdown=10, heartbeat=True) as switch,
        client.tracker(symbols) as tracker,
        client.mark_prices(symbols),
    ):
        try:
            async with prices, asyncio.TaskGroup() as tasks:
                keeping_up = tasks.create_task(keep_up())
                yield tracker, prices
                keeping_up.cancel()
        finally:
            await asyncio.gather(*(client.cancel_all(it) for it in symbols))
        await tracker.wait_synced()
