"""Orders as parameters, and parameters as the exact bytes that are signed and sent."""

from __future__ import annotations

import functools
import operator
import string
from collections.abc import Callable, Sequence
from typing import TypeAlias
from urllib.parse import quote

import msgspec

from binance_orders._model.modification import Modification
from binance_orders._model.order import Order
from binance_orders._model.values import plain

# Decimals and booleans are strings. Ids and times are integers, as the socket API and lists of ids need them.
Params: TypeAlias = dict[str, str | int]

_INTEGERS = frozenset({"orderId", "modifyId", "goodTillDate"})
_json = msgspec.json.Encoder().encode
_UNRESERVED = (string.ascii_letters + string.digits + "-._~").encode()
_COLON, _SLASH = b":/"  # as integers, which `in` finds much sooner
_JSON_PUNCTUATION = {bytes([char]): b"%%%02X" % char for char in b'[]{}:,"'}
_JSON_SAFE = _UNRESERVED + b"".join(_JSON_PUNCTUATION)


def order_params(order: Order, client_order_id: str, algo: bool) -> Params:
    """The parameters of a placement, under the algo book's names if `algo`."""
    params: Params = {"symbol": order.symbol, "side": order.side, "type": order.type}
    if order.quantity is not None:
        params["quantity"] = plain(order.quantity)
    if order.price is not None:
        params["price"] = plain(order.price)
    if order.time_in_force is not None:
        params["timeInForce"] = order.time_in_force
    params["clientAlgoId" if algo else "newClientOrderId"] = client_order_id
    if order.position_side is not None:
        params["positionSide"] = order.position_side
    if order.reduce_only:
        params["reduceOnly"] = "true"
    if order.price_match is not None:
        params["priceMatch"] = order.price_match
    if order.self_trade_prevention_mode is not None:
        params["selfTradePreventionMode"] = order.self_trade_prevention_mode
    if order.good_till_date is not None:
        params["goodTillDate"] = order.good_till_date
    if order.response_type is not None:
        params["newOrderRespType"] = order.response_type
    if order.trigger_price is not None or order.callback_rate is not None:
        _add_trigger(params, order, algo)
    return params


def _add_trigger(params: Params, order: Order, algo: bool) -> None:
    if algo:
        params["algoType"] = "CONDITIONAL"
    if order.trigger_price is not None:
        params["triggerPrice" if algo else "stopPrice"] = plain(order.trigger_price)
    if order.activate_price is not None:
        params["activatePrice" if algo else "activationPrice"] = plain(order.activate_price)
    if order.callback_rate is not None:
        params["callbackRate"] = plain(order.callback_rate)
    if order.close_position:
        params["closePosition"] = "true"
    if order.working_type is not None:
        params["workingType"] = order.working_type
    if order.price_protect:
        params["priceProtect"] = "true" if algo else "TRUE"


def target_params(
    symbol: str, order_id: int | None, client_order_id: str | None, algo: bool = False
) -> Params:
    """The parameters that name an existing order. The algo book takes no symbol."""
    if algo:
        return {"algoId": order_id} if order_id is not None else {"clientAlgoId": client_order_id or ""}
    if order_id is not None:
        return {"symbol": symbol, "orderId": order_id}
    return {"symbol": symbol, "origClientOrderId": client_order_id or ""}


def modify_params(change: Modification) -> Params:
    """The parameters of a modification."""
    params = target_params(change.symbol, change.order_id, change.client_order_id)
    params["side"] = change.side
    params["quantity"] = plain(change.quantity)
    if change.price is not None:
        params["price"] = plain(change.price)
    if change.price_match is not None:
        params["priceMatch"] = change.price_match
    if change.modify_id is not None:
        params["modifyId"] = change.modify_id
    if change.reduce_only:
        params["reduceOnly"] = "true"
    return params


def query(params: Params) -> str:
    """A percent-encoded query string."""
    text = _layout(*params) % tuple(params.values())
    # Deleting the unreserved characters leaves just the separators, unless a value needs quoting.
    if len(text.encode().translate(None, _UNRESERVED)) < 2 * len(params):
        return text
    return "&".join([f"{name}={quote(str(value), safe='')}" for name, value in params.items()])


def batch_query(method: str, members: Sequence[Params]) -> str:
    """The query that carries several placements, modifications or cancels."""
    if method != "DELETE":
        if not all(map(_INTEGERS.isdisjoint, members)):  # a JSON number here draws -1102
            members = [{name: str(value) for name, value in it.items()} for it in members]
        return "batchOrders=" + _quoted_json(members)
    name = "orderId" if "orderId" in members[0] else "origClientOrderId"
    ids = _quoted_json([member[name] for member in members])
    return f"{query({'symbol': members[0]['symbol']})}&{name}List={ids}"


def _quoted_json(value: object) -> str:
    data = _json(value)
    if data.translate(None, _JSON_SAFE):
        return quote(data, safe="")
    for char, escaped in _JSON_PUNCTUATION.items():  # many times faster than `quote`
        data = data.replace(char, escaped)
    return data.decode()


def quoted_signature(signature: str) -> str:
    """A base64 signature, percent-encoded."""
    return signature.replace("+", "%2B").replace("/", "%2F").replace("=", "%3D")


def socket_payload(params: Params) -> bytes:
    """What the WebSocket API signs: every parameter, sorted by name."""
    layout, in_order = _sorted_layout(*params)
    return (layout % in_order(params)).encode()


@functools.lru_cache(256)
def _layout(*names: str) -> str:
    return "&".join(f"{name}=%s" for name in names)


@functools.lru_cache(256)
def _sorted_layout(*names: str) -> tuple[str, Callable[[Params], object]]:
    return _layout(*sorted(names)), operator.itemgetter(*sorted(names))


def is_ambiguous(payload: bytes) -> bool:
    """Whether a socket request could be signed in two ways.

    Binance's page signs values raw and its SDK signs them percent-encoded. The two differ for `:`, `/`
    and non-ASCII text, and which of them the exchange accepts is not known.
    """
    return not payload.isascii() or _COLON in payload or _SLASH in payload
