"""Decoding: canned replies through the client, the outcome table, and arbitrary bytes."""

import inspect
import json
import re
from decimal import Decimal
from unittest.mock import Mock

import aiohttp
import pytest
from aioresponses import aioresponses
from helpers import bid, buy, stop
from hypothesis import given
from hypothesis import strategies as st

import binance_orders as bo
from binance_orders._wire import decode, listing
from binance_orders._wire.outcome import Failure, Verdict, classify
from binance_orders._wire.rejections import error_for

ACK = {"orderId": 7, "symbol": "BTCUSDT", "status": "NEW", "clientOrderId": "b"}
PLAIN_LISTING = {"symbols": [{"symbol": "BTCUSDT", "filters": []}]}


class Response(aiohttp.ClientResponse):
    """aioresponses does not pass the `stream_writer` that aiohttp 3.14 requires."""

    def __init__(self, *arguments, **options):
        if "stream_writer" in inspect.signature(aiohttp.ClientResponse.__init__).parameters:
            options.setdefault("stream_writer", Mock(output_size=0))
        super().__init__(*arguments, **options)


@pytest.fixture
async def canned(loop):
    """Opens a client on a canned listing. `client.reply` cans the next reply to a call."""
    clients = []
    with aioresponses() as mock:

        def reply(call, body, **options):
            method, path = call.split()
            mock.add(
                re.compile(rf".*/{path}(\?.*)?$"), method, payload=body, response_class=Response, **options
            )

        async def opener(info=PLAIN_LISTING, **options):
            reply("GET time", {"serverTime": 1_790_000_000_000}, repeat=True)
            reply("GET exchangeInfo", info, repeat=True)
            reply("GET rateLimit/order", {"code": -5000, "msg": "No such path"}, status=404)
            clients.append(
                client := bo.Client(bo.Credentials("k", "s"), base_url="http://127.0.0.1:1", **options)
            )
            client.reply = reply
            await client.open()
            return client

        yield opener
        for client in clients:
            await client.close()


@pytest.fixture
def body(captures):
    return lambda name: captures(f"replies/{name}.json")["body"]


async def test_a_mixed_batch_keeps_each_inputs_client_id(canned):
    client = await canned()
    client.reply("POST batchOrders", [{"code": -5022, "msg": "Would take."}, ACK])
    error, ack = await client.place_batch([bid(client_order_id="a"), bid(client_order_id="b")])
    assert (error.code, error.message, error.client_order_id, ack.client_order_id) == (
        -5022,
        "Would take.",
        "a",
        "b",
    )


async def test_new_values_and_unset_fields_do_no_harm(canned):
    client = await canned()
    client.reply(
        "POST order",
        ACK | {"status": "PARKED", "novel": [1], "price": "", "origQty": 1.5, "goodTillDate": "9"},
    )
    ack = await client.place(bid())
    assert (ack.status, ack.is_open, ack.price, ack.orig_qty, ack.good_till_date) == (
        "PARKED",
        True,
        None,
        Decimal("1.5"),
        9,
    )


async def test_one_odd_member_or_a_short_list_is_unknown_not_lost(canned):
    client = await canned(resolve_timeout=0)
    client.reply("POST batchOrders", [ACK, None, {"code": -1001, "msg": "Internal error"}])
    client.reply("POST batchOrders", [ACK])
    results = await client.place_batch([bid()] * 3) + await client.place_batch([bid()] * 2)
    assert [type(it) for it in results] == [bo.OrderInfo] + [bo.OutcomeUnknown] * 4


async def test_a_failure_that_the_pool_did_not_see_is_unknown(canned):
    client = await canned(resolve_timeout=0)
    client.reply("POST order", None, exception=TimeoutError())
    with pytest.raises(bo.OutcomeUnknown):
        await client.place(bid())


async def test_one_odd_symbol_spoils_no_other(canned):
    novel = {"symbol": "NOVEL", "status": "TRADING_HALT", "filters": [{"filterType": "NEW", "x": {}}]}
    broken = {"symbol": "BROKEN", "filters": [{"filterType": "PRICE_FILTER", "tickSize": "NaN"}]}
    client = await canned(
        {"symbols": [novel, broken, 17, *PLAIN_LISTING["symbols"]], "rateLimits": [{"new": 1}]}
    )
    client.reply("POST order", ACK, repeat=True)
    assert client.rules("NOVEL").status == "TRADING_HALT"
    assert [it.order_id for it in await client.place_many([bid(), bid(symbol="BROKEN")])] == [7, 7]


@pytest.mark.parametrize(("market", "symbol"), [("usdm", "BTCUSDT"), ("coinm", "BTCUSD_PERP")])
async def test_captured_order_life_cycle(canned, body, market, symbol):
    client = await canned(body(f"{market}-exchange-info"), market=market)
    new = body(f"{market}-order-new")
    for call, name in (
        ("POST order", "order-new"),
        ("GET order", "order-query"),
        ("DELETE order", "order-cancel"),
    ):
        client.reply(call, body(f"{market}-{name}"))
    ack = await client.place(bid(new["price"], new["origQty"], symbol))
    found, cancelled = await client.get_order(symbol, order_id=1), await client.cancel(symbol, order_id=1)
    assert (ack.order_id, ack.price, ack.avg_price, ack.pair) == (
        new["orderId"],
        Decimal(new["price"]),
        None,
        new.get("pair"),
    )
    assert (found.avg_price, found.time, cancelled.status) == (0, new["updateTime"], "CANCELED")
    assert client.rules(symbol).tick_size == Decimal("0.1")
    assert client.rules(symbol).contract_size == (100 if market == "coinm" else None)
    assert client.budget().orders_10s.limit == 300


async def test_captured_algo_orders(canned, body):
    client = await canned({"symbols": [{"symbol": "DOTUSDT"}]})
    client.reply("POST algoOrder", body("usdm-algo-new"))
    client.reply("GET openAlgoOrders", body("usdm-open-algo-orders"))
    client.reply("DELETE algoOrder", body("usdm-algo-cancel"))
    ack = await client.place(bo.Order.stop_market("DOTUSDT", "BUY", quantity=4.9, trigger_price=1.1837))
    [listed] = await client.open_orders("DOTUSDT", conditional=True)
    cancelled = await client.cancel("DOTUSDT", order_id=ack.order_id)
    assert (ack.algo_id, ack.status, ack.trigger_price) == (4000001911416262, "NEW", Decimal("1.1837"))
    assert (listed.actual_order_id, listed.is_activated) == (None, False)
    assert (cancelled.status, cancelled.orig_qty) == ("CANCELED", Decimal("4.9"))


async def test_captured_batch_and_market_result(canned, body):
    client = await canned(conditional_orders="legacy")
    client.reply("POST batchOrders", body("usdm-batch-mixed"))
    client.reply("POST order", body("usdm-market-result-reduce-only"))
    ack, off_tick, misplaced = await client.place_batch([bid(), bid(), stop()])
    filled = await client.place(buy())
    assert (ack.orig_qty, off_tick.code, misplaced.name) == (
        Decimal("0.003"),
        -4014,
        "STOP_ORDER_SWITCH_ALGO",
    )
    assert (filled.status, filled.executed_qty, filled.avg_price) == ("FILLED", Decimal("4.9"), None)


@pytest.mark.parametrize(
    ("name", "kind", "paused", "weight"),
    [
        ("400-reduce-only", bo.ReduceOnlyRejected, 0, 0),
        ("401-bad-key", bo.AuthenticationFailed, 0, 0),
        ("429-weight", bo.RateLimited, 11, 2440),
    ],
)
async def test_captured_errors(canned, captures, name, kind, paused, weight):
    client, capture = await canned(), captures(f"replies/error-{name}.json")
    before = client.budget().weight_1m.used
    client.reply("POST order", capture["body"], status=capture["status"], headers=capture["headers"])
    with pytest.raises(kind):
        await client.place(bid(), max_wait=1)
    assert client.budget().paused_for == pytest.approx(paused, abs=0.01)
    assert client.budget().weight_1m.used == (weight or before)


def test_captured_listings_positions_and_trades(body):
    def raw(name):
        return json.dumps(body(name)).encode()

    for market in ("usdm", "coinm"):
        listed = listing.listing(raw(f"{market}-exchange-info"))
        assert all(
            listed.rules(symbol).tick_size and listed.rules(symbol).status for symbol in listed.symbols
        )
    assert listed.limits == bo.Limits(orders_1m=1200, weight_1m=2400)
    assert decode.positions(raw("usdm-position-risk"))[0].bid_notional == 100
    assert [it.is_auto_add_margin for it in decode.positions(raw("coinm-position-risk"))] == [False] * 3
    assert decode.trades(raw("usdm-user-trades"))[1].realized_pnl == Decimal("-0.008")


@pytest.mark.parametrize(
    ("status", "code", "message", "verdict"),
    [
        (503, None, "Unknown error, please check your request or try again later.", Verdict.UNKNOWN),
        (503, None, "Service Unavailable.", Verdict.RETRY),
        (503, -1001, "Internal error; unable to process your request. Please try again.", Verdict.RETRY),
        (503, -1008, "Any wording", Verdict.SHED),
        (503, -1007, "Service Unavailable.", Verdict.UNKNOWN),
        (400, -1001, "Internal error; unable to process your request. Please try again.", Verdict.UNKNOWN),
        (200, -1001, "Internal error; unable to process your request. Please try again.", Verdict.UNKNOWN),
        (400, -1000, "x", Verdict.UNKNOWN),
        (400, -1006, "x", Verdict.UNKNOWN),
        (400, -1007, "x", Verdict.UNKNOWN),
        (408, -2010, "x", Verdict.UNKNOWN),
        (500, None, "Request occur unknown error.", Verdict.UNKNOWN),
        (502, -2019, "x", Verdict.UNKNOWN),
        (400, -1021, "x", Verdict.RESYNC),
        (400, -5028, "x", Verdict.RESYNC),
        (200, -4188, "x", Verdict.RESYNC),
        (429, -1015, "x", Verdict.THROTTLED),
        (418, -1003, "x", Verdict.THROTTLED),
        (451, 0, "Service unavailable from a restricted location", Verdict.REFUSED),
        (401, -2015, "x", Verdict.REFUSED),
        (400, -9999, "A code from the future", Verdict.REFUSED),
    ],
)
def test_the_outcome_table(status, code, message, verdict):
    assert (
        classify(
            status, json.dumps({"msg": message} | ({} if code is None else {"code": code})).encode()
        ).verdict
        is verdict
    )


def test_a_code_can_mean_different_things_on_the_two_markets():
    failure = Failure(Verdict.REFUSED, "x", -4087, 400)
    assert type(error_for(failure, "usdm")) is bo.TradingRestricted
    assert (type(error_for(failure, "coinm")), error_for(failure, "coinm").name) == (
        bo.Rejected,
        "INVALID_PAIR",
    )


KEYS = [
    *ACK,
    "code",
    "msg",
    "algoId",
    "algoStatus",
    "clientAlgoId",
    "price",
    "symbols",
    "filters",
    "rateLimits",
    "serverTime",
]
ATOMS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["", "1", "NaN", "1e999999", "\ud800", "X"])
)
JSON = st.recursive(
    ATOMS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner)
)
NEARLY = st.dictionaries(st.sampled_from(KEYS), JSON, max_size=2).map(lambda change: ACK | change)
BYTES = st.one_of(
    st.binary(),
    (JSON | NEARLY).map(lambda it: json.dumps(it).encode()),
    st.integers(0, 70).map(lambda cut: json.dumps(ACK).encode()[:cut]),
    st.sampled_from(
        [b"[" * 100_000, b'{"a":' * 5_000 + b"1" + b"}" * 5_000, b'{"msg":"\xff"}', b"9" * 5_000]
    ),
)


@given(BYTES, st.integers(100, 599))
def test_any_bytes_give_a_typed_outcome(data, status):
    assert isinstance(error_for(classify(status, data), "usdm"), bo.OrderError)
    order = decode.order(data)
    assert isinstance(order, Failure) or isinstance(order.order_id, int)
    for name in ("orders", "trades", "positions", "balances"):
        assert isinstance(getattr(decode, name)(data), list | Failure)
    for name, kind in (
        ("done", dict),
        ("algo_cancelled", bo.OrderInfo),
        ("server_time", int),
        ("book_ticker", bo.BookTicker),
    ):
        assert isinstance(getattr(decode, name)(data), kind | Failure)
    assert isinstance(decode.batch(b"[%s]" % data, 1), list | Failure)
    assert isinstance(listing.listing(data), listing.Listing | Failure)
    assert isinstance(listing.order_limits(data), bo.Limits | Failure)
