"""Other Binance clients, built so that they can only reach a simulator on loopback.

Each defaults to the real exchange. Every address is repointed before it is used, and as a second guard,
importing this module makes every host name but loopback's fail to resolve.
"""

import contextlib
import os
import re
import socket
import ssl

import aiohttp
import binance
import ccxt.pro
from binance_common.configuration import (
    ConfigurationRestAPI,
    ConfigurationWebSocketAPI,
    ConfigurationWebSocketStreams,
)
from binance_sdk_derivatives_trading_coin_futures import DerivativesTradingCoinFutures
from binance_sdk_derivatives_trading_usds_futures import DerivativesTradingUsdsFutures

from binance_orders.sim import Simulator

HMAC = (Simulator.api_key, Simulator.secret)
_resolve = socket.getaddrinfo


def _loopback_only(host, *arguments, **options):
    if host not in ("127.0.0.1", "localhost"):
        raise OSError(f"refusing to resolve {host}: peers may reach only loopback")
    return _resolve(host, *arguments, **options)


socket.getaddrinfo = _loopback_only
aiohttp.connector.DefaultResolver = aiohttp.ThreadedResolver  # aiodns would not pass through the guard


def trusting():
    """`bench` names its simulators' certificate in SSL_CERT_FILE, which a new context reads."""
    return ssl.create_default_context()


def repoint(value, url):
    """An address, or a nest of them, moved to `url`'s host."""
    if isinstance(value, dict):
        return {key: repoint(item, url) for key, item in value.items()}
    return re.sub(r"^(http|ws)s://[^/]+", lambda match: match[1] + url.removeprefix("http"), value)


@contextlib.asynccontextmanager
async def ccxt_client(url, key=HMAC, market="usdm", limited=False):
    kind = ccxt.pro.binanceusdm if market == "usdm" else ccxt.pro.binancecoinm
    options = {"fetchCurrencies": False, "fetchMargins": False}
    client = kind({"apiKey": key[0], "secret": key[1], "enableRateLimit": limited, "options": options})
    client.ssl_context = trusting() if url.startswith("https") else None
    client.urls["api"] = repoint(client.urls["api"], url)
    try:
        await client.load_markets()
        yield client
    finally:
        await client.close()


@contextlib.asynccontextmanager
async def python_binance_client(url, key=HMAC):
    addresses = {
        name: repoint(getattr(binance.AsyncClient, name), url)
        for name in dir(binance.AsyncClient)
        if name.endswith("_URL")
    }
    secret = {"private_key": key[1]} if "PRIVATE KEY" in key[1] else {"api_secret": key[1]}
    client = type("Repointed", (binance.AsyncClient,), addresses)(
        key[0], **secret, session_params={"connector": aiohttp.TCPConnector(ssl=trusting())}
    )
    try:
        yield client
    finally:
        await client.ws_future.close()
        await client.close_connection()


@contextlib.asynccontextmanager
async def python_binance_stream(url, symbol, kind, route):
    manager = binance.BinanceSocketManager
    addresses = {name: repoint(getattr(manager, name), url) for name in dir(manager) if name.endswith("_URL")}
    market = binance.enums.FuturesType.COIN_M if "USD_" in symbol else binance.enums.FuturesType.USD_M
    async with python_binance_client(url) as client:
        sockets = type("Repointed", (manager,), addresses)(client, max_queue_size=100_000)
        async with sockets.futures_multiplex_socket(
            [f"{symbol.lower()}@{kind}"], market, category=route
        ) as stream:
            yield stream


def official_client(url, key=HMAC, market="usdm"):
    """Its `rest_api` blocks; its `websocket_api` is asynchronous."""
    secret = {"private_key": key[1]} if "PRIVATE KEY" in key[1] else {"api_secret": key[1]}
    kind, path = (
        (DerivativesTradingUsdsFutures, "ws-fapi")
        if market == "usdm"
        else (DerivativesTradingCoinFutures, "ws-dapi")
    )
    os.environ["REQUESTS_CA_BUNDLE"] = os.environ.get("SSL_CERT_FILE", "")
    sockets = f"ws{url.removeprefix('http')}"
    return kind(
        config_ws_streams=ConfigurationWebSocketStreams(stream_url=sockets, https_agent=trusting()),
        config_rest_api=ConfigurationRestAPI(api_key=key[0], base_path=url, timeout=10_000, **secret),
        config_ws_api=ConfigurationWebSocketAPI(
            api_key=key[0], stream_url=f"{sockets}/{path}/v1", https_agent=trusting(), **secret
        ),
    )
