"""Closed candles come in order and with no gap, whatever befalls the stream."""

import asyncio
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from helpers import at_second, until

import binance_orders as bo
from binance_orders.sim import Fault
from binance_orders.sim._state import candles

S = "BTCUSDT"


@pytest.fixture
def transport():
    return "rest"


@pytest.fixture(params=[S, "BTCUSD_PERP"])
def symbol(request):
    return request.param


@pytest.fixture
async def client(connect, symbol):
    return await connect(market="usdm" if symbol == S else "coinm")


async def trade_for(sim, symbol, closes):
    for close in closes:
        await at_second(sim, 30)
        sim.set_price(symbol, close, volume=2)
        await at_second(sim, 1)


def fill_history(sim, symbol, count, seconds):
    """One trade in each period, at a price that counts them."""
    sim.step_clock(-count * seconds)
    for number in range(count):
        sim.set_price(symbol, 50_000 + number, volume=1)
        sim.step_clock(seconds)


def assert_unbroken(candles):
    assert [it.open_time for it in candles[1:]] == [it.close_time + 1 for it in candles[:-1]]


async def test_history_comes_first_and_then_each_as_it_closes(sim, client, symbol):
    await trade_for(sim, symbol, [60_001, 60_002, 60_003])
    async with client.candles(symbol.lower(), "1m", history=2) as candles:
        for price in (60_050, 60_070, 60_010, 60_020):
            sim.set_price(symbol, price, volume=3)
        old, newer, new, quiet = [await anext(candles) for _ in range(4)]
        assert candles.live and candles.latest.open_time == quiet.open_time
    assert (old.close, newer.close, old.age > 60, new.age < 0.1) == (60_002, 60_003, True, True)
    assert (new.open, new.high, new.low, new.close) == (60_050, 60_070, 60_010, 60_020)
    assert (new.volume, new.trades, new.taker_buy_volume, new.symbol) == (12, 4, 9, symbol)
    assert new.quote_volume == pytest.approx(
        Decimal(720_450 if symbol == S else "0.019988"), rel=Decimal("1e-4")
    )
    assert (quiet.open, quiet.high, quiet.volume) == (60_020, 60_020, 0)
    assert_unbroken([old, newer, new, quiet])


@pytest.mark.parametrize(("interval", "count", "seconds"), [("1m", 1200, 60), ("1d", 450, 86_400)])
async def test_a_long_history_is_paged(sim, client, symbol, interval, count, seconds):
    fill_history(sim, symbol, count + 5, seconds)
    seen = []
    async with client.candles(symbol, interval, history=count, on_update=seen.append):
        assert [it.close for it in seen] == [50_005 + it for it in range(count)]
    assert not sim.stats.refusals


async def test_weeks_and_months_follow_the_calendar(sim, client, symbol):
    fill_history(sim, symbol, 500, 86_400)
    for interval, is_a_start in (("1w", lambda it: it.weekday() == 0), ("1M", lambda it: it.day == 1)):
        seen = []
        async with client.candles(symbol, interval, history=14, on_update=seen.append):
            assert len(seen) == 14
        assert all(is_a_start(datetime.fromtimestamp(it.open_time / 1000, UTC)) for it in seen)
        assert_unbroken(seen)


@pytest.mark.parametrize("how", ["restart", "muted", "cut silently", "reads fail too"])
@pytest.mark.sampled
async def test_a_gap_is_told_and_mended_in_order(sim, client, symbol, how):
    seen, told = [], []
    async with client.candles(symbol, "1m", on_update=seen.append, on_status=told.append) as candles:
        trading = asyncio.create_task(trade_for(sim, symbol, range(60_001, 60_008)))
        await asyncio.sleep(100)
        if how == "restart":
            await sim.restart(150)
        elif how == "cut silently":
            await at_second(sim, 59)
            sim.cut_sockets(silently=True)
        else:
            sim.inject(Fault.UNAVAILABLE, times=1 + 20 * (how != "muted"), path="klines")
            sim.mute_streams(new_ones=True)
            await asyncio.sleep(150)
            sim.mute_streams()
        await trading
        await until(lambda: len(seen) >= 7 and candles.live, 130)
    assert [it.close for it in seen[:7]] == list(range(60_001, 60_008))
    assert told[0] and told[-1] is None
    assert_unbroken(seen)


async def test_a_quiet_stream_costs_no_weight(sim, client, symbol):
    async with client.candles(symbol, "1m") as candles:
        await trade_for(sim, symbol, [60_001])
        await asyncio.sleep(600)
        assert candles.live
    assert len(sim.requests(path="klines")) == 1 and not sim.requests(path="ticker/price")


async def test_rows_that_the_exchange_lacks_are_filled_in_flat(sim, client, symbol, monkeypatch):
    await trade_for(sim, symbol, [60_001])
    await asyncio.sleep(120)
    await trade_for(sim, symbol, [60_002])
    for name in ("first", "last"):
        real = getattr(candles.Candles, name)
        only_traded = lambda *it, real=real: [row for row in real(*it) if row.volume.trades]  # noqa: E731
        monkeypatch.setattr(candles.Candles, name, only_traded)
    await asyncio.sleep(10)
    seen = []
    async with client.candles(symbol, "1m", history=4, on_update=seen.append):
        assert [(it.close, it.trades) for it in seen] == [(60_001, 1), (60_001, 0), (60_001, 0), (60_002, 1)]


@pytest.mark.parametrize(("interval", "history"), [("2m", 0), ("15M", 0), (60, 0), ("1m", -1), ("1m", 10**6)])
async def test_bad_input_is_refused(client, symbol, interval, history):
    with pytest.raises(bo.InvalidOrder, match="history" if history else "interval"):
        client.candles(symbol, interval, history=history)
