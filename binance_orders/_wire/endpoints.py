"""Every call the SDK makes, and what it costs. No other module knows a path or a cost."""

from __future__ import annotations

import re
from typing import Literal

import msgspec

Market = Literal["usdm", "coinm"]

# The three counters, as indexes into any per-counter sequence.
TEN, MINUTE, WEIGHT = range(3)
COUNTER_NAMES = ("orders_10s", "orders_1m", "weight_1m")  # as fields of `Limits` and `Budget`
# As Binance names them: `rateLimitType`, `interval`, `intervalNum`.
COUNTERS = {
    ("ORDERS", "SECOND", 10): TEN,
    ("ORDERS", "MINUTE", 1): MINUTE,
    ("REQUEST_WEIGHT", "MINUTE", 1): WEIGHT,
}
BATCH_SIZE = 5
DEPTH_LEVELS = 1000
_INCOME_TYPES = (  # as Binance spells them; COIN-M has the first seven
    "REALIZED_PNL", "COMMISSION", "FUNDING_FEE", "TRANSFER", "INSURANCE_CLEAR", "DELIVERED_SETTELMENT",
    "WELCOME_BONUS", "SPECIAL_FUNDING_FEE", "REFERRAL_KICKBACK", "COMMISSION_REBATE", "API_REBATE",
    "CONTEST_REWARD", "CROSS_COLLATERAL_TRANSFER", "INTERNAL_TRANSFER", "STRATEGY_UMFUTURES_TRANSFER",
    "OPTIONS_PREMIUM_FEE", "OPTIONS_SETTLE_PROFIT", "AUTO_EXCHANGE", "COIN_SWAP_DEPOSIT", "COIN_SWAP_WITHDRAW",
    "POSITION_LIMIT_INCREASE_FEE", "BFUSD_REWARD", "FEE_RETURN",
)  # fmt: skip
QUOTA_WINDOW = 300.0
QUOTAS = {"funding rates": 500, "statistics": 1000}  # calls in that many seconds
_is_public = re.compile(
    r"/futures/data/.*|/[fd]api/v[0-9]/(ping|time|exchangeInfo|depth|rpiDepth|(historicalT|aggT|t)rades|\w*[kK]lines"
    r"|premiumIndex|funding(Rate|Info)|ticker/.*|openInterest|indexInfo|assetIndex|constituents|insuranceBalance"
    r"|tradingSchedule|symbolAdlRisk|convert/exchangeInfo|listenKey)"
).fullmatch


class Cost(msgspec.Struct, frozen=True, cache_hash=True):
    """Per counter, what a request is documented to cost and the most it might cost."""

    documented: tuple[int, int, int]
    worst: tuple[int, int, int]


def _weight(weight: int) -> Cost:
    return Cost((0, 0, weight), (0, 0, weight))


_ORDER = Cost((1, 1, 0), (1, 1, 0))
# Published as a flat 5/1/5. Nobody has confirmed that the minute counter moves by only 1.
_BATCH = Cost((5, 1, 5), (5, 5, 5))


class Endpoint(msgspec.Struct, frozen=True, eq=False):
    """One of Binance's calls. `socket_method` is its name on the WebSocket API, if it has one there."""

    method: str
    path: str
    cost: Cost
    signed: bool = True
    socket_method: str | None = None
    batch_size: int = 1
    reports_weight: bool = True
    quota: str | None = None  # a key of `QUOTAS`


def other(method: str, path: str, weight: int, signed: bool | None) -> Endpoint:
    """An endpoint that the table lacks, by default signed unless it is public."""
    # Binance declares the weight header of two tickers unreliable.
    reliable = not path.endswith(("/ticker/bookTicker", "/v2/ticker/price"))
    signs = not _is_public(path) if signed is None else signed
    quota = "statistics" if path.startswith("/futures/data/") else None
    quota = "funding rates" if path.endswith(("/fundingRate", "/fundingInfo")) else quota
    return Endpoint(method, path, _weight(weight), signs, reports_weight=reliable, quota=quota)


class Addresses(msgspec.Struct, frozen=True):
    """Where one market is served. The listen key is appended to `stream`, and a route to `market`."""

    rest: str
    socket: str
    stream: str
    market: str


_HOSTS = {
    ("usdm", "live"): ("fapi.binance.com", "ws-fapi.binance.com", "fstream.binance.com"),
    ("coinm", "live"): ("dapi.binance.com", "ws-dapi.binance.com", "dstream.binance.com"),
    ("usdm", "demo"): ("demo-fapi.binance.com", "testnet.binancefuture.com", "demo-fstream.binance.com"),
    ("coinm", "demo"): ("demo-dapi.binance.com", "testnet.binancefuture.com", "demo-dstream.binance.com"),
}
# Production has been seen to accept USD-M's other form, /private/ws/<key>, and to deliver nothing on it.
_SOCKET_PATHS = {"usdm": ("/ws-fapi/v1", "/private/ws?listenKey="), "coinm": ("/ws-dapi/v1", "/ws/")}


def addresses(market: str, environment: str) -> Addresses:
    """Binance's own addresses."""
    rest, socket, stream = _HOSTS[market, environment]
    socket_path, stream_path = _SOCKET_PATHS[market]
    return Addresses(
        f"https://{rest}", f"wss://{socket}{socket_path}", f"wss://{stream}{stream_path}", f"wss://{stream}"
    )


def addresses_at(market: str, base_url: str) -> Addresses:
    """Binance's paths on one other host."""
    sockets = "ws" + base_url.removeprefix("http")
    socket_path, stream_path = _SOCKET_PATHS[market]
    return Addresses(base_url, sockets + socket_path, sockets + stream_path, sockets)


class Endpoints:
    """The table for one market, from Binance's endpoint pages and official SDKs."""

    def __init__(self, market: str) -> None:
        usdm = market == "usdm"
        v1 = "/fapi/v1" if usdm else "/dapi/v1"
        account = "/fapi/v3" if usdm else "/dapi/v1"
        one, five, forty = _weight(1), _weight(5), _weight(40)

        self.time = Endpoint("GET", f"{v1}/time", one, signed=False)
        self.exchange_info = Endpoint("GET", f"{v1}/exchangeInfo", one, signed=False)
        self.book_ticker = other("GET", f"{v1}/ticker/bookTicker", 2, signed=False)
        self.book_tickers = other("GET", f"{v1}/ticker/bookTicker", 5, signed=False)
        self.last_prices = other("GET", f"{'/fapi/v2' if usdm else v1}/ticker/price", 2, signed=False)
        self.mark_price = other("GET", f"{v1}/premiumIndex", 1 if usdm else 10, signed=False)
        self.depth = Endpoint("GET", f"{v1}/depth", _weight(20), signed=False)  # for `DEPTH_LEVELS`
        self.candles = {  # by the most that each reads; a longer page would weigh more for each candle
            most: Endpoint("GET", f"{v1}/klines", _weight(weight), signed=False)
            for most, weight in ((99, 1), (499, 2))
        }
        self.order_limits = Endpoint("GET", f"{v1}/rateLimit/order", one) if usdm else None

        self.place = Endpoint("POST", f"{v1}/order", _ORDER, socket_method="order.place")
        self.place_batch = Endpoint("POST", f"{v1}/batchOrders", _BATCH, batch_size=BATCH_SIZE)
        self.test = Endpoint("POST", f"{v1}/order/test", _ORDER) if usdm else None
        modify_cost = _ORDER if usdm else Cost((1, 1, 1), (1, 1, 1))
        self.modify = Endpoint("PUT", f"{v1}/order", modify_cost, socket_method="order.modify")
        self.modify_batch = Endpoint("PUT", f"{v1}/batchOrders", _BATCH, batch_size=BATCH_SIZE)
        self.cancel = Endpoint("DELETE", f"{v1}/order", one, socket_method="order.cancel")
        self.cancel_batch = Endpoint("DELETE", f"{v1}/batchOrders", one, batch_size=10)
        self.cancel_all = Endpoint("DELETE", f"{v1}/allOpenOrders", one)
        self.countdown = Endpoint("POST", f"{v1}/countdownCancelAll", _weight(10))
        self.get = Endpoint("GET", f"{v1}/order", one, socket_method="order.status")
        self.open = Endpoint("GET", f"{v1}/openOrders", one)
        self.open_everywhere = Endpoint("GET", f"{v1}/openOrders", forty)
        self.history = Endpoint("GET", f"{v1}/allOrders", five)
        self.trades = Endpoint("GET", f"{v1}/userTrades", five)
        self.history_page = 1000 if usdm else 100
        self.trades_page = 1000

        place_algo, cancel_algo = ("algoOrder.place", "algoOrder.cancel") if usdm else (None, None)
        self.place_algo = Endpoint("POST", f"{v1}/algoOrder", _ORDER, socket_method=place_algo)
        self.cancel_algo = Endpoint("DELETE", f"{v1}/algoOrder", one, socket_method=cancel_algo)
        self.cancel_all_algo = Endpoint("DELETE", f"{v1}/algoOpenOrders", one)
        self.get_algo = Endpoint("GET", f"{v1}/algoOrder", one)
        self.open_algo = Endpoint("GET", f"{v1}/openAlgoOrders", one)
        self.open_algo_everywhere = Endpoint("GET", f"{v1}/openAlgoOrders", forty)
        self.algo_history = Endpoint("GET", f"{v1}/allAlgoOrders", five)

        self.positions = Endpoint("GET", f"{account}/positionRisk", five if usdm else one)
        self.balances = Endpoint("GET", f"{account}/balance", five if usdm else one)
        self.set_position_mode = Endpoint("POST", f"{v1}/positionSide/dual", one)
        self.position_mode = (
            Endpoint("GET", f"{v1}/accountConfig", five)
            if usdm
            else Endpoint("GET", f"{v1}/positionSide/dual", _weight(30))
        )
        self.trading_status = Endpoint("GET", f"{v1}/apiTradingStatus", one) if usdm else None
        self.trading_status_everywhere = (
            Endpoint("GET", f"{v1}/apiTradingStatus", _weight(10)) if usdm else None
        )
        self.account = Endpoint("GET", f"{account}/account", five)
        self.income = Endpoint("GET", f"{v1}/income", _weight(30 if usdm else 20))
        # In days: how far back income is kept, if that is stated, and how much of it one request may cover.
        self.income_reach = 90 if usdm else None
        self.income_span = 90 if usdm else 365
        self.income_types = _INCOME_TYPES if usdm else _INCOME_TYPES[:7]
        self.leverage_brackets = Endpoint("GET", f"{v1 if usdm else '/dapi/v2'}/leverageBracket", one)
        self.commission_rates = Endpoint("GET", f"{v1}/commissionRate", _weight(20))
        self.symbol_config = Endpoint("GET", f"{v1}/symbolConfig", five) if usdm else None
        self.set_leverage = Endpoint("POST", f"{v1}/leverage", one)
        self.set_margin_type = Endpoint("POST", f"{v1}/marginType", one)

        self.start_stream = Endpoint("POST", f"{v1}/listenKey", one, signed=False)
        self.renew_stream = Endpoint("PUT", f"{v1}/listenKey", one, signed=False)
        self.open_stream = Endpoint(
            "GET", _SOCKET_PATHS[market][1].partition("?")[0], _weight(0), signed=False
        )
        self.open_market = Endpoint("GET", "/stream", _weight(0), signed=False)
        self.open_socket = Endpoint("GET", _SOCKET_PATHS[market][0], five, signed=False)
        self.logon = Endpoint("GET", "session.logon", _weight(2), socket_method="session.logon")
