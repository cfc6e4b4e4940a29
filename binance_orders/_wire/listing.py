"""`exchangeInfo` and `rateLimit/order`, decoded so that one odd symbol spoils no other."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import msgspec

from binance_orders._model.limits import Limits
from binance_orders._model.rules import SymbolRules
from binance_orders._wire.decode import Body, lenient, loads, tidy
from binance_orders._wire.endpoints import COUNTER_NAMES, COUNTERS
from binance_orders._wire.outcome import UNREADABLE, Failure, classify

_FIELDS = {
    "status": "status",
    "contractStatus": "status",
    "pair": "pair",
    "contractType": "contract_type",
    "contractSize": "contract_size",
    "baseAsset": "base_asset",
    "quoteAsset": "quote_asset",
    "marginAsset": "margin_asset",
    "triggerProtect": "trigger_protect",
    "timeInForce": "time_in_force",
}
_FILTERS = {
    "PRICE_FILTER": {"minPrice": "min_price", "maxPrice": "max_price", "tickSize": "tick_size"},
    "LOT_SIZE": {"minQty": "min_qty", "maxQty": "max_qty", "stepSize": "step_size"},
    "MARKET_LOT_SIZE": {
        "minQty": "market_min_qty",
        "maxQty": "market_max_qty",
        "stepSize": "market_step_size",
    },
    "MIN_NOTIONAL": {"notional": "min_notional"},
    "PERCENT_PRICE": {"multiplierUp": "multiplier_up", "multiplierDown": "multiplier_down"},
    "MAX_NUM_ORDERS": {"limit": "max_num_orders"},
}


class Listing(msgspec.Struct):
    """The symbols, left as JSON until one is used: USD-M lists about 900 in a megabyte."""

    limits: Limits
    symbols: dict[str, msgspec.Raw]

    def rules(self, symbol: str) -> SymbolRules | None:
        """The rules of `symbol`. If they are unreadable it has none, and the exchange alone judges."""
        if symbol not in self.symbols:
            return None
        try:
            return _rules(symbol, tidy(loads(self.symbols[symbol])))
        except UNREADABLE:
            return SymbolRules(symbol)


class _Info(msgspec.Struct, rename="camel"):
    symbols: list[msgspec.Raw]
    rate_limits: list[Any] = []


class _Named(msgspec.Struct):
    symbol: str


_info = msgspec.json.Decoder(_Info).decode
_named = msgspec.json.Decoder(_Named).decode


def _rules(symbol: str, data: Any) -> SymbolRules:
    fields = {ours: data[theirs] for theirs, ours in _FIELDS.items() if theirs in data}
    for entry in msgspec.convert(data.get("filters", []), list[dict[str, Any]]):
        names = _FILTERS.get(entry.get("filterType", ""), {})
        fields |= {ours: entry[theirs] for theirs, ours in names.items() if theirs in entry}
    rules = msgspec.convert({"symbol": symbol, **fields}, SymbolRules, strict=False)
    if any(isinstance(value, Decimal) and not value.is_finite() for value in msgspec.structs.astuple(rules)):
        raise ValueError("a filter is not finite")
    return rules


def _limits(entries: Any) -> Limits:
    found = {}
    for entry in msgspec.convert(entries, list[dict[str, Any]]):
        counter = COUNTERS.get(
            (entry.get("rateLimitType", ""), entry.get("interval", ""), entry.get("intervalNum", 0))
        )
        if counter is not None and int(entry["limit"]) > 0:
            found[COUNTER_NAMES[counter]] = int(entry["limit"])
    return Limits(**found)


def listing(body: Body) -> Listing | Failure:
    """The reply to `exchangeInfo`. Its `serverTime` can be days old, and is never read."""
    try:
        info = _info(body)
        limits = _limits(info.rate_limits)
    except UNREADABLE:
        return classify(200, body)
    symbols = {}
    for entry in info.symbols:
        try:
            symbols[_named(entry).symbol] = entry
        except UNREADABLE:
            continue
    return Listing(limits, symbols)


order_limits = lenient(_limits)
