"""Request parameters, read and checked as the exchange would."""

from __future__ import annotations

import json
import re
import secrets
from collections.abc import Collection
from decimal import Decimal
from typing import Any

from binance_orders.sim._state.records import CONDITIONAL_TYPES, ZERO, SimOrder
from binance_orders.sim._state.refusal import Refusal, invalid, missing, unwanted
from binance_orders.sim._state.symbols import Instrument, places

Params = dict[str, str]
_DECIMAL = re.compile(r"[0-9]{1,20}(\.[0-9]{1,20})?")
_PRICE_MATCHES = ("NONE", "OPPONENT", "OPPONENT_5", "QUEUE", "QUEUE_5", "QUEUE_10", "QUEUE_20")
_STP_MODES = ("NONE", "EXPIRE_MAKER", "EXPIRE_TAKER", "EXPIRE_BOTH")


def text(params: Params, name: str) -> str:
    if not params.get(name):
        raise missing(name)
    return params[name]


def number(params: Params, name: str) -> Decimal:
    if not _DECIMAL.fullmatch(text(params, name)):
        raise Refusal(-1100, f"Illegal characters found in parameter '{name}'.")
    return Decimal(params[name])


def integer(params: Params, name: str, default: int | None = None) -> int:
    if name not in params and default is not None:
        return default
    if not re.fullmatch(r"[0-9]{1,19}", text(params, name)):
        raise missing(name)
    return int(params[name])


def boolean(params: Params, name: str) -> bool:
    word = params.get(name, "false").lower()
    if word not in ("true", "false"):
        raise invalid(name)
    return word == "true"


def word(params: Params, name: str, allowed: Collection[str], code: int, default: str | None = None) -> str:
    value = text(params, name) if default is None else params.get(name, default)
    if value not in allowed:
        raise Refusal(code, f"Invalid {name}.")
    return value


def json_list(params: Params, name: str) -> list[Any]:
    try:
        items = json.loads(text(params, name))
    except (ValueError, RecursionError):
        raise invalid(name) from None
    if not isinstance(items, list):
        raise invalid(name)
    return items


def batch(params: Params) -> list[Params]:
    """The members of `batchOrders`. As on Binance, a JSON boolean spoils the request, and a number is not read."""
    items = json_list(params, "batchOrders")
    if not 1 <= len(items) <= 5:
        raise Refusal(-4082, "Invalid number of batch place orders.")
    if not all(
        isinstance(item, dict) and all(type(it) in (str, int, float) for it in item.values())
        for item in items
    ):
        raise invalid("batchOrders")
    return [{name: value if type(value) is str else "" for name, value in item.items()} for item in items]


def quantity(params: Params, instrument: Instrument, market_order: bool) -> Decimal:
    value = number(params, "quantity")
    if not value:
        raise Refusal(-4003, "Quantity less than or equal to zero.")
    _check_precision(value, instrument.step)
    if value < instrument.step:
        raise Refusal(-4004, "Quantity less than min quantity.")
    if value > instrument.max_quantity(market_order):
        raise Refusal(-4005, "Quantity greater than max quantity.")
    if value % instrument.step:
        raise Refusal(-4023, "Qty not increased by step size.")
    return value


def price(params: Params, name: str, instrument: Instrument) -> Decimal:
    value = number(params, name)
    _check_precision(value, instrument.tick)
    if value < instrument.tick:
        raise Refusal(-4013, "Price less than min price.")
    if value > instrument.max_price:
        raise Refusal(-4002 if name == "price" else -4007, "Price greater than max price.")
    if value % instrument.tick:
        raise Refusal(-4014, "Price not increased by tick size.")
    return value


def limit_price(params: Params, instrument: Instrument) -> tuple[Decimal, str]:
    """The price, or zero and the book level that stands in for it."""
    match = word(params, "priceMatch", _PRICE_MATCHES, -5037, "NONE")
    if match == "NONE":
        return price(params, "price", instrument), match
    if "price" in params:
        raise unwanted("price")
    return ZERO, match


def check_price_band(instrument: Instrument, side: str, value: Decimal) -> None:
    if side == "BUY" and value > instrument.mark * (1 + instrument.band):
        raise Refusal(-4016, "Price is higher than mark price multiplier cap.")
    if side == "SELL" and value < instrument.mark * (1 - instrument.band):
        raise Refusal(-4024, "Price is lower than mark price multiplier floor.")


def order(params: Params, instrument: Instrument, hedge_mode: bool, algo: bool, now_ms: int) -> SimOrder:
    """A new order. What depends on the books is left to the engine."""
    if algo:
        word(params, "algoType", ("CONDITIONAL",), -1130)
    kind = word(params, "type", CONDITIONAL_TYPES if algo else ("LIMIT", "MARKET", *CONDITIONAL_TYPES), -1116)
    name = params.get("clientAlgoId" if algo else "newClientOrderId", secrets.token_hex(11))
    if not re.fullmatch(r"[.A-Z:/a-z0-9_-]{1,36}", name):
        raise Refusal(-4015, "Client order id is not valid.")
    new = SimOrder(instrument.symbol, name, word(params, "side", ("BUY", "SELL"), -1117), kind, ZERO)
    new.algo, new.orig_type = algo, kind
    new.self_trade_prevention_mode = word(
        params, "selfTradePreventionMode", _STP_MODES, -5039, "EXPIRE_MAKER"
    )
    word(params, "newOrderRespType", ("ACK", "RESULT"), -1136, "ACK")
    _read_position(params, new, hedge_mode)
    if not new.close_position:
        new.quantity = quantity(params, instrument, kind.endswith("MARKET"))
    if kind in ("LIMIT", "STOP", "TAKE_PROFIT"):
        new.price, new.price_match = limit_price(params, instrument)
    elif "price" in params:
        raise unwanted("price")
    elif params.get("priceMatch", "NONE") != "NONE":
        raise Refusal(-5038, "Price match only supports order type: LIMIT, STOP AND TAKE_PROFIT")
    _read_lifetime(params, new, instrument, now_ms)
    if kind in CONDITIONAL_TYPES:
        _read_trigger(params, new, instrument)
    return new


def _check_precision(value: Decimal, grid: Decimal) -> None:
    if len(f"{value:f}".partition(".")[2].rstrip("0")) > places(grid):
        raise Refusal(-1111, "Precision is over the maximum defined for this asset.")


def _read_position(params: Params, new: SimOrder, hedge_mode: bool) -> None:
    new.position_side = word(params, "positionSide", ("BOTH", "LONG", "SHORT"), -4060, "BOTH")
    if hedge_mode == (new.position_side == "BOTH"):
        raise Refusal(-4061, "Order's position side does not match user's setting.")
    new.reduce_only, new.close_position = boolean(params, "reduceOnly"), boolean(params, "closePosition")
    if new.reduce_only and (hedge_mode or new.close_position):
        raise unwanted("reduceonly")
    closing = (new.position_side, new.side) in (("LONG", "SELL"), ("SHORT", "BUY"))
    if new.close_position:
        if new.type not in ("STOP_MARKET", "TAKE_PROFIT_MARKET") or (hedge_mode and not closing):
            raise Refusal(-4136, f"Target strategy invalid for orderType {new.type},closePosition true")
        if "quantity" in params:
            raise Refusal(-4137, "Quantity must be zero with closePosition equals true")
    new.reduce_only |= closing or new.close_position


def _read_lifetime(params: Params, new: SimOrder, instrument: Instrument, now_ms: int) -> None:
    if new.type == "MARKET" and "timeInForce" in params:
        raise unwanted("timeInForce")
    allowed = ["GTC", "IOC", "FOK", "GTX"] + ([] if instrument.contract_size else ["GTD", "RPI"])
    if new.type in CONDITIONAL_TYPES:
        allowed.append("GTE_GTC")
    new.time_in_force = word(params, "timeInForce", allowed, -1115, None if new.type == "LIMIT" else "GTC")
    if new.time_in_force == "GTD":
        new.good_till_date = integer(params, "goodTillDate") // 1000 * 1000
        if not now_ms + 600_000 < new.good_till_date < 253_402_300_799_000:
            raise Refusal(-5040, "The goodTillDate timestamp is out of range.")


def _read_trigger(params: Params, new: SimOrder, instrument: Instrument) -> None:
    new.working_type = word(params, "workingType", ("CONTRACT_PRICE", "MARK_PRICE"), -4031, "CONTRACT_PRICE")
    new.price_protect = boolean(params, "priceProtect")
    if new.type != "TRAILING_STOP_MARKET":
        new.trigger_price = price(params, "triggerPrice" if new.algo else "stopPrice", instrument)
        return
    new.callback_rate = number(params, "callbackRate")
    if not Decimal("0.1") <= new.callback_rate <= (10 if instrument.contract_size else 20):
        raise invalid("callbackRate")
    if (name := "activatePrice" if new.algo else "activationPrice") in params:
        new.activate_price = price(params, name, instrument)
