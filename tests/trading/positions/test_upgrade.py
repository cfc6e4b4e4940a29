"""What a bot on an earlier release left on the exchange is taken up whole."""

import asyncio
import sys
from decimal import Decimal

import pytest
from helpers import bid, export_release, until, writes

OLD_BOT = """
import asyncio, sys
import binance_orders as bo

async def main(url, folder):
    assert bo.__file__.startswith(folder)
    async with bo.Client(bo.Credentials("sim-key", "sim-secret"), base_url=url, name="bot") as client:
        entry = bo.Order.limit("BTCUSDT", "BUY", quantity=3, price=59900)
        trade = await client.bracket(entry, stop_loss=58000, take_profit=62000)
        await client.modify("BTCUSDT", "BUY", quantity=2, price=59900, order_id=trade.entry.info.order_id)
        await client.requote("ETHUSDT", [bo.Order.limit("ETHUSDT", "BUY", quantity=1, price=it) for it in (2900, 2800)])
        while sorted(it.orig_qty for it in await client.open_orders("BTCUSDT")) != [2, 2, 2]:
            await asyncio.sleep(0.05)

asyncio.run(main(*sys.argv[1:]))
"""


@pytest.mark.real_time
@pytest.mark.parametrize("transport", ["rest"])
async def test_a_bracket_and_quotes_of_release_2d32177(connect, sim, tmp_path):
    export_release("2d32177", tmp_path)
    old = await asyncio.create_subprocess_exec(
        sys.executable, "-c", OLD_BOT, sim.url, str(tmp_path), cwd=tmp_path
    )
    assert await old.wait() == 0
    sim.set_price("BTCUSDT", 59900, volume="0.5")
    client, sent = await connect(name="bot", recv_window=0.5), len(writes(sim))
    assert len(await client.recover(["BTCUSDT", "ETHUSDT"])) == len(sim.orders()) == 7
    report = await client.requote("ETHUSDT", [bid(it, 1, "ETHUSDT") for it in (2900, 2800)])
    [trade] = client.brackets()
    assert (len(report.kept), trade.held, len(writes(sim))) == (2, Decimal("0.5"), sent)
    await trade.move_stop(58500)
    sim.set_price("BTCUSDT", 62000)
    assert (await trade.done(), sim.position("BTCUSDT")) == ("take_profit", 0)
    await until(lambda: not sim.open_orders("BTCUSDT"))
