"""What the simulator keeps, as callers may inspect it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal

ZERO = Decimal(0)
LIQUIDATED, STOP_TRIGGERED = 5, 8  # reasons for which an order expires
CONDITIONAL_TYPES = ("STOP", "TAKE_PROFIT", "STOP_MARKET", "TAKE_PROFIT_MARKET", "TRAILING_STOP_MARKET")


@dataclass(slots=True, eq=False)
class SimOrder:
    """An order in the simulator's books. `algo` marks the conditional book. Treat it as read-only."""

    symbol: str
    client_order_id: str
    side: str
    type: str
    quantity: Decimal
    price: Decimal = ZERO
    time_in_force: str = "GTC"
    position_side: str = "BOTH"
    reduce_only: bool = False
    close_position: bool = False
    trigger_price: Decimal = ZERO
    activate_price: Decimal = ZERO
    callback_rate: Decimal = ZERO
    working_type: str = "CONTRACT_PRICE"
    price_protect: bool = False
    price_match: str = "NONE"
    self_trade_prevention_mode: str = "EXPIRE_MAKER"
    good_till_date: int = 0
    algo: bool = False
    orig_type: str = ""
    order_id: int = 0
    status: str = "NEW"
    executed_qty: Decimal = ZERO
    avg_price: Decimal = ZERO
    time: int = 0
    update_time: int = 0
    trigger_time: int = 0
    _child: SimOrder | None = field(default=None, repr=False)
    _parent: SimOrder | None = field(default=None, repr=False)
    _extreme: Decimal | None = field(default=None, repr=False)  # a trailing stop's best price so far
    _hidden_until: int = field(default=0, repr=False)
    _ahead: Decimal | None = field(default=None, repr=False)  # in a replay, the queue before it, once known
    _expiry_reason: int = field(default=0, repr=False)

    @property
    def is_open(self) -> bool:
        """Whether it rests in its book."""
        return self.status in ("NEW", "PARTIALLY_FILLED")


@dataclass(slots=True, frozen=True)
class SimTrade:
    """A fill in the simulator's books."""

    trade_id: int
    order_id: int
    symbol: str
    side: str
    position_side: str
    price: Decimal
    quantity: Decimal
    maker: bool
    fee: Decimal
    realized_pnl: Decimal
    time: int


@dataclass(slots=True, frozen=True)
class SimRequest:
    """A request as it arrived. Those on the WebSocket API are listed under their REST method and path."""

    time: float
    transport: str
    method: str
    path: str
    params: dict[str, str]


@dataclass(slots=True)
class Stats:
    """Running totals. `accepted_by_minute` maps the last 60 active epoch minutes to their new orders."""

    requests: int = 0
    accepted: int = 0
    modified: int = 0
    cancelled: int = 0
    trades: int = 0
    throttled: int = 0  # 429s
    banned: int = 0  # 418s
    refusals: Counter[int] = field(default_factory=Counter)  # by error code
    accepted_by_minute: dict[int, int] = field(default_factory=dict)
    market_events: int = 0  # sent on the market streams, counted once for each reader
    liquidations: int = 0  # of positions whose margin ran out, in a backtest or on paper

    def _accept(self, now_ms: int) -> None:
        minute = now_ms // 60_000
        self.accepted += 1
        self.accepted_by_minute[minute] = self.accepted_by_minute.get(minute, 0) + 1
        if len(self.accepted_by_minute) > 60:
            del self.accepted_by_minute[next(iter(self.accepted_by_minute))]
