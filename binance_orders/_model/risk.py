"""The limits that an owner sets on a bot, and what is reported of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from types import MappingProxyType
from typing import Any, NamedTuple

import msgspec

from binance_orders._model import values
from binance_orders._model.plain import Plain
from binance_orders._model.values import Number
from binance_orders.errors import ConfigurationError, InvalidOrder

LIMITS = ("max_order", "max_position", "max_total", "max_open_orders", "price_band", "max_daily_loss")
_OF_THE_WHOLE_MARKET = ("max_total", "max_daily_loss", "symbols")


@dataclass(frozen=True, init=False, repr=False)
class Risk:
    """Limits on a client's entries, each optional. Sizes and loss are in USD. No limit ever refuses an exit.

    `max_order` caps one order. `max_position` caps the most that a symbol's position could become, and `max_total`
    the sum of that over the client's market. `max_open_orders` caps how many orders are open on that market.
    `price_band` is how far a limit price may be from the mark, as a fraction of it. A loss of `max_daily_loss`
    since 00:00 UTC halts the client. `symbols` gives a symbol limits of its own; those that it leaves out are these.
    """

    max_order: Decimal | None
    max_position: Decimal | None
    max_total: Decimal | None
    max_open_orders: int | None
    price_band: Decimal | None
    max_daily_loss: Decimal | None
    symbols: Mapping[str, Risk]

    def __init__(
        self,
        *,
        max_order: Number | None = None,
        max_position: Number | None = None,
        max_total: Number | None = None,
        max_open_orders: int | None = None,
        price_band: Number | None = None,
        max_daily_loss: Number | None = None,
        symbols: Mapping[str, Risk] | None = None,
    ) -> None:
        given = max_order, max_position, max_total, max_open_orders, price_band, max_daily_loss
        try:
            vars(self).update({name: _checked(name, it) for name, it in zip(LIMITS, given, strict=True)})
            vars(self).update(symbols=MappingProxyType(_by_symbol(symbols)))
        except InvalidOrder as error:
            raise ConfigurationError(str(error)) from None

    def __repr__(self) -> str:
        given = {name: it for name in LIMITS if (it := getattr(self, name)) is not None}
        given |= {"symbols": dict(self.symbols)} if self.symbols else {}
        return f"Risk({', '.join(f'{name}={it}' for name, it in given.items())})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"symbols": dict(self.symbols)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, symbols=MappingProxyType(state["symbols"]))


class RiskUsage(Plain, msgspec.Struct, frozen=True):
    """How much of one limit is `used`. `symbol` is `None` for a limit on the whole market.

    `used` is `None` while it is not known, and for a limit that only single orders can break.
    """

    limit: str
    symbol: str | None
    value: Decimal
    used: Decimal | None


class Exposure(NamedTuple):
    """The longest and the shortest that a position could become, in its own units; negative when short."""

    longest: Decimal
    shortest: Decimal


def _checked(name: str, given: object) -> Decimal | int | None:
    if given is None:
        return None
    if name == "max_open_orders":
        return values.whole(name, given)
    number = values.positive(name, given)
    if name == "price_band" and number >= 1:
        raise InvalidOrder(name, f"is a fraction of the mark, so 1% is 0.01; got {number}")
    return number


def _by_symbol(given: object) -> dict[str, Risk]:
    if not isinstance(given, Mapping | None):
        raise InvalidOrder("symbols", f"expected a mapping from symbols to Risk, got {type(given).__name__}")
    found: dict[str, Risk] = {}
    for key, risk in (given or {}).items():
        if (symbol := values.symbol(key)) in found:
            raise InvalidOrder("symbols", f"{symbol} is given twice")
        found[symbol] = values.expected("symbols", risk, Risk)
        if wrong := [it for it in _OF_THE_WHOLE_MARKET if getattr(risk, it)]:
            raise InvalidOrder(
                "symbols", f"{symbol} cannot have its own {wrong[0]}, which covers the whole market"
            )
    return found
