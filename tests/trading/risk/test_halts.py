"""Halts, by hand and at the day's loss."""

import asyncio
import contextlib
import dataclasses
from decimal import Decimal

import pytest
from helpers import bid, buy, sell, spend_the_window, stop, until

import binance_orders as bo
from binance_orders import Order, Risk
from binance_orders.sim import Fault, Simulator

S = "BTCUSDT"


def loss(client):
    return next(it.used for it in client.risk_usage() if it.limit == "max_daily_loss")


@pytest.fixture(autouse=True)
async def at_noon(sim):
    sim.step_clock((43_201 - sim.time()) % 86_400)


async def test_a_halt_takes_this_clients_entries_and_quotes_and_nothing_else(connect, sim):
    told = []
    client, other = await connect(hooks=bo.Hooks(halted=told.append)), await connect()
    theirs = await other.place(bid(58500))
    held = await client.bracket(buy(1), stop_loss=58000, take_profit=62000)
    waiting = await client.bracket(bid(59000), stop_loss=57000)
    guard, *_ = await client.place_many(
        [stop(), bid(), Order.stop_market(S, "BUY", quantity=1, trigger_price=61000)]
    )
    await client.requote(S, [bid(59500)])
    sim.inject(Fault.LATE, seconds=1)
    client.submit(bid(59100))
    await spend_the_window(client)
    queued = client.submit(bid(59200))
    await client.halt("the feed looks wrong")
    await client.halt("and again")
    assert (client.halted, told, await waiting.done()) == (
        "the feed looks wrong",
        [client.halted],
        "unfilled",
    )
    kept = theirs, guard, held.stop_loss.info, held.take_profit.info
    assert {it.order_id for it in sim.open_orders()} == {it.order_id for it in kept}
    await client.close()
    await client.open()
    for call in (queued.accepted(), client.place(buy()), client.bracket(buy(), stop_loss=58000)):
        with pytest.raises(bo.RiskRefused, match="halted: the feed looks wrong") as caught:
            await call
        assert caught.value.limit == "halted"
    assert [it.limit for it in (await client.requote(S, [bid()])).errors] == ["halted"]
    client.resume()
    assert (client.halted, client._open.sender.gate, len((await client.requote(S, [bid()])).placed)) == (
        None,
        None,
        1,
    )


async def test_a_halt_whose_cancel_fails_says_so_and_keeps_trying(client, sim):
    await client.place(bid())
    sim.inject(Fault.UNAVAILABLE, method="DELETE", times=12)
    with pytest.raises(bo.OrderError):
        await client.halt("now")
    assert client.halted == "now"
    await until(lambda: not sim.open_orders())


@pytest.mark.parametrize(("market", "order"), [("usdm", buy(1)), ("coinm", buy(600, "BTCUSD_PERP"))])
async def test_an_unrealised_loss_halts_and_the_halt_stays(connect, sim, market, order):
    client = await connect(market=market, risk=Risk(max_daily_loss=500))
    await client.place_many([order, bid(50000, order.quantity, order.symbol)])
    sim.set_price(order.symbol, 59600)
    await asyncio.sleep(3)
    assert client.halted is None and loss(client) == pytest.approx(Decimal(430), abs=1)
    sim.set_price(order.symbol, 59500)
    await until(lambda: client.halted and not sim.open_orders(), 2)
    assert "max_daily_loss is 500, and today's loss is 5" in client.halted
    client.resume()
    with pytest.raises(bo.RiskRefused, match="halted"):
        await client.place(order)
    sim.set_price(order.symbol, 61000)
    await asyncio.sleep(5)
    assert client.halted
    client.resume()
    await client.place(order)


@pytest.mark.thorough
async def test_profit_fees_and_funding_count_once_and_survive_a_restart_but_not_midnight(connect, sim):
    client, before = (
        await connect(risk=Risk(max_daily_loss=500)),
        sim._exchange.account("main").wallets["USDT"],
    )
    await client.place(buy(1))
    sim.pay_funding(S, "0.001")
    sim.set_price(S, 59700)
    await asyncio.sleep(2)
    await client.place(sell(1, reduce_only=True))
    lost = before - sim._exchange.account("main").wallets["USDT"]
    for pause in (0.1, 15, 700):
        await asyncio.sleep(pause)
        assert (loss(client), client.halted) == (lost, None) and lost > 400
    await client.close()
    restarted = await connect(risk=Risk(max_daily_loss=400))
    assert restarted.halted and loss(restarted) == lost
    await restarted.close()
    sim.step_clock(86_390 - sim.time() % 86_400)
    await restarted.open()
    await asyncio.sleep(15)
    assert restarted.halted and loss(restarted) == 0
    restarted.resume()
    await restarted.place(buy())


@pytest.mark.parametrize("event", ["ACCOUNT_UPDATE", "ORDER_TRADE_UPDATE"])
async def test_a_loss_is_not_counted_twice_as_it_is_realised(connect, sim, event):
    client = await connect(risk=Risk(max_daily_loss=500))
    await client.place(buy(1))
    sim.set_price(S, 59700)
    await asyncio.sleep(15)
    sim.drop_events(2, event=event)
    await client.place(sell(1, reduce_only=True))
    await asyncio.sleep(15)
    assert client.halted is None and 350 < loss(client) < 370


async def test_entries_wait_for_the_days_income(connect, sim):
    sim.inject(Fault.UNAVAILABLE, path="income", times=10**6)
    client = await connect(risk=Risk(max_daily_loss=500))
    with pytest.raises(bo.RiskRefused, match="income has not been read"):
        await client.place(buy(), max_wait=1)


async def test_a_second_with_more_fills_than_income_can_show_is_counted_whole(connect, sim):
    other = await connect()
    await other.place(buy(1))
    trades = sim._exchange.account("main").trades
    first = trades[0]
    trades.extend(
        dataclasses.replace(first, trade_id=first.trade_id + it, fee=Decimal(1)) for it in range(1, 1500)
    )
    await asyncio.sleep(200)
    assert loss(await connect(risk=Risk(max_daily_loss=10**6))) == pytest.approx(1499 + first.fee, abs=1)


async def test_a_halt_keeps_as_many_plain_stops_as_guard_the_position_while_it_lasts(client, sim):
    await client.place(buy("0.015"))
    kept = [(await client.place(stop())).order_id for _ in range(4)][:2]
    await client.halt("now")
    assert [it.order_id for it in sim.open_orders()] == kept
    await client.place(sell("0.015", reduce_only=True))
    await until(lambda: not sim.open_orders(), 4)


async def test_a_close_that_is_acknowledged_and_then_expires_does_not_cost_a_position_its_stop(
    client, sim, monkeypatch
):
    await client.place(stop())
    await asyncio.sleep(1)
    sim.delay_reads(5)
    await client.place(buy("0.01", response_type="RESULT"))
    engine = sim._exchange.engine
    monkeypatch.setattr(engine, "match", lambda account, order: engine.end(account, order, "EXPIRED"))
    await client.place(sell("0.01", reduce_only=True))
    await client.halt("now")
    await asyncio.sleep(90)
    assert (sim.position(S), len(sim.open_orders())) == (Decimal("0.01"), 1)


async def test_a_read_that_lags_does_not_cost_a_new_position_its_stop(client, sim):
    sim.delay_reads(20)
    await client.place(buy())
    await client.place(stop())
    await client.halt("now")
    await asyncio.sleep(100)
    assert len(sim.open_orders()) == 1


async def test_an_old_lost_order_does_not_fail_a_halt_and_nothing_is_cancelled_after_resume(connect, sim):
    client = await connect(resolve_timeout=0)
    sim.inject(Fault.UNKNOWN_BEFORE)
    with pytest.raises(bo.OutcomeUnknown):
        await client.place(bid(client_order_id="x"))
    await asyncio.sleep(100)
    await client.halt("now")
    client.resume()
    await client.place_many([bid(), stop()])
    await asyncio.sleep(10)
    assert len(sim.open_orders()) == 2


async def test_entries_that_recover_finds_during_a_halt_are_cancelled(connect, sim):
    await (await connect(name="bot")).place(bid())
    client = await connect(name="bot")
    await client.halt("now")
    await client.recover(S)
    await until(lambda: not sim.open_orders(), 4)


@pytest.mark.parametrize("risk", [None, Risk(max_position=10**6)])
@pytest.mark.parametrize("entry", ["market", "limit"])
@pytest.mark.sampled
async def test_an_entry_that_fills_as_the_halt_comes_keeps_its_stop(connect, sim, risk, entry):
    client = await connect(risk=risk)
    await client.place(stop())
    if entry == "market":
        sim.inject(Fault.LATE, seconds=0.2, method="POST")
        placing = asyncio.create_task(client.place(buy()))
        await asyncio.sleep(0.01)
        await asyncio.gather(client.halt("now"), placing)
    else:
        await client.place(bid(59_900))
        sim.inject(Fault.LATE, seconds=0.2, method="DELETE")
        asyncio.get_running_loop().call_later(0.1, sim.set_price, S, 59_900)
        await client.halt("now")
    await asyncio.sleep(100)
    assert sim.position(S) > 0
    assert [it.type for it in sim.open_orders()] == ["STOP_MARKET"]


@pytest.mark.parametrize("by", ["this client", "another"])
async def test_a_stop_that_is_being_replaced_covers_nothing(connect, client, sim, by):
    await client.place(buy())
    old, new = await client.place(stop()), await client.place(stop())
    canceller = client if by == "this client" else await connect()
    cancel = asyncio.create_task(canceller.cancel(S, order_id=old.order_id, conditional=True))
    await (cancel if by == "another" else asyncio.sleep(0))
    await asyncio.gather(client.halt("now"), cancel)
    assert [it.order_id for it in sim.open_orders()] == [new.order_id]


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("trades", [(2, -1), (1, None, 1), (-1, None, 2)])
@pytest.mark.sampled
async def test_every_fill_that_a_read_may_lack_keeps_its_stop(client, sim, trades, tracked):
    async with contextlib.AsyncExitStack() as stack:
        if tracked:
            await stack.enter_async_context(client.tracker("ETHUSDT"))
        sim.delay_reads(20)
        for it in trades:
            await (asyncio.sleep(100) if it is None else client.place((buy if it > 0 else sell)(abs(it))))
        size = sum(filter(None, trades))
        for _ in range(size):
            await client.place(Order.stop_market(S, "SELL", quantity=1, trigger_price=58_000))
        await client.halt("now")
        await asyncio.sleep(100)
        assert len(sim.open_orders()) == size


@pytest.mark.parametrize("book", ["algo", "legacy"])
async def test_stops_and_targets_that_have_triggered_still_guard(book):
    async with Simulator(legacy_conditionals=book == "legacy") as sim:
        options = {"base_url": sim.url, "conditional_orders": book, "risk": Risk(max_position=10**6)}
        async with bo.Client(bo.Credentials(sim.api_key, sim.secret), **options) as client:
            await client.place(buy(2))
            await client.place(Order.take_profit(S, "SELL", quantity=2, price=61_100, trigger_price=61_000))
            sim.set_price(S, 61_000)
            await client.place(Order.stop(S, "SELL", quantity="1.5", price=58_990, trigger_price=59_000))
            sim.set_price(S, 58_900)
            await asyncio.sleep(1)
            await client.place(Order.stop_market(S, "SELL", quantity="0.5", trigger_price=58_000))
            sim.set_price(S, 58_992, volume=1)
            await asyncio.sleep(70)
            await client.halt("now")
            assert (sim.position(S), len(sim.open_orders())) == (1, 3)


async def test_a_client_id_that_another_order_has_taken_is_judged_by_that_order(connect, client, sim):
    await client.place(bid(client_order_id="x"))
    await client.cancel(S, client_order_id="x")
    theirs = await (await connect()).place(bid(client_order_id="x"))
    await client.halt("now")
    with pytest.raises(bo.RiskRefused):
        await client.modify(S, "BUY", quantity=1, price=theirs.price, client_order_id="x")
    await client.modify(S, "BUY", quantity="0.005", price=theirs.price, client_order_id="x")
    assert [it.quantity for it in sim.open_orders()] == [Decimal("0.005")]


def stop_at(side, price, symbol=S):
    return Order.stop_market(symbol, side, quantity=1, trigger_price=price)


@pytest.mark.parametrize(("risk", "reduce_only"), [(None, True), (Risk(max_position=10**6), False)])
async def test_closing_a_short_does_not_save_a_sell_stop(connect, sim, risk, reduce_only):
    client = await connect(risk=risk)
    await client.place_many([sell(1), stop_at("SELL", 59_000)])
    await asyncio.sleep(100)
    await client.place(buy(1, reduce_only=reduce_only))
    await asyncio.sleep(1)
    await client.halt("now")
    assert not sim.open_orders()


@pytest.mark.parametrize(("price", "kept"), [(60_100, "SELL"), (59_900, "BUY")])
async def test_a_stop_entry_that_has_fired_unseen_keeps_its_own_stop(client, sim, price, kept):
    long = kept == "SELL"
    await client.place_many(
        [stop_at("BUY", price if long else 62_000), stop_at("SELL", 58_000 if long else price)]
    )
    await asyncio.sleep(100)
    sim.delay_reads(2)
    sim.set_price(S, price)
    await client.halt("now")
    await asyncio.sleep(100)
    assert [it.side for it in sim.open_orders()] == [kept]


async def test_a_stop_that_has_fired_unheard_covers_nothing(connect, sim):
    client = await connect(risk=Risk(max_position=10**6))
    await client.place(buy(2))
    await client.place(stop_at("SELL", 59_000))
    await client.place(stop_at("SELL", 58_000))
    sim.drop_events(5, event="ALGO_UPDATE")
    sim.set_price(S, 58_990)
    await asyncio.sleep(0.1)
    await client.halt("now")
    assert (sim.position(S), len(sim.open_orders())) == (1, 1)


async def test_a_cancel_that_hangs_keeps_no_stop_entry_on_another_symbol(client, sim):
    await client.place_many([bid(2900, 1, "ETHUSDT"), stop()])
    sim.inject(Fault.HANG_BEFORE, method="DELETE")
    halt = asyncio.create_task(client.halt("now"))
    await until(lambda: not sim.open_orders(S), 1)
    await halt


async def test_an_exit_can_be_modified_under_an_id_that_a_lost_order_had(connect, sim):
    client = await connect(resolve_timeout=0)
    await client.place(buy())
    target = Order.limit(S, "SELL", quantity="0.01", price=61_000, reduce_only=True, client_order_id="tp")
    sim.inject(Fault.UNKNOWN_BEFORE)
    with pytest.raises(bo.OutcomeUnknown):
        await client.place(target)
    await client.place(target)
    await client.halt("now")
    assert (
        await client.modify(S, "SELL", quantity="0.01", price=60_500, client_order_id="tp")
    ).price == 60_500
