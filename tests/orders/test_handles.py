import asyncio
import gc
from decimal import Decimal

import pytest
from helpers import bid, buy, spend_the_window, stop, takes, until, writes

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import Fault


async def test_a_handle_follows_its_order_to_its_fills(client, sim):
    handle = client.submit(bid(59900, 1))
    assert (handle.info, handle.fills, handle.filled_qty, handle.avg_price) == (None, [], 0, None)
    ack = await handle.accepted()
    assert (handle.info, ack.client_order_id) == (ack, handle.client_order_id)
    done = asyncio.create_task(handle.done())
    await asyncio.sleep(0.1)
    sim.set_price("BTCUSDT", 59900, volume="0.4")
    await until(lambda: handle.filled_qty == Decimal("0.4"))
    assert not done.done()
    sim.set_price("BTCUSDT", 59900)
    assert ((await done).status, handle.avg_price) == ("FILLED", 59900)
    assert [(it.id, it.commission) for it in handle.fills] == [(it.trade_id, it.fee) for it in sim.trades()]


@pytest.mark.parametrize("transport", ["websocket"])
async def test_on_a_live_socket_the_order_is_written_before_submit_returns(client, sim, monkeypatch):
    frames, channel = [], client._parts.session.socket.channel
    monkeypatch.setattr(channel, "send", lambda frame, send=channel.send: (frames.append(frame), send(frame)))
    for count in (1, 2):  # the first order of a new governor too
        handle = client.submit(bid())
        assert len(frames) == count
        await handle.accepted()


@pytest.mark.parametrize("options", [{}, {"response_type": "RESULT"}, {"client_order_id": "mine"}])
@pytest.mark.parametrize("read_lag", [0, 2.5])
async def test_done_finds_the_fills_from_before_the_stream_began(client, sim, options, read_lag):
    sim.delay_reads(read_lag)
    handle = client.submit(buy(**options))
    with takes(0, 11 if read_lag else 0.1):
        done = await handle.done()
    assert (done.status, done.avg_price, len(handle.fills)) == ("FILLED", Decimal("60000.1"), 1)


@pytest.mark.parametrize("trouble", ["cut", "mute", "no stream"])
async def test_done_does_not_depend_on_the_stream(client, sim, trouble):
    if trouble == "no stream":
        sim.inject(Fault.REGION, path="listenKey", times=99)
    handle = client.submit(bid(59900))
    done = asyncio.create_task(handle.done())
    await asyncio.sleep(20)
    sim.cut_sockets(api=False) if trouble == "cut" else sim.mute_streams(new_ones=True)
    sim.set_price("BTCUSDT", 59900)
    with takes(0, 5):
        assert ((await done).status, len(handle.fills)) == ("FILLED", 1)


@pytest.mark.parametrize("style", ["algo", "legacy"])
@pytest.mark.parametrize("name", [None, "guard"])
async def test_a_stops_handle_follows_the_order_that_it_triggers(connect, sim, style, name):
    sim._exchange.legacy_conditionals = style == "legacy"
    client = await connect(conditional_orders=style)
    order = Order.stop("BTCUSDT", "BUY", quantity=1, trigger_price=60100, price=60050, client_order_id=name)
    filled, pulled = (
        client.submit(order),
        client.submit(Order.stop("BTCUSDT", "BUY", quantity=1, trigger_price=60100, price=60040)),
    )
    ending = asyncio.gather(filled.done(), pulled.done())
    await asyncio.sleep(0.5)
    sim.set_price("BTCUSDT", 60100)
    await asyncio.sleep(5)
    assert (filled.info.status, filled.info.type, ending.done()) == ("NEW", "LIMIT", False)
    await pulled.cancel()
    sim.set_price("BTCUSDT", 60050)
    assert [it.status for it in await ending] == ["FILLED", "CANCELED"]
    assert (filled.avg_price, filled.filled_qty, pulled.filled_qty) == (60050, 1, 0)


@pytest.mark.parametrize("name", [None, "mine"])
@pytest.mark.parametrize("order", [bid, stop])
@pytest.mark.parametrize("fault", [None, Fault.LATE, Fault.UNKNOWN_LATE, Fault.HANG_AFTER, Fault.UNAVAILABLE])
async def test_a_handle_cancels_its_order_wherever_it_is(client, sim, name, order, fault):
    if fault:
        sim.inject(fault, seconds=2)
    handle = client.submit(order(client_order_id=name))
    await asyncio.sleep(0.05)
    with takes(0, 3):
        assert (await handle.cancel()).status == "CANCELED"
    await asyncio.sleep(15)
    assert not sim.open_orders()


async def test_a_handle_never_cancels_a_namesake(client, sim):
    resting = await client.place(bid(client_order_id="slot"))
    refused = client.submit(bid(58000, client_order_id="slot"))
    await asyncio.sleep(0)
    await asyncio.sleep(0.1)
    with pytest.raises(bo.NotOpen):
        await refused.cancel()
    await spend_the_window(client)
    queued = client.submit(bid(58000, client_order_id="slot"))
    assert (await queued.cancel()).order_id is None
    with pytest.raises(bo.Withdrawn):
        await queued.accepted()
    assert [it.order_id for it in sim.open_orders()] == [resting.order_id]


@pytest.mark.parametrize(
    ("order", "kind"),
    [(bid(60100, time_in_force="GTX"), bo.PostOnlyRejected), (bid("1.001"), bo.InvalidOrder)],
)
async def test_a_failure_that_nobody_awaits_is_logged_and_reaches_the_orphans(client, caplog, order, kind):
    name = client.submit(order).client_order_id
    client.submit(bid())
    gc.collect()
    [orphan] = await client.orphans()
    assert (type(orphan), orphan.client_order_id, name in caplog.text) == (kind, name, True)
    awaited, awaited_late = client.submit(order), client.submit(order)
    for handle in (awaited, awaited_late):
        with pytest.raises(kind):
            await handle.done()
        await asyncio.sleep(1)
    assert await client.orphans() == []


async def test_submit_raises_only_what_is_wrong_with_the_call(client, sim):
    for arguments, options in (([{"symbol": "BTCUSDT"}], {}), ([bid()], {"max_wait": -1})):
        with pytest.raises(bo.InvalidOrder):
            client.submit(*arguments, **options)
    with pytest.raises(bo.ConfigurationError, match="event loop.*run_coroutine_threadsafe"):
        await asyncio.to_thread(client.submit, bid())
    await client.close()
    with pytest.raises(bo.ClientClosed):
        client.submit(bid())
    assert not writes(sim)


async def test_giving_up_the_wait_leaves_the_order_alone(client, sim):
    await spend_the_window(client)
    handle = client.submit(bid())
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(handle.done(), 0.5)
    assert (await handle.accepted()).status == "NEW"


async def test_closing_ends_the_wait_without_saying_not_sent_and_a_handle_outlives_it(client, sim):
    handle = client.submit(bid(59900))
    waiting = asyncio.create_task(handle.done())
    await asyncio.sleep(1)
    await client.close()
    with pytest.raises(bo.NoReply, match="may still be open"):
        await waiting
    sim.set_price("BTCUSDT", 59900)
    await client.open()
    assert ((await handle.done()).status, len(handle.fills)) == ("FILLED", 1)


async def test_an_unknown_order_that_turns_up_is_followed_after_all(connect, sim):
    client = await connect(resolve_timeout=0)
    sim.inject(Fault.UNKNOWN_AFTER)
    handle = client.submit(buy(client_order_id="mine"))
    with pytest.raises(bo.OutcomeUnknown) as caught:
        await handle.done()
    await client.resolve(caught.value)
    assert (await handle.done()).status == "FILLED"
