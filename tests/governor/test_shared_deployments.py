"""A shared budget on real servers and in real processes, on the real clock."""

import asyncio
import contextlib
import subprocess
import sys

import pytest
import redis.asyncio
from helpers import bid, end, export_release, saturate, until
from redis_server import RedisServer

import binance_orders as bo
from binance_orders import Governor

pytestmark = [pytest.mark.real_time, pytest.mark.parametrize("transport", ["rest"])]
MEMBER = """
import asyncio, sys
from binance_orders import *

async def main(url, redis_url):
    key, governor = Credentials("sim-key", "sim-secret"), Governor.shared(redis_url)
    async with Client(key, base_url=url, governor=governor) as client:
        order = Order.limit("ETHUSDT", "BUY", quantity=1, price=2900, time_in_force="IOC")
        async def loop():
            while True:
                await client.place(order)
        print(flush=True)
        await asyncio.gather(*(loop() for _ in range(30)))

asyncio.run(main(*sys.argv[1:]))
"""


@contextlib.asynccontextmanager
async def member(sim, server, folder):
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", MEMBER, sim.url, server.url, cwd=folder, stdout=subprocess.PIPE
    )
    try:
        await process.stdout.readline()
        yield process
        assert process.returncode is None
    finally:
        process.kill()
        await process.communicate()


def folder(parent, name):
    (parent / name).mkdir()
    return parent / name


@pytest.mark.parametrize(
    ("options", "database", "cause"),
    [
        (("--replicaof", "127.0.0.1", "1"), 0, "read-only replica"),
        (("--cluster-enabled", "yes"), 0, "Cluster"),
        (("--cluster-enabled", "yes"), 1, "Cluster"),
        ((), 99, "no database of that number"),
        (("--rename-command", "EVALSHA", ""), 0, "unknown command"),
    ],
)
async def test_a_fault_that_will_not_pass_raises_at_opening(connect, tmp_path, options, database, cause):
    with RedisServer(tmp_path, *options) as server, pytest.raises(bo.ConfigurationError, match=cause):
        await connect(governor=Governor.shared(f"{server.url[:-1]}{database}"))


async def test_a_ready_client_is_used_whatever_it_decodes_and_stays_open(connect, tmp_path):
    with RedisServer(tmp_path) as server:
        async with redis.asyncio.Redis(host="127.0.0.1", port=server.port, decode_responses=True) as ready:
            for source in (ready, server.url + "?decode_responses=True"):
                client = await connect(governor=Governor.shared(source, timeout=5))
                await client.place(bid())
                assert not client.budget().degraded
                await client.close()
            assert len(await ready.keys()) == 2
        with pytest.raises(bo.ConfigurationError, match="redis.asyncio.Redis"):
            Governor.shared(redis.Redis(host="127.0.0.1", port=server.port))


@pytest.mark.thorough
async def test_members_ride_out_a_sentinel_failover(connect, sim, tmp_path):
    sim.set_latency((0.02, 0.03))
    with contextlib.ExitStack() as servers:
        primary = servers.enter_context(RedisServer(folder(tmp_path, "primary")))
        replica = RedisServer(folder(tmp_path, "replica"), "--replicaof", "127.0.0.1", str(primary.port))
        servers.enter_context(replica)
        await until(lambda: replica.command("ROLE")[3] == b"connected")
        watcher = servers.enter_context(RedisServer(folder(tmp_path, "sentinel"), sentinel_of=primary))
        sentinel = redis.asyncio.Sentinel([("127.0.0.1", watcher.port)])
        masters = [sentinel.master_for("budget") for _ in range(2)]
        clients = [await connect(governor=Governor.shared(it)) for it in masters]
        tasks = saturate(*clients, tasks=20)
        while not await sentinel.discover_slaves("budget"):
            await asyncio.sleep(0.05)
        primary.kill()
        await until(lambda: all(it.budget().degraded for it in clients))
        await until(lambda: not any(it.budget().degraded for it in clients))
        assert (replica.command("ROLE")[0], len(replica.command("KEYS", "*"))) == (b"master", 2)
        assert (sim.stats.throttled, any(it.done() for it in tasks)) == (0, False)
        await end(tasks)
        for each in [*clients, *masters, *sentinel.sentinels]:
            await (each.close() if each in clients else each.aclose(close_connection_pool=True))


async def test_a_flood_of_the_second_release_leaves_new_members_their_quotes(connect, sim, tmp_path):
    export_release("2d32177", tmp_path)
    with RedisServer(tmp_path) as server:
        client = await connect(governor=Governor.shared(server.url, timeout=5))
        await client.requote("BTCUSDT", [bid()])
        async with member(sim, server, tmp_path):
            await until(lambda: sim.stats.accepted > 150)
            await asyncio.sleep(0.5)
            for price in range(58000, 58005):
                assert (await client.requote("BTCUSDT", [bid(price)], max_wait=1)).modified
    assert sim.stats.throttled == 0


@pytest.mark.parametrize("commit", ["1748fc9", "2d32177"])
@pytest.mark.thorough
async def test_members_of_earlier_releases_share_one_budget_with_new_ones(connect, sim, tmp_path, commit):
    export_release(commit, tmp_path)
    sim.set_latency((0.02, 0.03))
    sim.step_clock(6)
    with RedisServer(tmp_path) as server:
        client = await connect(governor=Governor.shared(server.url, timeout=5))
        async with member(sim, server, tmp_path):
            tasks = saturate(client, tasks=30)
            turn = (
                sim.time() + 1
            ) // 10 * 10 + 10  # the first for which both are waiting, however slowly it started
            await asyncio.sleep(turn + 4 - sim.time())
            await end(tasks)
            assert not client.budget().degraded
    latest = [it.symbol for it in sim.orders() if turn <= it.time / 1000 < turn + 10]
    # A new member spreads a part of its floor over the window, which this does not see out.
    assert 200 < len(latest) <= 295 and not sim.stats.throttled
    assert min(latest.count("BTCUSDT"), latest.count("ETHUSDT")) > 50
