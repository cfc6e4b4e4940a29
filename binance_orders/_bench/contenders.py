"""The built-in contenders: this SDK, and the floor."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

from binance_orders import BookTicker, Client, Credentials, Governor, Order, Risk
from binance_orders._bench import floor, lag
from binance_orders._bench.harness import FLOOR, TICKING, US, Calls, Contender, trusting
from binance_orders.sim import Simulator


@contextlib.asynccontextmanager
async def _ours(url: str, limited: bool) -> AsyncIterator[Calls]:
    """The governor and every check stay on, and each call builds its orders."""
    credentials, governor = Credentials(Simulator.api_key, Simulator.secret), Governor()
    async with (
        Client(credentials, base_url=url, ssl=trusting(), governor=governor) as rest,
        Client(credentials, base_url=url, ssl=trusting(), governor=governor, transport="websocket") as socket,
    ):

        def order(price: str) -> Order:
            return Order.limit("BTCUSDT", "BUY", quantity="0.01", price=price, time_in_force="IOC")

        async def resting(price: str) -> int | None:
            return (await rest.place(Order.limit("BTCUSDT", "BUY", quantity="0.01", price=price))).order_id

        async def quotes(symbols: list[str]) -> Callable[[str, lag.Ladder], None]:
            return lambda symbol, ladder: socket.submit_quotes(
                symbol, [Order.limit(symbol, side, quantity=lag.SIZE, price=price) for side, price in ladder]
            )

        yield {
            "quotes": quotes,
            "single": lambda price: rest.place(order(price)),
            "batch": lambda price: rest.place_batch([order(price) for _ in range(5)]),
            "socket": lambda price: socket.place(order(price)),
            "rest": resting,
            "cancel": lambda order_id: rest.cancel("BTCUSDT", order_id=order_id),
        }


def _public(url: str, symbol: str) -> Client:
    return Client(None, base_url=url, ssl=trusting(), market="coinm" if "USD_" in symbol else "usdm")


async def _best_prices(url: str, symbol: str, on_bid: Callable[[object], None]) -> None:
    async with (
        _public(url, symbol) as client,
        client.book_tickers(symbol, on_update=lambda it: on_bid(it.bid_price)),
    ):
        await asyncio.Event().wait()


async def _book(url: str, symbol: str, on_bid: Callable[[object], None]) -> None:
    async with (
        _public(url, symbol) as client,
        client.order_book(symbol, on_update=lambda it: on_bid(it.bids(1)[0][0])),
    ):
        await asyncio.Event().wait()


async def trade(
    url: str,
    *,
    key: Credentials | None = None,
    quotes: bool = False,
    following: str | None = None,
    risk: Risk | None = None,
) -> None:
    """An order for each tick, or with `quotes` a new bid and ask. `following` is a symbol to keep a book of."""

    def order(it: BookTicker) -> None:
        client.submit(Order.limit(TICKING, "BUY", quantity="0.01", price=it.bid_price, time_in_force="IOC"))

    def quote(it: BookTicker) -> None:
        bid = Order.limit(TICKING, "BUY", quantity="0.01", price=it.bid_price - 50)
        client.submit_quotes(
            TICKING, [bid, Order.limit(TICKING, "SELL", quantity="0.01", price=it.ask_price + 50)]
        )

    credentials = key or Credentials(Simulator.api_key, Simulator.secret)
    client = Client(
        credentials, base_url=url, ssl=trusting(), transport="websocket", governor=Governor(), risk=risk
    )
    async with client, contextlib.AsyncExitStack() as stack:
        if following is not None:
            await stack.enter_async_context(client.tracker([TICKING, following]))
            await stack.enter_async_context(client.order_book(following))
            await stack.enter_async_context(client.book_tickers(following))
            await stack.enter_async_context(client.market_trades(following))
        await stack.enter_async_context(client.book_tickers(TICKING, on_update=quote if quotes else order))
        await asyncio.Event().wait()


BUILT_IN = [
    Contender(FLOOR, "aiohttp", floor.connect, trader=floor.trade, tls=True),
    Contender(
        US,
        "binance_orders._public",  # the package itself loads at first use
        _ours,
        has_limiter=True,
        readers={"best prices": _best_prices, "book": _book},
        trader=trade,
        tls=True,
    ),
]
