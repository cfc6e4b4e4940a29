"""Numbers, flags, times, symbols and collections as people have them."""

import asyncio
import itertools
import json
import math
import subprocess
import sys
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction

import msgspec
import numpy
import pandas
import pytest
from helpers import bid, buy, stop, writes

import binance_orders as bo
from binance_orders.sim import Simulator

RULES = bo.SymbolRules("X", tick_size=Decimal("0.1"), min_qty=Decimal("0.001"), step_size=Decimal("0.001"))


@pytest.fixture
def transport():
    return "rest"


@pytest.mark.parametrize(
    ("given", "rounding", "expected"),
    [
        (1000 / Decimal("60000.1"), "down", "0.016"),
        (Decimal("0.00" + "9" * 200), "down", "0.009"),
        (Fraction(1, 3), "up", "0.334"),
        (numpy.float32(0.25), "nearest", "0.25"),
        (1e-300, "up", "0.001"),
        ("1e-99999999", "down", "0"),
        (0, "up", "0"),
        (-0.0129, "down", "-0.012"),
        (1e30, "down", "1e30"),
    ],
)
def test_rounding_takes_any_finite_number(given, rounding, expected):
    assert RULES.round_quantity(given, rounding) == Decimal(expected)


@pytest.mark.parametrize("given", [math.nan, math.inf, "1,5", None, True])
def test_but_nothing_else(given):
    with pytest.raises(bo.InvalidOrder, match="^price"):
        RULES.round_price(given)


async def test_no_flag_goes_by_truthiness(client, sim):
    _, placed = await client.place_many([bid(), stop()])
    assert [it.type for it in await client.open_orders("BTCUSDT", conditional="false")] == ["LIMIT"]
    assert [it.type for it in await client.order_history("BTCUSDT", conditional="False")] == ["LIMIT"]
    for call in (client.cancel, client.get_order):
        with pytest.raises(bo.InvalidOrder, match="^conditional"):
            await call("BTCUSDT", order_id=placed.order_id, conditional="no")
    await client.cancel_all("BTCUSDT", conditional="false")
    assert [it.type for it in sim.open_orders()] == ["STOP_MARKET"]
    assert RULES.round_quantity("0.0015", market="false") == Decimal("0.001")
    assert not Simulator(legacy_conditionals="false")._exchange.legacy_conditionals


async def test_durations_that_look_like_milliseconds_draw_a_warning(client, connect):
    with pytest.warns(UserWarning, match="countdown=30000 is 500 minutes") as caught:
        client.dead_man_switch("BTCUSDT", countdown=30000)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="timeout=10000"):
        await connect(timeout=10000)
    with pytest.warns(UserWarning, match="max_wait=5000"):
        await client.place(bid(), max_wait=5000.0)
    with pytest.raises(bo.ConfigurationError, match="not milliseconds"):
        await connect(recv_window=5000)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "span", [timedelta(seconds=30000), pandas.Timedelta("30000s"), numpy.timedelta64(500, "m")]
)
async def test_a_timedelta_is_taken_at_its_word(client, sim, span):
    async with client.dead_man_switch("BTCUSDT", countdown=span):
        await client.place(bid(), max_wait=span)
    assert writes(sim)[0].params["countdownTime"] == "30000000"


async def test_times_from_pandas(client, sim):
    placed = await client.place(buy())
    before = pandas.Timestamp(sim.time() - 5, unit="s", tz="Asia/Tokyo")
    for start in (
        before,
        before.to_datetime64(),
        numpy.float64(before.value / 1e6),
        numpy.int64(before.value // 10**6),
    ):
        assert len(await client.trade_history("BTCUSDT", start_time=start)) == 1
    assert (await client.get_order("BTCUSDT", order_id=numpy.float64(placed.order_id))).status == "FILLED"
    for bad in (
        pandas.NaT,
        numpy.datetime64("NaT"),
        before.tz_localize(None),
        math.nan,
        "yesterday",
        before.value,
        sim.time(),
    ):
        for field in ("start_time", "end_time"):
            with pytest.raises(bo.InvalidOrder, match=f"^{field}"):
                await client.trade_history("BTCUSDT", **{field: bad})


@pytest.mark.parametrize(
    ("given", "form"),
    [
        ("BTC/USDT:USDT", "here BTCUSDT,"),
        ("1000sats/usdc", "here 1000SATSUSDC,"),
        ("BTC/USD:BTC", "here BTCUSD_PERP,"),
        ("BTC/USD:BTC-270326", "here BTCUSD_270326,"),
        ("BTCUSDT.P", "here BTCUSDT,"),
        ("BTCUSD_PERP", 'market="coinm"; this market has BTCUSDT'),
    ],
)
async def test_another_spelling_of_a_symbol_gets_the_right_one(client, sim, given, form):
    for call in (
        client.positions,
        client.cancel_all,
        client.book_ticker,
        lambda it: client.place(buy(1, it)),
    ):
        with pytest.raises(bo.InvalidOrder, match=form):
            await call(given)
    assert not writes(sim)


async def test_an_endless_iterable_is_refused_at_a_cap(client, sim):
    endless = itertools.repeat
    for call in (
        client.place_many(endless(bid())),
        client.place_batch(endless(bid())),
        client.requote("BTCUSDT", endless(bid())),
        client.cancel_many("BTCUSDT", order_ids=itertools.count(1)),
        client.recover(endless("BTCUSDT")),
    ):
        with pytest.raises(bo.InvalidOrder, match="at most [0-9]"):
            await call
    assert not writes(sim)


@pytest.mark.real_time
async def test_nothing_is_sent_from_another_loop(client, sim):
    handle, bracket = client.submit(bid()), await client.bracket(bid(), stop_loss=58000)
    switch, sent = client.dead_man_switch("BTCUSDT"), len(writes(sim))
    streams = client.user_stream(), client.tracker(), client.book_tickers("BTCUSDT")
    for call in (
        client.flatten,
        client.close,
        handle.cancel,
        bracket.close,
        switch.__aenter__,
        *(it.__aenter__ for it in streams),
    ):
        with pytest.raises(bo.ConfigurationError, match="another event loop"):
            await asyncio.to_thread(asyncio.run, call())
    assert len(writes(sim)) == sent


async def test_results_are_plain_values_on_request(client):
    kinds = [
        it
        for name in bo.__all__
        if isinstance(it := getattr(bo, name), type) and issubclass(it, msgspec.Struct)
    ]
    assert [it for it in kinds if not hasattr(it, "to_dict")] == [bo.Hooks]
    results = [
        await client.place(buy()),
        await client.account_totals(),
        client.budget(),
        await client.requote("BTCUSDT", [bid()]),
    ]
    assert json.loads(json.dumps([it.to_dict() for it in results]))[3]["placed"][0]["price"] == 59000


def test_what_is_imported_when():
    code = """if True:
        import sys, binance_orders.testing
        assert not {"aiohttp", "msgspec", "binance_orders.sim"} & set(sys.modules)
        from binance_orders import *
        import binance_orders as bo
        assert Client and bo.errors.NotSent and bo.__version__ and "Order" in dir(bo) and not hasattr(bo, "Nothing")
        assert "rich" not in sys.modules
    """
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
