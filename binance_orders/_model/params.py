"""Binance's parameter names, old and new, read into the fields of an `Order`."""

from __future__ import annotations

from collections.abc import Mapping

from binance_orders._model import values
from binance_orders.errors import InvalidOrder

_FIELDS = {
    "symbol": "symbol",
    "side": "side",
    "type": "type",
    "quantity": "quantity",
    "price": "price",
    "timeinforce": "time_in_force",
    "newclientorderid": "client_order_id",
    "clientalgoid": "client_order_id",
    "positionside": "position_side",
    "reduceonly": "reduce_only",
    "stopprice": "trigger_price",
    "triggerprice": "trigger_price",
    "activationprice": "activate_price",
    "activateprice": "activate_price",
    "callbackrate": "callback_rate",
    "closeposition": "close_position",
    "workingtype": "working_type",
    "priceprotect": "price_protect",
    "pricematch": "price_match",
    "selftradepreventionmode": "self_trade_prevention_mode",
    "goodtilldate": "good_till_date",
    "neworderresptype": "response_type",
}
_OF_THE_REQUEST = ("timestamp", "recvwindow", "signature")


def fields(mapping: Mapping[str, object]) -> dict[str, object]:
    """Keyword arguments for `Order`. An unknown name is refused: it could be a misspelt `reduceOnly`."""
    if not isinstance(mapping, Mapping):
        raise InvalidOrder("params", f"expected a mapping, got {type(mapping).__name__}")
    found: dict[str, object] = {}
    for key, value in mapping.items():
        name = str(key).strip().lower()
        if value is None or name in _OF_THE_REQUEST:
            continue
        if name == "algotype":
            values.choice("algoType", value, ("CONDITIONAL",))
            continue
        field = _FIELDS.get(name)
        if field is None:
            raise InvalidOrder(str(key)[:60], "not one of Binance's order parameters")
        if field in found and found[field] != value:
            raise InvalidOrder(
                field, f"given twice, as {values.shown(found[field])} and {values.shown(value)}"
            )
        found[field] = value
    for field in ("symbol", "side", "type"):
        if field not in found:
            raise InvalidOrder(field, "required")
    return found
