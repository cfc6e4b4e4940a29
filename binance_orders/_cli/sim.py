"""Run the simulated exchange, by default on loopback.

It serves both markets, over REST and WebSocket, until it is interrupted.
"""

from __future__ import annotations

import argparse
import asyncio
import sys
from pathlib import Path

from binance_orders import ConfigurationError
from binance_orders._cli import options
from binance_orders._cli.options import count, positive
from binance_orders.sim import SimLimits, Simulator


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    add = parser.add_argument
    add("--host", default="127.0.0.1", metavar="IP", help="0.0.0.0 in a container (default: %(default)s)")
    add("--port", type=int, default=8765, help="0 picks a free one (default: %(default)s)")
    add(
        "--latency",
        type=float,
        nargs="+",
        default=[0.0],
        metavar="S",
        help="round trip in seconds, or a range",
    )
    add(
        "--clock-offset",
        type=float,
        default=0.0,
        metavar="S",
        help="how far its clock is ahead of this host's",
    )
    for name, limit in (("orders-10s", 300), ("orders-1m", 1200), ("weight-1m", 2400)):
        add(f"--{name}", type=count, default=limit, metavar="N", help="rate limit (default: %(default)s)")
    add("--open-orders", type=count, default=200, metavar="N", help="cap per symbol (default: %(default)s)")
    add("--no-limits", action="store_true", help="raise every limit out of reach")
    add("--no-bans", action="store_true", help="answer 429, but never 418")
    add("--legacy-conditionals", action="store_true", help="take stops on order and batchOrders too")
    add(
        "--stops-need-position",
        action="store_true",
        help="refuse a reduce-only stop before its position exists",
    )
    add("--countdown-cancels-stops", action="store_true", help="extend the dead-man switch to the algo book")
    add("--lookups-miss-stops", action="store_true", help="show a waiting stop only in the open list")
    add(
        "--public-key",
        nargs=2,
        action="append",
        default=[],
        metavar=("API_KEY", "FILE"),
        help="add a PEM key",
    )
    add("--tls", metavar="FILE", help="serve TLS with this certificate and key; a missing file is made")
    add("--walk", type=positive, metavar="N", help="move BTCUSDT at random, N ticks a second")
    add("--seed", type=int, help="make its randomness repeatable")
    options.add_replay(parser)


async def run(arguments: argparse.Namespace) -> int:
    """Serve until interrupted."""
    if len(arguments.latency) > 2:
        raise ConfigurationError("--latency takes one number, or two for a range")
    limits = SimLimits(
        arguments.orders_10s, arguments.orders_1m, arguments.weight_1m, open_orders=arguments.open_orders
    )
    if arguments.no_limits:
        limits = SimLimits.unlimited()
    if arguments.no_bans:
        limits.ban_after = None
    sim = Simulator(
        host=arguments.host,
        port=arguments.port,
        limits=limits,
        latency=(arguments.latency[0], arguments.latency[-1]),
        clock_offset=arguments.clock_offset,
        legacy_conditionals=arguments.legacy_conditionals,
        seed=arguments.seed,
        stops_need_position=arguments.stops_need_position,
        countdown_cancels_stops=arguments.countdown_cancels_stops,
        lookups_miss_stops=arguments.lookups_miss_stops,
        tls=arguments.tls or False,
    )
    for api_key, file in arguments.public_key:
        try:
            sim.add_key(api_key, public_key=Path(file).read_bytes())
        except OSError as error:
            raise ConfigurationError(f"cannot read {file}: {error.strerror}") from None
    if arguments.replay:
        sim.prepare_replay(*arguments.replay, symbol=arguments.symbol)
    async with sim:
        print(f"Simulator listening on {sim.url}")
        print(f"BINANCE_API_KEY={sim.api_key} BINANCE_API_SECRET={sim.secret}")
        if not arguments.host.strip("[] ").lower().startswith(("127.", "::1", "localhost")):
            print(
                f"It listens on {arguments.host}: whoever can reach that can steer it, with no key.",
                file=sys.stderr,
            )
        if arguments.replay:
            await options.replay(sim, arguments)
        await (
            sim.walk("BTCUSDT", ticks_per_second=arguments.walk) if arguments.walk else asyncio.Event().wait()
        )
    return 0
