"""Tests talk to the simulator over real loopback sockets, in virtual time unless marked `real_time`."""

import asyncio
import contextlib
import functools
import gc
import json
import os
from pathlib import Path

import fake_time
import pytest
from helpers import private_pem, public_pem
from hypothesis import settings
from redis_server import RedisServer, on_fake_time

from binance_orders import Client, Credentials, Governor
from binance_orders.sim import Simulator

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    sampled = set()
    for item in items:
        if item.get_closest_marker("sampled") and not item.get_closest_marker("thorough"):
            if item.function in sampled:
                item.add_marker("thorough")
            sampled.add(item.function)


@pytest.fixture
async def loop(request, caplog):
    """The loop, on fake time. A test fails if it leaves a task behind, or if a task or callback crashes."""
    running = asyncio.get_running_loop()
    if not request.node.get_closest_marker("real_time"):
        fake_time.install(running)
    yield running
    for _ in range(5):
        await asyncio.sleep(0)
    gc.collect(0)
    assert asyncio.all_tasks() == {asyncio.current_task()}
    records = caplog.get_records("call") + caplog.records
    crashes = [
        it
        for it in records
        if it.levelname == "ERROR" and (it.name != "binance_orders" or "crashed" in it.msg)
    ]
    assert not crashes


@pytest.fixture
def sim_options():
    return {}


@pytest.fixture
async def sim(loop, sim_options):
    """A simulator one second into a minute."""
    async with Simulator(seed=1, **sim_options) as simulator:
        simulator.step_clock(61 - simulator.time() % 60)
        yield simulator


@pytest.fixture(params=["rest", "websocket"])
def transport(request):
    return request.param


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture
def store():
    return "memory"


@pytest.fixture
def make_governor(store, request):
    """`Governor`, or `Governor.shared` on an empty Redis that follows the fake clock."""
    if store == "memory":
        yield Governor
        return
    server = request.getfixturevalue("redis_server")
    server.command("FLUSHALL")
    with on_fake_time():
        yield functools.partial(Governor.shared, server.url)


@pytest.fixture
async def connect(sim, transport, make_governor):
    """Opens clients on the simulator, and closes them when the test ends."""
    async with contextlib.AsyncExitStack() as stack:

        async def opener(key="hmac", credentials=None, **options):
            if key != "hmac":
                sim.add_key(key, public_key=public_pem(key))
                credentials = Credentials(key, private_pem(key))
            options = {"base_url": sim.url, "transport": transport, "governor": make_governor()} | options
            client = Client(credentials or Credentials(sim.api_key, sim.secret), **options)
            return await stack.enter_async_context(client)

        yield opener


@pytest.fixture
async def client(connect):
    return await connect()


@pytest.fixture(scope="session")
def captures():
    """Reads a file from the folder of captured exchange material."""
    folder = Path(os.environ.get("BINANCE_ORDERS_CAPTURES", "/nonexistent"))
    if not (folder / "replies").is_dir():
        pytest.skip("BINANCE_ORDERS_CAPTURES does not name the folder of captured replies")
    return lambda name: json.loads((folder / name).read_text(encoding="utf-8"))
