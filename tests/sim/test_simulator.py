"""The simulator as an exchange, spoken to without the client wherever that matters."""

import asyncio
import hmac
from decimal import Decimal

import aiohttp
import pytest
from helpers import bid, buy, fleeting, sell
from yarl import URL

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import SimLimits, Simulator


@pytest.fixture
def transport():
    return "rest"


ORDER = "symbol=BTCUSDT&side=BUY&type=LIMIT&timeInForce=GTC&quantity=0.01&price=59000"


@pytest.fixture
async def ask(sim):
    """Makes one signed request by hand, and returns its status, headers and body."""
    async with aiohttp.ClientSession(headers={"X-MBX-APIKEY": sim.api_key}) as session:

        async def request(line, query="", body="", age=0.0, sign=str):
            method, path = line.split()
            query = f"{query}&timestamp={int((sim.time() - age) * 1000)}"
            signature = sign(hmac.digest(sim.secret.encode(), (query + body).encode(), "sha256").hex())
            url = URL(f"{sim.url}{path}?{query}&signature={signature}", encoded=True)
            async with session.request(method, url, data=body or None) as response:
                return response.status, response.headers, await response.json()

        yield request


async def test_a_signature_covers_the_query_and_then_the_body(ask):
    query, _, body = ORDER.partition("&quantity")
    assert (await ask("POST /fapi/v1/order", query, "quantity" + body, sign=str.upper))[0] == 200
    assert (await ask("POST /fapi/v1/order", ORDER, sign=lambda it: it[::-1]))[2]["code"] == -1022


@pytest.mark.parametrize(
    ("age", "window", "code"),
    [(4.9, "", None), (5.1, "", -1021), (-1.1, "", -1021), (9, "&recvWindow=10000", None)],
)
async def test_the_receive_window(ask, age, window, code):
    assert (await ask("POST /fapi/v1/order", ORDER + window, age=age))[2].get("code") == code


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [
        ("59000", "59000.05", -4014),
        ("59000", "59000.001", -1111),
        ("59000", "5.9E4", -1100),
        ("59000", "64000", -4016),
        ("59000", "100", -4164),
        ("0.01", "2000", -4005),
        ("BTCUSDT", "BTCUSD_PERP", -1121),
        ("LIMIT", "STOP", -4120),
        ("&timeInForce=GTC", "", -1102),
        ("GTC", "FOK", -5021),
        ("GTC", "GTD&goodTillDate=5", -5040),
        ("price=59000", "priceMatch=OPPONENT_10", -5037),
        ("BUY", "BUY&positionSide=LONG", -4061),
        ("BUY", "BUY&newClientOrderId=a%20b", -4015),
    ],
)
async def test_bad_orders_are_refused_and_still_counted(ask, old, new, code):
    status, headers, body = await ask("POST /fapi/v1/order", ORDER.replace(old, new))
    assert (status, body["code"], headers["X-MBX-ORDER-COUNT-10S"]) == (400, code, "1")
    assert headers["X-MBX-USED-WEIGHT-1M"] == "-1"


async def test_limits_give_429s_and_pressing_on_gives_a_ban(ask, sim):
    sim.limits.ban_after = 2
    sim.spend(orders=300)
    status, headers, body = await ask("POST /fapi/v1/order", ORDER)
    assert (status, body["code"], headers["x-mbx-order-count-10s"], headers["x-mbx-order-count-1m"]) == (
        429,
        -1015,
        "301",
        "0",
    )
    sim.spend(weight=2400)
    status, headers, body = await ask("GET /dapi/v1/balance")
    assert (status, body["code"], headers["Retry-After"]) == (429, -1003, "59")
    status, headers, body = await ask("GET /dapi/v1/balance")
    assert (status, headers["Retry-After"], "banned until" in body["msg"]) == (418, "120", True)
    await asyncio.sleep(121)
    assert (await ask("POST /fapi/v1/order", ORDER))[0] == 200


async def test_resting_orders_fill_best_first_up_to_the_volume(client, sim):
    await client.place_many([bid(59800, 1), bid(59900, 1), bid(59000, 1)])
    sim.set_price("BTCUSDT", 59800, volume="1.5")
    assert [(order.status, order.executed_qty) for order in sim.orders()] == [
        ("PARTIALLY_FILLED", Decimal("0.5")), ("FILLED", 1), ("NEW", 0),
    ]  # fmt: skip
    await client.place(sell("2.5"))
    [position] = await client.positions()
    assert (position.position_amt, position.entry_price) == (-1, Decimal("59799.9"))
    assert sim.trades()[-1].realized_pnl == pytest.approx(Decimal("-100.15"))


async def test_coin_m_profit_is_in_the_coin(connect, sim):
    client = await connect(market="coinm")
    sim.set_price("BTCUSD_PERP", "49999.9")
    await client.place(buy(100, "BTCUSD_PERP"))
    sim.set_price("BTCUSD_PERP", "62500.1")
    await client.place(sell(100, "BTCUSD_PERP"))
    assert sim.trades()[-1].realized_pnl == Decimal("0.04")


@pytest.mark.parametrize(
    ("order", "quiet", "firing"),
    [
        (
            Order.stop_market("BTCUSDT", "BUY", quantity=1, trigger_price=61000),
            [(60999, None)],
            (61000, None),
        ),
        (
            Order.take_profit_market("BTCUSDT", "BUY", quantity=1, trigger_price=59000),
            [(62000, None)],
            (59000, None),
        ),
        (
            Order.stop_market("BTCUSDT", "SELL", quantity=1, trigger_price=59000, working_type="MARK_PRICE"),
            [(58000, 60000)],
            (60000, 59000),
        ),
        (
            Order.stop_market("BTCUSDT", "SELL", quantity=1, trigger_price=59000, price_protect=True),
            [(50000, 60000)],
            (58000, 58500),
        ),
        (
            Order.trailing_stop_market("BTCUSDT", "SELL", quantity=1, callback_rate=1, activate_price=61000),
            [(55000, None), (62000, None), (61400, None)],
            (61380, None),
        ),
    ],
)
@pytest.mark.parametrize("style", ["algo", "legacy"])
async def test_triggers(connect, sim, order, quiet, firing, style):
    sim._exchange.legacy_conditionals = style == "legacy"
    await (await connect(conditional_orders=style)).place(order)
    for last, mark in quiet:
        sim.set_price("BTCUSDT", last, mark=mark)
    assert sim.position("BTCUSDT") == 0
    sim.set_price("BTCUSDT", firing[0], mark=firing[1])
    assert abs(sim.position("BTCUSDT")) == 1
    assert [it.status for it in sim.orders()] == (["FILLED", "FINISHED"] if style == "algo" else ["FILLED"])


async def test_close_position_and_reduce_only_follow_the_position(client, sim):
    closing = Order.stop_market("BTCUSDT", "SELL", trigger_price=59000, close_position=True)
    assert (await client.place_many([closing]))[0].code == -4509
    await client.place(buy(2))
    target = Order.limit("BTCUSDT", "SELL", quantity=2, price=62000, reduce_only=True)
    results = [(await client.place_many([it]))[0] for it in (closing, closing, target, target)]
    assert [getattr(it, "code", None) for it in results] == [None, -4130, None, -2022]
    sim.set_price("BTCUSDT", 58000)
    assert (sim.position("BTCUSDT"), sim.open_orders()) == (0, [])


async def test_expiry_self_trade_and_a_crossing_post_only_modify(client, sim):
    await client.place(bid(time_in_force="GTD", good_till_date=int(sim.time() + 700) * 1000))
    await client.place(bid(60000))
    await client.place(
        Order.limit("BTCUSDT", "SELL", quantity=1, price=60000, self_trade_prevention_mode="EXPIRE_BOTH")
    )
    passive = await client.place(bid(time_in_force="GTX"))
    await client.modify("BTCUSDT", "BUY", quantity=1, price=60001, order_id=passive.order_id)
    sim.step_clock(701)
    assert not sim.open_orders()
    assert [it.status for it in sim.orders()] == [
        "EXPIRED",
        "EXPIRED_IN_MATCH",
        "EXPIRED_IN_MATCH",
        "CANCELED",
    ]


async def test_memory_is_bounded(loop):
    async with (
        Simulator(limits=SimLimits.unlimited(), history=50) as sim,
        bo.Client(bo.Credentials(sim.api_key, sim.secret), base_url=sim.url) as client,
    ):
        await client.place(bid())
        await client.place_many([fleeting(), buy()] * 150)
        assert (len(sim.orders()), len(sim.trades()), len(sim.open_orders())) == (51, 50, 1)
        assert len(sim._exchange.account("main").orders.by_name) == 51


async def test_control_routes(sim, client):
    await client.place(bid())
    async with aiohttp.ClientSession(sim.url) as session:
        for route, status in (
            ("price?symbol=BTCUSDT&last=58000", 200),
            ("fault?fault=region", 200),
            ("clock?seconds=0.1", 200),
            ("price?symbol=X&last=1", 400),
            ("fault", 400),
        ):
            assert (await session.post(f"/sim/{route}")).status == status
        assert (await (await session.get("/sim/stats")).json())["trades"] == 1
        assert [it["status"] for it in await (await session.get("/sim/orders")).json()] == ["FILLED"]
    with pytest.raises(bo.RegionBlocked):
        await client.place(bid())
