"""Encoding, signing and decoding without a network. The only scenario that reaches below the public API."""

from __future__ import annotations

import hashlib
import hmac
import json
import timeit
from collections.abc import Callable
from urllib.parse import urlencode

from binance_orders import Credentials, Order
from binance_orders._bench.floor import PARAMS
from binance_orders._bench.harness import US, Bench, Row
from binance_orders._wire import decode, encode

_BASELINE = "standard library"
_NAME = "0123456789abcdef01o-1"
_ACK = PARAMS | {
    "orderId": 8000000001,
    "clientOrderId": _NAME,
    "status": "NEW",
    "origType": "LIMIT",
    "origQty": "0.010",
}
_ACK |= dict.fromkeys(("executedQty", "cumQty", "stopPrice"), "0.000") | {
    "goodTillDate": 0,
    "updateTime": 1790000000000,
}
_ACK |= dict.fromkeys(("reduceOnly", "closePosition", "priceProtect"), False) | {"positionSide": "BOTH"}
_ACK |= {"workingType": "CONTRACT_PRICE", "priceMatch": "NONE", "selfTradePreventionMode": "EXPIRE_MAKER"}


async def codec(bench: Bench) -> list[Row]:
    """Ours builds and checks each `Order` and makes `Decimal`s. The baseline is `urlencode`, `hmac` and `json`."""
    sign, named = Credentials("key", "secret")._sign, PARAMS | {"newClientOrderId": _NAME}
    one, five = json.dumps(_ACK).encode(), json.dumps([_ACK] * 5).encode()

    def params() -> encode.Params:
        order = Order.limit("BTCUSDT", "BUY", quantity="0.01", price="59000.1", time_in_force="IOC")
        return encode.order_params(order, _NAME, False)

    def plain_sign(payload: bytes) -> str:
        return hmac.new(b"secret", payload, hashlib.sha256).hexdigest()

    short, long = encode.query(params()).encode(), encode.batch_query("POST", [params()] * 5).encode()
    steps: dict[str, tuple[Callable[[], object], Callable[[], object]]] = {
        "encode one": (lambda: urlencode(named), lambda: encode.query(params())),
        "sign one": (lambda: plain_sign(short), lambda: sign(short)),
        "decode one": (lambda: json.loads(one), lambda: decode.order(one)),
        "encode five": (
            lambda: urlencode({"batchOrders": json.dumps([named] * 5, separators=(",", ":"))}),
            lambda: encode.batch_query("POST", [params() for _ in range(5)]),
        ),
        "sign five": (lambda: plain_sign(long), lambda: sign(long)),
        "decode five": (lambda: json.loads(five), lambda: decode.batch(five, 5)),
    }
    rows, number = [], bench.scaled(10_000, 20)
    for metric, pair in steps.items():
        bench.progress(metric)
        rounds = [[timeit.timeit(step, number=number) / number * 1e6 for step in pair] for _ in range(5)]
        plain, ours = zip(*rounds, strict=True)
        rows += [
            Row("codec", _BASELINE, metric, min(plain), "us"),
            Row("codec", US, metric, min(ours), "us").against(ours, plain),
        ]
    return rows
