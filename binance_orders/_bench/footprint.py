"""Memory over a long run, and the time it takes to get going."""

from __future__ import annotations

import asyncio
import gc
import sys
import time
from pathlib import Path
from statistics import median

from binance_orders import Client, Credentials, Governor, Order
from binance_orders._bench.harness import US, Bench, Row, all_connected, trusting
from binance_orders.sim import Simulator

_TASKS, _CHECKPOINTS = 32, 10
_ORDERS_PER_PASS = 7  # a single, a batch of five, and one on the socket


async def memory(bench: Bench) -> list[Row]:
    """200,000 orders of all three kinds. Growth is from the first tenth to the end."""
    passes = bench.scaled(round(200_000 / _ORDERS_PER_PASS / _TASKS / _CHECKPOINTS + 0.5))
    marks = []
    async with bench.simulator("--no-limits") as url, all_connected(bench.named(US), url) as connected:

        async def work() -> None:
            for _ in range(passes):
                for kind in ("single", "batch", "socket"):
                    await connected[US][kind](next(bench.prices))

        for number in range(_CHECKPOINTS):
            bench.progress(f"{number * passes * _TASKS * _ORDERS_PER_PASS:,} orders")
            await asyncio.gather(*(work() for _ in range(_TASKS)))
            gc.collect()
            marks.append((sys.getallocatedblocks(), resident_kib()))
    return [
        Row("memory", US, "placed", _CHECKPOINTS * passes * _TASKS * _ORDERS_PER_PASS, "orders"),
        Row("memory", US, "heap growth", marks[-1][0] - marks[0][0], "blocks"),
        Row("memory", US, "resident growth", marks[-1][1] - marks[0][1], "KiB"),
    ]


def resident_kib(pid: int | str = "self") -> int:
    """A process's resident memory; 0 where there is no /proc."""
    status = Path(f"/proc/{pid}/status")
    return int(status.read_text().partition("VmRSS:")[2].split()[0]) if status.exists() else 0


async def startup(bench: Bench) -> list[Row]:
    """The import in a new interpreter, and then the time from nothing to a first acknowledgement."""
    rows, repeats = [], bench.scaled(5)
    async with bench.simulator("--no-limits") as url:
        for contender in bench.contenders:
            bench.progress(contender.name)
            imports, firsts = [], []
            for _ in range(repeats):
                imports.append(await _import_time(contender.module))
                start = time.perf_counter()
                async with contender.connect(url, False) as calls:
                    await calls["single"](next(bench.prices))
                    firsts.append(time.perf_counter() - start)
            rows.append(Row("startup", contender.name, "import", median(imports) * 1e3, "ms"))
            rows.append(Row("startup", contender.name, "first order", median(firsts) * 1e3, "ms"))
        alone = [await _first_order_on_rest(url) for _ in range(repeats)]
    return [*rows, Row("startup", f"{US} (REST only)", "first order", median(alone) * 1e3, "ms")]


async def _first_order_on_rest(url: str) -> float:
    """The contender opens two clients, one for each transport. A program opens one."""
    start, credentials = time.perf_counter(), Credentials(Simulator.api_key, Simulator.secret)
    async with Client(credentials, base_url=url, ssl=trusting(), governor=Governor()) as client:
        await client.place(Order.limit("BTCUSDT", "BUY", quantity="0.01", price="59000", time_in_force="IOC"))
        return time.perf_counter() - start


async def _import_time(module: str) -> float:
    code = f"import time; start = time.perf_counter(); import {module}; print(time.perf_counter() - start)"
    process = await asyncio.create_subprocess_exec(sys.executable, "-c", code, stdout=asyncio.subprocess.PIPE)
    return float((await process.communicate())[0])
