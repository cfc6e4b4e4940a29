"""Each guarantee where two kinds of work meet. `model/desks.py` mixes them all."""

import asyncio
import contextlib
import itertools
from decimal import Decimal

import pytest
from fake_time import now
from helpers import at_second, bid, buy, end, fleeting, saturate, sell, takes, until

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import Fault

pytestmark = pytest.mark.parametrize(
    ("transport", "store"), [("websocket", "memory"), ("websocket", "redis")]
)


def listed(sim, count):
    sim.set_latency((0.02, 0.03))
    sim.set_balance("USDT", 10**10)
    names = [f"S{number}USDT" for number in range(count)]
    for name in names:
        sim.list_symbol(name, price=60000, tick="0.1", step="0.001")
    return names


def ask(price=62000, symbol="BTCUSDT", **options):
    return Order.limit(symbol, "SELL", quantity="0.01", price=price, **options)


@contextlib.asynccontextmanager
async def running(*work):
    tasks = [asyncio.ensure_future(it) for it in work]
    try:
        yield
        assert not [it.result() for it in tasks if it.done()]
    finally:
        await end(tasks)


async def poll(client):
    while True:
        await asyncio.gather(*(client.request("GET", "/fapi/v1/openOrders", weight=40) for _ in range(5)))


async def keep_quoting(client, symbol, every, ladder=lambda n: [bid(58000 + n % 500)]):
    for number in itertools.count():
        client.submit_quotes(symbol, ladder(number))
        await asyncio.sleep(every)


async def slowest(call, count, every):
    waits = []
    for number in range(count):
        began = now()
        await call(number)
        waits.append(now() - began)
        await asyncio.sleep(began + every - now())
    return max(waits)


async def leave_weight(client, sim, weight):
    """Another program spends all the rest."""
    await client.balances()
    sim.spend(weight=2400 - weight - 5 - client.budget().weight_1m.used)
    await client.balances()


@pytest.mark.parametrize("how", ["cancel_all", "cancel_many", "flatten"])
async def test_what_is_let_in_on_the_last_weight_can_be_pulled(sim, connect, how):
    names, client = listed(sim, 50), await connect()
    await leave_weight(client, sim, 30)
    handles = [client.submit(bid(symbol=it), max_wait=0.5) for it in names]
    await asyncio.sleep(1)
    rested = [it.info for it in handles if it.info]
    assert 0 < len(rested) < 50
    calls = {
        "cancel_all": lambda: [client.cancel_all(it) for it in names],
        "cancel_many": lambda: [client.cancel_many(it.symbol, order_ids=[it.order_id]) for it in rested],
        "flatten": lambda: [client.flatten()],
    }
    pulling = [asyncio.create_task(it) for it in calls[how]()]
    await until(lambda: not sim.open_orders(), 0.5)
    await end(pulling)
    assert sim.stats.throttled == 0


async def test_an_order_that_a_sweep_overtakes_keeps_the_weight_to_be_cancelled(sim, connect):
    names, client = listed(sim, 5), await connect()
    await asyncio.gather(*(client.place(bid(symbol=it)) for it in names))
    sim.inject(Fault.LATE, seconds=0.4, times=5)
    for name in names:
        client.submit(bid(symbol=name))
        await asyncio.sleep(0.02)
    await leave_weight(client, sim, 60)
    waiting = [asyncio.create_task(client.cancel_all(it)) for it in (*names, *["BTCUSDT"] * 100)]
    await asyncio.sleep(2)
    await end(waiting)
    assert (sim.open_orders(), sim.stats.throttled) == ([], 0)


@pytest.mark.parametrize(
    ("call", "resting", "coming", "their_fault", "cancels_fault"),
    [
        ("cancel", 0, 1, Fault.LATE, None),
        ("cancel", 1, 0, None, Fault.DROP_BEFORE),
        ("cancel_all", 0, 11, Fault.LATE, None),
        ("cancel_all", 0, 3, Fault.UNKNOWN_LATE, None),
        ("cancel_all", 20, 1, Fault.LATE, Fault.SLOW_AFTER),
    ],
)
async def test_a_cancel_that_misses_has_the_weight_to_try_again(
    sim, connect, call, resting, coming, their_fault, cancels_fault
):
    client = await connect()
    await client.place(fleeting())
    handles = [client.submit(bid()) for _ in range(resting)]
    await asyncio.sleep(1)
    for _ in range(coming):
        sim.inject(their_fault, seconds=0.3 if call == "cancel" else 2)
        handles.append(client.submit(bid()))
        await asyncio.sleep(0.02)
    await leave_weight(client, sim, 100)
    waiting = [asyncio.create_task(client.cancel_all("ETHUSDT")) for _ in range(100)]
    await asyncio.sleep(0.1)
    if cancels_fault:
        sim.inject(cancels_fault, seconds=3, method="DELETE")
    waiting.append(
        asyncio.create_task(handles[0].cancel() if call == "cancel" else client.cancel_all("BTCUSDT"))
    )
    await asyncio.sleep(8)
    assert client.budget().queued
    await end(waiting)
    assert (len(sim.orders()), sim.open_orders(), sim.stats.throttled) == (1 + resting + coming, [], 0)


async def test_what_a_lost_cancel_took_of_other_orders_deposits_is_made_good(sim, connect):
    client = await connect()
    ids = [it.order_id for it in await client.place_many([bid()] * 10)]
    sim.inject(Fault.UNKNOWN_BEFORE, times=5, method="DELETE")
    await client.cancel_many("BTCUSDT", order_ids=ids[:5])
    await at_second(sim, 0.5)
    await leave_weight(client, sim, 100)
    waiting = [asyncio.create_task(client.cancel_all("ETHUSDT")) for _ in range(100)]
    await asyncio.sleep(0.1)
    with takes(0, 0.5):
        for order_id in ids[5:]:
            await client.cancel("BTCUSDT", order_id=order_id)
    await end(waiting)
    assert (sim.open_orders(), sim.stats.throttled) == ([], 0)


@pytest.mark.parametrize("loop_cancels_by", ["id", "sweep"])
@pytest.mark.sampled
async def test_no_other_exit_spends_what_is_kept_for_a_book(sim, connect, loop_cancels_by):
    names, client = listed(sim, 10), await connect()
    await client.place(buy(1))
    await asyncio.gather(*(client.requote(it, [bid(symbol=it), ask(symbol=it)]) for it in names))
    await leave_weight(client, sim, 120)

    async def chase():
        while True:
            ack = await client.place(ask(reduce_only=True))
            by_id = loop_cancels_by == "id"
            await (client.cancel("BTCUSDT", order_id=ack.order_id) if by_id else client.cancel_all("BTCUSDT"))

    async with running(chase()):
        await asyncio.sleep(15)
        with takes(0, 0.1):
            await asyncio.gather(*(client.requote(it, []) for it in names))
    assert ({it.symbol for it in sim.open_orders()} <= {"BTCUSDT"}, sim.stats.throttled) == (True, 0)


async def test_a_stop_needs_no_weight_and_is_covered_once_there_is_some(sim, client):
    await client.place(buy())
    sim.spend(weight=2395 - client.budget().weight_1m.used)
    await client.balances()
    with takes(0, 0.01):
        await client.place(
            Order.stop_market("BTCUSDT", "SELL", quantity="0.01", trigger_price=50000, reduce_only=True)
        )
    assert client.budget().weight_1m.reserve == 40
    await at_second(sim, 0.5)
    await asyncio.sleep(1)
    assert client.budget().weight_1m.reserve == 40 + 1 + 1  # to cancel the stop, and to sweep its book


async def test_deposits_come_back_however_orders_end(sim, client):
    async with client.tracker():
        await client.place_many(
            [bid(59900), bid(), bid(), bid(61000), bid(61000, time_in_force="GTX"), fleeting()]
        )
        await asyncio.sleep(0.1)
        assert client.budget().weight_1m.reserve == 40 + 3 + 3
        sim.set_price("BTCUSDT", 59900)
        await client.cancel("BTCUSDT", order_id=sim.open_orders()[0].order_id)
        sim.expire_order(sim.open_orders()[0].order_id)
        await asyncio.sleep(0.1)
    assert client.budget().weight_1m.reserve == 40


async def test_orders_rest_on_no_more_symbols_than_could_be_swept(sim, connect, make_governor):
    names, client = listed(sim, 60), await connect(governor=make_governor(limits=bo.Limits(weight_1m=60)))
    for name in names:
        try:
            await client.place(bid(symbol=name), max_wait=200)
        except bo.BudgetTimeout as error:
            assert "could not cancel them on one more" in str(error)
            break
    assert 30 <= len(sim.open_orders()) <= 45
    await client.place(buy(symbol=names[-1]))


async def test_a_market_order_does_not_wait_behind_one_that_lacks_weight(sim, connect):
    names, client = listed(sim, 15), await connect()
    await leave_weight(client, sim, 10)
    waiting = [client.submit(bid(symbol=it)) for it in names]
    await asyncio.sleep(0.5)
    with takes(0, 0.1):
        await client.place(buy())
    assert waiting[-1].info is None


@pytest.mark.parametrize(("share", "every"), [(0.1, 1.5), (1, 1 / 6)])
@pytest.mark.sampled
async def test_hedges_are_prompt_beside_quotes_that_want_everything(
    sim, connect, make_governor, share, every
):
    listed(sim, 0)
    client = await connect(governor=make_governor(share=share), auto_batch=False)
    await at_second(sim, 40 if share == 1 else 2)
    async with running(keep_quoting(client, "BTCUSDT", 0.1, lambda n: [bid(58000 + n), ask(62000 + n)])):
        assert (
            await slowest(lambda _: client.place(buy()), int((22 if share == 1 else 60) / every), every) < 2
        )


@pytest.mark.parametrize("terms", [{}, {"reduce_only": True}])
@pytest.mark.thorough
async def test_a_quote_is_prompt_beside_a_flood_also_after_a_quiet_spell(sim, connect, store, terms):
    listed(sim, 0)
    quoter = await connect()
    flooder = quoter if store == "memory" else await connect()
    await quoter.place(buy(1))
    await quoter.requote("BTCUSDT", [ask(**terms)])
    await asyncio.sleep(130)
    async with running(*saturate(flooder, tasks=20)):
        await asyncio.sleep(1)
        assert await slowest(lambda n: quoter.requote("BTCUSDT", [ask(62001 + n, **terms)]), 24, 0.5) < 0.5


@pytest.mark.sampled
async def test_closing_quotes_are_paced_and_leave_exits_their_floor(sim, connect):
    [name], client = listed(sim, 1), await connect()
    await client.place_many([buy(5), buy(5, name)])

    def ladder(number):
        return [ask(62000 + number + 100 * it, name, reduce_only=True) for it in range(1 + number % 4)]

    async with running(keep_quoting(client, name, 0.04, ladder)):
        assert await slowest(lambda _: client.place(sell(reduce_only=True)), 24, 0.5) < 0.1


@pytest.mark.sampled
async def test_a_flood_that_outlasts_a_window_leaves_a_trickle_for_other_symbols(sim, client):
    listed(sim, 0)
    async with running(*saturate(client, tasks=20)):
        await at_second(sim, 10.5)
        assert await slowest(lambda _: client.place(buy(1, "ETHUSDT")), 6, 1) < 2
        await at_second(sim, 19.9)
    assert sim.stats.accepted == 2 * 295


@pytest.mark.thorough
@pytest.mark.parametrize("beside", ["a quote", "a poller"])
async def test_a_mix_with_a_flood_in_it_gets_1600_writes(sim, client, beside):
    listed(sim, 0)
    await at_second(sim, 55)
    other = keep_quoting(client, "BTCUSDT", 0.05) if beside == "a quote" else poll(client)
    async with running(other, *saturate(client, tasks=30)):
        await at_second(sim, 0)
        before = sim.stats.accepted + sim.stats.modified
        await asyncio.sleep(59.99)
    assert (sim.stats.accepted + sim.stats.modified - before >= 1600, sim.stats.throttled) == (True, 0)


async def test_a_poller_alone_is_lent_the_other_floors(sim, client):
    async with running(poll(client)):
        await at_second(sim, 59.9)
        assert client.budget().weight_1m.used > 2300


async def test_a_refusal_says_that_the_rest_is_kept(sim, client):
    await client.requote("BTCUSDT", [bid()])
    results = await client.place_many([fleeting()] * 250, max_wait=0.1)
    assert "kept for other work" in str(results[-1])


@pytest.mark.parametrize("share", [1, 0.1])
@pytest.mark.sampled
async def test_quiet_books_share_their_checks(sim, connect, make_governor, share):
    names, client = listed(sim, 20), await connect(governor=make_governor(share=share))
    async with contextlib.AsyncExitStack() as stack:
        books = [await stack.enter_async_context(client.order_book(it)) for it in names]
        await at_second(sim, 0.1)
        await at_second(sim, 59.9)
        assert all(it.synced for it in books)
        assert client.budget().weight_1m.used < min(120, 480 * share)
        sim.mute_streams()
        sim.set_price(names[7], 60100)
        await until(lambda: not books[7].synced, 8 / share)


@pytest.mark.parametrize("market", ["usdm", "coinm"])
@pytest.mark.parametrize("named", [True, False])
@pytest.mark.sampled
async def test_a_tracker_of_many_symbols_mends_a_gap_with_few_reads(sim, connect, market, named):
    names = [f"S{number}USD{'T' if market == 'usdm' else '_PERP'}" for number in range(300)]
    sim.set_latency((0.02, 0.03))
    for number, name in enumerate(names):
        sim.list_symbol(name, price=100, contract_size=None if market == "usdm" else 10)
        sim.set_balance(f"S{number}", 10**6)
    client, other = await connect(market=market), await connect(market=market)
    await other.place(bid(99, 2, names[1]))
    async with client.tracker(names if named else None) as tracker:
        await at_second(sim, 0.5)
        sim.cut_sockets(api=False, silently=True)
        sim.set_price(names[1], 99)
        await other.place(buy(1, names[2]))
        await other.place(sell(1, names[2]))  # which leaves no position to point to it
        sim.cut_sockets(api=False)
        await asyncio.sleep(0.1)
        with takes(0, 2):
            await tracker.wait_synced()
        assert [it.id for it in tracker.fills()] == [it.trade_id for it in sim.trades()]
        assert (len(sim.trades()), tracker.position(names[1]), tracker.open_orders()) == (3, Decimal(2), [])
        await asyncio.sleep(15)
        assert client.budget().weight_1m.used < 300


async def test_inherited_quotes_move_while_recover_reads_history(sim, connect):
    names, first = listed(sim, 100), await connect(name="maker")
    await asyncio.gather(*(first.requote(it, [bid(symbol=it)]) for it in names))
    await first.close()
    client = await connect(name="maker")
    recovering = asyncio.create_task(client.recover())
    await asyncio.sleep(0.1)
    with takes(6, 7.5):
        report = await client.requote(names[-1], [bid(57000, symbol=names[-1])])
    assert (len(report.modified), recovering.done()) == (1, False)
    assert len(await recovering) == 100
