"""Which fields each order type takes, and which values go together."""

from __future__ import annotations

from decimal import Decimal
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

from msgspec.structs import force_setattr

from binance_orders._model import times, values, words
from binance_orders.errors import InvalidOrder

if TYPE_CHECKING:
    from collections.abc import Callable

SIDES, TIMES_IN_FORCE, PRICE_MATCHES = map(get_args, (words.Side, words.TimeInForce, words.PriceMatch))

_MIN_CALLBACK, _MAX_CALLBACK = Decimal("0.1"), Decimal(20)
_LATEST_EXPIRY_MS = 253_402_300_799_000

_PARSERS: dict[str, Callable[[str, object], object]] = {
    "quantity": values.positive,
    "price": values.positive,
    "time_in_force": partial(values.choice, allowed=TIMES_IN_FORCE),
    "trigger_price": values.positive,
    "activate_price": values.positive,
    "callback_rate": values.positive,
    "position_side": partial(values.choice, allowed=get_args(words.PositionSide)),
    "reduce_only": values.flag,
    "close_position": values.flag,
    "price_protect": values.flag,
    "working_type": partial(values.choice, allowed=get_args(words.WorkingType)),
    "price_match": partial(values.choice, allowed=PRICE_MATCHES),
    "self_trade_prevention_mode": partial(
        values.choice, allowed=("NONE", "EXPIRE_TAKER", "EXPIRE_MAKER", "EXPIRE_BOTH")
    ),
    "good_till_date": times.epoch_ms,
    "response_type": partial(values.choice, allowed=("ACK", "RESULT")),
}
_FLAGS = ("reduce_only", "close_position", "price_protect")

_ALWAYS = {"quantity", "position_side", "reduce_only", "self_trade_prevention_mode", "response_type"}
_PRICED = {"price", "price_match", "time_in_force", "good_till_date"}
_CONDITIONAL = {"working_type", "price_protect", "time_in_force", "good_till_date"}
_STOP_LIMIT = _ALWAYS | _PRICED | _CONDITIONAL | {"trigger_price"}
_STOP_MARKET = _ALWAYS | _CONDITIONAL | {"trigger_price", "close_position"}
FIELDS = {
    "LIMIT": _ALWAYS | _PRICED,
    "MARKET": _ALWAYS,
    "STOP": _STOP_LIMIT,
    "TAKE_PROFIT": _STOP_LIMIT,
    "STOP_MARKET": _STOP_MARKET,
    "TAKE_PROFIT_MARKET": _STOP_MARKET,
    "TRAILING_STOP_MARKET": _ALWAYS | _CONDITIONAL | {"activate_price", "callback_rate"},
}

_PLAIN_LIMITS = {(side, "LIMIT", lifetime) for side in SIDES for lifetime in ("GTC", "GTX", "IOC", "FOK")}


def normalise(order: Any) -> None:
    """Parse the fields of an `Order` that is being built, in place, and refuse what cannot be placed."""
    if type(order.symbol) is not str or not values.is_usual_symbol(order.symbol):
        force_setattr(order, "symbol", values.symbol(order.symbol))
    if order.client_order_id is not None:
        force_setattr(order, "client_order_id", values.client_id(order.client_order_id))
    if _is_plain_limit(order):
        force_setattr(order, "quantity", values.positive("quantity", order.quantity))
        force_setattr(order, "price", values.positive("price", order.price))
        return
    force_setattr(order, "side", values.choice("side", order.side, SIDES))
    force_setattr(order, "type", kind := values.choice("type", order.type, FIELDS))
    allowed = FIELDS[kind]
    for field, parse in _PARSERS.items():
        given = getattr(order, field)
        if given is None or (given is False and field in _FLAGS):
            continue
        value = parse(field, given)
        if field == "price_match" and value == "NONE":
            value = None
        elif value is not False and field not in allowed:
            raise InvalidOrder(field, f"a {kind} order does not take it")
        force_setattr(order, field, value)
    if kind == "LIMIT" and order.time_in_force is None:
        force_setattr(order, "time_in_force", "GTC")
    _check_required(order, allowed)
    _check_position(order)
    _check_expiry(order)


def _is_plain_limit(order: Any) -> bool:
    """Whether only its two numbers are left to check. Most orders are like this, and skip the rest."""
    side, kind, lifetime = order.side, order.type, order.time_in_force
    return (
        type(side) is type(kind) is type(lifetime) is str
        and (side, kind, lifetime) in _PLAIN_LIMITS
        and order.quantity is not None
        and order.price is not None
        and order.trigger_price is order.activate_price is order.callback_rate is order.working_type is None
        and order.position_side is order.price_match is order.good_till_date is order.response_type is None
        and order.self_trade_prevention_mode is None
        and order.reduce_only is order.close_position is order.price_protect is False
    )


def check_priced(price: Decimal | None, price_match: str | None) -> None:
    """A limit price comes from exactly one of the two."""
    if price is None and price_match is None:
        raise InvalidOrder("price", "required, unless price_match is given")
    if price is not None and price_match is not None:
        raise InvalidOrder("price_match", "cannot be given together with price")


def _check_required(order: Any, allowed: set[str]) -> None:
    if order.quantity is None and not order.close_position:
        raise InvalidOrder("quantity", f"required for a {order.type} order")
    if "price" in allowed:
        check_priced(order.price, order.price_match)
    for field in ("trigger_price", "callback_rate"):
        if field in allowed and getattr(order, field) is None:
            raise InvalidOrder(field, f"required for a {order.type} order")
    if order.callback_rate is not None and not _MIN_CALLBACK <= order.callback_rate <= _MAX_CALLBACK:
        raise InvalidOrder("callback_rate", f"must be from 0.1 to 20 (percent), got {order.callback_rate}")


def _check_position(order: Any) -> None:
    hedged = order.position_side in ("LONG", "SHORT")
    if order.reduce_only and hedged:
        raise InvalidOrder(
            "reduce_only",
            f"not allowed with position_side={order.position_side}: "
            "in hedge mode, selling LONG or buying SHORT already only reduces",
        )
    if not order.close_position:
        return
    if order.quantity is not None:
        raise InvalidOrder("quantity", "cannot be given with close_position, which closes all of it")
    if order.reduce_only:
        raise InvalidOrder("reduce_only", "cannot be given with close_position, which implies it")
    if hedged and (order.position_side == "LONG") == (order.side == "BUY"):
        raise InvalidOrder("close_position", f"a {order.side} cannot close the {order.position_side} side")


def _check_expiry(order: Any) -> None:
    if order.time_in_force == "GTE_GTC" and order.type == "LIMIT":
        raise InvalidOrder("time_in_force", "GTE_GTC is for conditional orders")
    if (order.time_in_force == "GTD") != (order.good_till_date is not None):
        raise InvalidOrder("good_till_date", "required with time_in_force=GTD, and allowed only then")
    if order.good_till_date is not None and order.good_till_date >= _LATEST_EXPIRY_MS:
        raise InvalidOrder("good_till_date", f"must be below {_LATEST_EXPIRY_MS} (milliseconds)")
