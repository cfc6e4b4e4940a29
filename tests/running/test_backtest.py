"""A backtest keeps the files' time, repeats to the last digit, and never hangs."""

import asyncio
import json
import os
import subprocess
import sys
import threading
import time
from decimal import Decimal
from pathlib import Path

import pytest
from helpers import bid, buy, fleeting, sell
from markets import START, S, bars, mark, recording, ticker, trade

import binance_orders as bo
from binance_orders import Order, _virtual_time
from binance_orders.sim._replay import lines
from binance_orders.sim._replay.files import File


def backtest(bot, *files, **options):
    return bo.backtest(bot, files, progress=False, **options)


async def for_ever(client):
    await asyncio.Event().wait()


def holding(order):
    async def bot(client):
        await client.place(order)
        await for_ever(client)

    return bot


def test_every_clock_follows_the_exchanges_times_in_the_files(tmp_path):
    file = recording(tmp_path / "r", [ticker(1000 * it, "59999.9", "60000.0") for it in range(0, 7200, 30)])
    seen = []

    async def bot(client):
        seen.append(client.exchange_time())
        async with client.book_tickers(S) as prices:
            await asyncio.sleep(3599)
            seen.append(prices.latest(S).time / 1000)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(for_ever(client), 600)
        seen.append(client.exchange_time())

    result = backtest(bot, file, latency=0)
    assert [it - START / 1000 for it in seen] == pytest.approx([0, 3570, 4199], abs=0.003)
    assert (result.start_time, result.fills, result.profit) == (START, [], 0)


def test_the_result_adds_up_and_is_drawn(tmp_path):
    async def bot(client):
        await client.place(buy("0.1"))
        await asyncio.sleep(185)
        await client.place(sell("0.04"))
        await for_ever(client)

    result = backtest(bot, bars(tmp_path, 60000, 61000, 59500, 60500, 60400), balance=5000)
    assert [(it.side, it.price, it.qty) for it in result.fills] == [
        ("BUY", Decimal("60000.1"), Decimal("0.1")),
        ("SELL", Decimal("60499.9"), Decimal("0.04")),
    ]
    assert result.fees == Decimal("3.000005") + Decimal("1.209998")
    assert (
        result.profit == Decimal("0.04") * Decimal("499.8") + Decimal("0.06") * Decimal("399.9") - result.fees
    )
    assert (result.max_drawdown, result.positions, result.asset) == (150, {S: Decimal("0.06")}, "USDT")
    assert (result.equity[0], result.equity[-1].value) == ((START, 5000), 5000 + result.profit)
    assert "+39.78 USDT" in str(result) and "worse for the bot" in str(result)
    assert json.loads(json.dumps(result.to_dict()))["fills"][0]["qty"] == 0.1
    result.plot(tmp_path / "plot.svg")
    assert all(it in (tmp_path / "plot.svg").read_text() for it in ("price", "sell", "position", "equity"))
    with pytest.raises(bo.ConfigurationError, match=".png"):
        result.plot(tmp_path / "plot.txt")


def test_coinm_is_counted_in_the_coin(tmp_path):
    result = backtest(holding(buy(100, "BTCUSD_PERP")), bars(tmp_path, 50000, 62500, symbol="BTCUSD_PERP"))
    assert (result.asset, result.equity[0].value) == ("BTC", Decimal("0.2"))
    assert result.profit + result.fees == pytest.approx(Decimal("0.04"), abs=Decimal("1e-6"))


def test_the_rate_limit_is_in_force_and_reported(tmp_path):
    answered = []

    async def bot(client):
        await client.place_many([fleeting()] * 400)
        await client.place_many([fleeting()] * 400, max_wait=0)

    result = backtest(bot, bars(tmp_path, *[60000] * 5), hooks=bo.Hooks(answered=answered.append))
    assert result.delayed >= 20 and 9 < result.longest_delay < 11 and result.timed_out > 100
    assert (result.throttled, result.requests) == (0, len(answered))


REPEATED = """
import asyncio, sys, time
real = time.time
time.time = lambda: real() + float(sys.argv[1])
import binance_orders as bo
from binance_orders._bench.strategy import RISK, make_market

async def bot(client):
    async def brackets(symbol):
        async with client.candles(symbol, "1m") as candles:
            async for it in candles:
                entry, rules = bo.Order.market(symbol, "BUY", quantity="0.01"), client.rules(symbol)
                try:
                    await client.bracket(entry, stop_loss=rules.round_price(it.close - 20))
                except bo.OrderError as error:
                    print(repr(error))

    async with make_market(client, list(client.symbols())):
        await asyncio.gather(*map(brackets, client.symbols()))

options = {"latency": (0.01, 0.05), "faults": 0.02, "risk": RISK, "progress": False}
print(bo.backtest(bot, sys.argv[3:], seed=int(sys.argv[2]), **options).to_dict())
"""


def test_the_same_files_and_seed_give_the_same_result_on_any_day(tmp_path):
    rows = [(60000 + 7 * it, 60040 + 7 * it, 59970 + 7 * it, 60007 + 7 * it) for it in range(2)]
    files = [str(bars(tmp_path, *rows, symbol=it)) for it in (S, "ETHUSDT", "XUSDT")]

    def start(days, seed):
        command = [sys.executable, "-c", REPEATED, str(days * 86_400.7), str(seed), *files]
        return subprocess.Popen(
            command, env=os.environ | {"PYTHONHASHSEED": str(days)}, stdout=subprocess.PIPE
        )

    first, second, other = (it.communicate()[0] for it in [start(1, 7), start(400, 7), start(1, 8)])
    assert first == second != other and first.count(b"'qty'") > 10


def test_small_orders_end_as_they_do_in_hftbacktest(captures):
    wanted, ended = captures("recordings/btcusdt_20240808.fills.json"), []

    async def one(client, it):
        await asyncio.sleep(it["at_ms"] / 1000 - client.exchange_time())
        order = Order.limit(S, it["side"], quantity=it["quantity"], price=it["price"], time_in_force="GTX")
        try:
            placed = await client.place(order)
            await asyncio.sleep(10)
            await client.cancel(S, order_id=placed.order_id)
        except (bo.PostOnlyRejected, bo.NotOpen) as error:
            return "filled" if isinstance(error, bo.NotOpen) else "refused"
        return "open"

    async def bot(client):
        ended.extend(await asyncio.gather(*(one(client, it) for it in wanted)))

    backtest(bot, Path(os.environ["BINANCE_ORDERS_CAPTURES"], "recordings/btcusdt_20240808.gz"), latency=0)
    assert sum(it["ended"] == ours for it, ours in zip(wanted, ended, strict=True)) >= 0.95 * len(wanted)


# Candles alone


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("second_bar", "exit_price", "outcome"),
    [
        ((0, 300, -300, 0), "-100.1", "stop_loss"),
        ((0, 300, -50, 0), "199.9", "take_profit"),
        ((-400, 300, -500, 0), "-400.1", "stop_loss"),
    ],
    ids=["both are reached", "only the target is", "it opens beyond the stop"],
)
def test_a_bar_takes_the_worse_path(tmp_path, sign, second_bar, exit_price, outcome):
    first, *extremes, last = (60000 + sign * it for it in second_bar)
    outcomes = []

    async def bot(client):
        entry = buy() if sign > 0 else sell()
        trade = await client.bracket(entry, stop_loss=60000 - sign * 100, take_profit=60000 + sign * 200)
        outcomes.append(await trade.done())

    result = backtest(bot, bars(tmp_path, 60000, (first, max(extremes), min(extremes), last), 60000))
    assert (outcomes, result.fills[1].price) == ([outcome], 60000 + sign * Decimal(exit_price))


def test_an_entry_does_not_reach_its_target_in_the_bar_that_fills_it(tmp_path):
    async def bot(client):
        await client.place(bid(59900))
        await client.place(
            Order.take_profit_market(S, "SELL", quantity="0.01", trigger_price=60200, reduce_only=True)
        )
        await for_ever(client)

    result = backtest(bot, bars(tmp_path, 60000, (60000, 60300, 59800, 59950)))
    assert [(it.side, it.price) for it in result.fills] == [("BUY", 59900)]


def test_a_trailing_stop_fires_at_the_worst_price_that_the_bar_allows(tmp_path):
    async def bot(client):
        await (await client.bracket(buy(), stop_loss=59000)).trail(1)
        await for_ever(client)

    result = backtest(bot, bars(tmp_path, 60000, (60000, 61000, 59900, 60900)))
    assert result.fills[1].price == pytest.approx(59900, abs=Decimal("0.2"))


def test_an_order_that_follows_a_candle_gets_the_next_open_and_no_candle_comes_early(tmp_path):
    seen = []

    async def bot(client):
        async with client.candles(S, "1m", history=5) as candles:
            async for it in candles:
                seen.append((it.open, it.high, it.low, it.close, it.volume, it.trades, it.taker_buy_volume))
                assert 0 < client.exchange_time() - it.close_time / 1000 < 0.01
                await client.place(buy())

    rows = [(60000, 60100, 59900, 60050), (61000, 61100, 60900, 61050)]
    result = backtest(bot, bars(tmp_path, *rows), latency=0)
    assert (seen, result.fills[0].price) == ([(*it, 12, 30, 5) for it in rows], Decimal("61000.1"))


def test_what_comes_before_the_start_is_history(tmp_path):
    seen = []

    async def bot(client):
        async with client.candles(S, "5m", history=2, on_update=seen.append):
            await for_ever(client)

    file = bars(tmp_path, *range(60000, 60030))
    assert backtest(bot, file, start=START + 1_260_000).start_time == START + 1_260_000
    assert [(it.open, it.close, it.volume) for it in seen] == [
        (it, it + 4, 60) for it in range(60010, 60030, 5)
    ]
    with pytest.raises(bo.ConfigurationError, match="end before `start`"):
        backtest(bot, file, start=START + 86_400_000)


def test_candles_that_are_finer_than_the_files_are_refused(tmp_path):
    async def bot(client):
        await client.candles(S, "5m").__aenter__()

    with pytest.raises(bo.Rejected, match="bars of 15 minutes"):
        backtest(bot, bars(tmp_path, 60000, 60000, minutes=15))


def test_overlapping_files_count_once_and_the_finer_wins(tmp_path):
    seen = []

    async def bot(client):
        async with client.candles(S, "5m", on_update=seen.append):
            await for_ever(client)

    fine = bars(tmp_path, *range(60000, 60010))
    backtest(bot, bars(tmp_path, 60000, 60005, minutes=5), fine, fine)
    assert [(it.close, it.volume) for it in seen] == [(60004, 60), (60009, 60)]


# Funding, margin and symbols


@pytest.mark.parametrize("sources", [["marks"], ["archive"], ["marks", "archive"]])
def test_funding_is_paid_once_where_the_data_has_it(tmp_path, sources):
    events = [
        trade(0, "60000.0"),
        mark(1000, "60000", "0.0003", 60_000),
        mark(59_000, "60000", "0.0002", 60_000),
    ]
    events += [mark(60_000, "60000", "0.0002", 60_000), mark(61_000, "60000", "0.0009", 28_860_000)]
    files = [
        recording(tmp_path / "r", [*(events if "marks" in sources else events[:1]), trade(90_000, "60000.0")])
    ]
    if "archive" in sources:
        files.append(tmp_path / "BTCUSDT-fundingRate-2026-01.csv")
        files[-1].write_text("".join(f"{START + it},8,0.0002\n" for it in (-28_740_000, 60_003, 28_860_000)))
    result = backtest(holding(buy("0.5")), *files)
    assert (result.funding, result.end_time // 1000) == (-6, START // 1000 + 90)
    assert result.profit == -6 - result.fees - Decimal("0.05")


@pytest.mark.parametrize(
    ("margin", "balance", "second_bar", "price"),
    [
        ("CROSSED", 1000, (60000, 70000, 50000, 70000), 56924),
        ("ISOLATED", 9000, (60000, 70000, 50000, 70000), 57229),
        ("CROSSED", 1000, 50000, 50000),
        ("ISOLATED", 9000, 50000, 50000),
    ],
)
def test_a_position_is_liquidated_where_its_margin_ends(tmp_path, margin, balance, second_bar, price):
    async def bot(client):
        await client.set_margin_type(S, margin)
        await client.bracket(buy("0.3"), stop_loss=49000)
        await for_ever(client)

    result = backtest(bot, bars(tmp_path, 60000, second_bar, 70000), balance=balance)
    assert (result.liquidations, result.positions, round(result.fills[1].price)) == (1, {}, price)
    assert -1000 <= result.profit < -800 and result.funding == 0 and result.max_drawdown <= 1000


def test_a_position_that_opens_within_a_bar_is_liquidated_at_its_own_price(tmp_path):
    result = backtest(holding(bid(59900, "0.3")), bars(tmp_path, (60000, 60000, 50000, 60000)), balance=1000)
    assert [round(it.price, -1) for it in result.fills] == [59900, 56810]


@pytest.mark.parametrize("working_type", ["CONTRACT_PRICE", "MARK_PRICE"])
@pytest.mark.parametrize("goes_on", ["trades", "best prices"])
def test_a_kind_of_data_that_ends_is_made_up_from_the_rest(tmp_path, goes_on, working_type):
    async def bot(client):
        await (await client.bracket(buy(), stop_loss=59000, working_type=working_type)).done()

    events = [ticker(0, "59999.9", "60000.0"), trade(1, "60000.0"), mark(2, "60000", "0", 0)]
    for step in range(1, 200):
        price = 60000 - 10 * step
        events.append(
            trade(step * 1000, price) if goes_on == "trades" else ticker(step * 1000, price - 1, price + 1)
        )
    assert 58980 < backtest(bot, recording(tmp_path / "r", events)).fills[1].price < 59000


def test_the_first_bar_after_the_last_trade_is_played(tmp_path):
    trades = recording(tmp_path / "r", [trade(0, "60000.0"), trade(59_000, "60000.0")])
    candles = bars(tmp_path, (60000, 60000, 50000, 60000), (60000, 60000, 58000, 60000))
    assert [it.time for it in backtest(holding(bid(59000)), trades, candles).fills] == [START + 119_999]


def test_resting_orders_hold_margin(tmp_path):
    async def bot(client):
        await client.set_leverage(S, 1)
        first = await client.place(bid(59000))
        await client.place(Order.limit(S, "SELL", quantity="0.01", price=61000))
        with pytest.raises(bo.InsufficientMargin):
            await client.place(bid(59000))
        with pytest.raises(bo.InsufficientMargin):
            await client.modify(S, "BUY", quantity=1, price=59000, order_id=first.order_id)
        await client.set_leverage(S, 20)
        await client.place(buy("0.1"))
        with pytest.raises(bo.Rejected, match="-2028"):
            await client.set_leverage(S, 1)

    assert backtest(bot, bars(tmp_path, 60000), balance=1000).requests


def test_a_bot_that_watches_prices_cannot_trade_at_a_bars_extremes(tmp_path):
    async def bot(client):
        async with client.book_tickers(S, on_update=lambda it: client.submit(buy())):
            await for_ever(client)

    result = backtest(bot, bars(tmp_path, 60000, (60000, 61000, 59000, 60100), 60100), latency=0)
    assert {it.price for it in result.fills} == {Decimal("60100.1")}


def test_a_gap_is_reported_and_a_given_symbol_is_only_for_a_file_that_names_none(tmp_path):
    files = [bars(tmp_path, 60000), bars(tmp_path, 60000, start=START + 3_660_000, tag="later")]
    unnamed = bars(tmp_path, 3000, symbol="X").rename(tmp_path / "eth.csv")
    result = backtest(holding(buy(1, "ETHUSDT")), *files, unnamed, symbol="ethusdt")
    assert (result.longest_gap, round(result.fills[0].price)) == (3600, 3000)
    assert "60 minutes with no data" in str(result)


def test_only_the_files_symbols_trade_and_only_once_their_data_begins(tmp_path):
    async def bot(client):
        assert set(client.symbols()) == {S, "NEWUSDT"}
        for symbol in ("ETHUSDT", "NEWUSDT"):
            with pytest.raises(bo.OrderError):
                await client.place(buy(10, symbol))
        await asyncio.sleep(200)
        await client.place(buy(500_000, "NEWUSDT"))

    late = bars(tmp_path, "0.00123", "0.00124", symbol="NEWUSDT", start=START + 180_000)
    assert backtest(bot, late, bars(tmp_path, *[60000] * 5), latency=0).fills[0].price == Decimal("0.00124")


def test_of_many_files_only_the_present_ones_are_open(tmp_path, monkeypatch):
    open_now, most, read = set(), [0], lines.Lines.read

    def counted(self):
        open_now.add(self)
        most[0] = max(most[0], len(open_now))
        try:
            yield from read(self)
        finally:
            open_now.discard(self)

    monkeypatch.setattr(lines.Lines, "read", counted)
    files = [bars(tmp_path, *[60000 + it] * 60, start=START + it * 3_600_000, tag=it) for it in range(40)]
    result = backtest(holding(buy()), *files[::-1])
    assert (result.end_time - START) // 3_600_000 == 40 and most[0] <= 2
    assert len(result.equity) <= 2_002


# Endings


def test_a_bots_error_ends_it(tmp_path):
    async def bot(client):
        await asyncio.sleep(100)
        raise ZeroDivisionError("mine")

    with pytest.raises(ZeroDivisionError, match="mine"):
        backtest(bot, bars(tmp_path, *[60000] * 5))


def test_so_does_a_callbacks(tmp_path):
    async def bot(client):
        async with client.candles(S, "1m", on_update=lambda it: 1 / 0):
            await for_ever(client)

    with pytest.raises(ZeroDivisionError):
        backtest(bot, bars(tmp_path, *[60000] * 5))


def test_when_the_files_end_the_bot_cleans_up_with_a_working_client(tmp_path):
    async def bot(client):
        try:
            await holding(buy())(client)
        finally:
            await client.flatten()

    result = backtest(bot, bars(tmp_path, 60000, 60100))
    assert (result.positions, result.fills[-1].price) == ({}, Decimal("60099.9"))


async def connects(client):
    while True:
        try:
            await asyncio.open_connection("127.0.0.1", 9)
        except Exception:
            await asyncio.sleep(1)


async def starts_a_process(client):
    await asyncio.create_subprocess_exec(sys.executable, "-c", "")


async def waits_for_a_thread(client):
    await asyncio.to_thread(threading.Event().wait, 30)


async def is_woken_by_a_thread(client):
    woken = asyncio.Event()
    thread = threading.Thread(target=asyncio.get_running_loop().call_soon_threadsafe, args=[woken.set])
    thread.start()
    thread.join()
    await woken.wait()
    await for_ever(client)


async def spins(client):
    while True:
        await asyncio.sleep(0)


async def never_stops(client):
    try:
        await for_ever(client)
    finally:
        await for_ever(client)


@pytest.mark.parametrize(
    ("bot", "cause"),
    [
        (connects, "the network"),
        (starts_a_process, "another process"),
        (waits_for_a_thread, "a blocked thread"),
        (is_woken_by_a_thread, "a thread of its own"),
        (spins, "without ever sleeping"),
        (never_stops, "still waits"),
        (lambda client: None, "async def"),
    ],
)
def test_a_bot_that_would_hang_gets_an_error(tmp_path, monkeypatch, bot, cause):
    monkeypatch.setattr(_virtual_time, "_IDLE_FOR", 0.2)
    monkeypatch.setattr(_virtual_time, "_MOST_TURNS", 5_000)
    with pytest.raises(bo.ConfigurationError, match=cause):
        backtest(bot, bars(tmp_path, 60000, 60000))


def test_time_stands_still_while_a_thread_works(tmp_path):
    async def bot(client):
        await asyncio.to_thread(time.sleep, 0.1)
        await client.place(buy())

    assert backtest(bot, bars(tmp_path, 60000, 60100), latency=0).fills[0].time == START


async def test_it_runs_inside_a_running_loop_as_in_jupyter(tmp_path):
    assert len(backtest(holding(buy()), bars(tmp_path, 60000, 60100)).fills) == 1


def test_a_bad_line_ends_it_and_a_file_that_is_cut_off_is_reported(tmp_path):
    file = bars(tmp_path, *[60000] * 3)
    whole = file.read_text()
    file.write_text(whole[:-30])
    assert "cut off after line 2" in backtest(for_ever, file).cut_off
    file.write_text(whole + "oops\n")
    with pytest.raises(bo.ConfigurationError, match="line 4"):
        backtest(for_ever, file)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"environment": "live"}, "private simulator"),
        ({"market": "coinm"}, "cannot be traded there"),
        ({"balance": 0}, "balance"),
        ({"latency": -1}, "latency"),
        ({"start": START // 1000}, "milliseconds"),
        ({"faults": 2}, "faults"),
        ({"seed": "x"}, "seed"),
        ({"hooks": 1}, "hooks"),
        ({"levrage": 3}, "levrage"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, cause):
    with pytest.raises(bo.ConfigurationError, match=cause):
        backtest(for_ever, bars(tmp_path, 60000), **options)


def test_a_symbol_that_is_not_in_the_files_is_refused_with_that_reason(tmp_path):
    with pytest.raises(bo.InvalidOrder, match="ETHUSDT .* only its files' symbols"):
        backtest(holding(buy(1, "ETHUSDT")), bars(tmp_path, 60000, 60000))


def test_progress_counts_what_has_been_played_and_not_what_has_been_read_ahead(tmp_path):
    file = File(path := bars(tmp_path, *[60000] * 100), None)
    played = [file.bytes_played / path.stat().st_size for _ in file.events()]
    assert (played[0], played[99], played[-1]) == pytest.approx((0.01, 0.5, 1))
