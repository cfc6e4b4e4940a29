import asyncio
import json
from decimal import Decimal

import pytest
from helpers import bid, buy, stop, takes, until

import binance_orders as bo
from binance_orders._account import feed
from binance_orders._session import streaming
from binance_orders._wire import frames
from binance_orders.sim import Fault


@pytest.fixture
def transport():
    return "rest"


async def take(events, count):
    async with asyncio.timeout(7200):
        return [await anext(events) for _ in range(count)]


def kinds(events):
    return [type(event) for event in events]


async def test_events_are_typed(client):
    async with client.user_stream() as events:
        ack = await client.place(buy())
        await client.place(stop())
        await client.set_leverage("BTCUSDT", 5)
        new, lite, account, filled, algo, config = await take(events, 6)
    assert (new.client_order_id, new.status, filled.status) == (ack.client_order_id, "NEW", "FILLED")
    assert (lite.trade_id, lite.last_price) == (filled.trade_id, Decimal("60000.1"))
    assert account.positions[0].position_amt == Decimal("0.01")
    assert (algo.trigger_price, algo.actual_order_id, config.leverage) == (58000, None, 5)


async def test_coin_m_has_its_own_route(connect):
    client = await connect(market="coinm")
    async with client.user_stream() as events:
        await client.place(buy(1, "BTCUSD_PERP"))
        assert kinds(await take(events, 3)) == [bo.OrderUpdate, bo.AccountUpdate, bo.OrderUpdate]


async def test_unknown_events_do_no_harm_and_unreadable_ones_are_a_gap(client, sim):
    async with client.user_stream() as events:
        [peer] = sim._server.sockets.stream_peers
        peer.send({"e": "GRID_UPDATE", "gu": {"si": 1}})
        peer.send({"e": "ORDER_TRADE_UPDATE", "o": 5})
        await client.place(bid())
        seen = await take(events, 4)
    assert kinds(seen) == [bo.UnknownEvent, bo.UnknownEvent, bo.StreamGap, bo.OrderUpdate]
    assert (seen[0].name, seen[0].data["gu"]) == ("GRID_UPDATE", {"si": 1})


@pytest.mark.parametrize("trouble", ["cut", "silence", "expiry", "restart"])
async def test_it_reconnects_and_tells_of_the_gap(client, sim, trouble):
    async with client.user_stream() as events:
        await asyncio.sleep(5)
        began = sim.time() * 1000
        if trouble == "expiry":
            sim.expire_listen_keys()
        elif trouble == "restart":
            await sim.restart(20)
        else:
            sim.cut_sockets(silently=trouble == "silence")
        interrupted, gap = await take(events, 2)
        assert kinds([interrupted, gap]) == [bo.StreamInterrupted, bo.StreamGap]
        assert began - 12_000 <= gap.since <= began
        await client.place(bid())
        assert (await anext(events)).status == "NEW"


async def test_a_key_that_died_while_its_socket_was_connecting_is_noticed(client, sim):
    sim.inject(Fault.DROP_BEFORE, path="/private/ws")
    asyncio.get_running_loop().call_later(0.1, sim.expire_listen_keys)
    async with client.user_stream() as events:
        with takes(0, 2):
            assert kinds(await take(events, 2)) == [bo.StreamInterrupted, bo.StreamGap]
        await client.place(bid())
        assert (await anext(events)).status == "NEW"


@pytest.mark.thorough
async def test_the_key_is_renewed_and_never_deleted(connect, sim):
    first, second = await connect(), await connect()
    async with first.user_stream() as events:
        async with second.user_stream():
            pass
        await asyncio.sleep(3700)
        await second.place(bid())
        assert kinds(await take(events, 1)) == [bo.OrderUpdate]
    assert not sim.requests("DELETE")
    await until(lambda: not sim._server.sockets.stream_peers)


async def test_a_key_that_vanished_is_replaced(client, sim, monkeypatch):
    monkeypatch.setattr(feed, "_RENEW_EVERY", 20)
    async with client.user_stream() as events:
        sim._exchange.streams._keys.clear()
        assert (await anext(events)).reason == "the listen key was replaced"


@pytest.mark.parametrize("lag", [0, 1.5])
async def test_an_old_connection_is_replaced_with_no_event_lost_or_doubled(client, sim, monkeypatch, lag):
    monkeypatch.setattr(streaming, "MAX_AGE", 5)
    async with client.user_stream() as events:
        [first] = sim._server.sockets.stream_peers
        first.lag, ids = lag, []
        for _ in range(150):
            ids.append((await client.place(bid())).order_id)
            await asyncio.sleep(0.1)
        assert [it.order_id for it in await take(events, 150)] == ids
        assert first not in sim._server.sockets.stream_peers


async def test_a_slow_consumer_is_told_what_it_lost_and_holds_nobody_up(client):
    async with client.user_stream(max_buffer=5) as slow, client.user_stream() as quick:
        await client.place_many([bid()] * 12)
        assert kinds(await take(quick, 12)) == [bo.OrderUpdate] * 12
        *kept, gap = await take(slow, 6)
        await client.place(bid(client_order_id="after"))
        assert (kinds(kept), gap.dropped, (await anext(slow)).client_order_id) == (
            [bo.OrderUpdate] * 5,
            7,
            "after",
        )


@pytest.mark.parametrize("order", [bid(), buy(client_order_id="own"), stop()])
async def test_the_stream_settles_an_unknown_outcome_ahead_of_polling(client, sim, order):
    async with client.user_stream():
        sim.inject(Fault.INVISIBLE_AFTER, seconds=60)
        with takes(0, 0.01):
            ack = await client.place(order)
    assert (ack.order_id, ack.status) == (sim.orders()[0].order_id, sim.orders()[0].status)
    assert not sim.requests("GET", "rder")[1:]


async def test_an_older_orders_event_does_not_settle_a_new_one_with_its_id(connect, sim):
    other, client = await connect(), await connect(resolve_timeout=2)
    await other.place(bid(client_order_id="reused"))
    await asyncio.sleep(1)
    async with client.user_stream():
        sim.inject(Fault.DROP_BEFORE)
        asyncio.get_running_loop().call_later(0.1, sim.set_price, "BTCUSDT", 58000)
        with pytest.raises(bo.OutcomeUnknown):
            await client.place(bid(client_order_id="reused"))


async def test_failing_to_open_raises_and_closing_the_client_ends_iteration(client, sim):
    sim.inject(Fault.REGION, path="listenKey")
    with pytest.raises(bo.RegionBlocked):
        await client.user_stream().__aenter__()
    async with client.user_stream() as events:
        await client.close()
        assert [event async for event in events] == []


@pytest.mark.parametrize("turns", range(4))
async def test_closing_the_client_right_after_the_stream_leaks_no_socket(client, turns):
    async with client.user_stream():
        channel = client._parts.feed.channel
    for _ in range(turns):
        await asyncio.sleep(0)
    await client.close()
    assert channel._transport.is_disconnected


def test_captured_events(captures):
    sequence = captures("replies/stream-market-close-sequence.json")["body"]
    lite, new, account, filled = (frames.event(json.dumps(it)) for it in sequence)
    assert (lite.trade_id, new.status, filled.commission_asset) == (filled.trade_id, "NEW", "BNB")
    assert (account.reason, account.positions[0].position_amt, len(account.balances)) == ("ORDER", 0, 2)
    algo = frames.event(json.dumps(captures("replies/stream-algo-canceled.json")["body"]))
    assert (algo.algo_id, algo.status, algo.type) == (4000001912059435, "CANCELED", "STOP_MARKET")


def test_a_margin_call():
    call = frames.event(
        '{"e":"MARGIN_CALL","E":"1","cw":"3.1","p":[{"s":"ETHUSDT","ps":"LONG","pa":"1","mm":"1.6"}]}'
    )
    assert (call.event_time, call.positions[0].maint_margin) == (1, Decimal("1.6"))
