"""What the user stream delivers. Times are the exchange's, in epoch milliseconds."""

from __future__ import annotations

from decimal import Decimal
from typing import Any, TypeAlias

from msgspec import Struct, field

from binance_orders._model import words
from binance_orders._model.plain import Plain


def _key(name: str) -> Any:
    return field(default=None, name=name)


class _Event(Plain, Struct, frozen=True, kw_only=True, repr_omit_defaults=True):
    event_time: int | None = _key("E")
    time: int | None = _key("T")


class _OrderEvent(_Event, frozen=True, kw_only=True):
    symbol: str = field(name="s")
    status: words.AnyOrderStatus = field(name="X")
    side: words.AnySide | None = _key("S")
    position_side: words.AnyPositionSide | None = _key("ps")
    type: words.AnyOrderType | None = _key("o")
    time_in_force: words.AnyTimeInForce | None = _key("f")
    orig_qty: Decimal | None = _key("q")
    price: Decimal | None = _key("p")
    reduce_only: bool | None = _key("R")
    close_position: bool | None = _key("cp")
    price_protect: bool | None = _key("pP")
    working_type: str | None = _key("wt")
    self_trade_prevention_mode: str | None = _key("V")
    price_match: str | None = _key("pm")
    good_till_date: int | None = _key("gtd")


class OrderUpdate(_OrderEvent, frozen=True, kw_only=True):
    """An ordinary order changed. `execution_type` says how; for `TRADE`, the `last_*` fields are the fill."""

    client_order_id: str = field(name="c")
    order_id: int = field(name="i")
    execution_type: str | None = _key("x")
    orig_type: words.AnyOrderType | None = _key("ot")
    stop_price: Decimal | None = _key("sp")
    executed_qty: Decimal | None = _key("z")
    avg_price: Decimal | None = _key("ap")
    last_qty: Decimal | None = _key("l")
    last_price: Decimal | None = _key("L")
    trade_id: int | None = _key("t")
    maker: bool | None = _key("m")
    commission: Decimal | None = _key("n")
    commission_asset: str | None = _key("N")
    realized_pnl: Decimal | None = _key("rp")
    bid_notional: Decimal | None = _key("b")
    ask_notional: Decimal | None = _key("a")
    expiry_reason: int | None = _key("er")
    margin_asset: str | None = _key("ma")
    activate_price: Decimal | None = _key("AP")
    callback_rate: Decimal | None = _key("cr")
    modify_id: int | None = _key("M")


class AlgoUpdate(_OrderEvent, frozen=True, kw_only=True):
    """A conditional order changed. `actual_order_id` names the order that its trigger created."""

    client_order_id: str = field(name="caid")
    algo_id: int = field(name="aid")
    algo_type: str | None = _key("at")
    trigger_price: Decimal | None = _key("tp")
    trigger_time: int | None = _key("tt")
    is_activated: bool | None = _key("ia")
    actual_order_id: int | None = _key("ai")
    actual_price: Decimal | None = _key("ap")
    actual_qty: Decimal | None = _key("aq")
    actual_type: str | None = _key("act")
    reject_reason: str | None = _key("rm")


class TradeLite(_Event, frozen=True, kw_only=True):
    """The first report of a fill (USD-M). The same trade comes again as an `OrderUpdate`, with its fee."""

    symbol: str = field(name="s")
    client_order_id: str = field(name="c")
    order_id: int = field(name="i")
    trade_id: int = field(name="t")
    side: words.AnySide = field(name="S")
    last_qty: Decimal = field(name="l")
    last_price: Decimal = field(name="L")
    orig_qty: Decimal | None = _key("q")
    price: Decimal | None = _key("p")
    maker: bool | None = _key("m")


class BalanceChange(Plain, Struct, frozen=True, repr_omit_defaults=True):
    """A wallet after a change. `balance_change` leaves out profit and fees."""

    asset: str = field(name="a")
    balance: Decimal = field(name="wb")
    cross_wallet_balance: Decimal | None = _key("cw")
    balance_change: Decimal | None = _key("bc")


class PositionChange(Plain, Struct, frozen=True, repr_omit_defaults=True):
    """A position after a change, or at a margin call."""

    symbol: str = field(name="s")
    position_side: words.AnyPositionSide = field(name="ps")
    position_amt: Decimal = field(name="pa")
    entry_price: Decimal | None = _key("ep")
    break_even_price: Decimal | None = _key("bep")
    accumulated_realized: Decimal | None = _key("cr")
    unrealized_profit: Decimal | None = _key("up")
    margin_type: str | None = _key("mt")
    isolated_wallet: Decimal | None = _key("iw")
    margin_asset: str | None = _key("ma")
    mark_price: Decimal | None = _key("mp")
    maint_margin: Decimal | None = _key("mm")


class AccountUpdate(_Event, frozen=True, kw_only=True):
    """The wallets and positions that changed. `symbol` is set for funding."""

    reason: str | None = _key("m")
    symbol: str | None = _key("S")
    balances: tuple[BalanceChange, ...] = field(default=(), name="B")
    positions: tuple[PositionChange, ...] = field(default=(), name="P")


class AccountConfigUpdate(_Event, frozen=True, kw_only=True):
    """A symbol's leverage changed, or the multi-assets mode did."""

    symbol: str | None = _key("s")
    leverage: int | None = _key("l")
    multi_assets: bool | None = _key("j")


class MarginCall(_Event, frozen=True, kw_only=True):
    """These positions are close to liquidation."""

    cross_wallet_balance: Decimal | None = _key("cw")
    positions: tuple[PositionChange, ...] = field(default=(), name="p")


class UnknownEvent(Plain, Struct, frozen=True):
    """An event that the SDK has no type for, as it arrived."""

    name: str
    data: dict[str, Any]


class StreamInterrupted(Plain, Struct, frozen=True):
    """The connection is lost. The stream reconnects by itself, and then sends a `StreamGap`."""

    reason: str


class StreamGap(Plain, Struct, frozen=True):
    """Events from about `since` until here may be missing, and Binance does not replay them.

    `dropped` counts them where that is known: for a consumer that fell behind, and for market trades.
    """

    reason: str
    since: int
    dropped: int | None = None


Event: TypeAlias = (
    OrderUpdate
    | AlgoUpdate
    | TradeLite
    | AccountUpdate
    | AccountConfigUpdate
    | MarginCall
    | UnknownEvent
    | StreamInterrupted
    | StreamGap
)
"""Anything that the user stream delivers."""
