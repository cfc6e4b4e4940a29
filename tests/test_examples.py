"""The files in docs/examples run as they stand, and print what the manual shows."""

import asyncio
import os
import re
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path

import aiohttp
import pytest
from helpers import heed_ctrl_c, matches

from binance_orders import _cli

DOCS = Path(__file__).parent.parent / "docs"
EXAMPLES = DOCS / "examples"
MANUAL = (DOCS / "tutorial.md").read_text("utf-8") + (DOCS / "examples.md").read_text("utf-8")


def shown(command):
    """What stands under a command in the manual."""
    return re.search(rf"^\$ {re.escape(command)}\n(.*?)^(\$|```)", MANUAL, re.DOTALL | re.MULTILINE)[1]


def python(file, folder):
    return subprocess.run(
        [sys.executable, EXAMPLES / file], cwd=folder, capture_output=True, text=True, check=True
    )


def test_the_manual_includes_every_file():
    assert set(re.findall(r'--8<-- "(.*)"', MANUAL)) == {it.name for it in EXAMPLES.glob("*.py")}


@pytest.mark.parametrize(
    "file", ["twap.py", "make_candles.py", "grid.py", "market_maker.py", "candle_bot.py"]
)
@pytest.mark.sampled
def test_each_runs_by_itself(file, tmp_path):
    assert matches(shown(f"python {file}"), printed := python(file, tmp_path).stdout), printed


@pytest.mark.parametrize(("file", "more"), [("safe_bot.py", ""), ("first_bot.py", " --plot bot.png")])
@pytest.mark.sampled
def test_the_tutorials_backtests(file, more, tmp_path, monkeypatch, capsys):
    python("make_candles.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    options = f"--backtest BTCUSDT-1m-made-up.csv{more}"
    assert _cli.main(["run", str(EXAMPLES / file), *options.split()]) == 0
    assert matches(shown(f"binance-orders run {file} {options}"), printed := capsys.readouterr().out), printed


async def test_the_safe_bot_sees_its_trade_out_though_it_restarts_halted(connect, sim, capsys):
    bot = runpy.run_path(EXAMPLES / "safe_bot.py")
    first = await connect(name="safe")
    await bot["buy"](first)
    await first.close()
    client = await connect(**bot["CLIENT_OPTIONS"])
    await client.halt("by hand")
    running = asyncio.create_task(bot["main"](client))
    await asyncio.sleep(20)
    sim.set_price("BTCUSDT", 62000)
    await running
    assert capsys.readouterr().out.endswith("Ended by take_profit\nHalted: by hand\n")
    assert sim.open_orders() == []


@pytest.mark.real_time
@pytest.mark.thorough
async def test_the_tutorials_restart(sim):
    env = os.environ | {"BINANCE_API_KEY": sim.api_key, "BINANCE_API_SECRET": sim.secret}
    command = ["-u", "-m", "binance_orders", "run", EXAMPLES / "safe_bot.py", "--base-url", sim.url]
    for expected in (b"Buying at 60000.10\nIn a trade\n", b"In a trade\n"):
        bot = await asyncio.create_subprocess_exec(
            sys.executable, *command, env=env, stdout=subprocess.PIPE, preexec_fn=heed_ctrl_c
        )
        printed = await bot.stdout.readuntil(b"In a trade\n")
        bot.send_signal(signal.SIGINT)
        await bot.communicate()
        assert printed == expected
    assert (len(sim.trades()), len(sim.open_orders())) == (1, 2)


@pytest.mark.real_time
@pytest.mark.thorough
async def test_the_web_hook_trades_once_for_each_alert():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    env = os.environ | {"PORT": str(port), "WEBHOOK_TOKEN": "abc", "BINANCE_ENVIRONMENT": ""}
    server = await asyncio.create_subprocess_exec(
        sys.executable, EXAMPLES / "webhook.py", env=env, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )

    async def post(**changes):
        alert = {"token": "abc", "id": "1", "symbol": "BTCUSDT", "side": "BUY", "quantity": 0.01} | changes
        async with aiohttp.request("POST", f"http://127.0.0.1:{port}/alert", json=alert) as response:
            return response.status, await response.json()

    try:
        await server.stderr.readuntil(b"running on")
        first, again = await asyncio.gather(post(), post())
        assert first == again and first[1]["status"] == "NEW"
        assert (await post(id="2", quantity=1))[1]["error"] == "RiskRefused"
        assert (await post(id="3", token="wrong"))[0] == 403
    finally:
        server.terminate()
        await server.communicate()
