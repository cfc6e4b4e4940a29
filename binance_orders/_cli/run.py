"""Run a bot's file as a backtest, on paper, or on an exchange.

The file has `async def main(client)`, and may have CLIENT_OPTIONS, a dict of the client's other options. However the
bot ends, its quotes are pulled. Its stops, other orders and positions stay.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib.machinery
import importlib.util
import inspect
import logging
import sys
import traceback
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any

import binance_orders
from binance_orders import Client, ConfigurationError, Credentials
from binance_orders._cli import options
from binance_orders._cli.terminal import show_table

Bot = Callable[[Client], Awaitable[object]]
_MODULE = "__bot__"
_LEVELS = ("DEBUG", "INFO", "WARNING", "ERROR")
_OF_A_BACKTEST, _OF_A_TRIAL = ("seed", "faults", "symbol", "plot"), ("balance", "latency")


class _BotFailed(Exception):
    """Its traceback has been printed."""


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's options."""
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="the bot")
    trial = parser.add_mutually_exclusive_group()
    trial.add_argument("--backtest", nargs="+", metavar="FILE", help="recordings, or Binance's archives")
    trial.add_argument(
        "--paper",
        nargs="+",
        metavar="SYMBOL",
        help="follow these on the exchange that is named, by default the live one",
    )
    options.add_exchange(parser, required=False)
    add("--market", type=str.lower, choices=("usdm", "coinm"), help="(default: the symbols', or usdm)")
    add("--name", help="the client's name, by which a restarted bot finds its orders")
    add("--log-level", type=str.upper, choices=_LEVELS, default="WARNING", help="(default: WARNING)")
    add("--balance", metavar="AMOUNT", help="for a backtest or paper (default: worth 10,000 USD)")
    add("--latency", type=float, metavar="S", help="for a backtest or paper: the round trip (default: 0.02)")
    add("--seed", type=int, help="for a backtest (default: 0)")
    add(
        "--faults", type=float, metavar="FRACTION", help="for a backtest: how many requests fail (default: 0)"
    )
    add("--symbol", help="for a backtest: that of an archive whose name does not give it")
    add("--plot", metavar="FILE", help="for a backtest: draw the price, fills, position and equity")


def run(arguments: argparse.Namespace) -> int:
    """Run the bot until it returns, raises, or is interrupted."""
    where = {name: it for name, it in options.exchange(arguments).items() if it is not None}
    _check(arguments, where)
    try:
        bot, own = _load(arguments.file)
        when = "" if arguments.backtest else "%(asctime)s "  # the host's time says nothing in a backtest
        # This does nothing if the bot's file has set logging up.
        logging.basicConfig(level=arguments.log_level, format=when + "%(levelname)s: %(message)s")
        own |= _given(arguments, "market", "name", *_OF_A_TRIAL, *_OF_A_BACKTEST[:-1])
        if arguments.backtest:
            print(result := binance_orders.backtest(bot, arguments.backtest, **own))
            if arguments.plot:
                result.plot(arguments.plot)
        elif arguments.paper:
            where |= {} if "base_url" in where else {"environment": arguments.environment or "live"}
            binance_orders.run(_on_paper(bot, arguments.paper, own | where))
        else:
            binance_orders.run(_on_an_exchange(bot, own | where))
    except _BotFailed:
        return 1
    return 0


def _check(arguments: argparse.Namespace, where: dict[str, Any]) -> None:
    if not (arguments.backtest or arguments.paper or arguments.environment or arguments.base_url):
        raise ConfigurationError("say where to run it: --backtest, --paper, --environment or --base-url")
    if arguments.backtest and where:
        raise ConfigurationError(
            "a backtest reaches no exchange, so it takes no address, proxy or certificate"
        )
    if not arguments.backtest and (given := _given(arguments, *_OF_A_BACKTEST)):
        raise ConfigurationError(f"--{next(iter(given))} is for --backtest only")
    if not (arguments.backtest or arguments.paper) and (given := _given(arguments, *_OF_A_TRIAL)):
        raise ConfigurationError(f"--{next(iter(given))} is for --backtest and --paper only")
    options.check_outputs(plot=arguments.plot)


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: it for name in names if (it := getattr(arguments, name)) is not None}


async def _on_an_exchange(bot: Bot, own: dict[str, Any]) -> None:
    async with Client(Credentials.from_env(), **own) as client:
        await bot(client)


async def _on_paper(bot: Bot, symbols: list[str], own: dict[str, Any]) -> None:
    async with binance_orders.paper(symbols, **own) as client:
        print(f"Paper trading {', '.join(client.symbols())}: real prices, and no real orders")
        before = await client.account_totals()
        try:
            await bot(client)
        finally:
            await client.open()  # the bot has ended with its client closed
            after, positions = await client.account_totals(), await client.positions()
            opening = {it.asset: it.margin_balance or 0 for it in before.assets}
            gains = (
                (it.asset, it.margin_balance, (it.margin_balance or 0) - opening[it.asset])
                for it in after.assets
            )
            show_table("Wallets", ("Asset", "Equity", "Profit"), gains)
            held = ((it.symbol, it.position_side, it.position_amt, it.entry_price) for it in positions)
            show_table("Positions", ("Symbol", "Side", "Size", "Entry"), held)


def _load(file: Path) -> tuple[Bot, dict[str, Any]]:
    """The file's `main`, made to end by pulling its quotes, and its options. It may import its neighbours."""
    if not file.is_file():
        raise ConfigurationError(f"cannot run {file}: there is no such file")
    loader = importlib.machinery.SourceFileLoader(_MODULE, str(file))
    spec = importlib.machinery.ModuleSpec(_MODULE, loader, origin=str(file))
    spec.has_location = True
    module = sys.modules[_MODULE] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(file.resolve().parent))
    with _blaming_the_bot():
        loader.exec_module(module)
    main, own = getattr(module, "main", None), getattr(module, "CLIENT_OPTIONS", {})
    if not inspect.iscoroutinefunction(main):
        raise ConfigurationError(f"{file} must have `async def main(client)`")
    known = inspect.signature(Client).parameters.keys() - {
        "credentials",
        "environment",
        "base_url",
        "proxy",
        "ssl",
    }
    if not isinstance(own, dict) or not own.keys() <= known:
        wrong = f", not {next(it for it in own if it not in known)!r}" if isinstance(own, dict) else ""
        raise ConfigurationError(
            f"CLIENT_OPTIONS in {file} must be a dict with keys among {', '.join(sorted(known))}{wrong}"
        )

    async def bot(client: Client) -> None:
        try:
            with _blaming_the_bot():
                await main(client)
        finally:
            await client.close(pull_quotes=True)

    return bot, dict(own)


@contextlib.contextmanager
def _blaming_the_bot() -> Iterator[None]:
    """Its author needs to see where it failed, also if the error is one of the SDK's."""
    try:
        yield
    except Exception:
        traceback.print_exc()
        raise _BotFailed from None
