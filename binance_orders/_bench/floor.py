"""The least that a usable client does: a pre-built request, freshly stamped and signed, and its reply parsed."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import hmac
import itertools
import json
import time
from collections.abc import AsyncIterator, Callable
from urllib.parse import quote

import aiohttp
import picows
from yarl import URL

from binance_orders._bench.harness import TICKING, Calls, trusting
from binance_orders.sim import Simulator

PARAMS = {
    "price": "59000.1",
    "quantity": "0.01",
    "side": "BUY",
    "symbol": "BTCUSDT",
    "timeInForce": "IOC",
    "type": "LIMIT",
}
_KEY, _KEYED = Simulator.api_key, hmac.new(Simulator.secret.encode(), digestmod=hashlib.sha256)
_ORDERS, _TICKS = "/ws-fapi/v1", f"/public/stream?streams={TICKING.lower()}@bookTicker"
_serial = itertools.count()


def _sign(payload: str) -> str:
    mac = _KEYED.copy()
    mac.update(payload.encode())
    return mac.hexdigest()


def _frame(number: int, symbol: str, price: str) -> str:
    stamp = int(time.time() * 1000)
    signature = _sign(
        f"apiKey={_KEY}&price={price}&quantity=0.01&side=BUY&symbol={symbol}"
        f"&timeInForce=IOC&timestamp={stamp}&type=LIMIT"
    )
    return (
        f'{{"id":{number},"method":"order.place","params":{{"apiKey":"{_KEY}","price":"{price}","quantity":"0.01",'
        f'"side":"BUY","symbol":"{symbol}","timeInForce":"IOC","timestamp":{stamp},"type":"LIMIT",'
        f'"signature":"{signature}"}}}}'
    )


def _session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=trusting()), headers={"X-MBX-APIKEY": _KEY}
    )


@contextlib.asynccontextmanager
async def connect(url: str, limited: bool) -> AsyncIterator[Calls]:
    """On a default session. Replies go through `json`, and on the socket are matched to requests by id."""
    single = "&".join(f"{name}={value}" for name, value in PARAMS.items())
    batch = "batchOrders=" + quote(json.dumps([PARAMS] * 5, separators=(",", ":")), safe="")
    loop = asyncio.get_running_loop()
    pending: dict[int, asyncio.Future[object]] = {}

    async def post(path: str, query: str) -> object:
        query = f"{query}&timestamp={int(time.time() * 1000)}"
        async with session.post(
            URL(f"{url}{path}?{query}&signature={_sign(query)}", encoded=True)
        ) as response:
            return await response.json()

    async def send(price: str) -> object:
        await socket.send_str(_frame(number := next(_serial), "BTCUSDT", price))
        return await pending.setdefault(number, loop.create_future())

    async def match_replies() -> None:
        async for message in socket:
            reply = json.loads(message.data)
            pending.pop(reply["id"]).set_result(reply)

    async with (
        _session() as session,
        session.ws_connect(url + _ORDERS) as socket,
        contextlib.AsyncExitStack() as stack,
    ):
        stack.callback(asyncio.create_task(match_replies()).cancel)
        yield {
            "single": lambda price: post("/fapi/v1/order", single),
            "batch": lambda price: post("/fapi/v1/batchOrders", batch),
            "socket": send,
        }


async def trade(url: str) -> None:
    """From tick to order on two aiohttp sockets."""

    async def read_replies() -> None:
        async for message in orders:
            json.loads(message.data)

    async with (
        _session() as session,
        session.ws_connect(url + _ORDERS) as orders,
        session.ws_connect(url + _TICKS) as ticks,
        contextlib.AsyncExitStack() as stack,
    ):
        stack.callback(asyncio.create_task(read_replies()).cancel)
        async for message in ticks:
            await orders.send_str(_frame(next(_serial), TICKING, json.loads(message.data)["data"]["b"]))


class _Listener(picows.WSListener):
    def __init__(self, on_text: Callable[[bytes], object]) -> None:
        self._on_text = on_text

    def on_ws_frame(self, transport: picows.WSTransport, frame: picows.WSFrame) -> None:
        if frame.msg_type == picows.WSMsgType.TEXT:
            self._on_text(frame.get_payload_as_bytes())


async def trade_on_picows(url: str) -> None:
    """The same on the SDK's socket library, which shows what the SDK itself adds."""

    def on_tick(text: bytes) -> None:
        orders.send(
            picows.WSMsgType.TEXT, _frame(next(_serial), TICKING, json.loads(text)["data"]["b"]).encode()
        )

    async def open_socket(path: str, on_text: Callable[[bytes], object]) -> picows.WSTransport:
        context = trusting() if url.startswith("https") else None
        socket, _ = await picows.ws_connect(
            lambda: _Listener(on_text), f"ws{url[4:]}{path}", ssl_context=context
        )
        stack.callback(socket.disconnect, graceful=False)
        return socket

    with contextlib.ExitStack() as stack:
        orders = await open_socket(_ORDERS, json.loads)
        await open_socket(_TICKS, on_tick)
        await asyncio.Event().wait()
