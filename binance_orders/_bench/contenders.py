"""The built-in contenders: this SDK, and the least that aiohttp can do."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import hmac
import itertools
import json
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from urllib.parse import quote

import aiohttp
from yarl import URL

from binance_orders import Client, Credentials, Governor, Order
from binance_orders._bench import lag
from binance_orders._bench.harness import FLOOR, PARSING_FLOOR, US, Calls, Contender
from binance_orders.sim import Simulator

PARAMS = {
    "price": "59000.1",
    "quantity": "0.01",
    "side": "BUY",
    "symbol": "BTCUSDT",
    "timeInForce": "IOC",
    "type": "LIMIT",
}


@contextlib.asynccontextmanager
async def _ours(url: str, limited: bool) -> AsyncIterator[Calls]:
    """The governor and every check stay on, and each call builds its orders."""
    credentials, governor = Credentials(Simulator.api_key, Simulator.secret), Governor()
    async with (
        Client(credentials, base_url=url, governor=governor) as rest,
        Client(credentials, base_url=url, governor=governor, transport="websocket") as socket,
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


@contextlib.asynccontextmanager
async def _floor(url: str, limited: bool, *, parsed: bool) -> AsyncIterator[Calls]:
    """A pre-built request, freshly stamped and signed, on a default session.

    The floor only reads the reply, and on the socket takes the next frame for it. With `parsed`, replies
    go through `json` and frames are matched to requests by id: the least that a usable client does.
    """
    keyed = hmac.new(Simulator.secret.encode(), digestmod=hashlib.sha256)
    single = "&".join(f"{name}={value}" for name, value in PARAMS.items())
    batch = "batchOrders=" + quote(json.dumps([PARAMS] * 5, separators=(",", ":")), safe="")
    before, _, after = f"apiKey={Simulator.api_key}&{single}".partition("&type")
    frame = json.dumps({"method": "order.place", "params": {"apiKey": Simulator.api_key, **PARAMS}})[:-2]
    serial, loop = itertools.count(), asyncio.get_running_loop()
    pending: dict[int, asyncio.Future[object]] = {}

    def sign(payload: str) -> str:
        mac = keyed.copy()
        mac.update(payload.encode())
        return mac.hexdigest()

    async def post(path: str, query: str) -> object:
        query = f"{query}&timestamp={int(time.time() * 1000)}"
        async with session.post(
            URL(f"{url}{path}?{query}&signature={sign(query)}", encoded=True)
        ) as response:
            return await (response.json() if parsed else response.read())

    async def send(price: str) -> object:
        stamp, number = int(time.time() * 1000), next(serial)
        signature = sign(f"{before}&timestamp={stamp}&type{after}")
        await socket.send_str(f'{frame},"timestamp":{stamp},"signature":"{signature}"}},"id":{number}}}')
        return await (pending.setdefault(number, loop.create_future()) if parsed else socket.receive())

    async def match_replies() -> None:
        async for message in socket:
            reply = json.loads(message.data)
            pending.pop(reply["id"]).set_result(reply)

    async with (
        aiohttp.ClientSession(headers={"X-MBX-APIKEY": Simulator.api_key}) as session,
        session.ws_connect(f"{url}/ws-fapi/v1") as socket,
        contextlib.AsyncExitStack() as stack,
    ):
        if parsed:
            stack.callback(asyncio.create_task(match_replies()).cancel)
        yield {
            "single": lambda price: post("/fapi/v1/order", single),
            "batch": lambda price: post("/fapi/v1/batchOrders", batch),
            "socket": send,
        }


def _public(url: str, symbol: str) -> Client:
    return Client(None, base_url=url, market="coinm" if "USD_" in symbol else "usdm")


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


BUILT_IN = [
    Contender(FLOOR, "aiohttp", partial(_floor, parsed=False)),
    Contender(PARSING_FLOOR, "aiohttp", partial(_floor, parsed=True)),
    Contender(
        US, "binance_orders", _ours, has_limiter=True, readers={"best prices": _best_prices, "book": _book}
    ),
]
