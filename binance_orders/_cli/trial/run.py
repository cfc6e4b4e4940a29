"""Asks, runs the checks and the probes, and clears up however they end."""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import platform
import secrets
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from urllib.parse import unquote

from yarl import URL

from binance_orders import (
    Answered,
    BinanceOrdersError,
    Client,
    ConfigurationError,
    Credentials,
    Hooks,
    OrderError,
    OrderInfo,
    Rejected,
    __version__,
)
from binance_orders._cli import options
from binance_orders._cli.terminal import confirm, say
from binance_orders._cli.trial.checks import CHECKS
from binance_orders._cli.trial.orders import Orders
from binance_orders._cli.trial.probes import Probes

_PATIENCE = 40.0


def check_not_live(arguments: argparse.Namespace) -> None:
    """Before anything is sent."""
    host = ""
    with contextlib.suppress(ValueError):
        host = (URL((arguments.base_url or "").strip()).host or "").lower().rstrip(".")
    binance = "binance" in unquote(host).lower() and not host.startswith(("demo-", "testnet."))
    if arguments.environment == "live" or binance:
        raise ConfigurationError("--trade never runs on live; use --environment demo, with a demo key")


async def trade(arguments: argparse.Namespace, credentials: Credentials) -> int:
    """It fails if a check does, or if something may be left."""
    name, answers, usdm = f"doctor{secrets.token_hex(3)}", list[Answered](), arguments.market == "usdm"
    results = list[OrderInfo | OrderError]()
    connect = partial(
        Client,
        credentials,
        market=arguments.market,
        name=name,
        hooks=Hooks(answered=answers.append, placed=results.append),
        **options.exchange(arguments),
    )
    async with connect(transport="rest") as rest, connect(transport="websocket") as socket:
        orders = await Orders.smallest(
            rest, arguments.symbol or ("BTCUSDT" if usdm else "BTCUSD_PERP"), name, results
        )
        await _check_unused(rest, orders.symbol)
        question = (
            f"Place about 120 orders for {orders.quantity:f} {orders.symbol}, of which 8 fill at the market? "
            "Nothing else may trade it meanwhile, as a countdown cancels every order there."
        )
        if not (arguments.yes or await confirm(question)):
            print("Nothing was done.")
            return 1
        await _check_unused(rest, orders.symbol)
        versions = f"binance_orders {__version__}, Python {platform.python_version()} on {platform.system()}"
        print(f"\n{versions}; {arguments.environment or 'a base URL'}, {orders.symbol}\n")
        passed = []
        try:
            for transport, client in (("rest", rest), ("socket", socket)):
                for title, check in CHECKS.items():
                    passed.append(
                        await _step("ok", "FAIL", f"{transport} {title}", partial(check, client, orders))
                    )
            passed.append(await _step("ok", "FAIL", "socket used", partial(_socket_was_used, answers)))
            for title, probe in (
                Probes(rest, socket, orders, answers, "/fapi/v1" if usdm else "/dapi/v1").all().items()
            ):
                await _step("found", "?", title, probe)
                await _step("", "?", title, partial(orders.cancel, rest))
        finally:
            passed.append(await _finish(orders, rest, socket))
    return 0 if all(passed) else 1


async def _check_unused(client: Client, symbol: str) -> None:
    if await client.open_orders(symbol) or await client.positions(symbol):
        raise ConfigurationError(f"{symbol} has orders or a position; choose another with --symbol")


async def _finish(orders: Orders, *clients: Client) -> bool:
    """Clear up, or warn: also if that is interrupted in its turn."""
    clear = False
    print("Clearing up, which takes a few seconds...", file=sys.stderr)
    try:
        clear = await _step("ok", "FAIL", "clearing up", partial(_clear_up, orders, *clients))
    finally:
        if not clear:
            print(f"\nSomething may be left on {orders.symbol}: see `binance-orders status` and `flatten`.")
    return clear


async def _step(good: str, bad: str, title: str, action: Callable[[], Awaitable[object]]) -> bool:
    try:
        async with asyncio.timeout(_PATIENCE):
            seen = await action()
    except (BinanceOrdersError, TimeoutError) as error:
        # The exchange's own text can hold this host's address.
        cause = (
            f"refused with {error.code or error.status} {error.name or ''}"
            if isinstance(error, Rejected)
            else str(error)
        )
        say(bad, title, cause or f"nothing came of it within {_PATIENCE:.0f} s")
        return False
    if good:
        say(good, title, str(seen))
    return True


async def _socket_was_used(answers: list[Answered]) -> str:
    if not (count := sum(it.transport == "websocket" and it.method != "GET" for it in answers)):
        raise BinanceOrdersError("the socket could not be opened, so its checks went by REST")
    return f"for {count} writes; batches and countdowns always go by REST"


async def _clear_up(orders: Orders, *clients: Client) -> str:
    for client in clients:
        await client.orphans()  # what was on its way when a step was interrupted
        await asyncio.gather(*(it.close() for it in client.brackets()))
    await orders.clear_up(clients[0])
    return "none of its orders is open, and it holds nothing"
