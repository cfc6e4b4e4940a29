"""What callers are told when something goes wrong, checked against the simulator's books."""

import asyncio
import json
import pickle
from pathlib import Path

import pytest
from helpers import bid, buy, end, stop, takes, until, writes

import binance_orders as bo
from binance_orders import Modification, OutcomeUnknown
from binance_orders.sim import Fault

EXECUTED = [fault for fault in Fault if fault.name.endswith("_AFTER")]
VANISHED = [Fault.DROP_BEFORE, Fault.HANG_BEFORE, Fault.UNKNOWN_BEFORE]


@pytest.mark.parametrize("fault", EXECUTED)
@pytest.mark.parametrize("order", [bid(), buy(), stop()], ids=["resting", "filled", "stop"])
async def test_an_order_whose_reply_is_lost_is_found_and_not_resent(client, sim, fault, order):
    sim.inject(fault, seconds=3)
    ack = await client.place(order)
    assert [it.order_id for it in sim.orders()] == [ack.order_id]
    assert len(writes(sim)) == 1


@pytest.mark.parametrize("fault", EXECUTED)
async def test_a_batch_whose_reply_is_lost_is_found_item_by_item(connect, sim, fault):
    client = await connect(resolve_timeout=3)
    sim.inject(fault)
    results = await client.place_batch([bid(), bid(reduce_only=True), buy()])
    assert {results[0].order_id, results[2].order_id} == {it.order_id for it in sim.orders()}
    assert isinstance(results[1], bo.ReduceOnlyRejected if fault is Fault.SLOW_AFTER else OutcomeUnknown)
    assert len(writes(sim)) == 1


@pytest.mark.parametrize("fault", VANISHED)
async def test_an_order_that_is_never_found_stays_unknown(connect, sim, fault):
    client = await connect(timeout=2, resolve_timeout=5)
    sim.inject(fault)
    with takes(5, 7.1), pytest.raises(OutcomeUnknown, match="may be live.*proves nothing") as caught:
        await client.place(bid(client_order_id="lost"))
    assert (caught.value.client_order_id, caught.value.symbol, caught.value.action) == (
        "lost",
        "BTCUSDT",
        "place",
    )
    assert len(writes(sim)) == 1
    assert len(sim.requests("GET", "/v1/order")) <= 10


async def test_an_unknown_outcome_can_be_resolved_later_by_another_client(connect, sim):
    first = await connect(resolve_timeout=1)
    sim.inject(Fault.INVISIBLE_AFTER, seconds=60)
    [unknown] = await first.place_many([buy(client_order_id="late")])
    with pytest.raises(OutcomeUnknown):
        await first.resolve(unknown)
    await first.close()
    await asyncio.sleep(60)
    assert (await (await connect()).resolve(pickle.loads(pickle.dumps(unknown)))).status == "FILLED"


@pytest.mark.parametrize("same_client", [True, False])
async def test_an_older_order_with_the_same_id_is_not_mistaken_for_the_new_one(connect, sim, same_client):
    client = await connect(resolve_timeout=2)
    await client.place(buy(client_order_id="reused"))
    if not same_client:
        await asyncio.sleep(0.05)
        client = await connect(resolve_timeout=2)
    sim.inject(Fault.UNKNOWN_BEFORE)
    with pytest.raises(OutcomeUnknown, match="only another order") as caught:
        await client.place(buy(client_order_id="reused"))
    sim.inject(Fault.UNKNOWN_AFTER)
    assert (await client.place(buy(client_order_id="reused"))).order_id == sim.orders()[1].order_id
    with pytest.raises(OutcomeUnknown):  # nor is a later one
        await client.resolve(caught.value)


@pytest.mark.parametrize("fault", [Fault.UNAVAILABLE, Fault.INTERNAL_ERROR])
async def test_what_provably_did_not_execute_is_retried_with_backoff(client, sim, fault):
    sim.inject(fault, times=3)
    with takes(1.4, 1.7):
        await client.place(bid())
    assert (len(writes(sim)), len(sim.orders())) == (4, 1)
    sim.inject(fault, times=2)
    assert [it.status for it in await client.place_batch([bid(), bid()])] == ["NEW", "NEW"]


@pytest.mark.parametrize(("max_wait", "attempts"), [(0, 1), (0.5, 2), (70, 5)])
async def test_retries_end_with_max_wait_or_the_fifth_attempt(client, sim, max_wait, attempts):
    sim.inject(Fault.UNAVAILABLE, times=99)
    with pytest.raises(bo.Rejected, match="HTTP 503: Service Unavailable"):
        await client.place(bid(), max_wait=max_wait)
    assert len(writes(sim)) == attempts


@pytest.mark.parametrize(
    ("fault", "kind"), [(Fault.OVERLOADED, bo.Overloaded), (Fault.REGION, bo.RegionBlocked)]
)
async def test_shedding_and_region_blocks_are_reported_and_not_resent(client, sim, fault, kind):
    sim.inject(fault)
    with pytest.raises(kind):
        await client.place(bid())
    assert len(writes(sim)) == 1


async def test_a_shed_cancel_is_not_resent_either(client, sim):
    ack = await client.place(bid())
    sim.inject(Fault.OVERLOADED)
    with pytest.raises(bo.Overloaded):
        await client.cancel("BTCUSDT", order_id=ack.order_id)
    assert len(sim.open_orders()) == 1


async def test_a_pause_that_begins_after_the_permit_still_holds_the_order(connect, sim):
    def pause_once(event):
        if event.client_order_ids and not paused:
            permits = client._parts.session.permits
            paused.append(sim.time())
            permits.pause(permits.now() + 5, "a ban", orders_only=False)

    paused = []
    client = await connect(hooks=bo.Hooks(sent=pause_once))
    await client.place(bid())
    [request] = writes(sim)
    assert request.time >= paused[0] + 5


async def test_a_restart_is_ridden_out_or_reported_as_not_sent(client, sim):
    restarting = asyncio.create_task(sim.restart(1.0))
    await asyncio.sleep(0.1)
    with pytest.raises(bo.ConnectionFailed):
        await client.place(bid(), max_wait=0.1)
    await client.place(bid())
    await restarting
    assert len(sim.orders()) == 1
    assert client.budget().orders_10s.used == 1


async def test_reads_are_retried_and_then_fail_as_no_reply(client, sim):
    sim.inject(Fault.DROP_AFTER, path="balance", times=2)
    assert await client.balances()
    sim.inject(Fault.HTML_AFTER, path="balance", times=5)
    with pytest.raises(bo.NoReply, match="HTTP 502: an HTML page"):
        await client.balances()
    assert len(sim.requests("GET", "balance")) == 8


@pytest.mark.parametrize("fault", [Fault.DROP_AFTER, Fault.UNKNOWN_AFTER, *VANISHED])
@pytest.mark.parametrize("order", [bid(), stop()], ids=["ordinary", "stop"])
async def test_a_cancel_whose_reply_is_lost_ends_with_the_order_cancelled(client, sim, fault, order):
    ack = await client.place(order)
    sim.inject(fault)
    cancelled = await client.cancel("BTCUSDT", client_order_id=ack.client_order_id)
    assert (cancelled.status, cancelled.order_id, sim.open_orders()) == ("CANCELED", ack.order_id, [])
    assert len(sim.requests("DELETE")) == (2 if fault in VANISHED else 1)


async def test_resolving_a_cancel_spares_a_later_order_with_the_same_id(connect, sim):
    client = await connect(resolve_timeout=0)
    await client.place(bid(client_order_id="slot"))
    sim.inject(Fault.UNKNOWN_AFTER)
    [unknown] = await client.cancel_many("BTCUSDT", client_order_ids=["slot"])
    await asyncio.sleep(0.1)
    await client.place(bid(client_order_id="slot"))
    with pytest.raises(OutcomeUnknown, match="another order"):
        await client.resolve(unknown)
    assert len(sim.open_orders()) == 1


async def test_a_lost_cancel_reports_a_fill(client, sim):
    filled, resting = await client.place_batch([buy(), bid()])
    sim.inject(Fault.DROP_AFTER)
    results = await client.cancel_many("BTCUSDT", order_ids=[filled.order_id, resting.order_id])
    assert [it.status for it in results] == ["FILLED", "CANCELED"]


async def test_a_lost_modify_is_settled_by_the_orders_terms(client, sim):
    ack = await client.place(bid())
    sim.inject(Fault.DROP_AFTER)
    assert (
        await client.modify("BTCUSDT", "BUY", quantity="0.01", price=59100, order_id=ack.order_id)
    ).price == 59100
    sim.inject(Fault.DROP_BEFORE)
    [unknown] = await client.modify_many(
        [Modification("BTCUSDT", "BUY", quantity="0.01", price=59200, order_id=ack.order_id)]
    )
    assert (type(unknown), unknown.action, unknown.order_id) == (OutcomeUnknown, "modify", ack.order_id)
    assert "old terms" in str(unknown)
    assert len(sim.requests("PUT")) == 2


@pytest.mark.parametrize("count", [1, 5, 12])
async def test_a_caller_cancelled_in_flight_leaves_its_orders_as_orphans(connect, sim, count):
    told = []
    client = await connect(hooks=bo.Hooks(orphaned=told.append))
    await client.place(buy())
    sim.set_latency(0.2)
    call = {
        1: lambda: client.place(bid()),
        5: lambda: client.place_batch([bid()] * 5),
        12: lambda: client.place_many([bid()] * 12),
    }
    task = asyncio.create_task(call[count]())
    await asyncio.sleep(0.05)
    await end([task])
    orphans = await client.orphans()
    assert len(orphans) == count
    assert {it.order_id for it in orphans} == {it.order_id for it in sim.open_orders()}
    assert (told, await client.orphans(), client.budget().orders_10s.in_flight) == (orphans, [], 0)


@pytest.mark.parametrize("turns", range(12))
async def test_cancelling_at_any_turn_of_the_loop_loses_nothing(client, sim, turns):
    tasks = [asyncio.create_task(client.place(bid())) for _ in range(15)]
    for _ in range(turns):
        await asyncio.sleep(0)
    await end(tasks[::2])
    told = [it for it in await asyncio.gather(*tasks, return_exceptions=True) if isinstance(it, bo.OrderInfo)]
    told += await client.orphans()
    assert sorted(it.order_id for it in told) == [it.order_id for it in sim.orders()]
    budget = client.budget()
    assert (budget.queued, budget.orders_10s.in_flight, budget.orders_10s.used) == (0, 0, len(told))


async def test_closing_accounts_for_every_order(connect, sim):
    sim.limits.orders_10s = 3
    client = await connect()
    await client.place(buy())
    sim.set_latency(0.2)
    sim.inject(Fault.HANG_AFTER, path="algoOrder")
    calls = asyncio.gather(*(client.place(it) for it in (stop(), bid(), bid())), return_exceptions=True)
    await asyncio.sleep(0.05)
    with takes(2, 2.1):
        await client.close()
    hung, answered, queued = await calls
    assert [type(it) for it in (hung, answered, queued)] == [OutcomeUnknown, bo.OrderInfo, bo.ClientClosed]
    await until(lambda: sim.connections == 0)
    assert (await (await connect()).resolve(hung)).status == "NEW"


async def test_orphans_outlive_the_client(client, sim):
    sim.inject(Fault.INVISIBLE_AFTER, seconds=60)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(client.place(bid(client_order_id="x")), 1)
    await client.close()
    [orphan] = await client.orphans()
    assert (type(orphan), orphan.client_order_id) == (OutcomeUnknown, "x")


async def test_a_cancelled_caller_does_not_cost_the_reply(client, sim):
    sim.set_latency(1)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(client.place(bid(60100, time_in_force="GTX")), 0.7)
    assert [type(it) for it in await client.orphans()] == [bo.PostOnlyRejected]


@pytest.mark.parametrize("name", [None, "mine"])
async def test_the_stream_settles_a_write_whose_reply_hangs(client, sim, name):
    await client.place(buy())
    async with client.user_stream():
        sim.inject(Fault.HANG_AFTER, times=3)
        with takes(1.5, 1.6):
            ids = {"client_order_id": (await client.place(bid(client_order_id=name))).client_order_id}
            assert (await client.modify("BTCUSDT", "BUY", quantity=1, price=59100, **ids)).price == 59100
            assert (await client.cancel("BTCUSDT", **ids)).status == "CANCELED"


@pytest.mark.parametrize("behind", ["delay_streams", "delay_reads"])
async def test_old_word_does_not_prove_a_modification_back_to_an_old_price(connect, sim, behind):
    client = await connect(resolve_timeout=1)
    async with client.user_stream():
        getattr(sim, behind)(0.5)
        ids = {"order_id": (await client.place(bid(59000))).order_id, "quantity": "0.01"}
        await client.modify("BTCUSDT", "BUY", price=59900, **ids)
        sim.inject(Fault.UNKNOWN_BEFORE)
        with pytest.raises(OutcomeUnknown):
            await client.modify("BTCUSDT", "BUY", price=59000, **ids)


async def test_a_lagging_read_does_not_reopen_an_order(client, sim):
    ack = await client.place(bid())
    sim.delay_reads(5)
    await client.cancel("BTCUSDT", order_id=ack.order_id)
    found = await client.get_order("BTCUSDT", order_id=ack.order_id)
    assert (found.status, await client.open_orders("BTCUSDT")) == ("CANCELED", [])


async def test_an_unknown_outcome_holds_only_plain_data(connect, sim):
    sim.inject(Fault.UNKNOWN_BEFORE)
    [unknown] = await (await connect(resolve_timeout=0)).place_many([stop(client_order_id="x")])
    assert json.loads(json.dumps(vars(unknown))) == vars(unknown)


async def test_unknown_outcomes_pickled_by_the_first_release_are_resolved(connect, sim):
    stored = (Path(__file__).parent / "stored" / "outcome-unknown-v1.pickle").read_bytes()
    placement, modification, cancel = pickle.loads(stored)
    sim.step_clock(1797639620.3 - sim.time())  # just after they left
    client, other = await connect(), await connect()
    with pytest.raises(OutcomeUnknown, match="may be live") as caught:
        await client.resolve(placement, timeout=0.5)
    ack = await other.place(bid(client_order_id="slot"))
    assert (await client.resolve(pickle.loads(pickle.dumps(caught.value)))).order_id == ack.order_id
    await other.modify("BTCUSDT", "BUY", quantity="0.01", price=59100, order_id=ack.order_id)
    assert (await client.resolve(modification)).price == 59100
    assert ((await client.resolve(cancel)).status, sim.open_orders()) == ("CANCELED", [])


async def test_members_of_one_batch_with_one_client_id_are_not_taken_for_each_other(connect, sim):
    client = await connect(resolve_timeout=0)
    sim.inject(Fault.UNKNOWN_AFTER)
    errors = await client.place_batch([buy(size, client_order_id="c") for size in (1, 2, 3)])
    found = [await asyncio.gather(client.resolve(it), return_exceptions=True) for it in errors]
    assert [size == it.orig_qty for size, [it] in enumerate(found, 1) if isinstance(it, bo.OrderInfo)] == [
        True
    ]
