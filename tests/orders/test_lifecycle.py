"""The rest of an order's life, and the account around it."""

import asyncio
from decimal import Decimal

import pytest
from helpers import bid, buy, fleeting, members, sell, stop, writes

import binance_orders as bo
from binance_orders import Modification, Order
from binance_orders.sim import Fault


@pytest.fixture(
    params=[("usdm", "BTCUSDT", Decimal("0.01")), ("coinm", "BTCUSD_PERP", Decimal(2))], ids=["usdm", "coinm"]
)
async def market(request, connect):
    name, symbol, size = request.param
    return await connect(market=name), symbol, size


async def test_modify_get_and_cancel(market):
    client, symbol, size = market
    ack = await client.place(bid(59000, size, symbol))
    changed = await client.modify(
        symbol, "buy", quantity=2 * size, price=59100, order_id=ack.order_id, modify_id=7
    )
    assert (changed.order_id, changed.price, changed.orig_qty, changed.modify_id) == (
        ack.order_id,
        59100,
        2 * size,
        7,
    )
    matched = await client.modify(
        symbol, "BUY", quantity=size, price_match="QUEUE", client_order_id=ack.client_order_id
    )
    assert matched.price == Decimal("59999.9")
    assert (await client.cancel(symbol, order_id=ack.order_id)).status == "CANCELED"
    found = await client.get_order(symbol, client_order_id=ack.client_order_id)
    assert (found.status, found.is_open, found.avg_price) == ("CANCELED", False, 0)
    with pytest.raises(bo.OrderNotFound):
        await client.get_order(symbol, order_id=1)


async def test_modify_many_answers_item_by_item(market, sim):
    client, symbol, size = market
    ids = [ack.order_id for ack in await client.place_many([bid(59000, size, symbol)] * 6)]
    ids.insert(1, 5)
    results = await client.modify_many(
        Modification(symbol, "BUY", quantity=size, price=58000, order_id=it) for it in ids
    )
    assert isinstance(results.pop(1), bo.OrderNotFound)
    assert [(it.order_id, it.price) for it in results] == [(it, 58000) for it in ids if it != 5]
    for request in sim.requests("PUT", "batchOrders"):
        assert all(isinstance(member["orderId"], str) for member in members(request))


async def test_cancelling_a_filled_order_says_not_open(client):
    ack = await client.place(buy())
    for ids in ({"order_id": ack.order_id}, {"client_order_id": ack.client_order_id}):
        with pytest.raises(bo.NotOpen, match="not the same as cancelled") as caught:
            await client.cancel("BTCUSDT", **ids)
        assert caught.value.code == -2011


async def test_cancel_many_goes_in_tens(market, sim):
    client, symbol, size = market
    acks = await client.place_many([bid(59000, size, symbol)] * 23)
    ids, names = [it.order_id for it in acks[:12]], [it.client_order_id for it in acks[12:]]
    results = await client.cancel_many(symbol, order_ids=[*ids, 1], client_order_ids=names)
    assert isinstance(results.pop(12), bo.NotOpen)
    assert [(it.order_id, it.status) for it in results] == [(it.order_id, "CANCELED") for it in acks]
    assert len(sim.requests("DELETE")) == 4


async def test_ids_travel_as_one_list(client, sim):
    await client.cancel_many("BTCUSDT", order_ids=[1, 2], conditional=False)
    assert [request.params["orderIdList"] for request in writes(sim)] == ["[1,2]"]


@pytest.mark.parametrize("by", ["order_id", "client_order_id"])
@pytest.mark.parametrize("restarted", [False, True])
async def test_a_stop_is_found_though_it_lives_in_the_algo_book(market, connect, sim, by, restarted):
    client, symbol, size = market
    order = Order.stop_market(symbol, "SELL", quantity=size, trigger_price=58000)
    first, second = await client.place_many([order, order])
    resting = await client.place(bid(59000, size, symbol))
    if restarted:
        client = await connect(market=client._settings.market)
    cancelled = await client.cancel(symbol, **{by: getattr(first, by)})
    assert (cancelled.status, cancelled.symbol, cancelled.trigger_price) == ("CANCELED", symbol, 58000)
    assert (await client.get_order(symbol, **{by: getattr(second, by)})).algo_id == second.order_id
    assert {it.order_id for it in await client.open_orders(symbol)} == {second.order_id, resting.order_id}
    assert [it.order_id for it in await client.open_orders(conditional=True)] == [second.order_id]
    results = await client.cancel_many(symbol, **{f"{by}s": [getattr(second, by), getattr(resting, by)]})
    assert ([it.status for it in results], sim.open_orders()) == (["CANCELED"] * 2, [])


async def test_another_symbols_stop_is_never_cancelled(client, sim):
    ack = await client.place(stop(client_order_id="mine"))
    for ids in ({"order_id": ack.order_id}, {"client_order_id": "mine"}):
        with pytest.raises(bo.NotOpen):
            await client.cancel("ETHUSDT", **ids)
    assert len(sim.open_orders()) == 1


@pytest.mark.parametrize("restarted", [False, True])
async def test_cancelling_a_triggered_stop_cancels_the_order_it_became(client, connect, sim, restarted):
    ack = await client.place(Order.stop("BTCUSDT", "BUY", quantity="0.01", trigger_price=61000, price=60500))
    sim.set_price("BTCUSDT", 61000)
    client = await connect() if restarted else client
    cancelled = await client.cancel("BTCUSDT", client_order_id=ack.client_order_id)
    assert (cancelled.status, cancelled.algo_id, sim.open_orders()) == ("CANCELED", None, [])
    assert (await client.get_order("BTCUSDT", order_id=ack.order_id)).actual_order_id == cancelled.order_id


async def test_cancel_all_covers_both_books_of_one_symbol(client, sim):
    await client.place_many([bid(), stop(), bid(2900, 1, "ETHUSDT")])
    await client.cancel_all("BTCUSDT")
    assert [order.symbol for order in sim.open_orders()] == ["ETHUSDT"]


@pytest.mark.parametrize("sweep", [False, True])
async def test_a_cancel_that_overtakes_its_order_still_cancels_it(client, sim, sweep):
    sim.set_latency(1.0)
    placing = asyncio.create_task(client.place(bid(client_order_id="slow")))
    await asyncio.sleep(0.01)
    sim.set_latency(0.0)
    await (client.cancel_all("BTCUSDT") if sweep else client.cancel("BTCUSDT", client_order_id="slow"))
    assert (await placing).status == "NEW"
    assert [order.status for order in sim.orders()] == ["CANCELED"]


async def test_cancelling_an_order_that_awaits_a_retry_stops_the_retry(client, sim):
    sim.inject(Fault.UNAVAILABLE)
    placing = asyncio.create_task(client.place(bid(client_order_id="x")))
    await asyncio.sleep(0.05)
    assert (await client.cancel("BTCUSDT", client_order_id="x")).order_id is None
    with pytest.raises(bo.Withdrawn):
        await placing
    await asyncio.sleep(5)
    assert not sim.orders()


async def test_history_pages_through_everything(market, sim):
    client, symbol, size = market
    client._parts.session.api.history_page = client._parts.session.api.trades_page = 20
    start = int(sim.time() * 1000)
    for count in (7, 9, 8, 7, 9, 8, 6):
        await client.place_many([buy(size, symbol)] * count)
        await asyncio.sleep(1)
    sim.step_clock(9 * 86_400)
    await client.place(sell(size, symbol))
    assert [it.order_id for it in await client.order_history(symbol, start_time=start - 5)] == [
        it.order_id for it in sim.orders()
    ]
    assert [it.id for it in await client.trade_history(symbol, start_time=start - 5)] == [
        it.trade_id for it in sim.trades()
    ]
    assert len(await client.trade_history(symbol)) == 1


async def test_history_survives_a_millisecond_that_fills_pages(client, sim):
    client._parts.session.api.trades_page = client._parts.session.api.history_page = 10
    await client.place_many([buy()] * 35)
    assert len({trade.time for trade in sim.trades()}) == 1
    assert len(await client.trade_history("BTCUSDT")) == 35
    assert len(await client.order_history("BTCUSDT")) == 35


async def test_conditional_history_and_bad_spans(client):
    await client.place_many([stop(), fleeting()])
    assert [it.type for it in await client.order_history("BTCUSDT", conditional=True)] == ["STOP_MARKET"]
    with pytest.raises(bo.InvalidOrder, match="milliseconds"):
        await client.trade_history("BTCUSDT", start_time=int(client.exchange_time()))


async def test_account_calls(market, sim):
    client, symbol, size = market
    assert await client.position_mode() == "one-way"
    for _ in range(2):
        await client.set_position_mode("hedge")
        await client.set_margin_type(symbol, "isolated")
    assert await client.position_mode() == "hedge"
    assert (await client.set_leverage(symbol, 150)).leverage == 150
    ticker = await client.book_ticker(symbol)
    assert ticker.bid_price < 60000 < ticker.ask_price
    assert await client.positions() == []
    before = sum(it.balance for it in await client.balances())
    await client.place_many(
        [buy(size, symbol, position_side="LONG"), sell(2 * size, symbol, position_side="SHORT")]
    )
    assert {it.position_side: it.position_amt for it in await client.positions(symbol)} == {
        "LONG": size,
        "SHORT": -2 * size,
    }
    assert (
        before - sum(it.balance for it in await client.balances()) == sum(it.fee for it in sim.trades()) > 0
    )
    with pytest.raises(bo.Rejected, match="both markets"):
        await client.set_position_mode("one-way")
