"""Adapters for `binance-orders bench --peers`. Each client is used as its own examples use it."""

import asyncio
import contextlib
import logging
import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

from binance_sdk_derivatives_trading_usds_futures.rest_api import models
from loopback import ccxt_client, official_client, python_binance_client, python_binance_stream

logging.disable(logging.WARNING)
PAIR = "BTC/USDT:USDT"
SOCKET_IOC = {"side": "BUY", "type": "LIMIT", "time_in_force": "IOC", "quantity": 0.01}


def params(price):
    return {
        "symbol": "BTCUSDT",
        "side": "BUY",
        "type": "LIMIT",
        "timeInForce": "IOC",
        "quantity": "0.01",
        "price": price,
    }


@contextlib.asynccontextmanager
async def ccxt(url, limited):
    async with ccxt_client(url, limited=limited) as client, contextlib.AsyncExitStack() as stack:

        def order(price):
            return {
                "symbol": PAIR,
                "type": "limit",
                "side": "buy",
                "amount": 0.01,
                "price": float(price),
                "params": {"timeInForce": "IOC"},
            }

        async def resting(price):
            return (await client.create_order(PAIR, "limit", "buy", 0.01, float(price)))["id"]

        async def quotes(symbols):
            """ccxt has no requote. Each quote gets a task that always edits it to the latest price."""
            await client.load_markets()
            wanted = {}

            async def follow(symbol, side, changed):
                pair, order_id, resting = f"{symbol.removesuffix('USDT')}/USDT:USDT", None, None
                while await changed.wait():
                    changed.clear()
                    price = wanted[symbol, side][0]
                    with contextlib.suppress(Exception):
                        if order_id is None:
                            order_id = (await client.create_order(pair, "limit", side, 0.002, price))["id"]
                        elif price != resting:
                            await client.edit_order(order_id, pair, "limit", side, 0.002, price)
                        resting = price

            def want(symbol, ladder):
                for side, price in ladder:
                    key = symbol, side.lower()
                    if key not in wanted:
                        wanted[key] = [None, asyncio.Event()]
                        stack.callback(asyncio.create_task(follow(*key, wanted[key][1])).cancel)
                    wanted[key][0] = float(price)
                    wanted[key][1].set()

            return want

        yield {
            "quotes": quotes,
            "single": lambda price: client.create_order(**order(price)),
            "batch": lambda price: client.create_orders([order(price) for _ in range(5)]),
            "socket": lambda price: client.create_order_ws(**order(price)),
            "rest": resting,
            "cancel": lambda order_id: client.cancel_order(order_id, PAIR),
        }


@contextlib.asynccontextmanager
async def python_binance(url, limited):
    async with python_binance_client(url) as client:
        yield {
            "single": lambda price: client.futures_create_order(**params(price)),
            "batch": lambda price: client.futures_place_batch_order(
                batchOrders=[params(price) for _ in range(5)]
            ),
            "socket": lambda price: client.ws_futures_create_order(**params(price)),
        }


@contextlib.asynccontextmanager
async def official(url, limited):
    client = official_client(url)
    api = client.rest_api
    fixed = {
        "symbol": "BTCUSDT",
        "side": models.NewOrderSideEnum.BUY,
        "type": models.NewOrderTypeEnum.LIMIT,
        "time_in_force": models.NewOrderTimeInForceEnum.IOC,
    }

    async def single(price):
        return api.new_order(**fixed, quantity=0.01, price=float(price)).data()

    async def batch(price):
        return api.place_multiple_orders([params(price) for _ in range(5)]).data()

    async with closing(client.websocket_api) as socket:

        async def on_socket(price):
            return (await socket.new_order(**SOCKET_IOC, symbol="BTCUSDT", price=float(price))).data()

        yield {"single": single, "batch": batch, "socket": on_socket}


@contextlib.asynccontextmanager
async def closing(sockets):
    connection = await sockets.create_connection()
    try:
        yield connection
    finally:
        await connection.close_connection(close_session=True)


async def ccxt_trades(url):
    async with ccxt_client(url) as client:
        pair = "ETH/USDT:USDT"
        while True:
            bid = (await client.watch_bids_asks([pair]))[pair]["bid"]
            await client.create_order_ws(pair, "limit", "buy", 0.01, bid, {"timeInForce": "IOC"})


async def python_binance_trades(url):
    async with (
        python_binance_client(url) as client,
        python_binance_stream(url, "ETHUSDT", "bookTicker", "public") as ticks,
    ):
        while True:
            bid = (await ticks.recv())["data"]["b"]
            await client.ws_futures_create_order(**params(bid) | {"symbol": "ETHUSDT"})


async def official_trades(url):
    client = official_client(url)
    async with (
        closing(client.websocket_api) as socket,
        closing(client.websocket_streams) as streams,
        asyncio.TaskGroup() as tasks,
    ):
        ticks = await streams.individual_symbol_book_ticker_streams(symbol="ethusdt")
        ticks.on(
            "message",
            lambda it: tasks.create_task(socket.new_order(**SOCKET_IOC, symbol="ETHUSDT", price=float(it.b))),
        )
        try:
            await asyncio.Event().wait()
        finally:
            await ticks.unsubscribe()


async def ccxt_reads(url, symbol, on_bid, book):
    async with ccxt_client(url, market="coinm" if "USD_" in symbol else "usdm") as client:
        pair = client.markets_by_id[symbol][0]["symbol"]
        while True:
            if book:
                on_bid((await client.watch_order_book(pair))["bids"][0][0])
            else:
                on_bid((await client.watch_bids_asks([pair]))[pair]["bid"])


async def python_binance_reads(url, symbol, on_bid):
    async with python_binance_stream(url, symbol, "bookTicker", "public") as stream:
        while True:
            on_bid((await stream.recv())["data"]["b"])


CONTENDERS = [
    {
        "name": "python-binance",
        "module": "binance",
        "connect": python_binance,
        "trader": python_binance_trades,
        "tls": True,
        "readers": {"best prices": python_binance_reads},
    },
    {
        "name": "ccxt",
        "module": "ccxt.pro",
        "connect": ccxt,
        "trader": ccxt_trades,
        "tls": True,
        "has_limiter": True,
        "readers": {"best prices": partial(ccxt_reads, book=False), "book": partial(ccxt_reads, book=True)},
    },
    {
        "name": "official SDK",
        "module": "binance_sdk_derivatives_trading_usds_futures",
        "connect": official,
        "trader": official_trades,
        "tls": True,
        "blocking": True,
    },
]
