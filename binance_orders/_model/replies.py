"""What the exchange answers. An absent field is `None`; enumerations are open sets of strings."""

from __future__ import annotations

from decimal import Decimal

import msgspec

from binance_orders._model import words
from binance_orders._model.plain import Plain

ENDED = frozenset({"FILLED", "CANCELED", "REJECTED", "EXPIRED", "EXPIRED_IN_MATCH", "FINISHED", "CLOSED"})


class Reply(Plain, msgspec.Struct, frozen=True, gc=False, rename="camel", repr_omit_defaults=True):
    """Binance's fields, in snake case."""


class OrderInfo(Reply, frozen=True):
    """An order as the exchange last described it: an acknowledgement, or the answer to a query.

    An order in the conditional (algo) book has the same shape: `algo_id` is set, `order_id` repeats it,
    and `actual_order_id` names the ordinary order that its trigger created. `order_id` is `None` only for
    an order cancelled before it was sent. The status `CLOSED` is the SDK's own, for an order that has left the
    book and that the exchange no longer shows. Times are the exchange's, in epoch milliseconds, except
    `queue_time` and `wire_time`: the seconds this call spent unsent, and on its last request.
    """

    order_id: int | None
    client_order_id: str
    symbol: str
    status: words.AnyOrderStatus
    side: words.AnySide | None = None
    type: words.AnyOrderType | None = None
    orig_type: words.AnyOrderType | None = None
    position_side: words.AnyPositionSide | None = None
    time_in_force: words.AnyTimeInForce | None = None
    price: Decimal | None = None
    orig_qty: Decimal | None = None
    executed_qty: Decimal | None = None
    cum_qty: Decimal | None = None
    cum_quote: Decimal | None = None
    cum_base: Decimal | None = None
    avg_price: Decimal | None = None
    stop_price: Decimal | None = None
    activate_price: Decimal | None = None
    price_rate: Decimal | None = None
    reduce_only: bool | None = None
    close_position: bool | None = None
    working_type: str | None = None
    price_protect: bool | None = None
    price_match: str | None = None
    self_trade_prevention_mode: str | None = None
    good_till_date: int | None = None
    time: int | None = None
    update_time: int | None = None
    pair: str | None = None
    modify_id: int | None = None
    strategy_type: str | int | None = None
    algo_id: int | None = None
    algo_type: str | None = None
    trigger_time: int | None = None
    is_activated: bool | None = None
    tp_order_type: str | None = None
    iceberg_quantity: Decimal | None = None
    actual_order_id: int | None = None
    actual_price: Decimal | None = None
    actual_qty: Decimal | None = None
    actual_type: str | None = None
    queue_time: float | None = None
    wire_time: float | None = None

    @property
    def is_open(self) -> bool:
        """False once the status is final. A status that the SDK does not know counts as open."""
        return self.status not in ENDED

    @property
    def trigger_price(self) -> Decimal | None:
        """`stop_price`, under its newer name."""
        return self.stop_price

    @property
    def callback_rate(self) -> Decimal | None:
        """`price_rate`, under its newer name."""
        return self.price_rate


class Trade(Reply, frozen=True):
    """One fill. `id` is unique within its symbol."""

    id: int
    order_id: int
    symbol: str
    side: words.AnySide
    price: Decimal
    qty: Decimal
    time: int
    position_side: words.AnyPositionSide | None = None
    pair: str | None = None
    quote_qty: Decimal | None = None
    base_qty: Decimal | None = None
    realized_pnl: Decimal | None = None
    commission: Decimal | None = None
    commission_asset: str | None = None
    margin_asset: str | None = None
    buyer: bool | None = None
    maker: bool | None = None


class Position(Reply, frozen=True):
    """One side of a position. `position_amt` is negative when short."""

    symbol: str
    position_side: words.AnyPositionSide
    position_amt: Decimal
    entry_price: Decimal | None = None
    break_even_price: Decimal | None = None
    mark_price: Decimal | None = None
    unrealized_profit: Decimal | None = msgspec.field(default=None, name="unRealizedProfit")
    liquidation_price: Decimal | None = None
    isolated_margin: Decimal | None = None
    isolated_wallet: Decimal | None = None
    notional: Decimal | None = None
    notional_value: Decimal | None = None
    margin_asset: str | None = None
    margin_type: str | None = None
    initial_margin: Decimal | None = None
    maint_margin: Decimal | None = None
    position_initial_margin: Decimal | None = None
    open_order_initial_margin: Decimal | None = None
    bid_notional: Decimal | None = None
    ask_notional: Decimal | None = None
    adl: int | None = None
    leverage: int | None = None
    max_qty: Decimal | None = None
    is_auto_add_margin: bool | None = None
    update_time: int | None = None


class Balance(Reply, frozen=True):
    """The wallet of one asset."""

    asset: str
    balance: Decimal
    account_alias: str | None = None
    cross_wallet_balance: Decimal | None = None
    cross_un_pnl: Decimal | None = None
    available_balance: Decimal | None = None
    max_withdraw_amount: Decimal | None = None
    withdraw_available: Decimal | None = None
    margin_available: bool | None = None
    update_time: int | None = None


class BookTicker(Reply, frozen=True):
    """The best bid and ask. `age` is the seconds, on the exchange's clock, from `time` until it was handed over."""

    symbol: str
    bid_price: Decimal
    bid_qty: Decimal
    ask_price: Decimal
    ask_qty: Decimal
    pair: str | None = None
    time: int | None = None
    last_update_id: int | None = None
    age: float | None = None


class Leverage(Reply, frozen=True):
    """A symbol's leverage, and the largest position it allows."""

    symbol: str
    leverage: int
    max_notional_value: Decimal | None = None
    max_qty: Decimal | None = None
