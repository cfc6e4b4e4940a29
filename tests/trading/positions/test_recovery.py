import asyncio
import re

import pytest
from helpers import bid, buy, sell, stop, takes, until, writes
from model import kills

import binance_orders as bo
from binance_orders._orders import ids
from binance_orders.sim import Fault

EXITS = {"stop_loss": 58000, "take_profit": 62000}


@pytest.fixture
def transport():
    return "rest"


@pytest.fixture
def restart(connect):
    async def restart(old, **options):
        await old.close(0)
        return await connect(name="bot", **options)

    return restart


@pytest.mark.parametrize("name", ["", "a.b", "a b", "x" * 17, "币", "bot\n", 7])
def test_a_bad_name(name):
    with pytest.raises(bo.ConfigurationError, match="name must be 1 to 16"):
        bo.Client(None, base_url="http://127.0.0.1:1", name=name)


def test_ids_fit_never_repeat_and_keep_their_layout(monkeypatch):
    first, second = ids.Ids("x" * 16), ids.Ids("x" * 16)
    first._orders, first._brackets = iter(range(16**7 - 2, 16**8)), iter(range(16**4 - 1, 16**8))
    made = [
        first.new_bracket().leg(ids.STOP, 255),
        *(it.new(ids.QUOTE) for it in (first, second) for _ in range(4)),
    ]
    assert (len(set(made)), max(map(len, made))) == (9, 36)
    assert all(re.fullmatch(r"[\w.-]+", it) and second.parse(it) for it in made)
    assert ids.Ids("bot").parse("bot.10123456789s1f-2") == ("bot.10123456789", "s", 31, 2)
    assert [ids.Ids("bot").parse(it) for it in ("bot2.10123456789o1", "bot.20123456789o1", "bot")] == [
        None
    ] * 3


@pytest.mark.parametrize("listed", [0, 100])
async def test_every_order_is_found_and_none_of_another_name(connect, restart, sim, listed):
    for number in range(listed):
        sim.list_symbol(f"S{number}USDT", price=1)
    old, other = await connect(name="bot"), await connect(name="bot2")
    await old.place_many([bid(), buy(1, "ETHUSDT"), stop(), bid(client_order_id="chosen")])
    await other.requote("BTCUSDT", [bid(50000)])
    sim.set_price("BTCUSDT", 58000)
    sim.inject(Fault.UNKNOWN_LATE, seconds=4)
    old.submit(bid(57000))
    await asyncio.sleep(0.01)
    client = await restart(old)
    handles = await client.recover()
    names = {it.client_order_id for it in sim.orders() if it.client_order_id.startswith("bot.")}
    assert sorted(it.client_order_id for it in handles) == sorted(names) and len(names) == 4
    assert [len(it.fills) for it in handles] == [1, 1, 1, 0]
    await client.requote("BTCUSDT", [])
    assert (await handles[-1].cancel()).status == "CANCELED"
    assert [it.price for it in sim.open_orders()] == [50000]


async def test_since_covers_an_older_order_that_filled_later(connect, restart, sim):
    old = await connect(name="bot")
    early, _ = await old.place_many([bid(), buy()])
    await asyncio.sleep(100)
    since = int(sim.time() * 1000)
    sim.set_price("BTCUSDT", 59000)
    [handle] = await (await restart(old)).recover("BTCUSDT", since=since)
    assert (handle.info.order_id, (await handle.done()).status) == (early.order_id, "FILLED")


async def test_quotes_are_taken_up_even_by_a_ladder_that_does_not_wait(connect, restart, sim):
    old, ladder = await connect(name="bot"), [bid(it, time_in_force="GTX") for it in (59000, 58900)]
    await old.requote("BTCUSDT", ladder)
    client = await restart(old)
    _, report = await asyncio.gather(client.recover(), client.requote("BTCUSDT", ladder))
    await client.recover()
    assert (len(report.kept), len((await client.requote("BTCUSDT", ladder)).kept), len(writes(sim))) == (
        2,
        2,
        2,
    )


@pytest.mark.parametrize(("meanwhile", "left"), [(60000, 3), (59000, 2), (58000, 0), (62000, 0)])
async def test_a_bracket_is_taken_up_where_it_stands(connect, restart, sim, meanwhile, left):
    old = await connect(name="bot")
    await old.bracket(bid(), **EXITS)
    client = await restart(old)
    sim.set_price("BTCUSDT", meanwhile)
    await client.recover()
    assert (len(sim.open_orders()), len(client.brackets())) == (left, bool(left))
    sim.set_price("BTCUSDT", 58000)
    await until(lambda: not (sim.open_orders() or client.brackets()))
    assert sim.position("BTCUSDT") == 0


async def test_exits_whose_entry_was_never_sent_are_cancelled(connect, restart, sim):
    old = await connect(name="bot")
    sim.inject(Fault.HANG_BEFORE, path="/order", method="POST")
    placing = asyncio.create_task(old.bracket(buy(), **EXITS))
    await asyncio.sleep(1)
    client = await restart(old)
    await asyncio.gather(placing, return_exceptions=True)
    assert len(sim.open_orders()) == 2
    with takes(6, 8):
        await client.recover()
    assert sim.open_orders() == []


@pytest.mark.parametrize("sim_options", [{"stops_need_position": True}])
@pytest.mark.parametrize("volume", [0, "0.004", 1])
async def test_what_filled_before_its_stop_could_be_attached_is_closed(connect, restart, sim, volume):
    old = await connect(name="bot")
    await old.bracket(bid(), **EXITS)
    client = await restart(old)
    sim.set_price("BTCUSDT", 59000, volume=volume)
    await client.recover()
    assert (sim.open_orders(), sim.position("BTCUSDT")) == ([], 0)


async def test_an_ended_bracket_does_not_touch_a_later_position(connect, restart, sim):
    old = await connect(name="bot")
    await old.bracket(buy(), **EXITS)
    await old.flatten()
    await old.place(buy())
    client = await restart(old)
    await client.recover()
    assert (client.brackets(), sim.position("BTCUSDT") > 0) == ([], True)


async def test_it_needs_a_name(client):
    with pytest.raises(bo.ConfigurationError, match="name="):
        await client.recover()


@pytest.mark.real_time
@pytest.mark.thorough
async def test_real_processes_killed_at_random_moments(loop):
    tally = await kills.run(range(3), at_once=3)
    assert tally["kills"] == 3 and tally["orders"] > 0


async def test_a_trade_that_ended_is_not_closed_out_of_a_later_position(connect, restart, sim):
    old = await connect(name="bot")
    first = await old.bracket(buy(1), stop_loss=58000)
    await old.place(sell("0.6", reduce_only=True))
    sim.set_price("BTCUSDT", 58000)
    await first.done()
    await old.place(buy(3))
    new = await restart(old)
    await new.recover()
    await asyncio.sleep(30)
    assert (sim.position("BTCUSDT"), new.brackets()) == (3, [])


@pytest.mark.parametrize(("rejected", "target"), [(False, 62000), (True, None)])
async def test_a_bracket_older_than_since_is_judged_by_all_its_orders(connect, sim, rejected, target):
    old = await connect(name="bot")
    await old.bracket(buy(1), stop_loss=58000, take_profit=target)
    await old.close()
    sim.step_clock(2 * 86_400 * rejected)
    sim.reject_triggers(int(rejected))
    sim.set_price("BTCUSDT", 58000)
    if not rejected:
        sim.step_clock(2 * 86_400)
        await (await connect()).place(buy(3))
    await (await connect(name="bot")).recover()
    assert (sim.position("BTCUSDT"), sim.open_orders()) == (0 if rejected else 3, [])


async def test_among_many_symbols_a_position_points_to_an_old_orders_fill(connect, sim):
    for number in range(70):
        sim.list_symbol(f"S{number}USDT", price=10)
    name = (await (await connect(name="bot")).place(bid())).client_order_id
    sim.step_clock(90_000)
    sim.set_price("BTCUSDT", 59000)
    assert [it.client_order_id for it in await (await connect(name="bot")).recover()] == [name]


@pytest.mark.parametrize("trouble", ["reads lag", "history fails"])
async def test_quotes_are_taken_up_in_spite_of_bad_reads(connect, restart, sim, trouble):
    old = await connect(name="bot", recv_window=1)
    sim.delay_reads(6 * (trouble == "reads lag"))
    await old.requote("BTCUSDT", [bid()])
    sim.inject(Fault.UNAVAILABLE, path="userTrades" if trouble == "history fails" else "none", times=5)
    new = await restart(old, recv_window=1)
    await asyncio.gather(new.recover("BTCUSDT"), return_exceptions=True)
    for price in (59100, 59200):
        await new.requote("BTCUSDT", [bid(price)])
        await asyncio.sleep(15)
    assert [it.price for it in sim.open_orders()] == [59200]


async def test_a_bracket_keeps_what_it_holds_when_another_sells_its_own(connect, sim):
    old = await connect(name="bot")
    await old.bracket(buy(1), stop_loss=58000)
    await old.bracket(buy(1), stop_loss=57000, take_profit=61000)
    await old.close()
    sim.set_price("BTCUSDT", 61000)
    sim.reject_triggers(1)
    sim.set_price("BTCUSDT", 58000)
    assert sim.position("BTCUSDT") == 1
    await (await connect(name="bot")).recover()
    assert (sim.position("BTCUSDT"), sim.open_orders()) == (0, [])


@pytest.mark.parametrize("restarted", [False, True])
async def test_a_fill_after_its_target_fired_on_nothing_is_closed(connect, sim, restarted):
    client = await connect(name="bot")
    await client.bracket(bid(quantity=1), **EXITS)
    if restarted:
        await client.close()
    sim.set_price("BTCUSDT", 62000)
    sim.set_price("BTCUSDT", 59000)
    assert sim.position("BTCUSDT") == 1
    if restarted:
        await (await connect(name="bot")).recover()
    await until(lambda: (sim.position("BTCUSDT"), sim.open_orders()) == (0, []))
