"""The two built-in contenders: this SDK, and the least that aiohttp can do."""

from __future__ import annotations

import contextlib
import hashlib
import hmac
import json
import time
from collections.abc import AsyncIterator
from urllib.parse import quote

import aiohttp
from yarl import URL

from binance_orders import Client, Credentials, Governor, Order
from binance_orders._bench.harness import FLOOR, US, Calls, Contender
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

        yield {
            "single": lambda price: rest.place(order(price)),
            "batch": lambda price: rest.place_batch([order(price) for _ in range(5)]),
            "socket": lambda price: socket.place(order(price)),
            "rest": resting,
            "cancel": lambda order_id: rest.cancel("BTCUSDT", order_id=order_id),
        }


@contextlib.asynccontextmanager
async def _floor(url: str, limited: bool) -> AsyncIterator[Calls]:
    """A pre-built request, freshly stamped and signed, on a default session. The reply is read but not parsed."""
    keyed = hmac.new(Simulator.secret.encode(), digestmod=hashlib.sha256)
    single = "&".join(f"{name}={value}" for name, value in PARAMS.items())
    batch = "batchOrders=" + quote(json.dumps([PARAMS] * 5, separators=(",", ":")), safe="")
    before, _, after = f"apiKey={Simulator.api_key}&{single}".partition("&type")
    frame = json.dumps(
        {"id": "1", "method": "order.place", "params": {"apiKey": Simulator.api_key, **PARAMS}}
    )[:-2]

    def sign(payload: str) -> str:
        mac = keyed.copy()
        mac.update(payload.encode())
        return mac.hexdigest()

    async with (
        aiohttp.ClientSession(headers={"X-MBX-APIKEY": Simulator.api_key}) as session,
        session.ws_connect(f"{url}/ws-fapi/v1") as socket,
    ):

        async def post(path: str, query: str) -> bytes:
            query = f"{query}&timestamp={int(time.time() * 1000)}"
            async with session.post(
                URL(f"{url}{path}?{query}&signature={sign(query)}", encoded=True)
            ) as response:
                return await response.read()

        async def send(price: str) -> object:
            stamp = int(time.time() * 1000)
            signature = sign(f"{before}&timestamp={stamp}&type{after}")
            await socket.send_str(f'{frame},"timestamp":{stamp},"signature":"{signature}"}}}}')
            return await socket.receive()

        yield {
            "single": lambda price: post("/fapi/v1/order", single),
            "batch": lambda price: post("/fapi/v1/batchOrders", batch),
            "socket": send,
        }


BUILT_IN = [Contender(FLOOR, "aiohttp", _floor), Contender(US, "binance_orders", _ours, has_limiter=True)]
