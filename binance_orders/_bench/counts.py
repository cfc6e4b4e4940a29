"""What one call costs in counts, which unlike times are the same on every run."""

from __future__ import annotations

import gc
import sys
from collections import Counter
from pathlib import Path
from types import FrameType

from binance_orders._bench.harness import US, Bench, Row, all_connected

_CALLS = 100
_PACKAGE, _BENCH = str(Path(__file__).parents[1]), str(Path(__file__).parent)


async def counts(bench: Bench) -> list[Row]:
    """Each contender's Python calls, ours within the SDK, and the memory blocks that a call leaves allocated.

    Ours leaves each order's record, until the client holds 2,000 and forgets as many as it adds.
    """
    rows, calls = [], Counter[str]()

    def count(frame: FrameType, event: str, _: object) -> None:
        if event == "call":
            file = frame.f_code.co_filename
            calls["calls"] += 1
            calls["calls in the SDK"] += file.startswith(_PACKAGE) and not file.startswith(_BENCH)

    async with bench.simulator("--no-limits") as url, all_connected(bench.contenders, url) as connected:
        for name, offered in connected.items():
            for kind in (it for it in ("single", "batch", "socket") if it in offered):
                bench.progress(f"{name}, {kind}")
                calls.clear()
                gc.collect()
                blocks = sys.getallocatedblocks()
                sys.setprofile(count)
                try:
                    for _ in range(_CALLS):
                        await offered[kind](next(bench.prices))
                finally:
                    sys.setprofile(None)
                gc.collect()
                calls["blocks kept"] = max(0, sys.getallocatedblocks() - blocks)
                rows += [
                    Row("counts", f"{name}, {kind}", metric, round(it / _CALLS), "each")
                    for metric, it in calls.items()
                    if name == US or metric != "calls in the SDK"
                ]
    return rows
