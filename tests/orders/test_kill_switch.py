"""`cancel_all`, and the order of writes to one order."""

import asyncio

import aiohttp
import pytest
from helpers import bid, buy, end, spend_the_window, stop, takes, until

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import Fault
from binance_orders.sim._state.refusal import Refusal

S = "BTCUSDT"
STOP_LIMIT = Order.stop(S, "BUY", quantity=1, trigger_price=60100, price=60050)


async def outcome(call):
    [result] = await asyncio.gather(call, return_exceptions=True)
    return result


def prices(sim):
    return sorted(it.price for it in sim.open_orders())


@pytest.mark.parametrize("name", [None, "mine"])
@pytest.mark.parametrize("order", [bid, stop])
@pytest.mark.parametrize("fault", [Fault.LATE, Fault.UNKNOWN_LATE, Fault.HANG_BEFORE, Fault.INVISIBLE_AFTER])
@pytest.mark.parametrize("resolve_timeout", [0, 10])
@pytest.mark.sampled
async def test_nothing_can_arrive_once_it_returns(connect, sim, name, order, fault, resolve_timeout):
    client = await connect(resolve_timeout=resolve_timeout)
    sim.inject(fault, seconds=60 if fault is Fault.INVISIBLE_AFTER else 4)
    placing = asyncio.create_task(outcome(client.place(order(client_order_id=name))))
    await asyncio.sleep(0.1)
    await client.cancel_all(S)
    accepted = sim.stats.accepted
    assert not sim.open_orders()
    await asyncio.sleep(30)
    assert (sim.stats.accepted, isinstance(await placing, bo.NotSent)) == (accepted, False)


async def test_it_sweeps_at_once_and_cancels_each_racer_as_it_turns_up(client, sim):
    await client.place(bid(59000))
    for seconds in (5, 1):
        sim.inject(Fault.LATE, seconds=seconds)
    racers = [client.submit(bid(it)) for it in (59100, 59200)]
    await asyncio.sleep(0.01)
    sweep = asyncio.create_task(client.cancel_all(S))
    await asyncio.sleep(1.1)
    assert ([it.status for it in sim.orders()], sweep.done()) == (["CANCELED"] * 2, False)
    later = await client.place(bid(58000))
    await sweep
    assert ([it.order_id for it in sim.open_orders()], racers[0].info.status) == (
        [later.order_id],
        "CANCELED",
    )


@pytest.mark.parametrize("transport", ["rest"])
@pytest.mark.parametrize("stopped_by", ["cancel_all", "cancel", "its task", "close"])
async def test_an_order_that_waits_for_a_connection_is_withdrawn(client, sim, monkeypatch, stopped_by):
    async def slowly(*arguments, connect=aiohttp.TCPConnector.connect):
        await asyncio.sleep(1 if arguments[1].method == "POST" else 0)
        return await connect(*arguments)

    await client.place(bid())
    monkeypatch.setattr(aiohttp.TCPConnector, "connect", slowly)
    placing = asyncio.create_task(client.place_batch([buy(client_order_id="x"), buy(1, "ETHUSDT")]))
    await asyncio.sleep(0.1)
    stops = {
        "cancel_all": lambda: client.cancel_all(S),
        "cancel": lambda: client.cancel(S, client_order_id="x"),
    }
    await (stops | {"its task": lambda: end([placing]), "close": client.close})[stopped_by]()
    await asyncio.sleep(2)
    assert (sim.position(S), sim.position("ETHUSDT")) == (0, stopped_by in stops)
    assert placing.cancelled() or isinstance(placing.result()[0], bo.NotSent)


async def test_an_order_that_waits_for_the_listing_is_withdrawn(client, sim):
    sim.list_symbol("NEWUSDT", price=10)
    sim.inject(Fault.SLOW_AFTER, path="exchangeInfo")
    handle = client.submit(buy(1, "NEWUSDT"))
    await client.cancel_all("NEWUSDT")
    await asyncio.sleep(3)
    assert (type(await outcome(handle.accepted())), sim.orders()) == (bo.Withdrawn, [])


async def test_a_stop_that_triggers_between_the_sweeps_does_not_escape(client, sim, loop):
    await client.place(STOP_LIMIT)
    sim.inject(Fault.UNAVAILABLE, path="algoOpenOrders")
    loop.call_later(0.1, sim.set_price, S, 60100)
    await client.cancel_all(S)
    assert ([it.type for it in sim.orders()], sim.open_orders()) == (["LIMIT", "STOP"], [])


@pytest.mark.parametrize("call", ["cancel_all", "cancel"])
async def test_an_exit_retries_on_a_new_connection_when_the_pool_has_gone_silent(connect, sim, call):
    client = await connect(timeout=2)
    ack = await client.place(bid())
    sim.set_latency(0.02)
    await asyncio.gather(*(client.balances() for _ in range(30)))
    sim.silence_connections()
    with takes(2, 2.5):
        await (client.cancel_all(S) if call == "cancel_all" else client.cancel(S, order_id=ack.order_id))
    assert not sim.open_orders()


async def test_it_says_what_may_be_open_and_never_not_sent_of_what_may_have_run(client, sim, loop):
    await client.place_many([bid(), stop()])
    sim.inject(Fault.UNAVAILABLE, path="algoOpenOrders", times=5)
    with pytest.raises(bo.OrderError, match="BTCUSDT may still have open: conditional orders$"):
        await client.cancel_all(S)
    sim.inject(Fault.DROP_AFTER, path="allOpenOrders")
    loop.call_later(0.1, sim.ban)
    with pytest.raises(bo.NoReply, match="ordinary orders"):
        await client.cancel_all(S, conditional=False)
    with pytest.raises(bo.BudgetTimeout, match="ordinary orders, conditional|conditional orders, ordinary"):
        await client.cancel_all(S)


async def test_closing_lets_a_sweep_finish(client, sim):
    await client.place_many([bid(), stop()])
    sim.set_latency(0.2)
    sweep = asyncio.create_task(client.cancel_all(S))
    await asyncio.sleep(0.05)
    await client.close()
    assert (await sweep, sim.open_orders()) == (None, [])


@pytest.mark.parametrize("order", [bid, stop])
async def test_a_cancel_by_client_id_reaches_both_the_queued_order_and_its_resting_namesake(
    connect, sim, order
):
    await (await connect()).place(order(client_order_id="slot"))
    client = await connect()
    await spend_the_window(client)
    queued = client.submit(order(client_order_id="slot"))
    assert (await client.cancel(S, client_order_id="slot")).order_id
    assert (type(await outcome(queued.accepted())), sim.open_orders()) == (bo.Withdrawn, [])


@pytest.mark.parametrize("by", ["order_id", "client_order_id"])
@pytest.mark.parametrize("fault", [Fault.UNAVAILABLE, Fault.LATE, Fault.UNKNOWN_LATE, Fault.UNKNOWN_BEFORE])
async def test_the_last_modification_asked_for_is_the_one_that_stays(client, sim, fault, by):
    ack = await client.place(bid(59500))
    sim.inject(fault, seconds=3)
    older = asyncio.create_task(
        outcome(client.modify(S, "BUY", quantity=1, price=59900, order_id=ack.order_id))
    )
    await asyncio.sleep(0.05)
    await client.modify(S, "BUY", quantity=1, price=59000, **{by: getattr(ack, by)})
    await asyncio.sleep(20)
    assert (prices(sim), isinstance(await older, bo.Withdrawn)) == ([59000], fault is Fault.UNAVAILABLE)


async def test_a_modification_that_cannot_wait_its_turn_is_not_sent_and_a_cancel_never_waits(client, sim):
    ack = await client.place(bid())
    sim.inject(Fault.HANG_BEFORE)
    hung = asyncio.create_task(client.modify(S, "BUY", quantity=1, price=59900, order_id=ack.order_id))
    await asyncio.sleep(0.05)
    with pytest.raises(bo.BudgetTimeout, match="earlier modify .* may still arrive"):
        await client.modify(S, "BUY", quantity=1, price=59800, order_id=ack.order_id, max_wait=0.2)
    with takes(0, 0.01):
        await client.cancel(S, order_id=ack.order_id)
    assert (await hung).status == "CANCELED"


@pytest.mark.parametrize("fault", [Fault.UNAVAILABLE, Fault.LATE, Fault.UNKNOWN_LATE])
async def test_a_slow_cancel_does_not_hit_the_next_order_with_its_client_id(client, sim, fault):
    await client.place(buy(client_order_id="slot"))
    sim.inject(fault, seconds=2)
    await asyncio.gather(
        client.cancel_many(S, client_order_ids=["slot"]), client.place(bid(client_order_id="slot"))
    )
    await asyncio.sleep(20)
    assert prices(sim) == [59000]


async def test_a_lost_cancel_is_repeated_though_lookups_do_not_show_the_order(client, sim):
    sim.delay_reads(30)
    ack = await client.place(bid())
    sim.inject(Fault.UNKNOWN_BEFORE)
    with takes(0, 0.1):
        assert (await client.cancel(S, order_id=ack.order_id)).status == "CANCELED"


async def test_a_stop_that_its_lookup_misses_is_still_cancelled(connect, sim):
    ack = await (await connect()).place(stop())

    def miss(call):
        raise Refusal(-2013, "Order does not exist.")

    sim._server._gateway.routes.add("GET /fapi/v1/algoOrder", miss, 1)
    assert (await (await connect()).cancel(S, order_id=ack.order_id)).status == "CANCELED"


async def test_many_unknown_orders_are_swept_without_a_storm_of_cancels(connect, sim):
    client = await connect(resolve_timeout=0)
    sim.inject(Fault.UNKNOWN_LATE, times=999, method="POST", seconds=3)
    await client.place_many([bid()] * 150)
    await client.cancel_all(S)
    assert (sim.stats.accepted, sim.open_orders(), len(sim.requests("DELETE")) < 60) == (150, [], True)


@pytest.mark.parametrize("fault", [Fault.LATE, Fault.UNKNOWN_LATE])
async def test_a_sweep_that_arrives_late_hits_no_later_order_and_holds_up_no_market_order(client, sim, fault):
    sim.inject(fault, path="allOpenOrders", seconds=3)
    await client.cancel_all(S)
    with takes(0, 0.01):
        await client.place(buy())
    await client.place(bid())
    await asyncio.sleep(10)
    assert prices(sim) == [59000]


async def test_a_refusal_of_one_sweep_does_not_say_that_nothing_changed(client, sim):
    sim.inject(Fault.REGION, path="algoOpenOrders")
    with pytest.raises(bo.NoReply, match="451.*may still have open: conditional orders"):
        await client.cancel_all(S)


@pytest.mark.parametrize("restarted", [False, True])
async def test_a_stop_is_cancelled_and_replaced_under_one_client_id(connect, sim, restarted):
    client = await connect()
    await client.place(stop(client_order_id="guard"))
    client = await connect() if restarted else client
    [old], new = await asyncio.gather(
        client.cancel_many(S, client_order_ids=["guard"]), client.place(stop(client_order_id="guard"))
    )
    assert (old.status, [it.order_id for it in sim.open_orders()]) == ("CANCELED", [new.order_id])


@pytest.mark.parametrize("suffix", ["", "-sl"])
async def test_a_stop_named_after_its_entry_is_found(client, sim, suffix):
    name = (await client.place(buy(response_type="RESULT"))).client_order_id + suffix
    await client.place(stop(client_order_id=name))
    assert ((await client.cancel(S, client_order_id=name)).status, sim.open_orders()) == ("CANCELED", [])


async def test_a_client_id_in_both_books_means_both_orders(client, sim):
    await client.place_many([bid(client_order_id="x"), stop(client_order_id="x")])
    await client.cancel(S, client_order_id="x")
    assert not sim.open_orders()


async def test_a_lost_cancel_is_not_proved_by_a_lagging_read_of_an_old_namesake(connect, sim):
    client, other = await connect(), await connect()
    await client.place(buy(client_order_id="slot"))
    await asyncio.sleep(60)
    sim.delay_reads(1)
    live = await other.place(bid(client_order_id="slot"))
    sim.inject(Fault.UNKNOWN_BEFORE)
    assert ((await client.cancel(S, client_order_id="slot")).order_id, sim.open_orders()) == (
        live.order_id,
        [],
    )


@pytest.mark.parametrize("by_id", [False, True])
async def test_an_order_with_which_a_hook_answers_a_withdrawal_waits_for_the_cancel(connect, sim, by_id):
    later = []

    def replace(result):
        if isinstance(result, bo.Withdrawn):
            later.append(client.submit(bid(client_order_id="mine")))

    client = await connect(hooks=bo.Hooks(placed=replace))
    sim.set_latency(0.02)
    sim.inject(Fault.UNAVAILABLE)
    client.submit(bid(client_order_id="mine"))
    await asyncio.sleep(0.07)  # it waits for its retry
    await (client.cancel(S, client_order_id="mine") if by_id else client.cancel_all(S))
    ack = await later[0].accepted()
    assert [it.order_id for it in sim.open_orders()] == [ack.order_id]


async def test_what_one_of_many_stops_on_their_way_becomes_does_not_wait_for_the_others(client, sim):
    await asyncio.gather(client.place(buy()), *(client.book_ticker(S) for _ in range(12)))
    sim.inject(Fault.LATE, seconds=0.5, times=10, method="POST")
    sim.inject(Fault.UNKNOWN_BEFORE, method="POST")
    for _ in range(11):
        client.submit(STOP_LIMIT)
    await asyncio.sleep(0.1)
    sweeping = asyncio.create_task(client.cancel_all(S))
    await until(sim.open_orders)
    sim.set_price(S, 60100)
    assert {it.type for it in sim.open_orders()} == {"LIMIT"}
    await until(lambda: not sim.open_orders(), 1)
    await sweeping
