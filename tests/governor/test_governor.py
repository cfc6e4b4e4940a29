"""How the governor behaves, seen through clients and judged by the simulator's own counters."""

import asyncio
import random

import pytest
from fake_time import now
from helpers import (
    at_second,
    bid,
    buy,
    end,
    fleeting,
    saturate,
    sell,
    spend_the_window,
    takes,
    until,
    whole_minute,
    writes,
)

import binance_orders as bo
from binance_orders import BudgetTimeout, Credentials, Limits

LATENCY = (0.02, 0.03)

pytestmark = pytest.mark.parametrize(
    ("transport", "store"), [("rest", "memory"), ("websocket", "memory"), ("rest", "redis")]
)


@pytest.mark.parametrize("clock_offset", [0, -29.7, 29.7])
@pytest.mark.sampled
async def test_a_whole_minute_reaches_the_ceiling(sim, connect, clock_offset):
    sim.set_latency(LATENCY)
    sim.step_clock(clock_offset)
    assert await whole_minute(sim, await connect(), lead=15) >= 1746
    assert sim.stats.throttled == 0


@pytest.mark.thorough
async def test_a_batch_that_costs_five_on_the_minute_earns_no_429(sim, connect):
    sim.set_latency(LATENCY)
    sim.limits.batch_minute_cost = 5
    assert 1164 <= await whole_minute(sim, await connect(), lead=15) <= 1200
    assert sim.stats.throttled == 0


@pytest.mark.parametrize(("offset", "lead"), [(0.4, 0), (3.3, 5), (7.0, 2), (9.6, 15)])
@pytest.mark.thorough
async def test_a_window_that_is_off_the_clock(sim, connect, offset, lead):
    sim.set_latency(LATENCY)
    sim.limits.window_offset = offset
    assert await whole_minute(sim, await connect(), lead=lead) >= 1620
    assert sim.stats.throttled <= 2


@pytest.mark.thorough
async def test_the_real_turn_of_the_window_is_learnt(sim, connect):
    sim.set_latency(LATENCY)
    sim.limits.orders_10s, sim.limits.window_offset = 120, 3.3
    client = await connect()
    await at_second(sim, 9, 10)
    tasks = saturate(client, tasks=20)
    await asyncio.sleep(100)
    assert (sim.time() + client.budget().orders_10s.refill_in - 3.3 + 5) % 10 - 5 == pytest.approx(0, abs=0.3)
    assert sim.stats.throttled == 0
    await end(tasks)


@pytest.mark.parametrize("spent", [290, 299, 300])
@pytest.mark.sampled
async def test_starting_into_a_window_that_is_nearly_spent(sim, connect, spent):
    sim.set_latency(LATENCY)
    sim.spend(orders=spent)
    tasks = saturate(await connect())
    await at_second(sim, 19)
    assert sim.stats.throttled <= 1
    assert sim.stats.accepted >= 295
    await end(tasks)


@pytest.mark.thorough
async def test_another_program_keeps_its_half_and_we_take_the_rest(sim, connect):
    sim.set_latency(LATENCY)
    refused = []

    async def other():
        while True:
            await asyncio.sleep(1 / 15)
            if not sim.spend(orders=1):
                refused.append(sim.time())

    task = asyncio.create_task(other())
    accepted = await whole_minute(sim, await connect(), lead=30)
    await end([task])
    assert accepted >= 0.85 * 900
    assert sim.stats.throttled == 0
    assert len([when for when in refused if when > sim.time() - 60]) <= 10


async def test_a_single_burst_by_another_program_costs_little_afterwards(sim, connect):
    client = await connect()
    await client.place(fleeting())
    await asyncio.sleep(1)
    sim.spend(orders=200)
    await client.place(fleeting())
    await at_second(sim, 10.1)
    tasks = saturate(client)
    await at_second(sim, 19.99)
    assert sim.stats.accepted >= 270
    await end(tasks)


async def test_a_new_governor_sends_one_order_and_reads_its_header_before_more(sim, client):
    sim.set_latency(0.1)
    acks = await asyncio.gather(*(client.place(bid()) for _ in range(8)))
    assert [round(it.queue_time, 1) for it in acks] == [0] + [0.1] * 7


async def test_ten_orders_on_an_idle_budget_do_not_wait(sim, client):
    await client.place(bid())
    sim.set_latency(0.1)
    with takes(0.1, 0.102):
        await asyncio.gather(*(client.place(bid()) for _ in range(10)))


async def test_a_lone_order_with_room_is_not_delayed_even_under_pressure(sim, client):
    await client.place_many([fleeting()] * 200)
    sim.set_latency(0.1)
    assert (await client.place(bid(), max_wait=0)).queue_time < 0.001


async def test_exits_leave_at_once_past_a_queue_full_of_entries(sim, client):
    resting, _ = await client.place_many([bid(), buy()])
    sim.set_latency(0.1)
    tasks = saturate(client, tasks=500)
    await asyncio.sleep(2)
    assert client.budget().queued == 500
    with takes(0.2, 0.202):
        await client.cancel("BTCUSDT", order_id=resting.order_id)
        await client.place(sell(reduce_only=True))
    assert sim.stats.throttled == 0
    await end(tasks)


async def test_exits_beyond_the_reserve_are_first_after_the_refill(sim, client):
    await client.place(buy(1))
    await spend_the_window(client)
    entries = asyncio.create_task(client.place_many([fleeting()] * 400))
    await asyncio.sleep(1)
    exits = await client.place_many([sell(reduce_only=True)] * 8)
    assert [it.queue_time < 0.01 for it in exits] == [True] * 5 + [False] * 3
    assert exits[-1].queue_time + 1 <= min(it.queue_time for it in await entries) + 0.001


async def test_first_come_first_served_and_a_batch_is_not_starved(sim, connect):
    sim.limits.orders_10s = 12
    sent = []
    client = await connect(auto_batch=False, hooks=bo.Hooks(sent=lambda it: sent.extend(it.client_order_ids)))
    calls = [client.place(fleeting(client_order_id=f"a{n}")) for n in range(8)]
    calls.append(client.place_batch([fleeting(client_order_id=f"b{n}") for n in range(5)]))
    calls += [client.place(fleeting(client_order_id=f"c{n}")) for n in range(10)]
    await asyncio.gather(*calls)
    assert "".join(name[0] for name in sent) == "a" * 8 + "b" * 5 + "c" * 10
    assert len(sim.requests("POST", "batchOrders")) == 1


async def test_place_many_packs_fives_and_sends_the_rest_singly(sim, connect):
    client = await connect(transport="rest")
    await client.place(bid())
    await client.place_many([bid()] * 13)
    assert (len(sim.requests("POST", "batchOrders")), len(sim.requests("POST", "/order"))) == (2, 4)
    assert client.budget().orders_10s.used == 14


async def test_place_many_spares_weight_when_weight_is_short(sim, client):
    sim.spend(weight=2300)
    await client.balances()
    await client.place_many([bid()] * 20)
    assert not sim.requests("POST", "batchOrders")


async def test_a_wait_known_to_be_too_long_fails_at_once(sim, client):
    await spend_the_window(client)
    for max_wait in (0, 5):
        with takes(0, 0.001), pytest.raises(BudgetTimeout) as caught:
            await client.place(bid(client_order_id="stale"), max_wait=max_wait)
    assert caught.value.client_order_id == "stale"
    assert caught.value.retry_after == pytest.approx(10 - sim.time() % 10, abs=0.05)
    assert sim.stats.accepted == 295


async def test_an_order_that_outwaits_max_wait_is_dropped_unsent(sim, client):
    sim.set_latency(0.8)
    results = await client.place_many([fleeting()] * 20, max_wait=0.5)
    assert [type(it) for it in results] == [bo.OrderInfo] + [BudgetTimeout] * 19
    assert results[1].queue_time == pytest.approx(0.5, abs=0.01)
    assert sim.stats.accepted == 1


async def test_an_order_is_stamped_when_it_leaves_the_queue(sim, client):
    await spend_the_window(client)
    sim.set_latency(0.02)
    ack = await client.place(bid())
    request = writes(sim)[-1]
    assert ack.queue_time > 8
    assert ack.wire_time == pytest.approx(0.02, abs=0.002)
    assert int(request.params["timestamp"]) / 1000 == pytest.approx(request.time, abs=0.02)


async def test_cancelling_what_waits_removes_it_and_leaks_nothing(sim, client):
    await spend_the_window(client)
    tasks = [asyncio.create_task(client.place(bid(client_order_id=f"q{n}"))) for n in range(30)]
    await asyncio.sleep(0.1)
    await end(tasks[:10])
    cancelled = await client.cancel_many("BTCUSDT", client_order_ids=[f"q{n}" for n in range(10, 20)])
    assert [it.status for it in cancelled] == ["CANCELED"] * 10
    assert client.budget().queued == 10
    await client.cancel_all("BTCUSDT")
    assert {type(it) for it in await asyncio.gather(*tasks[10:], return_exceptions=True)} == {bo.Withdrawn}
    await at_second(sim, 10.1)
    await spend_the_window(client)
    assert sim.stats.accepted == 2 * 295


async def test_the_queue_is_capped_for_entries_but_exits_still_get_in(connect, make_governor):
    client = await connect(governor=make_governor(max_queue=300))
    resting = await client.place(bid())
    await spend_the_window(client)
    tasks = saturate(client, tasks=300)
    await asyncio.sleep(0.1)
    with takes(0, 0.001), pytest.raises(bo.QueueFull):
        await client.place(bid())
    await client.cancel("BTCUSDT", order_id=resting.order_id)
    await end(tasks)


async def test_a_waiting_queue_is_not_polled(client, loop, monkeypatch):
    await spend_the_window(client)
    tasks = saturate(client, tasks=1000)
    await asyncio.sleep(0.1)
    queue, pumps = client._governor._queue, []
    monkeypatch.setattr(
        queue, "_serve", lambda *arguments, serve=queue._serve: pumps.append(1) or serve(*arguments)
    )
    await asyncio.sleep(8)
    assert len(pumps) <= 8
    assert len([timer for timer in loop._scheduled if not timer.cancelled()]) < 200
    await end(tasks)


async def test_limits_come_from_the_exchange_and_can_be_overridden(sim, connect, make_governor):
    sim.limits.orders_10s, sim.limits.orders_1m, sim.limits.weight_1m = 1000, 3000, 6000

    def limits(client):
        budget = client.budget()
        return budget.orders_10s.limit, budget.orders_1m.limit, budget.weight_1m.limit

    assert limits(await connect(market="coinm")) == (300, 3000, 6000)
    assert limits(await connect()) == (1000, 3000, 6000)
    assert limits(await connect(governor=make_governor(limits=Limits(orders_1m=50)))) == (1000, 50, 6000)


async def test_a_limit_lowered_while_running_is_learnt_from_the_429(sim, client):
    sim.limits.orders_10s = 20
    for _ in range(70):
        await client.place(fleeting())
    assert (sim.stats.throttled, client.budget().orders_10s.limit) == (1, 20)


async def test_a_share_caps_our_own_spending(sim, connect, make_governor):
    client = await connect(governor=make_governor(share=0.5))
    sim.spend(orders=100)
    await client.place_many([fleeting()] * 300, max_wait=2)
    assert sim.stats.accepted == 148


async def test_a_request_that_can_never_fit_fails_at_once(connect, make_governor):
    client = await connect(governor=make_governor(limits=Limits(orders_10s=3)))
    [error] = await client.place_batch([bid()], max_wait=float("inf"))
    assert "whole window" in str(error)


async def test_both_markets_share_an_accounts_orders(sim, connect, make_governor):
    governor = make_governor()
    usdm, coinm = await connect(governor=governor), await connect(governor=governor, market="coinm")
    contracts = fleeting(quantity=1, symbol="BTCUSD_PERP")
    await asyncio.gather(usdm.place_many([fleeting()] * 200), coinm.place_many([contracts] * 200))
    assert (sim.stats.accepted, sim.stats.throttled) == (400, 0)


async def test_accounts_have_their_own_orders_and_keys_can_share_an_account(sim, connect, make_governor):
    sim.add_key("second", secret="s", account="other")
    sim.add_key("twin", secret="s")
    governor = make_governor()
    first = await connect(governor=governor, account="desk")
    twin = await connect(governor=governor, account="desk", credentials=Credentials("twin", "s"))
    other = await connect(governor=governor, credentials=Credentials("second", "s"))
    await spend_the_window(first)
    assert (await other.place(bid(), max_wait=0)).status == "NEW"
    with pytest.raises(BudgetTimeout):
        await twin.place(bid(), max_wait=0)


async def test_weight_is_one_pool_over_both_markets(sim, connect, make_governor):
    governor = make_governor()
    clients = [await connect(governor=governor, market=market) for market in ("usdm", "coinm")]
    before = clients[1].budget().weight_1m.used
    await clients[1].open_orders(conditional=False)
    assert clients[1].budget().weight_1m.used == before + 40
    with takes(58, 60):
        await asyncio.gather(*(client.open_orders(conditional=False) for client in clients * 33))
    assert sim.stats.throttled == 0


async def test_a_weight_header_far_above_our_count_is_adopted_and_orders_still_go(sim, client):
    sim.spend(weight=2370)
    await client.balances()
    assert client.budget().weight_1m.used > 2370
    read = asyncio.create_task(client.open_orders())
    await asyncio.sleep(0.1)
    with takes(0, 0.01):
        await client.place(bid())
    assert (len(await read), sim.stats.throttled) == (1, 0)


async def test_too_many_orders_pauses_orders_only(sim, client):
    resting = await client.place(bid())
    sim.spend(orders=299)
    placing = asyncio.create_task(client.place(bid()))
    await until(lambda: client.budget().orders_paused_for)
    with takes(0, 0.01):
        await client.cancel("BTCUSDT", order_id=resting.order_id)
    assert ((await placing).status, sim.stats.throttled) == ("NEW", 1)


async def test_a_ban_silences_every_client_and_all_background_traffic(sim, connect, make_governor):
    governor = make_governor()
    first, second = await connect(governor=governor), await connect(governor=governor, market="coinm")
    sim.ban(200)
    with pytest.raises(bo.Banned) as caught:
        await first.place(bid())
    assert caught.value.retry_after == pytest.approx(200, abs=1)
    with pytest.raises(BudgetTimeout, match="paused .* 418"):
        await second.cancel("BTCUSD_PERP", order_id=1)
    with takes(199, 202):
        await first.place(bid(), max_wait=300)
    assert sim.stats.banned == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.thorough
async def test_a_mixed_load_with_cancelled_callers_earns_no_429(sim, connect, seed):
    chance = random.Random(seed)
    sim.set_latency((0.0, 0.4))
    sim.limits.orders_10s, sim.limits.orders_1m, sim.limits.weight_1m = 60, 240, 300
    sim.limits.batch_minute_cost = chance.choice([1, 5])
    client = await connect()
    calls = [
        lambda: client.place(fleeting()),
        lambda: client.place_batch([fleeting()] * chance.randint(1, 5)),
        lambda: client.place_many([fleeting()] * chance.randint(1, 12)),
        client.balances,
    ]
    tasks = []
    for _ in range(600):
        tasks.append(asyncio.create_task(chance.choice(calls)()))
        await asyncio.sleep(chance.expovariate(5))
        if chance.random() < 0.3:
            chance.choice(tasks[-40:]).cancel()
    await end(tasks)
    await client.orphans()
    assert sim.stats.throttled == 0
    assert sim.stats.accepted > 300


@pytest.mark.parametrize("rate", [25, 29])
@pytest.mark.thorough
async def test_a_steady_flow_beyond_what_singles_allow_never_waits_long(sim, client, rate):
    sim.set_latency(LATENCY)
    began, calls = now(), []
    for number in range(rate * 65):
        await asyncio.sleep(began + number / rate - now())
        calls.append(client.submit(fleeting()))
    waits = sorted([(await it.accepted()).queue_time for it in calls])
    assert (waits[int(0.99 * len(waits))] < 0.3, sim.stats.throttled) == (True, 0), waits[-30:]
    await asyncio.sleep(1)
    assert (await client.place(fleeting())).queue_time < 0.001


@pytest.mark.thorough
async def test_cancels_never_wait_for_weight_that_entries_have_spent(sim, connect):
    sim.set_latency(LATENCY)
    sim.limits.weight_1m, symbols, waits = 1200, [f"S{number}USDT" for number in range(25)], []
    for symbol in symbols:
        sim.list_symbol(symbol, price=100)
    client = await connect()

    async def cancel_and_replace(symbol):
        while True:
            ack = await client.place(bid(99, 1, symbol))
            await asyncio.sleep(0.2)
            waits.append((await client.cancel(symbol, order_id=ack.order_id)).queue_time)

    tasks = [asyncio.create_task(cancel_and_replace(it)) for it in symbols * 2]
    await asyncio.sleep(58)
    await end(tasks)
    assert (max(waits) < 0.1, len(waits) > 800, sim.stats.throttled) == (True, True, 0), (
        max(waits),
        len(waits),
    )


async def test_an_order_that_could_not_be_cancelled_waits_for_weight(sim, client):
    sim.spend(weight=2395 - client.budget().weight_1m.used)
    await client.balances()
    with pytest.raises(BudgetTimeout, match="could not cancel it"):
        await client.place(bid(), max_wait=1)
    await client.place(buy(), max_wait=0)


async def test_a_symbols_cancels_are_merged_when_weight_is_short(sim, client):
    acks = await client.place_many([bid()] * 30)
    sim.spend(weight=1500)
    await client.balances()
    await asyncio.gather(*(client.cancel("BTCUSDT", order_id=it.order_id) for it in acks))
    assert (len(sim.requests("DELETE")), sim.open_orders()) == (3, [])


@pytest.mark.parametrize("other", ["symbol", "client"])
@pytest.mark.sampled
async def test_a_long_queue_starves_no_other_symbol_or_client(sim, connect, make_governor, other):
    governor = make_governor()
    busy = await connect(governor=governor)
    quiet = busy if other == "symbol" else await connect(governor=governor)
    backlog = asyncio.create_task(busy.place_many([fleeting()] * 3000, max_wait=300))
    await asyncio.sleep(1)
    with takes(8, 9.1):
        await quiet.place(bid(2900, 1, "ETHUSDT") if other == "symbol" else bid(), max_wait=10)
    await end([backlog])


@pytest.mark.sampled
async def test_a_program_that_restarts_in_a_loop_earns_no_429(sim, connect, make_governor):
    for _ in range(10):
        client = await connect(governor=make_governor())
        tasks = saturate(client, tasks=8)
        await asyncio.sleep(1.9)
        await end(tasks)
        await client.close()
    assert sim.stats.throttled == 0


async def test_an_unspent_minute_makes_no_order_wait_whatever_the_limits(sim, connect):
    sim.limits.orders_10s = sim.limits.orders_1m = 10**6
    client = await connect()
    with takes(0, 0.05):
        for _ in range(10):
            await client.place(fleeting())
