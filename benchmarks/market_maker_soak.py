"""The figures in docs/guarantees.md: the example market maker for three minutes, and then killed outright."""

import asyncio
import sys

from binance_orders._bench.footprint import resident_kib
from binance_orders.sim import Simulator


async def main():
    async with Simulator(latency=(0.02, 0.03), seed=1) as sim:
        walking = asyncio.create_task(sim.walk("BTCUSDT", ticks_per_second=100))
        command = [
            sys.executable,
            "-m",
            "binance_orders",
            "market-maker",
            "--port",
            sim.url.rpartition(":")[2],
        ]
        maker = await asyncio.create_subprocess_exec(
            *command, "--seconds", "182", stderr=asyncio.subprocess.DEVNULL
        )
        memory = []
        for _ in range(3):
            await asyncio.sleep(60)
            memory.append(resident_kib(maker.pid))
        await maker.wait()
        print(f"Resident KiB after each minute: {memory}")

        maker = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.DEVNULL)
        await asyncio.sleep(8)
        while not sim.open_orders():
            await asyncio.sleep(0.01)
        walking.cancel()  # so that only the countdown can end its quotes
        maker.kill()
        await maker.wait()
        left, killed_at = len(sim.open_orders()), sim.time()
        while sim.open_orders() and sim.time() < killed_at + 30:
            await asyncio.sleep(0.05)
        print(f"Killed with {left} open; {len(sim.open_orders())} open {sim.time() - killed_at:.1f} s later")


asyncio.run(main())
