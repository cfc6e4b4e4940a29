"""Brackets beside other orders, other programs and the exchange's refusals: each sells only its own."""

import asyncio
import decimal
import threading
from decimal import Decimal

import pytest
from helpers import bid, buy, sell, stop, takes, until, writes

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import Fault, Simulator

S = "BTCUSDT"
EXITS = {"stop_loss": 58000, "take_profit": 62000}


@pytest.fixture
def transport():
    return "websocket"


def stops(sim):
    return sorted((it.trigger_price, it.quantity) for it in sim.open_orders() if it.type == "STOP_MARKET")


@pytest.fixture(params=["live", "unheard", "reopened", "recovered"])
def meanwhile(request, connect, sim):
    """Let another program act while a client listens, misses the events, is closed, or is dead."""

    async def meanwhile(client, *orders):
        other = await connect()
        await asyncio.sleep(0.1)
        if request.param == "unheard":
            sim.drop_events(4 * len(orders))
        elif request.param != "live":
            await client.close(0)
        for order in orders:
            await other.place(order)
        if request.param == "reopened":
            await client.open()
        elif request.param == "recovered":
            await (client := await connect(name="bot")).recover(S)
        await asyncio.sleep(15)
        return client

    return meanwhile


async def test_anothers_sale_takes_what_is_nobodys_and_then_the_oldest_share(connect, sim, meanwhile):
    client = await connect(name="bot")
    await client.bracket(buy(2), stop_loss=58000)
    await client.place(buy(1))
    await client.bracket(buy(3), stop_loss=57000)
    client = await meanwhile(client, sell("2.5"))
    assert [it.held for it in client.brackets()] == [Decimal("0.5"), 3]
    assert stops(sim) == [(57000, 3), (58000, Decimal("0.5"))]


@pytest.mark.parametrize("first", [1, 2])
async def test_a_position_that_was_closed_or_reversed_ends_the_bracket_for_good(
    connect, sim, meanwhile, first
):
    client = await connect(name="bot")
    await client.bracket(buy(1), **EXITS)
    client = await meanwhile(client, sell(first), buy(first))
    assert (client.brackets(), sim.open_orders(), sim.position(S)) == ([], [], 1)


async def test_a_share_whose_stop_was_cancelled_is_nobodys(connect, sim, meanwhile):
    client = await connect(name="bot")
    await client.bracket(buy(1), stop_loss=58000)
    second = await client.bracket(buy(1), stop_loss=57000)
    await second.stop_loss.cancel()
    client = await meanwhile(client, sell(1))
    assert (len(client.brackets()), stops(sim)) == (1, [(58000, 1)])


async def test_only_what_an_entry_opens_is_its_share(client, sim):
    await client.place(sell("1.234"))
    with decimal.localcontext(prec=2):
        trade = await client.bracket(buy(3), stop_loss=58000)
        await until(lambda: stops(sim) == [(58000, Decimal("1.766"))])
    assert (trade.held, await trade.close(), sim.position(S)) == (Decimal("1.766"), "closed", 0)


@pytest.mark.parametrize(("adl", "quantity", "left"), [(False, None, 0), (True, None, 0), (True, 1, 2)])
async def test_a_liquidation_is_not_called_a_close(client, sim, adl, quantity, left):
    trade = await client.bracket(buy(3), **EXITS)
    await trade.entry.done()
    sim.liquidate(S, quantity=quantity, adl=adl)
    await asyncio.sleep(3)
    assert (trade.held, trade.outcome) == (left, None if left else "cancelled")
    assert [it.quantity for it in sim.open_orders()] == [left] * left


async def test_a_dip_is_bought_with_its_target_below_the_market(client, sim):
    trade = await client.bracket(bid(58000), stop_loss=56000, take_profit=59000)
    sim.set_price(S, 58000)
    await until(lambda: trade.take_profit)
    sim.set_price(S, 59000)
    assert await trade.done() == "take_profit"


async def test_a_target_that_must_wait_is_still_checked_against_the_market(client, sim):
    await client.place(buy(1))
    with pytest.raises(bo.WouldTrigger):
        await client.bracket(buy(1), stop_loss=58000, take_profit=59000)
    assert (sim.open_orders(), sim.position(S)) == ([], 1)


@pytest.mark.parametrize("ending", ["stop_loss", "closed"])
async def test_exits_over_the_market_lot_size_are_split(client, sim, ending):
    await client.place(buy(5))
    trade = await client.bracket(bid(60001, 250), stop_loss=58000)
    assert stops(sim) == [(58000, 10), (58000, 120), (58000, 120)]
    sim.set_price(S, 58000 if ending == "stop_loss" else 60000)
    assert (await (trade.done() if ending == "stop_loss" else trade.close()), sim.position(S)) == (ending, 5)


@pytest.mark.parametrize(("sim_options", "others"), [({"limits_block_closes": True}, 0), ({}, 2)])
async def test_what_blocks_a_close_is_cancelled_and_no_more(client, connect, sim, others):
    other, trade = await connect(), await client.bracket(buy(1), **EXITS)
    for price in (61000, 61100, 61200)[: others + 1]:
        await other.place_many([buy(1)] * (price > 61000))
        await other.place(Order.limit(S, "SELL", quantity=1, price=price, reduce_only=True))
    assert (await trade.close(), sim.position(S)) == ("closed", others)
    assert [it.price for it in sim.open_orders()] == [61000, 61100][:others]


@pytest.mark.parametrize("how", ["close", "flatten"])
async def test_outside_the_price_band_the_stop_stays_and_limits_are_tried(client, sim, how):
    trade = await client.bracket(buy(1), stop_loss=50000)
    sim.set_price(S, 56000, mark=60000)
    closing = asyncio.create_task(trade.close() if how == "close" else client.flatten(S))
    await asyncio.sleep(5)
    assert (stops(sim), sim.orders()[1].price) == ([(50000, 1)], 57000)
    sim.set_price(S, 57500, mark=60000)
    await closing
    assert await trade.done() == ("closed" if how == "close" else "cancelled")
    assert (sim.position(S), sim.open_orders()) == (0, [])


async def test_close_beside_cancel_all_still_closes(client, sim):
    sim.set_latency(0.02)
    trade = await client.bracket(buy(1), **EXITS)
    assert (await asyncio.gather(trade.close(), client.cancel_all(S)), sim.position(S)) == (
        ["closed", None],
        0,
    )


async def test_a_cancel_all_that_never_left_has_no_later_effect(client, sim):
    trade = await client.bracket(buy(1), stop_loss=58000)
    sim.ban(3)
    with pytest.raises(bo.OrderError):
        await client.cancel_all(S, max_wait=0.5)
    await asyncio.sleep(10)
    assert (stops(sim), trade.outcome) == ([(58000, 1)], None)


@pytest.mark.parametrize("sim_options", [{"countdown_cancels_stops": True}])
async def test_exits_are_placed_again_after_a_dead_man_switch_but_not_a_cancel(client, connect, sim):
    other, trade = await connect(), await client.bracket(buy(1), **EXITS)
    async with client.dead_man_switch(S, countdown=3, heartbeat=True):
        await asyncio.sleep(4)
    assert (len(sim.open_orders()), sim.stats.cancelled) == (2, 2)
    async with client.dead_man_switch(S, countdown=3):
        await asyncio.sleep(20)
        await other.cancel_all(S)
        assert await trade.done() == "cancelled"


async def test_it_closes_while_the_history_of_fills_is_down(client, sim):
    trade = await client.bracket(bid(quantity=1), stop_loss=58000)
    await asyncio.sleep(30)
    sim.inject(Fault.UNAVAILABLE, method="GET", path="userTrades", times=10_000)
    sim.cut_sockets()
    sim.set_price(S, 59000)
    await asyncio.sleep(1)
    with takes(0, 15):
        assert (await trade.close(), sim.position(S)) == ("closed", 0)


async def test_a_lost_request_for_a_larger_stop_is_made_again(connect, sim):
    client = await connect(resolve_timeout=1)
    trade = await client.bracket(bid(quantity=1), stop_loss=58000)
    sim.inject(Fault.DROP_BEFORE, method="POST", path="algoOrder")
    await trade.entry.modify(quantity=3)
    await until(lambda: stops(sim) == [(58000, 3)])


async def test_closing_the_client_while_a_bracket_is_placed_leaves_no_exit(client, sim):
    await (await client.bracket(bid(), **EXITS)).close()
    sim.set_latency(0.1)
    placing = asyncio.create_task(client.bracket(buy(1), **EXITS))
    await asyncio.sleep(0.03)
    await client.close(grace=10)
    with pytest.raises(bo.NotSent):
        await placing
    assert sim.open_orders() == []


@pytest.mark.real_time
@pytest.mark.parametrize("transport", ["rest", "websocket"])
async def test_a_handler_that_cancels_every_task_leaves_a_working_client(loop, transport):
    exchange, sim = asyncio.new_event_loop(), Simulator(latency=0.01)
    (thread := threading.Thread(target=exchange.run_forever)).start()
    try:
        asyncio.run_coroutine_threadsafe(sim.start(), exchange).result()
        mine, credentials = asyncio.all_tasks(), bo.Credentials(sim.api_key, sim.secret)
        async with bo.Client(credentials, base_url=sim.url, transport=transport) as client:
            trade = await client.bracket(buy(1), **EXITS)
            handle = client.submit(bid())
            for task in (others := asyncio.all_tasks() - mine):
                task.cancel()
            await asyncio.wait(others)
            assert (await trade.close(max_wait=8), sim.position(S)) == ("closed", 0)
            await asyncio.wait_for(asyncio.gather(handle.accepted(), return_exceptions=True), 8)
    finally:
        asyncio.run_coroutine_threadsafe(sim.stop(), exchange).result()
        exchange.call_soon_threadsafe(exchange.stop)
        thread.join()
        exchange.close()


# After a restart


async def test_a_finished_stop_and_reverse_never_trades_again(connect, sim):
    old = await connect(name="bot")
    await old.place(sell(1))
    first = await old.bracket(buy(2), stop_loss=59000)
    sim.set_price(S, 59000)
    await first.done()
    await old.bracket(buy(1), stop_loss=57000)
    await old.close()
    await (await connect(name="bot")).recover(S)
    assert (sim.position(S), stops(sim)) == (1, [(57000, 1)])


@pytest.mark.parametrize("lag", [5, 20])
async def test_an_entry_that_reads_do_not_show_yet_keeps_its_stop(connect, sim, lag):
    sim.delay_reads(lag)
    old = await connect(name="bot")
    sim.inject(Fault.UNKNOWN_LATE, method="POST", path="/order", seconds=3.5)
    placing = asyncio.create_task(old.bracket(buy(1), stop_loss=58000))
    await asyncio.sleep(0.2)
    await old.close(0)
    await asyncio.gather(placing, return_exceptions=True)
    await (new := await connect(name="bot")).recover(S)
    await asyncio.sleep(70)
    assert (stops(sim), [it.held for it in new.brackets()]) == ([(58000, 1)], [1])


async def test_an_entry_whose_cancelled_stop_is_forgotten_is_left_and_reported(connect, sim):
    old, bare = await connect(name="bot"), []
    await (await old.bracket(buy(1), stop_loss=58000)).stop_loss.cancel()
    await old.close()
    sim.step_clock(4 * 86_400)
    await (await connect(name="bot", hooks=bo.Hooks(unprotected=bare.append))).recover(S)
    assert (sim.position(S), [(it.held, it.outcome) for it in bare]) == (1, [(1, "cancelled")])


@pytest.mark.parametrize("then", ["stop_loss", "cancelled", "closed"])
async def test_an_entry_older_than_the_history_keeps_its_stop_and_sells_nothing_unasked(connect, sim, then):
    old = await connect(name="bot")
    await old.bracket(buy(1), **EXITS)
    await old.close()
    sim.step_clock(100 * 86_400)
    await (new := await connect(name="bot")).recover(S)
    [trade] = new.brackets()
    await asyncio.sleep(70)
    assert (trade.held, len(sim.open_orders())) == (1, 2)
    sim.reject_triggers(int(then == "cancelled"))
    sim.set_price(S, 60000 if then == "closed" else 58000)
    assert await (trade.close() if then == "closed" else trade.done()) == then
    assert sim.position(S) == (then == "cancelled")


# flatten


@pytest.mark.parametrize("style", ["algo", "legacy"])
async def test_flatten_keeps_a_stop_until_its_position_is_gone(connect, sim, style):
    sim._exchange.legacy_conditionals = style == "legacy"
    client, other = await connect(conditional_orders=style), await connect(conditional_orders=style)
    breakout = Order.stop_market(S, "BUY", quantity=1, trigger_price=61000)
    await other.place(buy())
    await other.place_many([stop(reduce_only=True), breakout, bid(), bid(2900, 1, "ETHUSDT")])
    sim.inject(Fault.UNAVAILABLE, times=10**6, method="POST", path="/order")
    with pytest.raises(bo.NotFlat):
        await client.flatten(max_wait=5)
    assert [it.trigger_price for it in sim.open_orders()] == [58000]
    sim._exchange.faults.injections.clear()
    await client.flatten()
    assert (sim.open_orders(), sim.position(S)) == ([], 0)


@pytest.mark.parametrize("bracketed", [False, True])
async def test_flatten_with_reads_far_behind_neither_strips_the_stop_nor_claims_success(
    client, sim, bracketed
):
    sim.delay_reads(40)
    await (client.bracket(buy(), stop_loss=58000) if bracketed else client.place_many([buy(), stop()]))
    with pytest.raises(bo.NotFlat):
        await client.flatten(S, max_wait=25)
    assert not sim.position(S) if bracketed else stops(sim)
    await client.flatten(S)
    assert (sim.open_orders(), sim.position(S)) == ([], 0)


async def test_flatten_sweeps_a_symbol_that_was_listed_later(client, connect, sim):
    sim.list_symbol("NEWUSDT", price=10)
    await (await connect()).place_many([bid("9.9", 100, "NEWUSDT"), buy(1, "NEWUSDT")])
    await client.flatten(max_wait=5)
    assert (sim.open_orders(), sim.position("NEWUSDT")) == ([], 0)


async def test_flatten_places_nothing_on_an_empty_account(client, sim):
    assert (await client.flatten(S), {it.method for it in writes(sim)}) == ([], {"DELETE"})


# Where evidence is slow or missing


async def test_a_neighbour_that_ended_before_the_span_of_recover_takes_nothing_from_a_live_share(
    connect, sim
):
    old = await connect(name="bot")
    await old.bracket(buy(1), stop_loss=58000)
    await (await old.bracket(buy(1), stop_loss=57000)).stop_loss.cancel()
    await asyncio.sleep(1)
    await old.place(sell(1))
    await old.close()
    for days in (2, 2):  # by the second time, the cancelled stop is forgotten
        sim.step_clock(days * 86_400)
        await (new := await connect(name="bot")).recover(S)
        assert ([it.held for it in new.brackets()], stops(sim)) == ([1], [(58000, 1)])
        await new.close()


async def test_a_sale_waits_for_a_slow_read_of_the_position(client, connect, sim):
    other, trade = await connect(), await client.bracket(buy(1), stop_loss=58000)
    await asyncio.sleep(0.5)
    sim.mute_streams()
    await other.place(sell(1))
    await other.place(buy(3))
    sim.inject(Fault.SLOW_AFTER, path="positionRisk", seconds=3, times=3)
    assert (await trade.close(), sim.position(S)) == ("cancelled", 3)


async def test_an_entry_that_reads_are_long_in_showing_is_not_called_unfilled(client, sim):
    sim.delay_reads(75)
    sim.mute_streams(new_ones=True)
    trade = await client.bracket(buy(1), stop_loss=58000)
    await asyncio.sleep(110)
    assert (trade.outcome, trade.held, stops(sim)) == (None, 1, [(58000, 1)])


async def test_an_entry_that_expired_and_is_forgotten_owns_nothing(connect, sim):
    old, other = await connect(name="bot"), await connect()
    await other.place(buy(5))
    trade = await old.bracket(bid(quantity=1), stop_loss=58000)
    await trade.move_stop(57000)
    await old.close()
    sim.expire_order(trade.entry.info.order_id)
    sim.step_clock(4 * 86_400)
    await (new := await connect(name="bot")).recover(S)
    assert (new.brackets(), sim.open_orders(), sim.position(S)) == ([], [], 5)


async def test_a_target_on_the_wrong_side_is_refused_even_before_the_fill_is_heard_of(client, sim):
    sim.delay_streams(0.2)
    trade = await client.bracket(buy(1), **EXITS)
    with pytest.raises(bo.WouldTrigger):
        await trade.move_target(59000)
    await asyncio.sleep(2)
    assert (sim.position(S), trade.take_profit.info.trigger_price) == (1, 62000)


@pytest.mark.parametrize("sim_options", [{"stops_need_position": True}])
async def test_a_flatten_that_cannot_close_lets_a_bracket_attach_its_stop(client, sim):
    await client.bracket(bid(quantity=1), stop_loss=58000)
    sim.inject(Fault.UNAVAILABLE, times=10**6, method="POST", path="/order")
    sim.delay_streams(0.1)
    sim.set_price(S, 59000)
    with pytest.raises(bo.NotFlat):
        await client.flatten(S, max_wait=5)
    assert stops(sim) == [(58000, 1)]


async def test_a_stop_is_resized_after_the_tick_size_has_changed(client, sim):
    trade = await client.bracket(buy(10), stop_loss="58000.1")
    sim.list_symbol(S, price=60000, tick=1, step="0.001")
    await trade.close(quantity=8)
    assert stops(sim) == [(58000, 2)]


async def test_a_flat_read_just_after_a_close_does_not_skew_the_shares(client, connect, sim):
    other = await connect()
    await other.place(sell(3))
    await asyncio.sleep(2)
    await other.place(buy(3))
    await asyncio.sleep(0.1)
    trade = await client.bracket(buy(1), stop_loss=58000)
    await asyncio.sleep(0.5)
    sim.cut_sockets(api=False)  # so that the history reaches back to before the read
    await asyncio.sleep(20)
    assert (trade.held, stops(sim)) == (1, [(58000, 1)])


async def test_a_bracket_that_ends_while_an_older_one_is_recovered_takes_none_of_its_history(connect, sim):
    old = await connect(name="bot")
    await old.bracket(buy(1), stop_loss=58000)
    await old.close()
    sim.step_clock(3600)
    ending = []

    def on_answer(event):
        if event.path.endswith("userTrades") and len(sim.requests("GET", "userTrades")) == 2 and not ending:
            ending.append(sim.expire_order(unfilled.entry.info.order_id))

    new = await connect(name="bot", hooks=bo.Hooks(answered=on_answer))
    unfilled = await new.bracket(bid(50000), stop_loss=49000)
    sim.set_latency(0.02)
    sim.inject(Fault.SLOW_AFTER, path="positionRisk", seconds=1, times=20)
    await new.recover(S)
    await asyncio.sleep(20)
    assert (unfilled.outcome, [it.held for it in new.brackets()], stops(sim)) == (
        "unfilled",
        [1],
        [(58000, 1)],
    )


async def test_an_entry_that_fills_unheard_in_the_same_instant_as_its_stop_has_a_true_outcome(connect, sim):
    client = await connect()
    trade = await client.bracket(bid(59000), stop_loss=58000)
    await asyncio.sleep(12)
    sim.drop_events(3)
    sim.set_price(S, 57000)
    assert await trade.done() == "stop_loss"


async def test_a_bracket_ends_although_its_client_closed_before_the_sweep_was_heard_of(connect, sim):
    client = await connect()
    trade = await client.bracket(bid(59000), stop_loss=58000)
    sim.delay_streams(0.5)
    await client.cancel_all(S)
    await client.close(0)
    await client.open()
    await until(lambda: trade.outcome == "cancelled")


@pytest.mark.parametrize("how", ["reopened", "reconnected", "without order events", "in one instant"])
async def test_anothers_round_trip_ends_the_share_although_a_later_fill_balances(connect, sim, how):
    client, other = await connect(), await connect()
    trade = await client.bracket(buy(1), stop_loss=58000)
    await asyncio.sleep(15)
    if how == "reopened":
        await client.close(0)
    elif how == "reconnected":
        sim.cut_sockets(api=False)
    else:
        for event in ("TRADE_LITE", "ORDER_TRADE_UPDATE"):
            sim.drop_events(2 if event == "TRADE_LITE" else 4, event=event)
    await other.place(sell(1))
    await asyncio.sleep(0 if how == "in one instant" else 0.1)
    await other.place(buy(1))
    if how == "reopened":
        await asyncio.sleep(300)
        await client.open()
    await asyncio.sleep(0.3)
    await other.place(buy(2))
    assert (await trade.close(), sim.position(S)) == ("cancelled", 3)


async def test_a_sale_is_not_taken_from_two_shares_when_a_release_is_heard_of_late(connect, sim):
    bare = []
    client, other = await connect(hooks=bo.Hooks(unprotected=bare.append)), await connect()
    await client.bracket(buy(2), stop_loss=58000)
    newer = await client.bracket(buy(3), stop_loss=57000)
    await asyncio.sleep(16)
    sim.drop_events(event="ALGO_UPDATE")
    await other.cancel(S, order_id=newer.stop_loss.info.order_id, conditional=True)
    await asyncio.sleep(0.5)
    await other.place(sell(2))
    await asyncio.sleep(60)
    assert sum(it.held for it in bare) + sum(size for _, size in stops(sim)) == sim.position(S) == 3


async def test_a_target_waits_for_its_fill_beside_a_position_that_was_opened_while_closed(connect, sim):
    client, other = await connect(), await connect()
    await client.bracket(buy(1), stop_loss=58000)
    await client.close(0)
    await other.place(buy(1, "ETHUSDT"))
    await asyncio.sleep(5)
    await client.open()
    await client.bracket(bid(2990, 1, "ETHUSDT"), stop_loss=2900, take_profit=3100)
    assert "TAKE_PROFIT_MARKET" not in [it.type for it in sim.orders("ETHUSDT")]


async def test_a_reported_zero_ends_the_share_however_late_reads_show_its_fills(connect, sim):
    client, other = await connect(name="bot"), await connect()
    bracket = await client.bracket(buy(1), stop_loss=59_000)
    await asyncio.sleep(200)
    sim.delay_reads(40)
    sim.drop_events(4, event="ORDER_TRADE_UPDATE")
    sim.drop_events(2, event="TRADE_LITE")
    await other.place(sell(1))
    await asyncio.sleep(0.3)
    await other.place(buy(1))
    await asyncio.sleep(100)
    assert (bracket.outcome, sim.position("BTCUSDT")) == ("cancelled", 1)


async def test_a_stop_that_is_placed_after_an_unheard_cancel_stands_for_the_cancelled_one(connect, sim):
    sim.list_symbol("XUSDT", price=1000)
    sim.set_balance("USDT", 10**12)
    client, other = await connect(), await connect()
    trade = await client.bracket(bid(998, 160_000, "XUSDT"), stop_loss=990)  # in two parts
    sim.set_price("XUSDT", 998)
    await asyncio.sleep(16)
    large, small = sim.open_orders("XUSDT")
    sim.drop_events(event="ALGO_UPDATE")
    for part in (large, small):
        await other.cancel("XUSDT", order_id=part.order_id, conditional=True)
        await asyncio.sleep(0.05)
    await trade.close(quantity=40_000)
    await asyncio.sleep(60)
    assert (trade.outcome, stops(sim)) == (None, [(990, 120_000)])
