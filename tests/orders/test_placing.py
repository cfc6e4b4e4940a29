"""Placing, as a caller sees it."""

import asyncio
from decimal import Decimal

import pytest
from helpers import bid, buy, members, sell, stop, takes, writes

import binance_orders as bo
from binance_orders import InvalidOrder, Order


async def test_an_acknowledgement_is_typed(client, sim):
    sim.set_latency(0.03)
    ack = await client.place(bid("59000.1", "0.010"))
    [order] = sim.orders()
    assert (ack.order_id, ack.client_order_id) == (order.order_id, order.client_order_id)
    assert (ack.symbol, ack.status, ack.price, ack.orig_qty) == (
        "BTCUSDT",
        "NEW",
        Decimal("59000.1"),
        Decimal("0.01"),
    )
    assert ack.avg_price is None
    assert ack.cum_quote is None
    assert (ack.queue_time, ack.wire_time) == (pytest.approx(0, abs=1e-3), pytest.approx(0.03, abs=1e-3))


async def test_the_same_order_placed_twice_is_two_orders(client, sim):
    order = bid()
    first, second = await client.place(order), await client.place(order)
    assert first.client_order_id != second.client_order_id
    assert len(sim.open_orders()) == 2
    assert order == bid()


def conditionals(symbol, size):
    return [
        Order.stop(symbol, "BUY", quantity=size, trigger_price=61000, price=61010, time_in_force="IOC"),
        Order.take_profit(symbol, "BUY", quantity=size, trigger_price=59000, price_match="QUEUE_5"),
        Order.stop_market(symbol, "SELL", quantity=size, trigger_price=59000, working_type="MARK_PRICE"),
        Order.take_profit_market(symbol, "SELL", quantity=size, trigger_price=61000, price_protect=True),
        Order.trailing_stop_market(symbol, "SELL", quantity=size, callback_rate=1.5, activate_price=61000),
    ]


@pytest.mark.parametrize(
    ("market", "symbol", "size"), [("usdm", "BTCUSDT", "0.01"), ("coinm", "BTCUSD_PERP", 2)]
)
@pytest.mark.parametrize("style", ["algo", "legacy"])
async def test_every_conditional_type_reaches_its_book(connect, sim, market, symbol, size, style):
    sim._exchange.legacy_conditionals = style == "legacy"
    client, orders = await connect(market=market, conditional_orders=style), conditionals(symbol, size)
    acks = await client.place_many(orders)
    booked = {order.client_order_id: order for order in sim.open_orders()}
    for order, ack in zip(orders, acks, strict=True):
        kept = booked[ack.client_order_id]
        assert (kept.algo, kept.type, kept.price_protect) == (
            style == "algo",
            order.type,
            order.price_protect,
        )
        assert (ack.status, ack.type, ack.order_id) == ("NEW", order.type, kept.order_id)
        assert ack.trigger_price == kept.trigger_price == (order.trigger_price or 0)
        assert (ack.callback_rate, ack.activate_price) == (order.callback_rate, order.activate_price)
        assert (ack.algo_id is not None) == (style == "algo")


async def test_every_option_of_a_limit_order_arrives(client, sim):
    expiry = int(sim.time() + 700) * 1000
    options = {"self_trade_prevention_mode": "EXPIRE_BOTH", "position_side": "BOTH", "price_match": "QUEUE_5"}
    ack = await client.place(bid(None, time_in_force="GTD", good_till_date=expiry, **options))
    assert (ack.good_till_date, ack.price) == (expiry, Decimal("59999.5"))
    assert {name: getattr(ack, name) for name in options} == options
    for tif, price, status in (
        ("IOC", 59000, "EXPIRED"),
        ("FOK", 60001, "FILLED"),
        ("GTX", 59000, "NEW"),
        ("RPI", 59000, "NEW"),
    ):
        assert (await client.place(bid(price, time_in_force=tif, response_type="RESULT"))).status == status
    assert (await client.place(buy())).status == "NEW"
    assert (await client.place(buy(response_type="RESULT"))).executed_qty == Decimal("0.01")


async def test_coin_m_counts_contracts_and_reports_the_pair(connect, sim):
    client = await connect(market="coinm")
    assert (await client.place(buy(3.0, "ETHUSD_PERP"))).pair == "ETHUSD"
    with pytest.raises(InvalidOrder, match="COIN-M counts whole contracts"):
        await client.place(buy("0.02", "ETHUSD_PERP"))
    with pytest.raises(InvalidOrder, match="does not offer RPI"):
        await client.place(bid(2900, 1, "ETHUSD_PERP", time_in_force="RPI"))
    assert sim.position("ETHUSD_PERP") == 3


async def test_a_batch_answers_item_by_item(client, sim):
    orders = [
        bid("60001", time_in_force="GTX", client_order_id="takes"),
        bid(client_order_id="a:b/c", reduce_only=False),
        sell(reduce_only=True, client_order_id="nothing"),
        bid("59000.05", client_order_id="off-tick"),
        bid("0.14", 100, "币安人生USDT", client_order_id="last"),
    ]
    results = await client.place_batch(orders)
    kinds = [bo.PostOnlyRejected, bo.OrderInfo, bo.ReduceOnlyRejected, InvalidOrder, bo.OrderInfo]
    assert [type(result) for result in results] == kinds
    assert [result.client_order_id for result in results] == [order.client_order_id for order in orders]
    assert (results[2].code, results[2].name) == (-2022, "REDUCE_ONLY_REJECT")
    [request] = writes(sim)
    assert [member.get("reduceOnly") for member in members(request)] == [None, None, "true", None]
    assert all(isinstance(value, str) for member in members(request) for value in member.values())


@pytest.mark.parametrize(
    "orders", [[], [bid()] * 6, [bid(), stop()], [bid(), {"symbol": "BTCUSDT"}], bid(), None]
)
async def test_an_impossible_batch_sends_nothing(client, sim, orders):
    with pytest.raises(InvalidOrder, match="^orders: "):
        await client.place_batch(orders)
    assert not writes(sim)


async def test_legacy_stops_travel_in_batches_but_close_position_does_not(connect, sim):
    client = await connect(conditional_orders="legacy")
    assert (await client.place_batch([stop()]))[0].code == -4120
    sim._exchange.legacy_conditionals = True
    assert [it.status for it in await client.place_batch([buy(), stop()])] == ["NEW", "NEW"]
    closing = Order.stop_market("BTCUSDT", "SELL", trigger_price=58000, close_position=True)
    with pytest.raises(InvalidOrder, match="close-position"):
        await client.place_batch([closing])
    assert (await client.place(closing)).close_position


async def test_place_many_keeps_input_order_over_all_kinds(client):
    orders = [bid(59000 - step, client_order_id=f"n{step}") for step in range(12)]
    orders[3:3] = [stop(client_order_id="stop"), bid(symbol="NOPEUSDT", client_order_id="unlisted")]
    results = await client.place_many(iter(orders))
    assert [it.client_order_id for it in results] == [it.client_order_id for it in orders]
    assert [index for index, it in enumerate(results) if isinstance(it, bo.OrderError)] == [4]
    assert await client.place_many([]) == []


async def test_a_non_ascii_symbol_works_on_every_verb(client):
    name, ids = "币安人生usdt", {"client_order_id": "a:b/c"}
    await client.place(bid("0.14", 100, name, **ids))
    await client.modify(name, "BUY", quantity=200, price="0.141", **ids)
    assert (await client.get_order(name, **ids)).orig_qty == 200
    assert len(await client.open_orders(name)) == 1
    assert (await client.cancel(name, **ids)).status == "CANCELED"


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        (bid("100.05", 1), r"price: 100\.05 .* tick size 0\.10; its neighbours are 100\.00 and 100\.10"),
        (bid("0.05"), "price: .* below the minimum of 0.1"),
        (bid("99999999"), "price: .* above the maximum"),
        (bid(quantity="0.0105"), "quantity: .* step size 0.001; its neighbours are 0.010 and 0.011"),
        (bid(quantity="0.0001"), "quantity: .* below the minimum of 0.001"),
        (bid("40000", "0.001"), "quantity: notional 40 .* minimum of 50"),
        (buy(121), "quantity: .* above the maximum of 120"),
        (Order.stop_market("BTCUSDT", "BUY", quantity=1, trigger_price="61000.01"), "trigger_price: .* tick"),
        (bid(time_in_force="GTD", good_till_date=1893456000), "good_till_date: .* 600 s"),
        (bid(symbol="BTCUSD_PERP"), "symbol: BTCUSD_PERP is not listed on usdm"),
    ],
)
async def test_filter_violations_send_nothing(client, sim, order, cause):
    with pytest.raises(InvalidOrder, match=cause):
        await client.place(order)
    assert not writes(sim)


async def test_a_reducing_order_is_exempt_from_the_notional_minimum(client):
    await client.place(sell())
    assert (await client.place(bid("40000", "0.001", reduce_only=True))).status == "NEW"


async def test_a_new_symbol_or_a_finer_tick_needs_no_restart(client, sim):
    sim.list_symbol("NEWUSDT", price=10, tick="0.1")
    assert (await client.place(bid("9.9", 1, "NEWUSDT"))).status == "NEW"
    sim.list_symbol("NEWUSDT", price=10, tick="0.01")
    assert (await client.place(bid("9.95", 1, "NEWUSDT"))).status == "NEW"


async def test_rules_are_reloaded_after_the_exchange_refuses_a_tick(client, sim):
    sim.list_symbol("BTCUSDT", price=60000, tick="0.50", step="0.001")
    with pytest.raises(bo.FilterRejected) as caught:
        await client.place(bid("59000.1"))
    assert caught.value.code == -4014
    await asyncio.sleep(0.1)
    assert client.rules("btcusdt").tick_size == Decimal("0.5")


async def test_rules_can_be_reloaded_by_hand(client, sim):
    sim.list_symbol("NEWUSDT", price=10, tick="0.1")
    with pytest.raises(InvalidOrder, match="not listed"):
        client.rules("NEWUSDT")
    await client.reload_rules()
    assert client.rules("NEWUSDT").round_price("9.96") == 10


async def test_bad_orders_do_not_reload_the_listing_each(client, sim):
    with takes(0, 0.01):
        for number in range(100):
            assert isinstance((await client.place_many([bid(symbol=f"X{number}")]))[0], InvalidOrder)
    assert len(sim.requests("GET", "exchangeInfo")) == 1 + 3


async def test_restricted_trading_is_its_own_error_and_exits_still_go(client, sim):
    await client.place(buy())
    sim.restrict()
    with pytest.raises(bo.TradingRestricted):
        await client.place(bid())
    await client.place(sell(reduce_only=True))
    assert (len(writes(sim)), sim.position("BTCUSDT")) == (3, 0)


async def test_refusals_that_users_act_on_have_their_own_kinds(client, sim):
    await client.place(bid(client_order_id="taken"))
    sim.set_balance("USDT", 1000)
    early = Order.stop_market("BTCUSDT", "BUY", quantity=1, trigger_price=59000)
    results = await client.place_many(
        [bid(client_order_id="taken"), early, buy(1), bid(position_side="LONG")]
    )
    assert [type(it) for it in results] == [
        bo.DuplicateClientOrderId,
        bo.WouldTrigger,
        bo.InsufficientMargin,
        bo.Rejected,
    ]
    assert "hedge mode" in results[3].hint


@pytest.mark.parametrize("max_wait", [-1, float("nan"), "1", None, True])
async def test_a_bad_max_wait_sends_nothing(client, sim, max_wait):
    with pytest.raises(InvalidOrder, match="max_wait"):
        await client.place(bid(), max_wait=max_wait)
    assert not writes(sim)


async def test_test_orders_spend_budget_and_place_nothing(client, sim):
    await client.test_order(bid())
    with pytest.raises(bo.ReduceOnlyRejected):
        await client.test_order(sell(reduce_only=True))
    assert (sim.orders(), client.budget().orders_10s.used) == ([], 2)
