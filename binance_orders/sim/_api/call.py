"""A request inside the simulator, whichever transport brought it, and the table of what can be asked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from binance_orders.sim._state import parse
from binance_orders.sim._state.account import Account
from binance_orders.sim._state.exchange import Exchange
from binance_orders.sim._state.refusal import Refusal
from binance_orders.sim._state.symbols import Instrument


@dataclass(slots=True)
class Call:
    """What a handler is given. `market` is `"fapi"` or `"dapi"`."""

    exchange: Exchange
    market: str
    params: dict[str, str]
    account: Account

    def instrument(self, params: dict[str, str] | None = None, *, delisted: bool = False) -> Instrument:
        """The symbol that the request, or one member of it, names."""
        found = self.exchange.engine.instruments.get(
            parse.text(self.params if params is None else params, "symbol")
        )
        if found is None or found.market != self.market:
            raise Refusal(-1121, "Invalid symbol.")
        if found.delisted and not delisted:
            raise Refusal(-1122, "Invalid symbol status.")
        return found

    def instruments(self, *, delisted: bool = False) -> list[Instrument]:
        """The symbol or pair that the request names, or else the whole market. It may name one that is `delisted`."""
        if "symbol" in self.params:
            return [self.instrument(delisted=delisted)]
        listed = self.exchange.engine.instruments.values()
        return [
            it for it in listed if it.market == self.market and self.params.get("pair", it.pair) == it.pair
        ]


Handler = Callable[[Call], Any]


@dataclass(slots=True, frozen=True)
class Route:
    """An endpoint. `orders` is its cost on the 10 s counter; `access` is "open", "key" or "signed"."""

    handler: Handler
    weight: int
    orders: int = 0
    access: str = "signed"
    weight_without_symbol: int | None = None
    weight_by_limit: Callable[[str], int | None] = lambda _: None

    def weight_of(self, params: dict[str, str]) -> int:
        usual = self.weight if "symbol" in params else self.weight_without_symbol or self.weight
        return self.weight_by_limit(params.get("limit", "")) or usual


@dataclass(slots=True)
class Routes:
    """Endpoints by method and path."""

    table: dict[tuple[str, str], Route] = field(default_factory=dict)

    def add(self, line: str, handler: Handler, weight: int, **options: Any) -> None:
        """`line` is a method and a path, in which `*` stands for both markets."""
        method, path = line.split()
        for market in ("fapi", "dapi") if "*" in path else ("",):
            self.table[method, path.replace("*", market)] = Route(handler, weight, **options)
