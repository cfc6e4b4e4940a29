"""Moving a bracket's exits, closing a part of it, and the hooks that tell of it."""

import asyncio
from decimal import Decimal

import pytest
from helpers import bid, buy, sell, stop, until, writes

import binance_orders as bo
from binance_orders import Order
from binance_orders.sim import Fault, SimLimits

S = "BTCUSDT"
EXITS = {"stop_loss": 58000, "take_profit": 62000}


@pytest.fixture
def transport():
    return "websocket"


def exits(sim):
    return sorted((it.type, it.trigger_price, it.quantity) for it in sim.open_orders() if it.reduce_only)


async def test_a_bracket_tells_its_side(client):
    long, short = (
        await client.bracket(buy(), **EXITS),
        await client.bracket(sell(1, "ETHUSDT"), stop_loss=3100),
    )
    assert (long.side, short.side) == ("BUY", "SELL")


@pytest.mark.parametrize(
    ("market", "symbol", "side"), [("usdm", S, None), ("usdm", S, "LONG"), ("coinm", "BTCUSD_PERP", None)]
)
async def test_the_new_exit_rests_before_the_old_is_cancelled(connect, sim, market, symbol, side):
    client = await connect(market=market)
    await client.set_position_mode("hedge" if side else "one-way")
    trade = await client.bracket(buy(2, symbol, position_side=side), **EXITS)
    await trade.move_stop(59500)
    assert [it.method for it in writes(sim)[-2:]] == ["POST", "DELETE"]
    await trade.move_target(61000)
    assert exits(sim) == [("STOP_MARKET", 59500, 2), ("TAKE_PROFIT_MARKET", 61000, 2)]
    assert trade.stop_loss.info.trigger_price == 59500
    sim.set_price(symbol, 59500)
    assert (await trade.done(), sim.open_orders()) == ("stop_loss", [])


@pytest.mark.parametrize(
    ("price", "fault", "error"),
    [
        (60500, None, bo.WouldTrigger),
        ("59000.05", None, bo.InvalidOrder),
        (59000, Fault.UNKNOWN_BEFORE, bo.OutcomeUnknown),
    ],
)
async def test_a_move_that_fails_leaves_the_old_stop(client, sim, price, fault, error):
    trade = await client.bracket(buy(1), stop_loss=58000)
    if fault:
        sim.inject(fault, method="POST", path="algoOrder")
    with pytest.raises(error):
        await trade.move_stop(price)
    await asyncio.sleep(20)
    assert (exits(sim), trade.outcome) == ([("STOP_MARKET", 58000, 1)], None)


async def test_moves_that_make_no_sense_send_nothing(client, sim):
    trade = await client.bracket(bid(quantity=1), **EXITS)
    for move in (lambda: trade.move_stop(59500), lambda: trade.move_target(58500), lambda: trade.trail(1)):
        with pytest.raises(bo.InvalidOrder, match="filled"):
            await move()
    assert len(writes(sim)) == 3
    await trade.close()
    with pytest.raises(bo.InvalidOrder, match="has ended"):
        await trade.move_stop(57000)


async def test_of_moves_at_once_the_last_stands(client, sim):
    sim.set_latency(0.02)
    trade = await client.bracket(buy(1), stop_loss=58000)
    await asyncio.gather(*map(trade.move_stop, (58100, 58200, 58300)), trade.move_target(61000))
    await until(lambda: exits(sim) == [("STOP_MARKET", 58300, 1), ("TAKE_PROFIT_MARKET", 61000, 1)], 1)


@pytest.mark.parametrize("sim_options", [{"limits": SimLimits.unlimited()}])
async def test_any_number_of_moves_and_a_trail_are_recovered(connect, sim):
    old = await connect(name="bot")
    trade = await old.bracket(buy(1), **EXITS, working_type="mark_price")
    for number in range(260):
        await trade.move_stop(58001 + number)
    await trade.trail(1)
    await old.close()
    new = await connect(name="bot")
    await new.recover(S)
    [trade] = new.brackets()
    assert (trade.stop_loss.info.callback_rate, len(sim.open_orders())) == (1, 2)
    await trade.close(quantity="0.5")
    assert {(it.working_type, it.quantity) for it in sim.open_orders()} == {("MARK_PRICE", Decimal("0.5"))}
    sim.set_price(S, 61000)
    sim.set_price(S, 60300, mark=61000)
    assert sim.position(S)
    sim.set_price(S, 60300)
    assert await trade.done() == "stop_loss"


async def test_scaling_out(client, sim):
    await client.place(buy(5))
    trade = await client.bracket(buy(3), **EXITS)
    assert await asyncio.gather(trade.close(quantity=1), trade.close(quantity=1)) == [None, None]
    assert (trade.held, [it[2] for it in exits(sim)]) == (1, [1, 1])
    for quantity in (2, "0.0001"):
        with pytest.raises(bo.InvalidOrder, match="quantity"):
            await trade.close(quantity=quantity)
    assert (await trade.close(quantity=1), sim.position(S), sim.open_orders()) == ("closed", 5, [])


async def test_a_handle_modifies_only_what_it_is_given(client, sim):
    handle = client.submit(bid(quantity=1))
    await asyncio.gather(handle.modify(price=58000), handle.modify(quantity=2))
    assert [(it.price, it.quantity) for it in sim.open_orders()] == [(58000, 2)]
    with pytest.raises(bo.InvalidOrder, match="price, a quantity"):
        await handle.modify()


@pytest.mark.parametrize("style", ["algo", "legacy"])
async def test_modifying_a_stop_says_what_to_do(connect, sim, style):
    sim._exchange.legacy_conditionals = style == "legacy"
    client = await connect(conditional_orders=style)
    ack = await (handle := client.submit(stop())).accepted()
    for ids in ({"order_id": ack.order_id}, {"client_order_id": ack.client_order_id}):
        with pytest.raises(bo.InvalidOrder, match="cannot be modified. Place a new one"):
            await client.modify(S, "SELL", quantity=1, price=57000, **ids)
    with pytest.raises(bo.InvalidOrder, match="move_stop"):
        await handle.modify(price=57000)
    assert len(writes(sim)) == 1


@pytest.mark.parametrize("trouble", [None, "gap", "TRADE_LITE", "ORDER_TRADE_UPDATE", "all"])
async def test_each_fill_is_told_once(connect, sim, trouble):
    other, told = await connect(), []
    await other.place(buy())
    await asyncio.sleep(1)
    client = await connect(hooks=bo.Hooks(filled=told.append))
    await other.place(bid())
    if trouble == "gap":
        sim.cut_sockets(api=False)
    elif trouble:
        sim.drop_events(3 if trouble == "all" else 1, event=None if trouble == "all" else trouble)
    sim.set_price(S, 59000)
    await asyncio.sleep(20)
    await client.place(Order.market("ETHUSDT", "SELL", quantity=1))
    await asyncio.sleep(20)
    assert [it.id for it in told] == [it.trade_id for it in sim.trades()[1:]]


@pytest.mark.parametrize("sim_options", [{"stops_need_position": True}])
async def test_a_share_with_no_stop_is_reported_once_and_the_stop_is_tried_again(connect, sim):
    bare = []
    client = await connect(hooks=bo.Hooks(unprotected=bare.append))
    sound = await client.bracket(buy(1), **EXITS)
    await sound.move_stop(58500)
    assert (await sound.close(), bare) == ("closed", [])
    trade = await client.bracket(bid(quantity=1), stop_loss=58000)
    sim.inject(Fault.UNAVAILABLE, method="POST", path="algoOrder", times=12)
    sim.set_price(S, 59000)
    await until(lambda: exits(sim) == [("STOP_MARKET", 58000, 1)])
    await asyncio.sleep(1)
    assert bare == [trade]
    await trade.stop_loss.cancel()
    assert (await trade.done(), bare, trade.held) == ("cancelled", [trade] * 2, 1)
    await client.place(sell(1))


async def test_a_handle_without_the_stream_keeps_what_someone_else_has_changed(client, sim):
    ack = await (handle := client.submit(bid(quantity=10))).accepted()
    await asyncio.sleep(1)
    sim.amend_order(ack.order_id, quantity=1)
    assert (await handle.modify(price=59100)).orig_qty == 1


async def test_symbols_has_the_rules_of_each(client):
    assert client.symbols()[S] == client.rules(S) and "BTCUSD_PERP" not in client.symbols()
