"""Reply bodies as typed values. Any bytes give a value or a `Failure`, never an exception."""

from __future__ import annotations

import operator
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeAlias, TypeVar

import msgspec

from binance_orders._model.account import AccountTotals, CommissionRates, Income, LeverageBracket
from binance_orders._model.ratios import TradingIndicator
from binance_orders._model.replies import Balance, BookTicker, Leverage, OrderInfo, Position, Trade
from binance_orders._wire.outcome import UNREADABLE, Failure, Verdict, classify

T = TypeVar("T")
Body: TypeAlias = bytes | msgspec.Raw
Decoder: TypeAlias = Callable[[Body], T | Failure]

loads = msgspec.json.Decoder(float_hook=Decimal).decode
_strict_order = msgspec.json.Decoder(OrderInfo).decode
_strict_orders = msgspec.json.Decoder(list[OrderInfo]).decode
_strict_book_tickers = msgspec.json.Decoder(list[BookTicker]).decode
_order_id = operator.attrgetter("order_id")
_members = msgspec.json.Decoder(list[msgspec.Raw]).decode

_ALGO_NAMES = {
    "clientAlgoId": "clientOrderId",
    "algoStatus": "status",
    "orderType": "type",
    "quantity": "origQty",
    "triggerPrice": "stopPrice",
    "callbackRate": "priceRate",
    "createTime": "time",
}


def tidy(value: Any) -> Any:
    """`value` without its unset fields, which Binance writes as "", null or "null"."""
    if isinstance(value, dict):
        return {key: tidy(item) for key, item in value.items() if item not in ("", None, "null")}
    return [tidy(item) for item in value] if isinstance(value, list) else value


def lenient(build: Callable[[Any], T]) -> Decoder[T]:
    """A decoder that hands tidied JSON to `build`, and classifies whatever that cannot use."""

    def decoder(body: Body) -> T | Failure:
        try:
            return build(tidy(loads(body)))
        except UNREADABLE:
            return classify(200, body)

    return decoder


def _shape(kind: type[T]) -> Decoder[T]:
    return lenient(lambda data: msgspec.convert(data, kind, strict=False))


def _order(data: Any) -> OrderInfo:
    if "algoId" in data and "orderId" not in data:
        data = {_ALGO_NAMES.get(key, key): data[key] for key in data} | {"orderId": data["algoId"]}
    return msgspec.convert(data, OrderInfo, strict=False)


def _succeeded(data: Any) -> dict[str, Any]:
    # A `code` alone does not mean failure: these replies carry 200, or the string "200".
    fields = msgspec.convert(data, dict[str, Any])
    if int(fields.get("code", 200)) != 200 or ("msg" in fields and "code" not in fields):
        raise ValueError("an error body")
    return fields


def _algo_cancelled(data: Any) -> OrderInfo:
    return _order({"symbol": "", "clientAlgoId": "", "algoStatus": "CANCELED"} | _succeeded(data))


def _book_ticker(data: Any) -> BookTicker:
    # COIN-M answers with a list even for one symbol.
    return msgspec.convert(data[0] if isinstance(data, list) else data, BookTicker, strict=False)


def _mark_price(data: Any) -> Decimal:
    return msgspec.convert((data[0] if isinstance(data, list) else data)["markPrice"], Decimal, strict=False)


def _leverage_brackets(data: Any) -> list[LeverageBracket]:
    rows = (data[0] if isinstance(data, list) else data)["brackets"]
    # COIN-M's documents spell the floor with a stray letter.
    return msgspec.convert(
        [{"qtyFloor": it.get("qtylFloor"), **it} for it in map(dict, rows)],
        list[LeverageBracket],
        strict=False,
    )


def anything(body: Body) -> Any:
    """Whatever JSON or plain text it is, unless that is an error, a web page or JSON that is cut off."""
    try:
        data = msgspec.json.decode(body)
    except UNREADABLE:
        text = bytes(body).decode("utf-8-sig", "replace").strip()
        return classify(200, body) if text[:1] in tuple('<[{"') or "\ufffd" in text else text
    failed = isinstance(data, dict) and isinstance(code := data.get("code"), int) and code < 0
    return classify(200, body) if failed else data


def _indicators(data: Any) -> list[TradingIndicator]:
    rows = [{"symbol": symbol, **row} for symbol, each in dict(data["indicators"]).items() for row in each]
    return msgspec.convert(rows, list[TradingIndicator], strict=False)


_lenient_order = lenient(_order)


def order(body: Body) -> OrderInfo | Failure:
    """One order, from either book."""
    try:
        info = _strict_order(body)
        if info.order_id is not None:
            return info
    except UNREADABLE:
        pass
    return _lenient_order(body)


def book_tickers(body: Body) -> list[BookTicker] | Failure:
    """Every symbol's. It is read every few seconds, so the usual form takes a quick way."""
    try:
        return _strict_book_tickers(body)
    except UNREADABLE:
        return _shape(list[BookTicker])(body)


def batch(body: Body, size: int) -> list[OrderInfo | Failure] | Failure:
    """One result per member of a batch, each decoded alone so that a bad one spoils no other."""
    try:
        accepted = _strict_orders(body)
        if len(accepted) == size and all(map(_order_id, accepted)):
            return [*accepted]
    except UNREADABLE:
        pass
    try:
        members = _members(body)
    except UNREADABLE:
        return classify(200, body)
    if len(members) != size:
        return Failure(Verdict.UNKNOWN, f"{len(members)} results for a batch of {size}", status=200)
    return [order(member) for member in members]


orders = lenient(lambda data: [_order(item) for item in msgspec.convert(data, list[Any])])
done = lenient(_succeeded)
algo_cancelled = lenient(_algo_cancelled)
trades = _shape(list[Trade])
positions = _shape(list[Position])
balances = _shape(list[Balance])
leverage = _shape(Leverage)
income = _shape(list[Income])
commission_rates = _shape(CommissionRates)
account_totals = _shape(AccountTotals)
leverage_brackets = lenient(_leverage_brackets)
margin_types = lenient(lambda data: {it["symbol"]: str(it["marginType"]).upper() for it in data})
book_ticker = lenient(_book_ticker)
mark_price = lenient(_mark_price)
indicators = lenient(_indicators)
server_time = lenient(lambda data: msgspec.convert(data["serverTime"], int, strict=False))
hedge_mode = lenient(lambda data: msgspec.convert(data["dualSidePosition"], bool, strict=False))
listen_key = lenient(lambda data: msgspec.convert(data["listenKey"], str))
