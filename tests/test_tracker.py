import asyncio
import itertools
from decimal import Decimal

import pytest
from helpers import assert_tracker_matches, bid, buy, fleeting, stop, until

import binance_orders as bo
from binance_orders import Order, OrderInfo, Trade
from binance_orders._account.books import Books, key_of
from binance_orders.sim import Fault


def state(status, executed=0, price=10, time=1):
    return OrderInfo(
        1,
        "c",
        "X",
        status,
        price=Decimal(price),
        orig_qty=Decimal(5),
        executed_qty=Decimal(executed),
        update_time=time,
    )


def fill(trade_id, quantity, fee=None, time=1):
    return Trade(trade_id, 1, "X", "BUY", Decimal(10), Decimal(quantity), time, commission=fee)


def test_any_order_of_acknowledgement_lite_trade_and_update_ends_the_same():
    def updates(books):
        yield books.report(state("NEW"), streamed=True)
        yield books.fill(fill(1, 2, fee=1)), books.report(state("PARTIALLY_FILLED", 2), streamed=True)
        yield books.fill(fill(2, 3, fee=1)), books.report(state("FILLED", 5), streamed=True)

    for arrival in set(itertools.permutations("uuulla")):
        books = Books(10)
        sources = {
            "u": updates(books),
            "l": (books.fill(it) for it in (fill(1, 2), fill(2, 3))),
            "a": (books.report(it) for it in [state("NEW")]),
        }
        executed = []
        for source in arrival:
            next(sources[source])
            executed.append((books.order(("X", False, 1)) or state("NEW")).executed_qty)
        assert executed == sorted(executed)
        assert (books.order(("X", False, 1)), books.unended()) == (state("FILLED", 5), [])
        assert [it.commission for it in books.fills.values()] == [1, 1]


def test_a_late_acknowledgement_or_snapshot_does_not_undo_an_amendment():
    books = Books(10)
    asked_at = books.serial
    books.report(state("NEW", price=11), streamed=True)
    books.report(state("NEW"))
    books.report(state("NEW"), snapshot_at=asked_at)
    assert books.order(key_of(state("NEW"))).price == 11


def test_a_forgotten_fill_is_not_counted_again_from_history():
    books = Books(2)
    for number in (1, 2, 3):
        books.fill(fill(number, 1, time=number))
    books.fill(fill(1, 1, time=1), from_history=True)
    assert [it.id for it in books.fills.values()] == [2, 3]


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
        assert (len(tracker.fills()), len(tracker._books._ended), len(tracker._books._filled)) == (10, 10, 10)
