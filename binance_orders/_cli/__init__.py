"""The `binance-orders` command. It uses only the public API."""

from __future__ import annotations

import argparse
import io
import os
import sys
from collections.abc import Sequence
from typing import Any

import binance_orders
from binance_orders import BinanceOrdersError, ConfigurationError, __version__
from binance_orders._cli import bench, demo, doctor, emergency, market_maker, record, run, sim

_SIGNALLED = (129, 143)  # the codes with which `run` exits after SIGHUP and SIGTERM
_COMMANDS: dict[str, Any] = {
    "demo": demo,
    "run": run,
    "doctor": doctor,
    "status": emergency.status,
    "cancel-all": emergency.cancel_all,
    "flatten": emergency.flatten,
    "sim": sim,
    "record": record,
    "market-maker": market_maker,
    "bench": bench,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    parser = argparse.ArgumentParser(
        prog="binance-orders",
        description="Run, test and watch trading bots on Binance futures.",
        epilog="Exit codes: 0 done, 1 failed, 2 wrong usage or settings, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        about = module.__doc__ or ""
        module.configure(commands.add_parser(name, help=about.splitlines()[0], description=about))
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)  # symbols need not be ASCII
    try:
        code: int = run.run(arguments) if arguments.command == "run" else binance_orders.run(_run(arguments))
        return code
    except KeyboardInterrupt:
        return 130
    except SystemExit as error:
        if error.code in _SIGNALLED:
            return 130
        raise
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except BinanceOrdersError as error:
        print(f"binance-orders: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigurationError) else 1


async def _run(arguments: argparse.Namespace) -> int:
    code: int = await _COMMANDS[arguments.command].run(arguments)
    return code
