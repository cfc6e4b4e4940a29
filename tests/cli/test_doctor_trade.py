"""`doctor --trade` against simulators that are set to each reading of Binance's documents."""

import argparse
import asyncio
import io

import pytest
from helpers import bid, buy, until

import binance_orders as bo
from binance_orders._cli import doctor
from binance_orders.sim import Fault, SimLimits

USUAL = [
    "batch of 5 costs 5 of the 10 s limit, and 1 of",
    "batch of 2 costs 5 of the 10 s limit, and 1 of",
    "modify costs 1 of the 10 s limit, and 1 of",
    "stop costs 1 of the 10 s limit, and 1 of",
    "10 s window on the clock",
    "socket weight shared",
    "is taken before its position",
    "finds a waiting stop",
    "the stream tells of stops",
    "countdown leaves stops",
]
OTHER = [
    "batch of 5 costs 5 of the 10 s limit, and 5 of",
    "batch of 2 costs 2 of the 10 s limit, and 2 of",
    "10 s window not on the clock",
    "socket weight counted apart",
    "needs its position",
    "misses a waiting stop",
    "countdown cancels stops too",
]
OTHER_READINGS = {
    "limits": SimLimits(
        batch_minute_cost=5, short_batches_cost_five=False, window_offset=4, socket_weight_apart=True
    ),
    "stops_need_position": True,
    "countdown_cancels_stops": True,
    "lookups_miss_stops": True,
    "latency": (0.02, 0.03),
}


@pytest.fixture
def transport():
    return "rest"


@pytest.fixture
def trade(sim, monkeypatch):
    monkeypatch.setenv("BINANCE_API_KEY", sim.api_key)
    monkeypatch.setenv("BINANCE_API_SECRET", sim.secret)
    doctor.configure(parser := argparse.ArgumentParser())
    return lambda *words, where=("--base-url", sim.url): doctor.run(
        parser.parse_args(["--trade", *where, *words])
    )


def is_clear(sim):
    held = [sim.position(it, side) for it in ("BTCUSDT", "BTCUSD_PERP") for side in ("BOTH", "LONG")]
    return not any(held) and not sim.open_orders("BTCUSDT") + sim.open_orders("BTCUSD_PERP")


@pytest.mark.parametrize(("market", "mode"), [("usdm", "one-way"), ("coinm", "hedge")])
@pytest.mark.parametrize(
    ("sim_options", "findings"), [({"latency": (0.02, 0.03)}, USUAL), (OTHER_READINGS, OTHER)]
)
@pytest.mark.sampled
async def test_it_tells_the_readings_apart(sim, client, trade, capsys, findings, market, mode):
    await client.set_position_mode(mode)
    side = "LONG" if mode == "hedge" else None
    other = await client.place(bid("2900", "1", "ETHUSDT", position_side=side))
    code = await trade("--yes", "--market", market)
    report = " ".join(capsys.readouterr().out.split())
    assert (code, [it for it in findings if it not in report]) == (0, []), report
    assert sim.api_key not in report and sim.secret not in report and " ? " not in report
    assert is_clear(sim) and [it.order_id for it in sim.open_orders()] == [other.order_id]
    assert len(sim.trades()) == 8 and len(sim.orders()) < 145


@pytest.mark.parametrize("sim_options", [{"latency": 0.05}])
@pytest.mark.parametrize("orders", [1, 6, 10, 11, 13, 14, 15, 17, 60])
@pytest.mark.sampled
async def test_an_interruption_leaves_nothing(sim, trade, orders):
    running = asyncio.create_task(trade("--yes"))
    await until(lambda: len(sim.orders()) >= orders, 120)
    running.cancel()
    await asyncio.wait([running])
    assert running.cancelled() and is_clear(sim)
    assert not [it for it in sim._exchange._timers if it[0] == "countdown"]


async def test_a_failed_check_is_reported_and_the_rest_run(sim, trade, capsys):
    sim.inject(Fault.REGION, method="PUT", path="/order")
    assert await trade("--yes") == 1
    report = " ".join(capsys.readouterr().out.split())
    assert "FAIL rest modify refused with 451" in report and "ok socket modify" in report and is_clear(sim)


@pytest.mark.parametrize(
    "where",
    [
        ("--environment", "live"),
        ("--base-url", "https://FAPI.binance.com./"),
        ("--base-url", "https://dapi.binance.com"),
    ],
)
async def test_never_on_live(trade, where, monkeypatch):
    monkeypatch.setattr(doctor, "Client", None)
    with pytest.raises(bo.ConfigurationError, match="never runs on live"):
        await trade("--yes", where=where)


@pytest.mark.parametrize("order", [bid(), buy()])
async def test_it_keeps_off_a_symbol_in_use(sim, client, trade, order):
    await client.place(order)
    with pytest.raises(bo.ConfigurationError, match="choose another"):
        await trade("--yes")
    assert len(sim.orders()) == 1


@pytest.mark.real_time
async def test_it_asks_first(sim, trade, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("no\n"))
    assert await trade() == 1 and not sim.orders()


@pytest.mark.parametrize("sim_options", [{"latency": 0.05}])
async def test_with_lagging_reads_it_sells_what_it_bought_and_no_more(sim, client, trade):
    running = asyncio.create_task(trade("--yes"))
    await until(lambda: len(sim.orders()) >= 9, 120)
    sim.delay_reads(3)
    await until(sim.trades, 120)
    running.cancel()
    await client.place(buy(1))
    await asyncio.wait([running])
    assert sim.position("BTCUSDT") == 1


@pytest.mark.parametrize("sim_options", [{"latency": 0.05}])
async def test_an_interrupted_countdown_is_disarmed_and_a_second_interruption_warns(sim, trade, capsys):
    for interruptions in (1, 2):
        running = asyncio.create_task(trade("--yes"))
        await until(lambda: ("countdown", "main", "BTCUSDT") in sim._exchange._timers, 120)
        for _ in range(interruptions):
            running.cancel()
            await asyncio.sleep(0.01)
        await asyncio.wait([running])
        assert (("countdown", "main", "BTCUSDT") in sim._exchange._timers) == (interruptions == 2)
        assert ("may be left" in capsys.readouterr().out) == (interruptions == 2)


@pytest.mark.parametrize("sim_options", [{"latency": 0.05}])
async def test_a_busy_account_and_lagging_reads_give_no_false_finding(sim, trade, capsys):
    sim.delay_reads(2)
    running = asyncio.create_task(trade("--yes"))
    while not (await asyncio.wait([running], timeout=0.1))[0]:
        sim.spend(orders=1)
    report = capsys.readouterr().out
    assert "costs" not in report and "finds a waiting stop" in report and "leaves stops" in report
