"""Write best prices, depth, trades and marks to a file that the simulator can replay. It needs no key."""

from __future__ import annotations

import argparse
import asyncio
import math
import os

from binance_orders import Client
from binance_orders._cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    add = parser.add_argument
    add("symbols", nargs="+", metavar="SYMBOL")
    add("-o", "--output", required=True, metavar="FILE", help="a new file; compressed if it ends in .gz")
    add("--seconds", type=options.positive, default=math.inf, help="how long (default: until interrupted)")
    add("--market", type=str.lower, choices=("usdm", "coinm"), default="usdm", help="(default: %(default)s)")
    options.add_exchange(parser)


async def run(arguments: argparse.Namespace) -> int:
    """Record. The file is whole after Ctrl-C too."""
    async with Client(None, market=arguments.market, **options.exchange(arguments)) as client:
        try:
            messages = await client.record(
                arguments.symbols, arguments.output, seconds=min(arguments.seconds, 1e9)
            )
        except asyncio.CancelledError:
            if os.path.exists(arguments.output):
                print(f"Interrupted; the recording is in {arguments.output}")
            raise
    print(f"{messages:,} messages written to {arguments.output}")
    return 0
