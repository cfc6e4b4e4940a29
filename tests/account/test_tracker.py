import asyncio
import time
from decimal import Decimal

import pytest
from helpers import assert_tracker_matches, bid, buy, fleeting, sell, stop, takes, until

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import Fault


@pytest.mark.parametrize(("market", "symbol", "size"), [("usdm", "BTCUSDT", 1), ("coinm", "BTCUSD_PERP", 4)])
async def test_it_starts_from_the_account_and_follows_fills_and_triggers(connect, sim, market, symbol, size):
    client = await connect(market=market)
    _, resting = await client.place_many([buy(size, symbol), bid(59000, 2 * size, symbol)])
    await asyncio.sleep(1)
    async with client.tracker() as tracker:
        assert (tracker.position(symbol), [it.order_id for it in tracker.open_orders()]) == (
            size,
            [resting.order_id],
        )
        guard = await client.place(Order.stop_market(symbol, "SELL", quantity=size, trigger_price=58000))
        ending = asyncio.gather(tracker.wait_done(resting), tracker.wait_done(guard))
        sim.set_price(symbol, 59000, volume=size)
        await until(lambda: tracker.order(resting).executed_qty == size)
        sim.set_price(symbol, 58000)
        assert [it.status for it in await ending] == ["FILLED", "FINISHED"]
        assert_tracker_matches(tracker, sim, skip_trades=1)


@pytest.mark.parametrize("symbols", [None, ["BTCUSDT", "ETHUSDT"]])
async def test_it_catches_up_after_a_gap(connect, sim, symbols):
    client, other = await connect(), await connect()
    async with client.tracker(symbols) as tracker:
        old, guard, moved = await client.place_many([bid(59500), stop(), bid(50000)])
        await asyncio.sleep(30)
        sim.cut_sockets(api=False, silently=True)
        await other.place_many([buy(1, "ETHUSDT"), bid(40000), fleeting()])
        await other.modify("BTCUSDT", "BUY", quantity=1, price=50001, order_id=moved.order_id)
        await client.place(fleeting())
        sim.set_price("BTCUSDT", 57000)
        await until(lambda: not tracker.synced)
        await tracker.wait_synced()
        assert_tracker_matches(tracker, sim)
        assert [tracker.order(it).status for it in (old, guard)] == ["FILLED", "FINISHED"]


async def test_an_order_that_was_invisible_after_the_gap_is_found_on_a_second_look(connect, sim):
    client, other = await connect(), await connect(resolve_timeout=0)
    async with client.tracker() as tracker:
        sim.cut_sockets(api=False)
        sim.inject(Fault.INVISIBLE_AFTER, seconds=5)
        await other.place_many([bid()])
        await asyncio.sleep(2)
        assert (tracker.synced, tracker.open_orders()) == (True, [])
        await asyncio.sleep(10)
        assert_tracker_matches(tracker, sim)


async def test_waiting_for_an_order_that_ended_earlier_or_outlives_the_tracker(client):
    done, resting = await client.place_many([buy(), bid()])
    async with client.tracker("BTCUSDT") as tracker:
        assert (await tracker.wait_done(done)).status == "FILLED"
        waiting = asyncio.create_task(tracker.wait_done(resting))
        await asyncio.sleep(1)
    with pytest.raises(bo.ClientClosed):
        await waiting


async def test_its_memory_is_bounded(client):
    async with client.tracker(history=10) as tracker:
        await client.place_many([buy()] * 60)
        await until(lambda: tracker.position("BTCUSDT") == Decimal("0.6"))
        assert len(tracker.fills()) == 10


async def test_a_position_is_the_net_of_both_sides_and_has_no_stale_profit(client, sim):
    await client.set_position_mode("hedge")
    await client.place_many([buy(3, position_side="LONG"), sell(1, position_side="SHORT")])
    async with client.tracker("BTCUSDT") as tracker:
        assert [tracker.position("BTCUSDT", it) for it in ("BOTH", "LONG", "SHORT")] == [2, 3, -1]
        assert {(it.unrealized_profit, it.mark_price) for it in tracker.positions()} == {(None, None)}


async def test_a_symbol_that_is_not_followed_raises(client):
    ack = await client.place(buy(1, "ETHUSDT"))
    async with client.tracker("BTCUSDT") as tracker, client.tracker() as everything:
        for read in (tracker.position, tracker.open_orders, tracker.fills, lambda _: tracker.order(ack)):
            with pytest.raises(bo.ConfigurationError, match="does not follow ETHUSDT"):
                read("ETHUSDT")
        with pytest.raises(bo.ConfigurationError, match="does not list"):
            everything.position("ETHUSD")
    with pytest.raises(bo.Rejected, match="-1121"):
        await client.tracker(["BTCUSDT", "ETHUSD"]).__aenter__()


@pytest.mark.parametrize("style", ["algo", "legacy"])
@pytest.mark.parametrize("gap", [False, True])
async def test_a_stops_ending_tells_whether_it_filled_and_at_what_price(connect, sim, style, gap):
    sim._exchange.legacy_conditionals = style == "legacy"
    client = await connect(conditional_orders=style)
    missed = Order.stop("BTCUSDT", "SELL", quantity=1, trigger_price=58000, price=57990, time_in_force="IOC")
    async with client.tracker("BTCUSDT") as tracker:
        ending = asyncio.gather(*map(tracker.wait_done, await client.place_many([stop(), missed])))
        await asyncio.sleep(15)
        sim.cut_sockets(api=False, streams=gap)
        sim.set_price("BTCUSDT", 57000)
        filled, expired = await ending
    assert (filled.executed_qty, filled.avg_price, expired.executed_qty) == (
        Decimal("0.01"),
        Decimal("56999.9"),
        0,
    )


@pytest.mark.parametrize("new_ones", [False, True])
@pytest.mark.parametrize("mute_first", [False, True])
async def test_a_stream_that_answers_pings_and_carries_nothing_is_noticed(client, sim, new_ones, mute_first):
    async with client.tracker("BTCUSDT") as tracker:
        await asyncio.sleep(15)
        if mute_first:
            sim.mute_streams(new_ones=new_ones)
        await client.place(bid(59900))
        await asyncio.sleep(0.1)
        sim.mute_streams(new_ones=new_ones)
        sim.set_price("BTCUSDT", 59900)
        await until(lambda: not tracker.synced, 5.1)
        await tracker.wait_synced()
        assert_tracker_matches(tracker, sim)


async def test_no_fill_is_lost_when_a_late_stream_drops(client, sim):
    async with client.tracker("BTCUSDT") as tracker:
        await asyncio.sleep(15)
        sim.delay_streams(30)
        for _ in range(22):
            await client.place(buy())
            await asyncio.sleep(0.5)
        sim.delay_streams(0)
        sim.cut_sockets()
        await asyncio.sleep(0.1)
        await tracker.wait_synced()
        assert_tracker_matches(tracker, sim)


async def test_a_stream_that_runs_late_with_other_programs_events_is_not_synced(connect, sim):
    client, other = await connect(), await connect()
    async with client.tracker("BTCUSDT") as tracker:
        await asyncio.sleep(15)
        sim.delay_streams(4)
        await other.place(buy())
        await asyncio.sleep(4.1)
        assert not tracker.synced
        with takes(3, 5):
            await tracker.wait_synced()


async def test_an_order_that_the_first_list_still_shows_ends_in_the_tracker(connect, sim):
    client, ack = await connect(), await (await connect()).place(bid(59900))
    sim.delay_reads(3)
    sim.set_price("BTCUSDT", 59900)
    await asyncio.sleep(1)
    async with client.tracker("BTCUSDT") as tracker:
        with takes(2, 3.1):
            assert (await tracker.wait_done(ack)).status == "FILLED"
        await asyncio.sleep(10)
        assert (tracker.open_orders(), tracker.position("BTCUSDT")) == ([], Decimal("0.01"))


async def test_orders_from_long_before_cost_a_new_tracker_no_lookups(client, sim):
    await client.place_many([buy()] * 50)
    await asyncio.sleep(30)
    async with client.tracker("BTCUSDT") as tracker:
        assert (tracker.synced, tracker.open_orders(), sim.requests("GET", "/v1/order")) == (True, [], [])


@pytest.mark.parametrize("sim_options", [{"history": 1}])
async def test_an_order_that_the_exchange_no_longer_shows_is_closed(connect, sim):
    client, other = await connect(), await connect()
    old = await client.place(bid())
    async with client.tracker("BTCUSDT") as tracker:
        sim.cut_sockets(api=False, silently=True)
        await other.place(bid())
        await other.cancel_all("BTCUSDT")
        sim.cut_sockets(api=False)
        await asyncio.sleep(5)
        assert not tracker.synced
        assert (await tracker.wait_done(old)).status == "CLOSED"
        assert (tracker.synced, tracker.open_orders()) == (True, [])


async def test_an_expired_symbol_does_not_keep_the_others_from_syncing(client, sim):
    async with client.tracker(["BTCUSDT", "ETHUSDT"]) as tracker:
        await client.place_many([bid(59900), bid(2900, 1, "ETHUSDT")])
        sim.cut_sockets(api=False)
        sim.delist("ETHUSDT")
        sim.set_price("BTCUSDT", 59900)
        await asyncio.sleep(2)
        assert tracker.synced
        assert_tracker_matches(tracker, sim)


async def test_a_mute_stream_is_noticed_by_another_programs_trade(connect, sim):
    client, other = await connect(), await connect()
    async with client.tracker("BTCUSDT") as tracker:
        await asyncio.sleep(15)
        sim.mute_streams()
        await other.place(buy())
        await until(lambda: not tracker.synced, 15)
        await tracker.wait_synced()
        assert_tracker_matches(tracker, sim)


async def test_a_second_tracker_keeps_no_position_from_the_first(client, sim):
    async with client.tracker("BTCUSDT") as tracker:
        await tracker.wait_done(await client.place(buy()))
    await client.place(sell())
    async with client.tracker("BTCUSDT") as tracker:
        assert (tracker.synced, tracker.position("BTCUSDT")) == (True, 0)


@pytest.mark.parametrize("streamed", [True, False])
async def test_reads_that_are_seen_to_lag_do_not_make_it_synced(client, sim, streamed):
    await client.set_position_mode("hedge")
    async with client.tracker("BTCUSDT") as tracker:
        await asyncio.sleep(15)
        sim.delay_reads(3)
        sim.cut_sockets(api=False, streams=not streamed)
        for order in (buy(1, position_side="LONG", response_type="RESULT"), sell(1, position_side="SHORT")):
            await client.place(order)
            await asyncio.sleep(0.01)
        await client.place(buy(1, position_side="SHORT"))
        await asyncio.sleep(0.01)
        sim.cut_sockets(api=False)
        await asyncio.sleep(0.1)
        await tracker.wait_synced()
        assert (tracker.position("BTCUSDT", "LONG"), len(tracker.fills())) == (1, 3)


@pytest.mark.parametrize("after", [0.5, 5])
async def test_a_mute_stream_is_noticed_by_a_trade_between_the_first_reads(connect, sim, after):
    client, other = await connect(), await connect()
    async with client.tracker("BTCUSDT") as tracker:
        sim.mute_streams()
        await asyncio.sleep(after)
        await other.place(buy())
        await until(lambda: not tracker.synced, 15)
        await tracker.wait_synced()
        assert len(tracker.fills()) == 1


async def test_a_fill_that_a_reply_tells_of_is_in_the_position_at_once(client, sim):
    async with client.tracker("BTCUSDT") as tracker:
        sim.delay_streams(1.8)
        await tracker.wait_done(await client.place(buy(1, response_type="RESULT")))
        assert tracker.position("BTCUSDT") == 1
        await asyncio.sleep(3)
        assert (tracker.synced, tracker.position("BTCUSDT")) == (True, 1)


@pytest.mark.parametrize(("times", "event"), [(3, None), (1, "ACCOUNT_UPDATE"), (1, "ORDER_TRADE_UPDATE")])
@pytest.mark.parametrize("whose", ["own", "another's"])
@pytest.mark.sampled
async def test_events_that_a_busy_stream_drops_are_found(client, connect, sim, times, event, whose):
    async with client.tracker(["BTCUSDT", "ETHUSDT"]) as tracker:
        await (client if whose == "own" else await connect()).place(bid(59900))
        await asyncio.sleep(15)
        sim.drop_events(times, event=event, symbol="BTCUSDT")
        sim.set_price("BTCUSDT", 59900)
        for number in range(15):
            await client.requote("ETHUSDT", [bid(2900 + number, 1, "ETHUSDT")])
            await asyncio.sleep(1)
        await tracker.wait_synced()
        assert_tracker_matches(tracker, sim)


async def test_no_fill_is_missed_when_the_exchanges_clock_steps_back(client, connect, sim):
    other = await connect()
    async with client.tracker("BTCUSDT") as tracker:
        await client.place(buy(1))
        await asyncio.sleep(15)
        sim.step_clock(-20)
        await other.place(buy(2))
        sim.cut_sockets(api=False)
        await other.place(sell(3))
        await asyncio.sleep(50)
        assert tracker.synced
        assert_tracker_matches(tracker, sim)


async def test_it_is_not_synced_without_recent_evidence(client, sim):
    async with client.tracker("BTCUSDT") as tracker:
        sim.inject(Fault.UNAVAILABLE, path="positionRisk", times=10_000)
        await until(lambda: not tracker.synced, 61)
        sim._exchange.faults.injections.clear()
        await until(lambda: tracker.synced, 61)


@pytest.mark.real_time
async def test_nor_after_the_event_loop_was_held_up(client, monkeypatch):
    monkeypatch.setattr("binance_orders._transport.channel._STALL", -0.7)
    async with client.tracker("BTCUSDT") as tracker:
        await tracker.wait_synced()
        time.sleep(0.35)
        assert not tracker.synced
        await asyncio.wait_for(tracker.wait_synced(), 5)


async def test_a_fill_that_undoes_a_missed_one_is_not_counted_on_top_of_its_report(client, connect, sim):
    other = await connect()
    async with client.tracker("BTCUSDT") as tracker:
        await other.place(buy(2))
        await asyncio.sleep(0.5)
        sim.drop_events(4)
        await other.place(sell(1))
        await asyncio.sleep(0.1)
        await other.place(buy(1))
        await asyncio.sleep(0.1)
        assert (tracker.synced, tracker.position("BTCUSDT")) == (False, 2)
        await tracker.wait_synced()
        assert_tracker_matches(tracker, sim)
    assert tracker.position("BTCUSDT") == 2
