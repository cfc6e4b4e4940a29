import copy
import decimal
import pickle
from datetime import UTC, datetime
from decimal import Decimal

import msgspec
import numpy as np
import pytest
from helpers import bid, stop
from hypothesis import given
from hypothesis import strategies as st

from binance_orders import InvalidOrder, Modification, NotSent, Order, SymbolRules
from binance_orders._wire.encode import order_params


def sent(order, algo=False):
    return order_params(order, "id", algo)


@pytest.mark.parametrize(
    ("given", "wire"),
    [
        (0.00004252, "0.00004252"),
        (Decimal("1E+1"), "10"),
        (0.35, "0.35"),
        (Decimal("0.00000001"), "0.00000001"),
        (Decimal("100").normalize(), "100"),
        (1e16, "10000000000000000"),
        (7, "7"),
        (100.0, "100"),
        (" 60000.10 ", "60000.1"),
        ("1e-8", "0.00000001"),
        ("+.5", "0.5"),
        ("1." + "0" * 30, "1"),
        (np.float64(0.1), "0.1"),
        (np.float32(0.1), "0.1"),
        (np.float32(1e-5), "0.00001"),
        (np.int64(3), "3"),
        (np.str_("2.5"), "2.5"),
    ],
)
def test_numbers_leave_in_plain_notation(given, wire):
    assert sent(bid(price=given))["price"] == wire


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (float("nan"), "finite"),
        (Decimal("sNaN"), "finite"),
        (np.float32("inf"), "finite"),
        ("-Infinity", "finite"),
        (-1, "positive"),
        ("0.000", "positive"),
        (-0.0, "positive"),
        (True, "bool"),
        (np.True_, "bool"),
        ("0,5", "comma"),
        ("1,000.5", "comma"),
        ("1e999999999999999999999999", "out of range"),
        (Decimal("1E-400"), "out of range"),
        (1e300, "out of range"),
        (Decimal("1" * 21), "out of range"),
        (Decimal("0.00"), "positive"),
        (Decimal("-1.5"), "positive"),
        pytest.param(10**5000, "out of range", id="huge"),
        ("1_000", "not a number"),
        ("\uff11\uff12", "not a number"),
        ("", "not a number"),
        ([1], "list"),
        (1j, "complex"),
    ],
)
def test_bad_numbers_name_the_field_and_the_cause(given, cause):
    with pytest.raises(InvalidOrder, match=f"^quantity: .*{cause}") as caught:
        bid(quantity=given, client_order_id="mine")
    assert isinstance(caught.value, NotSent)
    assert (caught.value.field, caught.value.client_order_id) == ("quantity", "mine")


@given(st.one_of(st.floats(), st.decimals(), st.integers(), st.text()))
def test_any_value_is_sent_exactly_or_refused(value):
    try:
        wire = sent(bid(price=value))["price"]
    except InvalidOrder:
        return
    assert set(wire) <= set("0123456789.")
    assert Decimal(wire) == Decimal(str(value))


@pytest.mark.parametrize("field", Order.__struct_fields__)
def test_no_field_of_a_limit_order_goes_unchecked(field):
    with pytest.raises(InvalidOrder, match=f"^{field}: "):
        Order(**msgspec.structs.asdict(bid()) | {field: 0})


def test_case_and_padding_make_no_difference():
    loose = Order.limit(" btcusdt\n", "buy ", quantity=1, price=2, time_in_force=" gtx", position_side="Long")
    assert loose == Order.limit(
        "BTCUSDT", "BUY", quantity=1, price=2, time_in_force="GTX", position_side="LONG"
    )


BASE = {"symbol": "BTCUSDT", "side": "BUY", "type": "LIMIT", "quantity": 1, "price": 2}
STOP = {"type": "STOP_MARKET", "price": None, "stopPrice": 1}
TRAILING = {"type": "TRAILING_STOP_MARKET", "price": None}


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"symbol": "BTC/USDT"}, "symbol"),
        ({"symbol": "BTC&side=SELL"}, "symbol"),
        ({"symbol": None}, "symbol"),
        ({"side": "LONG"}, "side"),
        ({"type": "ICEBERG"}, "type"),
        ({"newClientOrderId": "a" * 37}, "client_order_id"),
        ({"newClientOrderId": "a b"}, "client_order_id"),
        ({"newClientOrderId": "a\n"}, "client_order_id"),
        ({"newClientOrderId": ""}, "client_order_id"),
        ({"price": None}, "price"),
        ({"quantity": None}, "quantity"),
        ({"priceMatch": "QUEUE"}, "price_match"),
        ({"type": "MARKET"}, "price"),
        ({"type": "MARKET", "price": None, "timeInForce": "GTC"}, "time_in_force"),
        ({"stopPrice": 1}, "trigger_price"),
        ({"type": "STOP"}, "trigger_price"),
        ({"positionSide": "LONG", "reduceOnly": True}, "reduce_only"),
        ({"reduceOnly": "yes"}, "reduce_only"),
        ({"reduceOnly": 1}, "reduce_only"),
        ({"closePosition": True}, "close_position"),
        ({"timeInForce": "GTD"}, "good_till_date"),
        ({"goodTillDate": 1}, "good_till_date"),
        ({"timeInForce": "GTD", "goodTillDate": 253402300799000}, "good_till_date"),
        ({"timeInForce": "GTD", "goodTillDate": datetime(2030, 1, 1)}, "good_till_date"),
        ({"timeInForce": "GTE_GTC"}, "time_in_force"),
        ({"reduce_only": True}, "reduce_only"),
        (STOP | {"closePosition": "true"}, "quantity"),
        (STOP | {"closePosition": "true", "quantity": None, "reduceOnly": "true"}, "reduce_only"),
        (STOP | {"closePosition": "true", "quantity": None, "positionSide": "LONG"}, "close_position"),
        (STOP | {"triggerPrice": 2}, "trigger_price"),
        (TRAILING, "callback_rate"),
        (TRAILING | {"callbackRate": "0.09"}, "callback_rate"),
        (TRAILING | {"callbackRate": "20.1"}, "callback_rate"),
    ],
)
def test_impossible_orders_are_refused(change, field):
    with pytest.raises(InvalidOrder) as caught:
        Order.from_params(BASE | change)
    assert caught.value.field == field


def test_old_and_new_parameter_names_give_the_same_order():
    old = {" StopPrice": "58000", "priceProtect": "TRUE", "newClientOrderId": "x", "recvWindow": 5000}
    new = {"triggerPrice": 58000, "priceProtect": "true", "clientAlgoId": "x", "algoType": "CONDITIONAL"}
    base = {
        "symbol": "BTCUSDT",
        "side": "SELL",
        "type": "stop_market",
        "quantity": 0.01,
        "reduceOnly": "FALSE",
    }
    assert (
        Order.from_params(base | old)
        == Order.from_params(base | new)
        == stop(price_protect=True, client_order_id="x")
    )


def test_each_book_gets_its_own_names():
    order = Order.trailing_stop_market(
        "BTCUSDT", "SELL", quantity=1, callback_rate=20, activate_price=9, price_protect=True
    )
    common = {
        "symbol": "BTCUSDT",
        "side": "SELL",
        "type": "TRAILING_STOP_MARKET",
        "quantity": "1",
        "callbackRate": "20",
    }
    assert sent(order, algo=True) == common | {
        "algoType": "CONDITIONAL", "clientAlgoId": "id", "activatePrice": "9", "priceProtect": "true",
    }  # fmt: skip
    assert sent(order) == common | {"newClientOrderId": "id", "activationPrice": "9", "priceProtect": "TRUE"}


def test_a_datetime_is_an_expiry():
    order = bid(time_in_force="GTD", good_till_date=datetime(2030, 1, 1, tzinfo=UTC))
    assert sent(order)["goodTillDate"] == 1893456000000


def test_orders_are_frozen_and_checked_however_they_are_made():
    order = bid()
    with pytest.raises(AttributeError):
        order.price = 1
    with pytest.raises(InvalidOrder):
        Order("BTCUSDT", "BUY", "LIMIT", Decimal(-1), Decimal(1))
    with pytest.raises(InvalidOrder):
        msgspec.structs.replace(order, price=float("nan"))
    assert pickle.loads(pickle.dumps(order)) == copy.copy(order) == order
    assert msgspec.json.decode(msgspec.json.encode(order), type=Order) == order


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"price": 1}, "order_id"),
        ({"price": 1, "order_id": 1, "client_order_id": "a"}, "order_id"),
        ({"price": 1, "order_id": True}, "order_id"),
        ({"order_id": 1}, "price"),
        ({"order_id": 1, "price": 1, "price_match": "QUEUE"}, "price_match"),
    ],
)
def test_impossible_modifications_are_refused(options, field):
    with pytest.raises(InvalidOrder) as caught:
        Modification("BTCUSDT", "BUY", quantity=1, **options)
    assert caught.value.field == field


def test_rounding_follows_the_grid_whatever_the_decimal_context():
    rules = SymbolRules(
        "X", min_price=Decimal("556.85"), tick_size=Decimal("0.10"), step_size=Decimal("0.001")
    )
    with decimal.localcontext(prec=2):
        prices = [rules.round_price(60000.12, how) for how in ("nearest", "down", "up")]
        quantity = rules.round_quantity(12.3459)
    assert prices == [Decimal("60000.15"), Decimal("60000.05"), Decimal("60000.15")]
    assert quantity == Decimal("12.345")
    assert SymbolRules("NO_TICK").round_price("1.2345") == Decimal("1.2345")
