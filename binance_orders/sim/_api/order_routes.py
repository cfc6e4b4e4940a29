"""The endpoints that place, change, cancel and report orders."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from binance_orders.sim._api.call import Call, Routes
from binance_orders.sim._state import parse, render
from binance_orders.sim._state.parse import Params
from binance_orders.sim._state.records import CONDITIONAL_TYPES, SimOrder, SimTrade
from binance_orders.sim._state.refusal import Refusal, invalid, missing
from binance_orders.sim._state.render import Json

Row = TypeVar("Row", SimOrder, SimTrade)
_UNFILLED_MS, _WEEK_MS, _REACH_MS = (days * 86_400_000 for days in (3, 7, 90))


def register(routes: Routes) -> None:
    """Add these endpoints, with their costs."""
    routes.add("POST /*/v1/order", lambda call: _place(call, call.params), 0, orders=1)
    routes.add("POST /*/v1/algoOrder", lambda call: _place(call, call.params, algo=True), 0, orders=1)
    routes.add("POST /fapi/v1/order/test", _test, 0, orders=1)
    routes.add(
        "POST /*/v1/batchOrders", lambda call: _each(call, _place, parse.batch(call.params)), 5, orders=5
    )
    routes.add("PUT /fapi/v1/order", lambda call: _modify(call, call.params), 0, orders=1)
    routes.add("PUT /dapi/v1/order", lambda call: _modify(call, call.params), 1, orders=1)
    routes.add(
        "PUT /*/v1/batchOrders", lambda call: _each(call, _modify, parse.batch(call.params)), 5, orders=5
    )
    routes.add("DELETE /*/v1/order", lambda call: _cancel(call, call.params), 1)
    routes.add("DELETE /*/v1/algoOrder", _cancel_algo, 1)
    routes.add("DELETE /*/v1/batchOrders", _cancel_batch, 1)
    routes.add("POST /*/v1/countdownCancelAll", _countdown, 10)
    routes.add("GET /*/v1/openOrder", partial(_get, algo=False, only_open=True), 1)
    routes.add("GET /*/v1/userTrades", _trades, 5)
    for algo, sweep, one, listing, history in (
        (False, "allOpenOrders", "order", "openOrders", "allOrders"),
        (True, "algoOpenOrders", "algoOrder", "openAlgoOrders", "allAlgoOrders"),
    ):
        routes.add(f"DELETE /*/v1/{sweep}", partial(_cancel_all, algo=algo), 1)
        routes.add(f"GET /*/v1/{one}", partial(_get, algo=algo), 1)
        routes.add(f"GET /*/v1/{listing}", partial(_open, algo=algo), 1, weight_without_symbol=40)
        routes.add(f"GET /*/v1/{history}", partial(_history, algo=algo), 5)


def _checked(call: Call, params: Params, algo: bool) -> SimOrder:
    exchange = call.exchange
    if not algo and params.get("type") in CONDITIONAL_TYPES and not exchange.legacy_conditionals:
        raise Refusal(
            -4120,
            "Order type not supported for this endpoint. Please use the Algo Order API endpoints instead.",
        )
    order = parse.order(params, call.instrument(params), call.account.hedge_mode, algo, exchange.clock.ms())
    exchange.engine.check(call.account, order)
    return order


def _place(call: Call, params: Params, algo: bool = False) -> Json:
    engine, order = call.exchange.engine, _checked(call, params, algo)
    instrument = engine.instruments[order.symbol]
    engine.accept(call.account, order)
    acknowledgement = render.ack(order, instrument)
    engine.match(call.account, order)
    return render.ack(order, instrument) if params.get("newOrderRespType") == "RESULT" else acknowledgement


def _test(call: Call) -> Json:
    _checked(call, call.params, False)
    return {"orderId": 0, "symbol": "", "status": "", "clientOrderId": "", "price": "", "origQty": ""}


def _each(call: Call, action: Callable[[Call, Params], Json], members: list[Params]) -> list[Json]:
    """Members run in no set order, as on Binance; their results keep the request's."""
    results: dict[int, Json] = {}
    for index in call.exchange.random.sample(range(len(members)), len(members)):
        try:
            results[index] = action(call, members[index])
        except Refusal as refusal:
            results[index] = call.exchange.refused(refusal)
    return [results[index] for index in range(len(members))]


def _find(call: Call, params: Params, algo: bool) -> SimOrder | None:
    book = call.account.book(algo)
    by_id, by_name = ("algoId", "clientAlgoId") if algo else ("orderId", "origClientOrderId")
    symbol = "" if algo else call.instrument(params).symbol
    if by_id in params:
        order = book.by_id.get(parse.integer(params, by_id))
    elif by_name in params:
        order = book.by_name.get((symbol, params[by_name]))
    else:
        raise missing(by_id)
    if order is None or call.exchange.engine.instruments[order.symbol].market != call.market:
        return None
    return order if algo or order.symbol == symbol else None


def _modify(call: Call, params: Params) -> Json:
    instrument, order = call.instrument(params), _find(call, params, False)
    side = parse.word(params, "side", ("BUY", "SELL"), -1117)
    quantity, (price, match) = (
        parse.quantity(params, instrument, False),
        parse.limit_price(params, instrument),
    )
    echo = {"modifyId": parse.integer(params, "modifyId")} if "modifyId" in params else {}
    if order is None or not order.is_open:
        raise Refusal(-2013, "Order does not exist.")
    if order.type != "LIMIT":
        raise Refusal(-4196 if instrument.contract_size else -5025, "Only limit order is supported.")
    if side != order.side:
        raise Refusal(-1117, "Invalid side.")
    waived = parse.boolean(params, "reduceOnly")
    if waived and not order.reduce_only:
        raise Refusal(-5047, "The order is not a reduce-only order.")
    if not waived and quantity * (price or instrument.mark) < instrument.min_notional:
        raise Refusal(-5029, f"Order's notional must be no smaller than {instrument.min_notional}.")
    call.exchange.engine.modify(call.account, order, quantity, price, match)
    acknowledgement = render.ack(order, instrument) | echo
    if order.is_open:
        call.exchange.engine.match(call.account, order)
    return acknowledgement


def _cancelled(call: Call, params: Params, algo: bool) -> SimOrder:
    order = _find(call, params, algo)
    if order is None or not order.is_open:
        raise Refusal(-2011, "Unknown order sent.")
    call.exchange.engine.end(call.account, order, "CANCELED")
    return order


def _cancel(call: Call, params: Params) -> Json:
    return render.ack(_cancelled(call, params, False), call.instrument())


def _cancel_algo(call: Call) -> Json:
    order = _cancelled(call, call.params, True)
    return {"algoId": order.order_id, "clientAlgoId": order.client_order_id, "code": "200", "msg": "success"}


def _cancel_batch(call: Call) -> list[Json]:
    symbol = call.instrument().symbol
    params = {name.lower(): value for name, value in call.params.items()}  # clients send either spelling
    name, kind = ("orderId", int) if "orderidlist" in params else ("origClientOrderId", str)
    ids = parse.json_list(params, f"{name.lower()}list")
    if not ids or not all(type(it) is kind for it in ids):
        raise invalid(f"{name}List")
    if len(ids) > 10:
        raise Refusal(-4032, "Exceed maximum cancel order size.")
    return _each(call, _cancel, [{"symbol": symbol, name: str(it)} for it in ids])


def _cancel_all(call: Call, algo: bool) -> Json:
    call.exchange.engine.cancel_all(call.account, call.instrument().symbol, algo)
    return {"code": 200, "msg": "The operation of cancel all open order is done."}


def _countdown(call: Call) -> Json:
    symbol, ms = call.instrument().symbol, parse.integer(call.params, "countdownTime")

    def sweep() -> None:
        for algo in (False, True) if call.exchange.countdown_cancels_stops else (False,):
            call.exchange.engine.cancel_all(call.account, symbol, algo)

    call.exchange.set_timer(("countdown", call.account.name, symbol), ms / 1000 if ms else None, sweep)
    return {"symbol": symbol, "countdownTime": str(ms)}


def _visible(call: Call, orders: Iterable[SimOrder]) -> list[SimOrder]:
    now = call.exchange.clock.ms()
    return [order for order in orders if order._hidden_until <= now and not _is_forgotten(order, now)]


def _is_forgotten(order: SimOrder, now: int) -> bool:
    unfilled = order.status in ("CANCELED", "EXPIRED") and not order.executed_qty
    return not order.is_open and now - order.time > (_UNFILLED_MS if unfilled else _REACH_MS)


def _queried(call: Call, order: SimOrder) -> Json:
    return render.queried(order, call.exchange.engine.instruments[order.symbol])


def _get(call: Call, algo: bool, only_open: bool = False) -> Json:
    order = _find(call, call.params, algo)
    missed = order is not None and algo and order.is_open and call.exchange.lookups_miss_stops
    if order is None or missed or not _visible(call, [order]) or (only_open and not order.is_open):
        raise Refusal(-2013, "Order does not exist.")
    return _queried(call, order)


def _open(call: Call, algo: bool) -> list[Json]:
    resting = call.account.book(algo).open
    return [
        _queried(call, order)
        for it in call.instruments()
        for order in _visible(call, resting[it.symbol].values())
    ]


def _in_span(call: Call, rows: Iterable[Row], by_cursor: bool) -> list[Row]:
    """The rows of the request's symbols and, unless it pages by id, of its span of at most a week."""
    symbols = {instrument.symbol for instrument in call.instruments()}
    now, params = call.exchange.clock.ms(), call.params
    end = parse.integer(params, "endTime", min(now, parse.integer(params, "startTime", now) + _WEEK_MS))
    start = parse.integer(params, "startTime", end - _WEEK_MS)
    if start < now - _REACH_MS:
        raise Refusal(-4166, "Search window is restricted to recent 90 days only.")
    if start > end:
        raise Refusal(-1023, "Start time is greater than end time.")
    if end - start > _WEEK_MS:
        raise Refusal(-4165, "Maximum time interval is 7 days")
    start, end = (now - _REACH_MS, 2**63) if by_cursor else (start, end)
    return [row for row in rows if row.symbol in symbols and start <= row.time <= end]


def _limit(call: Call, most: int) -> int:
    limit = parse.integer(call.params, "limit", 500 if call.market == "fapi" else 50)
    if not 1 <= limit <= most:
        raise invalid("limit")
    return limit


def _history(call: Call, algo: bool) -> list[Json]:
    limit, first_id = (
        _limit(call, 1000 if call.market == "fapi" else 100),
        parse.integer(call.params, "algoId" if algo else "orderId", 0),
    )
    rows = _in_span(call, _visible(call, call.account.book(algo).by_id.values()), bool(first_id))
    page = [row for row in rows if row.order_id >= first_id][:limit] if first_id else rows[-limit:]
    return [_queried(call, order) for order in page]


def _trades(call: Call) -> list[Json]:
    first_id, order_id = parse.integer(call.params, "fromId", 0), parse.integer(call.params, "orderId", 0)
    if first_id and ("startTime" in call.params or "endTime" in call.params):
        raise Refusal(-1128, "Combination of optional parameters invalid.")
    rows = _in_span(call, call.account.trades, bool(first_id))
    page = [row for row in rows if row.trade_id >= first_id and order_id in (0, row.order_id)][
        : _limit(call, 1000)
    ]
    return [render.trade(row, call.exchange.engine.instruments[row.symbol]) for row in page]
