import asyncio
import json
from decimal import Decimal

import pytest
from helpers import bid, buy, sell, spend_the_window, takes, until, writes

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import Fault

EXITS = {"stop_loss": 58000, "take_profit": 62000}
EITHER_READING = pytest.mark.parametrize(
    "sim_options", [{}, {"stops_need_position": True}], ids=["stop first", "position first"]
)
POSITION_FIRST = pytest.mark.parametrize("sim_options", [{"stops_need_position": True}])


def resting(sim):
    return sorted((it.type, it.quantity) for it in sim.open_orders())


async def test_the_stop_goes_first_and_the_entry_last(client, sim):
    bracket = await client.bracket(bid(quantity=1), **EXITS)
    assert [it.params["type"] for it in writes(sim)] == ["STOP_MARKET", "TAKE_PROFIT_MARKET", "LIMIT"]
    assert (client.brackets(), bracket.held, bracket.stop_loss.info.reduce_only) == ([bracket], 0, True)


@EITHER_READING
@pytest.mark.parametrize(("market", "symbol"), [("usdm", "BTCUSDT"), ("coinm", "BTCUSD_PERP")])
@pytest.mark.parametrize(
    ("side", "position_side", "stop", "target"),
    [("BUY", None, 58000, 62000), ("SELL", "SHORT", 62000, 58000)],
)
@pytest.mark.parametrize("outcome", ["stop_loss", "take_profit"])
@pytest.mark.parametrize("transport", ["websocket"])
async def test_one_exit_cancels_the_other(
    connect, sim, market, symbol, side, position_side, stop, target, outcome
):
    client = await connect(market=market)
    await client.set_position_mode("hedge" if position_side else "one-way")
    entry = Order.market(symbol, side, quantity=2, position_side=position_side)
    bracket = await client.bracket(entry, stop_loss=stop, take_profit=target)
    await until(lambda: len(sim.open_orders()) == 2)
    sim.set_price(symbol, stop if outcome == "stop_loss" else target)
    assert await bracket.done() == outcome
    assert (sim.open_orders(), await client.positions(), client.brackets()) == ([], [], [])


@EITHER_READING
async def test_a_target_after_a_partial_fill_cancels_the_rest_of_the_entry(client, sim):
    bracket = await client.bracket(bid(quantity=1), **EXITS)
    sim.set_price("BTCUSDT", 59000, volume="0.4")
    await until(lambda: len(sim.open_orders()) == 3)
    sim.set_price("BTCUSDT", 62000)
    assert (await bracket.done(), sim.open_orders(), sim.position("BTCUSDT")) == ("take_profit", [], 0)


@EITHER_READING
async def test_exits_shrink_to_an_entry_that_ends_partly_filled_and_spare_another_position(client, sim):
    await client.place(buy(5))
    bracket = await client.bracket(bid(quantity=1), **EXITS)
    sim.set_price("BTCUSDT", 59000, volume="0.4")
    await bracket.entry.cancel()
    await until(
        lambda: resting(sim) == [("STOP_MARKET", Decimal("0.4")), ("TAKE_PROFIT_MARKET", Decimal("0.4"))]
    )
    sim.set_price("BTCUSDT", 58000)
    assert (await bracket.done(), sim.open_orders(), sim.position("BTCUSDT")) == ("stop_loss", [], 5)


@pytest.mark.parametrize("how", ["cancelled", "expired", "target first"])
async def test_an_entry_that_never_fills_leaves_nothing(client, sim, how):
    bracket = await client.bracket(bid(time_in_force="IOC" if how == "expired" else "GTC"), **EXITS)
    if how == "cancelled":
        await bracket.entry.cancel()
    sim.set_price("BTCUSDT", 62000 if how == "target first" else 60000)
    assert (await bracket.done(), sim.open_orders(), sim.trades()) == ("unfilled", [], [])


@pytest.mark.parametrize(
    ("entry", "exits", "error"),
    [
        (buy(), {"stop_loss": 61000, "take_profit": 62000}, bo.WouldTrigger),
        (buy(), {"stop_loss": 58000, "take_profit": 59000}, bo.WouldTrigger),
        (bid(61000, time_in_force="GTX"), EXITS, bo.PostOnlyRejected),
    ],
)
async def test_a_refused_leg_leaves_nothing(client, sim, entry, exits, error):
    with pytest.raises(error):
        await client.bracket(entry, **exits)
    assert (sim.open_orders(), sim.trades(), client.brackets()) == ([], [], [])


@pytest.mark.parametrize(
    ("entry", "exits", "field"),
    [
        (bid(), {"stop_loss": 59500}, "stop_loss"),
        (bid(), {"stop_loss": 58000, "take_profit": 58500}, "take_profit"),
        (bid(), {"stop_loss": 58000, "take_profit": "62000.05"}, "take_profit"),
        (sell(), EXITS, "stop_loss"),
        (buy(), {"stop_loss": None}, "stop_loss"),
        (buy(reduce_only=True), EXITS, "entry"),
        (buy(client_order_id="mine"), EXITS, "client_order_id"),
        (Order.stop_market("BTCUSDT", "BUY", quantity=1, trigger_price=61000), EXITS, "entry"),
    ],
)
async def test_bad_input_sends_nothing(client, sim, entry, exits, field):
    with pytest.raises(bo.InvalidOrder) as caught:
        await client.bracket(entry, **exits)
    assert (caught.value.field, writes(sim)) == (field, [])


@pytest.mark.parametrize("fault", [Fault.UNKNOWN_BEFORE, Fault.UNKNOWN_LATE, Fault.INVISIBLE_AFTER])
async def test_no_entry_follows_a_stop_whose_outcome_is_unknown(connect, sim, fault):
    client = await connect(resolve_timeout=0)
    sim.delay_streams(5)
    sim.inject(fault, path="algoOrder", method="POST", seconds=2)
    with pytest.raises(bo.OutcomeUnknown, match="no entry was sent"):
        await client.bracket(buy(), **EXITS)
    await asyncio.sleep(20)
    assert (sim.open_orders(), sim.trades()) == ([], [])


@EITHER_READING
@pytest.mark.parametrize(("fault", "left"), [(Fault.UNKNOWN_BEFORE, 0), (Fault.UNKNOWN_LATE, 2)])
async def test_an_entry_whose_outcome_is_unknown_has_its_exits_if_it_exists(connect, sim, fault, left):
    client = await connect(resolve_timeout=0)
    sim.inject(fault, path="/order", method="POST", seconds=2)
    with pytest.raises(bo.OutcomeUnknown):
        await client.bracket(buy(), **EXITS)
    await asyncio.sleep(30)
    assert (len(sim.open_orders()), len(client.brackets())) == (left, left // 2)


async def test_a_stop_rejected_at_its_trigger_is_made_good_at_the_market(client, sim):
    bracket = await client.bracket(buy(), **EXITS)
    sim.reject_triggers()
    sim.set_price("BTCUSDT", 58000)
    assert (await bracket.done(), sim.open_orders(), sim.position("BTCUSDT")) == ("stop_loss", [], 0)


@POSITION_FIRST
async def test_a_position_whose_stop_cannot_be_attached_is_closed(client, sim):
    bracket = await client.bracket(bid(), **EXITS)
    sim.set_price("BTCUSDT", 57000)
    assert (await bracket.done(), sim.open_orders(), sim.position("BTCUSDT")) == ("closed", [], 0)


@pytest.mark.parametrize("sim_options", [{"legacy_conditionals": True}])
async def test_with_legacy_stops(connect, sim):
    bracket = await (await connect(conditional_orders="legacy")).bracket(buy(), **EXITS)
    sim.set_price("BTCUSDT", 62000)
    assert (await bracket.done(), sim.open_orders(), sim.position("BTCUSDT")) == ("take_profit", [], 0)


@pytest.mark.parametrize("unseen", [False, True])
async def test_exits_do_not_outlive_a_position_that_was_closed_by_hand(client, sim, unseen):
    bracket = await client.bracket(buy(), **EXITS)
    await bracket.entry.done()
    if unseen:
        sim.cut_sockets(api=False)
    await client.place(sell())
    with takes(0, 15 if unseen else 1):
        assert (await bracket.done(), sim.open_orders()) == ("cancelled", [])


async def test_close_ends_the_trade_now(client, sim):
    bracket = await client.bracket(bid(quantity=1), **EXITS)
    sim.set_price("BTCUSDT", 59000, volume="0.4")
    assert (await bracket.close(), sim.open_orders(), sim.position("BTCUSDT")) == ("closed", [], 0)


@pytest.mark.parametrize("delay", [0, 0.01, 0.04, 0.07])
@pytest.mark.parametrize("how", ["cancel_all", "task"])
async def test_a_bracket_that_is_called_off_while_it_is_placed_sends_no_entry(client, sim, delay, how):
    sim.set_latency(0.04)
    placing = asyncio.create_task(client.bracket(buy(), **EXITS))
    await asyncio.sleep(delay)
    await (client.cancel_all("BTCUSDT") if how == "cancel_all" else asyncio.sleep(0, placing.cancel()))
    await asyncio.gather(placing, return_exceptions=True)
    await asyncio.sleep(1)
    assert (sim.open_orders(), sim.trades(), client.brackets()) == ([], [], [])


async def test_closing_the_client_leaves_the_exits(client, sim):
    bracket = await client.bracket(buy(), **EXITS)
    await client.close()
    with pytest.raises(bo.NoReply):
        await bracket.done()
    assert len(sim.open_orders()) == 2


@pytest.mark.parametrize("how", ["cancelled", "fired"])
async def test_an_entry_that_waits_for_budget_is_withdrawn_when_its_stop_goes(client, connect, sim, how):
    other = await connect()
    await spend_the_window(client)
    placing = asyncio.create_task(client.bracket(buy(1), **EXITS))
    await until(lambda: len(sim.open_orders()) == 2)
    await asyncio.sleep(1)
    await other.cancel_all("BTCUSDT") if how == "cancelled" else sim.set_price("BTCUSDT", 57900)
    with pytest.raises(bo.Withdrawn, match="an exit ended"):
        await placing
    assert (sim.trades(), sim.open_orders()) == ([], [])


async def test_a_fill_that_comes_after_its_stop_was_cancelled_is_closed(client, connect, sim):
    other, bracket = await connect(), await client.bracket(bid(quantity=1), **EXITS)
    sim.delay_streams(0.5)
    await other.cancel_all("BTCUSDT", conditional=True)
    await asyncio.sleep(0.1)
    sim.set_price("BTCUSDT", 59000)
    assert (await bracket.done(), sim.position("BTCUSDT")) == ("closed", 0)


async def test_an_entry_that_reverses_a_position_through_zero_keeps_its_exits(client, sim, tmp_path):
    book = {"lastUpdateId": 1, "symbol": "BTCUSDT", "bids": [[59999, 9]], "asks": [[60001, 1], [60002, 9]]}
    (tmp_path / "book").write_text(f"{int(sim.time() * 1000)} {json.dumps(book)}\n")
    sim.prepare_replay(tmp_path / "book")
    await client.submit(sell(1)).done()
    sim.delay_streams(0.05)
    bracket = await client.bracket(buy(2, response_type="RESULT"), **EXITS)
    await asyncio.sleep(30)
    assert (bracket.outcome, sim.position("BTCUSDT"), len(sim.open_orders())) == (None, 1, 2)


async def test_reads_that_lag_after_a_gap_do_not_cost_the_stop(client, sim):
    sim.delay_reads(25)
    bracket = await client.bracket(buy(1), **EXITS)
    await asyncio.sleep(1)
    sim.cut_sockets()
    await asyncio.sleep(60)
    assert (bracket.outcome, len(sim.open_orders())) == (None, 2)


@POSITION_FIRST
async def test_neither_the_call_nor_closing_leaves_a_fill_without_its_stop(client, sim):
    sim.delay_streams(0.05)
    assert (await client.bracket(buy(1), stop_loss=58000)).stop_loss is not None
    await client.bracket(bid(2900, 2, "ETHUSDT"), stop_loss=2800)
    sim.set_price("ETHUSDT", 2900, volume=1)
    await client.close()
    assert resting(sim) == [("STOP_MARKET", 1)] * 2


async def test_a_closing_order_with_no_reply_is_not_doubled(connect, sim):
    client = await connect(resolve_timeout=1)
    await client.place(buy(5))
    bracket = await client.bracket(buy(1), **EXITS)
    await asyncio.sleep(1)
    sim.delay_streams(20)
    sim.inject(Fault.INVISIBLE_AFTER, method="POST", path="/v1/order", seconds=20)
    assert (await bracket.close(), sim.position("BTCUSDT")) == ("closed", 5)


async def test_the_exits_follow_a_modified_entry(client, sim):
    entry = (await client.bracket(bid(quantity=1), **EXITS)).entry.info
    await client.modify("BTCUSDT", "BUY", quantity=5, price=59000, order_id=entry.order_id)
    await until(lambda: [it[1] for it in resting(sim)] == [5, 5, 5])


@pytest.mark.parametrize("other", ["position", "order", "later order"])
async def test_a_target_that_could_reach_another_position_waits_for_the_first_fill(client, sim, other):
    if other != "later order":
        await client.place(buy(1) if other == "position" else bid(59500, 1))
    bracket = await client.bracket(bid(quantity=1), **EXITS)
    if other == "later order":
        await client.place(bid(59500, 1))
    await asyncio.sleep(0.1)
    for price in (59500, 62000):
        sim.set_price("BTCUSDT", price)
    await asyncio.sleep(1)
    assert (bracket.outcome, sim.position("BTCUSDT")) == (None, 1)
    sim.set_price("BTCUSDT", 59000, volume="0.4")
    await until(lambda: ("TAKE_PROFIT_MARKET", Decimal("0.4")) in resting(sim))
    sim.set_price("BTCUSDT", 62000)
    assert (await bracket.done(), sim.position("BTCUSDT"), sim.open_orders()) == ("take_profit", 1, [])


async def test_exits_that_the_exchange_expires(client, sim):
    bracket = await client.bracket(buy(1), **EXITS)
    sim.expire_order(bracket.take_profit.info.order_id)
    await asyncio.sleep(5)
    assert (bracket.outcome, resting(sim)) == (None, [("STOP_MARKET", 1)])
    sim.expire_order(bracket.stop_loss.info.order_id)
    assert (await bracket.done(), sim.position("BTCUSDT")) == ("closed", 0)


@POSITION_FIRST
async def test_a_target_that_is_passed_before_it_is_attached_is_taken(client, sim):
    bracket = await client.bracket(bid(quantity=1), **EXITS)
    sim.set_price("BTCUSDT", 59000)
    sim.set_price("BTCUSDT", 62500)
    assert (await bracket.done(), sim.position("BTCUSDT")) == ("take_profit", 0)


async def test_errors_that_will_not_pass(client, sim):
    first, second = (
        await client.bracket(buy(1), **EXITS),
        await client.bracket(buy(1, "ETHUSDT"), stop_loss=2800),
    )
    sim.delist("ETHUSDT")
    assert await second.done() == "cancelled"
    sim.revoke_key(sim.api_key)
    with takes(5, 5.1), pytest.raises(bo.NoReply, match="-2015"):
        await first.close(max_wait=5)
