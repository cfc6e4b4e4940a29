"""The figures on Redis in the manual: real processes, a real Redis and the real limits. About three minutes."""

import asyncio
import json
import logging
import sys
import tempfile
from pathlib import Path
from statistics import median

from binance_orders import Client, Credentials, Governor, Order, OrderError
from binance_orders.sim import SimLimits, Simulator

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from redis_server import RedisServer

ORDER = Order.limit("BTCUSDT", "BUY", quantity="0.01", price="59000", time_in_force="IOC")
KEY = Credentials(Simulator.api_key, Simulator.secret)


async def member(url, redis_url):
    """Saturates from one line on standard input to the next, and prints each result as it comes."""

    async def loop():
        while True:
            try:
                print(json.dumps((await client.place(ORDER)).client_order_id), flush=True)
            except OrderError as error:
                print(json.dumps({"error": repr(error)}), flush=True)

    logging.disable()
    async with Client(KEY, base_url=url, governor=Governor.shared(redis_url)) as client:
        print("ready", flush=True)
        await asyncio.to_thread(sys.stdin.readline)
        tasks = [asyncio.create_task(loop()) for _ in range(30)]
        await asyncio.to_thread(sys.stdin.readline)
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        for orphan in await client.orphans():
            print(json.dumps(orphan.client_order_id))


async def fleet(label, size, trouble=None):
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder) as redis:
        async with Simulator(latency=(0.02, 0.03)) as sim:
            sim.step_clock(100 - sim.time() % 60)  # leaves time for the members to start
            command, pipe = [sys.executable, __file__, sim.url, redis.url], asyncio.subprocess.PIPE
            members = [
                await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe) for _ in range(size)
            ]
            for process in members:
                await process.stdout.readline()
            outputs = [asyncio.create_task(process.stdout.read()) for process in members]
            await asyncio.sleep(60.05 - sim.time() % 60)
            counted = int(sim.time() // 60)
            for process in members:
                process.stdin.write(b"\n")
            if trouble:
                await trouble(sim, redis, members)
            await asyncio.sleep((counted + 1) * 60 - 1 - sim.time())
            for process in members:
                process.stdin.close()
            reports = [[json.loads(line) for line in (await output).splitlines()] for output in outputs]
            await asyncio.gather(*(process.wait() for process in members))
    told = [result for report in reports for result in report]
    errors = [result for result in told if isinstance(result, dict)]
    untold = {order.client_order_id for order in sim.orders()} - {it for it in told if isinstance(it, str)}
    # A client's generated ids all begin alike.
    killed = tuple(report[0][:18] for report, it in zip(reports, members, strict=True) if it.returncode)
    stats, of_the_killed = sim.stats, sum(name.startswith(killed) for name in untold)
    print(
        f"{label}: {stats.accepted_by_minute[counted]} accepted, {stats.throttled} 429s, {stats.banned} 418s, "
        f"{len(errors)} errors; {len(untold)} orders that no process reported, {of_the_killed} of them the killed one's"
    )


async def kill_a_member(sim, redis, members):
    await asyncio.sleep(20.08 - sim.time() % 60)  # in the middle of a burst
    members[0].kill()


async def kill_redis(sim, redis, members):
    await asyncio.sleep(20.08 - sim.time() % 60)
    redis.kill()
    await asyncio.sleep(15)
    redis.start()


async def added_latency():
    """The time before an order leaves, with and without Redis, in alternating rounds."""
    with tempfile.TemporaryDirectory() as folder, RedisServer(folder) as redis:
        async with (
            Simulator(limits=SimLimits.unlimited(), latency=0.002) as sim,
            Client(KEY, base_url=sim.url) as alone,
            Client(KEY, base_url=sim.url, governor=Governor.shared(redis.url)) as shared,
        ):
            waits = {alone: [], shared: []}
            for _ in range(20):
                for client, times in waits.items():
                    for _ in range(100):
                        times.append((await client.place(ORDER)).queue_time * 1e6)
                        await asyncio.sleep(0.002)
            script = redis.command("INFO", "commandstats")["cmdstat_evalsha"]
            sizes = [redis.command("MEMORY USAGE", key) for key in sorted(redis.command("KEYS", "*"))]
    for name, times in zip(("In memory", "On Redis"), waits.values(), strict=True):
        print(
            f"{name}: queue_time p50 {median(times):.0f} us, p99 {sorted(times)[len(times) * 99 // 100]:.0f} us"
        )
    print(
        f"Redis: {script['calls'] / 2000:.1f} calls per order, {script['usec_per_call']:.0f} us each; "
        f"keys of {sizes} bytes"
    )


async def main():
    await added_latency()
    await asyncio.gather(
        fleet("4 processes", 4),
        fleet("4 processes, one killed", 4, kill_a_member),
        fleet("4 processes, Redis down for 15 s", 4, kill_redis),
    )
    await fleet("16 processes", 16)


asyncio.run(member(*sys.argv[1:]) if sys.argv[1:] else main())
