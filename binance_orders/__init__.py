"""Binance futures orders for asyncio: the whole rate budget, no order lost or doubled, little overhead.

What this module, `binance_orders.errors` and `binance_orders.sim` export is public. Names that begin
with an underscore are not.
"""

import logging as _logging

from binance_orders._account.stream import UserStream
from binance_orders._account.tracker import Tracker
from binance_orders._client import Client
from binance_orders._governor.governor import Governor
from binance_orders._market.book import OrderBook
from binance_orders._market.prices import BookTickers, MarketTrades, MarkPrices
from binance_orders._model.events import (
    AccountConfigUpdate,
    AccountUpdate,
    AlgoUpdate,
    BalanceChange,
    Event,
    MarginCall,
    OrderUpdate,
    PositionChange,
    StreamGap,
    StreamInterrupted,
    TradeLite,
    UnknownEvent,
)
from binance_orders._model.hooks import Answered, Hooks, Paused, Sent, Throttled
from binance_orders._model.limits import Budget, Limits, Usage
from binance_orders._model.market import MarketTrade, MarkPrice, Profit
from binance_orders._model.modification import Modification
from binance_orders._model.order import Order
from binance_orders._model.ratios import OrderRatios, RatioWarning, TradingIndicator
from binance_orders._model.replies import Balance, BookTicker, Leverage, OrderInfo, Position, Trade
from binance_orders._model.rules import SymbolRules
from binance_orders._orders.handle import OrderHandle
from binance_orders._trading.bracket import Bracket
from binance_orders._trading.deadman import DeadManSwitch
from binance_orders._trading.round import Requote
from binance_orders._wire.credentials import Credentials
from binance_orders.errors import (
    AuthenticationFailed,
    Banned,
    BinanceOrdersError,
    BudgetTimeout,
    ClientClosed,
    ConfigurationError,
    ConnectionFailed,
    DuplicateClientOrderId,
    FilterRejected,
    InsufficientMargin,
    InvalidOrder,
    NoReply,
    NotFlat,
    NotOpen,
    NotSent,
    OrderError,
    OrderNotFound,
    OutcomeUnknown,
    Overloaded,
    PostOnlyRejected,
    QueueFull,
    RateLimited,
    ReduceOnlyRejected,
    RegionBlocked,
    Rejected,
    SwitchLapsed,
    TradingRestricted,
    Withdrawn,
    WouldTrigger,
)

__all__ = [
    "AccountConfigUpdate",
    "AccountUpdate",
    "AlgoUpdate",
    "Answered",
    "AuthenticationFailed",
    "Balance",
    "BalanceChange",
    "Banned",
    "BinanceOrdersError",
    "BookTicker",
    "BookTickers",
    "Bracket",
    "Budget",
    "BudgetTimeout",
    "Client",
    "ClientClosed",
    "ConfigurationError",
    "ConnectionFailed",
    "Credentials",
    "DeadManSwitch",
    "DuplicateClientOrderId",
    "Event",
    "FilterRejected",
    "Governor",
    "Hooks",
    "InsufficientMargin",
    "InvalidOrder",
    "Leverage",
    "Limits",
    "MarginCall",
    "MarkPrice",
    "MarkPrices",
    "MarketTrade",
    "MarketTrades",
    "Modification",
    "NoReply",
    "NotFlat",
    "NotOpen",
    "NotSent",
    "Order",
    "OrderBook",
    "OrderError",
    "OrderHandle",
    "OrderInfo",
    "OrderNotFound",
    "OrderRatios",
    "OrderUpdate",
    "OutcomeUnknown",
    "Overloaded",
    "Paused",
    "Position",
    "PositionChange",
    "PostOnlyRejected",
    "Profit",
    "QueueFull",
    "RateLimited",
    "RatioWarning",
    "ReduceOnlyRejected",
    "RegionBlocked",
    "Rejected",
    "Requote",
    "Sent",
    "StreamGap",
    "StreamInterrupted",
    "SwitchLapsed",
    "SymbolRules",
    "Throttled",
    "Tracker",
    "Trade",
    "TradeLite",
    "TradingIndicator",
    "TradingRestricted",
    "UnknownEvent",
    "Usage",
    "UserStream",
    "Withdrawn",
    "WouldTrigger",
]

_logging.getLogger("binance_orders").addHandler(_logging.NullHandler())
