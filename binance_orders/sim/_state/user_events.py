"""The user stream's events, built only when someone listens."""

from __future__ import annotations

from decimal import Decimal

from binance_orders.sim._state.account import Account
from binance_orders.sim._state.records import SimOrder, SimTrade
from binance_orders.sim._state.render import Json, text, unrealized
from binance_orders.sim._state.symbols import Instrument


def publish(account: Account, market: str, now: int, name: str, fields: Json) -> None:
    event = {"e": name, "E": now, "T": now, **fields}
    if market == "dapi":
        event["i"] = account.name
    for drop in account.drops:
        if drop.takes(event):
            account.drops = [it for it in account.drops if it.times]
            return
    for listener in account.listeners[market]:
        listener(event)


def order_changed(
    account: Account, instrument: Instrument, order: SimOrder, what: str, fill: SimTrade | None = None
) -> None:
    if account.on_change is not None:
        account.on_change(order, fill)
    if not account.listeners[instrument.market]:
        return
    fields = {
        "s": order.symbol,
        "S": order.side,
        "ps": order.position_side,
        "o": order.type,
        "f": order.time_in_force,
        "q": text(order.quantity),
        "p": text(order.price),
        "X": order.status,
        "R": order.reduce_only,
        "cp": order.close_position,
        "pP": order.price_protect,
        "wt": order.working_type,
        "V": order.self_trade_prevention_mode,
        "pm": order.price_match,
        "gtd": order.good_till_date,
    }
    name, more = (
        ("ALGO_UPDATE", _algo(order)) if order.algo else ("ORDER_TRADE_UPDATE", _ordinary(order, what, fill))
    )
    if not order.algo:
        more["N"] = instrument.margin_asset
    publish(account, instrument.market, order.update_time, name, {"o": fields | more})


def _ordinary(order: SimOrder, what: str, fill: SimTrade | None) -> Json:
    return {
        "c": order.client_order_id,
        "i": order.order_id,
        "ot": order.orig_type,
        "sp": text(order.trigger_price),
        "x": what,
        "z": text(order.executed_qty),
        "ap": text(order.avg_price),
        "T": order.update_time,
        "l": text(fill.quantity) if fill else "0",
        "L": text(fill.price) if fill else "0",
        "n": text(fill.fee) if fill else "0",
        "rp": text(fill.realized_pnl) if fill else "0",
        "t": fill.trade_id if fill else 0,
        "m": bool(fill and fill.maker),
        "er": str(order._expiry_reason),
    }


def _algo(order: SimOrder) -> Json:
    return {
        "caid": order.client_order_id,
        "aid": order.order_id,
        "at": "CONDITIONAL",
        "tp": text(order.trigger_price),
        "ai": str(order._child.order_id) if order._child else "",
        "tt": order.trigger_time,
        "ia": order._extreme is not None,
    }


def filled(account: Account, instrument: Instrument, order: SimOrder, fill: SimTrade) -> None:
    """A fill's events, in the order in which Binance has been seen to send them."""
    if account.listeners[instrument.market]:
        _traded(account, instrument, order, fill)
    order_changed(account, instrument, order, "CALCULATED" if order.type == "LIQUIDATION" else "TRADE", fill)


def _traded(account: Account, instrument: Instrument, order: SimOrder, fill: SimTrade) -> None:
    if instrument.market == "fapi" and order.type != "LIQUIDATION":
        lite = {
            "s": fill.symbol,
            "c": order.client_order_id,
            "i": fill.order_id,
            "S": fill.side,
            "t": fill.trade_id,
        }
        lite |= {
            "q": text(order.quantity),
            "p": text(order.price),
            "L": text(fill.price),
            "l": text(fill.quantity),
        }
        publish(account, "fapi", fill.time, "TRADE_LITE", lite | {"m": fill.maker})
    asset, holding = instrument.margin_asset, account.holdings[fill.symbol, fill.position_side]
    wallet = text(account.wallets[asset])
    position = {
        "s": fill.symbol,
        "ps": fill.position_side,
        "pa": text(holding.amount),
        "ep": text(holding.entry),
        "bep": text(holding.entry),
        "cr": text(holding.realized),
        "up": unrealized(holding, instrument),
        "mt": "isolated" if fill.symbol in account.isolated else "cross",
        "iw": "0",
        "ma": asset,
    }
    update = {"m": "ORDER", "B": [{"a": asset, "wb": wallet, "cw": wallet, "bc": "0"}], "P": [position]}
    publish(account, instrument.market, fill.time, "ACCOUNT_UPDATE", {"a": update})


def funded(account: Account, instrument: Instrument, income: Decimal, now: int) -> None:
    asset = instrument.margin_asset
    wallet = {
        "a": asset,
        "wb": text(account.wallets[asset]),
        "cw": text(account.wallets[asset]),
        "bc": text(income),
    }
    update = {"m": "FUNDING_FEE", "S": instrument.symbol, "B": [wallet], "P": []}
    publish(account, instrument.market, now, "ACCOUNT_UPDATE", {"a": update})
