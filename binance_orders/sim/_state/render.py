"""The simulator's records in the shapes of Binance's replies."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

from binance_orders.sim._state.account import Account, Holding
from binance_orders.sim._state.records import ZERO, SimOrder, SimTrade
from binance_orders.sim._state.symbols import Instrument

Json = dict[str, Any]


def text(number: Decimal) -> str:
    return f"{number:f}"


def _terms(order: SimOrder) -> Json:
    return {
        "symbol": order.symbol,
        "side": order.side,
        "positionSide": order.position_side,
        "timeInForce": order.time_in_force,
        "price": text(order.price),
        "reduceOnly": order.reduce_only,
        "closePosition": order.close_position,
        "workingType": order.working_type,
        "priceProtect": order.price_protect,
        "priceMatch": order.price_match,
        "selfTradePreventionMode": order.self_trade_prevention_mode,
        "goodTillDate": order.good_till_date,
        "updateTime": order.update_time,
    }


def ack(order: SimOrder, instrument: Instrument) -> Json:
    """The reply to a place, modify or cancel. It has no fill price."""
    if order.algo:
        return _algo(order)
    body = {
        "orderId": order.order_id,
        "clientOrderId": order.client_order_id,
        "status": order.status,
        "type": order.type,
        "origType": order.orig_type,
        "origQty": text(order.quantity),
        "executedQty": text(order.executed_qty),
        "cumQty": text(order.executed_qty),
        "stopPrice": text(order.trigger_price),
        **_terms(order),
    }
    if order.callback_rate:
        body |= {"activatePrice": text(order.activate_price), "priceRate": text(order.callback_rate)}
    if instrument.contract_size:
        body["pair"] = instrument.pair
    return body


def queried(order: SimOrder, instrument: Instrument) -> Json:
    """An order as a query returns it."""
    body = ack(order, instrument)
    if order.algo:
        child = order._child
        body |= {
            "actualOrderId": str(child.order_id) if child else "",
            "isActivated": order._extreme is not None,
        }
        return body | (
            {"actualPrice": text(child.avg_price), "actualQty": text(child.executed_qty)} if child else {}
        )
    del body["cumQty"]
    value = instrument.value(order.executed_qty, order.avg_price) if order.executed_qty else ZERO
    total = "cumBase" if instrument.contract_size else "cumQuote"
    return body | {"avgPrice": text(order.avg_price), "time": order.time, total: text(round(value, 8))}


def _algo(order: SimOrder) -> Json:
    body = {
        "algoId": order.order_id,
        "clientAlgoId": order.client_order_id,
        "algoType": "CONDITIONAL",
        "orderType": order.type,
        "algoStatus": order.status,
        "quantity": text(order.quantity),
        "triggerPrice": text(order.trigger_price),
        "icebergQuantity": None,
        "createTime": order.time,
        "triggerTime": order.trigger_time,
        **_terms(order),
    }
    trailing = bool(order.callback_rate)
    body["activatePrice"] = text(order.activate_price) if trailing else ""
    body["callbackRate"] = text(order.callback_rate) if trailing else ""
    return body


def trade(fill: SimTrade, instrument: Instrument) -> Json:
    value = text(round(instrument.value(fill.quantity, fill.price), 8))
    return {
        "id": fill.trade_id,
        "orderId": fill.order_id,
        "symbol": fill.symbol,
        "pair": instrument.pair,
        "side": fill.side,
        "positionSide": fill.position_side,
        "price": text(fill.price),
        "qty": text(fill.quantity),
        "baseQty" if instrument.contract_size else "quoteQty": value,
        "realizedPnl": text(fill.realized_pnl),
        "commission": text(fill.fee),
        "commissionAsset": instrument.margin_asset,
        "marginAsset": instrument.margin_asset,
        "buyer": fill.side == "BUY",
        "maker": fill.maker,
        "time": fill.time,
    }


def unrealized(holding: Holding, instrument: Instrument) -> str:
    return text(instrument.profit(holding.amount, holding.entry, instrument.mark) if holding.amount else ZERO)


def position(account: Account, instrument: Instrument, side: str) -> Json:
    holding = account.holdings[instrument.symbol, side]
    notional = text(round(instrument.value(holding.amount, instrument.mark), 8))
    body = {
        "symbol": instrument.symbol,
        "positionSide": side,
        "positionAmt": text(holding.amount),
        "entryPrice": text(holding.entry),
        "breakEvenPrice": text(holding.entry),
        "markPrice": text(instrument.mark),
        "unRealizedProfit": unrealized(holding, instrument),
        "liquidationPrice": "0",
        "isolatedMargin": "0",
        "isolatedWallet": "0",
        "updateTime": holding.update_time,
    }
    if not instrument.contract_size:
        return body | {"notional": notional, "marginAsset": instrument.margin_asset, "adl": 0}
    return body | {
        "notionalValue": notional,
        "leverage": str(account.leverage_of(instrument.symbol)),
        "marginType": "isolated" if instrument.symbol in account.isolated else "cross",
        "isAutoAddMargin": "false",
    }


def rate_limit(counter: str, limit: int) -> Json:
    """An entry of `rateLimits`; `counter` is a field name of `SimLimits`."""
    kind = "REQUEST_WEIGHT" if counter == "weight_1m" else "ORDERS"
    interval, number = ("SECOND", 10) if counter == "orders_10s" else ("MINUTE", 1)
    return {"rateLimitType": kind, "interval": interval, "intervalNum": number, "limit": limit}
