import asyncio
import random
from decimal import Decimal

import pytest
from helpers import at_second, bid, buy, end, fleeting, takes, until, writes

import binance_orders as bo
from binance_orders import Order
from binance_orders._bench.strategy import RISK, make_market
from binance_orders._trading.quotes import plan
from binance_orders.sim import Fault


def ladder(*prices, quantity="0.01", **options):
    """Negative prices are asks."""
    return [
        Order.limit("BTCUSDT", "BUY" if it > 0 else "SELL", quantity=quantity, price=abs(it), **options)
        for it in prices
    ]


def resting(sim):
    return sorted(it.price if it.side == "BUY" else -it.price for it in sim.open_orders())


def counts(report):
    assert not report.errors
    return [len(it) for it in (report.kept, report.modified, report.placed, report.cancelled)]


async def another_program_spends_the_window(client, sim):
    sim.spend(orders=295 - client.budget().orders_10s.used - 1)
    await client.place(fleeting())


async def test_it_spends_the_fewest_tokens_and_touches_only_its_own(client, sim):
    await client.place(bid(50000))
    for prices, expected in (
        ((59900, 59800, -60100), [0, 0, 3, 0]),
        ((59900, 59800, -60100), [3, 0, 0, 0]),
        ((59800, 59700, -60100, -60200), [2, 1, 1, 0]),
        ((59750, 59750), [0, 2, 0, 2]),
        ((), [0, 0, 0, 2]),
    ):
        assert counts(await client.requote("btcusdt", ladder(*prices))) == expected
        assert resting(sim) == sorted([50000, *prices])
    assert client.budget().orders_10s.used == 1 + 3 + 2 + 2


async def test_what_a_modification_cannot_change_is_replaced(client):
    await client.requote("BTCUSDT", ladder(59900))
    assert counts(await client.requote("BTCUSDT", ladder(59900, time_in_force="GTX"))) == [0, 0, 1, 1]


async def test_cancelling_the_first_call_does_not_strand_the_second(client, sim):
    sim.set_latency(0.1)
    first, second = (asyncio.create_task(client.requote("BTCUSDT", ladder(it))) for it in (59900, 59800))
    await asyncio.sleep(0.05)
    await end([first])
    assert (counts(await second), resting(sim)) == ([0, 0, 1, 0], [59800])


@pytest.mark.parametrize("delay", [0, 0.05, 0.22])
async def test_cancel_all_also_stops_a_ladder_under_way(client, sim, delay):
    sim.set_latency(0.1)
    quoting = asyncio.create_task(client.requote("BTCUSDT", ladder(59900, 59800)))
    await asyncio.sleep(delay)
    await client.cancel_all("BTCUSDT")
    assert ((await quoting).superseded, resting(sim)) == (True, [])


async def test_fills_are_made_good(client, sim):
    await client.requote("BTCUSDT", ladder(59900, 59800, quantity=1))
    sim.set_price("BTCUSDT", 59800, volume="1.25")
    sim.set_price("BTCUSDT", 60000)
    await asyncio.sleep(0.01)
    assert counts(await client.requote("BTCUSDT", ladder(59900, 59800, quantity=1))) == [0, 1, 1, 0]
    assert [it.quantity - it.executed_qty for it in sim.open_orders()] == [1, 1]


@pytest.mark.parametrize("how", ["gap", "cancel_all", "cancel"])
async def test_quotes_that_ended_unseen_are_placed_again(client, sim, how):
    [ack] = (await client.requote("BTCUSDT", ladder(59900))).placed
    sim.cut_sockets(api=False, silently=True)
    if how == "gap":
        sim.set_price("BTCUSDT", 59900)
        sim.set_price("BTCUSDT", 60000)
        await asyncio.sleep(20)
    else:
        await (
            client.cancel_all("BTCUSDT")
            if how == "cancel_all"
            else client.cancel("BTCUSDT", order_id=ack.order_id)
        )
    await client.requote("BTCUSDT", ladder(59900))
    assert resting(sim) == [59900]


async def test_a_newer_ladder_replaces_one_that_waits(client, sim):
    await client.requote("BTCUSDT", ladder(59900))
    await another_program_spends_the_window(client, sim)
    before, calls = len(writes(sim)), []
    for step in range(50):
        calls.append(asyncio.create_task(client.requote("BTCUSDT", ladder(59000 + step, -61000 - step))))
        await asyncio.sleep(0.01)
        assert client.budget().queued == 2
    assert [it.superseded for it in await asyncio.gather(*calls)] == [True] * 49 + [False]
    assert (resting(sim), len(writes(sim)) - before) == ([-61049, 59049], 2)


async def test_a_quote_that_cannot_be_moved_in_time_is_pulled(client, sim):
    await client.requote("BTCUSDT", ladder(59900, -60100))
    await another_program_spends_the_window(client, sim)
    with takes(0, 0.01):
        report = await client.requote("BTCUSDT", ladder(59800, -60100), max_wait=0.25)
    assert ([type(it) for it in report.errors], resting(sim)) == ([bo.BudgetTimeout], [-60100])


async def test_one_hung_quote_does_not_hold_up_the_others(client, sim):
    await client.requote("BTCUSDT", ladder(59900, -60100))
    sim.inject(Fault.SLOW_AFTER, seconds=3)
    calls = [asyncio.create_task(client.requote("BTCUSDT", ladder(59800, -60100)))]
    await asyncio.sleep(0.1)
    calls.append(asyncio.create_task(client.requote("BTCUSDT", ladder(59700, -60200))))
    await asyncio.sleep(0.1)
    assert resting(sim) == [-60200, 59800]
    await asyncio.gather(*calls)
    assert resting(sim) == [-60200, 59700]


@pytest.mark.parametrize("caller", ["submits", "gives up"])
@pytest.mark.parametrize("round_trip", [0.1, 0.01])
async def test_a_quote_whose_moves_fail_goes_though_no_ladder_lasts_to_see_that(
    client, sim, round_trip, caller
):
    await client.requote("BTCUSDT", ladder(59900))
    sim.set_latency(round_trip)
    sim.inject(Fault.UNAVAILABLE, times=1000, method="PUT")
    for price in range(59800, 59770, -1):
        if caller == "submits":
            client.submit_quotes("BTCUSDT", ladder(price))
            await asyncio.sleep(0.02)
        else:
            call = asyncio.create_task(client.requote("BTCUSDT", ladder(price)))
            await asyncio.sleep(0.02)
            await end([call])
            await asyncio.sleep(0.1)
    assert 59900 not in resting(sim)


async def test_no_level_is_sent_through_a_quote_that_could_not_be_cancelled(client, sim):
    await client.requote("BTCUSDT", ladder(-60100))
    sim.inject(Fault.REGION, times=10, method="DELETE")
    report = await client.requote("BTCUSDT", ladder(60100, 59900))
    assert (resting(sim), sim.trades()) == ([-60100, 59900], [])
    assert {type(it) for it in report.errors} == {bo.RegionBlocked, bo.Withdrawn}


async def test_a_move_cannot_reach_another_order_that_took_the_quotes_id(client, connect, sim):
    [quote] = (await client.requote("BTCUSDT", ladder(59900))).placed
    sim.delay_streams(5)
    other = await connect()
    await other.cancel("BTCUSDT", order_id=quote.order_id)
    await other.place(bid(50000, client_order_id=quote.client_order_id))
    await client.requote("BTCUSDT", ladder(59800))
    assert resting(sim) == [50000, 59800]


async def test_the_side_in_the_way_moves_first(client, sim):
    await client.requote("BTCUSDT", ladder(59900, -60000))
    sim.set_latency((0.01, 0.2))
    await client.requote("BTCUSDT", ladder(60000, -60100))
    assert resting(sim) == [-60100, 60000]


@pytest.mark.parametrize(
    "order", [buy(), fleeting(), bid(2900, 1, "ETHUSDT"), bid("59000.05"), bid(client_order_id="x")]
)
async def test_a_bad_ladder_changes_nothing(client, sim, order):
    await client.requote("BTCUSDT", ladder(59900))
    with pytest.raises(bo.InvalidOrder):
        await client.requote("BTCUSDT", [bid(), order])
    assert resting(sim) == [59900]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled
async def test_overlapping_and_cancelled_ladders_under_faults_end_at_the_last(connect, sim, seed):
    chance, client = random.Random(seed), await connect(timeout=1, resolve_timeout=1)
    await client.requote("BTCUSDT", [])
    sim.set_latency((0.005, 0.1))
    sim.chaos(0.05)
    calls = []
    for _ in range(300):
        prices = chance.sample(
            [59900, 59950, 59990, 59995, -60005, -60010, -60050, -60100], chance.randint(0, 6)
        )
        calls.append(asyncio.create_task(client.requote("BTCUSDT", ladder(*prices), max_wait=0.5)))
        sim.set_price("BTCUSDT", chance.gauss(60000, 4), volume="0.004")
        await asyncio.sleep(chance.expovariate(15))
        if chance.random() < 0.1:
            calls[-1].cancel()
    await end(calls)
    sim.chaos(0)
    sim.set_price("BTCUSDT", 60000)
    await asyncio.sleep(40)
    await client.requote("BTCUSDT", ladder(59900, -60100))
    assert (resting(sim), sim.stats.throttled) == ([-60100, 59900], 0)
    await client.requote("BTCUSDT", [])
    await client.requote("BTCUSDT", [])
    assert client._lasting.ladders["BTCUSDT"] == []


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.thorough
async def test_the_example_market_maker(connect, sim, killed):
    client = await connect(risk=RISK)

    async def quote():
        async with make_market(client, ["BTCUSDT"]):
            await asyncio.sleep(30)

    sim.set_latency((0.02, 0.03))
    await at_second(sim, 52)
    tasks = [
        asyncio.create_task(it) for it in (quote(), sim.walk("BTCUSDT", ticks_per_second=30, volatility=2e-4))
    ]
    await until(lambda: sim.stats.modified > 150)
    sim.delay_streams(3)
    await asyncio.sleep(3.5)
    assert not sim.open_orders()
    sim.delay_streams(0)
    await until(sim.open_orders)
    if killed:  # from here on, nothing that it sends arrives
        await until(sim.open_orders)
        sim.chaos(1, [Fault.HANG_BEFORE])
        await asyncio.sleep(10)
        assert not sim.open_orders()
        sim.chaos(0)
    await tasks[0]
    await end(tasks)
    assert (sim.open_orders(), sim.stats.throttled) == ([], 0)
    assert abs(sim.position("BTCUSDT")) <= Decimal("0.03")


@pytest.mark.parametrize("fault", [Fault.UNKNOWN_BEFORE, Fault.HANG_BEFORE, Fault.UNKNOWN_LATE])
@pytest.mark.parametrize("wanted", [(), (58000,)])
async def test_a_quote_whose_move_is_in_doubt_is_pulled_or_replaced_without_waiting(
    client, sim, fault, wanted
):
    await client.requote("BTCUSDT", ladder(59900))
    sim.inject(fault, seconds=3)
    moving = asyncio.create_task(client.requote("BTCUSDT", ladder(59000)))
    await asyncio.sleep(0.1)
    with takes(0, 1 if wanted else 0.01):
        await client.requote("BTCUSDT", ladder(*wanted))
    assert (await moving).modified == []
    await asyncio.sleep(10)
    assert resting(sim) == list(wanted)


async def test_a_late_event_does_not_confirm_a_move_that_never_ran(client, sim):
    await client.requote("BTCUSDT", [])
    sim.delay_streams(0.08)
    for price in (59000, 59900):
        await client.requote("BTCUSDT", ladder(price))
    sim.inject(Fault.UNKNOWN_BEFORE)
    assert (counts(await client.requote("BTCUSDT", ladder(59000))), resting(sim)) == ([0, 0, 1, 1], [59000])


async def test_a_quote_that_may_still_arrive_is_not_doubled(connect, sim):
    client = await connect(resolve_timeout=0)
    sim.inject(Fault.UNKNOWN_LATE, seconds=3)
    assert [type(it) for it in (await client.requote("BTCUSDT", ladder(59900))).errors] == [bo.OutcomeUnknown]
    await client.requote("BTCUSDT", ladder(59900))
    await asyncio.sleep(10)
    assert [it.status for it in sim.orders()] == ["CANCELED", "NEW"]


async def test_quotes_are_remembered_when_the_client_is_opened_again(client, sim):
    await client.requote("BTCUSDT", ladder(59900, 59800))
    await client.close()
    sim.set_price("BTCUSDT", 59900)
    sim.set_price("BTCUSDT", 60000)
    await client.open()
    assert counts(await client.requote("BTCUSDT", ladder(59900, 59800))) == [1, 0, 1, 0]
    await client.close()
    await client.open()
    assert (counts(await client.requote("BTCUSDT", [])), resting(sim)) == ([0, 0, 0, 2], [])


@pytest.mark.parametrize("by", ["the caller", "the exchange"])
async def test_a_quote_changed_from_outside_is_seen_as_it_is(client, sim, by):
    [quote] = (await client.requote("BTCUSDT", ladder(59000, quantity=1))).placed
    if by == "the caller":
        await client.modify("BTCUSDT", "BUY", quantity="0.4", price=59000, order_id=quote.order_id)
    else:
        sim.amend_order(quote.order_id, quantity="0.4")
    await asyncio.sleep(0.01)
    [kept] = (await client.requote("BTCUSDT", ladder(59000, quantity="0.4"))).kept
    assert kept.orig_qty == Decimal("0.4")
    assert counts(await client.requote("BTCUSDT", ladder(59000, quantity=1))) == [0, 1, 0, 0]


async def test_an_exit_below_the_least_notional_is_moved(client, sim):
    await client.place(buy("0.01", "ETHUSDT"))
    for price in (3100, 3090):
        order = Order.limit("ETHUSDT", "SELL", quantity="0.005", price=price, reduce_only=True)
        report = await client.requote("ETHUSDT", [order])
    assert (counts(report), resting(sim)) == ([0, 1, 0, 0], [-3090])


async def test_what_a_cancelled_call_had_sent_reaches_the_orphans(client, sim):
    await client.requote("BTCUSDT", ladder(-60500))
    sim.set_latency(0.2)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(client.requote("BTCUSDT", ladder(60100)), 0.05)
    await asyncio.sleep(1)
    assert sorted(it.status for it in await client.orphans()) == ["CANCELED", "NEW"]


async def test_a_placement_that_hangs_does_not_hold_the_call_up(client, sim):
    await client.requote("BTCUSDT", [])
    sim.inject(Fault.HANG_BEFORE)
    with takes(1, 1.1):
        report = await client.requote("BTCUSDT", ladder(59900), max_wait=0.25)
    assert [type(it) for it in report.errors] == [bo.OutcomeUnknown]
    await client.requote("BTCUSDT", ladder(59900))
    assert resting(sim) == [59900]


@pytest.mark.sampled
async def test_ladders_that_change_depth_cancel_each_quote_once(client, sim):
    chance = random.Random(1)
    sim.set_latency((0.02, 0.03))
    for number in range(300):
        client.submit_quotes(
            "BTCUSDT", ladder(*(59000 + number - 50 * it for it in range(chance.randint(0, 3))))
        )
        await asyncio.sleep(chance.expovariate(20))
    assert (sim.stats.cancelled > 100, sim.stats.refusals[-2011]) == (True, 0)


@pytest.mark.parametrize("awaited", [True, False])
@pytest.mark.parametrize("change", ["fill", "part", "cancel", "cancel_all", "modify"])
async def test_an_unchanged_ladder_is_planned_again_only_once_its_quotes_have_changed(
    client, sim, monkeypatch, awaited, change
):
    async def repeat():
        if awaited:
            return await client.requote("BTCUSDT", ladder(59900, 59800, quantity=1))
        client.submit_quotes("BTCUSDT", ladder(59900, 59800, quantity=1))
        await asyncio.sleep(0.1)

    await repeat()
    await asyncio.sleep(0.1)
    with monkeypatch.context() as patch:
        patch.delattr(plan, "assign")
        report = await repeat()
        assert report is None or counts(report) == [2, 0, 0, 0]
    best = max(sim.open_orders(), key=lambda it: it.price).order_id
    if change in ("fill", "part"):
        sim.set_price("BTCUSDT", 59900, volume=1 if change == "fill" else "0.5")
        sim.set_price("BTCUSDT", 60000)
        await asyncio.sleep(0.01)
    elif change == "modify":
        await client.modify("BTCUSDT", "BUY", quantity=1, price=59000, order_id=best)
    else:
        await (
            client.cancel("BTCUSDT", order_id=best) if change == "cancel" else client.cancel_all("BTCUSDT")
        )
    await repeat()
    assert (resting(sim), {it.quantity - it.executed_qty for it in sim.open_orders()}) == (
        [59800, 59900],
        {1},
    )


async def test_a_level_that_failed_is_tried_again_by_the_same_ladder(client, sim):
    wanted = ladder(60100, time_in_force="GTX")
    assert [type(it) for it in (await client.requote("BTCUSDT", wanted)).errors] == [bo.PostOnlyRejected]
    sim.set_price("BTCUSDT", 61000)
    assert counts(await client.requote("BTCUSDT", wanted)) == [0, 0, 1, 0]


async def test_a_hook_may_give_a_ladder_while_quotes_are_pulled(connect, sim):
    ladders = []

    def on_sent(_):
        if ladders:
            client.submit_quotes("BTCUSDT", ladders.pop())

    client = await connect(hooks=bo.Hooks(sent=on_sent))
    await client.requote("BTCUSDT", [bid(59000), bid(58000)])
    ladders.append([bid(57000)])
    assert not (await client.requote("BTCUSDT", [bid(59000)])).errors
    await until(lambda: [it.price for it in sim.open_orders()] == [57000])


@pytest.mark.parametrize("awaited", [True, False])
async def test_an_empty_ladder_during_recover_pulls_what_that_takes_up(connect, sim, awaited):
    old = await connect(name="bot")
    await old.requote("BTCUSDT", [bid(59000), bid(58000)])
    await old.close()
    client = await connect(name="bot")
    recovering = asyncio.create_task(client.recover("BTCUSDT"))
    await asyncio.sleep(1)
    if awaited:
        assert len((await client.requote("BTCUSDT", [])).cancelled) == 2
    else:
        client.submit_quotes("BTCUSDT", [])
    await recovering
    await until(lambda: not sim.open_orders(), 1)
