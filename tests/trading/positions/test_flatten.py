import asyncio
import contextlib

import pytest
from helpers import bid, buy, end, sell, spend_the_window, stop, takes

import binance_orders as bo
from binance_orders.sim import Fault


async def test_it_sweeps_both_books_and_closes_by_the_market_lot(client, connect, sim):
    other = await connect()
    await other.place_many([buy(100), buy(100), buy(50), bid(2900, 1, "ETHUSDT"), stop(), sell(3, "ETHUSDT")])
    await client.requote("BTCUSDT", [bid(59500)])
    bracket = await client.bracket(buy(1), stop_loss=50000)
    closes = await client.flatten()
    assert sorted(it.executed_qty for it in closes) == [3, 11, 120, 120]
    assert all(it.reduce_only for it in closes)
    assert (sim.open_orders(), await client.positions(), await bracket.done()) == ([], [], "cancelled")


@pytest.mark.parametrize("risk", [None, bo.Risk(max_position=10**6)])
async def test_it_refuses_only_its_own_symbols_members_of_a_batch(connect, sim, risk):
    client = await connect(risk=risk)
    await client.place_many([buy(), buy(1, "ETHUSDT")])
    sim.set_latency(0.1)
    flattening = asyncio.create_task(client.flatten("BTCUSDT"))
    await asyncio.sleep(0.01)
    refused, closed = await client.place_batch([bid(), sell(1, "ETHUSDT", reduce_only=True)])
    await flattening
    assert (type(refused), closed.symbol) == (bo.Withdrawn, "ETHUSDT")
    assert (sim.open_orders(), await client.positions()) == ([], [])


@pytest.mark.parametrize("refuser", ["flatten", "risk"])
async def test_an_exit_that_is_all_that_is_left_of_a_batch_goes_as_an_exit(connect, sim, refuser):
    client = await connect(risk=bo.Risk(max_order=10_000) if refuser == "risk" else None)
    await client.place_many([buy(), buy(1, "ETHUSDT")])
    for _ in range(700):
        client.submit(bid(2900, "0.01", "ETHUSDT", time_in_force="IOC"))
    await asyncio.sleep(1)
    sim.set_latency(0.1)
    flattening = [asyncio.create_task(client.flatten("BTCUSDT")) for _ in range(refuser == "flatten")]
    await asyncio.sleep(0.01)
    with takes(0, 0.5):
        refused, closed = await client.place_batch([bid(quantity=1), sell(1, "ETHUSDT", reduce_only=True)])
    assert isinstance(refused, bo.NotSent) and closed.status == "NEW"
    await end(flattening)


async def test_one_symbol_in_hedge_mode_on_coinm(connect, sim):
    client = await connect(market="coinm")
    await client.set_position_mode("hedge")
    for symbol in ("BTCUSD_PERP", "ETHUSD_PERP"):
        await client.place_many(
            [buy(3, symbol, position_side="LONG"), sell(3, symbol, position_side="SHORT")]
        )
    await client.flatten("btcusd_perp")
    assert [it.symbol for it in await client.positions()] == ["ETHUSD_PERP"] * 2


async def test_with_the_budget_spent_and_orders_queued(client, sim):
    await client.place(buy())
    await spend_the_window(client)
    queued = [client.submit(buy()) for _ in range(20)]
    with takes(0, 1):
        await client.flatten()
    await asyncio.sleep(20)
    assert (sim.position("BTCUSDT"), [it.info for it in queued]) == (0, [None] * 20)


@pytest.mark.parametrize("rate", [0, 0.1, 0.3])
async def test_under_faults_while_other_tasks_place_it_ends_flat_and_never_flips(client, sim, rate):
    async def place(order):
        while True:
            with contextlib.suppress(bo.OrderError):
                await client.place(order)
            await asyncio.sleep(0.05)

    sim.set_latency((0.01, 0.05))
    sim.chaos(rate, seconds=2)
    placing = [
        asyncio.create_task(place(it)) for it in (buy(), bid(), stop(reduce_only=True), buy(1, "ETHUSDT"))
    ]
    await asyncio.sleep(3)
    await client.flatten()
    assert (sim.open_orders(), sim.position("BTCUSDT"), sim.position("ETHUSDT")) == ([], 0, 0)
    await end(placing)


async def test_reads_that_lag_do_not_pass_for_flat(client, sim):
    sim.delay_reads(3)
    await client.place(buy())
    await client.flatten("BTCUSDT")
    assert sim.position("BTCUSDT") == 0


async def test_out_of_time_it_lists_what_is_left(client, sim):
    await client.place(buy())
    sim.inject(Fault.UNAVAILABLE, times=10**6, method="POST", path="/order")
    with (
        takes(5, 8),
        pytest.raises(bo.NotFlat, match=r"BTCUSDT BOTH position 0.01 \(.*Service Unavailable") as caught,
    ):
        await client.flatten(max_wait=5)
    assert (caught.value.orders, len(caught.value.positions)) == ([], 1)
    assert (await client.submit(stop()).accepted()).is_open


async def test_a_symbol_that_is_not_listed_is_refused(client):
    with pytest.raises(bo.InvalidOrder, match="not listed"):
        await client.flatten("BTCUSTD")


async def test_lagging_reads_hide_no_stop_that_has_just_fired(client, sim):
    sim.delay_reads(2)
    await client.place(bo.Order.stop_market("BTCUSDT", "BUY", quantity=1, trigger_price=60100))
    await asyncio.sleep(20)
    sim.set_price("BTCUSDT", 60100)
    await client.flatten()
    assert sim.position("BTCUSDT") == 0


async def test_nor_an_order_whose_reply_was_lost(connect, sim):
    client = await connect(resolve_timeout=0)
    sim.delay_reads(8)
    sim.inject(Fault.UNKNOWN_AFTER)
    with pytest.raises(bo.OutcomeUnknown):
        await client.place(buy(1))
    await client.flatten()
    assert sim.position("BTCUSDT") == 0


@pytest.mark.parametrize("fault", [Fault.UNAVAILABLE, Fault.HANG_BEFORE])
async def test_it_keeps_closing_while_orders_cannot_be_listed_and_keeps_to_its_time(connect, sim, fault):
    client = await connect(resolve_timeout=0)
    await client.place(buy(1))
    sim.inject(fault, path="openAlgoOrders", times=1000)
    sim.inject(Fault.UNKNOWN_BEFORE, method="POST", path="/v1/order")
    with takes(5, 7.1), pytest.raises(bo.NotFlat) as caught:
        await client.flatten(max_wait=5)
    assert (sim.position("BTCUSDT"), caught.value.orders) == (0, None)


@pytest.mark.parametrize("meanwhile", ["days pass", "fired", "cancelled", "delisted"])
async def test_orders_that_are_old_or_have_ended_unheard_do_not_hold_it_up(client, connect, sim, meanwhile):
    await client.place_many([buy(), buy(1, "ETHUSDT"), bid(50000), stop(reduce_only=True)])
    await client.place(
        bo.Order.stop_market("ETHUSDT", "SELL", quantity=1, trigger_price=2900, reduce_only=True)
    )
    await asyncio.sleep(1)
    if meanwhile == "days pass":
        sim.step_clock(4 * 86_400)
    elif meanwhile == "cancelled":
        await (await connect()).cancel_all("ETHUSDT")
    else:
        sim.set_price("ETHUSDT", 2900)
        if meanwhile == "delisted":
            sim.delist("ETHUSDT")
    with takes(0, 2):
        await client.flatten()
    assert (sim.open_orders(), await client.positions()) == ([], [])


async def test_a_stop_entry_that_fired_unseen_keeps_its_protection(client, sim):
    sim.delay_reads(20)
    breakout = bo.Order.stop_market("BTCUSDT", "BUY", quantity="0.01", trigger_price=60100)
    await client.place_many([breakout, stop(reduce_only=True)])
    await asyncio.sleep(30)
    sim.set_price("BTCUSDT", 60100)
    with pytest.raises(bo.NotFlat):
        await client.flatten(max_wait=10)
    assert [it.trigger_price for it in sim.open_orders()] == [58000]


async def test_an_order_that_ended_unseen_long_ago_does_not_vouch_for_lagging_reads(client, sim):
    await client.place(bid(59900))
    sim.expire_order(sim.open_orders()[0].order_id)
    await asyncio.sleep(30)
    sim.delay_reads(5)
    await client.place(buy(1, response_type="RESULT"))
    await client.flatten("BTCUSDT")
    assert sim.position("BTCUSDT") == 0


async def test_many_orders_that_ended_unseen_do_not_hide_the_one_that_filled(client, connect, sim):
    other = await connect()
    await client.place(stop(reduce_only=True))
    old = await client.place_many([bid(59_000 - it) for it in range(10)])
    await client.place(bid(59_900))
    for it in (*old, await client.place(bid(58_000))):
        await other.cancel("BTCUSDT", order_id=it.order_id, conditional=False)
    sim.delay_reads(20)
    await asyncio.sleep(60)
    sim.set_price("BTCUSDT", 59_900)
    with pytest.raises(bo.NotFlat):
        await client.flatten("BTCUSDT", max_wait=10)
    assert [it.type for it in sim.open_orders()] == ["STOP_MARKET"]


async def test_orders_that_filled_unseen_long_ago_are_not_each_looked_up(client, sim):
    await client.place_many([*(bid(59_900 - it) for it in range(50)), *[buy()] * 50, stop(reduce_only=True)])
    sim.set_price("BTCUSDT", 59_000)
    await asyncio.sleep(30)
    before = len(sim.requests())
    await client.flatten("BTCUSDT")
    assert not (sim.position("BTCUSDT") or sim.open_orders())
    assert len(sim.requests()) - before < 50
