"""For the same orders, we send what the official SDK sends. docs/guarantees.md explains each allowance."""

import asyncio
import json
import re
import time
from decimal import Decimal

import pytest
from loopback import official_client

from binance_orders import Client, Credentials, Modification, Order
from binance_orders.sim import Simulator

EXPIRY = int(time.time() + 3600) * 1000
SYMBOLS = {"usdm": ("BTCUSDT", 0.01), "coinm": ("BTCUSD_PERP", 2)}
PLAIN = [
    {"type": "LIMIT", "timeInForce": "GTC", "price": 59000.1},
    {
        "type": "LIMIT",
        "timeInForce": "GTX",
        "price": 59000,
        "positionSide": "BOTH",
        "newOrderRespType": "RESULT",
    },
    {
        "type": "LIMIT",
        "timeInForce": "IOC",
        "priceMatch": "QUEUE_5",
        "selfTradePreventionMode": "EXPIRE_BOTH",
    },
    {"type": "MARKET"},
    {"type": "MARKET", "side": "SELL", "reduceOnly": "true"},
]
USDM_ONLY = [{"type": "LIMIT", "timeInForce": "GTD", "goodTillDate": EXPIRY, "price": 59000}]
CONDITIONAL = [
    {
        "type": "STOP",
        "triggerPrice": 61000,
        "price": 61001,
        "timeInForce": "GTC",
        "workingType": "MARK_PRICE",
    },
    {"type": "TAKE_PROFIT", "triggerPrice": 59000, "priceMatch": "OPPONENT"},
    {"type": "STOP_MARKET", "side": "SELL", "triggerPrice": 59000, "closePosition": "true", "quantity": None},
    {
        "type": "TAKE_PROFIT_MARKET",
        "side": "SELL",
        "triggerPrice": 61000,
        "priceProtect": "true",
        "reduceOnly": "true",
    },
    {"type": "TRAILING_STOP_MARKET", "side": "SELL", "callbackRate": 1.5, "activatePrice": 61000},
]
OLDER_NAMES = {"triggerPrice": "stopPrice", "activatePrice": "activationPrice"}


def snake(params):
    return {re.sub("([A-Z])", r"_\1", name).lower(): value for name, value in params.items()}


def comparable(params):
    """The allowances: the request's own fields, how decimals are written, and the case of a legacy boolean."""
    result = {}
    for name, value in params.items():
        if name == "batchOrders":
            result[name] = [comparable(member) for member in json.loads(value)]
        elif name in (
            "price",
            "quantity",
            "triggerPrice",
            "stopPrice",
            "activatePrice",
            "activationPrice",
            "callbackRate",
        ):
            result[name] = Decimal(str(value))
        elif name not in ("timestamp", "recvWindow"):
            result[name] = value.lower() if name == "priceProtect" else value
    return result


async def requests_of(market, act):
    """What one side sends to a simulator of its own, with a position open so that exits are accepted."""
    symbol, size = SYMBOLS[market]
    async with Simulator(legacy_conditionals=True, seed=1) as sim:
        async with ours(sim, market) as client:
            await client.place(Order.market(symbol, "BUY", quantity=10 * size))
        await act(sim)
    assert not sim.stats.refusals
    return [
        (it.transport, it.method, it.path, comparable(it.params))
        for it in sim.requests()
        if it.method != "GET"
    ][1:]


def as_text(members):
    """The official SDK passes a batch's numbers through, which Binance has been seen not to read."""
    return [
        {name: str(it) if type(it) in (int, float) else it for name, it in each.items()} for each in members
    ]


def ours(sim, market, **options):
    return Client(Credentials(sim.api_key, sim.secret), base_url=sim.url, market=market, **options)


def orders(market, cases, id_name="newClientOrderId"):
    symbol, size = SYMBOLS[market]
    full = [
        {"symbol": symbol, "side": "BUY", "quantity": size, id_name: f"id-{n}"} | case
        for n, case in enumerate(cases)
    ]
    return [{name: value for name, value in case.items() if value is not None} for case in full]


@pytest.mark.parametrize("transport", ["rest", "websocket"])
@pytest.mark.parametrize("market", SYMBOLS)
async def test_single_calls(market, transport):
    symbol, size = SYMBOLS[market]
    plain = orders(market, PLAIN + USDM_ONLY * (market == "usdm"))
    change = {"quantity": 2 * size, "price": 59100, "modify_id": 3}
    calls = [("new_order", snake(params)) for params in plain]
    calls += [("modify_order", {"symbol": symbol, "side": "BUY", "orig_client_order_id": "id-0", **change})]
    calls += [("cancel_order", {"symbol": symbol, "orig_client_order_id": "id-0"})]
    if market == "usdm":
        stops = orders(market, CONDITIONAL, "clientAlgoId")
        calls += [("new_algo_order", snake(params | {"algoType": "CONDITIONAL"})) for params in stops]
        calls += [("cancel_algo_order", {"algo_id": 4000000000000002})]
    else:  # that SDK still sends stops the older way
        stops = [
            {OLDER_NAMES.get(name, name): value for name, value in it.items()}
            for it in orders(market, [*PLAIN, *CONDITIONAL])[5:]
        ]
        calls += [("new_order", snake(params)) for params in stops]

    async def theirs(sim):
        client = official_client(sim.url, market=market)
        if transport == "rest":
            return await asyncio.to_thread(
                lambda: [getattr(client.rest_api, name)(**it) for name, it in calls]
            )
        api = await client.websocket_api.create_connection()
        for name, arguments in calls:
            await getattr(api, name)(**arguments)
        await api.close_connection(close_session=True)

    async def mine(sim):
        async with ours(
            sim, market, transport=transport, conditional_orders="algo" if market == "usdm" else "legacy"
        ) as client:
            for params in plain:
                await client.place(Order.from_params(params))
            await client.modify(symbol, "BUY", client_order_id="id-0", **change)
            await client.cancel(symbol, client_order_id="id-0")
            for params in stops:
                await client.place(Order.from_params(params))
            if market == "usdm":
                await client.cancel(symbol, client_order_id="id-1", conditional=True)

    assert await requests_of(market, mine) == await requests_of(market, theirs)


@pytest.mark.parametrize("market", SYMBOLS)
async def test_batches(market):
    symbol, size = SYMBOLS[market]
    batch, names = orders(market, [PLAIN[0]] * 5), [f"id-{n}" for n in range(5)]
    mixed = [params | {"newClientOrderId": f"mixed:{n}/x"} for n, params in enumerate(orders(market, PLAIN))]

    def trade(sim):
        api = official_client(sim.url, market=market).rest_api
        api.place_multiple_orders(as_text(map(snake, mixed)))
        api.place_multiple_orders(as_text(map(snake, batch)))
        changes = [
            {"symbol": symbol, "side": "BUY", "quantity": size, "price": 58000.5, "orig_client_order_id": it}
            for it in names
        ]
        api.modify_multiple_orders(as_text(changes))
        api.cancel_multiple_orders(symbol, orig_client_order_id_list=names[:2])
        api.cancel_multiple_orders(symbol, order_id_list=[order.order_id for order in sim.open_orders()[:2]])

    async def mine(sim):
        async with ours(sim, market) as client:
            await client.place_batch(map(Order.from_params, mixed))
            await client.place_batch(map(Order.from_params, batch))
            await client.modify_many(
                Modification(symbol, "BUY", quantity=size, price=58000.5, client_order_id=it) for it in names
            )
            await client.cancel_many(symbol, client_order_ids=names[:2])
            await client.cancel_many(symbol, order_ids=[order.order_id for order in sim.open_orders()[:2]])

    assert await requests_of(market, mine) == await requests_of(
        market, lambda sim: asyncio.to_thread(trade, sim)
    )
