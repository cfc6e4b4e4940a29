import asyncio
import logging
import subprocess
import sys

import pytest
from helpers import bid, buy, sell, spend_the_window
from prometheus_client import CollectorRegistry

import binance_orders as bo
from binance_orders.prometheus import Metrics
from binance_orders.sim import Fault


def recording():
    seen = {name: [] for name in bo.Hooks.__struct_fields__ if name != "filled"}  # which starts the stream
    return seen, bo.Hooks(**{name: events.append for name, events in seen.items()})


async def test_hooks_see_each_stage(connect, sim, transport):
    seen, hooks = recording()
    client = await connect(hooks=hooks, resolve_timeout=0)
    sim.set_latency(0.05)
    ack = await client.place(bid(client_order_id="a"))
    assert (seen["sent"][-1].client_order_ids, seen["placed"], seen["throttled"]) == (("a",), [ack], [])
    answered = seen["answered"][-1]
    assert (answered.method, answered.path, answered.transport) == ("POST", "/fapi/v1/order", transport)
    assert (answered.status, answered.wire_time) == (200, pytest.approx(0.05, abs=0.001))

    sim.inject(Fault.UNKNOWN_BEFORE)
    assert await client.place_many([bid()]) == seen["unknown"]
    sim.spend(orders=300)
    await client.place(bid())
    assert [it.orders_only for it in seen["paused"]] == [True]
    assert (seen["throttled"][-1].path, seen["answered"][-2].code) == ("/fapi/v1/order", -1015)


async def test_a_hook_that_raises_breaks_nothing(connect, sim, caplog):
    client = await connect(hooks=bo.Hooks(**dict.fromkeys(bo.Hooks.__struct_fields__, lambda event: 1 / 0)))
    await spend_the_window(client)
    assert (await client.place(bid())).status == "NEW"
    assert "ZeroDivisionError" in caplog.text


async def test_nor_does_one_that_reads_a_cancelled_future(connect, caplog):
    (future := asyncio.get_running_loop().create_future()).cancel()
    client = await connect(
        hooks=bo.Hooks(**dict.fromkeys(bo.Hooks.__struct_fields__, lambda _: future.result()))
    )
    async with asyncio.timeout(30):
        await spend_the_window(client)
        assert [it.status for it in await client.place_batch([bid(), bid()])] == ["NEW", "NEW"]
    assert "CancelledError" in caplog.text and client.budget().orders_10s.used == 5


def test_a_hook_that_could_never_run_is_refused():
    async def hook(event): ...

    with pytest.raises(bo.ConfigurationError, match="plain function"):
        bo.Hooks(sent=hook)


async def test_logging_is_quiet_until_asked(client, caplog):
    await client.place(bid())
    assert not caplog.records
    with caplog.at_level(logging.DEBUG, "binance_orders"):
        await client.place(bid(client_order_id="mine"))
    assert "mine" in caplog.text


def test_importing_prints_nothing_and_loads_no_extra():
    code = (
        "import sys, logging, binance_orders; logging.getLogger('binance_orders').error('x');"
        "print([it for it in sys.modules if it.endswith(('redis', 'cryptography', 'prometheus_client', '.sim'))])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")


async def test_prometheus_metrics(connect, transport):
    registry, (seen, hooks) = CollectorRegistry(), recording()
    metrics = Metrics(registry)
    client = await connect(hooks=metrics.hooks("desk", also=hooks))
    await client.place_many([buy(), buy(reduce_only=True), sell()])

    def value(name, **labels):
        return registry.get_sample_value(f"binance_orders_{name}", {"client": "desk", **labels})

    request = {"method": "POST", "path": "/fapi/v1/order"}
    assert [value("placements_total", outcome=it) for it in ("accepted", "rejected")] == [2, 1]
    assert value("requests_total", **request, transport=transport, status="400") == 1
    assert value("wire_seconds_count", **request) == len(seen["placed"]) == 3
    async with metrics.watching(client, "desk"):
        assert (value("budget_used", limit="orders_10s"), value("queued")) == (3, 0)


@pytest.mark.parametrize("binance_client_options", [{"market": "coinm"}])
async def test_the_fixtures_for_users(binance_sim, binance_client):
    await binance_client.place(buy(2, "BTCUSD_PERP"))
    assert binance_sim.position("BTCUSD_PERP") == 2
