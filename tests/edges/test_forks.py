"""A client in a process that forks. Each scene runs in a process of its own, which has no test runner's threads."""

import asyncio
import json
import os
import sys
import textwrap

import pytest

pytestmark = [
    pytest.mark.real_time,
    pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here"),
]

SETTING = """
import asyncio, ctypes, json, os, sys
import binance_orders as bo
from binance_orders.sim import Simulator

URL, REDIS, CA = sys.argv[1:]
BID = bo.Order.limit("BTCUSDT", "BUY", quantity="0.01", price=59000)

def make(**options):
    return bo.Client(bo.Credentials(Simulator.api_key, Simulator.secret), base_url=URL, ssl=CA, timeout=3, **options)

def tell(*values):
    print(json.dumps(values), flush=True)

def in_child(work, fork=os.fork):
    "It leaves by the interpreter's own exit, as gunicorn's workers do, and so collects what it has inherited."
    if not (pid := fork()):
        asyncio.run(work())
        sys.exit()
    assert os.waitpid(pid, 0)[1] == 0
"""


@pytest.fixture
def sim_options(tmp_path):
    return {"tls": tmp_path / "it.pem"}


@pytest.fixture
def scene(sim, redis_server, tmp_path):
    redis_server.command("FLUSHALL")

    async def run(code):
        arguments = SETTING + textwrap.dedent(code), sim.url, redis_server.url, str(tmp_path / "it.pem")
        process = await asyncio.create_subprocess_exec(sys.executable, "-c", *arguments, stdout=-1, stderr=-1)
        said, errors = await asyncio.wait_for(process.communicate(), 100)
        await asyncio.sleep(0.1)
        assert process.returncode == 0, errors.decode()
        return [json.loads(it) for it in said.splitlines()]

    return run


@pytest.mark.parametrize("fork", ["os.fork", "ctypes.PyDLL(None).fork"], ids=["told", "behind Python's back"])
@pytest.mark.sampled
async def test_workers_have_ids_and_memberships_of_their_own(scene, sim, fork):
    told = await scene(f"""
        governor = bo.Governor.shared(REDIS, timeout=5)
        clients = make(), make(name="bot", governor=governor)

        async def trade():
            for client in clients:
                async with client:
                    await client.place(BID)
                    tell(*(it.name.partition(":")[0] for it in governor._members.values() if it.name))

        asyncio.run(trade())
        for _ in range(2):
            in_child(trade, {fork})
        asyncio.run(trade())
    """)
    assert len({it.client_order_id for it in sim.open_orders()}) == 8
    parent, first, second, again = (it[0] for it in told if it)
    assert len({parent, first, second}) == 3 and again == parent


async def test_a_child_can_do_nothing_to_an_open_parent(scene, sim):
    told = await scene("""
        import redis.asyncio
        governor = bo.Governor.shared(redis.asyncio.from_url(REDIS), timeout=5)
        client = make(transport="websocket", name="bot", governor=governor)
        run = asyncio.new_event_loop().run_until_complete

        async def begin():
            await client.open()
            await client.bracket(bo.Order.market("BTCUSDT", "BUY", quantity=1), stop_loss=50000)
            return client.submit(BID), await client.book_tickers("BTCUSDT").__aenter__()

        async def worker():
            for call in (lambda: client.place(BID), handle.cancel):
                try:
                    await call()
                except bo.ClientClosed:
                    tell("refused")
            async with client:
                await client.place(BID)
                tell(len(client.brackets()), client.budget().degraded)

        async def carry_on():
            await handle.cancel()
            await client.open_orders("BTCUSDT")
            await asyncio.sleep(0.2)
            tell(len(client.brackets()), client.budget().degraded, prices.problem)
            await client.close()

        handle, prices = run(begin())
        run(handle.accepted())
        in_child(worker)
        run(carry_on())
    """)
    assert told == [["refused"], ["refused"], [0, False], [1, False, None]]
    assert [it.transport for it in sim.requests("DELETE", "/order")] == ["websocket"]
    assert len(sim.requests(path="/ws-fapi/v1")) == 2 and len(sim.open_orders()) == 2
