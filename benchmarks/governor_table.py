"""The governor's table in docs/guarantees.md, on real sockets and the real clock. It takes about two minutes."""

import asyncio
import random
import time

from binance_orders import Client, Credentials, Governor, Limits, Order
from binance_orders.sim import SimLimits, Simulator

ORDER = Order.limit("BTCUSDT", "BUY", quantity="0.01", price="59000", time_in_force="IOC")
LATENCY = (0.02, 0.03)


def connect(sim, **options):
    return Client(Credentials(sim.api_key, sim.secret), base_url=sim.url, **options)


def saturate(client, tasks=60):
    async def loop():
        while True:
            await client.place(ORDER)

    return [asyncio.create_task(loop()) for _ in range(tasks)]


async def end(tasks):
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


async def other_program(sim, refused):
    start = sim.time()
    for number in range(10**6):
        await asyncio.sleep(start + number / 15 - sim.time())
        if not sim.spend(orders=1):
            refused.append(sim.time())


async def minute(label, *, clock=0.0, spent=0, shared=False, transport="rest", **limits):
    """Saturates from start-up through the next whole clock minute, which is the one counted."""
    async with Simulator(latency=LATENCY, clock_offset=clock, limits=SimLimits(**limits)) as sim:
        await asyncio.sleep(random.uniform(0, 3))
        await asyncio.sleep(0 if not spent else (1 - sim.time()) % 10)
        sim.spend(orders=spent)
        async with connect(sim, transport=transport) as client:
            refused = []
            tasks = saturate(client) + ([asyncio.create_task(other_program(sim, refused))] if shared else [])
            counted = int((sim.time() + 10 * shared) // 60) + 1
            await asyncio.sleep((counted + 1) * 60 - sim.time())
            await end(tasks)
        result = f"{sim.stats.accepted_by_minute[counted]} accepted, {sim.stats.throttled} 429s in all"
        if shared:
            late = sum(when >= counted * 60 for when in refused)
            result += f"; the other program drew {len(refused) - late} before that minute and {late} in it"
        return f"{label}: {result}"


async def exits():
    async with Simulator(latency=LATENCY) as sim, connect(sim) as client:
        await asyncio.sleep((0.5 - sim.time()) % 10)
        await client.place(Order.market("BTCUSDT", "BUY", quantity="0.01"))
        resting = await client.place(Order.limit("BTCUSDT", "BUY", quantity="0.01", price="59000"))
        tasks = saturate(client, 1000)
        await asyncio.sleep(3)
        queued = client.budget().queued
        cancel = await client.cancel("BTCUSDT", order_id=resting.order_id)
        close = await client.place(Order.market("BTCUSDT", "SELL", quantity="0.01", reduce_only=True))
        await end(tasks)
    waits = [f"{it.queue_time * 1e3:.1f} ms" for it in (cancel, close)]
    return f"Behind {queued} entries: a cancel left in {waits[0]}, an exit in {waits[1]}"


async def queue(size):
    """Client and simulator share this process, so the cost per order includes the simulator's."""
    async with Simulator(limits=SimLimits.unlimited()) as sim:
        governor = Governor(limits=Limits(orders_10s=20_000, orders_1m=60_000))
        async with connect(sim, governor=governor, auto_batch=False) as client:
            await client.place_many([ORDER] * 500)  # opens the connections
            sim.ban(3)
            await client.place_many([ORDER], max_wait=0)
            start = time.process_time()
            calls = asyncio.gather(*(client.place(ORDER) for _ in range(size)))
            await asyncio.sleep(1)
            queued = time.process_time()
            await asyncio.sleep(1)
            waiting = time.process_time() - queued
            await calls
            each = (time.process_time() - start) / size
    return f"A queue of {size}: {each * 1e6:.0f} us of CPU per order, {waiting * 1e3:.1f} ms in a second of waiting"


async def main():
    rows = await asyncio.gather(
        minute("One whole minute"),
        minute("The same on the socket", transport="websocket"),
        minute("Host clock 29.7 s slow", clock=29.7),
        minute("Host clock 29.3 s fast", clock=-29.3),
        minute("A batch costs 5", clock=0.9, batch_minute_cost=5),
        minute("Window 3.3 s off the clock", clock=1.2, window_offset=3.3),
        minute("Start-up with 299 of 300 spent", clock=1.5, spent=299),
        minute("Another program spends 15 a second", clock=1.8, shared=True),
    )
    print(*rows, await exits(), await queue(1000), await queue(10_000), sep="\n")


asyncio.run(main())
