"""The endpoints for reference data, positions, settings and listen keys."""

from __future__ import annotations

import copy

from binance_orders.sim._api.call import Call, Routes
from binance_orders.sim._state import margins, parse, render, user_events
from binance_orders.sim._state.candles import LENGTHS, MINUTE_MS
from binance_orders.sim._state.feed import as_text, next_funding
from binance_orders.sim._state.refusal import Refusal, invalid
from binance_orders.sim._state.render import Json, text
from binance_orders.sim._state.symbols import Instrument

_SUCCESS = {"code": 200, "msg": "success"}
_MAX_LEVERAGE = 150
_MOST_CANDLES, _LONGEST_SPAN_MS = 1500, 200 * 86_400_000
_DEPTH_WEIGHTS = {"5": 2, "10": 2, "20": 2, "50": 2, "100": 5, "500": 10, "1000": 20}


def register(routes: Routes) -> None:
    """Add these endpoints, with their costs."""
    routes.add("GET /*/v1/ping", lambda call: {}, 1, access="open")
    routes.add("GET /*/v1/time", lambda call: {"serverTime": call.exchange.clock.ms()}, 1, access="open")
    routes.add("GET /*/v1/exchangeInfo", _exchange_info, 1, access="open")
    routes.add("GET /*/v1/ticker/bookTicker", _book_ticker, 2, access="open", weight_without_symbol=5)
    for version in ("fapi/v2", "dapi/v1"):
        routes.add(f"GET /{version}/ticker/price", _last_price, 1, access="open", weight_without_symbol=2)
    routes.add("GET /*/v1/depth", _depth, 10, access="open", weight_by_limit=_DEPTH_WEIGHTS.get)
    routes.add("GET /*/v1/klines", _klines, 5, access="open", weight_by_limit=_klines_weight)
    routes.add("GET /fapi/v1/premiumIndex", _mark_price, 1, access="open", weight_without_symbol=10)
    routes.add("GET /dapi/v1/premiumIndex", _mark_price, 10, access="open")
    routes.add("GET /fapi/v1/rateLimit/order", lambda call: _limits(call, "orders_1m", "orders_10s"), 1)
    routes.add("GET /fapi/v1/apiTradingStatus", _trading_status, 1, weight_without_symbol=10)
    routes.add("GET /fapi/v1/accountConfig", _account_config, 5)
    routes.add("GET /*/v1/positionSide/dual", lambda call: {"dualSidePosition": call.account.hedge_mode}, 30)
    routes.add("POST /*/v1/positionSide/dual", _set_position_mode, 1)
    routes.add("POST /*/v1/leverage", _set_leverage, 1)
    routes.add("POST /*/v1/marginType", _set_margin_type, 1)
    for version, weight in (("fapi/v2", 5), ("fapi/v3", 5), ("dapi/v1", 1)):
        routes.add(f"GET /{version}/positionRisk", _positions, weight)
        routes.add(f"GET /{version}/balance", _balances, weight)
    routes.add(
        "POST /*/v1/listenKey",
        lambda call: {"listenKey": call.exchange.streams.start(call.account, call.market)},
        1,
        access="key",
    )
    routes.add(
        "PUT /*/v1/listenKey",
        lambda call: {"listenKey": call.exchange.streams.renew(call.account, call.market)},
        1,
        access="key",
    )
    routes.add(
        "DELETE /*/v1/listenKey",
        lambda call: call.exchange.streams.delete(call.account, call.market),
        1,
        access="key",
    )


def _limits(call: Call, *counters: str) -> list[Json]:
    return [render.rate_limit(counter, getattr(call.exchange.limits, counter)) for counter in counters]


def _exchange_info(call: Call) -> Json:
    # As on Binance, COIN-M does not list the 10 s limit that it enforces, and this `serverTime` is stale.
    counters = ("weight_1m", "orders_1m", "orders_10s")[: 3 if call.market == "fapi" else 2]
    return {
        "timezone": "UTC",
        "serverTime": call.exchange.clock.ms() - 3_600_000,
        "rateLimits": _limits(call, *counters),
        "exchangeFilters": [],
        "symbols": [
            instrument.listing(call.exchange.limits.open_orders) for instrument in call.instruments()
        ],
    }


def _one_or_all(call: Call, rows: list[Json]) -> Json | list[Json]:
    return rows[0] if call.market == "fapi" and "symbol" in call.params else rows


def _book_ticker(call: Call) -> Json | list[Json]:
    now = call.exchange.clock.ms()
    rows = [
        {"symbol": it.symbol, "bidPrice": text(it.touch("SELL")), "askPrice": text(it.touch("BUY"))}
        | {"bidQty": text(it.best("BUY")[1]), "askQty": text(it.best("SELL")[1])}
        | {"time": now, "lastUpdateId": it.ticker_id}
        | ({"pair": it.pair} if it.contract_size else {})
        for it in call.instruments()
        if not it.delisted
    ]
    return _one_or_all(call, rows)


def _last_price(call: Call) -> Json | list[Json]:
    rows = [
        {"symbol": it.symbol, "price": text(it.last), "time": it.traded_ms}
        for it in call.instruments()
        if not it.delisted
    ]
    return _one_or_all(call, rows)


def _depth(call: Call) -> Json:
    instrument, limit, now = call.instrument(), call.params.get("limit", "500"), call.exchange.clock.ms()
    if limit not in _DEPTH_WEIGHTS:
        raise Refusal(-4021, f"{limit} is not valid depth limit")
    if (book := instrument.book()).broken:
        raise Refusal(-1001, "Internal error; unable to process your request. Please try again.", 503)
    bids, asks = (as_text(book.sorted(side)[: int(limit)]) for side in ("BUY", "SELL"))
    names = {"symbol": instrument.symbol, "pair": instrument.pair} if instrument.contract_size else {}
    return {"lastUpdateId": instrument.depth_id, "E": now, "T": now, **names, "bids": bids, "asks": asks}


def _klines_weight(limit: str) -> int | None:
    if not (limit.isascii() and limit.isdigit() and len(limit) < 9):
        return None
    return 1 if int(limit) < 100 else 2 if int(limit) < 500 else 5 if int(limit) <= 1000 else 10


def _klines(call: Call) -> list[list[object]]:
    """Candles. If a span has too many, USD-M gives the oldest and COIN-M the newest. The last may be open."""
    instrument, params, now = call.instrument(), call.params, call.exchange.clock.ms()
    interval, candles = parse.word(params, "interval", LENGTHS, -1120), instrument.candles
    if LENGTHS[interval] % candles.finest_ms:
        length = f"{candles.finest_ms // MINUTE_MS} minutes"
        raise Refusal(
            -1120, f"Invalid interval: {interval} candles cannot be made from the files' bars of {length}."
        )
    if not 1 <= (limit := parse.integer(params, "limit", 500)) <= _MOST_CANDLES:
        raise invalid("limit")
    since, until = parse.integer(params, "startTime", 0), parse.integer(params, "endTime", now)
    if call.market == "dapi":
        if since and "endTime" in params and until - since > _LONGEST_SPAN_MS:
            raise Refusal(-4088, "Maximum time interval is 200 days")
        since = since or until - _LONGEST_SPAN_MS
        until = min(until, since + _LONGEST_SPAN_MS)
    read = candles.first if since and call.market == "fapi" else candles.last
    return [it.row() for it in read(interval, since, min(until, now), limit)]


def _mark_price(call: Call) -> Json | list[Json]:
    now = call.exchange.clock.ms()
    rows: list[Json] = [
        {
            "symbol": it.symbol,
            **({"pair": it.pair} if it.contract_size else {}),
            **dict.fromkeys(("markPrice", "indexPrice", "estimatedSettlePrice"), text(it.mark)),
            "lastFundingRate": text(it.funding_rate),
            "interestRate": "0.00010000",
            "nextFundingTime": next_funding(it, now),
            "time": now,
        }
        for it in call.instruments()
    ]
    return _one_or_all(call, rows)


def _trading_status(call: Call) -> Json:
    now = call.exchange.clock.ms()
    lock = {
        "indicator": "TMV",
        "value": 10,
        "triggerValue": 1,
        "isLocked": True,
        "plannedRecoverTime": now + 7_200_000,
    }
    return {"indicators": {"ACCOUNT": [lock]} if call.account.reduce_only else {}, "updateTime": now}


def _account_config(call: Call) -> Json:
    return {
        "feeTier": 0,
        "canTrade": True,
        "multiAssetsMargin": False,
        "dualSidePosition": call.account.hedge_mode,
    }


def _set_position_mode(call: Call) -> Json:
    account = call.account
    parse.text(call.params, "dualSidePosition")
    hedge = parse.boolean(call.params, "dualSidePosition")
    if hedge == account.hedge_mode:
        raise Refusal(-4059, "No need to change position side.")
    if account.orders.all_open() or account.algo_orders.all_open():
        raise Refusal(-4067, "Position side cannot be changed if there exists open orders.")
    if any(holding.amount for holding in account.holdings.values()):
        raise Refusal(-4068, "Position side cannot be changed if there exists position.")
    account.hedge_mode = hedge
    return _SUCCESS


def _set_leverage(call: Call) -> Json:
    instrument, leverage = call.instrument(), parse.integer(call.params, "leverage")
    if not 1 <= leverage <= _MAX_LEVERAGE:
        raise Refusal(-4028, f"Leverage {leverage} is not valid")
    if call.exchange.engine.enforces_margin and leverage < call.account.leverage_of(instrument.symbol):
        _check_lower_leverage(call, instrument, leverage)
    call.account.leverage[instrument.symbol] = leverage
    change = {"ac": {"s": instrument.symbol, "l": leverage}}
    user_events.publish(call.account, call.market, call.exchange.clock.ms(), "ACCOUNT_CONFIG_UPDATE", change)
    cap = "maxQty" if instrument.contract_size else "maxNotionalValue"
    return {"symbol": instrument.symbol, "leverage": leverage, cap: str(1_000_000_000 // leverage)}


def _check_lower_leverage(call: Call, instrument: Instrument, leverage: int) -> None:
    account, symbol = copy.copy(call.account), instrument.symbol
    if symbol in account.isolated and any(
        it.amount for key, it in account.holdings.items() if key[0] == symbol
    ):
        raise Refusal(
            -4161, "Leverage reduction is not supported in Isolated Margin Mode with open positions."
        )
    account.leverage = account.leverage | {symbol: leverage}
    if not margins.is_covered(account, instrument.margin_asset, call.exchange.engine.instruments):
        raise Refusal(-2028, "Leverage is smaller than permitted: insufficient margin balance.")


def _set_margin_type(call: Call) -> Json:
    account, symbol = call.account, call.instrument().symbol
    isolated = parse.word(call.params, "marginType", ("ISOLATED", "CROSSED"), -4044) == "ISOLATED"
    if account.orders.open[symbol] and isolated == (symbol in account.isolated):  # as has been seen
        raise Refusal(-4067, "Position side cannot be changed if there exists open orders.")
    if isolated == (symbol in account.isolated):
        raise Refusal(-4046, "No need to change margin type.")
    if account.orders.open[symbol]:
        raise Refusal(-4047, "Margin type cannot be changed if there exists open orders.")
    if any(holding.amount for (name, _), holding in account.holdings.items() if name == symbol):
        raise Refusal(-4048, "Margin type cannot be changed if there exists position.")
    account.isolated ^= {symbol}
    return _SUCCESS


def _positions(call: Call) -> list[Json]:
    account, narrowed = call.account, "pair" in call.params or "marginAsset" in call.params
    return [
        render.position(account, instrument, side)
        for instrument in call.instruments()
        for side in (("LONG", "SHORT") if account.hedge_mode else ("BOTH",))
        if (
            narrowed or instrument.status == "TRADING"
            if call.market == "dapi"
            else account.holdings[instrument.symbol, side].amount or account.orders.open[instrument.symbol]
        )
    ]


def _balances(call: Call) -> list[Json]:
    account, rows = call.account, []
    for asset in sorted({instrument.margin_asset for instrument in call.instruments()}):
        wallet, free = (
            text(account.wallets[asset]),
            text(account.available(asset, call.exchange.engine.instruments)),
        )
        rows.append(
            {
                "accountAlias": account.name,
                "asset": asset,
                "balance": wallet,
                "crossWalletBalance": wallet,
                "availableBalance": free,
                "maxWithdrawAmount" if call.market == "fapi" else "withdrawAvailable": free,
                "updateTime": call.exchange.clock.ms(),
            }
        )
    return rows
