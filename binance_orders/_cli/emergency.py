"""`status`, `cancel-all` and `flatten`: an account's two markets from a shell."""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import json
import sys
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial

from binance_orders import (
    Balance,
    BinanceOrdersError,
    Client,
    ConfigurationError,
    Credentials,
    InvalidOrder,
    NoReply,
    Order,
    OrderError,
    OrderInfo,
    Position,
)
from binance_orders._cli import options
from binance_orders._cli.terminal import confirm, show_table

_KEY = """

It covers both markets. The key comes from BINANCE_API_KEY, with BINANCE_API_SECRET or BINANCE_PRIVATE_KEY_FILE."""
_PREVIEW, _PATIENCE = 2.0, 15.0  # so that one market's trouble does not hold up the other
_SECOND_LOOK = 5.0  # reads can lag, and hide what a bot did just before it was stopped


@dataclass
class _Market:
    """One market's state. Trouble in one must not keep the other from being dealt with."""

    name: str
    client: Client
    symbols: list[str | None] = field(default_factory=list)  # `None` is all of them
    orders: list[OrderInfo] = field(default_factory=list)
    positions: list[Position] = field(default_factory=list)
    balances: list[Balance] = field(default_factory=list)
    errors: list[OrderError] = field(default_factory=list)

    async def attempt(self, action: Callable[[], Awaitable[object]], seconds: float | None = None) -> None:
        try:
            async with asyncio.timeout(seconds):
                await action()
        except (OrderError, TimeoutError) as failure:
            self.errors.append(
                error := failure if isinstance(failure, OrderError) else NoReply("no answer in time")
            )
            if [*map(str, self.errors)].count(str(error)) == 1:
                print(f"binance-orders: {self.name}: {error}", file=sys.stderr)

    async def open(self, wanted: list[str]) -> None:
        await self.client.open()
        self.symbols = [] if wanted else [None]
        for symbol in dict.fromkeys(it.strip().upper() for it in wanted):
            with contextlib.suppress(InvalidOrder):
                self.symbols.append(self.client.rules(symbol).symbol)

    async def read(self, seconds: float = _PATIENCE) -> None:
        async def orders() -> None:
            self.orders = [it for symbol in self.symbols for it in await self.client.open_orders(symbol)]

        async def positions() -> None:
            self.positions = [it for symbol in self.symbols for it in await self.client.positions(symbol)]

        await asyncio.gather(self.attempt(orders, seconds), self.attempt(positions, seconds))

    async def read_balances(self) -> None:
        self.balances = [it for it in await self.client.balances() if it.balance] if self.symbols else []


@dataclass
class Command:
    """One of the three, in the shape of a command's module."""

    name: str
    __doc__: str

    def configure(self, parser: argparse.ArgumentParser) -> None:
        """Add this command's options."""
        add = parser.add_argument
        add("symbols", nargs="*", metavar="SYMBOL", help="(default: all)")
        add("--market", type=str.lower, choices=("usdm", "coinm"), help="only this one")
        options.add_exchange(parser)
        if self.name == "status":
            add("--json", action="store_true", help="print JSON instead of tables")
        else:
            add("-y", "--yes", action="store_true", help="do not ask")
            add("--seconds", type=options.positive, default=120.0, help="when to give up (default: 120)")

    async def run(self, arguments: argparse.Namespace) -> int:
        """It fails if anything is left, or could not be read."""
        credentials, where = Credentials.from_env(), options.exchange(arguments)
        markets = [
            _Market(it, Client(credentials, market=it, **where))
            for it in ("usdm", "coinm")
            if arguments.market in (None, it)
        ]
        try:
            await _each(markets, lambda it: it.attempt(partial(it.open, arguments.symbols), _PATIENCE))
            _check_listed(markets, arguments.symbols)
            await _each(markets, lambda it: it.read(_PATIENCE if self.name == "status" else _PREVIEW))
            return await (_status if self.name == "status" else partial(_clear, self.name))(
                markets, arguments
            )
        finally:
            await asyncio.gather(*(it.client.close() for it in markets))


status = Command("status", "Show open orders, positions and balances." + _KEY)
cancel_all = Command("cancel-all", "Cancel every order, stops included, and leave the positions." + _KEY)
flatten = Command("flatten", "Cancel every order, and close every position at the market." + _KEY)


async def _each(markets: list[_Market], action: Callable[[_Market], Awaitable[object]]) -> None:
    await asyncio.gather(*(it.attempt(partial(action, it)) for it in markets))


def _check_listed(markets: list[_Market], wanted: list[str]) -> None:
    listed = {symbol for it in markets for symbol in it.symbols}
    if all(it.errors for it in markets):
        raise BinanceOrdersError("no market could be reached; `binance-orders doctor` may tell why")
    if (unknown := [it for it in wanted if it.strip().upper() not in listed]) and not any(
        it.errors for it in markets
    ):
        try:
            Order.market(unknown[0], "BUY", quantity=1)  # which knows the right form of another's spelling
        except InvalidOrder as error:
            raise ConfigurationError(str(error)) from None
        raise ConfigurationError(
            f"{', '.join(unknown)} is not listed; use Binance's name, such as BTCUSDT or BTCUSD_PERP"
        )


async def _status(markets: list[_Market], arguments: argparse.Namespace) -> int:
    await _each(markets, _Market.read_balances)
    if arguments.json:
        document: dict[str, object] = {"version": 1}
        for kind in ("orders", "positions", "balances"):
            document[kind] = [
                {"market": it.name, **row.to_dict()} for it in markets for row in getattr(it, kind)
            ]
        document["errors"] = [
            {"market": it.name, "error": str(error)} for it in markets for error in it.errors
        ]
        print(json.dumps(document, indent=2))
    else:
        _show(markets, positions=True)
        rows = [
            (it.name, row.asset, row.balance, row.available_balance) for it in markets for row in it.balances
        ]
        show_table(f"Balances{_doubt(markets)}", ("Market", "Asset", "Balance", "Available"), rows)
    return 1 if any(it.errors for it in markets) else 0


async def _clear(command: str, markets: list[_Market], arguments: argparse.Namespace) -> int:
    closing, seconds, now = command == "flatten", arguments.seconds, asyncio.get_running_loop().time
    look_again_at = now() + _SECOND_LOOK

    async def clear(market: _Market) -> None:
        client = market.client
        if closing:
            actions = [partial(client.flatten, it, max_wait=seconds) for it in market.symbols]
            await asyncio.gather(*map(market.attempt, actions))
        else:
            await market.read()  # the question may have stood for a while
            symbols = {it.symbol for it in market.orders} | set(filter(None, market.symbols))
            await asyncio.gather(
                *(market.attempt(partial(client.cancel_all, it, max_wait=seconds)) for it in symbols)
            )

    async def clear_and_check(market: _Market) -> None:
        await clear(market)
        if not market.errors:
            await asyncio.sleep(look_again_at - now())
            await market.read()
            if market.orders or (closing and market.positions):
                await clear(market)
            else:
                return
        await market.read(_PREVIEW if market.errors else _PATIENCE)

    _show(markets, positions=True)
    plan = "Cancel these orders, and " + (
        "close these positions at the market" if closing else "leave any position without its stop"
    )
    if not (arguments.yes or await confirm(f"{plan}, on {arguments.environment or arguments.base_url}?")):
        print("Nothing was done.")
        return 1
    reachable = [it for it in markets if it.symbols]
    for market in reachable:
        market.errors.clear()
    await _each(reachable, clear_and_check)
    if any(it.errors or it.orders or (closing and it.positions) for it in markets):
        print("\nNot done. As far as is known, this is left:")
        _show(markets, positions=closing)
        return 1
    print("\nDone: no orders" + (" and no positions." if closing else "."))
    return 0


def _doubt(markets: list[_Market]) -> str:
    unread = ", ".join(it.name for it in markets if it.errors)
    return f" (incomplete: {unread} gave errors)" if unread else ""


def _show(markets: list[_Market], *, positions: bool) -> None:
    note = _doubt(markets)
    orders = [
        (
            it.symbol,
            it.side,
            it.type,
            "all" if it.close_position else it.orig_qty,
            it.executed_qty,
            it.price or None,
            _trigger(it),
            _effect(it),
            it.client_order_id,
        )
        for market in markets
        for it in market.orders
    ]
    show_table(
        f"Open orders{note}",
        ("Symbol", "Side", "Type", "Quantity", "Filled", "Price", "Trigger", "Position", "Client id"),
        orders,
    )
    if positions:
        rows = [
            (
                it.symbol,
                it.position_side,
                it.position_amt,
                it.entry_price,
                it.mark_price,
                it.unrealized_profit,
            )
            for market in markets
            for it in market.positions
        ]
        show_table(f"Positions{note}", ("Symbol", "Side", "Size", "Entry", "Mark", "Unrealised"), rows)


def _trigger(order: OrderInfo) -> str | None:
    if order.price_rate:
        text = f"trails {order.price_rate:f}%" + (
            f" from {order.activate_price:f}" if order.activate_price else ""
        )
    elif order.trigger_price:
        text = f"{order.trigger_price:f}"
    else:
        return None
    return f"{text} (mark)" if order.working_type == "MARK_PRICE" else text


def _effect(order: OrderInfo) -> str | None:
    """What an order may do to a position, if that is limited."""
    side = order.position_side if order.position_side in ("LONG", "SHORT") else None
    verb = "closes" if order.close_position else "reduces" if order.reduce_only else None
    return " ".join(filter(None, (verb, side))) or None
