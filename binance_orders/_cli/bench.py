"""Measure the SDK against a simulator in another process.

It never trades on a real exchange. Only ratios within one run carry over to other machines.
"""

from __future__ import annotations

import argparse
import asyncio
import gc
import os
import runpy
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

from binance_orders import ConfigurationError
from binance_orders._bench import (
    backtests,
    budget,
    codec,
    counts,
    cpu,
    desk,
    footprint,
    freshness,
    lag,
    latency,
    market,
    report,
    tick,
)
from binance_orders._bench.contenders import BUILT_IN
from binance_orders._bench.harness import Bench, Contender, Row
from binance_orders._cli.options import check_outputs, positive
from binance_orders._progress import Progress
from binance_orders.sim import Simulator

_SCENARIOS = {
    "codec": codec.codec,
    "cpu": cpu.one_at_a_time,
    "cpu-64": cpu.many_at_once,
    "cpu-uvloop": cpu.on_uvloop,
    "counts": counts.counts,
    "tick-to-trade": tick.tick_to_trade,
    "latency": latency.latency,
    "cancel": budget.cancels,
    "freshness": freshness.freshness,
    "desk": desk.mixed_desk,
    "market-data": market.market_data,
    "backtest": backtests.backtests,
    "memory": footprint.memory,
    "startup": footprint.startup,
    "limits": budget.limits,
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    add = parser.add_argument
    add(
        "--only",
        nargs="+",
        choices=_SCENARIOS,
        metavar="NAME",
        help=f"scenarios to run: {', '.join(_SCENARIOS)}",
    )
    add(
        "--scale",
        type=positive,
        default=0.1,
        help="1 is the published size, and adds `limits` (default: 0.1)",
    )
    add(
        "--json",
        nargs="?",
        const="-",
        metavar="FILE",
        help="write JSON to FILE, or print it instead of the table",
    )
    add(
        "--plot",
        nargs="?",
        const="bench.png",
        metavar="FILE",
        help="draw a PNG or SVG; needs the extra `plot`",
    )
    add(
        "--recording",
        type=Path,
        metavar="FILE",
        help="for `freshness`, `desk`, `market-data`, `backtest` and `tick-to-trade` (default: a generated market)",
    )
    add("--no-tls", action="store_true", help="use plain connections")
    add("--peers", metavar="FILE", help="compare with other clients too, as adapted in benchmarks/peers.py")


async def run(arguments: argparse.Namespace) -> int:
    """Run the scenarios and report."""
    check_outputs(arguments.json, plot=arguments.plot)
    if arguments.recording is not None:
        lag.recorded(arguments.recording)  # a bad file fails now, and not after the other scenarios
    names = arguments.only or [name for name in _SCENARIOS if name != "limits" or arguments.scale >= 1]
    contenders = BUILT_IN + (_load_peers(arguments.peers) if arguments.peers else [])
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(64))  # for contenders that block
    # Until a process has freed one large block, as loading a real listing does, glibc maps and unmaps
    # asyncio's read buffer for every read. That would add the same to all, and so flatter the ratios.
    bytearray(4 << 20)
    gc.freeze()  # or each contender would pay to scan what the others imported
    rows: list[Row] = []
    traces: dict[str, lag.Quoted] = {}
    if plain := [it.name for it in contenders if not it.tls]:
        print(f"Running without TLS, as these do not declare `tls`: {', '.join(plain)}", file=sys.stderr)
    with (
        Progress() as progress,
        nullcontext() if plain or arguments.no_tls else _certificate() as certificate,
    ):
        for number, name in enumerate(names):
            show = progress.titled(name, number / len(names))
            rows += await _SCENARIOS[name](
                Bench(contenders, arguments.scale, show, arguments.recording, traces, certificate)
            )
    if not rows:
        raise ConfigurationError("there was nothing to run: the scenario cpu-uvloop needs uvloop")
    if arguments.json == "-":
        print(report.as_json(rows, arguments.scale, certificate is not None).decode(), end="")
    else:
        print(report.table(rows), end="")
    try:
        if arguments.json not in (None, "-"):
            Path(arguments.json).write_bytes(report.as_json(rows, arguments.scale, certificate is not None))
        if arguments.plot and not report.plot(rows, traces, Path(arguments.plot)):
            raise ConfigurationError(
                "nothing to plot: it draws the scenarios cpu, tick-to-trade, limits and freshness"
            )
    except OSError as error:
        raise ConfigurationError(f"cannot write {error.filename}: {error.strerror}") from None
    return 0


@contextmanager
def _certificate() -> Iterator[Path]:
    """A new one for this run's simulators, which meanwhile is what this process trusts."""
    with tempfile.TemporaryDirectory() as folder:
        Simulator(tls=(file := Path(folder, "simulator.pem")))
        with mock.patch.dict(os.environ, SSL_CERT_FILE=str(file)):
            yield file


def _load_peers(file: str) -> list[Contender]:
    try:
        return [Contender(**fields) for fields in runpy.run_path(file)["CONTENDERS"]]
    except (OSError, ImportError, KeyError, SyntaxError, TypeError) as error:
        raise ConfigurationError(f"cannot load CONTENDERS from {file}: {error!r}") from None
