"""A symbol's filters: the checks that need no market data, and explicit rounding."""

from __future__ import annotations

import math
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Literal

import msgspec

from binance_orders._model import values
from binance_orders._model.order import Order
from binance_orders._model.plain import Plain
from binance_orders._model.values import EXACT, Number, plain
from binance_orders.errors import InvalidOrder

Rounding = Literal["nearest", "down", "up"]
"""Which way a price or a quantity goes to meet its grid."""
_MODES: dict[str, Callable[[Fraction], int]] = {"NEAREST": round, "DOWN": math.floor, "UP": math.ceil}
_ZERO, _TINY, _HUGE = Decimal(0), Decimal("1e-40"), Decimal("1e40")
_remainder, _subtract, _multiply = EXACT.remainder, EXACT.subtract, EXACT.multiply


class SymbolRules(Plain, msgspec.Struct, frozen=True, gc=False):
    """What the exchange lists for one symbol. A zero bound or step is switched off.

    `contract_size` is set on COIN-M, where quantities count contracts of that many USD. The
    `multiplier_*` band depends on the mark price, so only the exchange enforces it.
    """

    symbol: str
    status: str | None = None
    pair: str | None = None
    contract_type: str | None = None
    contract_size: Decimal | None = None
    base_asset: str | None = None
    quote_asset: str | None = None
    margin_asset: str | None = None
    min_price: Decimal = _ZERO
    max_price: Decimal = _ZERO
    tick_size: Decimal = _ZERO
    min_qty: Decimal = _ZERO
    max_qty: Decimal = _ZERO
    step_size: Decimal = _ZERO
    market_min_qty: Decimal = _ZERO
    market_max_qty: Decimal = _ZERO
    market_step_size: Decimal = _ZERO
    min_notional: Decimal = _ZERO
    multiplier_up: Decimal | None = None
    multiplier_down: Decimal | None = None
    max_num_orders: int | None = None
    trigger_protect: Decimal | None = None
    time_in_force: tuple[str, ...] = ()

    def round_price(self, price: Number, rounding: Rounding = "nearest") -> Decimal:
        """`price`, which may be any finite number, on the tick grid."""
        return _snap(values.finite("price", price), self.min_price, self.tick_size, rounding)

    def round_quantity(
        self, quantity: Number, rounding: Rounding = "down", *, market: bool = False
    ) -> Decimal:
        """`quantity` on the step grid, that of market orders if `market`. It can come out as zero.

        A negative one, such as a short position, keeps its sign, and "down" is then towards zero.
        """
        origin, step = (
            (self.market_min_qty, self.market_step_size)
            if values.flag("market", market)
            else (self.min_qty, self.step_size)
        )
        return _snap(values.finite("quantity", quantity), origin, step, rounding)


def check_order(rules: SymbolRules, order: Order, reduces: bool) -> None:
    """Raise `InvalidOrder` if the filters forbid `order`."""
    if order.type == "MARKET" and order.quantity is not None:
        low, high, step = rules.market_min_qty, rules.market_max_qty, rules.market_step_size
        _check_grid(rules, "quantity", order.quantity, low, high, step)
        return
    check_terms(rules, order.quantity, order.price, reduces)
    if order.type != "LIMIT":
        for field, price in (
            ("trigger_price", order.trigger_price),
            ("activate_price", order.activate_price),
        ):
            if price is not None:
                _check_grid(rules, field, price, rules.min_price, rules.max_price, rules.tick_size)
    lifetime = order.time_in_force
    if rules.contract_size and lifetime in ("GTD", "RPI") and lifetime not in rules.time_in_force:
        raise InvalidOrder("time_in_force", f"COIN-M does not offer {lifetime}")


def check_terms(rules: SymbolRules, quantity: Decimal | None, price: Decimal | None, reduces: bool) -> None:
    """Raise `InvalidOrder` if the filters forbid this quantity at this price."""
    if price is not None:
        _check_grid(rules, "price", price, rules.min_price, rules.max_price, rules.tick_size)
    if quantity is not None:
        _check_grid(rules, "quantity", quantity, rules.min_qty, rules.max_qty, rules.step_size)
        if (
            price is not None
            and not reduces
            and (notional := _multiply(price, quantity)) < rules.min_notional
        ):
            raise InvalidOrder(
                "quantity",
                f"notional {plain(notional)} (price x quantity) is below "
                f"the minimum of {plain(rules.min_notional)} for {rules.symbol}",
            )


def _check_grid(
    rules: SymbolRules, field: str, value: Decimal, low: Decimal, high: Decimal, step: Decimal
) -> None:
    off_grid = step and _remainder(_subtract(value, low), step)
    if not off_grid and low <= value and (value <= high or not high):
        return
    sized = field == "quantity"
    if sized and rules.contract_size and _remainder(value, 1):
        cause = f"is fractional, but COIN-M counts whole contracts ({plain(rules.contract_size)} USD each)"
    elif off_grid and (below := _snap(value, low, step, "down")) > 0:
        grid, above = "step" if sized else "tick", EXACT.add(below, step)
        cause = f"is off the {grid} size {step:f}; its neighbours are {below:f} and {above:f}"
    elif high and value > high:
        cause = f"is above the maximum of {plain(high)}"
    else:
        cause = f"is below the minimum of {plain(low or step)}"
    raise InvalidOrder(field, f"{plain(value)} on {rules.symbol} {cause}")


def _snap(value: Decimal, origin: Decimal, step: Decimal, rounding: str) -> Decimal:
    mode = _MODES[values.choice("rounding", rounding, _MODES)]
    size = value.copy_abs()
    if not step or not size or size > _HUGE:
        return value
    steps = mode((Fraction(max(size, _TINY)) - Fraction(origin)) / Fraction(step))
    snapped = max(EXACT.fma(steps, step, origin), _ZERO)
    return snapped.copy_sign(value) if snapped else snapped
