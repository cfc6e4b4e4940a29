"""`run`, and `binance-orders run`, as processes that get signals."""

import asyncio
import os
import re
import signal
import sys
from pathlib import Path

import pytest
from helpers import bid, heed_ctrl_c, stop
from markets import S

import binance_orders as bo
from binance_orders import _cli
from binance_orders._bench.backtests import write_candles
from binance_orders.sim import Fault

EXAMPLE = Path(__file__).parents[2] / "docs/examples/candle_bot.py"
BOT = """
import asyncio, os, sys
from binance_orders import Order

async def main(client):
    async def keep_quoting():
        for step in range(10**9):
            client.submit_quotes("BTCUSDT", [Order.limit("BTCUSDT", "BUY", quantity=1, price=59000 + step % 50)])
            await asyncio.sleep(0.02)

    async def leave():
        sys.exit(7)

    await client.bracket(Order.market("BTCUSDT", "BUY", quantity=1), stop_loss=58000)
    await client.place(Order.limit("BTCUSDT", "BUY", quantity=1, price=57500))
    await client.requote("ETHUSDT", [Order.limit("ETHUSDT", "BUY", quantity=1, price=2900)])
    stray = asyncio.create_task(keep_quoting())
    await asyncio.sleep(0.2)
    print("quoting")
    if (end := os.environ["END"]) == "raise":
        1 / 0
    elif end == "close":
        await client.close()
    elif end != "return":
        await asyncio.gather(asyncio.Event().wait(), *[leave() for _ in range(end == "exit")])
"""
SCRIPT = """
import asyncio, os
import binance_orders as bo
from binance_orders._bench.strategy import make_market

async def main():
    async with bo.Client(bo.Credentials.from_env(), base_url=os.environ["URL"]) as client:
        async with make_market(client, ["BTCUSDT"]):
            await asyncio.Event().wait()

bo.run(main())
"""


@pytest.fixture
def transport():
    return "rest"


async def start(sim, *arguments, **variables):
    env = os.environ | {"BINANCE_API_KEY": sim.api_key, "BINANCE_API_SECRET": sim.secret, "URL": sim.url}
    pipes = dict.fromkeys(("stdout", "stderr"), asyncio.subprocess.PIPE)
    return await asyncio.create_subprocess_exec(
        sys.executable, *map(str, arguments), env=env | variables, preexec_fn=heed_ctrl_c, **pipes
    )


@pytest.mark.real_time
@pytest.mark.parametrize(
    ("end", "code"),
    [("SIGTERM", 130), ("SIGINT", 130), ("return", 0), ("raise", 1), ("close", 0), ("exit", 7)],
)
@pytest.mark.sampled
async def test_however_it_ends_the_quotes_go_and_the_rest_stays(sim, tmp_path, end, code):
    (file := tmp_path / "bot.py").write_text(BOT)
    bot = await start(sim, "-m", "binance_orders", "run", file, "--base-url", sim.url, END=end)
    assert await bot.stdout.readline() == b"quoting\n"
    for _ in range(2 * end.startswith("SIG")):
        bot.send_signal(getattr(signal, end))
    errors = (await bot.communicate())[1].decode()
    assert bot.returncode == code, errors
    assert sorted(it.price or it.trigger_price for it in sim.open_orders()) == [57500, 58000]
    assert ("ZeroDivisionError" in errors) == (end == "raise")


@pytest.mark.real_time
async def test_sigterm_leaves_none_of_the_market_makers_quotes(sim):
    walking, bot = asyncio.create_task(sim.walk(S, volatility=1e-5)), await start(sim, "-c", SCRIPT)
    async with asyncio.timeout(60):
        while len(sim.open_orders()) < 6:
            await asyncio.sleep(0.05)
    bot.terminate()
    assert ((await bot.communicate())[1], bot.returncode, sim.open_orders()) == (b"", 143, [])
    walking.cancel()


async def test_a_quote_that_cannot_be_pulled_is_raised_once_the_client_has_closed(client, sim):
    await client.place(stop())
    await client.requote(S, [bid()])
    sim.inject(Fault.REGION, times=100, method="DELETE")
    with pytest.raises(bo.NoReply, match="quotes may still rest on BTCUSDT"):
        await client.close(pull_quotes=True)
    assert "closed" in repr(client) and len(sim.open_orders()) == 2


async def test_pulling_outlasts_an_outage_and_a_signal(client, sim):
    await client.requote(S, [bid()])
    outage = asyncio.create_task(sim.restart(8))
    await asyncio.sleep(0.1)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(client.close(pull_quotes=True), 1)
    await outage
    assert not sim.open_orders()


def test_run_gives_the_result_and_puts_the_handlers_back():
    async def main():
        try:
            signal.raise_signal(signal.SIGTERM)
            await asyncio.sleep(60)
        except asyncio.CancelledError:
            return await other

    async def outer():
        nonlocal other
        other = asyncio.create_task(asyncio.sleep(0.01, "it lived"))
        return await main()

    other, before = None, signal.getsignal(signal.SIGTERM)
    assert (bo.run(outer()), signal.getsignal(signal.SIGTERM)) == ("it lived", before)
    with pytest.raises(bo.ConfigurationError, match="takes a coroutine"):
        bo.run(main)


def test_the_example_as_a_backtest(tmp_path, capsys):
    files = [str(write_candles(tmp_path, days=1)), "--plot", str(tmp_path / "plot.png")]
    assert _cli.main(["run", str(EXAMPLE), "--backtest", *files]) == 0
    assert int(capsys.readouterr().out.partition("Fills")[2].split(",")[0]) > 4
    assert (tmp_path / "plot.png").stat().st_size > 10_000


@pytest.mark.real_time
@pytest.mark.parametrize("way", [["--paper", S], []], ids=["paper", "exchange"])
@pytest.mark.thorough
async def test_the_example_unchanged_on_paper_and_on_an_exchange(sim, way):
    bot = await start(sim, "-m", "binance_orders", "run", EXAMPLE, *way, "--base-url", sim.url)
    await asyncio.wait_for(bot.stdout.readuntil(b"Following BTCUSDT"), 60)
    bot.terminate()
    out, errors = await bot.communicate()
    assert (bot.returncode, errors, b"Wallets" in out) == (130, b"", bool(way))
    assert any("signature" in it.params or "timestamp" in it.params for it in sim.requests()) != bool(way)


@pytest.mark.parametrize(
    ("source", "flags", "code", "said"),
    [
        (BOT, [], 2, "say where"),
        (BOT, ["--backtest", "x", "--environment", "live"], 2, "reaches no exchange"),
        (BOT, ["--base-url", "http://127.0.0.1:9", "--balance", "5"], 2, "--balance is for"),
        (BOT, ["--backtest", "missing.zip"], 2, "cannot read"),
        ("def main(client): pass", ["--backtest", "x"], 2, "async def main"),
        (BOT + "CLIENT_OPTIONS = {'environment': 'live'}", ["--backtest", "x"], 2, "not 'environment'"),
        ("import nothing_at_all", ["--backtest", "x"], 1, "ModuleNotFoundError"),
    ],
)
def test_wrong_usage(tmp_path, capsys, monkeypatch, source, flags, code, said):
    monkeypatch.setattr(sys, "path", sys.path[:])
    (file := tmp_path / "bot.py").write_text(source)
    assert _cli.main(["run", str(file), *flags]) == code
    assert said in capsys.readouterr().err


@pytest.mark.real_time
@pytest.mark.thorough
async def test_the_log_has_the_level_that_is_asked_for_and_the_time(sim, tmp_path):
    (file := tmp_path / "bot.py").write_text("import logging\nasync def main(client): logging.info('hello')")
    bot = await start(sim, "-m", "binance_orders", "run", file, "--base-url", sim.url, "--log-level", "info")
    assert re.search(rb"\d\d:\d\d:\d\d,\d+ INFO: hello", (await bot.communicate())[1])
