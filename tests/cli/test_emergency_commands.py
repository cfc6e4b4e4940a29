import asyncio
import json
import os
import sys

import pytest
from helpers import bid, buy, sell, stop

from binance_orders.sim import Fault

pytestmark = pytest.mark.real_time


@pytest.fixture
def transport():
    return "rest"


@pytest.fixture
async def shell(sim, connect):
    await (await connect()).place_many([bid(), stop(), buy()])
    await (await connect(market="coinm")).place_many([bid(59000, 1, "BTCUSD_PERP"), sell(2, "BTCUSD_PERP")])

    async def run(*words, answer=b""):
        keys = {"BINANCE_API_KEY": sim.api_key, "BINANCE_API_SECRET": sim.secret}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
        command = [sys.executable, "-m", "binance_orders", *words, "--base-url", sim.url]
        process = await asyncio.create_subprocess_exec(*command, env=os.environ | keys, **pipes)
        shown = b"".join(await process.communicate(answer)).decode()
        return process.returncode, shown

    return run


async def test_status(shell):
    (code, tables), (_, text), (wrong, why) = await asyncio.gather(
        shell("status"), shell("status", "--json"), shell("status", "BTC/USDT")
    )
    assert code == 0 and all(it in tables for it in ("Open orders: 3", "Positions: 2", "STOP_MARKET", "USDT"))
    assert [(it["market"], it["position_amt"]) for it in json.loads(text)["positions"]] == [
        ("usdm", 0.01),
        ("coinm", -2),
    ]
    assert wrong == 2 and "here BTCUSDT" in why


async def test_nothing_is_done_without_a_yes(shell, sim):
    for code, shown in await asyncio.gather(shell("flatten"), shell("cancel-all", answer=b"n\n")):
        assert code == 1 and "BTCUSD_PERP" in shown and "Nothing was done" in shown
    assert len(sim.open_orders()) == 3


@pytest.mark.thorough
async def test_cancel_all_and_then_flatten(shell, sim):
    assert (await shell("cancel-all", answer=b"y\n"))[0] == 0
    assert (sim.open_orders(), sim.position("BTCUSD_PERP")) == ([], -2)
    assert (await shell("flatten", "--yes"))[0] == 0
    assert (sim.position("BTCUSDT"), sim.position("BTCUSD_PERP")) == (0, 0)


@pytest.mark.thorough
async def test_trouble_in_one_market_fails_the_command_but_not_the_other_market(shell, sim):
    sim.inject(Fault.UNAVAILABLE, times=10**6, method="POST", path="dapi/v1/order")
    code, shown = await shell("flatten", "--yes", "--seconds", "0.5")
    assert (code, sim.position("BTCUSDT")) == (1, 0) and "BTCUSD_PERP BOTH position -2" in shown
