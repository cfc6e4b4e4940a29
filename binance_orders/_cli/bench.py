"""Measure the SDK against a simulator in another process.

It never trades on a real exchange. Only ratios within one run carry over to other machines.
"""

from __future__ import annotations

import argparse
import asyncio
import gc
import importlib.util
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from binance_orders import ConfigurationError
from binance_orders._bench import budget, codec, cpu, footprint, freshness, lag, latency, report
from binance_orders._bench.contenders import BUILT_IN
from binance_orders._bench.harness import Bench, Contender, Row
from binance_orders._cli.terminal import Progress, positive

_SCENARIOS = {
    "codec": codec.codec,
    "cpu": cpu.one_at_a_time,
    "cpu-64": cpu.many_at_once,
    "cpu-uvloop": cpu.on_uvloop,
    "latency": latency.latency,
    "cancel": budget.cancels,
    "freshness": freshness.freshness,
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
        "--recording", type=Path, metavar="FILE", help="the market for `freshness` (default: a generated one)"
    )
    add("--peers", metavar="FILE", help="compare with other clients too, as adapted in benchmarks/peers.py")


async def run(arguments: argparse.Namespace) -> int:
    """Run the scenarios and report."""
    _check_outputs(arguments.json, arguments.plot)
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
    progress = Progress()
    traces: dict[str, lag.Quoted] = {}
    for name in names:
        bench = Bench(contenders, arguments.scale, progress.titled(name), arguments.recording, traces)
        rows += await _SCENARIOS[name](bench)
    progress.clear()
    if arguments.json == "-":
        print(report.as_json(rows, arguments.scale).decode(), end="")
    else:
        print(report.table(rows), end="")
    try:
        if arguments.json not in (None, "-"):
            Path(arguments.json).write_bytes(report.as_json(rows, arguments.scale))
        if arguments.plot and not report.plot(rows, traces, Path(arguments.plot)):
            print(
                "nothing to plot: it draws the scenarios cpu, latency, limits and freshness", file=sys.stderr
            )
    except OSError as error:
        raise ConfigurationError(f"cannot write {error.filename}: {error.strerror}") from None
    return 0


def _check_outputs(json: str | None, plot: str | None) -> None:
    """Fail now, and not after the run."""
    if plot and importlib.util.find_spec("matplotlib") is None:
        raise ConfigurationError("--plot needs matplotlib: install the extra `plot`")
    if plot and Path(plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ConfigurationError("--plot takes a file name that ends in .png, .svg or .pdf")
    for name in filter(None, (json, plot)):
        if not Path(name).parent.is_dir() or Path(name).is_dir():
            raise ConfigurationError(f"cannot write {name}: it must be a file in a folder that exists")


def _load_peers(file: str) -> list[Contender]:
    try:
        return [Contender(**fields) for fields in runpy.run_path(file)["CONTENDERS"]]
    except (OSError, ImportError, KeyError, SyntaxError, TypeError) as error:
        raise ConfigurationError(f"cannot load CONTENDERS from {file}: {error!r}") from None
