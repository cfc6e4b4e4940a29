"""The options that several commands share."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

from binance_orders import ConfigurationError, _plots
from binance_orders.sim import Simulator


def positive(text: str) -> float:
    """An argument that is a number above zero."""
    try:
        if 0 < (number := float(text)) < math.inf:
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number above zero, got {text!r}")


def count(text: str) -> int:
    """An argument that is a whole number above zero."""
    if text.isascii() and text.isdigit() and int(text) > 0:
        return int(text)
    raise argparse.ArgumentTypeError(f"expected a whole number above zero, got {text!r}")


def add_exchange(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Which exchange to talk to, for which there is no default."""
    where = parser.add_mutually_exclusive_group(required=required)
    where.add_argument("--environment", type=str.lower, choices=("demo", "live"), help="which Binance")
    where.add_argument("--base-url", metavar="URL", help="another address, such as a simulator's")
    parser.add_argument("--proxy", metavar="URL", help="an HTTP or SOCKS proxy")
    parser.add_argument("--ca-file", dest="ssl", metavar="FILE", help="trust these certificates, in PEM form")


def exchange(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those, as a client's options."""
    return {name: getattr(arguments, name) for name in ("environment", "base_url", "proxy", "ssl")}


def add_replay(parser: argparse.ArgumentParser) -> None:
    """What to replay."""
    add = parser.add_argument
    add(
        "--replay",
        nargs="+",
        metavar="FILE",
        help="recordings, or Binance's archives",
    )
    add("--speed", type=positive, default=1.0, help="times real speed (default: 1)")
    add("--symbol", help="that of an archive whose name does not give it")


async def replay(sim: Simulator, arguments: argparse.Namespace) -> None:
    """Play that, and say how it went."""
    played = await sim.replay(*arguments.replay, speed=arguments.speed, symbol=arguments.symbol)
    print(f"Replayed {played.events:,} events of {', '.join(played.symbols)}, over {played.seconds:.1f} s")
    if played.cut_off:
        print(played.cut_off)


def check_outputs(*others: str | None, plot: str | None) -> None:
    """Fail now, and not after the run."""
    if plot:
        _plots.check_file(plot)
    for name in filter(None, (*others, plot)):
        if not Path(name).parent.is_dir() or Path(name).is_dir():
            raise ConfigurationError(f"cannot write {name}: it must be a file in a folder that exists")
