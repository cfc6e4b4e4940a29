"""The endpoints for income, fees, margin and totals."""

from __future__ import annotations

from decimal import Decimal

import msgspec

from binance_orders.sim._api.call import Call, Routes
from binance_orders.sim._state import parse
from binance_orders.sim._state.engine import MAKER_FEE, TAKER_FEE
from binance_orders.sim._state.margins import MAINTENANCE, standing
from binance_orders.sim._state.refusal import Refusal
from binance_orders.sim._state.render import Json, text

_DAY_MS = 86_400_000
# The most leverage, and the maintenance margin.
_BRACKETS = (
    (150, float(MAINTENANCE)),
    (50, 0.01),
    (10, 0.05),
)


def register(routes: Routes) -> None:
    """Add these endpoints, with their costs."""
    routes.add("GET /fapi/v1/income", _income, 30)
    routes.add("GET /dapi/v1/income", _income, 20)
    routes.add("GET /*/v1/fundingRate", _funding_rates, 1, access="open")
    routes.add("GET /*/v1/fundingInfo", lambda call: [], 0, access="open")  # no symbol has a cap of its own
    routes.add("POST /fapi/v1/stock/contract", _sign_agreement, 1)
    routes.add("GET /*/v1/commissionRate", _commission_rates, 20)
    routes.add("GET /fapi/v1/symbolConfig", _symbol_config, 5)
    for brackets, account in (("fapi/v1", "fapi/v3"), ("dapi/v2", "dapi/v1")):
        routes.add(f"GET /{brackets}/leverageBracket", _leverage_brackets, 1)
        routes.add(f"GET /{account}/account", _account, 5)


def _income(call: Call) -> list[Json]:
    params, now, listed = (
        call.params,
        call.exchange.clock.ms(),
        {it.symbol: it for it in call.instruments(delisted=True)},
    )
    end = parse.integer(params, "endTime", now)
    start = parse.integer(params, "startTime", end - 7 * _DAY_MS)
    if call.market == "fapi" and start < now - 90 * _DAY_MS:
        raise Refusal(-4166, "Search window is restricted to recent 90 days only.")
    if end - start > 365 * _DAY_MS:
        raise Refusal(-4165, "Maximum time interval is 365 days")
    changes = [(*it, "FUNDING_FEE", "") for it in call.account.funding] + [
        (it.time, it.trade_id, it.symbol, amount, kind, str(it.trade_id))
        for it in call.account.trades
        for kind, amount in (("REALIZED_PNL", it.realized_pnl), ("COMMISSION", -it.fee))
        if amount
    ]
    return [
        {"symbol": symbol, "incomeType": kind, "income": text(amount), "asset": listed[symbol].margin_asset}
        | {"info": trade_id, "time": time - time % 1000, "tranId": number, "tradeId": trade_id}
        for time, number, symbol, amount, kind, trade_id in sorted(changes)
        if symbol in listed and start <= time - time % 1000 <= end and params.get("incomeType", kind) == kind
    ][: min(parse.integer(params, "limit", 100), 1000)]


def _funding_rates(call: Call) -> list[Json]:
    rows: list[Json] = [
        {"symbol": it.symbol, "fundingTime": time, "fundingRate": text(rate), "markPrice": text(mark)}
        for it in call.instruments()
        for time, rate, mark in it.fundings
    ]
    start, end = parse.integer(call.params, "startTime", 0), parse.integer(call.params, "endTime", 2**63)
    rows = sorted((it for it in rows if start <= it["fundingTime"] <= end), key=lambda it: it["fundingTime"])
    limit = min(parse.integer(call.params, "limit", 100), 1000)
    return rows[:limit] if start else rows[-limit:]


def _sign_agreement(call: Call) -> msgspec.Raw:
    call.account.signed_for_tradfi = True
    return msgspec.Raw(b"SUCCESS")  # the bare word, as Binance sends it


def _commission_rates(call: Call) -> Json:
    rates = {"makerCommissionRate": text(MAKER_FEE), "takerCommissionRate": text(TAKER_FEE)}
    return {"symbol": call.instrument().symbol, **rates}


def _symbol_config(call: Call) -> list[Json]:
    account = call.account
    return [
        {"symbol": it.symbol, "marginType": "ISOLATED" if it.symbol in account.isolated else "CROSSED"}
        | {"leverage": account.leverage_of(it.symbol)}
        for it in call.instruments()
    ]


def _leverage_brackets(call: Call) -> list[Json]:
    floor, cap = ("notionalFloor", "notionalCap") if call.market == "fapi" else ("qtylFloor", "qtyCap")
    brackets, below, cum, last_ratio = list[Json](), 0, 0.0, 0.0
    for number, (leverage, ratio) in enumerate(_BRACKETS, 1):
        above, cum = 1_000_000_000 // leverage, round(cum + below * (ratio - last_ratio), 2)
        brackets.append(
            {"bracket": number, "initialLeverage": leverage, "maintMarginRatio": ratio, "cum": cum}
            | {floor: below, cap: above}
        )
        below, last_ratio = above, ratio
    return [{"symbol": it.symbol, "brackets": brackets} for it in call.instruments()]


def _account(call: Call) -> Json:
    assets = {it: _totals(call, it) for it in sorted({it.margin_asset for it in call.instruments()})}
    reply: Json = {
        "assets": [{"asset": it, **{k: text(v) for k, v in row.items()}} for it, row in assets.items()]
    }
    for name, value in _totals(call, "USDT").items() if call.market == "fapi" else ():
        reply[name if name == "availableBalance" else f"total{name[0].upper()}{name[1:]}"] = text(value)
    return reply


def _totals(call: Call, asset: str) -> dict[str, Decimal]:
    account, instruments = call.account, call.exchange.engine.instruments
    profit, value = standing(account, asset, instruments)
    wallet, available = account.wallets[asset], account.available(asset, instruments)
    return {
        "walletBalance": wallet,
        "unrealizedProfit": profit,
        "marginBalance": wallet + profit,
        "initialMargin": wallet - available,
        "maintMargin": round(value * MAINTENANCE, 8),
        "availableBalance": available,
    }
