"""Options, opening and closing, and the clock."""

import asyncio
import time

import pytest
from helpers import bid, takes, until

from binance_orders import (
    Client,
    ClientClosed,
    ConfigurationError,
    ConnectionFailed,
    Credentials,
    Governor,
    Limits,
)
from binance_orders.sim import Fault, Simulator


@pytest.fixture
def transport():
    return "rest"


KEY = Credentials("k", "s")
LOCAL = {"base_url": "http://127.0.0.1:1"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "exactly one of environment"),
        (LOCAL | {"environment": "live"}, "exactly one of environment"),
        ({"environment": "testnet"}, "environment must be"),
        ({"base_url": "127.0.0.1:80"}, "base_url must be"),
        ({"base_url": "http://127.0.0.1/?a=1"}, "base_url takes"),
        (LOCAL | {"market": "spot"}, "market must be"),
        (LOCAL | {"transport": "fix"}, "transport must be"),
        (LOCAL | {"recv_window": 5000}, "recv_window must be from .* seconds"),
        (LOCAL | {"timeout": 0}, "timeout must be"),
        (LOCAL | {"resolve_timeout": float("nan")}, "resolve_timeout must be"),
        (
            LOCAL | {"proxy": "ftp://user:hunter2@127.0.0.1"},
            "^proxy must be an http://.* or socks4:// URL$",
        ),
        (LOCAL | {"governor": Governor}, "governor must be a Governor"),
    ],
)
def test_bad_options_fail_before_anything_connects(options, cause):
    with pytest.raises(ConfigurationError, match=cause):
        Client(KEY, **options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Governor(share=0),
        lambda: Governor(share=50),
        lambda: Governor(max_queue=0),
        lambda: Limits(orders_1m=-1),
    ],
)
def test_bad_governor_settings(build):
    with pytest.raises(ConfigurationError):
        build()


def test_environments_have_their_own_addresses():
    addresses = Client(KEY, market=" CoinM", environment="DEMO")._settings.addresses
    assert (addresses.rest, addresses.stream) == (
        "https://demo-dapi.binance.com",
        "wss://demo-dstream.binance.com/ws/",
    )
    assert (
        Client(KEY, environment="live")._settings.addresses.stream
        == "wss://fstream.binance.com/private/ws?listenKey="
    )


async def test_a_client_works_only_while_open_and_can_be_reopened(sim):
    client = Client(Credentials(sim.api_key, sim.secret), base_url=sim.url + "/")
    for _ in range(2):
        with pytest.raises(ClientClosed, match="async with"):
            await client.place(bid())
        async with client:
            await client.place(bid())
            with pytest.raises(ConfigurationError, match="already open"):
                await client.open()
    await until(lambda: sim.connections == 0)
    assert sim.stats.accepted == 2


async def test_opening_fails_cleanly_when_nothing_listens(connect, sim):
    await sim.stop()
    with pytest.raises(ConnectionFailed, match="cannot connect to 127.0.0.1"):
        await connect()


async def test_the_pool_is_warm_and_stays_warm(client, sim):
    warm = sim.connections
    await asyncio.gather(*(client.place(bid()) for _ in range(4)))
    assert warm == sim.connections >= 4
    await asyncio.sleep(400)
    assert sim.connections >= 4


@pytest.mark.parametrize("offset", [-30, 30])
async def test_the_clock_is_the_exchanges(connect, sim, offset):
    sim.step_clock(offset)
    client = await connect()
    await client.place(bid())
    assert client.exchange_time() == pytest.approx(sim.time(), abs=0.01)
    assert not sim.stats.refusals


async def test_a_jump_of_the_hosts_clock_changes_nothing(client, sim, monkeypatch):
    real = time.time
    monkeypatch.setattr(time, "time", lambda: real() + 1.5)
    await client.place(bid())
    assert not sim.stats.refusals


async def test_a_clock_step_causes_one_shared_resync_and_a_slow_sample_is_discarded(client, sim):
    sim.set_latency((0.02, 0.03))
    before = len(sim.requests("GET", "time"))
    sim.step_clock(-1.5)
    sim.inject(Fault.SLOW_AFTER, path="time", seconds=2.5)
    acks = await asyncio.gather(*(client.place(bid()) for _ in range(10)))
    assert len({ack.order_id for ack in acks}) == sim.stats.accepted == 10
    assert len(sim.requests("GET", "time")) - before == 2
    assert client.exchange_time() == pytest.approx(sim.time(), abs=0.02)


async def test_a_slow_routine_sample_does_not_move_the_clock(client, sim):
    sim.inject(Fault.SLOW_AFTER, path="time", seconds=2.5, times=4)
    await asyncio.sleep(35)
    assert client.exchange_time() == pytest.approx(sim.time(), abs=0.01)
    with takes(0, 0.001):
        await client.place(bid())


async def test_closing_while_it_opens_stops_the_opening(sim):
    sim.set_latency(0.2)
    client = Client(Credentials(sim.api_key, sim.secret), base_url=sim.url)
    opening = asyncio.create_task(client.open())
    await asyncio.sleep(0.1)
    await asyncio.gather(client.close(), client.close())
    for call in (opening, client.place(bid())):
        with pytest.raises(ClientClosed):
            await call
    await until(lambda: sim.connections == 0)


async def test_clients_without_a_governor_share_one_for_each_exchange(connect, sim):
    usdm, coinm = (
        await connect(governor=None),
        await connect(governor=None, market="coinm", base_url=sim.url + "/"),
    )
    contracts = bid(quantity=1, symbol="BTCUSD_PERP", time_in_force="IOC")
    await asyncio.gather(
        usdm.place_many([bid(time_in_force="IOC")] * 200), coinm.place_many([contracts] * 200)
    )
    assert (sim.stats.accepted, sim.stats.throttled) == (400, 0)
    async with Simulator() as other:
        elsewhere = await connect(governor=None, base_url=other.url)
        assert elsewhere.budget().orders_1m.used == 0
        await elsewhere.close()
