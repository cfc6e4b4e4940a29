"""Each peer takes orders through their life on the simulator, with each kind of key."""

import asyncio
from decimal import Decimal

import pytest
from helpers import private_pem, public_pem
from loopback import HMAC, ccxt_client, official_client, python_binance_client, python_binance_stream

MARKETS = {"usdm": ("BTCUSDT", "BTC/USDT:USDT", 0.01), "coinm": ("BTCUSD_PERP", "BTC/USD:BTC", 2)}


@pytest.fixture(params=["hmac", "rsa", "ed25519"])
def key(request, sim):
    if request.param == "hmac":
        return HMAC
    sim.add_key(request.param, public_key=public_pem(request.param))
    return request.param, private_pem(request.param)


def limit(symbol, size, price=59000):
    return {
        "symbol": symbol,
        "side": "BUY",
        "type": "LIMIT",
        "timeInForce": "GTC",
        "quantity": str(size),
        "price": str(price),
    }


def assert_books(sim, *prices, transport="rest"):
    """Every order was placed at 59000, moved to its price here, and cancelled. A stop has no price."""
    assert not sim.stats.refusals
    assert [(order.price, order.status) for order in sim.orders()] == [
        (Decimal(it), "CANCELED") for it in prices
    ]
    assert {request.transport for request in sim.requests() if request.method != "GET"} == {transport}


@pytest.mark.parametrize("market", MARKETS)
async def test_ccxt(sim, key, market):
    _, pair, size = MARKETS[market]
    order = {"symbol": pair, "type": "limit", "side": "buy", "amount": size, "price": 59000}
    async with ccxt_client(sim.url, key, market) as client:
        single = await client.create_order(**order)
        batch = await client.create_orders([order, order])
        assert (await client.edit_order(single["id"], pair, "limit", "buy", size, 59100))["price"] == 59100
        assert len(await client.fetch_open_orders(pair)) == 3
        assert (await client.cancel_order(single["id"], pair))["status"] == "canceled"
        await client.cancel_orders([it["id"] for it in batch], pair)
        stop = await client.create_order(pair, "market", "sell", size, params={"triggerPrice": 58000})
        assert (await client.fetch_order(stop["id"], pair, {"trigger": True}))["triggerPrice"] == 58000
        await client.cancel_order(stop["id"], pair, {"trigger": True})
    assert_books(sim, 59100, 59000, 59000, 0)


@pytest.mark.parametrize("market", MARKETS)
async def test_ccxt_socket(sim, key, market):
    _, pair, size = MARKETS[market]
    async with ccxt_client(sim.url, key, market) as client:
        order = await client.create_order_ws(pair, "limit", "buy", size, 59000)
        await client.edit_order_ws(order["id"], pair, "limit", "buy", size, 59100)
        assert (await client.fetch_order_ws(order["id"], pair))["price"] == 59100
        await client.cancel_order_ws(order["id"], pair)
    assert_books(sim, 59100, transport="websocket")


async def test_python_binance(sim, key):
    async with python_binance_client(sim.url, key) as client:
        order = await client.futures_create_order(**limit("BTCUSDT", 0.01))
        ids = {"symbol": "BTCUSDT", "orderId": order["orderId"]}
        await client.futures_modify_order(**ids, side="BUY", quantity="0.01", price="59100")
        assert (await client.futures_get_order(**ids))["price"] == "59100"
        await client.futures_cancel_order(**ids)
        order = await client.futures_coin_create_order(**limit("BTCUSD_PERP", 2))
        await client.futures_coin_cancel_order(symbol="BTCUSD_PERP", orderId=order["orderId"])
        stop = await client.futures_create_order(
            symbol="BTCUSDT", side="SELL", type="STOP_MARKET", quantity="0.01", stopPrice="58000"
        )
        await client.futures_cancel_order(symbol="BTCUSDT", algoId=stop["algoId"])
    assert_books(sim, 59100, 59000, 0)


async def test_python_binance_batch(sim):
    async with python_binance_client(sim.url) as client:
        batch = await client.futures_place_batch_order(batchOrders=[limit("BTCUSDT", 0.01) for _ in range(2)])
        await client.futures_cancel_orders(symbol="BTCUSDT", orderidlist=[it["orderId"] for it in batch])
    assert_books(sim, 59000, 59000)


async def test_python_binance_socket(sim):
    async with python_binance_client(sim.url) as client:
        order = await client.ws_futures_create_order(**limit("BTCUSDT", 0.01))
        ids = {"symbol": "BTCUSDT", "orderId": order["orderId"]}
        await client.ws_futures_edit_order(**ids, side="BUY", quantity="0.01", price="59100")
        await client.ws_futures_cancel_order(**ids)
    assert_books(sim, 59100, transport="websocket")


@pytest.mark.parametrize("key", ["rsa", "ed25519"], indirect=True)
async def test_where_python_binance_departs_from_the_documents(sim, key):
    """docs/guarantees.md explains each. If one starts to pass, it belongs with the tests above."""
    async with python_binance_client(sim.url, key) as client:
        with pytest.raises(ValueError, match="unpack"):
            await client.futures_place_batch_order(batchOrders=[limit("BTCUSDT", 0.01)])
        with pytest.raises(Exception, match="-1022"):
            await client.ws_futures_create_order(**limit("BTCUSDT", 0.01))
        with pytest.raises(Exception, match="-1022"):
            await client.futures_coin_cancel_all_open_orders(symbol="BTCUSD_PERP")
    async with python_binance_client(sim.url) as client:
        with pytest.raises(Exception, match="-1022"):
            await client.futures_coin_place_batch_order(batchOrders=[limit("BTCUSD_PERP", 2)])
    assert not sim.orders()


@pytest.mark.parametrize("market", MARKETS)
async def test_official(sim, key, market):
    symbol, _, size = MARKETS[market]

    def trade():
        api = official_client(sim.url, key, market).rest_api
        single = api.new_order(symbol, "BUY", "LIMIT", time_in_force="GTC", quantity=size, price=59000).data()
        batch = api.place_multiple_orders(
            [{name: str(it) for name, it in limit(symbol, size).items()}] * 2
        ).data()
        api.modify_order(symbol, "BUY", quantity=size, price=59100, order_id=single.order_id)
        api.modify_multiple_orders(
            [
                {
                    "symbol": symbol,
                    "side": "BUY",
                    "quantity": str(size),
                    "price": "59200",
                    "orderId": str(it.order_id),
                }
                for it in batch
            ]
        )
        assert api.query_order(symbol, order_id=single.order_id).data().price == "59100"
        assert api.cancel_order(symbol, order_id=single.order_id).data().status == "CANCELED"
        api.cancel_multiple_orders(symbol, order_id_list=[it.order_id for it in batch])
        if market == "usdm":  # the COIN-M SDK has no algo calls
            stop = api.new_algo_order(
                "CONDITIONAL", symbol, "SELL", "STOP_MARKET", quantity=size, trigger_price=58000
            ).data()
            api.cancel_algo_order(algo_id=stop.algo_id)

    await asyncio.to_thread(trade)
    assert_books(sim, 59100, 59200, 59200, *[0] * (market == "usdm"))


@pytest.mark.parametrize("market", MARKETS)
async def test_official_socket(sim, key, market):
    symbol, _, size = MARKETS[market]
    api = await official_client(sim.url, key, market).websocket_api.create_connection()
    try:
        order = (
            (await api.new_order(symbol, "BUY", "LIMIT", time_in_force="GTC", quantity=size, price=59000))
            .data()
            .result
        )
        await api.modify_order(symbol, "BUY", quantity=size, price=59100, order_id=order.order_id)
        await api.cancel_order(symbol, order_id=order.order_id)
    finally:
        await api.close_connection(close_session=True)
    assert_books(sim, 59100, transport="websocket")


@pytest.mark.parametrize("market", MARKETS)
async def test_ccxt_reads_the_streams(sim, market):
    symbol, pair, _ = MARKETS[market]
    async with ccxt_client(sim.url, market=market) as client, asyncio.timeout(20):
        walking = asyncio.create_task(sim.walk(symbol, ticks_per_second=50))
        tickers, book, trades, mark = await asyncio.gather(
            client.watch_bids_asks([pair]),
            client.watch_order_book(pair),
            client.watch_trades(pair, params={"name": "aggTrade"}),
            client.watch_mark_price(pair),
        )
        walking.cancel()
        sim.set_price(symbol, 61000)
        while book["bids"][0][0] != 60999.9:
            book = await client.watch_order_book(pair)
    assert (book["asks"][0][0], len(book["asks"])) == (61000.1, 20)
    assert [round(it, -3) for it in (tickers[pair]["bid"], trades[0]["price"], mark["markPrice"])] == [
        60000
    ] * 3


@pytest.mark.parametrize("market", MARKETS)
@pytest.mark.parametrize(
    ("kind", "route", "field", "value"),
    [
        ("bookTicker", "public", "b", "60999.9"),
        ("aggTrade", "market", "p", "61000"),
        ("markPrice@1s", "market", "p", "61000"),
    ],
)
async def test_python_binance_reads_the_streams(sim, market, kind, route, field, value):
    symbol = MARKETS[market][0]
    async with python_binance_stream(sim.url, symbol, kind, route) as stream, asyncio.timeout(10):
        sim.set_price(symbol, 61000)
        assert Decimal((await stream.recv())["data"][field]) == Decimal(value)
