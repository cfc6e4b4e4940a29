"""Paper trading, with one simulator as the exchange that is followed."""

import asyncio
import os
from decimal import Decimal
from pathlib import Path

import pytest
from helpers import bid, buy, until
from markets import S, mark, recording, trade

import binance_orders as bo
from binance_orders._bench.strategy import RISK, make_market
from binance_orders.sim._api import gateway


@pytest.fixture
def received(monkeypatch, sim):
    """Every request that reaches the followed exchange."""
    inbound, serve = [], gateway.Gateway.serve

    def noting(self, request, route):
        inbound.extend([request] * (self.exchange is sim._exchange))
        return serve(self, request, route)

    monkeypatch.setattr(gateway.Gateway, "serve", noting)
    return inbound


@pytest.mark.parametrize("symbol", [S, "BTCUSD_PERP"])
async def test_no_order_and_no_key_reaches_the_exchange(sim, received, transport, symbol, monkeypatch):
    monkeypatch.setenv("BINANCE_API_KEY", sim.api_key)
    monkeypatch.setenv("BINANCE_API_SECRET", sim.secret)
    risk, size = bo.Risk(max_position=10_000, max_daily_loss=500), "0.01" if symbol == S else 1
    async with bo.paper(symbol, base_url=sim.url, transport=transport, risk=risk, name="bot") as client:
        async with client.dead_man_switch(symbol), client.tracker() as tracker:
            entered = await client.bracket(buy(size, symbol), stop_loss=59_900)
            await client.requote(symbol, [bid(59_000, size, symbol)])
            sim.set_price(symbol, 59_800)
            assert await entered.done() == "stop_loss"
            assert [it.price for it in tracker.fills()] == [Decimal("60000.1"), Decimal("59799.9")]
        await client.flatten()
        await client.set_leverage(symbol, 3)
    assert {(it.method, it.api_key, it.signature) for it in received} == {("GET", None, None)}
    assert not any("listenKey" in it.path or "ws-" in it.path for it in received)
    assert not sim.orders()
    await until(lambda: not sim.connections)


async def test_it_has_the_real_rules_and_only_the_followed_symbols(sim):
    sim.list_symbol("XUSDT", price="2.5", tick="0.005", step="10", min_notional="100")
    async with bo.paper(["xusdt"], base_url=sim.url, balance=300) as client:
        rules = client.rules("XUSDT")
        assert (rules.tick_size, rules.step_size, rules.min_notional) == (Decimal("0.005"), 10, 100)
        assert (list(client.symbols()), (await client.balances())[0].balance) == (["XUSDT"], 300)
        with pytest.raises(bo.InvalidOrder):
            await client.place(bid("2.401", 50, "XUSDT"))
        with pytest.raises(bo.InsufficientMargin):
            await client.place(buy(5000, "XUSDT"))
    with pytest.raises(bo.InvalidOrder, match="NOUSDT is not listed"):
        await bo.paper("NOUSDT", base_url=sim.url).__aenter__()


async def test_a_resting_order_waits_behind_the_real_queue(sim):
    async with bo.paper(S, base_url=sim.url) as client:
        order = client.submit(bid("59999.9"))
        await asyncio.sleep(1)
        sim.set_price(S, "59999.9", volume=1)
        await asyncio.sleep(1)
        assert order.info.status == "NEW"
        sim.set_price(S, "59999.8", volume=1)
        assert (await order.done()).avg_price == Decimal("59999.9")


@pytest.mark.parametrize("how", ["muted", "down"])
@pytest.mark.sampled
async def test_a_stale_feed_is_told_and_nothing_fills_at_its_prices(sim, how):
    told, walking = [], asyncio.create_task(sim.walk(S))
    async with (
        bo.paper(S, base_url=sim.url) as client,
        client.book_tickers(S, on_status=told.append) as prices,
    ):
        await asyncio.sleep(1)
        outage = asyncio.create_task(sim.restart(30) if how == "down" else asyncio.sleep(30))
        sim.mute_streams(new_ones=how == "muted")
        await asyncio.sleep(15)
        assert told[0] and prices.latest(S) is None
        with pytest.raises(bo.Rejected, match="stale"):
            await client.place(buy())
        await outage
        sim.mute_streams()
        await asyncio.sleep(60)
        assert told[-1] is None
        await client.place(buy())
    walking.cancel()


async def test_after_an_outage_the_prices_are_the_new_ones_and_streams_end_with_the_client(sim):
    async with bo.paper(S, base_url=sim.url) as client, client.mark_prices(S) as marks:
        outage = asyncio.create_task(sim.restart(10))
        await asyncio.sleep(1)
        sim.set_price(S, 61_000)
        await outage
        assert (await client.book_ticker(S)).ask_price == Decimal("61000.1")
        await asyncio.sleep(60)
        await client.place(buy())
        assert (await client.trade_history(S))[0].price == Decimal("61000.1")
        await client.close()
        assert [it async for it in marks] == []


async def test_candles_and_funding_are_the_real_ones(sim, tmp_path):
    for price in (60_010, 60_020):
        sim.set_price(S, price)
        await asyncio.sleep(60)
    seen = []
    async with (
        bo.paper(S, base_url=sim.url) as client,
        client.candles(S, "1m", history=2, on_update=seen.append),
    ):
        await client.place(buy(1))
        events = [trade(0, "60000.0"), *(mark(it, "60000", "0.0002", 5000) for it in range(0, 9000, 1000))]
        await sim.replay(recording(tmp_path / "r", events))
        assert [it.close for it in seen] == [60_010, 60_020]
        assert [it.income for it in await client.funding_history()] == [-12]


@pytest.mark.parametrize("option", ["credentials", "governor", "levrage"])
async def test_a_bad_option_is_refused_before_anything_is_sent(sim, option):
    values = {"credentials": bo.Credentials("k", "s"), "governor": bo.Governor.shared("redis://127.0.0.1:9")}
    with pytest.raises(bo.ConfigurationError, match=option):
        await bo.paper(S, base_url=sim.url, **{option: values.get(option)}).__aenter__()
    assert not sim.requests()


@pytest.mark.thorough
async def test_the_market_maker_on_a_replayed_recording(sim, captures, received):
    sim.prepare_replay(path := Path(os.environ["BINANCE_ORDERS_CAPTURES"], "recordings/btcusdt_20240808.gz"))
    async with bo.paper(S, base_url=sim.url, risk=RISK) as client, make_market(client, [S]) as (tracker, _):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(sim.replay(path), 45)
        await asyncio.sleep(1)
        fills, positions = tracker.fills(), await client.positions()
        assert tracker.position(S) == sum(it.position_amt for it in positions)
    assert len(fills) > 10 and all(it.maker and 61_790 < it.price < 61_850 for it in fills)
    assert {(it.method, it.api_key) for it in received} == {("GET", None)}
